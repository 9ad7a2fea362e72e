"""Laws of rows whose rate or window is at a limit, which no location can stand for."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._programs.arrays import Values, namespace

from .base import Wrapper, pytree


@pytree
class PossiblyEmpty(Wrapper):
    """One extra is 1 in a row that can have no event. The last is that row's mean: 0, with a slope in the rate."""

    own_extras = 2

    @staticmethod
    def _unless_empty(extras: tuple[Values, ...], if_empty: Values | float, value: Values) -> Values:
        return namespace(value).where(extras[-2] > 0, if_empty, value)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        if_empty = namespace(location).where(count > 0, -np.inf, 0 - extras[-1])
        return self._unless_empty(extras, if_empty, self.inner.log_mass(count, location, *extras[:-2]))

    def support(self, *extras: Values) -> tuple[Any, Any]:
        return 0.0, namespace(*extras).where(extras[-2] > 0, 0, np.inf).astype(extras[-1].dtype)

    def log_some(self, location: Values, *extras: Values) -> Values:
        return self._unless_empty(extras, -np.inf, self.inner.log_some(location, *extras[:-2]))

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        if_empty = namespace(location).where(count > 0, -np.inf, 0).astype(location.dtype)
        return self._unless_empty(extras, if_empty, self.inner.log_reach(count, location, *extras[:-2]))

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        below, above = self.inner.log_tails(count, location, *extras[:-2])
        if_empty = namespace(location).where(count > 0, 0, 0 - extras[-1])
        return self._unless_empty(extras, if_empty, below), self._unless_empty(extras, -np.inf, above)

    def mean(self, location: Values, *extras: Values) -> Values:
        return self._unless_empty(extras, extras[-1], self.inner.mean(location, *extras[:-2]))

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        mean, variance = self.inner.moments(location, *extras[:-2])
        return self._unless_empty(extras, extras[-1], mean), self._unless_empty(extras, extras[-1], variance)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        return jnp.where(extras[-2] > 0, 0, self.inner.sample(key, location, *extras[:-2]))


@pytree
class Certain(Wrapper):
    """The last extra is 1 in a row whose rate has gone to the limit that makes its count certain."""

    own_extras = 1

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        *own, certain = extras
        at_limit = self.inner.log_certain(count, *own)
        return namespace(location).where(certain > 0, at_limit, self.inner.log_mass(count, location, *own))

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        return self.inner.log_reach(count, location, *extras[:-1])
