"""`Fit.posterior` and `Fit.forecast`: what a unit's own rows or events say of it."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import normal_quantile, require_choice, warn
from jwc._data.columns import codes, factor_codes, find_labels
from jwc._data.event_log import Log, as_rows, read_log
from jwc._data.inputs import window_columns
from jwc._data.options import Roles
from jwc._data.sequence import Windows, zone_of_starts
from jwc._estimation.data.rows import Rows
from jwc._formulas import column_names
from jwc._formulas.messages import shown
from jwc._prediction.asked import Asked, with_units
from jwc._prediction.events import posterior_of_histories
from jwc._prediction.forecasts import Forecast
from jwc._prediction.new_data import designs_of, has_column, new_frame, new_rows, observed_rows, role_source
from jwc._prediction.posterior import class_log_chances, frailties
from jwc._prediction.predict import INTERVAL, count_points, quantile_levels
from jwc._prediction.random_effects import among_levels, given_history
from jwc._prediction.sequences import after_history
from jwc._results.record import AN_ARRAY, Recipe, Record
from jwc._results.training import Fitted
from jwc._units.history import SLOTS

KINDS = "mean", "var", "rate", "prob", "cdf", "sf", "quantile", "count"
Forecaster = Callable[[str, np.ndarray], np.ndarray]  # from what is wanted, and the counts or levels


class History(NamedTuple):
    rows: Rows
    labels: pd.Index  # of the units
    levels: Any = ()  # of each factor that has random effects
    time_zone: str | None = None  # on whose clock its windows were placed


def of_log(record: Record, log: Any, until: Any, weights: str | None = None) -> History:
    recipe, model = record.recipe, record.recipe.model
    roles = Roles(weights=weights, offset=recipe.roles["offset"], unit=recipe.roles["unit"])
    end = role_source(recipe, "until", until)
    if roles.offset is AN_ARRAY or roles.unit is AN_ARRAY:
        raise ValueError("a history is read by column names, so the fit must have had column names")
    variables = tuple(dict.fromkeys([*recipe.variables, *chain(*model.factors)]))
    found = read_log(log, Log(recipe.response, variables, roles, end, model.time_unit, model.time_zone))
    if found.late and until is None and end not in column_names(log):
        warn(
            f"this log goes on after {end}, where the fit's ended, and those {found.late:,} events are left out: "
            "pass until= for the end of this record"
        )
    selection = as_rows(model, found, SLOTS)
    designs = tuple(None if x is None else x[selection.positions] for x in designs_of(record, found.units))
    return History(Rows(selection.columns, designs), pd.Index(selection.units), selection.levels)


def _zone_in(recipe: Recipe, data: Any) -> str | None:
    """That of the windows' starts, if the data have them."""
    if not recipe.model.time_unit or not has_column(recipe, data, "window_start"):
        return None
    frame = new_frame(recipe, data, recipe.roles["window_start"])
    return zone_of_starts(recipe.roles["window_start"], frame, frame.index)


def history_of(fitted: Fitted, given: Any, purpose: str, until: Any = None) -> History:
    """The fit's own, unless one is `given`."""
    recipe, zone = fitted.record.recipe, fitted.record.recipe.model.time_zone
    if not recipe.model.has_posterior:
        raise ValueError(f"{purpose} needs a fit with groups=, classes= or random effects")
    if until is not None and (given is None or not recipe.model.events):
        raise ValueError("until= goes with a log of events that is given as the history")
    if given is None:
        own = fitted.rows(f"{purpose} without a history")
        found = History(own.rows, own.index if own.units is None else own.units, own.levels, zone)
    elif recipe.model.events:
        found = of_log(fitted.record, given, until)
    else:
        rows, own_rows = observed_rows(fitted.record, given, "a history")
        labels = own_rows.whole_index[own_rows.positions] if own_rows.units is None else own_rows.units
        found = History(rows, labels, own_rows.levels, zone or _zone_in(recipe, given))
    name = recipe.roles["unit"]
    return found._replace(labels=found.labels.rename(name if isinstance(name, str) else found.labels.name))


