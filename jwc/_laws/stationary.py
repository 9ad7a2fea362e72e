"""Windows that open at a random moment. The location is the logarithm of the mean count m.

The first gap then has the density S / μ. So the n-th arrival has the density P°(n − 1) in m, where P° is the law of a
window that starts a fresh gap.
"""

from collections.abc import Collection
from dataclasses import field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._kernels.frailty import DEPTH, bracket, bracket_below_one, log_average, log_frailty
from jwc._kernels.gamma import log_gamma_stationary
from jwc._kernels.listing import weibull_lookup
from jwc._kernels.moments import log_settled
from jwc._kernels.no_event import log_no_event
from jwc._kernels.quadrature import STRICT, log_integral
from jwc._kernels.special import log1mexp, log_gamma
from jwc._kernels.surfaces import load_surface
from jwc._kernels.table_layout import MAX_SHAPE, MIN_STATIONARY_SHAPE, NO_EVENT
from jwc._kernels.tables import Table, load_table
from jwc._programs.arrays import Values, broadcast, log_add, log_sigmoid, namespace, patched, still
from jwc._programs.rowwise import Rowwise

from .base import Job, Law, Wrapper, complement, lifted, pytree
from .frailty import Frailty, averaged
from .gamma import GammaLaw, settling_time
from .renewal import RenewalLaw
from .weibull import WeibullLaw, unless


class Stationary(Wrapper):
    """The inner law is that of a window which starts a fresh gap."""

    def fresh_location(self, location: Values, *extras: Values) -> Values:
        """The inner law's location, for a window of e^location mean gaps."""
        raise NotImplementedError

    def asymptote(self, *extras: Values) -> tuple[Values, Values] | None:
        """The location from which the variance is a straight line in the mean, and the logarithm of its slope."""
        return None

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        own: set[Job] = {"mass"} if {"tails", "sample"} & set(jobs) else set()
        return Wrapper.loaded(self, own | {job for job in jobs if job == "moments"}, max_count, dtype)

    def location(self, log_rate: Values, log_time: Values, *extras: Values) -> Values:
        return log_rate + log_time

    def log_clock(self, location: Values, *extras: Values) -> Values:
        return self.inner.log_clock(self.fresh_location(location, *extras), *extras)

    def log_arrival(self, count: Values, location: Values, *extras: Values) -> Values:
        return location + self.inner.log_mass(count - 1, self.fresh_location(location, *extras), *extras)

    def mean(self, location: Values, *extras: Values) -> Values:
        return namespace(location).exp(broadcast(location, *extras)[0])

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        return self.mean(location, *extras), namespace(location).exp(_LOG_VARIANCE(self, location, *extras))


def _by_integral(law: Stationary, location: Values, *extras: Values) -> Values:
    """Var N = m (2 ∫₀¹ (H(mv) + 1 − mv) dv − 1), with H the inner law's mean. The integrand is positive."""
    xp, (location, *_) = namespace(location), broadcast(location, *extras)
    reach = 3.0  # of the tanh-sinh rule, whose ends then lie within 1e-13 of 0 and 1

    def log_integrand(share: Values) -> Values:
        tau = reach * (2 * share - 1)
        log_v, log_rest = (log_sigmoid(sign * np.pi * xp.sinh(tau)) for sign in (1, -1))
        # Shorter windows have no weight, and would stretch the convolution's mesh.
        shorter = location[None] + xp.maximum(log_v, -18 if law.scalar_extras else -np.inf)
        excess = law.inner.mean(law.fresh_location(shorter, *lifted(*extras)), *lifted(*extras)) + 1 - xp.exp(shorter)
        return xp.log(excess) + (log_v + log_rest + xp.log(2 * reach * np.pi * xp.cosh(tau)))

    # For regular gaps the integral is little above ½, so float32's usual agreement would not do.
    log_total = log_integral(log_integrand, still(location), 1.0 if location.dtype == np.float64 else STRICT)
    return location + xp.log(2 * xp.exp(log_total) - 1)


def _log_variance(law: Stationary, location: Values, *extras: Values) -> Values:
    """In a long window the integral would lose its digits, and is not needed."""
    if (line := law.asymptote(*extras)) is None:
        return _by_integral(law, location, *extras)
    xp, (location, settled, log_slope) = namespace(location), broadcast(location, *line)
    long = location > settled
    beyond = location + log1mexp(xp.where(long, settled - location, -1.0)) + log_slope
    return log_add(_by_integral(law, xp.where(long, settled, location), *extras), xp.where(long, beyond, -np.inf))


