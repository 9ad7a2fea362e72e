"""A fit in words and tables."""

import math
import re

import numpy as np
import pandas as pd

from jwc._families.links import GAMMA_SHAPE
from jwc._families.model import Model

from .advice import boundary_lines
from .record import MOST_BIAS, Record, two_sided
from .report import Report, number, p_equals, p_value

_COVARIANCES = {"nonrobust": "the observed information", "robust": "the sandwich", "cluster": "the cluster sandwich"}


def model_name(model: Model) -> str:
    """Such as "zero-inflated stationary weibull"."""
    words = (
        {"inflated": "zero-inflated", "hurdle": "hurdle", None: ""}[model.zeros],
        "truncated" * bool(model.min_count or model.max_count),
    )
    kinds = f"{model.classes}-class" * (model.classes > 1), "mixed" * bool(model.effects)
    return " ".join(filter(None, (*kinds, *words, "stationary" * model.stationary, model.base.name)))


def _limit_scale(record: Record) -> float:
    """What makes the rate's coefficients those of the limiting model, where they grow as 1/shape."""
    has_limit = record.recipe.model.base.pivot and "shape" in record.index
    return record.params["shape"] if has_limit and GAMMA_SHAPE.meant(record.params["shape"]) == 0 else 1.0


def ratios(record: Record, alpha: float) -> pd.DataFrame:
    """The first column has the name that is true of the model."""
    model, scale = record.recipe.model, _limit_scale(record)
    name = model.base.ratio if scale == 1 else "continuation ratio"
    if name == "mean ratio" and (model.zeros or model.min_count or model.max_count):
        name = "rate ratio"  # the rate is then not the mean of what is counted
    recipe = record.recipe
    of_rate = [x for part in recipe.parts() if recipe.sources[part.name] == "rate" for x in recipe.names[part.place]]
    slopes = [x for x in of_rate if not re.fullmatch(r"(class\d+:)?(Intercept|const)", x)]
    table = pd.concat([record.params, record.wald_intervals(alpha)], axis=1).loc[slopes]
    with np.errstate(over="ignore"):
        return np.exp(scale * table).set_axis([name, "lower", "upper"], axis=1)


def _facts(record: Record) -> str:
    model, roles, whole = record.recipe.model, record.recipe.roles, float(record.nobs).is_integer()
    facts = [f"Observations: {record.nobs:,.0f}" if whole else f"Observations (sum of weights): {record.nobs:,.6g}"]
    if record.random_effects:
        sizes = (f"{name} ({len(table):,} levels)" for name, table in record.random_effects.items())
        facts.append(f"Random effects: {', '.join(sizes)}")
    elif model.events:
        facts = [f"Units: {record.nobs:,.10g}", f"Dropout: {model.dropout or 'none'}"]
    elif record.n_units is not None:
        facts.append(f"{str(model.units).capitalize()}: {record.n_units:,}")
    if (step := roles.get("resolution")) is not None:
        facts.append(f"Times are known to a step of {step if isinstance(step, str) else format(step, 'g')}")
    if record.shares:
        facts.append(f"Classes: {model.classes}, with shares {', '.join(f'{share:.3f}' for share in record.shares)}")
    facts += ["Each group's rows are windows of one process"] * model.sequence
    facts += [f"Unit of time: {model.time_unit}"] if model.time_unit else []
    if record.n_dropped:
        facts.append(f"Rows dropped for missing values: {record.n_dropped:,}")
    for role in ("time", "offset", "age"):
        if (source := roles[role]) is not None:
            shown = "given" if source is True else source if isinstance(source, str) else f"{source:g}"
            facts.append(f"{role.capitalize()}: {shown}")
    if (source := roles["censored"]) is not None:
        flagged = "flagged" if source is True else f"flagged by {source}"
        facts.append(
            f"A count of {source:g} means {source:g} or more"
            if isinstance(source, float)
            else f"Counts {flagged} are lower bounds"
        )
    for word, bound in (("Least", model.min_count), ("Largest", model.max_count)):
        facts += [f"{word} count that could be seen: {bound}"] if bound else []
    if record.absorbed:
        sizes = (f"{name} ({len(table):,} levels)" for name, table in record.absorbed.levels.items())
        facts.append(f"Absorbed: {', '.join(sizes)}")
    facts += [f"Fixed: {', '.join(record.fixed)}"] if record.fixed else []
    facts += ["Method: the α series"] if model.method == "series" else []
    if record.weight_type == "sampling":
        facts.append(
            f"Pseudo-log-likelihood under sampling weights: {record.llf:.3f}, "
            "to which AIC, BIC and likelihood-ratio tests do not apply"
        )
    else:
        facts += [f"Log-likelihood: {record.llf:.3f}", f"AIC: {record.criterion(2):.2f}"]
        facts.append(f"BIC: {record.criterion(math.log(record.nobs)):.2f}")
    clusters = f", with {' and '.join(f'{size:,}' for size in record.n_clusters)} clusters" if record.n_clusters else ""
    facts += [
        f"Converged: {'yes' if record.converged else 'NO'}",
        f"Errors from {'the cluster jackknife' if record.small_sample else _COVARIANCES[record.cov_type]}{clusters}",
    ]
    return ". ".join(facts) + "."


def _letter(record: Record) -> str:
    return "t" if record.small_sample else "z"


def _has_trend(record: Record, alpha: float) -> bool:
    return record.trend_statistic is not None and two_sided(record.trend_statistic) < alpha


def _trend_lines(record: Record, alpha: float) -> list[str]:
    if (z := record.trend_statistic) is None:
        return []
    meaning = "There is no clear sign that a unit's events come ever faster or slower."
    if _has_trend(record, alpha):
        meaning = (
            f"A unit's events come ever {'faster' if z > 0 else 'slower'}. The model has no trend, so its gaps take "
            'that up, and its forecasts do not carry it on. Fit it with trend="power".'
        )
    return [f"Lewis–Robinson test of trend: z = {z:.2f}, {p_equals(two_sided(z))}. {meaning}"]


