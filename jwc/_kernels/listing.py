"""The Weibull lookup, for a host that knows its counts, shapes and rates.

The tables are linear in powers of the shape. So the host fixes the shape, and its two derivatives, in just the
pieces that its rows need. One small program reads that listing, whatever the table, the counts and the shapes.
"""

from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.polynomial import polyvander

from jwc._programs.arrays import Values, distinct, distinct_values, extremes, on_host, patched, still, take
from jwc._programs.derivatives import from_parts
from jwc._programs.row_program import SLOTS
from jwc._programs.rowwise import UNSPLIT, Rowwise

from .frames import ON_HOST, Frame, Kind
from .special import polynomial
from .surfaces import shape_powers
from .table_layout import FEW, LARGE, SHAPE_SHIFTS, SHAPES, SMALL
from .tables import FRAME_TERMS, LISTED, Table, frames, large_cells, polynomials
from .weibull import ON_DEVICE, assemble, events, place, traced_lookup

_ORDERS, _TERMS, _FIELDS = 3, SMALL.terms[2], len(Frame._fields)


@lru_cache(96)
def _cells(kind: Kind, shape_panel: int, large: int | None) -> np.ndarray:
    """[cell, rate panel, power of count, power of shape, power of rate]: the small cells, or one `large` one."""
    layout, cells = (SMALL, slice(FEW)) if large is None else (LARGE, slice(large, large + 1))
    found = polynomials(kind, layout, slice(shape_panel, shape_panel + 1), cells)[0]
    dense = np.zeros((*found.shape[:2], *layout.terms))
    dense[:, :, *layout.exponents.T] = found
    return dense


@lru_cache(64)
def _frames(kind: Kind, shape_panel: int, counts: range | tuple[int, ...]) -> np.ndarray:
    """[count, power of shape, field]"""
    return frames(kind, slice(shape_panel, shape_panel + 1), np.array(counts, float))[0].swapaxes(1, 2).copy()


