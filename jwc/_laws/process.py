"""What the filter over a sequence needs of a law. Methods take a count, a log-time at the rate 1, and the extras."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from jwc._programs.arrays import Values, namespace, patched
from jwc._programs.derivatives import log_slope

from .base import Job, Law, Wrapper, pytree
from .stationary import Stationary

_RARE = -40.0  # where a gap's log-density is below this on its left side, no second event counts


@pytree
class Process(Wrapper):
    """The inner law is that of a unit's first window, which may open at a random moment."""

    fresh: Law  # of a window that starts a gap

    @classmethod
    def of(cls, law: Law) -> "Process":
        return cls(law, law.inner if isinstance(law, Stationary) else law)

    @property
    def stationary(self) -> bool:
        return isinstance(self.inner, Stationary)

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        first = self.inner.loaded({"mass"} if jobs and self.stationary else (), 0, dtype)
        return replace(self, inner=first, fresh=self.fresh.loaded(jobs, max_count, dtype))

    def finer(self) -> Law | None:
        fresh = self.fresh.finer()
        return fresh and replace(self, inner=self.inner.finer() or self.inner, fresh=fresh)

    def log_nth_event(self, count: Values, log_t: Values, *extras: Values) -> Values:
        """From the first of `count` events to the last. A single event needs no such density."""
        return self.fresh.log_nth_event(namespace(log_t).maximum(count - 1, 1), log_t, *extras)

    def log_events(self, _: Values, log_t: Values, *extras: Values) -> Values:
        """The logarithm of the mean count in that time after an event."""
        location = self.fresh.location(0 * log_t, log_t, *extras)
        return namespace(log_t).log(self.fresh.mean(location, *extras))

    def log_any_event(self, _: Values, log_t: Values, *extras: Values) -> Values:
        """The logarithm of that mean's slope in log t."""
        xp, (log_survival, single) = namespace(log_t), self.gap_law()(log_t, *extras)
        rare = (single < _RARE) & (log_survival > -0.5)
        slope = partial(log_slope, partial(self.log_events, np.zeros(())))
        return patched(single, ~rare, slope, xp.where(rare, 0.0, log_t), *extras)

    def log_no_event(self, _: Values, log_t: Values, *extras: Values) -> Values:
        """In that time after a stationary start."""
        return self.inner.log_none(log_t - self.inner.log_clock(0 * log_t, *extras), *extras)
