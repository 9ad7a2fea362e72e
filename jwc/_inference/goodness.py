"""A chi-square test of a fit's frequencies."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jwc._estimation.data.rows import Rows
from jwc._estimation.optimiser import Status
from jwc._pickles import pickled
from jwc._prediction.margins import Margins
from jwc._prediction.residuals import frequencies
from jwc._results.advice import FEW_CLUSTERS
from jwc._results.record import Record
from jwc._results.report import Report, p_equals

from .information import cell_moments, scores
from .partitions import clustered_variance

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


def _require_testable(record: Record) -> None:
    if record.recipe.model.units:
        raise ValueError("the chi-square test needs independent rows, and those of a unit are not: see frequencies()")
    if not isinstance(record.recipe.roles["censored"], float | None):
        raise ValueError(
            "the chi-square test needs independent rows with one censoring count or none: see frequencies()"
        )
    if record.absorbed or record.weight_type == "sampling":
        raise ValueError(
            "the chi-square test allows neither for absorbed effects nor for sampling weights: see frequencies()"
        )
    if not record.converged and record.status != Status.UNBOUNDED:
        raise ValueError("the chi-square test needs a fit that has reached its maximum: see frequencies()")
    if min(record.n_clusters, default=FEW_CLUSTERS) < FEW_CLUSTERS:
        raise ValueError(
            f"the chi-square test needs {FEW_CLUSTERS} clusters or more to tell how rows depend on each other: "
            "see frequencies()"
        )


def _row_terms(margins: Margins, starts: list[int], chances: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """[row, cell]: each row's share of observed less expected, allowing for its `pull` on the estimates."""
    cell = np.searchsorted(starts, margins.rows.columns["count"], "right") - 1
    return np.eye(len(starts))[cell] - chances - scores(margins) @ pull


def _clustered(statistic: float, terms: np.ndarray, rows: Rows) -> tuple[float, float]:
    """Rao and Scott's second-order correction, in its F form. `terms` would have unit covariance without clusters.

    The statistic returned is the chi-square that has the same p-value.
    """
    from scipy.special import chdtri, fdtrc

    covariance, clusters = clustered_variance(terms, rows.columns["weight"], rows.labels("cluster"))
    effects = np.maximum(np.linalg.eigvalsh(covariance), 1e-12) * clusters / (clusters - 1)
    df = effects.sum() ** 2 / (effects**2).sum()
    # The usual denominator has df times as many degrees of freedom, and rejects too often with few clusters.
    pvalue = float(fdtrc(df, clusters - 1, statistic / effects.sum()))
    return float(chdtri(len(effects), max(pvalue, 1e-300))), pvalue


def goodness_of_fit(margins: Margins, max_count: int | None) -> GoodnessOfFit:
    """The quadratic form of Rao, Robson and Nikulin: the cells' differences, over their covariance after estimation."""
    from scipy.special import chdtrc

    record, weight = margins.record, margins.rows.columns["weight"]
    _require_testable(record)
    table = frequencies(margins, max_count)
    starts = _cell_starts(table["expected"])
    if len(starts) < 2:
        raise ValueError("there are too few observations for a chi-square test: it needs two cells that expect 5 each")
    cells = (
        table.groupby(np.array(starts)[np.searchsorted(starts, table.index, "right") - 1])
        .sum()
        .rename_axis("from count")
    )
    chances, slopes, information = cell_moments(margins, starts)
    size = np.sqrt(np.maximum(np.diag(information), 1e-300))
    inverse = np.linalg.pinv(information / size / size[:, None], rcond=1e-14, hermitian=True)
    # [parameter, cell]: how a score moves the expected frequencies, by way of the estimates.
    pull = inverse @ (slopes / size).T / size[:, None]
    variance = np.diag(weight @ chances) - (chances.T * weight) @ chances - slopes @ pull
    root = np.sqrt(cells["expected"].to_numpy())
    spreads, axes = np.linalg.eigh(variance / np.outer(root, root))
    kept = spreads > _USED_UP
    if not kept.any():
        raise ValueError(
            "the model has as many parameters as there are cells, so the chi-square test has nothing to test"
        )
    whitener = axes[:, kept] / np.sqrt(spreads[kept]) / root[:, None]
    differences = (cells["observed"] - cells["expected"]).to_numpy()
    if record.unbounded:
        # The scores need not sum to 0 at a limit, so their part of the differences is taken out.
        differences = weight @ _row_terms(margins, starts, chances, pull)
    statistic, df = float(((differences @ whitener) ** 2).sum()), int(kept.sum())
    pvalue = float(chdtrc(df, statistic))
    if margins.rows.labels("cluster"):
        statistic, pvalue = _clustered(statistic, _row_terms(margins, starts, chances, pull) @ whitener, margins.rows)
    return GoodnessOfFit(statistic, df, pvalue, cells)
