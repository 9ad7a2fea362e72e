"""What every law offers, to the public distributions and to the fits alike."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

from jwc._kernels.special import log1mexp

Job = Literal["mass", "tails", "moments", "sample"]
T = TypeVar("T")
STATIC = {"static": True}


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that JAX can take apart. Fields with `metadata=STATIC` are compiled in."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))


@dataclass(frozen=True)
class Law:
    """A count distribution in one `location`, which holds rate and time, and some `extras` such as the shape.

    Methods broadcast, and take whole non-negative counts as floats. NaN means that the law cannot vouch for a value.
    A law is a pytree of its tables, which `loaded` fills in.
    """

    @property
    def costly(self) -> bool:
        """Whether a row costs many lookups, so that a fit does better to interpolate."""
        return False

    @property
    def batched(self) -> bool:
        """Whether a call has a high fixed cost, so that rows should come in large batches."""
        return False

    @property
    def gridded(self) -> bool:
        """Whether very many rows that differ only in count and rate are better read from a grid."""
        return False

    @property
    def max_count(self) -> float:
        return math.inf

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        """This law, ready for `jobs` on counts up to `max_count`, or on any count if that is None."""
        return self

    def finer(self) -> "Law | None":
        """A slower form to try where this one gave NaN."""
        return None

    def location(self, log_rate: Array, log_time: Array, *extras: Array) -> Array:
        return log_rate + log_time

    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        raise NotImplementedError

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        """log P(N ≤ count) and log P(N > count)."""
        raise NotImplementedError

    def log_some(self, location: Array, *extras: Array) -> Array:
        """log P(N > 0), from the mass at 0, which most laws have to full relative accuracy."""
        return log1mexp(self.log_mass(jnp.zeros((), location.dtype), location, *extras))

    def log_reach(self, count: Array, location: Array, *extras: Array) -> Array:
        """log P(N ≥ count)"""
        return jnp.where(count > 0, self.log_tails(jnp.maximum(count - 1, 0), location, *extras)[1], 0)

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        """Mean and variance."""
        raise NotImplementedError

    def quantile(self, level: Array, location: Array, *extras: Array) -> Array:
        """The least count whose cdf reaches `level`, for 0 < level < 1."""
        level, location, extras = lax.stop_gradient((level, location, extras))
        rows = jnp.broadcast_shapes(*(x.shape for x in (level, location, *extras)))
        eps = jnp.finfo(level.dtype).eps
        # With this slack the quantile of a count's own cdf is that count, whatever the rounding.
        slack = max(1e-10, 50 * eps)
        log_level, log_rest = jnp.log(level) * (1 + 4 * eps) - slack, jnp.log(1 - level + 2 * eps) + slack
        limit = min(self.max_count, 1 / eps)

        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            below, above = state
            probe = jnp.where(jnp.isinf(above), jnp.minimum(2 * below + 4, limit), jnp.ceil((below + above) / 2))
            open_ = above - below > 1
            log_cdf, log_sf = self.log_tails(jnp.where(open_, probe, 0), location, *extras)
            reached = jnp.where(level <= 0.5, log_cdf >= log_level, log_sf <= log_rest)
            lost = open_ & (jnp.isnan(log_cdf) | (~reached & (probe >= limit)))
            above = jnp.where(lost, jnp.nan, jnp.where(open_ & reached, probe, above))
            return jnp.where(open_ & ~reached, probe, below), above

        start = jnp.full(rows, -1, level.dtype), jnp.full(rows, jnp.inf, level.dtype)
        return lax.while_loop(lambda state: (state[1] - state[0] > 1).any(), halve, start)[1]

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        """One draw, as a float, for each element of `location`."""
        tiny = jnp.finfo(location.dtype).eps / 4
        return self.quantile(jax.random.uniform(key, location.shape, location.dtype, minval=tiny), location, *extras)


@dataclass(frozen=True)
class Wrapper(Law):
    """A law made from another. Whatever a subclass does not change is the inner law's."""

    inner: Law

    @property
    def costly(self) -> bool:
        return self.inner.costly

    @property
    def batched(self) -> bool:
        return self.inner.batched

    @property
    def max_count(self) -> float:
        return self.inner.max_count

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        return replace(self, inner=self.inner.loaded(jobs, max_count, dtype))

    def finer(self) -> Law | None:
        inner = self.inner.finer()
        return None if inner is None else replace(self, inner=inner)

    def location(self, log_rate: Array, log_time: Array, *extras: Array) -> Array:
        return self.inner.location(log_rate, log_time, *extras)

    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        return self.inner.log_mass(count, location, *extras)

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        return self.inner.log_tails(count, location, *extras)

    def log_reach(self, count: Array, location: Array, *extras: Array) -> Array:
        return self.inner.log_reach(count, location, *extras)

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        return self.inner.moments(location, *extras)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        return self.inner.sample(key, location, *extras)


def with_exact_zero(count: Array, log_zero: Array, tails: tuple[Array, Array], log_one: Array) -> tuple[Array, Array]:
    """`tails`, replaced at count 0 by the closed form. `log_one` is log P(N > 0), for when that is tiny."""
    tiny = log_zero > -(float(jnp.finfo(log_zero.dtype).eps) ** 1.5)
    log_rest = jnp.where(tiny, log_one, log1mexp(jnp.where(tiny, -1, log_zero)))
    return jnp.where(count > 0, tails[0], log_zero), jnp.where(count > 0, tails[1], log_rest)
