"""A window of a process that began before it, when nothing is known of the time between."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jwc._data.sequence import Windows, holes_before
from jwc._estimation.data.rows import Rows
from jwc._formulas.messages import shown
from jwc._results.record import Record

from .margins import Margins, predictors_of
from .units import Predictive, in_blocks, require_few_events

_SMALL = 1e-3  # a cdf below this is added up, since it has few digits left as a complement


def with_delays(record: Record, rows: Rows) -> Rows:
    """Each row's "delay" is all that has passed in its unit, and its "age" the unit's first, at the row's own speed."""
    columns, order = rows.columns, np.lexsort((rows.columns["start"], rows.columns["unit"]))
    speed = np.exp(record.recipe.model.likelihood().log_speed(columns, list(predictors_of(record, rows).values())))
    hole, time = columns["hole"], np.exp(columns["log_time"])

    def so_far(values: np.ndarray) -> np.ndarray:
        own = pd.Series(np.nan_to_num(values * speed)[order])
        total = np.empty(len(order))
        total[order] = own.groupby(columns["unit"][order]).cumsum()
        return total / speed

    delay = so_far(hole + time) - time
    found = {"delay": np.where(np.isnan(hole), np.where(time > 0, np.nan, 0), np.where(delay > 1e-12 * time, delay, 0))}
    return rows.with_columns(**found, **({"age": so_far(columns["age"])} if "age" in columns else {}))


def after_history(record: Record, rows: Rows, last: Windows, labels: pd.Index) -> Rows:
    """New rows, each with the whole time since its unit's `last` window as its hole. That is NaN for a unit with none.

    Windows that follow each other pass at their own speeds. If a unit's overlap, each is taken by itself.
    """
    columns, unit, time_unit = rows.columns, rows.columns["unit"], record.recipe.model.time_unit
    ends = last.start + last.time
    start = columns.get("start", np.nan_to_num(ends)[unit])
    windows, order = Windows(start, np.exp(columns["log_time"])), np.lexsort((start, unit))
    heads = order[np.diff(unit[order], prepend=-1) != 0]
    last = Windows(np.where(np.isnan(ends), start[heads], last.start), np.nan_to_num(last.time))
    alone = holes_before(np.arange(len(rows)), windows, last.pick(unit), time_unit)
    if (alone < 0).any():
        raise ValueError(f"a new window of {shown(labels[unit[np.argmax(alone < 0)]])} starts before its record ends")
    hole = np.empty(len(rows))
    hole[order] = holes_before(unit[order], windows.pick(order), last, time_unit)
    apart = np.isin(unit, unit[~(hole >= 0) | np.isnan(predictors_of(record, rows)["rate"] + columns["offset"])])
    age = np.where(np.isnan(ends), columns.get("age", np.zeros(len(rows)))[heads], 0)[unit]
    own = {"unit": np.where(apart, len(ends) + np.arange(len(rows)), unit), "hole": np.where(apart, alone, hole)}
    first = apart | np.isin(np.arange(len(rows)), heads)
    found = with_delays(record, rows.with_columns(**own, start=start, age=np.where(first, age, 0))).columns
    return rows.with_columns(hole=found["delay"], age=np.where(np.isnan(age), np.nan, found["age"]))


@dataclass(frozen=True)
class ProcessMargins(Margins):
    """For rows `with_delays`."""

    def _expected(self, query: Any, block: np.ndarray, count: Any, censored: bool = False) -> np.ndarray:
        own, ones = self.without_designs()[block], np.ones(len(block))
        columns = {"hole": own.rows.columns["delay"], "count": count * ones, "censored": censored * ones}
        rows = own.rows.with_columns(**columns, first=ones, query=ones)
        require_few_events(self.record.recipe.model, rows.columns, list(own.predictors.values()))
        likelihood = replace(self.record.recipe.model.likelihood(), query=query)
        return np.exp(in_blocks(likelihood, rows, list(own.predictors.values())))

    def _reach(self, block: np.ndarray, count: np.ndarray) -> np.ndarray:
        found = np.ones(len(block))
        found[count > 0] = self._expected(None, block[count > 0], count[count > 0], censored=True)
        return np.minimum(found, 1)

    def _cdf(self, block: np.ndarray, count: np.ndarray) -> np.ndarray:
        found = 1 - self._reach(block, count + 1)
        for place in np.flatnonzero(found < _SMALL):
            counts = np.arange(count[place] + 1)
            found[place] = self._expected(None, block[place].repeat(len(counts)), counts).sum()
        return found

    def _of_block(self, kind: str, block: np.ndarray, at: np.ndarray, order: int, key: tuple | None) -> np.ndarray:
        if order:
            raise ValueError(
                "in a sequence that starts fresh, a window's prediction depends on all the windows before it, and has "
                "no standard error here: use the bootstrap, or stationary=True"
            )
        if kind in ("mean", "var"):
            mean = self._expected("mean", block, 0)
            return (mean if kind == "mean" else self._expected("square", block, 0) - mean * mean)[None]
        if kind == "quantile":
            return Predictive(lambda count: self._reach(block, count)).quantile(at[block], np.zeros(len(block)))[None]  # type: ignore[return-value]
        if kind in ("reach", "sf"):
            return self._reach(block, at[block] + (kind == "sf"))[None]
        return (self._cdf(block, at[block]) if kind == "cdf" else self._expected(None, block, at[block]))[None]
