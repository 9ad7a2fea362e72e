"""What every law offers, to the public distributions and to the fits alike."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self, TypeVar, cast, dataclass_transform

import jax
import numpy as np
from jax import Array

from jwc._kernels.quadrature import log_tails
from jwc._kernels.special import log1mexp
from jwc._programs.arrays import Values, broadcast, loop, namespace, on_host, still
from jwc._programs.derivatives import log_slope
from jwc._programs.rowwise import Rowwise

from .gaps import Gaps

Job = Literal["mass", "tails", "moments", "sample"]
T = TypeVar("T")
STATIC = {"static": True}


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that JAX can take apart. Fields with `metadata=STATIC` are compiled in."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))


@dataclass(frozen=True)
class Law:
    """A count distribution in one `location` and some `extras`, such as the shape.

    The location is the one logarithm through which a row's rate and window act: log(λ t^c) for Weibull gaps, and
    log(rate · time) for the others.

    Methods broadcast, and take whole non-negative counts as floats. They run under JAX or on the host, as their
    arguments do. NaN means that the law cannot vouch for a value. A law is a pytree of the tables that JAX needs,
    which `loaded` fills in.
    """

    integrates: ClassVar[bool] = False  # whether each row's mass takes a quadrature
    scalar_extras: ClassVar[bool] = False  # whether a call does much work on the extras, which all rows must share
    linear_at_zero: ClassVar[bool] = True  # whether P(N > 0) is e^location in a short window
    max_count: ClassVar[float] = math.inf
    float32_counts: ClassVar[float] = 1e7  # above this count, float32 can be off by 0.01 in a log-probability
    refusal: ClassVar[str] = "the parameters lie too far outside the law's domain"  # why a value is NaN

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        """This law, ready for JAX to do `jobs` on counts up to `max_count`, or on any count if that is None."""
        return self

    def finer(self) -> "Law | None":
        """A slower form to try where this one gave NaN."""
        return None

    def quicker(self) -> Self:
        """A form for fits, which may be right to 1e-10 where this one is right to rounding."""
        return self

    def location(self, log_rate: Values, log_time: Values, *extras: Values) -> Values:
        return log_rate + log_time

    def gap_law(self) -> Gaps:
        """Of the gaps at rate 1, given any frailty."""
        raise NotImplementedError

    def log_clock(self, location: Values, *extras: Values) -> Values:
        """The logarithm of the window's length, on the clock by which gaps have the rate 1."""
        return location

    def support(self, *extras: Values) -> tuple[Any, Any]:
        """The least count and the greatest."""
        return 0.0, math.inf

    def log_survival(self, location: Values, *extras: Values) -> Values:
        """The logarithm of the chance that a gap is longer than the window, over any frailty."""
        return self.gap_law()(self.log_clock(location, *extras), *extras)[0]

    def log_waited(self, log_rate: Values, age: Values, *extras: Values) -> Values:
        """The same, for a gap that has lasted for `age`, which may be 0."""
        xp = namespace(log_rate)
        location = self.location(log_rate, xp.log(xp.where(age > 0, age, 1)), *extras)
        return xp.where(age > 0, self.log_survival(location, *extras), 0)

    def steepness(self, *extras: Values) -> Any:
        """A bound on the slope of log P(N = n) in the location, over n."""
        return 1.0

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        raise NotImplementedError

    def log_arrival(self, count: Values, location: Values, *extras: Values) -> Values:
        """The logarithm of d P(N ≥ count) / d location, for a count from 1."""
        raise NotImplementedError

    def log_nth_event(self, count: Values, log_t: Values, *extras: Values) -> Values:
        """The log-density of the logarithm of that event's time, at rate 1."""
        is_below: list[Values] = []  # at the first call. The host's differences must not cross to the other tail.

        def smaller_tail(log_t: Values, *extras: Values) -> Values:
            below, above = self.log_tails(count - 1, log_t, *extras)
            is_below.append(still(below) < still(above))
            return namespace(log_t).where(is_below[0], below, above)

        return log_slope(smaller_tail, log_t, *extras)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        """log P(N ≤ count) and log P(N > count). By default they are integrals of `log_arrival`."""
        return (_NESTED_TAILS if self.integrates else _TAILS)(self, count, location, *extras)

    def log_none(self, location: Values, *extras: Values) -> Values:
        """log P(N = 0), to full relative accuracy."""
        return self.log_mass(namespace(location).zeros((), location.dtype), location, *extras)

    def log_some(self, location: Values, *extras: Values) -> Values:
        """log P(N > 0)"""
        log_none = self.log_none(location, *extras)
        return complement(log_none, location) if self.linear_at_zero else log1mexp(log_none)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        """log P(N ≥ count)"""
        return (_reach if on_host(location) or self.scalar_extras else _REACH)(self, count, location, *extras)

    def log_certain(self, count: Values, *extras: Values) -> Values | float:
        """What is left of a row's log-likelihood when its rate goes to the limit that makes its count certain."""
        return 0.0

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        """Mean and variance."""
        raise NotImplementedError

    def mean(self, location: Values, *extras: Values) -> Values:
        return self.moments(location, *extras)[0]

    def quantile(self, level: Values, location: Values, *extras: Values, rounding: float = 0.0) -> Values:
        """The least count whose cdf reaches `level`, for 0 < level < 1. `rounding` is the level's, if it is coarser."""
        xp, extras = namespace(location), tuple(map(still, extras))
        level, location, *_ = broadcast(still(level), still(location), *extras)
        eps = np.finfo(level.dtype).eps
        rounding = rounding or eps
        # With this slack the quantile of a count's own cdf is that count, whatever the rounding.
        slack = max(1e-10, 50 * rounding)
        log_level, log_rest = xp.log(level) * (1 + 4 * rounding) - slack, xp.log(1 - level + 2 * rounding) + slack
        limit = min(self.max_count, 1 / eps)

        def halve(state: tuple[Values, Values]) -> tuple[Values, Values]:
            below, above = state
            probe = xp.where(xp.isinf(above), xp.minimum(2 * below + 4, limit), xp.ceil((below + above) / 2))
            open_ = above - below > 1
            log_cdf, log_sf = self.log_tails(xp.where(open_, probe, 0), location, *extras)
            reached = xp.where(level <= 0.5, log_cdf >= log_level, log_sf <= log_rest)
            lost = open_ & (xp.isnan(log_cdf) | (~reached & (probe >= limit)))
            above = xp.where(lost, np.nan, xp.where(open_ & reached, probe, above))
            return xp.where(open_ & ~reached, probe, below), above

        start = xp.full_like(level, -1), xp.full_like(level, np.inf)
        return loop(lambda state: (state[1] - state[0] > 1).any(), halve, start, location)[1]

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        """One draw, as a float, for each element of `location`. Under JAX only."""
        tiny = np.finfo(location.dtype).eps / 4
        level = jax.random.uniform(key, location.shape, location.dtype, minval=tiny)
        return cast(Array, self.quantile(level, location, *extras))


