"""Exponential gaps with a gamma frailty. The location is the logarithm of the mean, and the extra is 1/√r."""

import jax.numpy as jnp
from jax import Array

from jwc._kernels.frailty import sample_log_frailty
from jwc._kernels.special import HALF_LOG_TWO_PI, excess, exp_remainder, log1p_exp_over, log1p_over, stirling_error
from jwc._programs.arrays import Values, broadcast, namespace
from jwc._programs.elementary import inverse
from jwc._programs.rowwise import Rowwise

from .base import Law, pytree
from .poisson import PoissonLaw


def _mass(_: None, count: Array, location: Array, spread: Array) -> Array:
    """Loader's saddle-point form, written in v = 1/r, so that no large terms cancel for any count or r."""
    v = spread * spread
    n = jnp.maximum(count, 1)
    log_n, of_mean, of_count = jnp.log(n), log1p_exp_over(location, v), log1p_over(n, v)
    w = v * (of_count - of_mean)  # log((r + n) / (r + μ))
    u = location - log_n + w
    deviance = n * excess(u) + (of_count - of_mean) * w * exp_remainder(w)
    errors = stirling_error(v * inverse(1 + n * v)) - stirling_error(v) - stirling_error(1 / n)
    positive = errors - deviance - 0.5 * (log_n + v * of_count) - HALF_LOG_TWO_PI
    return jnp.where((count > 0) & (of_mean < jnp.inf), positive, -of_mean)


_LOG_MASS = Rowwise(_mass)


@pytree
class NegativeBinomialLaw(Law):
    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_MASS(None, count, location, *extras)

    def log_none(self, location: Values, *extras: Values) -> Values:
        return -log1p_exp_over(location, extras[0] * extras[0])

    log_survival = log_none

    def log_arrival(self, count: Values, location: Values, *extras: Values) -> Values:
        return self.log_mass(count, location, *extras) + namespace(location).log(count)

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        mean, spread = broadcast(namespace(location).exp(location), extras[0])
        return mean, mean + (mean * spread) ** 2

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        key, log_frailty = sample_log_frailty(key, extras[0], location.shape)
        return PoissonLaw().sample(key, location + log_frailty)
