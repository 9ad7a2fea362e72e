"""A law seen only when its count lies between two bounds."""

import math
from collections.abc import Collection
from dataclasses import field
from functools import partial
from typing import Any, Self

import numpy as np

from jwc._kernels.moments import TERMS
from jwc._kernels.special import log1mexp
from jwc._programs.arrays import Values, broadcast, leading, log_sum, namespace, patched

from .base import STATIC, Job, Wrapper, balanced, lifted, pytree
from .summed import summed_moments

# If truncation leaves less than this share of the inner law's moments, too few of their digits remain.
_LEFT = {"float64": 1e-3, "float32": 0.1}


@pytree
class Truncated(Wrapper):
    least: int = field(metadata=STATIC)
    most: float = field(default=math.inf, metadata=STATIC)

    @property
    def _narrow(self) -> bool:
        """Whether the counts that can be seen are few enough to add up."""
        return self.most - self.least < TERMS

    @property
    def refusal(self) -> str:  # type: ignore[override]
        return f"no count between the bounds is possible, or {self.inner.refusal}"

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        # Draws are made by inversion, which may look at any count.
        bound = self.least if math.isinf(self.most) else self.most
        max_count = None if max_count is None or "sample" in jobs else max(max_count, bound)
        tails: set[Job] = {"tails"} if bound > 1 or {"sample", "moments"} & set(jobs) else set()
        return Wrapper.loaded(self, {*jobs, "mass", *tails}, max_count, dtype)

    def support(self, *extras: Values) -> tuple[Any, Any]:
        least, most = self.inner.support(*extras)
        return namespace(least).maximum(least, self.least), namespace(most).minimum(most, self.most)

    def _log_between(self, lo: Values, hi: Values, location: Values, *extras: Values) -> Values:
        """log P(lo ≤ N ≤ hi) under the inner law, for lo ≤ hi, as a difference of whichever tails are the smaller."""
        xp = namespace(location)
        if self._narrow:
            location, *_ = broadcast(location, lo, hi, *extras)
            counts = leading(np.arange(self.least, self.most + 1), location)
            terms, (lo, hi) = self.inner.log_mass(counts, *lifted(location, *extras)), lifted(lo, hi)
            return log_sum(xp.where((counts >= lo) & (counts <= hi), terms, -np.inf))
        (before, reach), (below, above) = (
            self.inner.log_tails(n, location, *extras) for n in (xp.maximum(lo - 1, 0), hi)
        )
        before, reach = xp.where(lo > 0, before, -np.inf), xp.where(lo > 0, reach, 0.0)
        larger, smaller = xp.where(below < reach, below, reach), xp.where(below < reach, before, above)
        whole, nothing = smaller == -np.inf, smaller >= larger
        share = log1mexp(xp.where(whole | nothing, -1.0, smaller - larger))
        return larger + xp.where(whole, 0.0, xp.where(nothing, -np.inf, share))

    def _log_from(self, count: Values, location: Values, *extras: Values) -> Values:
        """log P(count ≤ N ≤ most) under the inner law."""
        if math.isinf(self.most):
            return self.inner.log_reach(count, location, *extras)
        xp = namespace(location)
        value = self._log_between(
            xp.minimum(count, self.most), xp.asarray(self.most, location.dtype), location, *extras
        )
        return xp.where(count > self.most, -np.inf, value)

    def _log_seen(self, location: Values, *extras: Values) -> Values:
        """NaN where no count can be seen."""
        xp = namespace(location)
        if self.least == 1 and math.isinf(self.most):
            seen = self.inner.log_some(location, *extras)
        else:
            seen = self._log_from(xp.asarray(self.least, location.dtype), location, *extras)
        return xp.where(seen == -np.inf, np.nan, seen)

    def log_some(self, location: Values, *extras: Values) -> Values:
        if self.least:
            return 0 * self._log_seen(location, *extras)
        return self.log_reach(namespace(location).ones((), location.dtype), location, *extras)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        value = self.inner.log_mass(count, location, *extras) - self._log_seen(location, *extras)
        return namespace(location).where((count >= self.least) & (count <= self.most), value, -np.inf)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        value = self._log_from(count, location, *extras) - self._log_seen(location, *extras)
        return namespace(location).where(count > self.least, value, 0.0)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        xp, above = namespace(location), self.log_reach(count + 1, location, *extras)
        # A small cdf has no digits left in the complement.
        small, least = above > (-1e-3 if above.dtype == np.float64 else -0.1), xp.asarray(self.least, location.dtype)
        below = xp.where(small, -np.inf, log1mexp(xp.where(small, -1.0, above)))

        def directly(count: Values, *arguments: Values) -> Values:
            return self._log_between(least, xp.maximum(count, least), *arguments) - self._log_seen(*arguments)

        return balanced(patched(below, small & (count >= self.least), directly, count, location, *extras), above)

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        """Those of the inner law, less what lies below the bounds. Where that will not do, they are added up."""
        xp, (location, *_) = namespace(location), broadcast(location, *extras)
        summed, left = partial(summed_moments, self, self.least), _LEFT[location.dtype.name]
        if self._narrow or self.least > TERMS**2:
            return summed(location, *extras)
        whole, variance = self.inner.moments(location, *extras)
        first, second = whole, variance + whole * whole
        if self.least > 1:
            counts = leading(np.arange(1, self.least), location)
            lost = counts * xp.exp(self.inner.log_mass(counts, *lifted(location, *extras)))
            first, second = first - lost.sum(axis=0), second - (counts * lost).sum(axis=0)
        log_seen = self._log_seen(location, *extras)
        accurate = (first > left * whole) & (log_seen > 0.2 * np.log(np.finfo(location.dtype).tiny))
        scale = xp.exp(-xp.where(accurate, log_seen, 0))
        mean, spread = first * scale, second * scale - first * first * scale * scale
        accurate &= spread > left * second * scale
        # Where next to nothing is cut off, the variance is the inner law's.
        uncut = log_seen > -(np.finfo(location.dtype).eps ** 1.5)
        accurate, spread = accurate | uncut, xp.where(uncut, variance, spread)
        if self.most < math.inf:
            accurate &= self.inner.log_reach(xp.asarray(self.most + 1, location.dtype), location, *extras) < -60
        return patched((mean, spread), ~accurate & ~xp.isnan(location), summed, location, *extras)
