"""Families side by side."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jwc._checks import normal_quantile, require_whole, warn
from jwc._families import FAMILIES, PAPER, find_family
from jwc._families.gap_laws import GapLaw
from jwc._formulas.random_terms import split_effects
from jwc._inference import hypotheses
from jwc._inference.alignment import NO_LIKELIHOOD
from jwc._inference.nesting import restrictions
from jwc._inference.structure import NotNested
from jwc._pickles import pickled
from jwc._progress import progress_bar
from jwc._results.report import Report, p_value
from jwc._results.verdict import cautions, full_verdict, name_of, verdict

from .events import fit_events
from .fit import Fit
from .fitting import fit
from .rivals import nest, vuong

_TESTS = ["null", "alternative", "restriction", "statistic", "df", "pvalue", "bound"]
_MOST_CELLS = 2**22  # rows times counts, for the best family's chi-square test


class Comparison(pd.DataFrame):
    """One row for each family, best AIC first. Fits that failed stand last, and their log-likelihood is a lower bound.

    Attributes:
        fits: Each family's `Fit`.
        tests: Likelihood-ratio tests between nested families. Under "bound", the larger failed: p is at most that.
            There are no p-values with clusters, with covariates for r, or with too many absorbed effects.
        vuong: The best family, the best that does not nest with it, and Vuong's test of the two; or None.
        verdict: What the tests say of heterogeneity and of the gaps' shape, in words.
    """

    _metadata: ClassVar[list[str]] = ["fits", "tests", "verdict", "vuong"]  # type: ignore[misc]
    fits: dict[str, Fit]
    tests: pd.DataFrame
    verdict: str
    vuong: tuple[str, str, hypotheses.Test] | None = None

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return pickled(
            "Comparison", {"table": pd.DataFrame(self)} | {name: getattr(self, name) for name in self._metadata}
        )

    @classmethod
    def _restored(cls, table: pd.DataFrame, **others: Any) -> "Comparison":
        comparison = cls(table)
        for name, value in others.items():
            setattr(comparison, name, value)
        return comparison

    def summary(self) -> Report:
        def shown(values: pd.Series, digits: int, bounded: Any, sign: str) -> list[str]:
            marks = np.where(np.broadcast_to(bounded, len(values)), f"{sign} ", "")
            return ["-" if np.isnan(x) else f"{mark}{x:.{digits}f}" for mark, x in zip(marks, values, strict=True)]

        failed, bound = ~self["converged"], self.tests.get("bound", False)
        table = pd.DataFrame({"parameters": self["n_params"], "log-likelihood": shown(self["llf"], 3, failed, ">=")})
        for name in ("aic", "bic"):
            table[name.upper()] = shown(self[name], 2, failed, "<=")
            table[f"{name.upper()} - best"] = shown(self[f"delta_{name}"], 2, failed, "<=")
        table["note"] = self["boundary"].mask(failed, "not converged")
        tests = pd.DataFrame({"against": self.tests["alternative"], "restriction": self.tests["restriction"]})
        tests["LR"], tests["p"] = shown(self.tests["statistic"], 2, bound, ">="), self.tests["pvalue"].map(p_value)
        tests.index = pd.Index(self.tests["null"], name="nested family")
        lines = [self.verdict]
        if self.vuong:
            one, other, test = self.vuong
            nested = (
                "" if other == self.index[1] else f"The best two nest, so {other} is the best rival for Vuong's test. "
            )
            lines.insert(0, f"{nested}Vuong's test of {one} against {other}: {test!r}. A positive z favours {one}.")
        title = "Families ranked by " + ("pseudo-log-likelihood" if self["aic"].isna().all() else "AIC")
        return Report(title, (table, *([tests] if len(tests) else []), *lines))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _nested_tests(fits: dict[str, Fit]) -> tuple[pd.DataFrame, str]:
    """The likelihood-ratio tests; and the reason, if their p-values would be wrong and are left out."""
    rows, reason = [], ""
    for name, large in fits.items():
        for family, shown in large._record.recipe.model.base.nests.items():
            if (null := name_of(family, large.shares.size)) not in fits:
                continue
            try:
                values, df = restrictions(fits[null]._fitted, large._fitted)
            except NotNested:
                continue
            statistic, _, pvalue = hypotheses.likelihood_ratio(fits[null]._record, large._record, values, df)
            statistic, pvalue = (statistic, pvalue) if fits[null].converged else (np.nan, np.nan)
            if large.cov_type == "cluster":
                reason = hypotheses.NOT_INDEPENDENT
            elif large._record.debiased:
                reason = hypotheses.NO_MAXIMUM
            elif obstacle := hypotheses.unidentified(large._record, values):
                reason = obstacle
            elif hypotheses.too_many_effects(large._fitted, values, df):
                reason = "there are too few rows or events for each parameter for a likelihood-ratio test to hold"
            restriction = ", ".join(f"{key} = {value:g}" for key, value in shown.items())
            rows.append((null, name, restriction, statistic, df, pvalue, not large.converged))
    tests = pd.DataFrame(rows, columns=_TESTS).astype({"statistic": float, "pvalue": float, "bound": bool})
    return (tests.assign(pvalue=np.nan) if reason else tests), reason


def _is_log(options: dict[str, Any]) -> bool:
    return any(options.get(name) is not None for name in ("until", "start", "event"))


def _fit(formula: str, data: Any, family: str | GapLaw, **options: Any) -> Fit:
    if _is_log(options):
        return fit_events(formula, data, family, **{key: x for key, x in options.items() if key != "progress"})
    return fit(formula, data, family, **options)


def _own_options(family: str | GapLaw, classes: int, options: dict[str, Any]) -> dict[str, Any]:
    base = find_family(family)
    has = {p.name for p in base.parameters if p.regression_link} | ({"method"} if base.series else set())
    has_process = options.get("window_start") is not None or _is_log(options)
    has |= {"groups"} if base.conditional or classes > 1 or has_process else set()
    has |= {"shared", "membership"} if classes > 1 else set()
    optional = "shape", "r", "groups", "method", "shared", "membership"
    own = {key: value for key, value in options.items() if key in has or key not in optional}
    own["classes"] = classes
    lacks = {p.name for known in FAMILIES.values() for p in known.parameters} - {p.name for p in base.parameters}
    if isinstance(own.get("fixed"), dict):
        own["fixed"] = {name: value for name, value in own["fixed"].items() if name.partition(":")[0] not in lacks}
    if own.get("shared"):
        own["shared"] = [name for name in np.atleast_1d(own["shared"]).tolist() if name not in lacks]
    return own


def _without_effects(formula: str, data: Any, best: Fit, options: dict[str, Any]) -> float:
    """The p-value of a test of all the random effects, or NaN."""
    family = best._record.recipe.model.family
    own: dict[str, Any] = {key: value for key, value in _own_options(family, 1, options).items() if key != "nodes"}
    own["fixed"] = {name: value for name, value in (own.get("fixed") or {}).items() if not name.startswith("sd:")}
    with suppress(ValueError):
        plain = _fit(split_effects(formula)[0], data, family, **own)
        if plain.nobs == best.nobs and plain.converged and best.converged:
            return hypotheses.likelihood_ratio(
                plain._record, best._record, *restrictions(plain._fitted, best._fitted)
            ).pvalue
    return np.nan


def compare(
    formula: str, data: Any, families: Sequence[str | GapLaw] | None = None, alpha: float = 0.05, **options: Any
) -> Comparison:
    """Fit each family, rank them, and test the nested ones.

    Args:
        formula: As in `fit`.
        data: As in `fit`.
        families: By default poisson, negbin, weibull, weibull-gamma and gamma.
        alpha: The level of the tests behind the verdict.
        options: Passed to `fit`. A formula or a fixed value for `shape` or `r`, and `method`, go to the families
            that have one. With `groups`, a family without a frailty is fitted without them. `classes`
            may be a list, and each family is then fitted with each number. With `until`, `start` or `event`, the data
            are a log, and the options go to `fit_events`.
    """
    normal_quantile(alpha)
    if "family" in options:
        raise TypeError("compare takes families=, a list, in place of family=")
    if families is None:
        families = [family.name for family in PAPER]
    chosen = [families] if isinstance(families, str) else list(families)
    if not chosen or len({find_family(family).name for family in chosen}) < len(chosen):
        raise ValueError("families must name at least one family, and none twice")
    given = options.pop("classes", 1)
    numbers = list(
        dict.fromkeys(require_whole("classes", number, 1) for number in (given if np.ndim(given) else [given]))
    )
    if max(numbers, default=0) < 2 and (not numbers or options.get("shared") or options.get("membership")):
        raise ValueError("classes must give at least one number, and shared= and membership= need one of 2 or more")
    fits, failures = {}, {}
    with progress_bar("Families", len(chosen) * len(numbers), options.get("progress")) as advance:
        for number, family in product(numbers, chosen):
            name = name_of(find_family(family).name, number)
            try:
                fits[name] = _fit(formula, data, family, **_own_options(family, number, options))
            except ValueError as error:
                failures[name] = error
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
    sampling = options.get("weight_type") == "sampling"
    if not sampling and any(result.cov_type != "nonrobust" for result in fits.values()):
        warn(
            "AIC, BIC and likelihood-ratio tests take the model as right and the rows as independent, "
            "whatever the covariance"
        )
    ranked = sorted(fits.values(), key=lambda result: (not result.converged, -result.llf if sampling else result.aic))
    names = {result: name for name, result in fits.items()}
    columns = ("n_params", "llf", "aic", "bic", "converged", "boundary")
    table = pd.DataFrame({column: {names[result]: getattr(result, column) for result in ranked} for column in columns})
    for place, name in enumerate(("aic", "bic")):
        table.insert(
            4 + place, f"delta_{name}", table[name] - table[name][table["converged"] | ~table["converged"].any()].min()
        )
    tests, untested = _nested_tests({} if sampling else fits)
    best, rivals, fit_pvalue = ranked[0], None, np.nan
    if best._fitted.training and best.converged and not sampling:
        other = next((other for other in ranked[1:] if other.converged and not nest(best, other)), None)
        if other and len(best.random_effects) < 2:
            rivals = names[best], names[other], vuong(best, other)
        if len(best._fitted.training.rows) * best._record.max_count < _MOST_CELLS:
            with suppress(ValueError):
                fit_pvalue = best.goodness_of_fit().pvalue
    if sampling:
        words = f"There is no verdict: {NO_LIKELIHOOD}."
    else:
        records = {name: result._record for name, result in fits.items()}
        if untested:
            words = f"There is no verdict: {untested}."
        elif best.random_effects or max(numbers) > 1:
            words = full_verdict(
                records, tests, alpha, lambda name: _without_effects(formula, data, fits[name], options)
            )
        else:
            words = verdict(records, tests, alpha)
        words += cautions(best._record, fit_pvalue, alpha)
    return Comparison._restored(table.rename_axis("family"), fits=fits, tests=tests, verdict=words, vuong=rivals)
