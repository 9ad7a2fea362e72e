"""Families side by side, and the paper's question: is it heterogeneity, or is it just Weibull?"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jwc._families import PAPER, find_family
from jwc._families.gap_laws import GapLaw
from jwc._progress import progress_bar

from .common import normal_quantile, warn
from .fitting import fit
from .results import Fit
from .tables import Report, p_value


class Comparison(pd.DataFrame):
    """One row for each family, best AIC first.

    Attributes:
        fits: Each family's `Fit`.
        tests: Likelihood-ratio tests between nested families.
        verdict: What those tests say of heterogeneity and of the gaps' shape, in words.
    """

    _metadata: ClassVar[list[str]] = ["fits", "tests", "verdict"]  # type: ignore[misc]
    fits: dict[str, Fit]
    tests: pd.DataFrame
    verdict: str

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def summary(self) -> Report:
        table = pd.DataFrame({"parameters": self["n_params"], "log-likelihood": self["llf"].map("{:.3f}".format)})
        for name in ("aic", "bic"):
            table[name.upper()] = self[name].map("{:.2f}".format)
            table[f"{name.upper()} - best"] = self[f"delta_{name}"].map("{:.2f}".format)
        table["note"] = self["boundary"].where(self["converged"], "not converged")
        tests = pd.DataFrame({"against": self.tests["alternative"], "restriction": self.tests["restriction"]})
        tests["LR"], tests["p"] = self.tests["statistic"].map("{:.2f}".format), self.tests["pvalue"].map(p_value)
        tests.index = pd.Index(self.tests["null"], name="nested family")
        return Report("Families ranked by AIC", (table, *([tests] if len(tests) else []), self.verdict))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _nested(null: Fit, alternative: Fit) -> bool:
    """Whether the options leave one family inside the other. An offset to the hazard is not one to the speed."""
    small, large = null._record.recipe, alternative._record.recipe
    same_offset = (
        small.roles["offset"] is None or null.family == "poisson" or small.model.base.ratio == large.model.base.ratio
    )
    return same_offset and set(small.model.regressed) <= set(large.model.regressed)


def _test(null: Fit, alternative: Fit, values: dict[str, float]) -> dict[str, Any]:
    from scipy.special import chdtrc

    statistic, df = max(2 * (alternative.llf - null.llf), 0.0), alternative.n_params - null.n_params
    pvalue = float(chdtrc(df, statistic))
    if math.inf in values.values():
        # Under the null the estimate falls on the boundary half the time, and then gains nothing.
        pvalue = 1.0 if statistic < 1e-6 else (pvalue + (float(chdtrc(df - 1, statistic)) if df > 1 else 0)) / 2
    if not (null.converged and alternative.converged):
        statistic = pvalue = np.nan
    restriction = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    return {
        "null": null.family,
        "alternative": alternative.family,
        "restriction": restriction,
        "statistic": statistic,
        "df": df,
        "pvalue": pvalue,
    }


def _verdict(fits: dict[str, Fit], tests: pd.DataFrame, alpha: float) -> str:
    p = dict(zip(zip(tests["null"], tests["alternative"], strict=True), tests["pvalue"], strict=True))
    pairs = [(null, "weibull-gamma") for null in ("weibull", "negbin")] + [
        ("poisson", other) for other in ("weibull", "negbin")
    ]
    if not {"poisson", "negbin", "weibull", "weibull-gamma"} <= fits.keys():
        return "Telling heterogeneity from Weibull gaps takes fits of poisson, negbin, weibull and weibull-gamma."
    if any(np.isnan(p.get(pair, np.nan)) for pair in pairs):
        return (
            "The data cannot tell heterogeneity from Weibull gaps without converged fits of poisson, negbin, "
            "weibull and weibull-gamma."
        )
    frailty, shape, shape_alone, frailty_alone = (p[pair] for pair in pairs)

    def shown(value: float) -> str:
        return f"(p {'' if value < 0.001 else '= '}{p_value(value)})"

    def gaps(family: str) -> str:
        value = fits[family].params.get("shape")
        if value is None:
            return "not exponential"
        return f"{'more regular' if value > 1 else 'more clustered'} than exponential ones, with shape {value:.3g}"

    if frailty < alpha and shape < alpha:
        return (
            f"It is both. Rates differ between units even with Weibull gaps {shown(frailty)}, and the gaps are "
            f"{gaps('weibull-gamma')}, even with heterogeneity {shown(shape)}."
        )
    if shape < alpha:
        return (
            f"It is just Weibull. The gaps are {gaps('weibull')} {shown(shape)}, and heterogeneity adds nothing "
            f"clear {shown(frailty)}."
        )
    if frailty < alpha:
        return (
            f"It is heterogeneity. Rates differ between units {shown(frailty)}, and Weibull gaps add nothing "
            f"clear {shown(shape)}."
        )
    if min(shape_alone, frailty_alone) < alpha:
        return (
            "The data cannot tell. The Poisson model is rejected, but heterogeneity adds nothing clear to Weibull gaps "
            f"{shown(frailty)}, nor Weibull gaps to heterogeneity {shown(shape)}."
        )
    return (
        f"It is neither: the Poisson model is not rejected in favour of Weibull gaps {shown(shape_alone)} or of "
        f"heterogeneity {shown(frailty_alone)}."
    )


def compare(
    formula: str, data: Any, families: Sequence[str | GapLaw] | None = None, alpha: float = 0.05, **options: Any
) -> Comparison:
    """Fit each family, rank them, and test the nested ones.

    Args:
        formula: As in `fit`.
        data: As in `fit`.
        families: By default poisson, negbin, weibull, weibull-gamma and gamma.
        alpha: The level of the tests behind the verdict.
        options: Passed to `fit`. A formula for `shape` or `r` goes to the families that have one. With `groups`, a
            family without a frailty is fitted without them.
    """
    normal_quantile(alpha)
    if "family" in options:
        raise TypeError("compare takes families=, a list, in place of family=")
    if families is None:
        families = [family.name for family in PAPER]
    chosen = [families] if isinstance(families, str) else list(families)
    if not chosen or len({find_family(family).name for family in chosen}) < len(chosen):
        raise ValueError("families must name at least one family, and none twice")
    fits, failures = {}, {}
    with progress_bar("Families", len(chosen), options.get("progress")) as advance:
        for family in chosen:
            base = find_family(family)
            has = {p.name for p in base.parameters if p.regression_link} | ({"groups"} if base.conditional else set())
            own = {key: value for key, value in options.items() if key in has or key not in ("shape", "r", "groups")}
            try:
                fits[base.name] = fit(formula, data, family, **own)
            except ValueError as error:
                failures[base.name] = error
            advance(1)
    if not fits:
        raise next(iter(failures.values()))
    for name, failure in failures.items():
        warn(f"the {name} family is left out: {failure}")
    if len({result.nobs for result in fits.values()}) > 1:
        raise ValueError(
            "the families would be fitted to different rows, since a column that only some use has missing "
            "values: drop those rows first"
        )
    if any(result.cov_type != "nonrobust" for result in fits.values()):
        warn(
            "AIC, BIC and likelihood-ratio tests take the model as right and the rows as independent, "
            "whatever the covariance"
        )
    columns = ("n_params", "llf", "aic", "bic", "converged", "boundary")
    table = pd.DataFrame(
        {column: {name: getattr(result, column) for name, result in fits.items()} for column in columns}
    )
    for place, name in enumerate(("aic", "bic")):
        table.insert(4 + place, f"delta_{name}", table[name] - table[name].min())
    tests = [
        _test(fits[null], result, dict(values))
        for result in fits.values()
        for null, values in result._record.recipe.model.base.nests.items()
        if null in fits and _nested(fits[null], result)
    ]
    comparison = Comparison(table.sort_values("aic", kind="stable").rename_axis("family"))
    comparison.fits = fits
    comparison.tests = pd.DataFrame(tests, columns=["null", "alternative", "restriction", "statistic", "df", "pvalue"])
    comparison.verdict = _verdict(fits, comparison.tests, alpha)
    return comparison
