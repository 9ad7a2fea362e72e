"""Gamma gaps. The location is log(λt), and the extra is the shape."""

import numpy as np

from jwc._kernels.gamma import log_gamma_step, log_gamma_tails
from jwc._kernels.moments import summed_moments
from jwc._kernels.special import log_gamma
from jwc._programs.arrays import Values, broadcast, namespace, still
from jwc._programs.rowwise import Rowwise

from . import gaps
from .base import Law, exponentials, pytree

_LOG_MASS = Rowwise(lambda _, count, location, shape: log_gamma_step(count, shape, location), block=256)
_LOG_TAILS = Rowwise(lambda _, count, location, shape: log_gamma_tails(shape * (count + 1), location)[::-1], block=512)


def settling_time(shape: Values) -> Values:
    """The asymptotes' error falls as e^−x, or as the first complex pole of the renewal transform if that is nearer."""
    xp = namespace(shape)
    return 30 / (1 - xp.cos(2 * np.pi / xp.maximum(shape, 4)))


def _log_moments(_: None, location: Values, shape: Values) -> tuple[Values, Values]:
    xp, (location, shape) = namespace(location), broadcast(location, shape)
    x = xp.exp(location)
    long = x > settling_time(still(shape))
    short = xp.where(long, -50 / shape, location)
    mean, variance = summed_moments(lambda counts: _LOG_TAILS(None, counts - 1, short[None], shape[None])[1], location)
    return (
        xp.log(xp.where(long, x / shape + (1 / shape - 1) / 2, mean)),
        xp.log(xp.where(long, x / shape**2 + (1 - 1 / shape**2) / 12, variance)),
    )


_LOG_MOMENTS = Rowwise(_log_moments, block=32, loops=True, constants=0, composite=True)


@pytree
class GammaLaw(Law):
    integrates, linear_at_zero, float32_counts = True, False, 1000

    def gap_law(self) -> gaps.Gaps:
        return gaps.Gaps(gaps.gamma)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_MASS(None, count, location, *extras)

    def log_nth_event(self, count: Values, log_t: Values, *extras: Values) -> Values:
        return count * extras[0] * log_t - namespace(log_t).exp(log_t) - log_gamma(count * extras[0])

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        return _LOG_TAILS(None, count, location, *extras)

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        return exponentials(_LOG_MOMENTS(None, location, *extras))
