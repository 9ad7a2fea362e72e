"""A typical row, and the values along which one covariate is varied from it."""

from typing import Any

import numpy as np
import pandas as pd

from jwc._data.array_design import ArrayDesign
from jwc._estimation.data.rows import Rows
from jwc._formulas.columns import column, numbers
from jwc._formulas.factors import Categorical
from jwc._results.record import AN_ARRAY, Recipe, Record
from jwc._results.training import Fitted

from .effects import variables_of
from .margins import predictors_of
from .new_data import new_rows

_CURVE = 200  # points


def _middle(values: np.ndarray, weights: np.ndarray) -> int:
    """The place of the weighted median. Unlike a mean it is some row's value, and so suits a dummy too."""
    order = np.argsort(values, kind="stable")
    return order[np.cumsum(weights[order]).searchsorted(weights.sum() / 2)]


def _of_kind(values: np.ndarray, kind: str) -> Any:
    """The inverse of `numbers`."""
    if kind == "number":
        return values
    spans = pd.to_timedelta(np.round(values * 86400e3).astype(np.int64), unit="ms")
    return spans + pd.Timestamp(0).as_unit("ms") if kind == "date" else spans


def kinds_of(recipe: Recipe) -> dict[str, str]:
    """Of each covariate. A number that is used as a factor is a label."""
    kinds = dict.fromkeys(recipe.variables, "number")
    for design in recipe.designs.values():
        kinds |= {} if isinstance(design, ArrayDesign) else design.kinds
    return kinds | {name: "label" for design in recipe.designs.values() for name in design.levels}


def absorbed_columns(record: Record) -> np.ndarray:
    """Which of the rate's columns the absorbed effects hold. Predictions take their coefficients as 0."""
    names = record.recipe.names[next(record.recipe.parts()).place]
    return np.array([record.absorbed is not None and record.aliases.get(name) == {} for name in names])


def _typical_age(recipe: Recipe, rows: Rows) -> dict[str, float]:
    """In a sequence, only a unit's first window has an age."""
    if "age" not in rows.columns:
        return {"age": 0.0} if recipe.model.aged or recipe.model.remembers_start else {}
    rows = rows[rows.unit_starts()] if "hole" in rows.columns else rows
    known = rows[np.isfinite(rows.columns["age"])].columns
    return {"age": known["age"][_middle(known["age"], known["weight"])] if len(known["age"]) else 0.0}


def typical_row(fitted: Fitted, data: Any) -> tuple[pd.DataFrame, dict[str, Any], dict[str, float]]:
    """The usable rows' covariates; typical values of those and of absorbed factors; a typical window.

    That is its time, its offset and its age, if the fit has them.
    """
    record, recipe = fitted.record, fitted.record.recipe
    if data is None:
        own = fitted.rows("an effect plot without data=")
        rows, frame = own.rows, variables_of(record, own)
    else:
        # Windows, offsets and ages that came as arrays cannot be found in new data.
        time, offset, age = (
            value if recipe.roles[role] is AN_ARRAY else recipe.roles[role]
            for role, value in (("time", 1), ("offset", 0), ("age", 0))
        )
        rows, frame = new_rows(record, data, time, offset, age=age)
    predictors, age = predictors_of(record, rows), _typical_age(recipe, rows)
    known = np.isfinite(predictors["rate"] + rows.columns["log_time"] + rows.columns["offset"])
    usable = known & frame.notna().all(axis=1).to_numpy()
    if not usable.any():
        raise ValueError("no row is usable: each has a missing value, an empty window, or a level that was set aside")
    rows, frame, held = rows[usable], frame[usable].reset_index(drop=True), {}
    weights = rows.columns["weight"]
    for name, kind in kinds_of(recipe).items():
        if kind != "label":
            values = numbers(column(frame, name), kind)
            held[name] = _of_kind(values[[_middle(values, weights)]], kind)[0]
        else:
            places, labels = pd.factorize(frame[name])
            held[name] = labels[np.bincount(places, weights).argmax()]
    if record.absorbed:
        # The levels are those of one row, since the sum of effects that never meet may be unknown.
        effects = pd.concat([table["effect"] for table in record.absorbed.levels.values()])
        middle = _middle(effects.to_numpy()[np.array(rows.labels("level"))].sum(axis=0), weights)
        labels = np.concatenate([table.index.to_numpy(object) for table in record.absorbed.levels.values()])
        held |= {name: labels[own[middle]] for name, own in zip(recipe.absorb, rows.labels("level"), strict=True)}
        # So are the covariates that those levels determine.
        lost, terms = absorbed_columns(record), recipe.designs["rate"].terms
        held |= {name: frame[name][middle] for name in recipe.variables if name in terms and lost[terms[name]].all()}
    window = {"time": np.exp(rows.columns["log_time"]), "offset": rows.columns["offset"]}
    typical = {role: x[_middle(x, weights)] for role, x in window.items() if recipe.roles[role] is not None}
    return frame, held, typical | age


def points_along(recipe: Recipe, frame: pd.DataFrame, variable: str) -> tuple[Any, bool]:
    """Where to predict, and whether those are levels, with nothing between them."""
    kind, designs = kinds_of(recipe)[variable], recipe.designs.values()
    if kind == "label":
        known = [design.levels[variable] for design in designs if variable in design.levels]
        return list(known[0] if known else pd.factorize(frame[variable], sort=True)[1]), True
    values = np.unique(numbers(column(frame, variable), kind))
    if len(values) == 1:
        raise ValueError(f"{variable!r} has one value in these rows, so there is no range to draw it over")
    if kind == "number" and values.tolist() == [0, 1]:
        return list(values), True
    factors = [x for design in designs if not isinstance(design, ArrayDesign) for x in design.factors]
    if any(isinstance(x, Categorical) and variable in x.expression.variables for x in factors):
        # As in C(np.minimum(k, 3)), a value between those seen may have no level.
        return _of_kind(values[np.unique(np.linspace(0, len(values) - 1, _CURVE).astype(int))], kind), False
    return _of_kind(np.linspace(values[0], values[-1], _CURVE), kind), False
