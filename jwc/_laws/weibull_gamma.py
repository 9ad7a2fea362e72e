"""Weibull gaps with a gamma frailty. The location is log z, and the extras are the shape and 1/√r."""

from dataclasses import field

import numpy as np

from jwc._kernels.frailty import bracket, log_average
from jwc._kernels.special import log1mexp, log1p_exp_over, log1p_over
from jwc._programs.arrays import Values, broadcast, namespace, still
from jwc._programs.rowwise import Rowwise
from jwc._programs.values import magnitude

from .base import exponentials, pytree
from .frailty import Frailty
from .weibull import WeibullLaw

_GEOMETRIC = 1e-12  # below this shape the mean given the frailty is e^z − 1, which no power of z bounds


def _safe(shape: Values, spread: Values) -> tuple[Values, Values]:
    xp = namespace(shape, spread)
    return xp.where(shape < _GEOMETRIC, 1.0, shape), xp.where(shape < _GEOMETRIC, 0.0, spread)


def _moment_ends(order: int, spread: Values, shape: Values, centred: Values | bool = False) -> tuple:
    """The mean grows as a power of z between 1 and 1/c."""
    xp = namespace(spread)
    least = xp.where(centred, 0, 0.5 / xp.maximum(shape, 1))
    return bracket(spread, least, order / xp.clip(shape, 1e-3, 1), -np.inf, -np.inf)


def _geometric_growth(k: int, location: Values, shape: Values, spread: Values) -> Values:
    """E[e^{kzu}] − 1, from the frailty's generating function."""
    xp, v = namespace(location), spread * spread
    z = xp.where(shape < _GEOMETRIC, xp.exp(location), 0.0)
    return xp.where(k * z * v < 1, xp.expm1(-log1p_over(-k * z, v)), np.inf)


def _log_mean(law: "WeibullGammaLaw", location: Values, shape: Values, spread: Values) -> Values:
    xp, (safe, safe_spread) = namespace(location), _safe(shape, spread)
    average = log_average(
        lambda w, location, shape: law.inner.log_moments(location + w, shape)[0],
        lambda spread, _, shape: _moment_ends(1, spread, shape),
        *(safe_spread, location, safe),
        quick=law.quick,
    )
    geometric = shape < _GEOMETRIC
    return xp.where(geometric, xp.log(xp.where(geometric, _geometric_growth(1, location, shape, spread), 1.0)), average)


def _log_moments(law: "WeibullGammaLaw", location: Values, shape: Values, spread: Values) -> tuple[Values, Values]:
    xp, (safe, safe_spread) = namespace(location), _safe(shape, spread)

    def log_square(w: Values, location: Values, shape: Values, log_centre: Values, none: Values) -> Values:
        log_mean, log_variance = law.inner.log_moments(location + w, shape)
        top = xp.maximum(xp.maximum(still(log_mean), still(log_centre)), still(log_variance) / 2)
        distance = xp.exp(log_mean - top) - xp.exp(log_centre - top)
        # With no frailty the distance is only rounding, which would swamp the variance of a huge count.
        distance = distance - xp.where(none > 0, still(distance), 0)
        return xp.log(xp.exp(log_variance - 2 * top) + distance * distance) + 2 * top

    first, geometric = _log_mean(law, location, shape, spread), shape < _GEOMETRIC
    # Squares are taken about the mean where it dwarfs the variance. Elsewhere that would only lengthen the left tail.
    centred = (magnitude(spread) < 0.7) & ~geometric
    second = log_average(
        log_square,
        lambda spread, _, shape, log_centre, __: _moment_ends(2, spread, shape, log_centre > -np.inf),
        *(safe_spread, location, safe, xp.where(centred, first, -np.inf), (spread == 0).astype(location.dtype)),
        quick=law.quick,
    )
    second = second + log1mexp(xp.where(centred | geometric, -np.inf, 2 * first - second))
    once, twice = (_geometric_growth(k, location, shape, spread) for k in (1, 2))
    variance = xp.where(xp.isinf(twice), np.inf, 2 * twice - 3 * once - once * once)
    return first, xp.where(geometric, xp.log(xp.where(geometric, variance, 1.0)), second)


_LOG_MEAN, _LOG_MOMENTS = (
    Rowwise(function, block=32, loops=True, constants=0, composite=True) for function in (_log_mean, _log_moments)
)


@pytree
class WeibullGammaLaw(Frailty):
    inner: WeibullLaw = field(default_factory=WeibullLaw)

    def ends(self, method: str, spread: Values, count: Values, location: Values, *extras: Values) -> tuple:
        """A lookup's slope in log z is n − z S, for an S between min S and the mean of S."""
        xp, shape = namespace(location), extras[0]
        log_pieces = xp.log1p(count) if method == "log_mass" else xp.log(count)
        log_least = xp.minimum(1 - shape, 0) * log_pieces
        log_most = xp.where(shape < 1, (1 - shape) * log_pieces, xp.minimum((1 - shape) * (xp.log(count) - 0.4), 0))
        # An upper tail rises at least as fast as its arrival's density, and never falls.
        log_least = -np.inf if method == "log_reach" else log_least
        return bracket(spread, count, count, location + log_least, location + log_most)

    def log_none(self, location: Values, *extras: Values) -> Values:
        return -log1p_exp_over(broadcast(location, *extras)[0], extras[1] * extras[1])

    def mean(self, location: Values, *extras: Values) -> Values:
        return namespace(location).exp(_LOG_MEAN(self, location, *extras))

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        return exponentials(_LOG_MOMENTS(self, location, *extras))
