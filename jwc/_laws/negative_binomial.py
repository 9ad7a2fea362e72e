"""Exponential gaps with a gamma frailty. The location is the logarithm of the mean, and the extra is 1/√r."""

import jax.numpy as jnp
from jax import Array, lax

from jwc._kernels.elementary import inverse
from jwc._kernels.frailty import sample_log_frailty
from jwc._kernels.quadrature import log_tails
from jwc._kernels.rowwise import rowwise
from jwc._kernels.special import HALF_LOG_TWO_PI, excess, exp_remainder, log1p_exp_over, log1p_over, stirling_error

from .base import Law, pytree, with_exact_zero
from .poisson import PoissonLaw


def _mass(_: None, count: Array, location: Array, spread: Array) -> Array:
    """Loader's saddle-point form, written in v = 1/r, so that no large terms cancel for any count or r."""
    v = spread * spread
    n = jnp.maximum(lax.stop_gradient(count), 1)
    log_n, of_mean, of_count = jnp.log(n), log1p_exp_over(location, v), log1p_over(n, v)
    w = v * (of_count - of_mean)  # log((r + n) / (r + μ))
    u = location - log_n + w
    deviance = n * excess(u) + (of_count - of_mean) * w * exp_remainder(w)
    errors = stirling_error(v * inverse(1 + n * v)) - stirling_error(v) - stirling_error(1 / n)
    positive = errors - deviance - 0.5 * (log_n + v * of_count) - HALF_LOG_TWO_PI
    return jnp.where((count > 0) & (of_mean < jnp.inf), positive, -of_mean)


_log_mass = rowwise(_mass)


def _tails(_: None, count: Array, location: Array, spread: Array) -> tuple[Array, Array]:
    k, location, _spread = jnp.broadcast_arrays(lax.stop_gradient(count) + 1, location, spread)
    # The k-th arrival has density k P(k) in the location.
    tails = log_tails(lambda x: _log_mass(None, k, x, spread) + jnp.log(k), location, lax.rsqrt(k))
    return with_exact_zero(count, -log1p_exp_over(location, spread * spread), tails, location)


_log_tails = rowwise(_tails, block=256, loops=True)


@pytree
class NegativeBinomialLaw(Law):
    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        return _log_mass(None, count, location, *extras)

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        return _log_tails(None, count, location, *extras)

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        mean = jnp.exp(location)
        variance = mean + (mean * extras[0]) ** 2
        return jnp.broadcast_to(mean, variance.shape), variance

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        key, log_frailty = sample_log_frailty(key, extras[0], location.shape)
        return PoissonLaw().sample(key, location + log_frailty)
