"""Weibull count probabilities, and the density of the n-th arrival, as one polynomial lookup a row.

With z = λ t^c, the probability of n events is

    log P(n) = n log z + log A − z min S + G,      A = Γ(c+1)^n / Γ(cn+1),    G = log E[exp(−z (S − min S))],

where S = Σ u_i^c over the n + 1 pieces of the unit window, and u ~ Dirichlet(c, …, c, 1). A z^n is the first term of
the α series, and the expectation sums the rest with no cancellation. The density of the n-th arrival in log z is n
times the same form, without the last piece. With one more piece, of weight 1, it gives the stationary P(n + 1) / m.

The tables hold G / (n u) in u = log1p(z |1 − c| e^σ). G is then exactly 0 at z = 0 and at c = 1, and stays smooth as
c → 1 however large z is. `tools/tables` makes them from the convolution, and `table_layout` says how they are cut.
"""

import math
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.polynomial import polyvander

from jwc._programs.arrays import any_lane, take, varying
from jwc._programs.elementary import inverse, log, select, two_asinh
from jwc._programs.rowwise import Prepared, Rowwise

from .frames import Frame, Kind, frame_of
from .special import log_gamma, polynomial, powers
from .surfaces import locate
from .table_layout import CELL_RATIO, FEW, LARGE, SHAPE_SHIFTS, SHAPES, SMALL, Layout
from .tables import FRAME_TERMS, Table, large_cells

# With fewer rows than this, fixing the shape in a whole table costs more than it saves.
_SHARING_PAYS = 64
_ON_DEVICE = SimpleNamespace(
    exp=jnp.exp, log=log, inverse=inverse, select=select, log_gamma=log_gamma, two_asinh=two_asinh
)


def _product(a: Array, b: Array | np.ndarray) -> Array:
    return jnp.matmul(a, b, precision="highest")  # a GPU would otherwise round float32 to 10 bits


def _distance(shape: Array) -> Array:
    """|1 − shape|, with the slope at 1 of the panel that 1 belongs to."""
    return select(shape >= 1, shape - 1, 1 - shape)


def place(frame: Frame, panels: Array | int, log_z: Array, distance: Array) -> tuple[Array, Array, Array]:
    """u, the panel that holds it, and its place in that panel."""
    log_y = log_z + frame.log_scale
    cap = 0.4 * math.log(jnp.finfo(log_y.dtype).max)  # so that y² is finite too, for second derivatives
    capped = select(log_y < cap, log_y, cap)
    u = log(1 + distance * jnp.exp(capped)) + (log_y - capped)
    warped = two_asinh(u * frame.sharpness - frame.centre, u * frame.second_sharpness - frame.second_centre)
    position = (warped - frame.start) * frame.density
    position = select(position < panels, position, panels)
    panel = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, panels - 1)
    return u, panel.astype(jnp.int32), 2 * (position - panel) - 1


def events(kind: Kind, count: Any) -> Any:
    """The n of G / (n u), in a window that holds `count` whole gaps."""
    return count + 1 if kind == "stationary" else count


def assemble(frame: Frame, count: Array, n: Array, log_z: Array, u: Array, coefficients: Array, x: Array) -> Array:
    return count * log_z + n * u * polynomial(coefficients, x) + frame.lead - jnp.exp(log_z + frame.log_least)


def _fix_shape(block: Array, layout: Layout, x_shape: Array) -> Array:
    """From [..., monomial] to [..., power of count, power of rate]."""
    count_power, shape_power, rate_power = layout.exponents.T
    target = np.eye(layout.terms[0] * layout.terms[2], dtype=block.dtype)[count_power * layout.terms[2] + rate_power]
    fixed = _product(block, powers(x_shape, shape_power)[:, None] * target)
    return fixed.reshape(*block.shape[:-1], *layout.terms[::2])


def _listing(table: Table, shape: Array) -> tuple[Array, Array, Array]:
    """For one shape: the frame and the polynomials of every count that has a frame, and |1 − shape|."""
    shape_panel, x_shape = locate(SHAPES, SHAPE_SHIFTS[table.kind], shape)
    frames = _product(take(table.frames, shape_panel), powers(x_shape, FRAME_TERMS))
    polynomials = _fix_shape(take(table.small, shape_panel), SMALL, x_shape).reshape(-1, SMALL.terms[2])
    if len(frames) > FEW:
        assert table.large is not None
        basis = polyvander(large_cells(np.arange(FEW, len(frames)))[1], LARGE.terms[0] - 1).astype(shape.dtype)
        cell = _fix_shape(take(table.large, shape_panel)[0], LARGE, x_shape)
        more = jnp.einsum("ni,kit->nkt", basis, cell, precision="highest")
        polynomials = jnp.concatenate([polynomials, more.reshape(-1, LARGE.terms[2])])
    return frames, polynomials, _distance(shape)


_LISTING = Prepared(_listing)


def _with_one_shape(kind: Kind, listing: tuple[Array, Array, Array], count: Array, log_z: Array) -> Array:
    frames, polynomials, distance = listing
    row = jnp.minimum(count, len(frames) - 1).astype(jnp.int32)
    frame = Frame(*jnp.unstack(take(frames, row), axis=-1))
    panels: Array | int = SMALL.panels
    first_panel = row * SMALL.panels
    if len(frames) > FEW:
        panels = select(row < FEW, SMALL.panels, LARGE.panels).astype(log_z.dtype)
        first_panel += jnp.maximum(row - FEW, 0) * (LARGE.panels - SMALL.panels)
    u, panel, x = place(frame, panels, log_z, distance)
    return assemble(frame, count, events(kind, count), log_z, u, take(polynomials, first_panel + panel), x)


