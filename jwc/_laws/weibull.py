"""Weibull gaps. The location is log z = log(λ t^c), and the extra is the shape c."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._kernels.layout import MAX_COUNT, MAX_SHAPE
from jwc._kernels.moments import weibull_log_moments
from jwc._kernels.quadrature import log_tails
from jwc._kernels.rowwise import rowwise
from jwc._kernels.tables import Table, load_moments, load_table
from jwc._kernels.weibull import weibull_lookup

from .base import Job, Law, pytree, with_exact_zero

_SAMPLED_TOGETHER = 128
_GAPS_AT_ONCE = 8


def _tails(table: Table, count: Array, location: Array, shape: Array) -> tuple[Array, Array]:
    k, location, _ = jnp.broadcast_arrays(lax.stop_gradient(count) + 1, location, shape)
    tails = log_tails(lambda x: weibull_lookup(table, k, x, shape), location, lax.rsqrt(k))
    return with_exact_zero(count, -jnp.exp(location), tails, location)


_log_tails = rowwise(_tails, block=256, loops=True)


def _count_gaps(key: Array, location: Array, shape: Array) -> Array:
    """Draw gaps, in units of the window, until they fill it."""

    def add_gaps(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, elapsed, count = state
        key, draw = jax.random.split(key)
        hazards = jax.random.exponential(draw, (_GAPS_AT_ONCE, *location.shape), location.dtype)
        for gap in jnp.exp((jnp.log(hazards) - location[None]) / shape[None]):
            elapsed += gap
            count += (elapsed <= 1).astype(count.dtype)
        return key, elapsed, count

    zeros = jnp.zeros_like(location)
    count = lax.while_loop(lambda s: ((s[1] <= 1) & (s[2] <= MAX_COUNT)).any(), add_gaps, (key, zeros, zeros))[2]
    return jnp.where(count > MAX_COUNT, jnp.nan, count)


@pytree
class WeibullLaw(Law):
    mass: Table | None = None
    arrival: Table | None = None
    moment_table: Array | None = None

    @property
    def gridded(self) -> bool:
        return True

    @property
    def max_count(self) -> float:
        return MAX_COUNT

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        mass = arrival = moments = None
        if "moments" in jobs:
            mass, moments = load_table("mass", None, dtype), load_moments(np.dtype(dtype))
        elif "mass" in jobs:
            mass = load_table("mass", max_count, dtype)
        if "tails" in jobs:
            arrival = load_table("arrival", None if max_count is None else max_count + 1, dtype)
        return replace(self, mass=mass, arrival=arrival, moment_table=moments)

    def location(self, log_rate: Array, log_time: Array, *extras: Array) -> Array:
        shape = extras[0]
        return log_rate + shape * log_time + jnp.where(shape > MAX_SHAPE, jnp.nan, 0).astype(shape.dtype)

    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        assert self.mass is not None
        return weibull_lookup(self.mass, count, location, extras[0])

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        return _log_tails(self.arrival, count, location, extras[0])

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        log_mean, log_variance = weibull_log_moments((self.moment_table, self.mass), location, extras[0])
        return jnp.exp(log_mean), jnp.exp(log_variance)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        # Draws of like size share a loop, which lasts as long as its largest.
        flat, shape = location.ravel(), jnp.broadcast_to(extras[0], location.shape).ravel()
        width = min(_SAMPLED_TOGETHER, flat.size)
        order = jnp.argsort(flat / shape)
        blocks = jnp.pad(order, (0, -flat.size % width), "edge").reshape(-1, width)
        keys = jax.random.split(key, len(blocks))
        counts = lax.map(lambda block: _count_gaps(*block), (keys, flat[blocks], shape[blocks]))
        return jnp.zeros_like(flat).at[order].set(counts.ravel()[: flat.size]).reshape(location.shape)
