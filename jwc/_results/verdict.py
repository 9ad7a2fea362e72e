"""The paper's question, answered in words: is it heterogeneity, or is it just Weibull?"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from .record import Record, two_sided
from .report import p_equals

_FOUR = ("poisson", "negbin", "weibull", "weibull-gamma")
# A sample is small with fewer rows than the first, or than the second for each parameter.
_SMALL = 100, 10


def verdict(records: dict[str, Record], tests: pd.DataFrame, alpha: float) -> str:
    """A test whose larger fit has failed gives an upper bound on p, which says something only if it is small."""
    if not set(_FOUR) <= records.keys():
        return "Telling heterogeneity from Weibull gaps takes fits of poisson, negbin, weibull and weibull-gamma."
    known = tests["pvalue"].where(~tests["bound"] | (tests["pvalue"] < alpha))
    p = dict(zip(zip(tests["null"], tests["alternative"], strict=True), known, strict=True))
    frailty, shape = (p.get((null, "weibull-gamma"), np.nan) for null in ("weibull", "negbin"))
    shape_alone, frailty_alone = (p.get(("poisson", other), np.nan) for other in ("weibull", "negbin"))
    failed = [name for name in _FOUR if not records[name].converged]

    def shown(value: float) -> str:
        return f"({p_equals(value)})"

    def gaps(family: str) -> str:
        value = records[family].params.get("shape")
        if value is None or family in failed:
            return "not exponential"
        return f"{'more regular' if value > 1 else 'more clustered'} than exponential ones, with shape {value:.3g}"

    if np.isnan([frailty, shape, shape_alone, frailty_alone]).any() and not (frailty < alpha and shape < alpha):
        facts = [
            f"{words} {shown(value)}"
            for value, words in (
                (np.fmin(shape_alone, frailty_alone), "the Poisson model is rejected"),
                (frailty, "rates differ between units even with Weibull gaps"),
                (shape, "the gaps are not exponential even with heterogeneity"),
            )
            if value < alpha
        ]
        cause = f"{' and '.join(failed)} found no maximum" if failed else "these fits do not nest"
        return f"The data cannot tell heterogeneity from Weibull gaps in full, since {cause}." + (
            f" What is known: {'; '.join(facts)}." if facts else ""
        )
    if frailty < alpha and shape < alpha:
        return (
            f"It is both. Rates differ between units even with Weibull gaps {shown(frailty)}, and the gaps are "
            f"{gaps('weibull-gamma')}, even with heterogeneity {shown(shape)}."
        ) + (" The weibull-gamma fit found no maximum, so its log-likelihood is a lower bound." if failed else "")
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


def name_of(family: str, classes: int) -> str:
    """A fit's, in a comparison."""
    return family if classes == 1 else f"{family}, {classes} classes"


def full_verdict(
    records: dict[str, Record], tests: pd.DataFrame, alpha: float, test_effects: Callable[[str], float]
) -> str:
    """With random effects or classes. BIC chooses the number of classes, and tests say what the rest adds to them."""
    four = {name: own for name, own in records.items() if own.recipe.model.base.name in _FOUR and own.converged}
    bic = {name: own.criterion(math.log(own.nobs)) for name, own in four.items()}
    best = min(bic, key=bic.__getitem__, default="")
    p = dict(
        zip(
            zip(tests["null"], tests["alternative"], strict=True),
            tests["pvalue"].mask(tests["bound"] & (tests["pvalue"] >= alpha)),
            strict=True,
        )
    )
    classes = four[best].recipe.model.classes if best else 1

    def test(null: str, larger: str) -> float:
        return p.get((name_of(null, classes), name_of(larger, classes)), np.nan)

    # Each of the shape and the frailty is tested beside the other. If neither adds anything then, each stands alone.
    shape, frailty, beside = test("negbin", "weibull-gamma"), test("weibull", "weibull-gamma"), "weibull-gamma"
    confounded = False
    if np.isnan(shape + frailty) or not min(shape, frailty) < alpha:
        shape, frailty, beside = test("poisson", "weibull"), test("poisson", "negbin"), "weibull"
        confounded = shape < alpha and frailty < alpha
    if np.isnan(shape):
        return "Telling unequal rates from irregular gaps takes converged fits of poisson and weibull, at the least."
    rates, lacking, fewer = [], [], [bic[name] for name in four if four[name].recipe.model.classes == 1]
    if classes > 1:
        rates.append(
            f"{classes} classes" + (f" (BIC is lower by {min(fewer) - bic[best]:.1f} than with one)" if fewer else "")
        )
    elif any(own.recipe.model.classes > 1 for own in records.values()):
        lacking.append("latent classes (BIC prefers one)")
    normal = test_effects(best) if four[best].recipe.model.effects else np.nan
    for words, value in (("normal random effects", normal), ("a gamma frailty", np.nan if confounded else frailty)):
        if not np.isnan(value):
            (rates if value < alpha else lacking).append(f"{words} ({p_equals(value)})")
    units = f" Units differ by {', and by '.join(rates)}." * bool(rates)
    units += f" There is no clear sign of {', or of '.join(lacking)}." * bool(lacking)
    if confounded:
        return (
            f"{'Rates are unequal, but t' if rates else 'T'}he data cannot tell irregular gaps from a gamma frailty: "
            f"each improves on the Poisson model, and no weibull-gamma fit shows that one adds to the other.{units}"
        )
    shapes = records[name_of(beside, classes)].params.filter(regex=r"^(class\d+:)?shape$")
    values = f", with shape {' and '.join(f'{x:.3g}' for x in shapes)}" * bool(len(shapes))
    return (
        {
            (True, True): "It is both: irregular gaps and unequal rates.",
            (True, False): "It is irregular gaps.",
            (False, True): "It is unequal rates.",
            (False, False): "It is neither irregular gaps nor unequal rates.",
        }[bool(shape < alpha), bool(rates)]
        + (f" The gaps are not exponential{values}" if shape < alpha else " Weibull gaps add nothing clear")
        + f" ({p_equals(shape)})."
        + units
    )


def cautions(best: Record, fit_pvalue: float, alpha: float) -> str:
    """`fit_pvalue` is that of the best family's chi-square test, or NaN."""
    words, model = "", best.recipe.model
    if best.nobs < max(_SMALL[0], _SMALL[1] * best.n_params):
        what = "units" if model.events else "rows"
        words += f" The sample is small, {best.nobs:,g} {what} for {best.n_params} parameters,"
        words += " so these tests are weak and their p-values rough."
    if best.trend_statistic is not None and (p := two_sided(best.trend_statistic)) < alpha:
        words += f" But events come ever {'faster' if best.trend_statistic > 0 else 'slower'} ({p_equals(p)}), which "
        words += 'these models mistake for a shape: compare them with trend="power".'
    if best.time_step is not None:
        words += " But the times are rounded, which these models mistake for a shape: compare them with resolution=."
    if fit_pvalue < 0.01:
        options = "see frequencies() for where" + ", and try inflation= or hurdle= if it is the zeros" * (
            not model.zeros and not model.min_count
        )
        words += f" The best family, {model.base.name}, still fits the frequencies badly"
        words += f" ({p_equals(fit_pvalue)}): {options}."
    return words
