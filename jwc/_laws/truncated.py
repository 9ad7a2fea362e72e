"""A law seen only when its count lies between two bounds."""

import math
from collections.abc import Collection
from dataclasses import field
from typing import Any, Self

import numpy as np

from jwc._kernels.moments import TERMS
from jwc._kernels.special import log1mexp
from jwc._programs.arrays import Values, broadcast, leading, log_sum, loop, namespace, patched, still

from .base import STATIC, Job, Wrapper, lifted, pytree

# The inner law's moments have about ten digits. If truncation leaves less than this share of them, too few remain.
_LEFT = 1e-3


@pytree
class Truncated(Wrapper):
    least: int = field(metadata=STATIC)
    most: float = field(default=math.inf, metadata=STATIC)

    @property
    def _narrow(self) -> bool:
        """Whether the counts that can be seen are few enough to add up."""
        return self.most - self.least < TERMS

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        # Draws are made by inversion, which may look at any count.
        bound = self.least if math.isinf(self.most) else self.most
        max_count = None if max_count is None or "sample" in jobs else max(max_count, bound)
        tails: set[Job] = {"tails"} if bound > 1 or "sample" in jobs else set()
        return Wrapper.loaded(self, {*jobs, "mass", *tails}, max_count, dtype)

    def _log_between(self, lo: Values, hi: Values, location: Values, *extras: Values) -> Values:
        """log P(lo ≤ N ≤ hi) under the inner law, for lo ≤ hi, as a difference of whichever tails are the smaller."""
        xp = namespace(location)
        (before, reach), (below, above) = (
            self.inner.log_tails(n, location, *extras) for n in (xp.maximum(lo - 1, 0), hi)
        )
        before, reach = xp.where(lo > 0, before, -np.inf), xp.where(lo > 0, reach, 0.0)
        larger, smaller = xp.where(below < reach, below, reach), xp.where(below < reach, before, above)
        return larger + xp.where(
            smaller == -np.inf, 0.0, log1mexp(xp.where(smaller == -np.inf, -1.0, smaller - larger))
        )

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
        if self._narrow:
            location, *_ = broadcast(location, *extras)
            counts = leading(np.arange(self.least, self.most + 1), location)
            return log_sum(self.inner.log_mass(counts, *lifted(location, *extras)))
        if self.least == 1 and math.isinf(self.most):
            return self.inner.log_some(location, *extras)
        return self._log_from(namespace(location).asarray(self.least, location.dtype), location, *extras)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        value = self.inner.log_mass(count, location, *extras) - self._log_seen(location, *extras)
        return namespace(location).where((count >= self.least) & (count <= self.most), value, -np.inf)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        value = self._log_from(count, location, *extras) - self._log_seen(location, *extras)
        return namespace(location).where(count > self.least, value, 0.0)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        xp, above = namespace(location), self.log_reach(count + 1, location, *extras)
        below = log1mexp(xp.minimum(above, 0.0))
        # A small cdf has no digits left in the complement.
        small, least = (above > -1e-3) & (count >= self.least), xp.asarray(self.least, location.dtype)

        def directly(count: Values, *arguments: Values) -> Values:
            return self._log_between(least, xp.maximum(count, least), *arguments) - self._log_seen(*arguments)

        return patched(below, small, directly, count, location, *extras), above

    def _summed_moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        """By adding up the probabilities, until the last count or until the terms vanish."""
        xp, (location, *_) = namespace(location), broadcast(location, *extras)
        steps, last = leading(np.arange(TERMS), location), min(self.most, self.max_count, 2.0**22)

        def add_terms(state: tuple) -> tuple:
            first, shift, total, mean, squares, _ = state
            counts = steps + first
            terms = self.inner.log_mass(xp.minimum(counts, last), *lifted(location, *extras))
            terms = xp.where(counts > last, -np.inf, terms)
            top = xp.maximum(shift, still(terms).max(axis=0))
            mass, kept = xp.exp(terms - top[None]), xp.exp(shift - top)
            new_total = total * kept + mass.sum(axis=0)
            new_mean = mean + (mass * (counts - mean[None])).sum(axis=0) / new_total
            distance, moved = counts - new_mean[None], new_mean - mean
            squares = (squares + total * moved * moved) * kept + (mass * distance * distance).sum(axis=0)
            return first + TERMS, top, new_total, new_mean, squares, mass[-1] * counts[-1] ** 2 > 1e-16 * squares

        zeros = xp.zeros_like(location)
        start = xp.asarray(self.least, location.dtype), zeros - 1e300, zeros, zeros + self.least, zeros, zeros == 0
        *_, total, mean, squares, rising = loop(lambda s: s[5].any() & (s[0] <= last), add_terms, start, location)
        cut_short = xp.where(rising & (last < self.most), np.nan, 0.0)
        return mean + cut_short, squares / total + cut_short

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        if self._narrow:
            return self._summed_moments(location, *extras)
        xp, (location, *_) = namespace(location), broadcast(location, *extras)
        whole, variance = self.inner.moments(location, *extras)
        first, second = whole, variance + whole * whole
        for start in range(1, self.least, TERMS):
            counts = leading(np.arange(start, min(start + TERMS, self.least)), location)
            lost = counts * xp.exp(self.inner.log_mass(counts, *lifted(location, *extras)))
            first, second = first - lost.sum(axis=0), second - (counts * lost).sum(axis=0)
        scale = xp.exp(-self._log_seen(location, *extras))
        mean, spread = first * scale, second * scale - first * first * scale * scale
        accurate = (first > _LEFT * whole) & ((spread > _LEFT * second * scale) | (scale < 1.01))
        if self.most < math.inf:
            accurate &= self.inner.log_reach(xp.asarray(self.most + 1, location.dtype), location, *extras) < -60
        return patched((mean, spread), ~accurate & ~xp.isnan(location), self._summed_moments, location, *extras)