_LOG_VARIANCE = Rowwise(_log_variance, block=64, loops=True, constants=0, composite=True)


def _log_weibull_mass(law: "StationaryWeibull", count: Values, location: Values, shape: Values) -> Values:
    xp, log_z = namespace(location), law.fresh_location(location, shape)
    positive = location + weibull_lookup("stationary", law.mass, xp.maximum(count - 1, 0), log_z, shape)
    if xp is jnp:
        return jnp.where(count == 0, log_no_event(law.no_event, log_z, shape), positive)
    return patched(positive, count == 0, lambda *arguments: log_no_event(None, *arguments), log_z, shape)


_LOG_WEIBULL_MASS = Rowwise(_log_weibull_mass, block=4096, composite=True, host_factor=512, curves_from=8192)
_LOG_GAMMA_MASS = Rowwise(lambda _, count, x, shape: log_gamma_stationary(count, shape, x), block=128)


@pytree
class StationaryWeibull(Stationary):
    inner: WeibullLaw = field(default_factory=WeibullLaw)
    mass: Table | None = None
    no_event: Array | None = None

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        law = Stationary.loaded(self, jobs, max_count, dtype)
        if not {"mass", "tails"} & set(jobs):
            return law
        mass = load_table("stationary", max_count if "mass" in jobs else 0, dtype)
        return replace(law, mass=mass, no_event=load_surface(NO_EVENT.name, np.dtype(dtype)))

    def location(self, log_rate: Values, log_time: Values, *extras: Values) -> Values:
        return unless(~((extras[0] >= MIN_STATIONARY_SHAPE) & (extras[0] <= MAX_SHAPE)), log_rate + log_time)

    def fresh_location(self, location: Values, *extras: Values) -> Values:
        return extras[0] * (location + log_gamma(1 + 1 / extras[0]))

    def asymptote(self, *extras: Values) -> tuple[Values, Values]:
        log_second = log_gamma(1 + 2 / extras[0]) - 2 * log_gamma(1 + 1 / extras[0])
        return log_settled(still(extras[0])), log_second + log1mexp(-log_second)

    def steepness(self, *extras: Values) -> Values:
        return namespace(extras[0]).maximum(extras[0], 1.0)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_WEIBULL_MASS(self, count, location, extras[0])

    def log_none(self, location: Values, *extras: Values) -> Values:
        return log_no_event(self.no_event, self.fresh_location(location, extras[0]), extras[0])

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        # The window opens at a uniform place in a gap that is drawn in proportion to its length.
        shape, log_z = jnp.broadcast_arrays(extras[0], self.fresh_location(location, *extras))
        gap_key, place_key, rest_key = jax.random.split(key, 3)
        log_gap = (jax.random.loggamma(gap_key, 1 + 1 / shape, dtype=log_z.dtype) - log_z) / shape
        log_first = log_gap - jax.random.exponential(place_key, log_z.shape, log_z.dtype)
        rest = log_z + shape * log1mexp(jnp.minimum(log_first, 0))
        return jnp.where(log_first < 0, 1 + self.inner.sample(rest_key, rest, shape), 0)


@pytree
class StationaryGamma(Stationary):
    inner: GammaLaw = field(default_factory=GammaLaw)

    def fresh_location(self, location: Values, *extras: Values) -> Values:
        return location + namespace(location).log(extras[0])

    def asymptote(self, *extras: Values) -> tuple[Values, Values]:
        xp, shape = namespace(extras[0]), extras[0]
        return xp.log(settling_time(still(shape)) / still(shape)), -xp.log(shape)

    def steepness(self, *extras: Values) -> Values:
        return namespace(extras[0]).maximum(extras[0], 1.0)

    def log_arrival(self, count: Values, location: Values, *extras: Values) -> Values:
        # A tail's integral reaches windows that would overflow, long after its integrand has vanished.
        longest = 0.9 * np.log(np.finfo(location.dtype).max)
        return Stationary.log_arrival(self, count, namespace(location).minimum(location, longest), *extras)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_GAMMA_MASS(None, count, self.fresh_location(location, *extras), *extras)

    def log_none(self, location: Values, *extras: Values) -> Values:
        """Near 1 the probability itself has lost its digits, which P(N > 0) = m Q(a, x) + P(a + 1, x) keeps."""
        xp, shape, log_x = namespace(location), extras[0], self.fresh_location(location, *extras)
        zero, short = xp.zeros((), location.dtype), location < -1
        below, above = self.inner.log_tails(zero, log_x, shape)[0], self.inner.log_tails(zero, log_x, shape + 1)[1]
        some = xp.where(short, xp.logaddexp(location + below, above), -1.0)
        return xp.where(short, log1mexp(some), self.log_mass(zero, location, shape))