def _own_polynomial(
    coefficients: Array, layout: Layout, index: Array, x_shape: Array, count_basis: Array | None
) -> Array:
    """Each row's polynomial in the rate, from its polynomial in count, shape and rate."""
    block = take(coefficients.reshape(-1, len(layout.exponents)), index)
    count_power, shape_power, rate_power = (
        np.eye(terms, dtype=block.dtype)[power] for terms, power in zip(layout.terms, layout.exponents.T, strict=True)
    )
    basis = _product(powers(x_shape, layout.terms[1]), shape_power.T)
    return _product(
        block * (basis if count_basis is None else basis * _product(count_basis, count_power.T)), rate_power
    )


def _with_small_counts(table: Table, count: Array, log_z: Array, shape: Array) -> Array:
    shape_panel, x_shape = locate(SHAPES, SHAPE_SHIFTS[table.kind], shape)
    row, size = jnp.minimum(count, table.small.shape[1] - 1).astype(jnp.int32), table.frames.shape[1]
    x_shape = jnp.broadcast_to(x_shape, jnp.broadcast_shapes(row.shape, x_shape.shape))
    block = take(table.frames.reshape(-1, *table.frames.shape[2:]), shape_panel * size + row)
    frame = Frame(*jnp.unstack(_product(block, powers(x_shape, FRAME_TERMS)[..., None])[..., 0], axis=-1))
    u, panel, x = place(frame, SMALL.panels, log_z, _distance(shape))
    index = (shape_panel * table.small.shape[1] + row) * SMALL.panels + panel
    return assemble(
        frame, count, events(table.kind, count), log_z, u, _own_polynomial(table.small, SMALL, index, x_shape, None), x
    )


def _with_large_counts(table: Table, count: Array, log_z: Array, shape: Array) -> Array:
    shape_panel, x_shape = locate(SHAPES, SHAPE_SHIFTS[table.kind], shape)
    assert table.large is not None and table.guide is not None
    cells = table.large.shape[1]
    position = jnp.log(jnp.maximum(count, FEW) / FEW) / math.log(CELL_RATIO)
    cell = jnp.minimum(jnp.floor(position), cells - 1)
    x_count, cell = 2 * (position - cell) - 1, cell.astype(jnp.int32)
    index = shape_panel * cells + cell
    x_shapes = jnp.broadcast_to(x_shape, index.shape)
    guide = take(table.guide.reshape(-1, *table.guide.shape[2:]), index)
    guide = (guide * powers(x_count, LARGE.guide_terms[0])[..., None, :, None]).sum(axis=-2)
    guide = (guide * powers(x_shapes, LARGE.guide_terms[1])[..., None, :]).sum(axis=-1)
    frame = frame_of(_ON_DEVICE, table.kind, LARGE.panels, jnp.unstack(guide, axis=-1), count, shape)
    u, panel, x = place(frame, LARGE.panels, log_z, _distance(shape))
    count_basis = powers(x_count, LARGE.terms[0])
    if shape.ndim == 0 and u.size >= _SHARING_PAYS:
        fixed = _fix_shape(take(table.large, shape_panel), LARGE, x_shape)
        block = take(fixed.reshape(-1, *fixed.shape[2:]), cell * LARGE.panels + panel)
        coefficients = (block * count_basis[..., None]).sum(axis=-2)
    else:
        coefficients = _own_polynomial(table.large, LARGE, index * LARGE.panels + panel, x_shapes, count_basis)
    return assemble(frame, count, events(table.kind, count), log_z, u, coefficients, x)


def _lookup(fixed: tuple[Table, list | None], count: Array, log_z: Array, shape: Array) -> Array:
    table, listings = fixed
    rows = jnp.broadcast_shapes(count.shape, log_z.shape, shape.shape)
    count, log_z = (
        lax.expand_dims(lax.stop_gradient(count), range(len(rows) - count.ndim)),
        jnp.broadcast_to(log_z, rows),
    )
    shape = shape.reshape(()) if shape.size == 1 else shape
    small = (
        _with_small_counts(table, count, log_z, shape)
        if listings is None
        else _with_one_shape(table.kind, _LISTING.at(listings, table, shape), count, log_z)
    )
    if table.large is None or (listings is not None and table.size is not None):
        return small
    large = count >= FEW
    small = varying(small, count, log_z, shape)
    return lax.cond(
        any_lane(large), lambda: select(large, _with_large_counts(table, count, log_z, shape), small), lambda: small
    )


_one_shape = Rowwise(_lookup)
own_shapes = Rowwise(_lookup, block=2048)


def traced_lookup(table: Table, count: Array, log_z: Array, shape: Array) -> Array:
    if shape.size > 1 or math.prod(jnp.broadcast_shapes(count.shape, log_z.shape)) < _SHARING_PAYS:
        return own_shapes((table, None), count, log_z, shape)
    return _one_shape((table, _LISTING.prepare(table, shape.reshape(()))), count, log_z, shape)
