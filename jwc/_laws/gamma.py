"""Gamma gaps. The location is log(λt), and the extra is the shape."""

import jax.numpy as jnp
from jax import Array, lax

from jwc._kernels.gamma import log_gamma_step, log_gamma_tails
from jwc._kernels.moments import summed_moments
from jwc._kernels.rowwise import rowwise

from .base import Law, pytree


def _moments(_: None, location: Array, shape: Array) -> tuple[Array, Array]:
    location, shape = jnp.broadcast_arrays(location, shape)
    x = jnp.exp(location)
    # The asymptotes' error falls as e^−x, or as the first complex pole of the renewal transform if that is nearer.
    long = x * (1 - jnp.cos(2 * jnp.pi / jnp.maximum(shape, 4))) > 30
    short = jnp.where(long, -50 / shape, location)
    mean, variance = summed_moments(lambda counts: log_gamma_tails(counts * shape[None], short[None])[0], location)
    return (
        jnp.where(long, x / shape + (1 / shape - 1) / 2, mean),
        jnp.where(long, x / shape**2 + (1 - 1 / shape**2) / 12, variance),
    )


_log_mass = rowwise(
    lambda _, count, location, shape: log_gamma_step(lax.stop_gradient(count), shape, location), block=256
)
_log_tails = rowwise(lambda _, count, location, shape: log_gamma_tails(shape * (count + 1), location)[::-1], block=512)
_mean_and_variance = rowwise(_moments, block=32, loops=True)


@pytree
class GammaLaw(Law):
    @property
    def costly(self) -> bool:
        return True

    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        return _log_mass(None, count, location, *extras)

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        return _log_tails(None, count, location, *extras)

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        return _mean_and_variance(None, location, *extras)
