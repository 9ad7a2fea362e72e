"""Average marginal effects on the mean count."""

import math

import numpy as np
import pandas as pd

from jwc._estimation.rows import Rows

from .array_design import ArrayDesign
from .common import normal_quantile
from .new_data import designs_of
from .quantities import Margins
from .record import Record, Training

_STEP = 1e-4  # of a variable's standard deviation


def _variables(record: Record, training: Training) -> pd.DataFrame:
    if training.frame is not None:
        return training.frame[record.recipe.variables]
    parts = zip(record.recipe.parts(), training.rows.designs, strict=True)
    return pd.concat([p.design.frame(x) for p, x in parts if isinstance(p.design, ArrayDesign)], axis=1)


def marginal_effects(record: Record, training: Training, dummy: bool, alpha: float) -> pd.DataFrame:
    z, frame, columns = normal_quantile(alpha), _variables(record, training), training.rows.columns
    share = columns["weight"] / columns["weight"].sum()
    levels = {name: values for design in record.recipe.designs.values() for name, values in design.levels.items()}

    def mean_at(name: str, values: object) -> np.ndarray:
        """[row, the mean and then its gradient]"""
        margins = Margins.of(record, Rows(columns, designs_of(record, frame.assign(**{name: values}), check=False)))
        found = margins.at("mean", slopes=True)
        return np.column_stack([found[0], margins.gradients(found[1:])])

    effects: dict[str, np.ndarray] = {}
    for name in frame.columns:
        column = frame[name]
        if name in levels:
            reference = mean_at(name, levels[name][0])
            effects |= {f"{name}[T.{level}]": share @ (mean_at(name, level) - reference) for level in levels[name][1:]}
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
        if not dates and (column.dtype.kind == "b" or (dummy and np.isin(values, (0, 1)).all())):
            effects[name] = share @ (mean_at(name, column.max()) - mean_at(name, column.min()))
            continue
        # The steps stay within the data's range, outside which a spline or a logarithm may not exist.
        step = _STEP * values.std() if values.min() <= 0 else _STEP * np.minimum(values.std(), 10 * values)
        below, above = np.maximum(values - step, values.min()), np.minimum(values + step, values.max())
        ends = [mean_at(name, column.min() + pd.to_timedelta(x, unit="D") if dates else x) for x in (below, above)]
        effects[name] = (share / (above - below)) @ (ends[1] - ends[0])
    found = np.array(list(effects.values())).reshape(len(effects), 1 + len(record.values))
    effect, error = found[:, 0], np.sqrt(np.maximum(((found[:, 1:] @ record.raw()[1]) * found[:, 1:]).sum(axis=1), 0))
    table = pd.DataFrame({"effect": effect, "se": error}, list(effects)).replace({"se": {0: np.nan}})
    table["z"] = table["effect"] / table["se"]
    table["pvalue"] = [math.erfc(abs(value) / math.sqrt(2)) for value in table["z"]]
    return table.assign(lower=table["effect"] - z * table["se"], upper=table["effect"] + z * table["se"])
