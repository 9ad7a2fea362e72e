"""Weibull count probabilities, and the density of the n-th arrival, as one polynomial lookup a row.

With z = λ t^c, the probability of n events is

    log P(n) = n log z + log A − z min S + G,      A = Γ(c+1)^n / Γ(cn+1),    G = log E[exp(−z (S − min S))],

where S = Σ u_i^c over the n + 1 pieces of the unit window, and u ~ Dirichlet(c, …, c, 1). A z^n is the first term of
the α series, and the expectation sums the rest with no cancellation. The density of the n-th arrival in log z is n
times the same form, without the last piece.

The tables hold G / (n u) in u = log1p(z |1 − c| e^σ). G is then exactly 0 at z = 0 and at c = 1, and stays smooth as
c → 1 however large z is. `tools/tables` makes them from the convolution, and `layout` says how they are cut.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .layout import CELL_RATIO, FEW, LARGE, SHAPE_SHIFTS, SHAPES, SMALL
from .rowwise import any_lane, rowwise
from .special import horner, log_gamma, powers
from .tables import Cells, Table

# With fewer rows than this, fixing the shape in a whole table costs more than it saves.
_SHARING_PAYS = 64


class _Frame(NamedTuple):
    """All that depends on count and shape but not on z."""

    lead: Array
    log_least: Array  # log min S
    log_scale: Array  # σ
    # The two features around which the panels crowd.
    centre: Array
    sharpness: Array
    second_centre: Array
    second_sharpness: Array
    start: Array
    density: Array  # of the panels, per unit of `_warp`
    panels: Array


def take(rows: Array, index: Array) -> Array:
    """`rows[index]` for indices known to be in range, which traces and runs faster."""
    numbers = lax.GatherDimensionNumbers(tuple(range(index.ndim, index.ndim + rows.ndim - 1)), (0,), (0,))
    return lax.gather(rows, index[..., None], numbers, (1, *rows.shape[1:]), mode="promise_in_bounds")


def locate(breaks: np.ndarray, shifts: np.ndarray, shape: Array) -> tuple[Array, Array]:
    """The panel among `breaks` that holds `shape`, and log(shape + that panel's shift) scaled to [−1, 1]."""
    inner = lax.expand_dims(jnp.asarray(breaks[1:-1], shape.dtype), range(shape.ndim))
    panel = (shape[..., None] >= inner).sum(axis=-1, dtype=jnp.int32)
    lo, hi = breaks[:-1] + shifts, breaks[1:] + shifts
    rows = jnp.asarray(np.stack([shifts, 1 / np.sqrt(lo * hi), 2 / np.log(hi / lo)], axis=1), shape.dtype)
    shift, centring, scale = jnp.unstack(take(rows, panel), axis=-1)
    return panel, jnp.log((shape + shift) * centring) * scale


def _cell_of(cells: Cells, count: Array) -> tuple[Array, Array]:
    if cells.layout is SMALL:
        return jnp.minimum(count, FEW - 1).astype(jnp.int32), jnp.zeros_like(count)
    position = jnp.log(jnp.maximum(count, FEW) / FEW) / math.log(CELL_RATIO)
    cell = jnp.minimum(jnp.floor(position), LARGE.cells - 1)
    return cell.astype(jnp.int32), 2 * (position - cell) - 1


def _warp(u: Array | float, *features: Array) -> Array:
    """The sum of asinh((u − centre) · sharpness) over both features, for the price of one logarithm."""
    factors = []
    for centre, sharpness in (features[:2], features[2:]):
        x = (u - centre) * sharpness
        root = jnp.sqrt(x * x + 1)
        factors.append(jnp.where(x < 0, 1, root + x) / jnp.where(x < 0, root - x, 1))
    return jnp.log(factors[0] * factors[1])


def _frame(kind: str, cells: Cells, index: Array, x_count: Array, x_shape: Array, count: Array, shape: Array) -> _Frame:
    guide = take(cells.guide.reshape(-1, *cells.guide.shape[2:]), index)
    count_terms, shape_terms = cells.layout.guide_terms
    basis = powers(x_count, count_terms)[..., :, None] * powers(x_shape, shape_terms)[..., None, :]
    guide_values = jnp.unstack((guide * basis[..., None, :, :]).sum(axis=(-2, -1)), axis=-1)
    features = guide_values[0], jnp.exp(-guide_values[1]), guide_values[2], jnp.exp(-guide_values[3])
    log_pieces = jnp.log(count + 1 if kind == "mass" else jnp.maximum(count, 1))
    lead = count * log_gamma(shape + 1) - log_gamma(shape * count + 1) + (0 if kind == "mass" else log_pieces)
    rising = shape >= 1
    excess = jnp.where(rising, shape - 1, 0)
    # σ and the table's reach, as `tools/tables/convolve.py` defines them.
    log_scale = jnp.where(rising, 1.5 + 1.2 * excess, 0) - shape * log_pieces
    reach = 25 + jnp.where(rising, 1.2 * excess + jnp.log1p(excess), (1 - shape) * log_pieces)
    start = _warp(0, *features)
    density = cells.layout.panels / (_warp(reach, *features) - start)
    panels = jnp.full_like(density, cells.layout.panels)
    return _Frame(lead, -excess * log_pieces, log_scale, *features, start, density, panels)


def _place(frame: _Frame, log_z: Array, shape: Array) -> tuple[Array, Array, Array]:
    """u, the panel that holds it, and its place in that panel."""
    log_y = log_z + frame.log_scale
    cap = 0.4 * math.log(jnp.finfo(log_y.dtype).max)  # so that y² is finite too, for second derivatives
    capped = jnp.where(log_y < cap, log_y, cap)
    u = jnp.log1p(jnp.where(shape >= 1, shape - 1, 1 - shape) * jnp.exp(capped)) + (log_y - capped)
    position = (_warp(u, *frame[3:7]) - frame.start) * frame.density
    position = jnp.where(position < frame.panels, position, frame.panels)
    panel = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, lax.stop_gradient(frame.panels) - 1)
    return u, panel.astype(jnp.int32), 2 * (position - panel) - 1


