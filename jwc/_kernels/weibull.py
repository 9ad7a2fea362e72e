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
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._programs.arrays import patched, take
from jwc._programs.elementary import horner, inverse, log, select, two_asinh
from jwc._programs.rowwise import Rowwise

from .frames import Frame, Kind, frame_of
from .special import log_gamma, polynomial, polynomial_in_two
from .surfaces import locate
from .table_layout import CELL_RATIO, FEW, LARGE, SHAPE_SHIFTS, SHAPES, SMALL
from .tables import Table

ON_DEVICE = SimpleNamespace(
    exp=jnp.exp, log=log, inverse=inverse, select=select, log_gamma=log_gamma, two_asinh=two_asinh
)


def place(on: SimpleNamespace, frame: Frame, panels: Any, log_z: Any, distance: Any) -> tuple[Any, Any]:
    """u, and its position on a scale that counts the panels."""
    log_y = log_z + frame.log_scale
    cap = 0.4 * math.log(jnp.finfo(log_y.dtype).max)  # so that y² is finite too, for second derivatives
    capped = on.select(log_y < cap, log_y, cap)
    u = on.log(1 + distance * on.exp(capped)) + (log_y - capped)
    warped = on.two_asinh(u * frame.sharpness - frame.centre, u * frame.second_sharpness - frame.second_centre)
    position = (warped - frame.start) * frame.density
    return u, on.select(position < panels, position, panels)


def events(kind: Kind, count: Any) -> Any:
    """The n of G / (n u), in a window that holds `count` whole gaps."""
    return count + 1 if kind == "stationary" else count


def assemble(frame: Frame, count: Array, n: Array, log_z: Array, u: Array, tabulated: Array) -> Array:
    return count * log_z + n * u * tabulated + frame.lead - jnp.exp(log_z + frame.log_least)


def _large_cell(table: Table, count: Array, shape_panel: Array) -> tuple[Array, Array]:
    """The cell that holds a large count, among those of all the shapes; and the count's place in it."""
    assert table.large is not None
    cells = table.large.shape[1]
    position = jnp.log(jnp.maximum(count, FEW) / FEW) / math.log(CELL_RATIO)
    cell = jnp.minimum(jnp.floor(position), cells - 1)
    return shape_panel * cells + cell.astype(jnp.int32), 2 * (position - cell) - 1


def _at_count(block: Array, x_count: Array, sizes: Sequence[int]) -> Array:
    """Polynomials with the count put in. Each power of the count has coefficients for the first so many of them."""
    by_power = jnp.split(block, np.cumsum(sizes)[:-1], axis=-1)
    spare = [(0, 0)] * (block.ndim - 1)
    return horner([jnp.pad(own, [*spare, (0, sizes[0] - own.shape[-1])]) for own in by_power], x_count[..., None])


def _guide(table: Table, count: Array, cell: Array, shape_panel: Array) -> Array:
    """[row, field × power of shape]"""

    def of_large() -> Array:
        assert table.large_guide is not None
        index, x_count = _large_cell(table, count, shape_panel)
        powers, size = table.large_guide.shape[2:]
        return _at_count(take(table.large_guide.reshape(-1, powers * size), index), x_count, [size] * powers)

    small = take(table.small_guide.reshape(-1, table.small_guide.shape[-1]), cell)
    return small if table.large is None else patched(small, count[..., None] >= FEW, of_large)


def _coefficients(table: Table, count: Array, cell: Array, shape_panel: Array, panel: Array) -> Array:
    """[row, monomial in shape and rate]"""

    def of_large() -> Array:
        assert table.large is not None
        index, x_count = _large_cell(table, count, shape_panel)
        block = take(table.large.reshape(-1, table.large.shape[-1]), index * LARGE.panels + panel)
        return _at_count(block, x_count, np.bincount(table.large_layout.exponents[:, 0]).tolist())

    small = take(table.small.reshape(-1, len(table.plane)), cell * SMALL.panels + jnp.minimum(panel, SMALL.panels - 1))
    return small if table.large is None else patched(small, count[..., None] >= FEW, of_large)


def _lookup(table: Table, count: Array, log_z: Array, shape: Array) -> Array:
    """Large counts differ only in how their coefficients are found, so the rest is compiled and differentiated once."""
    rank = max(count.ndim, log_z.ndim, shape.ndim)
    count, log_z, shape = (lax.expand_dims(x, range(rank - x.ndim)) for x in (lax.stop_gradient(count), log_z, shape))
    shape_panel, x_shape = locate(SHAPES, SHAPE_SHIFTS[table.kind], shape)
    counts = table.small.shape[1]
    cell = shape_panel * counts + jnp.minimum(count, counts - 1).astype(jnp.int32)
    guide = [polynomial(own, x_shape) for own in jnp.split(_guide(table, count, cell, shape_panel), 4, axis=-1)]
    panels = (
        SMALL.panels if table.large is None else select(count < FEW, SMALL.panels, LARGE.panels).astype(shape.dtype)
    )
    frame = frame_of(ON_DEVICE, table.kind, panels, guide, count, shape)
    # |1 − shape| has the slope at 1 of the panel that 1 belongs to.
    u, position = place(ON_DEVICE, frame, panels, log_z, select(shape >= 1, shape - 1, 1 - shape))
    panel = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, panels - 1)
    panel, x = panel.astype(jnp.int32), 2 * (position - panel) - 1
    tabulated = polynomial_in_two(table.plane, _coefficients(table, count, cell, shape_panel, panel), x_shape, x)
    return assemble(frame, count, events(table.kind, count), log_z, u, tabulated)


traced_lookup = Rowwise(_lookup, block=4096, curves_from=8192)
