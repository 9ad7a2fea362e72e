"""The future of units whose events are known: whether each is still there, and how many more events it will have.

A living unit reaches its n-th further event if that falls in the window, and if it has not left after any before.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.data.rows import Rows
from jwc._kernels.frailty import bracket, log_average
from jwc._laws.aged import aged
from jwc._laws.base import Law
from jwc._laws.weibull import WeibullLaw
from jwc._laws.weibull_gamma import WeibullGammaLaw
from jwc._likelihoods.events import Totals, log_staying
from jwc._programs.host import refined
from jwc._programs.interpolation import curves_through
from jwc._results.record import Record

from .margins import predictors_of
from .units import from_reach

_BLOCK = 4096  # units
_MOST_EVENTS = 3000  # expected in a window. Beyond that only a frailty's far tail is followed, as a power.
_NO_SECOND_EVENT = 1e-13  # a mean count
_SLACK = 50.0  # on the limits for curves, which are then right to about 1e-8


def _curve(values: Callable[[np.ndarray, np.ndarray], np.ndarray], lo: float, hi: np.ndarray) -> Callable:
    """A function of a kind and a location. It goes straight on below `lo`, and above each kind's `hi`."""
    curves = curves_through(lambda kind, at: values(kind[:, None], at)[None], lo + 0 * hi, hi, 1, np.inf, _SLACK)
    assert curves is not None
    kinds = np.arange(len(hi))
    low, high = (
        (curves.read(kinds, end)[0] - curves.read(kinds, end - 1e-3)[0]) / 1e-3 for end in (lo + 1e-3 + 0 * hi, hi)
    )

    def read(kind: np.ndarray, location: np.ndarray) -> np.ndarray:
        kind, location = np.broadcast_arrays(kind, location)
        beyond = location - (inside := np.clip(location, lo, hi[kind]))
        return curves.read(kind, inside)[0] + beyond * np.where(beyond < 0, low[kind], high[kind])  # type: ignore[return-value]

    return read


def _loses_weight(log_mass: np.ndarray) -> Any:
    """Whether some count that is not far in the tail has no value, in [location, count]."""
    return np.isnan(log_mass[:, 0]).any() or (np.isnan(log_mass[:, 1:]) & (log_mass[:, :-1] > -25)).any()


def _log_expected(law: Law, extras: list, weights: Callable, kind: np.ndarray, location: np.ndarray) -> np.ndarray:
    """log Σ P(N = j) · weights[kind, j], for a window that starts a fresh gap."""
    places, place = np.unique(location, return_inverse=True)
    sums, going, counts = np.zeros((len(places), kind.max() + 1)), np.arange(len(places)), np.arange(32.0)
    total = np.zeros(len(places))
    while len(going) and len(counts):
        log_mass = refined(law, methodcaller("log_mass", counts, places[going, None], *extras), _loses_weight)
        mass = np.exp(np.nan_to_num(log_mass, nan=-np.inf))  # the total shows whether what is lost has any weight
        sums[going] += mass @ weights(counts)[: sums.shape[1]].T
        total[going] += mass.sum(axis=1)
        going = going[(total[going] < 0.5) | (mass[:, -1] * counts[-1] ** 3 > 1e-11)]
        counts = np.arange(counts[-1] + 1, min(2 * counts[-1] + 2, law.max_count + 1))
    return np.log(sums / np.where(abs(total - 1) < 1e-6, total, np.nan)[:, None])[place.reshape(location.shape), kind]


