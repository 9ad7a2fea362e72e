"""The Weibull laws by the paper's α series, with no table. A value that the series cannot vouch for is NaN."""

from dataclasses import field, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jwc._kernels.alpha import Sum, log_coefficients, series
from jwc._kernels.special import log1mexp
from jwc._programs.arrays import Values, namespace
from jwc._programs.rowwise import UNSPLIT, Rowwise

from .base import STATIC, Law, pytree
from .weibull import WeibullLaw
from .weibull_gamma import WeibullGammaLaw

_MOST_TERMS = 256


def _vouched(value: Array, error: Array) -> Array:
    return jnp.where(error < (1e-8 if value.dtype == jnp.float64 else 1e-4), value, jnp.nan)


def _sums(law: "SeriesLaw", at_least: bool, count: Array, log_z: Array, shape: Array, spread: Array) -> Sum:
    """The α tensor once for each shape, and the sum vmapped over the rows."""
    if shape.size == spread.size == 1:
        shape, spread = shape.reshape(()), spread.reshape(())
        coefficients = log_coefficients(shape, spread, law.terms, law.terms // 2, at_least)
        count, log_z = jnp.broadcast_arrays(count, log_z)
        found = jax.vmap(partial(series, coefficients, shape))(count.ravel(), log_z.ravel())
    else:
        count, *others = jnp.broadcast_arrays(count, log_z, shape, spread)
        found = jax.lax.map(lambda row: _sums(law, at_least, *row), [x.ravel() for x in (count, *others)])
    return Sum(*(x.reshape(count.shape) for x in found))


def _log_mass(law: "SeriesLaw", count: Array, *arguments: Array) -> Array:
    value, error = _sums(law, False, count, *arguments)
    return _vouched(value, error / jnp.maximum(1, abs(value)) if law.in_fit else error)


def _log_tails(law: "SeriesLaw", count: Array, *arguments: Array) -> tuple[Array, Array]:
    above, error = _sums(law, True, count + 1, *arguments)
    below = log1mexp(above)
    error *= jnp.maximum(1, jnp.exp(above - below))
    return _vouched(below, error), _vouched(above, error)


def _moments(law: "SeriesLaw", *arguments: Array) -> tuple[Array, Array]:
    """From Σ P(N ≥ n) and Σ (2n − 1) P(N ≥ n). The last term bounds those left out, which shrink faster."""
    rank = max(x.ndim for x in arguments)
    counts = jnp.arange(1, law.terms // 2, dtype=arguments[0].dtype).reshape(-1, *[1] * rank)
    log_reach, error = _sums(law, True, counts, *(x[None] if x.ndim else x for x in arguments))
    reach = jnp.exp(log_reach)
    mean, square = reach.sum(axis=0), ((2 * counts - 1) * reach).sum(axis=0)
    doubt = ((2 * counts + 2 * mean[None]) * reach * error).sum(axis=0) + law.terms * (1 + mean) ** 2 * reach[-1]
    variance = square - mean * mean
    return _vouched(mean, doubt / mean), _vouched(variance, doubt / abs(variance))


_LOG_MASS, _LOG_TAILS = (Rowwise(f, block=UNSPLIT, loops=True, scalars=2) for f in (_log_mass, _log_tails))
_MOMENTS = Rowwise(_moments, block=64, loops=True, constants=0, scalars=1)


@pytree
class SeriesLaw(Law):
    """The extras are the shape, and then 1/√r if there is a frailty."""

    terms: int = field(default=64, metadata=STATIC)
    in_fit: bool = field(default=False, metadata=STATIC)  # a fit needs the digits of log P, and not those of P

    scalar_extras = True
    refusal = (
        "the α series cannot be summed to 1e-8 there. Its terms cancel at high rates, it diverges under a strong "
        f'frailty, and it takes counts below {_MOST_TERMS // 2}. Use the default, method="table"'
    )

    def finer(self) -> Law | None:
        return replace(self, terms=_MOST_TERMS) if self.terms < _MOST_TERMS else None

    def location(self, log_rate: Values, log_time: Values, *extras: Values) -> Values:
        return log_rate + extras[0] * log_time

    @staticmethod
    def _both(extras: tuple[Values, ...]) -> tuple[Values, ...]:
        return (*extras, namespace(extras[0]).zeros((), extras[0].dtype))[:2]

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_MASS(self, count, location, *self._both(extras))

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        return _LOG_TAILS(self, count, location, *self._both(extras))

    def log_some(self, location: Values, *extras: Values) -> Values:
        return self.log_tails(namespace(location).zeros((), location.dtype), location, *extras)[1]

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        return _MOMENTS(self, location, *self._both(extras))

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        """By drawing gaps, which needs neither series nor table."""
        return (WeibullLaw() if len(extras) == 1 else WeibullGammaLaw()).sample(key, location, *extras)
