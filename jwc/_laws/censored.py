"""A law whose counts are recorded only up to a limit, which stands for that count or more."""

from collections.abc import Collection
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._programs.arrays import Values, namespace, patched

from .base import Job, Wrapper, pytree
from .summed import summed_moments

_NEVER_REACHED = -60.0  # a log-probability


@pytree
class Censored(Wrapper):
    """The last extra is the limit. It is infinite for a row that has none."""

    own_extras = 1

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        return Wrapper.loaded(self, {*jobs, "tails"} if {"mass", "moments"} & set(jobs) else jobs, max_count, dtype)

    def support(self, *extras: Values) -> tuple[Any, Any]:
        least, most = self.inner.support(*extras[:-1])
        return namespace(*extras).minimum(least, extras[-1]), namespace(*extras).minimum(most, extras[-1])

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        xp, (*own, limit) = namespace(location), extras
        value = xp.where(count > limit, -np.inf, self.inner.log_mass(count, location, *own))
        return patched(value, count == limit, self.inner.log_reach, xp.where(count == limit, count, 0), location, *own)

    def log_certain(self, count: Values, *extras: Values) -> Values | float:
        return self.inner.log_certain(count, *extras[:-1])

    def log_some(self, location: Values, *extras: Values) -> Values:
        return namespace(location).where(extras[-1] > 0, self.inner.log_some(location, *extras[:-1]), -np.inf)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        reach = self.inner.log_reach(count, location, *extras[:-1])
        return namespace(location).where(count > extras[-1], -np.inf, reach)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        xp, (below, above) = namespace(location), self.inner.log_tails(count, location, *extras[:-1])
        return xp.where(count >= extras[-1], 0.0, below), xp.where(count >= extras[-1], -np.inf, above)

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        xp, (*own, limit) = namespace(location), extras
        far = limit > min(self.max_count, 2.0**53)
        reach = self.inner.log_reach(xp.where(far, 0, limit), location, *own)
        matters = xp.isfinite(limit) & ~(reach < _NEVER_REACHED)
        summed = partial(summed_moments, self, 0)
        return patched(self.inner.moments(location, *own), matters, summed, location, *own, xp.where(matters, limit, 1))

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        return jnp.minimum(self.inner.sample(key, location, *extras[:-1]), jnp.broadcast_to(extras[-1], location.shape))
