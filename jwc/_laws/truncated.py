"""A law seen only when its count reaches a minimum."""

from collections.abc import Collection
from dataclasses import field
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jwc._kernels.special import log1mexp

from .base import STATIC, Job, Law, Wrapper, pytree


@pytree
class Truncated(Wrapper):
    least: int = field(metadata=STATIC)

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        # Draws are made by inversion, which may look at any count.
        max_count = None if max_count is None or "sample" in jobs else max(max_count, self.least)
        tails: set[Job] = {"tails"} if self.least > 1 or {"sample", "moments"} & set(jobs) else set()
        return Wrapper.loaded(self, {*jobs, "mass", *tails}, max_count, dtype)

    def _log_seen(self, location: Array, *extras: Array) -> Array:
        least = jnp.asarray(self.least, location.dtype)
        if self.least > 1:
            return self.inner.log_reach(least, location, *extras)
        return self.inner.log_some(location, *extras)

    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        value = self.inner.log_mass(count, location, *extras) - self._log_seen(location, *extras)
        return jnp.where(count >= self.least, value, -jnp.inf)

    def log_reach(self, count: Array, location: Array, *extras: Array) -> Array:
        value = self.inner.log_reach(count, location, *extras) - self._log_seen(location, *extras)
        return jnp.where(count > self.least, value, 0)

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        above = self.log_reach(count + 1, location, *extras)
        return log1mexp(jnp.minimum(above, 0)), above

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        mean, variance = self.inner.moments(location, *extras)
        log_seen = self._log_seen(location, *extras)
        first, second = mean, variance + mean * mean
        if self.least > 1:

            def remove(sums: tuple[Array, Array], count: Array) -> tuple[tuple[Array, Array], None]:
                mass = jnp.exp(self.inner.log_mass(count, location, *extras))
                return (sums[0] - count * mass, sums[1] - count * count * mass), None

            first, second = lax.scan(remove, (first, second), jnp.arange(1, self.least, dtype=location.dtype))[0]
            # The subtraction keeps about ten digits of the whole mean, which is too few if little of it is left.
            first = jnp.where(first < 1e-5 * mean, jnp.nan, first)
        first, second = first * jnp.exp(-log_seen), second * jnp.exp(-log_seen)
        return first, second - first * first

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        return Law.sample(self, key, location, *extras)
