"""The Weibull lookup, for a host that knows its counts and shapes.

The tables are linear in powers of the shape. So the host fixes the shape, and its two derivatives, for just the counts
in hand, and one small program reads that listing, whatever the table, the counts and the number of shapes.
"""

from functools import cache, lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.polynomial import polyvander

from jwc._programs.arrays import Values, distinct, distinct_values, on_host, patched, still, take
from jwc._programs.derivatives import from_parts
from jwc._programs.row_program import SLOTS
from jwc._programs.rowwise import UNSPLIT, Rowwise

from .frames import Frame, Kind
from .special import polynomial
from .surfaces import shape_powers
from .table_layout import FEW, LARGE, SHAPE_SHIFTS, SHAPES, SMALL
from .tables import FRAME_TERMS, LISTED, Table, frames, large_cells, load_table, polynomials
from .weibull import assemble, events, place, traced_lookup

_ORDERS, _TERMS, _FIELDS = 3, SMALL.terms[2], len(Frame._fields)
# With more shapes than this, and few rows to each, a row does better to read the whole table itself.
_MANY_SHAPES = 8192
_FEW_SHAPES = 4


@cache
def _cell(kind: Kind, shape_panel: int, cell: int) -> np.ndarray:
    """[power of count × power of shape, rate panel × power of rate]. The large cells follow the small ones."""
    layout, cell = (SMALL, cell) if cell < FEW else (LARGE, cell - FEW)
    dense = np.zeros((*layout.terms, LARGE.panels))
    found = polynomials(kind, layout, slice(shape_panel, shape_panel + 1), slice(cell, cell + 1))[0, 0]
    dense[(*layout.exponents.T, slice(layout.panels))] = found.T
    return dense.swapaxes(2, 3).reshape(-1, LARGE.panels * _TERMS)


@lru_cache(32)
def _small_cells(kind: Kind, shape_panel: int) -> np.ndarray:
    """[power of shape, count × rate panel × power of rate]"""
    return np.concatenate([_cell.__wrapped__(kind, shape_panel, count) for count in range(FEW)], axis=1)


@lru_cache(64)
def _frames(kind: Kind, shape_panel: int, counts: range | tuple[int, ...]) -> np.ndarray:
    return frames(kind, slice(shape_panel, shape_panel + 1), np.array(counts, float))[0]


def _label(fields: np.ndarray, kind: Kind, count: np.ndarray, shape: np.ndarray) -> None:
    """Fill in the four fields that follow the frame's."""
    labels = abs(shape - 1), np.where(count < FEW, SMALL.panels, LARGE.panels), count, events(kind, count)
    for column, label in enumerate(labels, _FIELDS):
        fields[..., 0, column] = label
    fields[..., 1, _FIELDS] = np.where(shape >= 1, 1, -1)