def _against_one(record: Record, name: str) -> float:
    """Wald's z on the log scale, or NaN."""
    return math.log(record.params[name]) * record.params[name] / record.bse[name] if record.bse[name] > 0 else math.nan


def _what_a_log_shows(record: Record, alpha: float) -> list[str]:
    """For a fit with a trend, in which each of the three is tested beside the other two."""
    model, lines, shown, lacking = record.recipe.model, [], [], []
    if not model.trend or not record.converged:
        return []
    for name in (name for name in record.index if re.fullmatch(r"(class\d+:)?trend", name)):
        if not math.isnan(z := _against_one(record, name)):
            result = f"{_letter(record)} = {z:.2f}, {p_equals(record.pvalue(z))}"
            lines.append(f"Wald test of {name} = 1, on the log scale: {result}.")
            within = f" in class {name[5:].partition(':')[0]}" * (name != "trend")
            if record.pvalue(z) < alpha:
                shown.append(f"a trend{within} (events come ever {'faster' if z > 0 else 'slower'})")
            else:
                lacking.append(f"a trend{within}")
    if "shape" in record.index and _tests_shape(record) and record.time_step is None:
        if record.pvalue(z := _against_one(record, "shape")) < alpha:
            shown.append("regular gaps (an event delays the next)" if z > 0 else "bursts (an event hastens the next)")
        elif not math.isnan(z):
            lacking.append("regular gaps or bursts")
    if (ratio := record.frailty_statistic) is not None:
        p = record.pvalue(ratio) / 2 if ratio > 0 else 1.0
        (shown if p < alpha else lacking).append(f"unequal rates among the units ({p_equals(p)})")
    words = [f"The data show {', and '.join(shown)}."] * bool(shown)
    words += [f"There is no clear sign of {', or of '.join(lacking)}."] * bool(lacking)
    return [" ".join(lines + words)] if words else []


def _tests_shape(record: Record) -> bool:
    nests = record.recipe.model.base.nests
    return any(values.get("shape") == 1 for values in nests.values()) and "shape" not in record.fixed


def _shape_lines(record: Record, alpha: float) -> list[str]:
    model = record.recipe.model
    if "shape" not in record.index or not _tests_shape(record) or not record.converged:
        return []
    if _has_trend(record, alpha) or record.time_step is not None:
        cause = "the trend" if _has_trend(record, alpha) else "the rounding of the times"
        return [f"There is no test of shape = 1, since {cause} biases the shape."]
    shape, error = record.params["shape"], record.bse["shape"]
    given = " at a given frailty" if model.base.conditional else ""
    meaning = (
        "The shape is below 1: the hazard falls with the time since the last event, so events cluster and "
        f"counts{given} are overdispersed."
    )
    if "shape" in record.boundary:
        return [meaning]
    if np.isnan(error):
        return []
    if record.spread_bias > MOST_BIAS and not record.debiased:
        return ["There is no test of shape = 1, since the absorbed effects bias the shape. Fit with debias=True."]
    z = _against_one(record, "shape")
    if record.pvalue(z) >= alpha:
        meaning = f"The shape is consistent with 1: a constant hazard, and counts{given} as dispersed as the Poisson's."
    elif shape > 1:
        meaning = (
            f"The shape is above 1: the hazard rises with the time since the last event, so counts{given} are "
            "underdispersed."
        )
    result = f"{_letter(record)} = {z:.2f}, {p_equals(record.pvalue(z))}"
    return [f"Wald test of shape = 1, on the log scale: {result}. {meaning}"]


def summarise(record: Record, alpha: float) -> Report:
    recipe, model = record.recipe, record.recipe.model
    kind = "model of events" if model.events else "count model"
    title = f"{model_name(model)} {kind}: {recipe.formulas.get('rate', recipe.response)}"
    numbers = pd.concat([record.params, record.bse, record.wald_intervals(alpha)], axis=1)
    numbers.columns = pd.Index(["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"])
    numbers.loc[numbers.index.isin(recipe.names[next(recipe.parts()).place])] *= _limit_scale(record)
    for name, limit in record.boundary.items():
        numbers.loc[name, "estimate"] = float(limit)
    if record.boundary.get("r") == "0":
        numbers.loc[numbers.index.isin(["Intercept", "const"]), numbers.columns != "std err"] -= math.log(
            record.params["r"]
        )
    table, z = numbers.map(number), (numbers["estimate"] / numbers["std err"]).mask(record.positive())
    table.insert(2, _letter(record), z.map(lambda z: "-" if np.isnan(z) else f"{z:.2f}"))
    table.insert(3, f"P>|{_letter(record)}|", z.map(record.pvalue).map(p_value))
    ratio = ratios(record, alpha).iloc[:, 0]
    if len(ratio):
        table[ratio.name] = ratio.map(number).reindex(table.index, fill_value="")
    zero = "the log-odds of an extra zero" if model.zeros == "inflated" else "the log-odds of a zero"
    scales = [
        f"Coefficients named {name}: are for {zero if name == 'zero' else f'log({name})'}." for name in model.regressed
    ]
    scales += ["Coefficients named share are for the log-odds of that class against class 1."] * (model.classes > 1)
    notes = [
        *scales,
        *_trend_lines(record, alpha),
        *_shape_lines(record, alpha),
        *_what_a_log_shows(record, alpha),
        *boundary_lines(record),
        *record.notes,
    ]
    return Report(title[0].upper() + title[1:], (_facts(record), *([table] if len(table) else []), *notes))
