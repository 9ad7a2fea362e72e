"""A chi-square test of a fit's frequencies."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jwc._pickles import pickled
from jwc._prediction.margins import Margins
from jwc._prediction.residuals import frequencies, last_cell
from jwc._results.report import Report, p_equals

_LEAST_EXPECTED = 5
_MOST_CELLS = 30
# Of a direction's variance before estimation. The fit has used up the directions that keep less.
_USED_UP = 1e-3


class GoodnessOfFit(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    cells: pd.DataFrame

    def summary(self) -> Report:
        test = f"chi-square = {self.statistic:.2f} on {self.df} degrees of freedom"
        title = f"Goodness of fit: {test}, {p_equals(self.pvalue)}"
        return Report(title, (self.cells.map("{:,.1f}".format),))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __reduce__(self) -> tuple:
        return pickled("GoodnessOfFit", self._asdict())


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
    if record.absorbed or record.weight_type == "sampling":
        raise ValueError(
            "the chi-square test allows neither for absorbed effects nor for sampling weights: see frequencies()"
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
    top = last_cell(margins, None)
    moving = np.diag(record.covariance) > 0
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
