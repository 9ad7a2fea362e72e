"""The future of units whose events are known: whether each is still there, and how many more events it will have.

A living unit reaches its n-th further event if that falls in the window, and if it has not left after any before.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.data.rows import Rows
from jwc._families.model import Model
from jwc._kernels.frailty import bracket, log_average
from jwc._laws.aged import aged
from jwc._laws.base import Law
from jwc._laws.weibull import WeibullLaw
from jwc._laws.weibull_gamma import WeibullGammaLaw
from jwc._programs.arrays import extremes
from jwc._programs.interpolation import curves_through
from jwc._results.record import Record

from .fresh_window import Moment, log_reach_along, log_stays
from .margins import predictors_of
from .posterior import Facts, given_nodes, posterior_means

_ORDERS = {"mean": 1, "square": 2, "cube": 3}
_BLOCK = 4096  # units
_MANY_EVENTS = 3000  # expected in a window. Beyond that the count's probabilities are not added up.
_NO_SECOND_EVENT = 1e-13  # a mean count
_GONE = 1e-15  # a chance of being alive
_SLACK = 50.0  # on the limits for curves, which are then right to about 1e-8
_COARSE_STEP, _DEPTH = 0.25, 45.0  # of a search for where a log-density lies so far below its highest
_NARROWINGS = 7  # of their cells, since the counts of regular gaps rise in steps


def _curve(values: Callable[[np.ndarray, np.ndarray], np.ndarray], lo: Any, hi: np.ndarray, seam: float) -> Callable:
    """A function of a kind and a location, which may jump a little at the `seam`.

    It goes straight on below each kind's `lo`, and above its `hi`.
    """
    lo, shift = lo + 0 * hi, seam % 1  # so that a cell ends at the seam

    def sample(kind: np.ndarray, at: np.ndarray) -> np.ndarray:
        return values(kind[:, None], at + shift)[None]

    curves = curves_through(sample, lo - shift, hi - shift, 1, np.inf, _SLACK, _NARROWINGS)

    def inside(kind: np.ndarray, location: np.ndarray) -> Any:
        assert curves is not None
        return curves.read(kind, location - shift)[0]

    kinds = np.arange(len(hi))
    low, high = ((inside(kinds, end) - inside(kinds, end - 1e-3)) / 1e-3 for end in (lo + 1e-3, hi))

    def read(kind: np.ndarray, location: np.ndarray) -> np.ndarray:
        kind, location = np.broadcast_arrays(kind, location)
        beyond = location - (nearest := np.clip(location, lo[kind], hi[kind]))
        return inside(kind, nearest) + beyond * np.select([beyond < 0, beyond > 0], [low[kind], high[kind]])

    return read


def _frailty_power(means: np.ndarray, variance: Any, power: float) -> np.ndarray:
    """E[u^power] for gamma laws with these means, and with that variance over the squared mean."""
    from scipy.special import poch

    variance = np.maximum(variance, 1e-15)
    return poch(1 / variance, power) * (means * variance) ** power


def _on_clock(end: np.ndarray, time: Any, trend: np.ndarray | None) -> Any:
    """The length of a time that follows the `end`, at the speed 1."""
    if trend is None:
        return time
    return np.where(end > 0, end**trend * np.expm1(trend * np.log1p(time / end)), time**trend)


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
    model: Model
    table: dict[str, np.ndarray]  # of posterior means
    trend: np.ndarray | None
    end: np.ndarray  # of the record, as the time since the unit's start

    @classmethod
    def of(cls, model: Model, past: Rows, before: Facts, facts: Facts, new: Any = np.nan) -> "Futures":
        """From each unit's last row, its predictors, and what `History` says of it.

        `new` is its log-rate from now on. Where that is missing, the unit keeps its own.
        """
        likelihood, alive, gaps = model.likelihood(), facts["alive"], facts["gaps"]
        log_rate, shape, own = likelihood.parameters(past.columns, list(before.values()))
        known = facts.get("log_frailty", 0.0)  # if the frailty has nodes
        old, log_rate = likelihood.law.log_clock(log_rate, *shape), np.where(np.isnan(new), log_rate, new)
        trend, end, age = own.get("trend"), past.columns["stop"], facts["age"]
        if model.resolution is not None:  # the last event is taken to lie in the middle of its step
            age = age + _on_clock(end, model.resolution, trend) / 2
        # The open gap has run as far as before, which at the new speed takes another time.
        age = np.where(age > 0, age * np.exp(old - likelihood.law.log_clock(log_rate, *shape)), 0)
        log_speed = likelihood.law.log_clock(log_rate + known, *shape)

        is_open = model.shares_frailty and "log_frailty" not in facts
        variance = own["r"] ** 2 if is_open else 0.0
        events = 1 + gaps * variance
        hazards = np.array([facts["whole"] + facts["open"], facts["whole"]])  # if alive, and if gone
        means = events / (1 + variance * hazards)

        def posterior_mean(given: np.ndarray) -> np.ndarray:
            return alive * given[0] + (1 - alive) * given[1]

        mean, square = posterior_mean(means), posterior_mean(means**2 * (1 + variance / events))
        power = float(likelihood.law.log_clock(np.ones(()), *shape))  # of the frailty, in the clock's speed
        speed = np.exp(log_speed) * (posterior_mean(_frailty_power(means, variance / events, power)) if variance else 1)
        mean, square = mean * np.exp(known), square * np.exp(2 * known)
        table = {"frailty": mean, "square": square, "rate": mean * np.exp(log_rate), "alive": alive}
        pace = 1.0 if trend is None else trend * end ** (trend - 1)
        table["events_per_time"] = pace * speed * np.exp(-model.log_mean_gap(shape))
        law = (model if is_open else model.given_frailty()).base.law.loaded((), None, float)
        if not model.base.stationary:  # exponential gaps
            law, shape = WeibullGammaLaw() if is_open else WeibullLaw(), [np.ones(())]
        spread = np.sqrt(variance / events) if is_open else None
        leaving = None
        if model.dropout:
            leaving = float(own["dropout:a"]), float(own["dropout:b"]) + (model.dropout == "mbg")
        log_rate = log_rate + known + np.log(means[1])
        return cls(law, shape, alive, log_rate, spread, age, gaps, leaving, model, table, trend, end)

    def __getitem__(self, units: np.ndarray) -> "Futures":
        own = {name: getattr(self, name) for name in ("alive", "log_rate", "spread", "age", "gaps", "end")}
        return replace(self, **{name: values[units] for name, values in own.items() if values is not None})

    def _in_blocks(self, function: Callable[..., np.ndarray], time: np.ndarray, given: Any) -> np.ndarray:
        """`function(given, location, extras)` for the units' aged windows. Units with like gaps go together."""
        time, given = np.broadcast_arrays(time, given, self.age)[:2]
        found = np.where(np.isnan(time + self.log_rate), np.nan, -np.inf)
        order = np.argsort(self.gaps, kind="stable")
        order = order[((time > 0) & np.isfinite(self.log_rate) & (self.alive > 0))[order]]
        for own in np.split(order, np.arange(_BLOCK, len(order), _BLOCK)) if len(order) else ():
            extras = *self.shape, *([] if self.spread is None else [self.spread[own]])
            location = self.law.location(self.log_rate[own], np.log(time[own]), *extras)
            found[own] = function(given[own], location, *extras, self.age[own] / time[own])
        return np.where(np.isnan(found) & (self.alive < _GONE) & (time > 0), 0, self.alive * np.exp(found))

    def _reaches(self, time: np.ndarray, kind: np.ndarray, power: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each kind of unit, which has one number of gaps: a bound on the location after the first event; how far
        above that the frailty can take a function that grows as fast as its `power`; and that frailty's spread."""
        location = self._fresh.location(self.log_rate, np.log(time), *self.shape)
        highest, growth = np.full(kind.max() + 1, -np.inf), np.zeros(kind.max() + 1)
        np.maximum.at(highest, kind, np.where((self.alive > 0) & np.isfinite(location), location, -np.inf))
        growth[kind] = 0 if self.spread is None else self.spread**2
        # A curve's last cell ends up to 1 beyond its range.
        above = 1 + np.log1p(9 * growth**0.5 + (30 + 2 * power) * growth)
        return np.maximum(highest + np.log1p(growth), self._shortest + 1), above, np.sqrt(growth / (1 + growth))

    def _after_first_event(
        self, time: np.ndarray, kind: np.ndarray, given: Callable, power: Any, lo: Any, seam: float = 0.0
    ) -> np.ndarray:
        """E[f; alive and N > 0], for a function f of what is left of the window after its first event.

        `given` is its logarithm, at a kind of unit and a location given the frailty. Below `lo` it has no weight.
        """
        (highest, _, spread), power, after = self._reaches(time, kind, power), power + 0 * lo, given

        def averaged(kind: np.ndarray, at: np.ndarray) -> np.ndarray:
            return log_average(  # type: ignore[return-value]
                lambda w, kind, at: given(kind.astype(int), at + w),
                lambda spread, kind, _: bracket(spread, 0.0, power[kind.astype(int)], -np.inf, -np.inf),
                *np.broadcast_arrays(spread[kind], kind + 0.0, at),
                quick=False,
            )

        if self.spread is not None:
            lo = lo - np.log1p((2 * _DEPTH) ** 0.5 * spread + _DEPTH / 3 * spread**2)
            after = _curve(averaged, np.clip(lo, self._shortest, highest - 1), highest, seam)
        law: Any = aged(self.law)
        return self._in_blocks(lambda own, *rest: law.log_after_event(lambda at, *_: after(own, at), *rest), time, kind)

    @property
    def _fresh(self) -> Law:
        """Given the frailty."""
        return self.law.inner if self.spread is not None else self.law  # type: ignore[attr-defined]

    def _least_that_matters(self, counts: np.ndarray, location: np.ndarray) -> np.ndarray:
        """For each count, the location below which a fresh window all but never reaches it, beside one at `location`.

        A second lies so much further down that no average over a frailty from the first can reach it.
        """
        grid = np.arange(self._shortest, location.max() + 1, _COARSE_STEP)
        extras = [np.reshape(extra, (1, 1)) for extra in self.shape]
        log_t = np.asarray(self._fresh.log_clock(grid[None], *extras))
        density = np.where(
            grid <= location[:, None], self._fresh.log_nth_event(counts[:, None], log_t, *extras), -np.inf
        )
        matters = ~(density < np.fmax.reduce(density, axis=1, keepdims=True) - _DEPTH * np.reshape([1, 5], (2, 1, 1)))
        return np.maximum(grid[matters.argmax(axis=2)] - _COARSE_STEP, self._shortest)

    def _reach(self, time: np.ndarray, count: np.ndarray) -> np.ndarray:
        """For counts from 1. Units that ask for one count share its curves."""
        others, of_unit = np.unique(count - 1, return_inverse=True)
        _, first, kind = np.unique([self.gaps, count], axis=1, return_index=True, return_inverse=True)
        kind, of_kind = kind.ravel(), of_unit[first]
        highest, above, _ = self._reaches(time, kind, count[first])
        own = self._reaches(time, np.arange(len(count)), 0)[0]
        least, hi = extremes(of_unit, len(others), own, (highest + above)[kind])
        lo, lowest = np.where(others > 0, self._least_that_matters(np.maximum(others, 1), least - 1), self._shortest)
        curve = _curve(lambda own, at: log_reach_along(self._fresh, others[own], at, self.shape), lowest, hi, 0.0)
        found = self._after_first_event(time, kind, lambda own, at: curve(of_kind[own], at), count[first], lo[of_kind])
        return found * np.exp(log_stays(self.leaving, self.gaps, count - 1))

    def reach(self, time: np.ndarray, count: np.ndarray) -> np.ndarray:
        found = np.where(count < 1, 1 + 0 * (time + self.log_rate), np.nan)
        found[(count >= 1) & ((self.alive < _GONE) | (time == 0))] = 0
        if (own := (count >= 1) & (count - 1 <= self.law.max_count)).any():
            found[own] = self[own]._reach(time[own], count[own])
        return found

    def moment(self, time: np.ndarray, order: int) -> np.ndarray:
        log_mean_gap, (gaps, kind) = self.model.log_mean_gap(self.shape), np.unique(self.gaps, return_inverse=True)
        log_long = np.log(min(_MANY_EVENTS, self.law.max_count / 3)) + np.nan_to_num(log_mean_gap, nan=np.inf)
        long = float(self._fresh.location(np.zeros(()), np.minimum(log_long, 600), *self.shape))
        power = order / min(float(self.shape[0]), 1) if self.spread is not None else order
        (highest, above, _), lo = self._reaches(time, kind, power), np.full(len(gaps), self._shortest)
        given = _curve(
            Moment(self._fresh, self.shape, self.leaving, gaps, order, long).log_at, lo, highest + above, long
        )
        return self._after_first_event(time, kind, given, power, lo, long)

    @cached_property
    def _shortest(self) -> float:
        """The location below which a fresh window has all but no chance of an event."""
        log_t = np.arange(-300.0, 20)
        some = -self.law.gap_law()(log_t, *self.shape)[0] > _NO_SECOND_EVENT
        return float(self._fresh.location(np.zeros(()), log_t[some.argmax()] - 1, *self.shape))


def at_nodes_of_history(
    model: Model, past: Rows, before: Facts, facts: Facts, rows: Rows, rate: np.ndarray, kind: str, at: np.ndarray
) -> np.ndarray:
    """As `Forecast.expected`, for units whose classes and effects are known."""
    futures = Futures.of(model, past, before, facts, rate + rows.columns["offset"])
    time = _on_clock(futures.end, at if kind == "mean by" else np.exp(rows.columns["log_time"]), futures.trend)
    if kind == "rate":
        return futures.table["rate"]
    if kind not in ("reach", "prob"):
        return futures.moment(time, _ORDERS[kind.removesuffix(" by")])
    reach = futures.reach(time, at)
    return reach if kind == "reach" else np.maximum(reach - futures.reach(time, at + 1), 0)


def posterior_of_histories(record: Record, rows: Rows) -> pd.DataFrame:
    model, predictors = record.recipe.model, list(predictors_of(record, rows).values())
    tails = (rows.member_starts() + rows.member_sizes() - 1)[rows.members()]

    def quantities(places: np.ndarray, facts: Facts) -> Facts:
        table: dict[str, np.ndarray] = {}
        for number in range(model.classes):
            unit, node = np.nonzero(facts.get("number", np.zeros(facts["gaps"].shape)) == number)
            own, last = {name: x[unit, node] for name, x in facts.items()}, tails[places[unit]]
            before = given_nodes(model, [x[last] if x.ndim else x for x in predictors], number, own)
            for name, values in Futures.of(model.within(), Rows(rows.columns, ())[last], before, own).table.items():
                table.setdefault(name, np.zeros(facts["gaps"].shape))[unit, node] = values
        return table

    table = posterior_means(record, rows, quantities)
    table.insert(1, "frailty_sd", np.sqrt(np.maximum(table.pop("square") - table["frailty"] ** 2, 0)))
    return table
