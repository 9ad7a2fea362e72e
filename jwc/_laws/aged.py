"""Windows that open at a known time since the last event. The last extra is that age, over the window's length.

With f and S the gaps' density and survival, and P° the law of a window that starts a fresh gap,

    P(0) = S(a + 1) / S(a),    P(n) = ∫₀¹ f(a + u) / S(a) · P°(n − 1; 1 − u) du.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._kernels.frailty import Range, log_trapezoid
from jwc._kernels.quadrature import STRICT
from jwc._kernels.special import log1mexp, log1p_over
from jwc._programs.arrays import Values, broadcast, log_sigmoid, loop, namespace, patched, still
from jwc._programs.rowwise import Rowwise

from .base import Law, Wrapper, exponentials, lifted, pytree
from .interpolated import Interpolated
from .negative_binomial import NegativeBinomialLaw
from .poisson import PoissonLaw
from .weibull import WeibullLaw
from .weibull_gamma import WeibullGammaLaw

_SHORTEST_CONVOLVED = -18.0  # of log(1 − u): shorter windows have no weight, and would stretch the convolution's mesh


def _lowest_logit(like: Values) -> float:
    """Of a wait's share of the window. Even that share's square is a float."""
    return 0.44 * math.log(np.finfo(like.dtype).tiny)


@pytree
class Aged(Wrapper):
    """The inner law is that of a window which starts a fresh gap."""

    integrates, linear_at_zero, scalar_extras, own_extras = True, False, False, 1

    def wait(self, log_wait: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        """The logarithms of the chance that the first event takes longer than this, and of its density here."""
        xp, gaps, (*own, age) = namespace(location), self.gap_law(), extras
        log_gap = xp.log(age + xp.exp(log_wait))
        so_far = xp.where(age > 0, gaps(location + xp.log(xp.where(age > 0, age, 1)), *own)[0], 0)
        log_survival, log_density = gaps(location + log_gap, *own)
        return log_survival - so_far, log_density - log_gap - so_far

    def afterwards(self, log_wait: Values, log_rest: Values, location: Values, *extras: Values) -> Sequence[Values]:
        """The inner law's location and extras, for what is left of the window after its first event."""
        if self.inner.scalar_extras:
            log_rest = namespace(location).maximum(log_rest, _SHORTEST_CONVOLVED)
        return self.inner.location(location, log_rest, *extras[:-1]), *extras[:-1]

    def log_after_event(self, log_f: Callable[..., Values], location: Values, *extras: Values) -> Values:
        """log E[f; N > 0], where `log_f` takes the arguments that `afterwards` gives, with nodes in front."""
        xp, like = namespace(location), broadcast(*map(still, (location, *extras)))[0]
        arguments = lifted(location, *extras)

        def log_integrand(tau: Values) -> Values:
            log_wait, log_rest = (log_sigmoid(sign * 2 * xp.sinh(tau)) for sign in (1, -1))
            first = self.wait(log_wait, *arguments)[1] + (log_wait + log_rest + xp.log(2 * xp.cosh(tau)))
            value = first + log_f(*self.afterwards(log_wait, log_rest, *arguments))
            # Far out the law may have no value. If that leaves a step of any weight, the rule does not settle.
            return xp.where(xp.isnan(value), -np.inf, value)

        end = xp.full_like(like, np.arcsinh(-_lowest_logit(like) / 2))
        found = log_trapezoid(log_integrand, Range(-end, end, -end), STRICT)
        return xp.where(found == -np.inf, np.nan, found)

    def log_none(self, location: Values, *extras: Values) -> Values:
        location = broadcast(location, *extras)[0]
        return self.wait(namespace(location).zeros((), location.dtype), location, *extras)[0]

    def log_some(self, location: Values, *extras: Values) -> Values:
        return self.log_reach(namespace(location).ones((), location.dtype), location, *extras)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        some = namespace(location).maximum(count, 1)
        return patched(self.log_none(location, *extras), count > 0, partial(_LOG_MASS, self), some, location, *extras)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        xp = namespace(location)
        found = _LOG_REACH(self, xp.maximum(count, 1), location, *extras)
        return xp.where((count > 0) & ~(found > 0), found, 0.0)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        xp, above = namespace(location), self.log_reach(count + 1, location, *extras)
        # A small cdf has no digits left in the complement.
        small = above > -0.1
        below = patched(
            log1mexp(xp.where(small, -1.0, above)), small, partial(_LOG_CDF, self), count, location, *extras
        )
        return below, xp.where(small, log1mexp(xp.where(small, below, -1.0)), above)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        """The first wait is found by halving a range, and the inner law draws the other events."""
        wait_key, key = jax.random.split(key)
        wanted, lowest = -jax.random.exponential(wait_key, location.shape, location.dtype), _lowest_logit(location)

        def halve(state: tuple) -> tuple:
            below, width = state
            return below + width * (self.wait(log_sigmoid(below + width), location, *extras)[0] > wanted), width / 2

        logit = loop(lambda state: state[1] > 1e-9, halve, (0 * wanted + lowest, -lowest), location)[0]
        rest: Any = self.afterwards(log_sigmoid(logit), log_sigmoid(-logit), location, *extras)
        return jnp.where(self.log_none(location, *extras) > wanted, 0, 1 + self.inner.sample(key, *rest))

    def mean(self, location: Values, *extras: Values) -> Values:
        return namespace(location).exp(_LOG_MEAN(self, location, *extras))

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        return exponentials(_LOG_MOMENTS(self, location, *extras))