@dataclass(frozen=True)
class Futures:
    """Of each unit, from where its record ends."""

    law: Law  # of a window that starts a fresh gap, over the frailty if there is one
    shape: list[np.ndarray]  # the gaps' own parameters
    alive: np.ndarray
    log_rate: np.ndarray  # of a living unit, times its mean frailty given its whole gaps
    spread: np.ndarray | None  # of that frailty, over its mean
    age: np.ndarray
    gaps: np.ndarray
    leaving: tuple[float, float] | None  # the beta law's parameters, for a unit that has had no whole gap
    table: dict[str, np.ndarray]  # the posterior's columns

    @classmethod
    def of(cls, record: Record, rows: Rows) -> "Futures":
        model, predictors = record.recipe.model, list(predictors_of(record, rows).values())
        likelihood, heads = model.likelihood(), rows.unit_starts()
        of_rows, extras = likelihood.totals(rows.columns, predictors), likelihood.extras(predictors[1:])
        totals, own = Totals(*(x[heads] for x in of_rows)), extras[likelihood.counts_extras :]
        here, gone = likelihood.alive_or_gone(totals, own)
        alive, log_rate = np.exp(here - np.logaddexp(here, gone)), (predictors[0] + rows.columns["offset"])[heads]
        variance = own[0] ** 2 if model.shares_frailty else 0.0
        events = 1 + totals.gaps * variance
        means = events / (1 + variance * np.array([totals.whole + totals.open, totals.whole]))
        mean, square = (alive * x[0] + (1 - alive) * x[1] for x in (means, means**2 * (1 + variance / events)))
        table = {"frailty": mean, "frailty_sd": np.sqrt(np.maximum(square - mean**2, 0))}
        table |= {"rate": mean * np.exp(log_rate), "alive": alive}
        law, shape = model.base.law.loaded((), None, float), extras[: likelihood.counts_extras]
        if not model.base.stationary:  # exponential gaps
            law, shape = WeibullGammaLaw() if model.shares_frailty else WeibullLaw(), [np.ones(())]
        spread = np.sqrt(variance / events) if model.shares_frailty else None
        leaving = (float(extras[-2]), float(extras[-1]) + (model.dropout == "mbg")) if model.dropout else None
        age = rows.columns["open"][heads]
        return cls(law, shape, alive, log_rate + np.log(means[1]), spread, age, np.asarray(totals.gaps), leaving, table)

    def __getitem__(self, units: np.ndarray) -> "Futures":
        own = {name: getattr(self, name) for name in ("alive", "log_rate", "spread", "age", "gaps")}
        return replace(self, **{name: values[units] for name, values in own.items() if values is not None})

    def _log_staying(self, gaps: Any, chances: Any) -> Any:
        """That a living unit with so many whole gaps passes so many further chances to leave."""
        if self.leaving is None:
            return np.zeros(np.broadcast_shapes(np.shape(gaps), np.shape(chances)))
        a, b = np.array(self.leaving)
        return log_staying(gaps + chances, a, b) - log_staying(gaps, a, b)

    def _in_blocks(self, function: Callable[..., np.ndarray], time: np.ndarray, given: Any) -> np.ndarray:
        """`function(given, location, extras)` for the units' aged windows. Units with like gaps go together."""
        time, given = np.broadcast_arrays(time, given, self.age)[:2]
        found = np.where(np.isnan(time + self.log_rate), np.nan, -np.inf)
        order = np.argsort(self.gaps, kind="stable")
        order = order[(time[order] > 0) & np.isfinite(self.log_rate[order])]
        for own in np.split(order, np.arange(_BLOCK, len(order), _BLOCK)) if len(order) else ():
            extras = *self.shape, *([] if self.spread is None else [self.spread[own]])
            location = self.law.location(self.log_rate[own], np.log(time[own]), *extras)
            found[own] = function(given[own], location, *extras, self.age[own] / time[own])
            if np.isnan(found[own]).any():
                raise ValueError(f"the forecast of some units cannot be computed accurately: {self.law.refusal}")
        return self.alive * np.exp(found)

    def _after_first_event(self, time: np.ndarray, log_f: Callable[..., np.ndarray], power: float) -> np.ndarray:
        """E[f; alive and N > 0], from curves of f over what is left of the window after its first event.

        `log_f` takes the place of a unit's number of gaps among the distinct ones, and a location given the frailty.
        It grows no faster than that times `power`.
        """
        _, first, kind = np.unique(self.gaps, return_index=True, return_inverse=True)
        location = self._fresh.location(self.log_rate, np.log(time), *self.shape)
        highest, growth = np.full(len(first), -np.inf), 0.0 * first if self.spread is None else self.spread[first] ** 2
        np.maximum.at(highest, kind, np.nan_to_num(location, nan=-np.inf))
        lo, hi = self._locations(highest.max(initial=-np.inf))
        highest = np.maximum(highest + np.log1p(growth), lo + 1)
        # The frailty can lie far above its mean, and a curve's last cell ends up to 1 beyond its range.
        after = given = _curve(
            log_f, lo, np.minimum(highest + 1 + np.log1p(9 * growth**0.5 + (30 + 2 * power) * growth), hi)
        )

        def averaged(kind: np.ndarray, at: np.ndarray) -> np.ndarray:
            return log_average(  # type: ignore[return-value]
                lambda w, kind, at: given(kind.astype(int), at + w),
                lambda spread, *_: bracket(spread, 0.0, power, -np.inf, -np.inf),
                *np.broadcast_arrays(np.sqrt(growth / (1 + growth))[kind], kind + 0.0, at),
                quick=False,
            )

        if self.spread is not None:
            after = _curve(averaged, lo, highest)
        law: Any = aged(self.law)
        return self._in_blocks(lambda own, *rest: law.log_after_event(lambda at, *_: after(own, at), *rest), time, kind)

    @property
    def _fresh(self) -> Law:
        """Given the frailty."""
        return self.law.inner if self.spread is not None else self.law  # type: ignore[attr-defined]

    def _reach_of_all(self, time: np.ndarray, count: float) -> np.ndarray:
        def log_others(_: np.ndarray, location: np.ndarray) -> np.ndarray:
            places, place = np.unique(location, return_inverse=True)
            return self._fresh.log_reach(np.asarray(count - 1), places, *self.shape)[place.reshape(location.shape)]  # type: ignore[return-value]

        if count < 1:
            return 1 + 0 * (time + self.log_rate)
        return self._after_first_event(time, log_others, count) * np.exp(
            self._log_staying(self.gaps, np.asarray(count - 1))
        )

    def quantiles(self, time: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Count by count, for the units that have not reached the highest level."""
        found, going = np.zeros((len(self.age), len(levels))), np.flatnonzero(np.isfinite(time + self.log_rate))
        found[~np.isfinite(time + self.log_rate)], count = np.nan, 1.0
        while len(going):
            beyond = self[going]._reach_of_all(time[going], count)[:, None] > 1 - levels + 1e-9
            found[going] += beyond
            going, count = going[beyond.any(axis=1)], count + 1
        return found

    def moment(self, time: np.ndarray, order: int) -> np.ndarray:
        """The first or the second."""

        def weights(others: np.ndarray) -> np.ndarray:
            chances = np.arange(others[-1] + 1)
            steps = np.exp(self._log_staying(np.unique(self.gaps)[:, None], chances)) * (2 * chances + 1) ** (order - 1)
            return steps.cumsum(axis=1)[:, -len(others) :]

        power = order / min(float(self.shape[0]), 1) if self.spread is not None else order
        return self._after_first_event(time, partial(_log_expected, self._fresh, self.shape, weights), power)

    def _locations(self, highest: float) -> tuple[float, float]:
        """Between which a fresh window has some chance of an event, and not too many."""
        log_t = np.arange(-300.0, 20)
        some = -self.law.gap_law()(log_t, *self.shape)[0] > _NO_SECOND_EVENT
        lo, hi = (
            float(self._fresh.location(np.zeros(()), x, *self.shape))
            for x in (log_t[some.argmax()] - 1, np.log(_MOST_EVENTS))
        )
        if highest > hi:
            raise ValueError(
                f"some units would have thousands of events in that time, and a forecast takes {_MOST_EVENTS:,}"
            )
        return lo, hi

    def forecast(self, time: np.ndarray, which: str, points: np.ndarray) -> np.ndarray:
        """As `units.forecast`."""
        if which == "rate":
            return self.table["rate"]
        if which in ("mean", "var"):
            mean = self.moment(time, 1)
            return mean if which == "mean" else self.moment(time, 2) - mean * mean
        if which == "quantile":
            return self.quantiles(time, points)
        if which != "prob":
            return from_reach(partial(self._reach_of_all, time), len(self.age), which, points)
        reach = {count: self._reach_of_all(time, count) for count in np.union1d(points, points + 1)}
        return np.maximum(np.column_stack([reach[count] - reach[count + 1] for count in points]), 0)

    def posterior(self, labels: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(self.table, labels)
