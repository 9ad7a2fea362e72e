"""A law mixed with a mass at zero. Around a law truncated at 1, this is a hurdle."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._programs.arrays import Values, log_sigmoid, namespace

from .base import Wrapper, balanced, pytree


@pytree
class ExtraZeros(Wrapper):
    """The last extra is the log-odds that a count is zero whatever the inner law says."""

    own_extras = 1

    def support(self, *extras: Values) -> tuple[Any, Any]:
        return 0.0, self.inner.support(*extras[:-1])[1]

    @staticmethod
    def _with_zeros(log_odds: Values, ordinary: Values) -> Values:
        xp = namespace(log_odds, ordinary)
        never, extra = ordinary == -np.inf, log_sigmoid(log_odds)
        return xp.where(never, extra, xp.logaddexp(extra, xp.where(never, 0.0, ordinary) + log_sigmoid(-log_odds)))

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        ordinary = self.inner.log_mass(count, location, *extras[:-1])
        positive = ordinary + log_sigmoid(-extras[-1])
        return namespace(location).where(count > 0, positive, self._with_zeros(extras[-1], ordinary))

    def log_certain(self, count: Values, *extras: Values) -> Values:
        hurdle = self.inner.support(*extras[:-1])[0] > 0
        return namespace(*extras).where(count > 0, log_sigmoid(-extras[-1]), log_sigmoid(extras[-1]) if hurdle else 0.0)

    def log_some(self, location: Values, *extras: Values) -> Values:
        return self.inner.log_some(location, *extras[:-1]) + log_sigmoid(-extras[-1])

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        reach = self.inner.log_reach(count, location, *extras[:-1]) + log_sigmoid(-extras[-1])
        return namespace(location).where(count > 0, reach, 0.0)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        below, above = self.inner.log_tails(count, location, *extras[:-1])
        return balanced(self._with_zeros(extras[-1], below), above + log_sigmoid(-extras[-1]))

    def mean(self, location: Values, *extras: Values) -> Values:
        return namespace(location).exp(log_sigmoid(-extras[-1])) * self.inner.mean(location, *extras[:-1])

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        mean, variance = self.inner.moments(location, *extras[:-1])
        ordinary, zero = (namespace(location).exp(log_sigmoid(x)) for x in (-extras[-1], extras[-1]))
        return ordinary * mean, ordinary * (variance + zero * mean * mean)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        zero_key, count_key = jax.random.split(key)
        zero = jax.random.bernoulli(zero_key, jnp.broadcast_to(jax.nn.sigmoid(extras[-1]), location.shape))
        return jnp.where(zero, 0, self.inner.sample(count_key, location, *extras[:-1]))
