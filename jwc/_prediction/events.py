"""The future of units whose events are known: whether each is still there, and how many more events it will have.

A living unit reaches its n-th further event if that falls in the window, and if it has not left after any before.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from jwc._programs.interpolation import curves_through
from jwc._results.record import Record

from .fresh_window import Moment, log_stays
from .margins import predictors_of
from .posterior import Facts, given_nodes, posterior_means

_BLOCK = 4096  # units
_MANY_EVENTS = 3000  # expected in a window. Beyond that the count's probabilities are not added up.
_NO_SECOND_EVENT = 1e-13  # a mean count
_GONE = 1e-15  # a chance of being alive
_SLACK = 50.0  # on the limits for curves, which are then right to about 1e-8
_NARROWINGS = 7  # of their cells, since the counts of regular gaps rise in steps


def _curve(values: Callable[[np.ndarray, np.ndarray], np.ndarray], lo: float, hi: np.ndarray, seam: float) -> Callable:
    """A function of a kind and a location, which may jump a little at the `seam`.

    It goes straight on below `lo`, and above each kind's `hi`.
    """
    shift = seam % 1  # so that a cell ends there

    def sample(kind: np.ndarray, at: np.ndarray) -> np.ndarray:
        return values(kind[:, None], at + shift)[None]

    curves = curves_through(sample, lo - shift + 0 * hi, hi - shift, 1, np.inf, _SLACK, _NARROWINGS)

    def inside(kind: np.ndarray, location: np.ndarray) -> Any:
        assert curves is not None
        return curves.read(kind, location - shift)[0]

    kinds = np.arange(len(hi))
    low, high = ((inside(kinds, end) - inside(kinds, end - 1e-3)) / 1e-3 for end in (lo + 1e-3 + 0 * hi, hi))

    def read(kind: np.ndarray, location: np.ndarray) -> np.ndarray:
        kind, location = np.broadcast_arrays(kind, location)
        beyond = location - (nearest := np.clip(location, lo, hi[kind]))
        return inside(kind, nearest) + beyond * np.select([beyond < 0, beyond > 0], [low[kind], high[kind]])

    return read


def _frailty_power(means: np.ndarray, variance: Any, power: float) -> np.ndarray:
    """E[u^power] for gamma laws with these means, and with that variance over the squared mean."""
    from scipy.special import poch

    variance = np.maximum(variance, 1e-15)
    return poch(1 / variance, power) * (means * variance) ** power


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

    @classmethod
    def of(cls, model: Model, past: Rows, before: Facts, facts: Facts, new: Any = np.nan) -> "Futures":
        """From each unit's first row, its predictors, and what `History` says of it.

        `new` is its log-rate from now on. Where that is missing, the unit keeps its own.
        """
        likelihood, alive, gaps = model.likelihood(), facts["alive"], facts["gaps"]
        log_rate, shape, own = likelihood.parameters(past.columns, list(before.values()))
        old, log_rate = likelihood.law.log_clock(log_rate, *shape), np.where(np.isnan(new), log_rate, new)
        # The open gap has run as far as before, which at the new speed takes another time.
        log_speed, age = likelihood.law.log_clock(log_rate, *shape), past.columns["open"]
        age = np.where(age > 0, age * np.exp(old - log_speed), 0)

        variance = own["r"] ** 2 if model.shares_frailty else 0.0
        events = 1 + gaps * variance
        hazards = np.array([facts["whole"] + facts["open"], facts["whole"]])  # if alive, and if gone
        means = events / (1 + variance * hazards)

        def posterior_mean(given: np.ndarray) -> np.ndarray:
            return alive * given[0] + (1 - alive) * given[1]

        mean, square = posterior_mean(means), posterior_mean(means**2 * (1 + variance / events))
        power = float(likelihood.law.log_clock(np.ones(()), *shape))  # of the frailty, in the clock's speed
        speed = np.exp(log_speed) * (posterior_mean(_frailty_power(means, variance / events, power)) if variance else 1)
        table = {"frailty": mean, "square": square, "rate": mean * np.exp(log_rate), "alive": alive}
        table["events_per_time"] = speed * np.exp(-model.log_mean_gap(shape))
        law = model.base.law.loaded((), None, float)
        if not model.base.stationary:  # exponential gaps
            law, shape = WeibullGammaLaw() if model.shares_frailty else WeibullLaw(), [np.ones(())]
        spread = np.sqrt(variance / events) if model.shares_frailty else None
        leaving = None
        if model.dropout:
            leaving = float(own["dropout:a"]), float(own["dropout:b"]) + (model.dropout == "mbg")
        return cls(law, shape, alive, log_rate + np.log(means[1]), spread, age, gaps, leaving, model, table)

    def __getitem__(self, units: np.ndarray) -> "Futures":
        own = {name: getattr(self, name) for name in ("alive", "log_rate", "spread", "age", "gaps")}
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

    def _after_first_event(self, time: np.ndarray, log_f: Callable, power: float, seam: float = 0.0) -> np.ndarray:
        """E[f; alive and N > 0], from curves of f over what is left of the window after its first event.

        `log_f` takes the place of a unit's number of gaps among the distinct ones, and a location given the frailty.
        It grows no faster than that times `power`.
        """
        _, first, kind = np.unique(self.gaps, return_index=True, return_inverse=True)
        location = self._fresh.location(self.log_rate, np.log(time), *self.shape)
        highest, growth = np.full(len(first), -np.inf), 0.0 * first if self.spread is None else self.spread[first] ** 2
        np.maximum.at(highest, kind, np.where((self.alive > 0) & np.isfinite(location), location, -np.inf))
        lo = self._shortest()
        highest = np.maximum(highest + np.log1p(growth), lo + 1)
        # The frailty can lie far above its mean, and a curve's last cell ends up to 1 beyond its range.
        after = given = _curve(log_f, lo, highest + 1 + np.log1p(9 * growth**0.5 + (30 + 2 * power) * growth), seam)

        def averaged(kind: np.ndarray, at: np.ndarray) -> np.ndarray:
            return log_average(  # type: ignore[return-value]
                lambda w, kind, at: given(kind.astype(int), at + w),
                lambda spread, *_: bracket(spread, 0.0, power, -np.inf, -np.inf),
                *np.broadcast_arrays(np.sqrt(growth / (1 + growth))[kind], kind + 0.0, at),
                quick=False,
            )

        if self.spread is not None:
            after = _curve(averaged, lo, highest, seam)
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
        if count - 1 > self.law.max_count:
            return np.where((self.alive < _GONE) | (time == 0), 0, np.nan)
        stays = np.exp(log_stays(self.leaving, self.gaps, np.asarray(count - 1)))
        return self._after_first_event(time, log_others, count) * stays

    def reach(self, time: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Units that ask for one count share its curves."""
        found = np.empty(len(counts))
        for count in np.unique(counts):
            own = counts == count
            found[own] = self[own]._reach_of_all(time[own], count)
        return found

    def moment(self, time: np.ndarray, order: int) -> np.ndarray:
        """The first or the second."""
        log_mean_gap = self.model.log_mean_gap(self.shape)
        log_long = np.log(min(_MANY_EVENTS, self.law.max_count / 3)) + np.nan_to_num(log_mean_gap, nan=np.inf)
        long = float(self._fresh.location(np.zeros(()), np.minimum(log_long, 600), *self.shape))
        given = Moment(self._fresh, self.shape, self.leaving, np.unique(self.gaps), order, long)
        power = order / min(float(self.shape[0]), 1) if self.spread is not None else order
        return self._after_first_event(time, given.log_at, power, seam=long)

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
    time = np.exp(rows.columns["log_time"])
    if kind == "rate":
        return futures.table["rate"]
    if kind in ("mean", "square"):
        return futures.moment(time, 1 if kind == "mean" else 2)
    reach = futures.reach(time, at)
    return reach if kind == "reach" else np.maximum(reach - futures.reach(time, at + 1), 0)


def posterior_of_histories(record: Record, rows: Rows) -> pd.DataFrame:
    model, predictors = record.recipe.model, list(predictors_of(record, rows).values())

    def quantities(places: np.ndarray, facts: Facts) -> Facts:
        table: dict[str, np.ndarray] = {}
        for number in range(model.classes):
            unit, node = np.nonzero(facts.get("number", np.zeros(facts["gaps"].shape)) == number)
            own, heads = {name: x[unit, node] for name, x in facts.items()}, places[unit]
            before = given_nodes(model, [x[heads] if x.ndim else x for x in predictors], number, own)
            for name, values in Futures.of(model.within(), Rows(rows.columns, ())[heads], before, own).table.items():
                table.setdefault(name, np.zeros(facts["gaps"].shape))[unit, node] = values
        return table

    table = posterior_means(record, rows, quantities)
    table.insert(1, "frailty_sd", np.sqrt(np.maximum(table.pop("square") - table["frailty"] ** 2, 0)))
    return table
