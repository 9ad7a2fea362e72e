"""A law mixed with a mass at zero. Around a law truncated at 1, this is a hurdle."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid, sigmoid

from .base import Wrapper, pytree


@pytree
class ExtraZeros(Wrapper):
    """The last extra is the log-odds that a count is zero whatever the inner law says."""

    def location(self, log_rate: Array, log_time: Array, *extras: Array) -> Array:
        return self.inner.location(log_rate, log_time, *extras[:-1])

    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        ordinary = self.inner.log_mass(count, location, *extras[:-1])
        zero = jnp.where(ordinary == -jnp.inf, extras[-1], jnp.logaddexp(extras[-1], jnp.maximum(ordinary, -1e300)))
        return jnp.where(count > 0, ordinary, zero) + log_sigmoid(-extras[-1])

    def log_reach(self, count: Array, location: Array, *extras: Array) -> Array:
        return jnp.where(count > 0, self.inner.log_reach(count, location, *extras[:-1]) + log_sigmoid(-extras[-1]), 0)

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        below, above = self.inner.log_tails(count, location, *extras[:-1])
        return jnp.logaddexp(extras[-1], below) + log_sigmoid(-extras[-1]), above + log_sigmoid(-extras[-1])

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        mean, variance = self.inner.moments(location, *extras[:-1])
        ordinary = sigmoid(-extras[-1])
        return ordinary * mean, ordinary * (variance + sigmoid(extras[-1]) * mean * mean)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        zero_key, count_key = jax.random.split(key)
        zero = jax.random.bernoulli(zero_key, jnp.broadcast_to(sigmoid(extras[-1]), location.shape))
        return jnp.where(zero, 0, self.inner.sample(count_key, location, *extras[:-1]))
