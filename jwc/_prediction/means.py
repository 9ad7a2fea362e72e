"""Adjusted means of the count, and contrasts between them."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import require_choice, warn
from jwc._data.columns import is_scalar
from jwc._formulas.messages import shown, unknown
from jwc._results.record import Record
from jwc._results.training import Training

from .effects import rows_at, variables_of
from .margins import Margins, delta_errors
from .typical import points_along

_ADJUSTED = {"holm": "Holm's p", "bonferroni": "Bonferroni's p", "none": "unadjusted p"}
_MOST_CANCELLED = 1e14  # which leaves an error within about 1%
_VANISHED = 1e-6  # of the mean count: what is left of a mean whose coefficient runs to −inf


class Means(NamedTuple):
    variable: str
    values: list[Any]
    groups: pd.DataFrame  # a row of labels for each. Without `by` it has one row, and no columns.
    estimates: np.ndarray  # [group, value]
    gradients: np.ndarray  # [group, value, parameter]

    def labels(self, *places: list[int]) -> pd.Index:
        """In each group: the values at some places, and those at any second ones, against which they are set."""
        values, groups = pd.Index(self.values), self.groups.loc[self.groups.index.repeat(len(places[0]))]
        labels = [values[own * len(self.groups)] for own in places] + [groups[name] for name in groups]
        index = pd.MultiIndex.from_arrays(labels, names=[*(self.variable, "against")[: len(places)], *groups])
        return index if index.nlevels > 1 else index.get_level_values(0)


def _values(record: Record, frame: pd.DataFrame, variable: str, values: Any) -> list[Any]:
    recipe = record.recipe
    if variable in recipe.absorb:
        raise ValueError(f"{variable!r} is absorbed: make it a term of the formula, to have means for its levels")
    windows = [recipe.roles[role] for role in ("time", "offset") if isinstance(recipe.roles[role], str)]
    if variable not in (*frame.columns, *windows):
        raise unknown(variable, list(frame.columns), "covariate")
    if values is None:
        varies = variable in frame and frame[variable].nunique() > 1
        levels, are_levels = points_along(recipe, frame, variable) if varies else ([], False)
        if not are_levels:
            raise ValueError(f"{variable!r} has no levels: say at which values= you want the means")
        return levels if frame[variable].dtype.kind not in "biu" else _as_in(frame[variable], levels)
    values = [values] if is_scalar(values) or isinstance(values, str) else list(values)
    if not values or pd.isna(values).any() or len(set(values)) < len(values):
        raise ValueError(f"values must be one or more different values of {variable}, none missing, not {values}")
    return values


def _as_in(column: pd.Series, levels: list[Any]) -> list[Any]:
    """0 and 1 as the whole numbers, or the truth values, that the data have."""
    return pd.Series(levels).astype(column.dtype).tolist()


def _groups(frame: pd.DataFrame, variable: str, by: Any) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group, and each group's labels."""
    names = [] if by is None else [by] if isinstance(by, str) else list(dict.fromkeys(by))
    for name in names:
        if name == variable:
            raise ValueError(f"{variable!r} cannot be both the variable that is set and one of by=")
        if name not in frame:
            raise unknown(name, list(frame.columns), "variable of the model")
    if not names:
        return np.zeros(len(frame), int), pd.DataFrame(index=[0])
    group = frame.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
    return group, frame[names].iloc[np.unique(group, return_index=True)[1]].reset_index(drop=True)


def _needs_alias(record: Record, fitted: tuple, moved: tuple) -> np.ndarray:
    """The rows whose mean would change with the coefficient of an aliased column."""
    needs = np.zeros(len(fitted[0]), bool)
    for part, before, after in zip(record.recipe.parts(), fitted, moved, strict=True):
        names = record.recipe.names[part.place]
        for name in record.aliases.keys() & names if after is not None else ():
            shares = record.null_direction(name, names)
            needs |= abs((after - before) @ shares) > 1e-6 * ((abs(after) + abs(before)) @ abs(shares))
    return needs