def _list(kind: Kind, count: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each slot: [order, the frame's fields and four more], and [order, rate panel, power of rate]."""
    shape_panel, basis = shape_powers(SHAPES, SHAPE_SHIFTS[kind], shape, FRAME_TERMS)
    fields, coefficients = (
        np.zeros((len(count), _ORDERS, _FIELDS + 4)),
        np.empty((len(count), _ORDERS, LARGE.panels * _TERMS)),
    )
    cell, x_count = large_cells(np.maximum(count, FEW))
    cell = np.where(count < FEW, count, FEW + cell)
    for panel in set(shape_panel.tolist()):
        own = np.flatnonzero(shape_panel == panel)
        top = count[own].max()
        known = range(FEW if top < FEW else LISTED) if top < LISTED else tuple(np.unique(count[own]).tolist())
        row = count[own] if top < LISTED else np.searchsorted(known, count[own])
        fields[own, :, :_FIELDS] = basis[own] @ _frames(kind, panel, known)[row].swapaxes(1, 2)
        # Where each shape comes with most of the small counts, one product serves them all.
        small = own[count[own] < FEW]
        new_shape = np.diff(shape[small], prepend=np.nan) != 0
        if len(small) and new_shape.sum() * (span := count[small].max() + 1) <= 3 * len(small):
            powers = basis[small[new_shape], :, : SMALL.terms[1]].reshape(-1, SMALL.terms[1])
            product = powers @ _small_cells(kind, panel)[:, : span * coefficients.shape[2]]
            product = product.reshape(-1, _ORDERS, span, coefficients.shape[2])
            coefficients[small], own = product[np.cumsum(new_shape) - 1, :, count[small]], own[count[own] >= FEW]
        for index in set(cell[own].tolist()):
            slots = own[cell[own] == index]
            powers = basis[slots, :, : (SMALL if index < FEW else LARGE).terms[1]]
            if index >= FEW:
                powers = polyvander(x_count[slots], LARGE.terms[0] - 1)[:, None, :, None] * powers[:, :, None]
            product = powers.reshape(_ORDERS * len(slots), -1) @ _cell(kind, panel, index)
            coefficients[slots] = product.reshape(len(slots), _ORDERS, -1)
    _label(fields, kind, count, shape)
    return fields, coefficients.reshape(len(count), -1, _TERMS)


def _list_small(kind: Kind, span: int, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`_list`, for each of the shapes with every count below `span`, which is at most `FEW`."""
    fields, coefficients = np.zeros((len(shapes), span, _ORDERS, _FIELDS + 4)), []
    for own, panel, basis in zip(fields, *shape_powers(SHAPES, SHAPE_SHIFTS[kind], shapes, FRAME_TERMS), strict=True):
        own[..., :_FIELDS] = basis @ _frames(kind, panel, range(FEW))[:span].swapaxes(1, 2)
        coefficients.append(basis[:, : SMALL.terms[1]] @ _small_cells(kind, panel)[:, : span * LARGE.panels * _TERMS])
    _label(fields, kind, np.arange(span), shapes[:, None])
    by_count = np.reshape(coefficients, (len(shapes), _ORDERS, span, -1)).swapaxes(1, 2)
    return fields.reshape(-1, *fields.shape[2:]), by_count.reshape(len(shapes) * span, -1, _TERMS)


def _in_shape(orders: list[Array], shape: Array) -> Array:
    """[row, ...]: a function of each row's shape, from its value and its first two derivatives."""
    return from_parts(orders, [shape[:, None]])


def _read(listing: tuple[Array, Array], slot: Array, log_z: Array, shape: Array) -> Array:
    row = slot.astype(jnp.int32) * _ORDERS
    fields, coefficients = listing[0].reshape(SLOTS * _ORDERS, -1), listing[1].reshape(-1, _TERMS)
    orders = [take(fields, row + order) for order in range(_ORDERS)]
    *frame, distance = jnp.unstack(_in_shape([x[:, : _FIELDS + 1] for x in orders], shape), axis=-1)
    panels, count, n = jnp.unstack(orders[0][:, _FIELDS + 1 :], axis=-1)
    u, panel, x = place(Frame(*frame), panels, log_z, distance)
    orders = [take(coefficients, (row + order) * LARGE.panels + panel) for order in range(_ORDERS)]
    return assemble(Frame(*frame), count, n, log_z, u, polynomial(_in_shape(orders, shape), x))


_READ = Rowwise(_read)


def _listed_lookup(kind: Kind, count: Values, log_z: Values, shape: Any) -> Values:
    (shapes,), which = distinct_values(still(shape))
    counts = np.asarray(count).astype(int)
    span = counts.max(initial=0) + 1
    if span <= FEW and len(shapes) <= _FEW_SHAPES:
        return _READ(_list_small(kind, span, shapes), which * span + counts, log_z, shape)
    keys, slot = distinct(which * span + counts)
    if len(shapes) > max(_MANY_SHAPES, np.broadcast(slot, still(log_z)).size / 4):
        return traced_lookup(load_table(kind, FEW - 1 if span <= FEW else None, float), count, log_z, shape)
    result: Values = np.zeros(())
    for first in range(0, len(keys), SLOTS):
        own = keys[first : first + SLOTS]
        listing = _list(kind, own % span, shapes[own // span])
        if len(own) == len(keys):
            return _READ(listing, slot, log_z, shape)
        inside = (slot >= first) & (slot < first + SLOTS)
        result = patched(result, inside, lambda *rows, made=listing: _READ(made, *rows), slot - first, log_z, shape)
    return result


_LISTED_LOOKUP = Rowwise(_listed_lookup, block=UNSPLIT, composite=True)


def weibull_lookup(kind: Kind, table: Table | None, count: Values, log_z: Values, shape: Values) -> Values:
    """log P(N = count) for "mass"; for "arrival", log of d P(N ≥ count) / d log z. Only JAX needs the `table`."""
    if on_host(log_z):
        return _LISTED_LOOKUP(kind, count, log_z, shape)
    assert table is not None
    return traced_lookup(table, count, log_z, shape)
