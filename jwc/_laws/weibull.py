"""Weibull gaps. The location is log z = log(λ t^c), and the extra is the shape c."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._kernels.listing import weibull_lookup
from jwc._kernels.moments import weibull_log_moments
from jwc._kernels.surfaces import load_surface
from jwc._kernels.table_layout import MAX_COUNT, MAX_SHAPE, MOMENTS
from jwc._kernels.tables import Table, load_table
from jwc._programs.arrays import Values, broadcast, loop, namespace, on_host, plus

from . import gaps
from .base import Job, Law, exponentials, pytree

_SAMPLED_TOGETHER = 128
_GAPS_AT_ONCE = 8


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
    count = loop(lambda s: ((s[1] <= 1) & (s[2] <= MAX_COUNT)).any(), add_gaps, (key, zeros, zeros), location)[2]
    return jnp.where(count > MAX_COUNT, jnp.nan, count)


def unless(outside: Values, location: Values) -> Values:
    """`location`, or NaN where the parameters are `outside` the domain."""
    if on_host(location, outside) and not outside.any():
        return location
    return location + namespace(location).where(outside, np.nan, 0).astype(location.dtype)


@pytree
class WeibullLaw(Law):
    max_count, float32_counts = MAX_COUNT, 1000

    mass: Table | None = None
    arrival: Table | None = None
    moment_table: Array | None = None

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        mass = arrival = moments = None
        if "moments" in jobs:
            mass, moments = load_table("mass", None, dtype), load_surface(MOMENTS.name, np.dtype(dtype))
        elif "mass" in jobs:
            mass = load_table("mass", max_count, dtype)
        if "tails" in jobs:
            arrival = load_table("arrival", None if max_count is None else max_count + 1, dtype)
        return replace(self, mass=mass, arrival=arrival, moment_table=moments)

    def location(self, log_rate: Values, log_time: Values, *extras: Values) -> Values:
        return unless(~(extras[0] <= MAX_SHAPE), plus(log_rate, extras[0] * log_time))

    def gap_law(self) -> gaps.Gaps:
        return gaps.Gaps(gaps.weibull, gaps.weibull_hazard)

    def log_clock(self, location: Values, *extras: Values) -> Values:
        return location / extras[0]

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return weibull_lookup("mass", self.mass, count, location, extras[0])

    def log_none(self, location: Values, *extras: Values) -> Values:
        return -namespace(location).exp(broadcast(location, *extras)[0])

    def log_arrival(self, count: Values, location: Values, *extras: Values) -> Values:
        return weibull_lookup("arrival", self.arrival, count, location, extras[0])

    def log_nth_event(self, count: Values, log_t: Values, *extras: Values) -> Values:
        return self.log_arrival(count, extras[0] * log_t, *extras) + namespace(extras[0]).log(extras[0])

    def log_moments(self, location: Values, shape: Values) -> tuple[Values, Values]:
        return weibull_log_moments((self.moment_table, self.mass), location, shape)

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        return exponentials(self.log_moments(location, extras[0]))

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        # Draws of like size share a loop, which lasts as long as its largest.
        flat, shape = location.ravel(), jnp.broadcast_to(extras[0], location.shape).ravel()
        width = min(_SAMPLED_TOGETHER, flat.size)
        order = jnp.argsort(flat / shape)
        blocks = jnp.pad(order, (0, -flat.size % width), "edge").reshape(-1, width)
        keys = jax.random.split(key, len(blocks))
        counts = lax.map(lambda block: _count_gaps(*block), (keys, flat[blocks], shape[blocks]))
        return jnp.zeros_like(flat).at[order].set(counts.ravel()[: flat.size]).reshape(location.shape)
