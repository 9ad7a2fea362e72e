"""`Fit.forecast`: new windows, given their units' rows or events."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import normal_quantile, require_choice, warn
from jwc._data.columns import codes, factor_codes, find_labels, is_scalar
from jwc._data.inputs import window_columns
from jwc._data.options import Roles
from jwc._data.sequence import Windows
from jwc._estimation.data.rows import Rows, concatenate
from jwc._families.model import Model
from jwc._formulas.messages import shown
from jwc._prediction.asked import Asked, with_units
from jwc._prediction.discounted import discounted
from jwc._prediction.forecasts import Forecast
from jwc._prediction.new_data import has_column, new_rows, role_source
from jwc._prediction.predict import INTERVAL, count_points, quantile_levels
from jwc._prediction.random_effects import among_levels, given_history
from jwc._prediction.sequences import after_history
from jwc._prediction.totals import Total
from jwc._results.record import Record
from jwc._results.training import Fitted

from .histories import History, zone_in

KINDS = "mean", "var", "rate", "prob", "cdf", "sf", "quantile", "count"
_TOTAL = pd.Index(["total"])
Forecaster = Callable[[str, np.ndarray], np.ndarray]  # from what is wanted, and the counts or levels


class Question(NamedTuple):
    """As in `Fit.forecast`."""

    which: str = "mean"
    counts: Any = None
    q: Any = None
    alpha: float = 0.05
    horizons: Any = None
    discount: float | None = None
    total: bool = False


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
        if history.time_zone is None and zone_in(recipe, data) is not None:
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
) -> tuple[Rows, np.ndarray, pd.Index]:
    """A row for every unit of the history, or for those of `data`; and its unit there, or −1 for one that is new."""
    recipe, time = record.recipe, given["time"]
    if given["age"] is not None:
        raise ValueError("a log of events tells each unit's age, so a forecast from it takes no age=")
    if data is None and history is None:
        raise ValueError(
            "predict is for new units, so on a log of events it needs data with their covariates. For the units that "
            "were fitted, call forecast(time=...)"
        )
    if time is None:
        raise ValueError("a model of events needs time=, the length of the future to predict, or horizons=")
    if data is None:
        assert history is not None
        if given["offset"] is not None or given["units"] is not None:
            raise ValueError("offset= and units= go with data")
        last, window = history.rows.last_of_members(), window_columns(Roles(time), None, history.labels)
        return last.with_columns(log_time=window["log_time"]), np.arange(len(last)), history.labels
    source = None if history is None else role_source(recipe, "unit", given["units"], "groups")
    factors = recipe.model.factors
    rows, frame = new_rows(record, data, time, given["offset"], source, *chain(*factors if history else ()))
    if history is None:
        return rows, np.full(len(rows), -1), frame.index
    numbers, labels = codes("groups", source, frame, frame.index)
    if factors:
        level, levels = factor_codes(factors[0], frame, frame.index)
        known = np.append(find_labels("group", history.levels[0], levels), -1)[level]
        new = len(history.levels[0]) + np.arange(len(rows))
        rows = rows.with_columns(**{"effect:0": np.where(known < 0, new, known)})
    return rows, np.append(find_labels("group", history.labels, labels), -1)[numbers], frame.index


def _warn_of_lost(model: Model, lost: np.ndarray, index: pd.Index) -> None:
    """A row whose forecast cannot be computed gets NaN, and does not stop the others."""
    if lost.any():
        limit = f"This family has probabilities for counts to {model.base.law.max_count:,}: try a shorter time"
        warn(
            f"{lost.sum():,} of the forecasts cannot be computed accurately, and are NaN. The first is that of "
            f"{shown(index[lost.argmax()])}. {model.kind.refusal.capitalize() or limit}"
        )


def _answers(record: Record, of_rows: Forecaster, index: pd.Index, asked: Question) -> Any:
    which = asked.which
    points = quantile_levels(asked.q) if which == "quantile" else count_points(asked.counts, record.max_count)
    if which == "count":
        ends = of_rows("quantile", np.array([asked.alpha / 2, 1 - asked.alpha / 2]))
        values = np.column_stack([of_rows("mean", points), np.sqrt(of_rows("var", points)), ends])
    else:
        values = of_rows(which, points)
    if isinstance(of_rows, Forecast):
        is_nan = np.isnan(values).any(axis=tuple(range(1, values.ndim)))
        _warn_of_lost(record.recipe.model, is_nan & of_rows.usable, index)
    if values.ndim == 1 or (which == "quantile" and not np.ndim(asked.q)):
        return pd.Series(values.reshape(len(index)), index, name=which)
    columns = pd.Index(points, name="q") if which == "quantile" else pd.Index(points.astype(int), name="count")
    return pd.DataFrame(values, index, INTERVAL if which == "count" else columns)


def _checked(record: Record, asked: Question, time: Any) -> list[Any]:
    """Each horizon, or the one time."""
    require_choice("which", asked.which, KINDS)
    if asked.which == "count":
        normal_quantile(asked.alpha)
    discount, is_log = asked.discount, record.recipe.model.events
    rules = {
        "discount= and total= are for a log of events": not is_log and (discount is not None or asked.total),
        "give time= or horizons=, and not both": asked.horizons is not None and time is not None,
        'which="rate" has no horizons, discount or total': asked.which == "rate"
        and (asked.horizons is not None or discount is not None or asked.total),
        'discount= gives only the mean: leave which= at "mean"': discount is not None and asked.which != "mean",
        f"discount must be a rate for each unit of time, 0 or more, not {discount!r}": discount is not None
        and not (is_scalar(discount) and 0 <= discount < np.inf),
    }
    for reason in (reason for reason, holds in rules.items() if holds):
        raise ValueError(reason)
    times = [time] if asked.horizons is None else np.atleast_1d(np.asarray(asked.horizons)).tolist()
    if asked.horizons is not None and not (times and all(is_scalar(x) and x >= 0 for x in times)):
        raise ValueError(f"horizons must be a list of times, none of them negative, not {asked.horizons!r}")
    if is_log and not discount and any(is_scalar(x) and x == np.inf for x in times):
        raise ValueError("time must be finite, unless there is a discount= above 0")
    return times


def _totals(record: Record, forecast: Forecast, by_horizon: list[np.ndarray], asked: Question) -> list[Any]:
    if asked.which in ("prob", "cdf", "sf") and asked.counts is None:
        raise ValueError("the probabilities of a total need counts=, for the totals that are wanted")
    found = [_answers(record, Total(forecast, places), _TOTAL, asked) for places in by_horizon]
    _warn_of_lost(record.recipe.model, np.array([any(own.isna().to_numpy().any() for own in found)]), _TOTAL)
    return found


def _from_log(
    record: Record, history: History | None, data: Any, asked: Question, times: list[Any], given: dict[str, Any]
) -> list[Any]:
    """The answers at each horizon. They are the rows of one forecast, and so share its curves and its posteriors."""
    is_endless = [is_scalar(time) and time == np.inf for time in times]
    windows = [1.0 if endless else time for time, endless in zip(times, is_endless, strict=True)]
    each = [_of_events(record, history, data, given | {"time": window}) for window in windows]
    rows, (first, unit, index) = concatenate([own for own, *_ in each]), each[0]
    if history is None:
        forecast = Forecast.with_no_past(record, rows)
    else:
        forecast = Forecast(record, history.rows, rows, np.tile(unit, len(times)))
    by_horizon, labels = np.split(np.arange(len(rows)), len(times)), index[np.tile(np.arange(len(index)), len(times))]
    if asked.total and (not len(rows) or not forecast.usable.all() or pd.Index(unit[unit >= 0]).has_duplicates):
        raise ValueError("a total needs one row for each unit, and no missing value")
    if asked.discount:
        horizon = np.where(np.repeat(is_endless, len(index)), np.inf, np.exp(rows.columns["log_time"]))
        values = discounted(lambda places, time: forecast.expected("mean by", time, places), horizon, asked.discount)
        _warn_of_lost(record.recipe.model, np.isnan(values) & forecast.usable, labels)
        if asked.total:
            return [pd.Series(first.columns["weight"] @ values[places], _TOTAL, name="mean") for places in by_horizon]
        return [pd.Series(values[places], index, name="mean") for places in by_horizon]
    if asked.total:
        return _totals(record, forecast, by_horizon, asked)
    table = _answers(record, forecast, labels, asked)
    return [table.iloc[places].set_axis(index) for places in by_horizon]


def forecast(fitted: Fitted, history: History | None, data: Any, asked: Question, **given: Any) -> Any:
    """`given` may hold the time, the offset, the age and the units."""
    record, given = fitted.record, dict.fromkeys(("time", "offset", "age", "units")) | given
    times = _checked(record, asked, given["time"])
    if record.recipe.model.events:
        found = _from_log(record, history, data, asked, [1.0] if asked.which == "rate" else times, given)
    else:
        assert history is not None
        found = [_answers(record, *_of_windows(fitted, history, data, given | {"time": x}), asked) for x in times]
    return found[0] if asked.horizons is None else pd.concat(found, axis=1, keys=times, names=["horizon"])
