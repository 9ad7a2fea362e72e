"""Residuals, and observed against expected frequencies."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jwc._estimation.problem import Problem

from .common import require_choice, require_whole
from .covariance import influence_matrix
from .quantities import Margins
from .record import Record, Training

_LEAST_EXPECTED = 5
_MOST_CELLS = 30
# Of a direction's variance before estimation. The fit has used up the directions that keep less.
_USED_UP = 1e-3


class GoodnessOfFit(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    cells: pd.DataFrame


def residuals(margins: Margins, kind: str, seed: int) -> np.ndarray:
    require_choice("kind", kind, ("pearson", "quantile", "response"))
    count = margins.rows.columns["count"]
    censored = margins.rows.columns.get("censored", 0 * count) > 0
    if kind != "quantile":
        residual = np.where(censored, np.nan, count - margins.at("mean")[0])
        return residual if kind == "response" else residual / np.sqrt(margins.at("var")[0])
    from scipy.special import ndtri

    share = np.random.default_rng(require_whole("seed", seed, 0)).random(len(count))
    reach = margins.at("reach", count)[0]
    mass = np.where(censored, reach, margins.at("prob", count)[0])
    # Each half of the scale is reached from its own tail, so that far outliers keep finite residuals.
    above, low = reach - share * mass, reach > 1 - 1e-4
    result = -ndtri(np.clip(above, 0, 1))
    if low.any():
        before = np.where(count[low] > 0, margins[low].at("cdf", np.maximum(count[low] - 1, 0))[0], 0)
        result[low] = np.where(above[low] > 0.5, ndtri(before + (share * mass)[low]), result[low])
    return result


def _top(margins: Margins, max_count: int | None) -> int:
    columns, cap = margins.rows.columns, margins.record.recipe.roles["censored"]
    top = margins.record.max_count if max_count is None else require_whole("max_count", max_count, 1)
    if isinstance(cap, float):
        return min(top, int(cap))
    # Above the least censored count, nobody knows which cell a row is in.
    return top if cap is None else int(columns["count"][columns["censored"] > 0].min(initial=top))


def frequencies(margins: Margins, max_count: int | None) -> pd.DataFrame:
    top, columns = _top(margins, max_count), margins.rows.columns
    observed = np.bincount(np.minimum(columns["count"], top).astype(int), columns["weight"], minlength=top + 1)
    expected = sum(
        part.rows.columns["weight"] @ block[0] for part, block in margins.grid("prob", np.arange(float(top)))
    )
    rest = columns["weight"] @ margins.at("reach", np.full(len(margins), float(top)))[0]
    table = pd.DataFrame({"observed": observed, "expected": np.append(expected, rest)}).rename_axis("count")
    return table.iloc[min(margins.record.recipe.model.min_count, top) :]


def _cell_starts(expected: pd.Series) -> list[int]:
    least, starts, held = max(_LEAST_EXPECTED, expected.sum() / _MOST_CELLS * (len(expected) > _MOST_CELLS)), [], np.inf
    for count, value in expected.items():
        if held >= least:
            starts.append(int(count))  # type: ignore[call-overload]
            held = 0.0
        held += value
    return starts if held >= _LEAST_EXPECTED else starts[:-1]


def goodness_of_fit(margins: Margins, max_count: int | None) -> GoodnessOfFit:
    """The quadratic form of Rao, Robson and Nikulin: the cells' differences, over their covariance after estimation."""
    from scipy.special import chdtrc

    record = margins.record
    if record.recipe.model.units or not isinstance(record.recipe.roles["censored"], float | None):
        raise ValueError(
            "the chi-square test needs independent rows with one censoring count or none: see frequencies()"
        )
    table = frequencies(margins, max_count)
    starts = _cell_starts(table["expected"])
    if len(starts) < 2:
        raise ValueError("there are too few observations for a chi-square test: it needs two cells that expect 5 each")
    cells = (
        table.groupby(np.array(starts)[np.searchsorted(starts, table.index, "right") - 1])
        .sum()
        .rename_axis("from count")
    )
    # The information is summed over single counts, and so is never less than that in the cells.
    top = _top(margins, None)
    moving = np.diag(record.raw()[1]) > 0
    variance, slopes, information = (
        np.zeros((len(starts),) * 2),
        np.zeros((len(starts), moving.sum())),
        np.zeros((moving.sum(),) * 2),
    )
    for part, block in margins.grid("prob", np.arange(float(max(top, starts[-1]))), slopes=True):
        rest = -block.sum(axis=2, keepdims=True)
        rest[0] = np.maximum(1 + rest[0], 0)
        block, weight = np.concatenate([block, rest], axis=2), part.rows.columns["weight"]
        pooled = np.add.reduceat(block, starts, axis=2)
        variance += np.diag(weight @ pooled[0]) - (pooled[0].T * weight) @ pooled[0]
        designs = [part.gradients(one[:, None] * np.ones(len(part)))[:, moving] for one in np.eye(len(block) - 1)]
        scaled = block[1:] / np.sqrt(np.maximum(block[0], 1e-9))
        for i, design in enumerate(designs):
            slopes += (pooled[1 + i].T * weight) @ design
            for j, other in enumerate(designs):
                information += (design.T * (weight * (scaled[i] * scaled[j]).sum(axis=1))) @ other
    size, root = np.sqrt(np.diag(information)), np.sqrt(cells["expected"].to_numpy())
    slopes /= size
    variance -= slopes @ np.linalg.pinv(information / np.outer(size, size), rcond=1e-14, hermitian=True) @ slopes.T
    spreads, axes = np.linalg.eigh(variance / np.outer(root, root))
    kept = spreads > _USED_UP
    if not kept.any():
        raise ValueError(
            "the model has as many parameters as there are cells, so the chi-square test has nothing to test"
        )
    statistic = float(
        (((cells["observed"] - cells["expected"]).to_numpy() / root @ axes[:, kept]) ** 2 / spreads[kept]).sum()
    )
    return GoodnessOfFit(statistic, int(kept.sum()), float(chdtrc(kept.sum(), statistic)), cells)


def influence(record: Record, training: Training) -> pd.DataFrame:
    """A group's or a pair's influence stands on its first row."""
    problem, found = Problem(training.coordinates, training.survey, training.rows), training.optimum
    values = np.concatenate([scores for _, scores in problem.scores(found.theta)]) @ influence_matrix(problem, found)
    values[:, np.isnan(np.diag(record.known_covariance()))] = np.nan
    return pd.DataFrame(values[training.order], training.index[training.order], record.recipe.names)
