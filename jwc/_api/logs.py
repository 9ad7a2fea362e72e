"""What only the fit of a log has: `Fit.holdout`, and its forms of `simulate` and `residuals`."""

from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import require_whole
from jwc._data.columns import find_labels
from jwc._data.event_log import Histories
from jwc._data.log_rows import unpacked
from jwc._data.spells import Stretches
from jwc._formulas.messages import shown
from jwc._prediction.log_draws import draw_events
from jwc._prediction.log_residuals import gap_residuals
from jwc._results.record import AN_ARRAY, Recipe, Record
from jwc._results.training import Fitted

from . import forecasting
from .histories import History, history_of, read_as_fitted, timing_of


def residuals(record: Record, history: History, kind: str, seed: int) -> pd.Series:
    if kind != "quantile":
        raise ValueError(
            f"residuals of the kind {kind!r} need counts in windows, and the model is of a log of events: use "
            'residuals("quantile")'
        )
    rng = np.random.default_rng(require_whole("seed", seed, 0))
    unit, number, scores = gap_residuals(record, history.rows, rng)
    index = pd.MultiIndex.from_arrays([history.labels[unit], number], names=[history.labels.name, "gap"])
    return pd.Series(scores, index, name=kind)


def _name(recipe: Recipe, role: str) -> str | None:
    """Of the column that a written log has for a role, if it needs one."""
    given = recipe.roles.get(role)
    if given is AN_ARRAY:
        return role
    return given if isinstance(given, str) and (role != "start" or recipe.roles["start_in"] != "call") else None


def _entries(drawn: Stretches, has_start: bool, has_status: bool) -> pd.DataFrame:
    """The rows of a log, in order: each one's "stretch", its "time" since the unit's start, and its "status"."""
    stretch = np.arange(len(drawn.unit))
    parts = [pd.DataFrame({"stretch": stretch.repeat(drawn.sizes), "time": drawn.times, "status": 1})]
    if not has_start:  # the event that starts the process
        parts.insert(0, pd.DataFrame({"stretch": stretch[drawn.first], "time": 0.0, "status": 1}))
    if has_status:
        parts.append(pd.DataFrame({"stretch": stretch, "time": drawn.end, "status": 0}))
    elif has_start:  # a unit with no event has a row with no time
        parts.append(pd.DataFrame({"stretch": stretch[drawn.sizes == 0], "time": np.nan, "status": 0}))
    return pd.concat(parts).sort_values("stretch", kind="stable")


def _written(recipe: Recipe, table: pd.DataFrame, start: np.ndarray, drawn: Stretches) -> pd.DataFrame:
    """In the layout that was fitted. `table` and `start` are of each stretch."""
    roles, timing = recipe.roles, timing_of(recipe)
    entries = _entries(drawn, roles.get("start") is not None, roles["event"] is not None)
    stretch, time, status = (entries[name].to_numpy() for name in entries)
    opens = np.where(np.diff(stretch, prepend=-1) == 0, np.roll(time, 1), drawn.begin[stretch])
    columns = {
        _name(recipe, "unit"): table.index[stretch],
        _name(recipe, "start"): timing.written(start[stretch] + opens * (roles["start_in"] == "rows")),
        recipe.response: timing.written(start[stretch] + time),
        _name(recipe, "event"): status,
    }
    columns |= {name: table[name].array[stretch] for name in table if name not in columns}
    # Rounding can write a very early event as the time at which its stretch begins, and no log may have that.
    is_at_begin = columns[recipe.response] == timing.written((start + drawn.begin)[stretch])
    log = pd.DataFrame({name: values for name, values in columns.items() if name is not None})
    return log[~(is_at_begin & (status == 1) & (time > 0))]


def simulate(fitted: Fitted, history: History, draws: int | None, seed: int) -> pd.DataFrame:
    record, rng = fitted.record, np.random.default_rng(require_whole("seed", seed, 0))
    if "origin" not in record.recipe.roles:
        raise ValueError("this model was saved by an earlier jwc, and does not know its log's layout: fit it again")
    assert history.table is not None
    heads, stretches = unpacked(history.rows)
    given = record.recipe, history.table.iloc[heads.columns["stretch"]], heads.columns["start"]
    size = 1 if draws is None else require_whole("draws", draws, 1)
    logs = [_written(*given, draw_events(record, heads, stretches, rng)) for _ in range(size)]
    if draws is None:
        return logs[0].reset_index(drop=True)
    return pd.concat(logs, keys=range(size), names=["draw", None]).droplevel(1)


