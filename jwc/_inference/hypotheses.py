"""Wald tests of one fit, and likelihood-ratio and Vuong tests between two."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._pickles import pickled
from jwc._results.record import Record, two_sided
from jwc._results.report import p_equals
from jwc._results.training import Fitted

from .nesting import restrictions

NO_LIKELIHOOD = (
    "sampling weights give no likelihood, so AIC and tests that compare likelihoods do not apply: use wald_test"
)


class Test(NamedTuple):
    """A chi-square statistic, or a standard normal one if `df` is None."""

    statistic: float
    df: int | None
    pvalue: float

    def __repr__(self) -> str:
        statistic = (
            f"z = {self.statistic:.2f}" if self.df is None else f"chi-square = {self.statistic:.2f} on {self.df} df"
        )
        return f"{statistic}, {p_equals(self.pvalue)}"

    def __reduce__(self) -> tuple:
        return pickled("Test", self._asdict())


def _chi_square_tail(df: int, statistic: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, statistic)) if df else 0.0


def _term_columns(record: Record, text: str) -> list[str] | None:
    for part in record.recipe.parts():
        prefix, names = "" if part.name == "rate" else f"{part.name}:", record.recipe.names[part.place]
        for label, places in part.design.terms.items() if part.design else ():
            # C(g) answers to g too.
            if text.replace(" ", "") in (
                prefix + x.replace(" ", "") for x in (label, re.sub(r"\bC\((\w+)[^:]*\)", r"\1", label))
            ):
                return [names[place] for place in places]
    return None


def _constraints(record: Record, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
    """R and q, of R · params = q."""
    names = list(record.index)
    if isinstance(hypothesis, list | tuple) and hypothesis and all(isinstance(x, str) for x in hypothesis):
        matrices, values = zip(*(_constraints(record, text) for text in hypothesis), strict=True)
        return np.concatenate(matrices), np.concatenate(values)
    if not isinstance(hypothesis, str):
        paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
        matrix, value = hypothesis if paired else (hypothesis, 0.0)
        if isinstance(matrix, pd.DataFrame) and set(matrix) <= set(names):
            matrix = matrix.reindex(columns=names, fill_value=0)
        matrix = np.atleast_2d(np.asarray(matrix, float))
        if (
            matrix.shape[1:] != (len(names),)
            or np.size(value) not in (1, len(matrix))
            or not np.isfinite(matrix.sum() + np.sum(value))
        ):
            raise ValueError(
                f"a hypothesis matrix must be finite, with a column for each of the {len(names)} parameters"
            )
        return matrix, np.broadcast_to(np.asarray(value, float).ravel(), len(matrix))
    if hypothesis.strip() not in names and (columns := _term_columns(record, hypothesis)) is not None:
        rows = np.eye(len(names))[record.index.isin(columns) & ~record.index.isin(list(record.aliases))]
        return rows, np.zeros(len(rows))
    from formulaic.utils.constraints import LinearConstraints

    # Names such as g[T.b] are not the parser's, so each is given one that is.
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    text = re.sub(rf"(?<![\w.:])`?({pattern})`?(?![\w\[(:])", lambda found: f"_{names.index(found[1])}_", hypothesis)
    text = re.sub(r"([=,(]\s*)-", r"\g<1>0 -", text)  # nor does it take a sign at the start of a side
    try:
        found = LinearConstraints.from_spec(text, [f"_{place}_" for place in range(len(names))])
    except Exception as error:
        cause = (
            f"there is no parameter {error}" if isinstance(error, KeyError) else "it is not a list of linear equations"
        )
        raise ValueError(
            f"cannot read the hypothesis {hypothesis!r}: {cause}. The parameters are {', '.join(names)}"
        ) from None
    return np.asarray(found.constraint_matrix, float), np.asarray(found.constraint_values, float)


def wald_test(record: Record, hypothesis: Any) -> Test:
    matrix, value = _constraints(record, hypothesis)
    used, errors = matrix.any(axis=0), record.bse.to_numpy()
    if not used.any():
        raise ValueError(f"the hypothesis {hypothesis!r} says nothing of any estimate")
    if (lost := used & ~(errors > 0)).any():
        raise ValueError(
            f"{record.index[lost.argmax()]} has no standard error, since it is aliased, fixed, unbounded or on a "
            "boundary: use lr_test"
        )
    # In units of standard errors, so that ranks do not depend on the covariates' scales.
    scaled = matrix[:, used] * errors[used]
    lengths = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
    axes, sizes, directions = np.linalg.svd(scaled / lengths[:, None], full_matrices=False)
    kept, distance = sizes > 1e-9, (matrix[:, used] @ record.params.to_numpy()[used] - value) / lengths
    if not np.allclose(axes[:, kept] @ (distance @ axes[:, kept]), distance, atol=1e-7 * abs(distance).max()):
        raise ValueError(f"the equations of {hypothesis!r} contradict each other")
    correlation = record.covariance[record.shown][:, record.shown][used][:, used] / np.outer(errors[used], errors[used])
    variance, distance = directions[kept] @ correlation @ directions[kept].T, distance @ axes[:, kept] / sizes[kept]
    if np.linalg.eigvalsh(variance)[0] < 1e-13:
        raise ValueError("the covariance is singular in the directions tested, as with fewer clusters than equations")
    statistic = float(distance @ np.linalg.solve(variance, distance))
    return Test(statistic, len(distance), _chi_square_tail(len(distance), statistic))


def require_comparable(one: Fitted, other: Fitted) -> None:
    a, b = one.record, other.record
    if "sampling" in (a.weight_type, b.weight_type):
        raise ValueError(NO_LIKELIHOOD)
    same = (
        a.digest == b.digest
        if a.digest is not None and b.digest is not None
        else np.isclose(a.nobs, b.nobs) and a.max_count == b.max_count
    )
    if same and one.training and other.training and one.training.whole_index.equals(other.training.whole_index):
        same = one.training.index[one.training.order].equals(other.training.index[other.training.order])
    if not same:
        raise ValueError(
            "the two fits are of different rows, counts or weights. Missing values can cause that: drop them first"
        )


def lr_test(larger: Fitted, smaller: Fitted) -> Test:
    require_comparable(smaller, larger)
    small, large, values = smaller.record, larger.record, restrictions(smaller, larger)
    if values is None:
        advice = "use jwc.vuong" if restrictions(larger, smaller) is None else "call lr_test on the larger"
        raise ValueError(f"the other fit is not nested in this one: {advice}")
    if not small.converged or not large.converged:
        raise ValueError("a likelihood-ratio test needs two converged fits")
    if large.llf < small.llf - 1e-4 - 1e-9 * abs(large.llf):
        raise ValueError(
            "the smaller model fits better, so it is not nested in this one: do their windows or offsets differ?"
        )
    if {large.cov_type, small.cov_type} != {"nonrobust"}:
        warn("a likelihood-ratio test takes the model as right and the rows as independent: wald_test does not")
    return likelihood_ratio(small, large, values)


def likelihood_ratio(small: Record, large: Record, values: dict[str, float]) -> Test:
    statistic, df = max(2 * (large.llf - small.llf), 0.0), large.n_params - small.n_params
    pvalue = _chi_square_tail(df, statistic)
    if any(math.isinf(value) or (name, value) == ("shape", 0) for name, value in values.items()):
        # Under the null the estimate falls on the boundary half the time, and then gains nothing.
        pvalue = 1.0 if statistic < 1e-6 else (pvalue + _chi_square_tail(df - 1, statistic)) / 2
    return Test(statistic, df, pvalue)


def vuong_test(differences: np.ndarray, weight: np.ndarray, clusters: np.ndarray | None) -> Test:
    """From the differences of the units' log-likelihoods."""
    centred = differences - weight @ differences / weight.sum()
    variance = weight @ centred**2 if clusters is None else (np.bincount(clusters, weight * centred) ** 2).sum()
    # Two fits that end at the same model differ by rounding alone.
    z = float(weight @ differences / math.sqrt(variance)) if variance > 1e-12 * weight.sum() else 0.0
    return Test(z, None, two_sided(z))
