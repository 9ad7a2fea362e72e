"""Wald tests of one fit, and likelihood-ratio and Vuong tests between two."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jwc._checks import warn
from jwc._estimation.optimiser import Status
from jwc._pickles import pickled
from jwc._programs.host import hosted
from jwc._results.record import AN_ARRAY, MOST_BIAS, Record, two_sided
from jwc._results.report import p_equals
from jwc._results.training import Fitted

from .alignment import require_comparable, with_rows_of
from .constraints import constraints
from .nesting import is_nested, restrictions
from .partitions import clustered_variance
from .structure import NUMBER_OF_CLASSES, NotNested

NOT_INDEPENDENT = "a likelihood-ratio test takes the rows as independent, and with cluster= they are not: use wald_test"
NO_MAXIMUM = "debiased estimates are no maximum of the likelihood, so tests of its ratio do not apply: use wald_test"


class Test(NamedTuple):
    """A chi-square statistic, or a z statistic if `df` is None."""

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


def _hotelling_tail(df: int, of_covariance: int, statistic: float) -> float:
    """For a Wald statistic whose covariance has so many degrees of freedom."""
    from scipy.special import fdtrc

    left = of_covariance - df + 1
    return float(fdtrc(df, left, statistic * left / (of_covariance * df)))


def wald_test(record: Record, hypothesis: Any) -> Test:
    matrix, value = constraints(record, hypothesis)
    used, errors = matrix.any(axis=0), record.bse.to_numpy()
    if not used.any():
        raise ValueError(f"the hypothesis {hypothesis!r} says nothing of any estimate")
    if (value[~matrix.any(axis=1)] != 0).any():
        raise ValueError("a row of the hypothesis matrix is all 0, and cannot equal a value other than 0")
    if (lost := used & ~(errors > 0)).any():
        raise ValueError(
            f"{record.index[lost.argmax()]} has no standard error, since it is aliased, fixed, unbounded or on a "
            "boundary, or its variance is negative: use lr_test"
        )
    # In units of standard errors, so that ranks do not depend on the covariates' scales.
    scaled = matrix[:, used] * errors[used]
    lengths = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
    axes, sizes, directions = np.linalg.svd(scaled / lengths[:, None], full_matrices=False)
    kept, distance = sizes > 1e-9, (matrix[:, used] @ record.params.to_numpy()[used] - value) / lengths
    if not np.allclose(axes[:, kept] @ (distance @ axes[:, kept]), distance, atol=1e-7 * max(abs(distance).max(), 1)):
        raise ValueError(f"the equations of {hypothesis!r} contradict each other")
    correlation = record.covariance[record.shown][:, record.shown][used][:, used] / np.outer(errors[used], errors[used])
    variance, distance = directions[kept] @ correlation @ directions[kept].T, distance @ axes[:, kept] / sizes[kept]
    if np.linalg.eigvalsh(variance)[0] < 1e-13:
        raise ValueError("the covariance is singular or negative in the directions tested, as with too few clusters")
    statistic = float(distance @ np.linalg.solve(variance, distance))
    if record.degrees_of_freedom is None:
        return Test(statistic, len(distance), _chi_square_tail(len(distance), statistic))
    return Test(statistic, len(distance), _hotelling_tail(len(distance), record.degrees_of_freedom, statistic))


def _at_supremum(record: Record) -> bool:
    """Under separation there is no maximum, but the log-likelihood has reached its limit."""
    parts = (part for part in record.recipe.parts() if part.name in ("rate", "zero"))
    coefficients = {name for part in parts for name in record.recipe.names[part.place]}
    separated = record.status == Status.UNBOUNDED and bool(record.unbounded) and set(record.unbounded) <= coefficients
    return record.converged or separated


def _from_arrays(record: Record) -> bool:
    """Whether some of the fit's columns have no name to know them by."""
    recipe = record.recipe
    sources = [recipe.roles[role] for role in ("time", "offset", "unit")] + list(recipe.absorb.values())
    return not recipe.formulas or any(source is AN_ARRAY for source in sources)


def _limits(values: dict[str, float]) -> list[str]:
    return [
        name
        for name, value in values.items()
        if math.isinf(value) or (value == 0 and re.search("^sd:|shape$|^r$", name))
    ]


def unidentified(record: Record, values: dict[str, float]) -> str:
    """Why there is no test, if the null puts a parameter with covariates on its boundary."""
    for part in record.recipe.parts():
        free = set(record.recipe.names[part.place]) - {*record.fixed, *record.aliases}
        if part.name in _limits(values) and len(free) > 1:
            return (
                f"the coefficients of {part.name} mean nothing under the null, so the likelihood ratio follows no "
                "chi-square law: test a fit whose formula for it is '~ 1'"
            )
    return ""