def _of_others(method: str, law: Aged, count: Values, location: Values, *extras: Values) -> Values:
    """What the inner law's `method` says of the events after the first."""
    return law.log_after_event(
        partial(getattr(law.inner, method), *lifted(count - 1)), *broadcast(location, count)[:1], *extras
    )


def _log_cdf(law: Aged, count: Values, location: Values, *extras: Values) -> Values:
    xp, location = namespace(location), broadcast(location, count)[0]
    others, none = lifted(xp.maximum(count - 1, 0)), law.log_none(location, *extras)
    some = law.log_after_event(lambda *rest: law.inner.log_tails(*others, *rest)[0], location, *extras)
    return xp.where(count > 0, xp.logaddexp(none, some), none)


def _log_mean(law: Aged, location: Values, *extras: Values) -> Values:
    return law.log_after_event(lambda *rest: namespace(location).log1p(law.inner.mean(*rest)), location, *extras)


def _log_moments(law: Aged, location: Values, *extras: Values) -> tuple[Values, Values]:
    xp, log_mean = namespace(location), _log_mean(law, location, *extras)

    def log_square(*rest: Values) -> Values:
        mean, variance = law.inner.moments(*rest)
        return xp.log(variance + (1 + mean - xp.exp(log_mean)[None]) ** 2)

    none = law.log_none(location, *extras) + 2 * log_mean
    return log_mean, xp.logaddexp(none, law.log_after_event(log_square, location, *extras))


_LOG_MASS, _LOG_REACH, _LOG_CDF = (
    Rowwise(function, block=256, loops=True, composite=True)
    for function in (partial(_of_others, "log_mass"), partial(_of_others, "log_reach"), _log_cdf)
)
_LOG_MEAN, _LOG_MOMENTS = (
    Rowwise(function, block=256, loops=True, constants=0, composite=True) for function in (_log_mean, _log_moments)
)


@pytree
class AgedWeibull(Aged):
    """With a frailty or without. A gamma frailty stays one, given the wait so far and given the first event."""

    def wait(self, log_wait: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        xp, (shape, *spread, age) = namespace(location), extras
        wait = xp.exp(log_wait)
        log_gap = xp.log(age + wait)
        whole = xp.exp(location + shape * log_gap)
        # Of the cumulative hazard, the share that comes after the age.
        share = xp.where(age > 0, -xp.expm1(-shape * xp.log1p(wait / xp.where(age > 0, age, 1))), 1)
        hazard, log_hazard = whole * share, location + xp.log(shape) + (shape - 1) * log_gap
        if spread:
            so_far = xp.where(age > 0, xp.exp(location + shape * xp.log(xp.where(age > 0, age, 1))), 0)
            variance = spread[0] * spread[0]
            hazard = log1p_over(hazard / (1 + variance * so_far), variance)
            log_hazard = log_hazard - xp.log1p(variance * whole)
        return -hazard, log_hazard - hazard

    def afterwards(self, log_wait: Values, log_rest: Values, location: Values, *extras: Values) -> Sequence[Values]:
        xp, (shape, *spread, age) = namespace(location), extras
        if not spread:
            return location + shape * log_rest, shape
        variance, whole = spread[0] * spread[0], xp.exp(location + shape * xp.log(age + xp.exp(log_wait)))
        log_frailty = xp.log1p(variance) - xp.log1p(variance * whole)
        return location + shape * log_rest + log_frailty, shape, spread[0] * (1 + variance) ** -0.5


@pytree
class AgedExponential(Wrapper):
    """Such gaps have no memory, so the wait so far tells only of any frailty."""

    linear_at_zero, own_extras = True, 1

    def _fresh(self, location: Values, *extras: Values) -> Sequence[Values]:
        xp, (*spread, age) = namespace(location), extras
        log_frailty = -xp.log1p(spread[0] * spread[0] * age * xp.exp(location)) if spread else 0 * age
        return location + log_frailty, *spread

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return self.inner.log_mass(count, *self._fresh(location, *extras))

    def log_none(self, location: Values, *extras: Values) -> Values:
        return self.inner.log_none(*self._fresh(location, *extras))

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        return self.inner.log_tails(count, *self._fresh(location, *extras))

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        return self.inner.moments(*self._fresh(location, *extras))

    def sample(self, key: Any, location: Any, *extras: Any) -> Any:
        return self.inner.sample(key, *self._fresh(location, *extras))  # type: ignore[arg-type]


def aged(law: Law) -> Law:
    """`law`, which starts a fresh gap, for a window that opens at a known age."""
    inner = Interpolated(law.quicker())
    if isinstance(law, PoissonLaw | NegativeBinomialLaw):
        return AgedExponential(inner)
    return AgedWeibull(inner) if isinstance(law, WeibullLaw | WeibullGammaLaw) else Aged(inner)
