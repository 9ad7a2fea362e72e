"""Exponential gaps. The location is the logarithm of the mean."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jwc._kernels.gamma import log_gamma_tails
from jwc._kernels.rowwise import any_lane, rowwise
from jwc._kernels.special import log_poisson

from .base import Law, pytree

# `jax.random.poisson` works in float32, where its acceptance test loses the variance of larger counts.
_LARGEST_DRAWN_MEAN = 1e3

_log_mass = rowwise(lambda _, count, location: log_poisson(lax.stop_gradient(count), location))
_log_tails = rowwise(lambda _, count, location: log_gamma_tails(count + 1, location)[::-1], block=512)


@pytree
class PoissonLaw(Law):
    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        return _log_mass(None, count, location)

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        return _log_tails(None, count, location)

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        return jnp.exp(location), jnp.exp(location)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        mean = jnp.exp(location)
        large = mean > _LARGEST_DRAWN_MEAN
        small_key, large_key = jax.random.split(key)
        small = jax.random.poisson(small_key, jnp.where(large, 0, mean)).astype(location.dtype)
        return lax.cond(
            any_lane(large), lambda: jnp.where(large, Law.sample(self, large_key, location), small), lambda: small
        )