def complement(log_none: Values, location: Values) -> Values:
    """log P(N > 0), which is the location itself where P(0) is 1 to rounding."""
    xp, tiny = namespace(location), log_none > -(float(np.finfo(location.dtype).eps) ** 1.5)
    return xp.where(tiny, location, log1mexp(xp.where(tiny, -1.0, log_none)))


def balanced(below: Values, above: Values) -> tuple[Values, Values]:
    """Two tails' logarithms, with the larger made from the smaller, so that it keeps its digits near 0."""
    xp, lower = namespace(below), below < -0.7
    other = log1mexp(xp.where(lower, below, above))
    return xp.where(lower, below, other), xp.where(lower, other, above)


def lifted(*values: Values) -> list[Values]:
    """Each with a new first axis, for nodes or terms. A single number needs none."""
    return [x[None] if x.ndim else x for x in values]


def exponentials(logs: tuple[Values, Values]) -> tuple[Values, Values]:
    return namespace(*logs).exp(logs[0]), namespace(*logs).exp(logs[1])


def _tails(law: Law, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
    xp, (k, location, *_) = namespace(location), broadcast(count + 1, location, *extras)
    width = k**-0.5 / still(law.steepness(*extras))
    below, above = log_tails(lambda x: law.log_arrival(k[None], x, *lifted(*extras)), location, width)
    none = law.log_none(location, *extras)
    return xp.where(count > 0, below, none), xp.where(count > 0, above, complement(none, location))


def _reach(law: Law, count: Values, location: Values, *extras: Values) -> Values:
    xp = namespace(location)
    return xp.where(count > 0, law.log_tails(xp.maximum(count - 1, 0), location, *extras)[1], 0.0)


_TAILS, _NESTED_TAILS = (Rowwise(_tails, block, loops=True, composite=True) for block in (256, 16))
_REACH = Rowwise(_reach, block=128, loops=True, curves_from=512, skips_zeros=True)


def _inherited(name: str) -> Any:
    return property(lambda self: getattr(self.inner, name))


@dataclass(frozen=True)
class Wrapper(Law):
    """A law made from another, whose tables, limits and location it keeps."""

    inner: Law

    own_extras: ClassVar[int] = 0  # which follow those of the inner law

    integrates, scalar_extras = _inherited("integrates"), _inherited("scalar_extras")
    max_count, refusal = _inherited("max_count"), _inherited("refusal")
    float32_counts = _inherited("float32_counts")

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        return replace(self, inner=self.inner.loaded(jobs, max_count, dtype))

    def finer(self) -> Law | None:
        inner = self.inner.finer()
        return None if inner is None else replace(self, inner=inner)

    def of_inner(self, extras: tuple[Values, ...]) -> tuple[Values, ...]:
        return extras[: len(extras) - self.own_extras]

    def location(self, log_rate: Values, log_time: Values, *extras: Values) -> Values:
        return self.inner.location(log_rate, log_time, *self.of_inner(extras))

    def support(self, *extras: Values) -> tuple[Any, Any]:
        return self.inner.support(*self.of_inner(extras))

    def log_survival(self, location: Values, *extras: Values) -> Values:
        return self.inner.log_survival(location, *self.of_inner(extras))

    def steepness(self, *extras: Values) -> Any:
        return self.inner.steepness(*self.of_inner(extras))

    def gap_law(self) -> Gaps:
        return self.inner.gap_law()

    def log_nth_event(self, count: Values, log_t: Values, *extras: Values) -> Values:
        return self.inner.log_nth_event(count, log_t, *extras)

    def log_clock(self, location: Values, *extras: Values) -> Values:
        return self.inner.log_clock(location, *extras)
