"""Exponential gaps. The location is the logarithm of the mean."""

import jax
import jax.numpy as jnp
from jax import Array

from jwc._kernels.special import log_poisson
from jwc._programs.arrays import Values, namespace, patched
from jwc._programs.rowwise import Rowwise

from . import gaps
from .base import Law, pytree
from .gamma import GammaLaw

# `jax.random.poisson` works in float32, where its acceptance test loses the variance of larger counts.
_LARGEST_DRAWN_MEAN = 1e3

_LOG_MASS = Rowwise(lambda _, count, location: log_poisson(count, location))


def _threefry(key: Array) -> Array:
    """`jax.random.poisson` takes no other kind of key."""
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


def nearly_normal_count(normal: Array, mean: Array) -> Array:
    """A Poisson count from a standard normal draw, by Cornish and Fisher's expansion. Its error falls as 1 / mean."""
    return jnp.round(mean + jnp.sqrt(mean) * normal + (normal * normal - 1) / 6)


@pytree
class PoissonLaw(Law):
    def gap_law(self) -> gaps.Gaps:
        return gaps.Gaps(gaps.exponential)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_MASS(None, count, location)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        return GammaLaw().log_tails(count, location, namespace(location).ones((), location.dtype))

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        return (namespace(location).exp(location),) * 2

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        mean = jnp.exp(location)
        # Inversion needs floats that hold every count near the mean.
        large, huge = mean > _LARGEST_DRAWN_MEAN, mean > 0.1 / jnp.finfo(mean.dtype).eps
        small_key, large_key = jax.random.split(_threefry(key))
        draws = jax.random.poisson(small_key, jnp.where(large, 0, mean)).astype(location.dtype)
        draws = patched(draws, large, lambda x: Law.sample(self, large_key, x), jnp.where(huge, 0, location))
        return jnp.where(huge, nearly_normal_count(jax.random.normal(large_key, mean.shape, mean.dtype), mean), draws)
