"""In a compiled fit, a law that integrates is made cheap for many rows by interpolating in the location."""

from collections.abc import Callable, Collection
from dataclasses import field, replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jwc._kernels.special import polynomial
from jwc._programs.chebyshev import monomials_of, nodes, to_chebyshev
from jwc._programs.rowwise import UNSPLIT, Rowwise, take

from .base import STATIC, Job, Law, Wrapper, pytree

_TERMS = 16
_PANELS = 32
_CELLS_AT_ONCE = 4
_WIDEST, _NARROWEST = 2.0, 0.25
# On the last two Chebyshev coefficients. The error itself is several times smaller.
_TOLERANCE = 2e-8
MAX_COUNT = 2047


def _interpolate(
    function: Callable[..., Array], law: "Tabulated", count: Array, location: Array, *extras: Array
) -> Array:
    """`function(inner law, count, location, *extras)`, evaluated only in the (count, panel) cells that rows occupy.

    The panels are fixed on the axis, so a row's value does not depend on the rows beside it.
    """
    position = location / law.width
    panel = jnp.floor(lax.stop_gradient(position))
    first = panel.min()
    cell = (jnp.broadcast_to(count, panel.shape) * _PANELS + jnp.minimum(panel - first, _PANELS - 1)).astype(int)
    occupied = jnp.zeros(law.counts * _PANELS, bool).at[cell].set(True)
    slots = jnp.cumsum(occupied) - 1
    room = _CELLS_AT_ONCE * max(16, min(location.size // 32, 256))
    (cells,) = jnp.nonzero(occupied, size=room, fill_value=cell.ravel()[0])
    within = jnp.asarray((1 + nodes(_TERMS)) / 2, location.dtype)

    def fill(block: Array, values: Array) -> Array:
        chosen = lax.dynamic_slice_in_dim(cells, block * _CELLS_AT_ONCE, _CELLS_AT_ONCE)[:, None]
        counts, points = (
            (chosen // _PANELS).astype(location.dtype),
            (first + chosen % _PANELS + within[None]) * law.width,
        )
        found = function(law.inner, counts, points, *extras)
        return lax.dynamic_update_slice_in_dim(values, found, block * _CELLS_AT_ONCE, axis=0)

    fits = (slots[-1] < room) & (panel.max() - first < _PANELS) & (count.max() < law.counts)
    blocks = jnp.where(fits, slots[-1] // _CELLS_AT_ONCE + 1, 0)
    chebyshev = (
        lax.fori_loop(0, blocks, fill, jnp.zeros((room, _TERMS), location.dtype)) @ to_chebyshev(nodes(_TERMS)).T
    )
    resolved = abs(chebyshev[:, -2:]).sum(axis=1) < _TOLERANCE * jnp.maximum(1, abs(chebyshev[:, 0]))
    polynomials = jnp.where((resolved & fits)[:, None], chebyshev @ monomials_of(_TERMS), jnp.nan)
    return polynomial(take(polynomials, take(slots, cell)), 2 * (position - panel) - 1)


_LOG_MASS, _LOG_SOME, _LOG_REACH = (
    Rowwise(partial(_interpolate, function), block=UNSPLIT, loops=True)
    for function in (
        lambda law, *arguments: law.log_mass(*arguments),
        lambda law, _, *arguments: law.log_some(*arguments),
        lambda law, *arguments: law.log_reach(*arguments),
    )
)


@pytree
class Tabulated(Wrapper):
    """The extras must be scalars. Where the interpolant fails its own check the answer is NaN, and `finer` has one."""

    width: float = _WIDEST
    counts: int = field(default=MAX_COUNT + 1, metadata=STATIC)

    integrates, scalar_extras = False, True

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        return replace(
            Wrapper.loaded(self, jobs, max_count, dtype), counts=32 if (max_count or 0) < 32 else MAX_COUNT + 1
        )

    def finer(self) -> Law | None:
        return replace(self, width=self.width / 2) if self.width > _NARROWEST else self.inner

    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        if self.inner.integrates:
            return _LOG_MASS(self, count, location, *extras)
        return self.inner.log_mass(count, location, *extras)

    def log_some(self, location: Array, *extras: Array) -> Array:
        return _LOG_SOME(self, jnp.zeros((), location.dtype), location, *extras)

    def log_reach(self, count: Array, location: Array, *extras: Array) -> Array:
        return _LOG_REACH(self, count, location, *extras)
