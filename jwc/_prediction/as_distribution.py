"""A fitted model as a distribution."""

from dataclasses import replace
from typing import Any

import numpy as np

from jwc._distributions import counts, renewal, wrappers
from jwc._distributions.fitted import FittedCounts, FittedHistories, FittedUnits
from jwc._distributions.processes import EventHistory, Panel, WindowSequence
from jwc._estimation.data.rows import Rows
from jwc._estimation.passes.chunks import without_nothings
from jwc._families.model import Model
from jwc._likelihoods.independent import as_recorded
from jwc._programs.arrays import log_sigmoid, namespace

from .at_params import AtParams
from .margins import predictors_of

_CLASSES = {
    "poisson": counts.Poisson,
    "negbin": counts.NegativeBinomial,
    "weibull": counts.WeibullCount,
    "weibull-gamma": counts.WeibullGammaCount,
    "gamma": counts.GammaCount,
}
_WINDOWS = "log_time", "offset", "age", "hole"  # the columns that describe one
_FARTHEST = 80.0  # of a log-rate whose rate float32 can hold
_CERTAIN = 40.0  # stands for an infinite absorbed effect


def _padded(places: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """[group, member]: the places of each group's members, and then −1."""
    sizes = np.diff(starts, append=len(places))
    slots = np.arange(sizes.max(initial=1))
    found = places[np.minimum(starts[:, None] + slots, len(places) - 1)]
    found[slots >= sizes[:, None]] = -1
    return found


def _layout(model: Model, rows: Rows) -> np.ndarray:
    """The place of each row: [row], [unit, row] or [level, unit, row]. A history has one row."""
    if model.units is None:
        return np.arange(len(rows))
    starts = rows.member_starts()
    places = starts[:, None] if model.events else _padded(np.arange(len(rows)), starts)
    return _padded(places, np.flatnonzero(rows.columns["first"][starts])) if model.nests_units else places


def _of_counts(model: Model, columns: dict[str, Any], rate: Any, zero: Any, parameters: dict[str, Any]) -> Any:
    """For rows that stand alone, given their class."""
    window = {"time": np.exp(columns["log_time"])} | ({"age": columns["age"]} if "age" in columns else {})
    if model.stationary:
        gaps = "weibull" if model.family == "weibull-gamma" else model.family
        found: Any = renewal.StationaryCount(rate, gaps, **window, **parameters)
    elif model.family in _CLASSES:
        method = {"method": "series"} if model.method == "series" else {}
        found = _CLASSES[str(model.family)](rate, **window, **parameters, **method)
    else:
        found = renewal.RenewalCount(rate, model.family, **window, **parameters)
    if model.min_count or model.max_count:
        found = wrappers.Truncated(found, model.min_count, model.max_count)
    if model.zeros:
        chance = namespace(zero).exp(log_sigmoid(zero))
        found = (wrappers.Hurdle if model.zeros == "hurdle" else wrappers.ZeroInflated)(found, chance)
    return wrappers.Censored(found, columns["limit"]) if "limit" in columns else found


def _in_class(model: Model, columns: dict[str, Any], rate: Any, parameters: dict[str, Any]) -> Any:
    zero = parameters.pop("zero", None)
    if model.units is None:
        return _of_counts(model, columns, rate, zero, parameters)

    def of_unit(value: Any) -> Any:
        return value[..., 0] if np.ndim(value) else value

    gaps, r = model.given_frailty(), of_unit(parameters.pop("r")) if model.shares_frailty else None
    if not (model.events or model.sequence):
        return Panel(_of_counts(gaps, columns, rate, zero, parameters), r)
    own = {name.removeprefix("dropout:"): of_unit(value) for name, value in parameters.items()}
    if model.events:
        return EventHistory(of_unit(rate), gaps.family, r, model.dropout, resolution=model.resolution, **own)
    time, hole = (x * columns["present"] for x in (np.exp(columns["log_time"]), columns.get("hole", 0.0)))
    own |= {"hole": hole} if "hole" in columns else {}
    return WindowSequence(rate, gaps.family, time, r, of_unit(columns.get("age", 0.0)), model.stationary, **own)


def _by_constructors(at: AtParams, columns: dict[str, Any], predictors: list[Any]) -> Any:
    model, xp = at.record.recipe.model, namespace(*predictors)
    _, in_classes, log_shares = zip(*model.likelihood().in_classes(predictors), strict=True)
    class_axis = -1 if model.units is None else -2

    def with_classes(*values: Any) -> Any:
        """What the classes share has the length 1 along their axis."""
        first = values[0]
        if model.classes == 1 or all(x is first for x in values):
            return (
                first if model.classes == 1 or not np.ndim(first) else namespace(first).expand_dims(first, class_axis)
            )
        return xp.stack([xp.reshape(x, np.shape(x) or [1] * (-class_axis - 1)) for x in values], class_axis)

    log_rate, *others = (with_classes(*same) for same in zip(*in_classes, strict=True))
    parameters = {
        own.name: own.regression_link.value(value) if own.regression_link and own.name in model.regressed else value
        for own, value in zip(model.row_parameters, others, strict=True)
    }
    by_class = {name: with_classes(x) for name, x in columns.items()}
    found = _in_class(model, by_class, xp.exp(log_rate + by_class["offset"]), parameters)
    if model.classes == 1:
        return found
    if "age" in columns:  # the wait so far tells of the class
        likelihood, waits = at.without_links(model.alone(aged=False).within().likelihood()), []
        for given in in_classes:
            own_rate, extras, _ = likelihood.parameters(columns, given[: 1 + len(likelihood.links)])
            waits.append(likelihood.law.log_waited(own_rate, columns["age"], *extras))
        log_shares = tuple(log_share + waited for log_share, waited in zip(log_shares, waits, strict=True))
    stacked = xp.stack([x if model.units is None else x[:, 0] for x in log_shares], axis=-1)
    shares = xp.exp(stacked - stacked.max(axis=-1, keepdims=True))
    return wrappers.Mixture(found, shares / shares.sum(axis=-1, keepdims=True))


def _has_constructors(at: AtParams) -> bool:
    """No constructor takes pairs, normal effects, a convolution for each class, or a limit that only a fit reaches."""
    record, model = at.record, at.record.recipe.model
    log_rate = predictors_of(record, at.rows)["rate"] + at.rows.columns["offset"]
    is_held = (abs(log_rate) < _FARTHEST) | ((log_rate == -np.inf) & (not model.least_of_law))
    shapes = record.values[[name.rpartition(":")[2] == "shape" for name in record.recipe.names]]
    is_ordinary = is_held.all() and (shapes > 1e-6).all() and not (model.classes > 1 and model.base.law.scalar_extras)
    return bool(is_ordinary and model.units in (None, "groups") and not model.effects)


def as_distribution(at: AtParams, params: Any) -> Any:
    """Each unit's rows are padded with copies of its first."""
    model, given = at.record.recipe.model, without_nothings(at.rows.columns)
    if "closes" in given:
        raise ValueError(
            "an EventHistory has one rate for its whole record, and in this log some unit's covariates change, or it "
            "leaves the risk set for a while. Use log_likelihood, or give a row for each unit as data"
        )
    places = _layout(model, at.rows)
    filled = np.where(places < 0, np.maximum(places[..., :1], 0), places)
    columns: dict[str, Any] = {name: x[filled] for name, x in given.items() if name in _WINDOWS}
    if model.sequence and "age" in columns:
        columns["age"] = np.where(places < 0, 0, columns["age"])
    if isinstance(limit := at.record.recipe.roles["censored"], float):
        columns["limit"] = np.full((), limit)
    elif "censored" in given:
        columns["limit"] = np.where(given["censored"] > 0, given["count"], np.inf)[filled]
    columns |= {} if model.units is None else {"present": 1.0 * (places >= 0)}
    predictors = [x[filled] if x.ndim else x for x in at.predictors(params)]
    if _has_constructors(at):
        return _by_constructors(at, columns, predictors)
    predictors[0] = namespace(*predictors).nan_to_num(predictors[0], nan=np.nan, posinf=_CERTAIN, neginf=-_CERTAIN)
    likelihood = at.without_links(replace(model, aged="age" in columns).likelihood())
    if model.units is None:
        law, location, extras = likelihood.marginal(columns, predictors)
        law, extras = as_recorded(law, columns, extras)
        return FittedCounts(law, location, extras)
    likelihood = replace(likelihood, further=2 if model.kind.sizes else 1)
    return (FittedHistories if model.events else FittedUnits)(likelihood, columns, predictors)