def posterior(record: Record, history: History) -> pd.DataFrame:
    model, (rows, labels, *_) = record.recipe.model, history
    has_frailties = model.shares_frailty or model.sequence
    if not (model.events or has_frailties or model.classes > 1):
        raise ValueError("the posterior of normal effects is in fit.random_effects")
    tables = []
    if model.classes > 1:
        names = [f"class{number + 1}" for number in range(model.classes)]
        tables.append(pd.DataFrame(np.exp(class_log_chances(record, rows)).T, columns=names))
    if model.events or has_frailties:
        tables.append((posterior_of_histories if model.events else frailties)(record, rows))
    return pd.concat(tables, axis=1).set_axis(labels)


def _next_windows(fitted: Fitted, history: History, time: Any, offset: Any, age: Any) -> Asked:
    """One for each unit, with the covariates of its last row."""
    past, labels = history.rows, history.labels
    if fitted.record.recipe.model.effects and not fitted.record.recipe.model.nests_units:
        raise ValueError("a forecast with random effects needs new rows, with their groups")
    last = past.last_of_members()
    given = {"log_time": time, "offset": offset, "age": age}
    columns = window_columns(Roles(time, offset=offset, age=age), None, labels)
    kept = {name: x for name, x in last.columns.items() if name.startswith(("log_time", "offset", "level:", "effect:"))}
    columns = kept | {name: values for name, values in columns.items() if given[name] is not None}
    rows = Rows(columns | {"weight": np.ones(len(last)), "unit": np.arange(len(last))}, last.designs)
    return Asked(rows, labels, labels, history.levels)


def _of_windows(fitted: Fitted, history: History, data: Any, given: dict[str, Any]) -> tuple[Forecaster, pd.Index]:
    record, recipe, model, past = fitted.record, fitted.record.recipe, fitted.record.recipe.model, history.rows
    if model.units is None:
        raise ValueError("a forecast needs groups=, to tell whose the new rows are. Each row may be a group of its own")
    if given["age"] is not None:
        model.alone(aged=True)  # which refuses a model that takes no age
        if model.zeros:
            raise ValueError("a forecast with age= cannot allow for extra zeros, which the wait so far would rule out")
    if data is None:
        asked = _next_windows(fitted, history, given["time"], given["offset"], given["age"])
    elif model.sequence:
        if history.time_zone is None and _zone_in(recipe, data) is not None:
            warn("the new windows have a time zone and the history has none, so their local times are used")
        fitted = replace(fitted, record=record.with_model(time_zone=history.time_zone))
        own = {role: recipe.roles[role] for role in ("age", "window_start") if has_column(recipe, data, role)}
        asked = with_units(fitted, data, **given | own | ({} if given["age"] is None else {"age": given["age"]}))
    else:
        asked = with_units(fitted, data, **given)
    if model.nodes == 1:
        margins = given_history(record, past, history.levels, asked)

        def of_margins(which: str, points: np.ndarray) -> np.ndarray:
            if which in ("mean", "var", "rate"):
                return (margins.rate() if which == "rate" else margins.at(which))[0]
            return np.concatenate([block[0] for _, block in margins.grid(which, points)])

        return of_margins, asked.index
    rows, known = among_levels(history.levels, asked), find_labels("group", history.labels, pd.Index(asked.units))
    if model.sequence:
        if given["age"] is not None and (known >= 0).any():
            raise ValueError("a unit's record already tells of its gap in progress: give age= only for new units")
        last = past.last_of_members().columns
        windows = Windows(np.append(last["start"], np.nan), np.append(np.exp(last["log_time"]), np.nan))
        rows = after_history(record, rows, windows.pick(known), pd.Index(asked.units))
    return Forecast(record, past, rows, known[rows.columns["unit"]]), asked.index