def too_many_effects(larger: Fitted, values: dict[str, float], df: int) -> bool:
    """Whether the parameters are so many that the statistic strays from its chi-square law."""
    record, rows = larger.record, larger.record.nobs
    bias = 0.0
    if larger.training is not None:
        # Williams's correction: each effect whose level has m events adds 1 / 6m to the statistic's mean.
        columns = larger.training.rows.columns
        events = columns["weight"] @ columns["count"]
        bias += df * (df / events) / 6 / math.sqrt(2 * df)
    if record.absorbed is not None:
        # As in a normal model, the effects take their share of the spread, and a parameter of the spread follows.
        spread = {parameter.name for parameter in record.recipe.model.base.parameters} - set(record.fixed)
        if spread & set(values):
            bias += record.n_params / math.sqrt(2 * rows)
        elif spread:
            bias += df * (record.n_params - df / 2) / rows / math.sqrt(2 * df)
    return bias > MOST_BIAS


@hosted
def lr_test(larger: Fitted, smaller: Fitted) -> Test:
    require_comparable(smaller, larger)
    small, large = smaller.record, larger.record
    if small.debiased or large.debiased:
        raise ValueError(NO_MAXIMUM)
    if small.recipe.model.classes != large.recipe.model.classes:
        raise ValueError(NUMBER_OF_CLASSES)
    if small.recipe.model.effects and (small.recipe.model.nodes == 1) != (large.recipe.model.nodes == 1):
        warn(
            "only one of the fits uses Laplace's approximation, whose error is then in the statistic: give both nodes=1"
        )
    smaller, larger = with_rows_of(smaller, larger), with_rows_of(larger, smaller)
    try:
        values, df = restrictions(smaller, larger)
    except NotNested as reason:
        advice = "Call lr_test on the larger" if is_nested(larger, smaller) else "jwc.vuong tests fits that do not nest"
        raise ValueError(f"the other fit is not nested in this one: {reason}. {advice}") from None
    if obstacle := unidentified(large, values):
        warn(obstacle)
    if not _at_supremum(small) or not _at_supremum(large):
        raise ValueError("a likelihood-ratio test needs two converged fits")
    if large.llf < small.llf - 1e-4 - 1e-9 * abs(large.llf):
        raise ValueError("the smaller model fits better, so this fit is on a lower peak, or is of other data")
    if "cluster" in (small.cov_type, large.cov_type):
        warn(NOT_INDEPENDENT)
    elif "robust" in (small.cov_type, large.cov_type):
        warn("a likelihood-ratio test takes the model as right and the rows as independent: wald_test does not")
    if (smaller.training is None or larger.training is None) and (_from_arrays(small) or _from_arrays(large)):
        warn("without both fits' rows, nothing shows that their arrays are the same: the test takes that on trust")
    if len(limits := _limits(values)) > 1:
        warn(f"{' and '.join(limits)} are both on a boundary under the null, so the p-value is an upper bound")
    if too_many_effects(larger, values, df):
        warn(
            "there are too few rows or events for each parameter, so the statistic does not follow its chi-square law "
            "and the p-value is unreliable"
        )
    return likelihood_ratio(small, large, values, df)


def likelihood_ratio(small: Record, large: Record, values: dict[str, float], df: int) -> Test:
    statistic = max(2 * (large.llf - small.llf), 0.0)
    pvalue = _chi_square_tail(df, statistic)
    if _limits(values):
        # Under the null the estimate falls on the boundary half the time, and then gains nothing. With several
        # boundaries the mixture's weights depend on the information, and these give the largest p-value.
        pvalue = 1.0 if statistic < 1e-6 else (pvalue + _chi_square_tail(df - 1, statistic)) / 2
    return Test(statistic, df, pvalue)


def vuong_test(differences: np.ndarray, weight: np.ndarray, clusters: Sequence[np.ndarray]) -> Test:
    """From the differences of the units' log-likelihoods, and each way in which the units are clustered."""
    from scipy.special import stdtr

    total = weight @ differences
    variance, size = weight @ (differences - total / weight.sum()) ** 2, 0
    if clusters:
        covariance, size = clustered_variance(differences[:, None], weight, clusters)
        variance = covariance.item()
    if size == 1 or len(differences) < 2:
        raise ValueError("Vuong's test needs many independent rows, units or clusters, and there is only one")
    # Two fits that end at the same model differ by rounding alone.
    z = float(total / math.sqrt(variance)) if variance > 1e-12 * weight.sum() else 0.0
    if not clusters:
        return Test(z, None, two_sided(z))
    # Student's test of the clusters' sums.
    return Test(z, None, float(2 * stdtr(size - 1, -abs(z) * math.sqrt(1 - 1 / size))))
