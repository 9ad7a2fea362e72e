"""The law of one row, averaged over its latent class or over a normal effect."""

from collections.abc import Callable, Sequence
from dataclasses import field
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._kernels.frailty import Range, log_trapezoid
from jwc._kernels.special import HALF_LOG_TWO_PI
from jwc._programs.arrays import Values, broadcast, for_each, log_sum, namespace, on_host, stacked, still
from jwc._programs.rowwise import Rowwise

from .base import STATIC, Law, Wrapper, balanced, lifted, pytree

_DEVIATIONS = 9.0  # of a normal effect, as far as which it is followed at first
_NO_WEIGHT = 25.0  # an integrand has ended where its logarithm is this far below that of the integral


@pytree
class Mixture(Wrapper):
    """A weighted sum of the inner law."""

    integrates, linear_at_zero = True, False

    def log_average(self, log_f: Callable[..., Values], at: Values, location: Values, *extras: Values) -> Values:
        """log E[f], where `log_f` takes the inner law, `at`, and then that law's location and extras."""
        raise NotImplementedError

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return self.log_average(lambda law, *given: law.log_mass(*given), count, location, *extras)

    def log_some(self, location: Values, *extras: Values) -> Values:
        return self.log_average(lambda law, _, *given: law.log_some(*given), location, location, *extras)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        return self.log_average(lambda law, *given: law.log_reach(*given), count, location, *extras)


@pytree
class OverClasses(Mixture):
    """For each class in turn, the extras are: its log-share, its location less the law's, and its own extras."""

    size: int = field(metadata=STATIC)
    each: tuple[Law, ...] = ()  # each class's own curves of the inner law, if it has any

    def _classes(self, extras: Sequence[Values]) -> list[Sequence[Values]]:
        width = len(extras) // self.size
        return [extras[start : start + width] for start in range(0, len(extras), width)]

    def _by_class(self, function: Callable[..., Any], location: Values, extras: Sequence[Values]) -> list[Any]:
        """Each class's log-share, and then the results of a function of its law, its location and its extras."""

        def of_class(case: tuple[Law, Sequence[Values]]) -> list[Values]:
            law, (log_share, shift, *own) = case
            results = function(law, location + shift, *own)
            return broadcast(log_share, *(results if isinstance(results, tuple) else [results]))

        cases = list(zip(self.each or [self.inner] * self.size, self._classes(extras), strict=True))
        if not on_host(location):
            return for_each(of_class, cases)
        return [stacked(same) for same in zip(*map(of_class, cases), strict=True)]

    def location(self, log_rate: Values, log_time: Values, *extras: Values) -> Values:
        """Each class's location holds its window already."""
        return log_rate

    def support(self, *extras: Values) -> tuple[Any, Any]:
        leasts, mosts = zip(*(self.inner.support(*own[2:]) for own in self._classes(extras)), strict=True)
        return reduce(namespace(*leasts).minimum, leasts), reduce(namespace(*mosts).maximum, mosts)

    def log_average(self, log_f: Callable[..., Values], at: Values, location: Values, *extras: Values) -> Values:
        log_shares, values = self._by_class(lambda law, *given: log_f(law, at, *given), location, extras)
        return log_sum(log_shares + values)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        log_shares, below, above = self._by_class(lambda law, *own: law.log_tails(count, *own), location, extras)
        return balanced(log_sum(log_shares + below), log_sum(log_shares + above))

    def mean(self, location: Values, *extras: Values) -> Values:
        log_shares, means = self._by_class(lambda law, *given: law.mean(*given), location, extras)
        return (namespace(location).exp(log_shares) * means).sum(axis=0)

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        log_shares, means, variances = self._by_class(lambda law, *given: law.moments(*given), location, extras)
        shares = namespace(location).exp(log_shares)
        mean = (shares * means).sum(axis=0)
        return mean, (shares * (variances + (means - mean[None]) ** 2)).sum(axis=0)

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
    """On the host. The last extra is the standard deviation of an effect on the location."""

    # The place of an age among the extras. It tells of the effect.
    age: int | None = field(default=None, metadata=STATIC)

    own_extras = 1

    def log_average(self, log_f: Callable[..., Values], at: Values, location: Values, *extras: Values) -> Values:
        log_f = partial(log_f, self.inner)
        if (age := self.age) is None:
            return _OVER_NORMAL(log_f, at, location, *extras)

        def log_waited(_: Values, location: Values, *own: Values) -> Values:
            return self.inner.log_waited(location, own[age], *own)

        both = _OVER_NORMAL(lambda *given: log_f(*given) + log_waited(*given), at, location, *extras)
        return both - _OVER_NORMAL(log_waited, location, location, *extras)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        below = self.log_average(lambda law, *given: law.log_tails(*given)[0], count, location, *extras)
        return below, self.log_reach(count + 1, location, *extras)

    def mean(self, location: Values, *extras: Values) -> Values:
        return np.exp(self.log_average(lambda law, _, *given: np.log(law.mean(*given)), location, location, *extras))

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        def log_square(law: Law, centre: Values, *given: Values) -> Values:
            mean, variance = law.moments(*given)
            return np.log(variance + (mean - centre) ** 2)

        mean = self.mean(location, *extras)
        return mean, np.exp(self.log_average(log_square, mean, location, *extras))

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        effect_key, key = jax.random.split(key)
        return self.inner.sample(
            key, location + extras[-1] * jax.random.normal(effect_key, location.shape), *extras[:-1]
        )
