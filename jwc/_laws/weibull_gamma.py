"""Weibull gaps with a gamma frailty. The location is log z, and the extras are the shape and 1/√r."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jwc._kernels.frailty import log_average, sample_log_frailty
from jwc._kernels.moments import weibull_log_moments
from jwc._kernels.quadrature import log_tails
from jwc._kernels.rowwise import rowwise
from jwc._kernels.special import log1mexp, log1p_exp_over, log1p_over
from jwc._kernels.tables import Table
from jwc._kernels.weibull import weibull_lookup

from .base import pytree, with_exact_zero
from .weibull import WeibullLaw


def _mixed(table: Table, count: Array, location: Array, shape: Array, spread: Array) -> Array:
    """A lookup averaged over the frailty. Its slope in log z is n − z S, for an S between min S and the mean of S."""
    count = lax.stop_gradient(count)
    n = jnp.maximum(count, 1)
    log_pieces = jnp.log1p(n) if table.kind == "mass" else jnp.log(n)
    log_least = jnp.minimum(1 - shape, 0) * log_pieces
    log_most = jnp.where(shape < 1, (1 - shape) * log_pieces, jnp.minimum((1 - shape) * (jnp.log(n) - 0.4), 0))
    average = log_average(
        lambda w, location, shape: weibull_lookup(table, n, location + w, shape),
        (location, shape),
        spread,
        (n, n, location + log_least, location + log_most),
    )
    return jnp.where(count > 0, average, -log1p_exp_over(location, spread * spread))


_log_mixed = rowwise(_mixed, block=128, loops=True)


def _tails(table: Table, count: Array, location: Array, shape: Array, spread: Array) -> tuple[Array, Array]:
    k, location, *_ = jnp.broadcast_arrays(lax.stop_gradient(count) + 1, location, shape, spread)
    tails = log_tails(lambda x: _log_mixed(table, k, x, shape, spread), location, lax.rsqrt(k))
    return with_exact_zero(count, -log1p_exp_over(location, spread * spread), tails, location)


def _moments(tables: tuple, location: Array, shape: Array, spread: Array) -> tuple[Array, Array]:
    def log_mean(w: Array, location: Array, shape: Array) -> Array:
        return weibull_log_moments(tables, location + w, shape)[0]

    def log_square(w: Array, location: Array, shape: Array, log_centre: Array) -> Array:
        log_mean, log_variance = weibull_log_moments(tables, location + w, shape)
        top = lax.stop_gradient(jnp.maximum(jnp.maximum(log_mean, log_centre), log_variance / 2))
        distance = jnp.exp(log_mean - top) - jnp.exp(log_centre - top)
        return jnp.log(jnp.exp(log_variance - 2 * top) + distance * distance) + 2 * top

    # The mean grows as a power of z between 1 and 1/c. At c = 0 it is e^z − 1, which no power bounds.
    geometric = shape < 1e-12
    safe, safe_spread = jnp.where(geometric, 1, shape), jnp.where(geometric, 0, spread)
    power, no_rate = 1 / jnp.clip(safe, 1e-3, 1), jnp.full_like(location, -jnp.inf)
    least = 0.5 / jnp.maximum(safe, 1)
    average = partial(log_average, spread=safe_spread)
    first = average(log_mean, (location, safe), bounds=(least, power, no_rate, no_rate))
    # Squares are taken about the mean where it dwarfs the variance. Elsewhere that would only lengthen the left tail.
    centred = abs(spread) < 0.7
    log_centre = jnp.where(centred, first, -jnp.inf)
    second = average(
        log_square, (location, safe, log_centre), bounds=(jnp.where(centred, 0, least), 2 * power, no_rate, no_rate)
    )
    second += log1mexp(jnp.where(centred, -jnp.inf, 2 * first - second))
    # E[e^{kzu}] − 1, from the frailty's generating function.
    z, v = jnp.where(geometric, jnp.exp(location), 0), spread * spread
    once, twice = (jnp.where(k * z * v < 1, jnp.expm1(-log1p_over(-k * z, v)), jnp.inf) for k in (1, 2))
    variance = jnp.where(jnp.isinf(twice), jnp.inf, 2 * twice - 3 * once - once * once)
    return jnp.where(geometric, once, jnp.exp(first)), jnp.where(geometric, variance, jnp.exp(second))


_log_tails = rowwise(_tails, block=16, loops=True)
_mean_and_variance = rowwise(_moments, block=32, loops=True)


@pytree
class WeibullGammaLaw(WeibullLaw):
    @property
    def costly(self) -> bool:
        return True

    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        return _log_mixed(self.mass, count, location, *extras)

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        return _log_tails(self.arrival, count, location, *extras)

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        return _mean_and_variance((self.moment_table, self.mass), location, *extras)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        key, log_frailty = sample_log_frailty(key, extras[1], location.shape)
        return WeibullLaw.sample(self, key, location + log_frailty, extras[0])
