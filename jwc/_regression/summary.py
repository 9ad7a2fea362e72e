"""A fit in words and tables."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .tables import Report, number, p_value

if TYPE_CHECKING:
    from .results import Fit

_COVARIANCES = {"nonrobust": "the observed information", "robust": "the sandwich", "cluster": "the cluster sandwich"}


def _facts(fit: "Fit") -> str:
    record, model = fit._record, fit._record.recipe.model
    facts = [
        f"Observations: {fit.nobs:,}"
        if isinstance(fit.nobs, int)
        else f"Observations (sum of weights): {fit.nobs:,.6g}"
    ]
    if record.n_units is not None:
        facts.append(f"{str(model.units).capitalize()}: {record.n_units:,}")
    if record.n_dropped:
        facts.append(f"Rows dropped for missing values: {record.n_dropped:,}")
    for role in ("time", "offset", "censored"):
        source = record.recipe.roles[role]
        if source is not None:
            shown = "given" if source is True else source if isinstance(source, str) else f"{source:g}"
            facts.append(f"{role.capitalize()}: {shown}")
    if model.min_count:
        facts.append(f"Least count that could be seen: {model.min_count}")
    facts += [f"Log-likelihood: {fit.llf:.3f}", f"AIC: {fit.aic:.2f}", f"BIC: {fit.bic:.2f}"]
    facts += [f"Converged: {'yes' if fit.converged else 'NO'}", f"Errors from {_COVARIANCES[record.cov_type]}"]
    return ". ".join(facts) + "."


def _shape_lines(fit: "Fit", alpha: float) -> list[str]:
    model = fit._record.recipe.model
    restrictions = model.base.nests.values()
    if "shape" not in fit.params or not any(values.get("shape") == 1 for values in restrictions) or not fit.converged:
        return []
    shape, error = fit.params["shape"], fit.bse["shape"]
    given = " at a given frailty" if model.base.conditional else ""
    falling = (
        f"the hazard falls with the time since the last event, so events cluster and counts{given} are overdispersed"
    )
    if "shape" in fit.boundary:
        return [f"The shape is below 1: {falling}."]
    z = math.log(shape) * shape / error
    p = math.erfc(abs(z) / math.sqrt(2))
    if p >= alpha:
        meaning = f"The shape is consistent with 1: a constant hazard, and counts{given} as dispersed as the Poisson's."
    elif shape > 1:
        meaning = (
            f"The shape is above 1: the hazard rises with the time since the last event, so counts{given} are "
            "underdispersed."
        )
    else:
        meaning = f"The shape is below 1: {falling}."
    return [
        f"Wald test of shape = 1, on the log scale: z = {z:.2f}, p {'' if p < 0.001 else '= '}{p_value(p)}. {meaning}"
    ]


def _boundary_lines(fit: "Fit") -> list[str]:
    model, lines = fit._record.recipe.model, []
    for name, limit in fit._record.boundary.items():
        nested = [other for other, values in model.base.nests.items() if values.get(name) == float(limit)]
        becomes = f"the {nested[0]} family" if nested else "its geometric limit"
        line = f"The optimum is on the boundary {name} = {limit}, where the model becomes {becomes}. "
        if model.pivot is None:
            lines.append(line + "The other parameters' errors are those of that model.")
        else:
            lines.append(
                line + f"The coefficients grow as 1/{name} there, and are shown at {name} = {fit.params[name]:g}."
            )
    return lines


def summarise(fit: "Fit", alpha: float) -> Report:
    recipe = fit._record.recipe
    model, ends = recipe.model, fit.conf_int(alpha)
    kind = {"inflated": "zero-inflated ", "hurdle": "hurdle ", None: ""}[model.zeros]
    title = f"{kind}{model.base.name} count model: {recipe.formulas.get('rate', recipe.response)}"
    table = pd.DataFrame({"estimate": fit.params.map(number), "std err": fit.bse.map(number)})
    table["z"] = fit.tvalues.map(lambda z: "-" if np.isnan(z) else f"{z:.2f}")
    table["P>|z|"] = fit.pvalues.map(p_value)
    table[f"[{alpha / 2:g}"], table[f"{1 - alpha / 2:g}]"] = ends[0].map(number), ends[1].map(number)
    slopes = [name for name in recipe.names[next(recipe.parts()).place] if name not in ("Intercept", "const")]
    if slopes:
        with np.errstate(over="ignore"):
            table[model.base.ratio] = np.exp(fit.params[slopes]).map(number).reindex(table.index, fill_value="")
    zero = "the log-odds of an extra zero" if model.zeros == "inflated" else "the log-odds of a zero"
    scales = [
        f"Coefficients named {name}: are for {zero if name == 'zero' else f'log({name})'}." for name in model.regressed
    ]
    notes = [*scales, *_shape_lines(fit, alpha), *_boundary_lines(fit), *fit._record.notes]
    return Report(title[0].upper() + title[1:], (_facts(fit), table, *notes))