def _assemble(frame: _Frame, count: Array, log_z: Array, u: Array, polynomial: Array, x: Array) -> Array:
    bend = u * horner(jnp.unstack(polynomial, axis=-1), x)
    return count * (log_z + bend) + frame.lead - jnp.exp(log_z + frame.log_least)


def _fix_shape(cells: Cells, used: int, shape_panel: Array, x_shape: Array) -> Array:
    """[cell, rate panel, power of count, power of rate] for one shape."""
    layout = cells.layout
    block = lax.dynamic_slice(
        cells.coefficients, (shape_panel, *[np.int32(0)] * 3), (1, used, *cells.coefficients.shape[2:])
    )[0]
    count_power, shape_power, rate_power = layout.exponents.T
    target = np.eye(layout.terms[0] * layout.terms[2], dtype=block.dtype)[count_power * layout.terms[2] + rate_power]
    weights = powers(x_shape, layout.terms[1])[shape_power, None] * target
    return jnp.matmul(block, weights, precision="highest").reshape(used, layout.panels, *layout.terms[::2])


def _listed(table: Table, size: int, count: Array, log_z: Array, shape: Array, at: tuple[Array, Array]) -> Array:
    """For one shape: list the polynomials of every count below `size`, and look the rows up."""
    shape_panel, x_shape = at
    frames, polynomials = [], []
    for cells, first, last in ((table.small, 0, min(size, FEW)), (table.large, FEW, size)):
        if cells is None or first >= last:
            continue
        counts = jnp.arange(first, last, dtype=log_z.dtype)
        cell, x_count = _cell_of(cells, counts)
        index = shape_panel * cells.layout.cells + cell
        frames.append(jnp.stack(_frame(table.kind, cells, index, x_count, x_shape[None], counts, shape), axis=1))
        if cells.layout is SMALL:
            listed = _fix_shape(cells, last, shape_panel, x_shape)
        else:
            basis = powers(x_count, LARGE.terms[0])
            listed = jnp.einsum("ni,kit->nkt", basis, _fix_shape(cells, 1, shape_panel, x_shape)[0], precision="highest")
        polynomials.append(listed.reshape(-1, listed.shape[-1]))
    row = jnp.minimum(count, size - 1).astype(jnp.int32)
    frame = _Frame(*jnp.unstack(take(jnp.concatenate(frames), row), axis=-1))
    u, panel, x = _place(frame, log_z, shape)
    first_panel = jnp.minimum(row, FEW) * SMALL.panels + jnp.maximum(row - FEW, 0) * LARGE.panels
    return _assemble(frame, count, log_z, u, take(jnp.concatenate(polynomials), first_panel + panel), x)


