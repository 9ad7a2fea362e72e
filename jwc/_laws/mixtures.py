"""The law of one row, averaged over its latent class or over a normal effect. Draws need JAX, and the rest the host."""

from collections.abc import Callable, Sequence
from dataclasses import field
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._kernels.frailty import Range, log_trapezoid
from jwc._kernels.special import HALF_LOG_TWO_PI
from jwc._programs.arrays import Values, broadcast, still
from jwc._programs.rowwise import Rowwise

from .base import STATIC, Wrapper, lifted, pytree

_DEVIATIONS = 9.0  # of a normal effect, as far as which it is followed at first
_NO_WEIGHT = 25.0  # an integrand has ended where its logarithm is this far below that of the integral


@pytree
class Mixture(Wrapper):
    """A weighted sum of the inner law."""

    integrates, linear_at_zero = True, False

    def log_average(self, log_f: Callable[..., Values], at: Values, location: Values, *extras: Values) -> Values:
        """log E[f], where `log_f` takes `at`, and then the inner law's location and extras."""
        raise NotImplementedError

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return self.log_average(self.inner.log_mass, count, location, *extras)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        return self.log_average(self.inner.log_reach, count, location, *extras)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        below = self.log_average(lambda *given: self.inner.log_tails(*given)[0], count, location, *extras)
        return below, self.log_reach(count + 1, location, *extras)

    def mean(self, location: Values, *extras: Values) -> Values:
        return np.exp(self.log_average(lambda _, *given: np.log(self.inner.mean(*given)), location, location, *extras))

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        def log_square(centre: Values, *given: Values) -> Values:
            mean, variance = self.inner.moments(*given)
            return np.log(variance + (mean - centre) ** 2)

        mean = self.mean(location, *extras)
        return mean, np.exp(self.log_average(log_square, mean, location, *extras))


@pytree
class OverClasses(Mixture):
    """For each class in turn, the extras are: its log-share, its location less the law's, and its own extras."""

    size: int = field(metadata=STATIC)

    def _classes(self, extras: Sequence[Values]) -> list[Sequence[Values]]:
        width = len(extras) // self.size
        return [extras[start : start + width] for start in range(0, len(extras), width)]

    def log_average(self, log_f: Callable[..., Values], at: Values, location: Values, *extras: Values) -> Values:
        terms = [share + log_f(at, location + shift, *own) for share, shift, *own in self._classes(extras)]
        return reduce(np.logaddexp, (np.maximum(term, -1e300) for term in terms))

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        pick, *keys = jax.random.split(key, self.size + 1)
        level, draws = jax.random.uniform(pick, location.shape), jnp.zeros_like(location)
        for key, (share, shift, *own) in zip(keys, self._classes(extras), strict=True):
            draws = jnp.where(level >= 0, self.inner.sample(key, location + shift, *own), draws)  # type: ignore[arg-type]
            level -= jnp.exp(share)
        return draws


def _over_normal(log_f: Callable[..., Values], at: Values, location: Values, *extras: Values) -> Values:
    def log_integrand(x: Values) -> Values:
        own, centre, *others, deviation = lifted(at, location, *extras)
        return log_f(own, centre + deviation * x, *others) - (x * x / 2 + HALF_LOG_TWO_PI)

    # A mean, or the chance of a far count, has its weight far out in the effect's tail.
    end = np.full(broadcast(*map(still, (at, location, *extras)))[0].shape, _DEVIATIONS)
    for _ in range(4):
        found = log_trapezoid(log_integrand, Range(-end, end, -end))
        edges = still(log_integrand(np.stack([-end, end]))).max(axis=0)
        cut = edges > still(found) - _NO_WEIGHT
        if not (cut := cut | (np.isnan(still(found)) & (edges > -np.inf))).any():
            break
        end = np.where(cut, 2 * end, end)
    return np.where(cut, np.nan, np.where(edges == -np.inf, np.where(np.isnan(found), -np.inf, found), found))


_OVER_NORMAL = Rowwise(_over_normal, block=256, constants=0, composite=True)


@pytree
class OverNormal(Mixture):
    """The last extra is the standard deviation of an effect on the location."""

    def location(self, log_rate: Values, log_time: Values, *extras: Values) -> Values:
        return self.inner.location(log_rate, log_time, *extras[:-1])

    def log_average(self, log_f: Callable[..., Values], at: Values, location: Values, *extras: Values) -> Values:
        return _OVER_NORMAL(log_f, at, location, *extras)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        effect_key, key = jax.random.split(key)
        return self.inner.sample(
            key, location + extras[-1] * jax.random.normal(effect_key, location.shape), *extras[:-1]
        )