def _past(fitted: Fitted, log: Any, found: Histories) -> History:
    """The log's own, if it goes back to before the fit's ended. Otherwise the fit's."""
    recipe = fitted.record.recipe
    if recipe.roles["until"] not in (None, AN_ARRAY):
        try:
            return history_of(fitted, log, "holdout", quiet=True)
        except ValueError:
            if fitted.training is None:
                raise
    history = history_of(fitted, None, "holdout, for a fit with no until=,")
    if (find_labels("group", history.labels, found.labels) < 0).all():
        raise ValueError(f"none of the log's units, such as {shown(found.labels[0])}, is one of the fit's")
    return history


def _time_at_risk(record: Record, history: History, found: Histories, unit: np.ndarray) -> np.ndarray:
    """After each unit's past. With a trend it is the time that would take its clock as far, with no break."""
    last, stretches = history.rows.last_of_members().columns, found.stretches
    start, so_far, known = last["start"], last["stop"], unit[stretches.unit] >= 0
    own, first = unit[stretches.unit][known], stretches.first[known]
    begin, end = (np.maximum(x[known] - start[own], so_far[own]) for x in (stretches.begin, stretches.end))
    if found.start_in != "rows":  # a unit is at risk from where its past ends
        begin[first] = so_far[own[first]]
    has_break = begin > np.where(first, so_far[own], np.roll(end, 1))
    if record.recipe.model.trend and "trend" not in record.index and has_break.any():
        raise ValueError("holdout cannot follow classes with trends of their own through time out of risk")
    trend = record.params.get("trend", 1.0) if record.recipe.model.trend else 1.0
    on_clock = np.bincount(own, end**trend - begin**trend, len(so_far))
    time = np.where(on_clock > 0, (so_far**trend + on_clock) ** (1 / trend) - so_far, 0)
    if record.recipe.roles.get("event") is None:  # a unit with no row has had no event
        absent = np.flatnonzero(np.bincount(own, minlength=len(time)) == 0)
        if len(absent) and np.ptp(stretches.end):
            raise ValueError(f"until is a column, and the log has no row of {shown(history.labels[absent[0]])} for it")
        time[absent] = stretches.end[0] - start[absent] - so_far[absent]
    return np.maximum(time, 0)


def holdout(fitted: Fitted, log: Any, until: Any) -> pd.DataFrame:
    record, recipe = fitted.record, fitted.record.recipe
    if not recipe.model.events:
        raise ValueError("holdout is for a log of events. For counts, set forecast or predict beside the new rows")
    if until is None and recipe.roles.get("event") is None:
        raise ValueError("holdout needs until=, for the end of the time that was held out")
    found = read_as_fitted(record, log, until)
    if recipe.roles.get("origin") is None and found.timing.origin is not None:
        raise ValueError("this model was saved by an earlier jwc, and does not know its log's dates: fit it again")
    history = _past(fitted, log, found)
    unit, last = find_labels("group", history.labels, found.labels), history.rows.last_of_members().columns
    time = _time_at_risk(record, history, found, unit)
    if not time.any():
        raise ValueError("no unit is at risk after its past ends: give a log that goes on, and a later until=")

    spells, ends = found.spells, np.full(len(found.labels), -np.inf)
    ends[found.stretches.unit] = found.stretches.end
    own = unit[spells.unit]
    is_later = spells.is_event & (own >= 0) & (spells.stop - last["start"][own] > last["stop"][own])
    is_later &= spells.stop <= ends[spells.unit]
    if recipe.model.resolution is None:  # as in the fit, events at one time count once
        is_later &= (np.diff(spells.unit, prepend=-1) != 0) | (np.diff(spells.stop, prepend=-np.inf) > 0)
    table = {
        "events": np.add.reduceat(history.rows.columns["count"], history.rows.member_starts()).astype(int),
        "forecast": forecasting.forecast(fitted, history, None, forecasting.Question(), time=time).to_numpy(),
        "actual": np.bincount(own[is_later], minlength=len(time)),
    }
    return pd.DataFrame(table, history.labels)