def _direct(kind: str, cells: Cells, count: Array, log_z: Array, shape: Array, at: tuple[Array, Array]) -> Array:
    """Each row takes its own polynomial in count, shape and rate."""
    layout, (shape_panel, x_shape) = cells.layout, at
    cell, x_count = _cell_of(cells, count)
    index = shape_panel * layout.cells + cell
    x_shapes = jnp.broadcast_to(x_shape, index.shape)
    frame = _frame(kind, cells, index, x_count, x_shapes, count, shape)
    u, panel, x = _place(frame, log_z, shape)
    count_basis = powers(x_count, layout.terms[0])
    if shape.ndim == 0 and u.size >= _SHARING_PAYS:
        fixed = _fix_shape(cells, layout.cells, shape_panel, x_shape)
        block = take(fixed.reshape(-1, *fixed.shape[2:]), cell * layout.panels + panel)
        return _assemble(frame, count, log_z, u, (block * count_basis[..., None]).sum(axis=-2), x)
    block = take(cells.coefficients.reshape(-1, len(layout.exponents)), index * layout.panels + panel)
    count_power, shape_power, rate_power = (
        np.eye(terms, dtype=block.dtype)[power] for terms, power in zip(layout.terms, layout.exponents.T, strict=True)
    )
    block *= jnp.matmul(powers(x_shapes, layout.terms[1]), shape_power.T, precision="highest")
    if layout is LARGE:
        block *= jnp.matmul(count_basis, count_power.T, precision="highest")
    return _assemble(frame, count, log_z, u, jnp.matmul(block, rate_power, precision="highest"), x)


def _lookup(table: Table, count: Array, log_z: Array, shape: Array) -> Array:
    rows = jnp.broadcast_shapes(count.shape, log_z.shape, shape.shape)
    count = lax.expand_dims(lax.stop_gradient(count), range(len(rows) - count.ndim))
    shape = shape.reshape(()) if shape.size == 1 else shape
    log_z = jnp.broadcast_to(log_z, rows)
    at = locate(SHAPES, SHAPE_SHIFTS, shape)
    shared = shape.ndim == 0 and math.prod(rows) >= _SHARING_PAYS
    if shared and table.size is not None:
        return _listed(table, table.size, count, log_z, shape, at)
    if shared:
        few = _listed(table, FEW, count, log_z, shape, at)
    else:
        few = _direct(table.kind, table.small, count, log_z, shape, at)
    large = table.large
    if large is None:
        return few
    many = count >= FEW
    return lax.cond(
        any_lane(many), lambda: jnp.where(many, _direct(table.kind, large, count, log_z, shape, at), few), lambda: few
    )


_one_shape = rowwise(_lookup)
_many_shapes = rowwise(_lookup, block=512)


def weibull_lookup(table: Table, count: Array, log_z: Array, shape: Array) -> Array:
    """log P(N = count) from a "mass" table; from an "arrival" table, log of d P(N ≥ count) / d log z."""
    return (_one_shape if shape.size == 1 else _many_shapes)(table, count, log_z, shape)