def adjusted_means(record: Record, training: Training, variable: str, by: Any, values: Any) -> Means:
    from scipy.sparse import csr_array, issparse

    frame, weight = variables_of(record, training), training.rows.columns["weight"]
    values = _values(record, frame, variable, values)
    group, groups = _groups(frame if training.frame is None else training.frame, variable, by)
    totals = np.bincount(group, weight)
    used = np.flatnonzero(weight > 0)
    average = csr_array((weight[used] / totals[group[used]], (group[used], used)), (len(groups), len(frame)))
    estimates, gradients = [], []
    for value in values:
        rows = rows_at(record, training, variable, value)
        margins = Margins.of(record, rows)
        found = margins.at("mean", slopes=True)
        found[0, _needs_alias(record, training.rows.designs, rows.designs)] = np.nan
        gradient = average @ margins.gradients(found[1:])
        estimates.append(average @ found[0])
        gradients.append(gradient.toarray() if issparse(gradient) else gradient)
    seen = totals > 0
    groups = groups[seen].reset_index(drop=True)
    means = Means(variable, values, groups, np.stack(estimates, axis=1)[seen], np.stack(gradients, axis=1)[seen])

    def named(which: np.ndarray) -> str:
        return f"{variable} = {', '.join(shown(values[i]) for i in np.flatnonzero(which.any(axis=0)))}"

    if (lost := np.isnan(means.estimates)).any():
        reason = "needs the coefficient of an aliased column" if record.aliases else "has rows with no finite mean"
        warn(f"a mean at {named(lost)} is NaN: it {reason}")
    vanished = means.estimates <= _VANISHED * np.average(training.rows.columns["count"], weights=weight)
    if record.unbounded and vanished.any():
        warn(f"a mean at {named(vanished)} runs to 0 with a coefficient that has no finite estimate, and has no error")
        means.estimates[vanished], means.gradients[vanished] = 0, np.nan
    return means


def _table(record: Record, value: np.ndarray, error: np.ndarray, in_logs: bool, alpha: float) -> pd.DataFrame:
    """From estimates and errors on the scale on which the intervals are symmetric."""
    reach = record.critical_value(alpha) * error
    table = pd.DataFrame({"estimate": value, "se": error, "lower": value - reach, "upper": value + reach})
    if not in_logs:
        return table
    return table.apply(np.exp).assign(se=np.exp(value) * error)


def _on_scale(means: Means, in_logs: bool) -> tuple[np.ndarray, np.ndarray]:
    if not in_logs:
        return means.estimates, np.where(np.isnan(means.estimates)[..., None], np.nan, means.gradients)
    return np.log(means.estimates), means.gradients / means.estimates[..., None]


def _errors(gradients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """There are none if the covariance leaves out absorbed effects."""
    flat = gradients.reshape(-1, gradients.shape[-1])
    if len(covariance) != flat.shape[1]:
        return np.full(len(flat), np.nan)
    errors = delta_errors(flat, covariance)
    # Coefficients that run off in opposite directions have huge variances, which cancel.
    if (lost := flat**2 @ abs(np.diag(covariance)) > _MOST_CANCELLED * errors**2).any():
        warn(f"{lost.sum()} errors are NaN, since rounding took their digits. Leave out any level that has only zeros")
    return np.where(lost, np.nan, errors)


def table_of_means(record: Record, means: Means, covariance: np.ndarray, alpha: float) -> pd.DataFrame:
    logs, gradients = _on_scale(means, in_logs=True)
    table = _table(record, logs.ravel(), _errors(gradients, covariance), True, alpha)
    return table.set_axis(means.labels(list(range(len(means.values)))))


def _adjusted(pvalues: np.ndarray, method: str) -> np.ndarray:
    """For all the tests that could be made."""
    order = np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    times = {"holm": np.arange(len(order), 0, -1), "bonferroni": len(order), "none": 1}[method]
    adjusted = pvalues.copy()
    adjusted[order] = np.minimum(np.maximum.accumulate(pvalues[order] * times), 1)
    return adjusted


def _pairs(means: Means, against: Any) -> list[tuple[int, int]]:
    """The place of each value, and of the one against which it is set."""
    places = range(len(means.values))
    if len(places) < 2:
        raise ValueError(f"a contrast needs two values of {means.variable}, and there is only {shown(means.values[0])}")
    if against is None:
        return [(later, earlier) for earlier, later in combinations(places, 2)]
    if against not in means.values:
        raise ValueError(f"against={against!r} is not among the values of {means.variable}: {means.values}")
    base = means.values.index(against)
    return [(place, base) for place in places if place != base]


def table_of_contrasts(
    record: Record, means: Means, covariance: np.ndarray, against: Any, scale: str, adjust: str, alpha: float
) -> pd.DataFrame:
    require_choice("scale", scale, ("ratio", "difference"))
    require_choice("adjust", adjust, tuple(_ADJUSTED))
    one, other = map(list, zip(*_pairs(means, against), strict=True))
    estimates, gradients = _on_scale(means, scale == "ratio")
    value = (estimates[:, one] - estimates[:, other]).ravel()
    error = _errors(gradients[:, one] - gradients[:, other], covariance)
    table = _table(record, value, error, scale == "ratio", alpha).set_axis(means.labels(one, other))
    table["pvalue"] = _adjusted(np.array([record.pvalue(z) for z in value / error]), adjust)
    table.attrs = {"scale": scale, "adjust": adjust}
    return table.rename_axis(columns=f"{scale}, {_ADJUSTED[adjust]}")