@pytree
class StationaryRenewal(Stationary):
    """The convolution has a stationary form of its own."""

    inner: RenewalLaw

    refusal = "the gaps must have a finite mean, and the parameters must lie inside the law's domain"

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        return Wrapper.loaded(self, jobs, max_count, dtype)

    @property
    def _own(self) -> RenewalLaw:
        return replace(self.inner, stationary=True)

    def fresh_location(self, location: Values, *extras: Values) -> Values:
        return location + self.inner.log_mean_gap(namespace(location).zeros((), location.dtype), *extras)

    def mean(self, location: Values, *extras: Values) -> Values:
        return unless(
            namespace(location).isnan(self.fresh_location(location, *extras)), Stationary.mean(self, location)
        )

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return self._own.log_mass(count, location, *extras)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        return self._own.log_reach(count, location, *extras)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        return self._own.log_tails(count, location, *extras)


def _log_none_with_frailty(law: "StationaryFrailty", location: Values, *extras: Values) -> Values:
    """Where P(0) is not small, P(N > 0) is averaged instead: it has no long tail towards small frailties."""
    xp, m, v = namespace(location), still(location), still(extras[-1]) ** 2 + 1e-3
    # P(0) ≥ E(1 − mu)₊ ≥ P(u < 1/2m) / 2, and the first term of the series for that is a lower bound too.
    x = xp.exp(-m) / (2 * v)
    common = (m < -0.1) | (xp.log(x) / v - x - log_gamma(1 + 1 / v) > -4)
    average = averaged("zero", law, xp.where(common, 1, 0).astype(location.dtype), location, *extras)
    return xp.where(common, log1mexp(xp.where(common, average, -1.0)), average)


def _log_variance_given_frailty(law: "StationaryFrailty", location: Values, *extras: Values) -> Values:
    """Its average. It grows as a power of the mean that is at most 2."""
    return log_average(
        lambda w, location, *others: _LOG_VARIANCE(law.inner, location + w, *others),
        lambda spread, *_: bracket(spread, 0.0, 2.0, -np.inf, -np.inf),
        *(extras[-1], location, *extras[:-1]),
        quick=law.quick,
    )


_LOG_NONE_WITH_FRAILTY, _LOG_VARIANCE_GIVEN_FRAILTY = (
    Rowwise(function, block, loops=True, constants=0, composite=True)
    for function, block in ((_log_none_with_frailty, 128), (_log_variance_given_frailty, 8))
)


@pytree
class StationaryFrailty(Frailty):
    """The frailty multiplies the mean count, and not the hazard."""

    inner: Law

    def given_frailty(self, method: str, count: Values, location: Values, *extras: Values) -> Values:
        if method != "zero":
            return Frailty.given_frailty(self, method, count, location, *extras)
        none = self.inner.log_none(location, *extras)
        return namespace(location).where(count > 0, complement(none, location), none)

    def ends(self, method: str, spread: Values, count: Values, location: Values, *extras: Values) -> tuple:
        xp, (spread, count, location, *_) = namespace(location), broadcast(spread, count, location, *extras)
        # The integrand at two guesses of its peak: no frailty, and the negative binomial's mode.
        v = spread * spread
        guess = (xp.log1p(count * v) - xp.logaddexp(0, location + xp.log(v))) / spread
        x = xp.stack([0 * guess, guess])
        seen = self.given_frailty(method, count[None], location[None] + spread[None] * x, *lifted(*extras))
        # An arrival's density can pass 1, by less than this margin.
        log_seen = xp.nan_to_num(seen + log_frailty(x, spread[None]), nan=-np.inf).max(axis=0) - xp.log1p(count) - 4
        lo, hi, _ = bracket_below_one(spread, log_seen)
        # By Markov's inequality, P(N > 0) is at most the mean.
        bounded = ((log_seen - DEPTH - location) * v - 1) / ((1 + v) * spread)
        lo = xp.where(count > 0, xp.maximum(lo, bounded), lo)
        return lo, hi, lo

    def log_none(self, location: Values, *extras: Values) -> Values:
        return _LOG_NONE_WITH_FRAILTY(self, location, *extras)

    def mean(self, location: Values, *extras: Values) -> Values:
        return self.inner.mean(broadcast(location, *extras)[0], *extras[:-1])

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        mean, given = self.mean(location, *extras), _LOG_VARIANCE_GIVEN_FRAILTY(self, location, *extras)
        return mean, namespace(location).exp(given) + (mean * extras[-1]) ** 2
