"""Average marginal effects on the mean count."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._data.array_design import ArrayDesign
from jwc._estimation.data.rows import Rows
from jwc._results.record import Record
from jwc._results.training import Training

from .margins import Margins, delta_errors
from .new_data import designs_of

_STEP = 1e-4  # of a variable's standard deviation, or of a positive value if that is much smaller
_SHRINKS = 9
_STRAIGHT = 1e-5


def variables_of(record: Record, training: Training) -> pd.DataFrame:
    if training.frame is not None:
        return training.frame[record.recipe.variables]
    parts = zip(record.recipe.parts(), training.rows.designs, strict=True)
    return pd.concat([p.design.frame(x) for p, x in parts if isinstance(p.design, ArrayDesign)], axis=1)


def rows_at(record: Record, training: Training, name: str, values: object) -> Rows:
    """The fitted rows, with a variable set. If it is also the window, the offset or the age, that moves too."""
    frame, moved = variables_of(record, training), dict(training.rows.columns)
    for role, key in (("time", "log_time"), ("offset", "offset"), ("age", "age")):
        if record.recipe.roles[role] == name and key in moved:
            own = np.broadcast_to(np.asarray(values, float), len(frame))
            if role != "offset" and (own < 0).any():
                raise ValueError(f"{name} is the {role}, which cannot be negative")
            with np.errstate(divide="ignore"):
                moved[key] = np.log(own) if role == "time" else own
    return Rows(moved, designs_of(record, frame.assign(**{name: values}), check=False))


def _days_after(origin: Any, days: np.ndarray) -> Any:
    return origin + pd.to_timedelta(days, unit="D")


def _chords(values: np.ndarray, terms: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """Points below and above each value, so close that the `terms` are straight between them.

    None if some value lies on a jump or an infinite slope. The points stay within the data's range, outside which a
    spline or a logarithm may not exist.
    """

    def ends(step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(values - step, values.min()), np.minimum(values + step, values.max())

    def slopes(step: np.ndarray) -> np.ndarray:
        below, above = ends(step)
        return (terms(above) - terms(below)) / (above - below)[:, None]

    step = _STEP * np.minimum(values.std(), 10 * values if values.min() > 0 else np.full(len(values), np.inf))
    sizes = abs(terms(values)).max(axis=0)
    for _ in range(_SHRINKS):
        wide, narrow = slopes(step), slopes(step / 10)
        rounding = 1e-13 * sizes / step[:, None]
        bent = (abs(wide - narrow) > _STRAIGHT * abs(narrow) + rounding).any(axis=1)
        if not bent.any():
            return ends(step)
        step = np.where(bent, step / 10, step)
        if (step < 1e-12 * abs(values)).any():
            break
    return None


def marginal_effects(
    record: Record, training: Training, covariance: np.ndarray, dummy: bool, alpha: float
) -> pd.DataFrame:
    """`covariance` is as in `Margins`. If it leaves out absorbed effects, there are no errors."""
    z, frame, columns = record.critical_value(alpha), variables_of(record, training), training.rows.columns
    share = columns["weight"] / columns["weight"].sum()
    levels = {name: values for design in record.recipe.designs.values() for name, values in design.levels.items()}

    def designs_at(name: str, values: object) -> tuple[np.ndarray | None, ...]:
        return designs_of(record, frame.assign(**{name: values}), check=False)

    size = len(record.values) + (sum(map(len, record.absorbed.levels.values())) if record.absorbed else 0)

    def mean_at(name: str, values: object, weights: np.ndarray = share) -> np.ndarray:
        """A weighted sum of the means, then its gradient."""
        margins = Margins.of(record, rows_at(record, training, name, values))
        found = margins.at("mean", slopes=True)
        return np.append(weights @ found[0], weights @ margins.gradients(found[1:]))

    def slope(name: str, values: np.ndarray, as_data: Callable[[np.ndarray], object]) -> np.ndarray:
        chords = _chords(values, lambda x: np.hstack([m for m in designs_at(name, as_data(x)) if m is not None]))
        if chords is None:
            return np.zeros(1 + size)
        below, above = chords
        return np.subtract(*(mean_at(name, as_data(end), share / (above - below)) for end in (above, below)))

    effects: dict[str, np.ndarray] = {}
    for name in frame.columns:
        column = frame[name]
        if name in levels:
            reference = mean_at(name, levels[name][0])
            effects |= {f"{name}[T.{level}]": mean_at(name, level) - reference for level in levels[name][1:]}
            continue
        dates = (
            not pd.api.types.is_numeric_dtype(column)
            and pd.to_numeric(column.astype(object), errors="coerce").isna().all()
        )
        if dates:
            column = column if column.dtype.kind == "m" else pd.to_datetime(column)
        values = ((column - column.min()) / pd.Timedelta(days=1) if dates else column).to_numpy(float)
        if values.min() == values.max():
            continue
        if dates:
            effects[name] = slope(name, values, partial(_days_after, column.min()))
        elif column.dtype.kind == "b" or (dummy and np.isin(values, (0, 1)).all()):
            effects[name] = mean_at(name, column.max()) - mean_at(name, column.min())
        else:
            effects[name] = slope(name, values, np.asarray)
    found = np.array(list(effects.values())).reshape(len(effects), 1 + size)
    error = delta_errors(found[:, 1:], covariance) if len(covariance) == size else 0.0
    table = pd.DataFrame({"effect": found[:, 0], "se": error}, list(effects))
    unknown = (table == 0).all(axis=1)
    if unknown.any():
        warn(
            f"the effect of {', '.join(table.index[unknown])} is NaN: a variable has none if it is aliased, enters "
            "only through steps, or has rows on a jump or an infinite slope. Make such a term a column of the data"
        )
    table = table.mask(unknown, axis=0).replace({"se": {0: np.nan}})
    table["z"] = table["effect"] / table["se"]
    table["pvalue"] = list(map(record.pvalue, table["z"]))
    return table.assign(lower=table["effect"] - z * table["se"], upper=table["effect"] + z * table["se"])