def _fields(kind: Kind, count: np.ndarray, shape: np.ndarray, shape_panel: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """[slot, order, field]: the frame's; the shape's distance from 1, the number of panels, the count and its events;
    and room for the first and last panels that are listed, and for where those are."""
    fields = np.zeros((len(count), _ORDERS, _FIELDS + 7))
    for panel in set(shape_panel.tolist()):
        own = np.flatnonzero(shape_panel == panel)
        top = count[own].max()
        known = range(FEW if top < FEW else LISTED) if top < LISTED else tuple(np.unique(count[own]).tolist())
        row = count[own] if top < LISTED else np.searchsorted(known, count[own])
        fields[own, :, :_FIELDS] = basis[own] @ _frames(kind, panel, known).take(row, axis=0)
    labels = abs(shape - 1), np.where(count < FEW, SMALL.panels, LARGE.panels), count, events(kind, count)
    for column, label in enumerate(labels, _FIELDS):
        fields[:, 0, column] = label
    fields[:, 1, _FIELDS] = np.where(shape >= 1, 1, -1)
    return fields


def _coefficients(
    kind: Kind, count: np.ndarray, panel: np.ndarray, shape_panel: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """[piece, order, power of rate]"""
    found = np.empty((len(count), _ORDERS, _TERMS))
    cell = large_cells(np.maximum(count, FEW))[0]
    part = shape_panel * (LARGE.cells + 1) + np.where(count < FEW, 0, cell + 1)
    for number in set(part.tolist()):
        own, (of_shapes, large) = np.flatnonzero(part == number), divmod(number, LARGE.cells + 1)
        if large:
            # Many shapes share each count and panel.
            keys, back = distinct(count[own] * LARGE.panels + panel[own])
            counts, panels = np.divmod(keys, LARGE.panels)
            blocks = _cells(kind, of_shapes, large - 1)[0].reshape(LARGE.panels, LARGE.terms[0], -1)[panels]
            powers = polyvander(large_cells(counts)[1], LARGE.terms[0] - 1)
            blocks = (powers[:, None] @ blocks).reshape(len(keys), -1, _TERMS)[back]
        else:
            blocks = _cells(kind, of_shapes, None)[count[own], panel[own], 0]
        found[own] = basis[own, :, : blocks.shape[1]] @ blocks
    return found


def _in_shape(orders: list[Array], shape: Array) -> Array:
    """[row, ...]: a function of each row's shape, from its value and its first two derivatives."""
    return from_parts(orders, [shape[:, None]])


def _read(listing: tuple[Array, Array], slot: Array, log_z: Array, shape: Array) -> Array:
    def orders(table: Array, place: Array) -> list[Array]:
        return [take(table.reshape(SLOTS * _ORDERS, -1), place.astype(jnp.int32) * _ORDERS + i) for i in range(_ORDERS)]

    fields = orders(listing[0], slot)
    *frame, distance = jnp.unstack(_in_shape([x[:, : _FIELDS + 1] for x in fields], shape), axis=-1)
    panels, count, n, first, last, start = jnp.unstack(fields[0][:, _FIELDS + 1 :], axis=-1)
    u, position = place(ON_DEVICE, Frame(*frame), panels, log_z, distance)
    panel = jnp.clip(jnp.floor(lax.stop_gradient(position)), first, last)
    tabulated = polynomial(_in_shape(orders(listing[1], start + panel), shape), 2 * (position - panel) - 1)
    return assemble(Frame(*frame), count, n, log_z, u, tabulated)


_READ = Rowwise(_read)


def _panels(fields: np.ndarray, slot: np.ndarray, log_z: np.ndarray) -> np.ndarray:
    """The first and the last that each slot's rows need."""
    slot, log_z = np.broadcast_arrays(slot, np.where(np.isnan(log_z), 0, log_z))
    ends = extremes(slot, len(fields), log_z, log_z)
    *frame, distance, panels = fields[:, 0, : _FIELDS + 2].T
    return np.clip(place(ON_HOST, Frame(*frame), panels, ends, distance)[1], 0, panels - 1).astype(int)


def _listed_lookup(kind: Kind, count: Values, log_z: Values, shape: Any) -> Values:
    """A slot is a count with a shape, and a piece is a slot with a panel of the rate."""
    (shapes,), which = distinct_values(still(shape))
    span = int(np.max(count, initial=0)) + 1
    keys, slot = distinct(np.asarray(which * span + np.asarray(count).astype(int)))
    if len(keys) <= SLOTS:
        (which, counts), by_shape = np.divmod(keys, span), shape_powers(SHAPES, SHAPE_SHIFTS[kind], shapes, FRAME_TERMS)
        fields = _fields(kind, counts, shapes[which], *(x[which] for x in by_shape))
        first, last = _panels(fields, slot, np.asarray(still(log_z)))
        sizes = last + 1 - first
        if sizes.sum() <= SLOTS:
            own, start = np.arange(len(keys)).repeat(sizes), np.cumsum(sizes) - sizes - first
            fields[:, 0, -3:] = np.transpose([first, last, start])
            pieces = counts[own], np.arange(len(own)) - start[own], *(x[which[own]] for x in by_shape)
            return _READ((fields, _coefficients(kind, *pieces)), slot, log_z, shape)
    found: Values = np.zeros(())
    for half in (slot < len(keys) // 2, slot >= len(keys) // 2):
        found = patched(found, half, partial(_listed_lookup, kind), count, log_z, shape)
    return found


_LISTED_LOOKUP = Rowwise(_listed_lookup, block=UNSPLIT, composite=True)


def weibull_lookup(kind: Kind, table: Table | None, count: Values, log_z: Values, shape: Values) -> Values:
    """log P(N = count) for "mass"; for "arrival", log of d P(N ≥ count) / d log z. Only JAX needs the `table`."""
    if on_host(log_z):
        return _LISTED_LOOKUP(kind, count, log_z, shape)
    assert table is not None
    return traced_lookup(table, count, log_z, shape)
