"""A window of a process that began before it, when nothing is known of the time between."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jwc._data.sequence import Windows, holes_before
from jwc._estimation.data.rows import Rows
from jwc._families.model import Model
from jwc._formulas.messages import shown
from jwc._likelihoods.independent import Columns
from jwc._results.record import Record

from .filters import log_speed
from .forecasts import Forecast, quantiles
from .margins import Margins, predictors_of

_SMALL = 1e-3  # a cdf below this is added up, since it has few digits left as a complement


def _require_steady_slopes(model: Model, unit: np.ndarray, predictors: dict[str, np.ndarray]) -> None:
    for name in model.loadings:
        if (pd.Series(predictors[name]).groupby(unit).agg(lambda x: x.max() - x.min()) > 1e-12).any():
            raise ValueError(
                "with a random slope, a window is predicted after other new windows of its unit only if that slope's "
                "covariate is the same in all of them. Ask for each by itself, or use simulate"
            )


def _delays(columns: Columns, speed: np.ndarray) -> dict[str, np.ndarray]:
    order = np.lexsort((columns["start"], columns["unit"]))
    hole, time = columns["hole"], np.exp(columns["log_time"])

    def so_far(values: np.ndarray) -> np.ndarray:
        own = pd.Series(np.nan_to_num(values * speed)[order])
        total = np.empty(len(order))
        total[order] = own.groupby(columns["unit"][order]).cumsum()
        return total / speed

    delay = so_far(hole + time) - time
    found = {"delay": np.where(np.isnan(hole), np.where(time > 0, np.nan, 0), np.where(delay > 1e-12 * time, delay, 0))}
    return found | ({"age": so_far(columns["age"])} if "age" in columns else {})


def with_delays(record: Record, rows: Rows) -> Rows:
    """Each row's "delay" is all that has passed in its unit, and its "age" the unit's first, at the row's own speed.

    Speeds differ by class, so those of the class k are in the columns "delay:k" and "age:k" too.
    """
    model, predictors = record.recipe.model, predictors_of(record, rows)
    _require_steady_slopes(model, rows.columns["unit"], predictors)
    speeds = np.exp(log_speed(model, rows.columns, list(predictors.values())))
    found = [_delays(rows.columns, speed) for speed in speeds]
    by_class = {f"{name}:{number}": x for number, own in enumerate(found) for name, x in own.items()}
    return rows.with_columns(**found[0], **by_class)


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
    by_class = {name: x for name, x in found.items() if name.startswith(("delay:", "age:"))}
    return rows.with_columns(hole=found["delay"], age=np.where(np.isnan(age), np.nan, found["age"]), **by_class)


@dataclass(frozen=True)
class ProcessMargins(Margins):
    """For rows `with_delays`."""

    def without_designs(self) -> Margins:
        return self

    def _of_block(self, kind: str, block: np.ndarray, at: np.ndarray, order: int, key: tuple | None) -> np.ndarray:
        if order:
            raise ValueError(
                "in a sequence that starts fresh, a window's prediction depends on all the windows before it, and has "
                "no standard error here: use the bootstrap, or stationary=True"
            )
        rows, at = self.rows[block], at[block]
        forecast = Forecast.with_no_past(self.record, rows.with_columns(hole=rows.columns["delay"]))
        if kind in ("mean", "var"):
            found = forecast(kind, at)
        elif kind == "quantile":
            found = quantiles(lambda own, count: forecast.expected("reach", count, own), at[:, None], np.inf)[:, 0]
        else:
            found = forecast.expected("prob" if kind == "prob" else "reach", at + (kind in ("sf", "cdf")))
        if kind == "cdf":
            found = 1 - found
            for place in np.flatnonzero(found < _SMALL):
                counts = np.arange(at[place] + 1)
                found[place] = forecast.expected("prob", counts, place.repeat(len(counts))).sum()
        if np.isnan(found).any():
            reason = self.record.recipe.model.kind.refusal
            raise ValueError(f"the {kind} of some rows cannot be computed accurately: {reason}")
        return found[None]