def _of_events(
    record: Record, history: History | None, data: Any, given: dict[str, Any]
) -> tuple[Forecaster, pd.Index]:
    """For every unit of the history, or for those of `data`. A unit with no history has just had its first event."""
    recipe, time = record.recipe, given["time"]
    if given["age"] is not None:
        raise ValueError("a log of events tells each unit's age, so a forecast from it takes no age=")
    if data is None and history is None:
        raise ValueError(
            "predict is for new units, so on a log of events it needs data with their covariates. For the units that "
            "were fitted, call forecast(time=...)"
        )
    if time is None:
        raise ValueError("a model of events needs time=, the length of the future to predict")
    if data is None:
        assert history is not None
        if given["offset"] is not None or given["units"] is not None:
            raise ValueError("offset= and units= go with data")
        heads, window = history.rows[history.rows.member_starts()], window_columns(Roles(time), None, history.labels)
        rows = heads.with_columns(log_time=window["log_time"])
        return Forecast(record, history.rows, rows, np.arange(len(rows))), history.labels
    source = None if history is None else role_source(recipe, "unit", given["units"], "groups")
    factors = recipe.model.factors
    rows, frame = new_rows(record, data, time, given["offset"], source, *chain(*factors if history else ()))
    if history is None:
        return Forecast.with_no_past(record, rows), frame.index
    numbers, labels = codes("groups", source, frame, frame.index)
    if factors:
        level, levels = factor_codes(factors[0], frame, frame.index)
        known = np.append(find_labels("group", history.levels[0], levels), -1)[level]
        new = len(history.levels[0]) + np.arange(len(rows))
        rows = rows.with_columns(**{"effect:0": np.where(known < 0, new, known)})
    unit = np.append(find_labels("group", history.labels, labels), -1)[numbers]
    return Forecast(record, history.rows, rows, unit), frame.index


def _warn_of_lost(forecaster: Forecaster, values: np.ndarray, index: pd.Index) -> None:
    """A row whose forecast cannot be computed gets NaN, and does not stop the others."""
    if isinstance(forecaster, Forecast) and (lost := np.isnan(values.T) & forecaster.usable).any():
        lost, model = lost.reshape(-1, len(index)).any(axis=0), forecaster.model
        limit = f"This family has probabilities for counts to {model.base.law.max_count:,}: try a shorter time"
        warn(
            f"{lost.sum():,} of the forecasts cannot be computed accurately, and are NaN. The first is that of "
            f"{shown(index[lost.argmax()])}. {model.kind.refusal.capitalize() or limit}"
        )


def forecast(
    fitted: Fitted, history: History | None, data: Any, which: str, counts: Any, q: Any, alpha: float, **given: Any
) -> Any:
    """`given` are the time, the offset, the age and the units."""
    require_choice("which", which, KINDS)
    record = fitted.record
    if record.recipe.model.events:
        of_rows, index = _of_events(record, history, data, given | ({"time": 1.0} if which == "rate" else {}))
    else:
        assert history is not None
        of_rows, index = _of_windows(fitted, history, data, given)
    points = quantile_levels(q) if which == "quantile" else count_points(counts, record.max_count)
    if which == "count":
        normal_quantile(alpha)
        ends = of_rows("quantile", np.array([alpha / 2, 1 - alpha / 2]))
        table = np.column_stack([of_rows("mean", points), np.sqrt(of_rows("var", points)), ends])
        _warn_of_lost(of_rows, table, index)
        return pd.DataFrame(table, index, INTERVAL)
    values = of_rows(which, points)
    _warn_of_lost(of_rows, values, index)
    if values.ndim == 1 or (which == "quantile" and not np.ndim(q)):
        return pd.Series(values.reshape(len(index)), index, name=which)
    return pd.DataFrame(
        values, index, pd.Index(points, name="q") if which == "quantile" else pd.Index(points.astype(int), name="count")
    )
