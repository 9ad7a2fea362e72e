"""What a fit says of whole units that have been seen: their likelihoods, and their latent variables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._estimation.data.rows import Rows
from jwc._estimation.passes.estimates import Part, estimates
from jwc._families.model import Model
from jwc._likelihoods.grouped import Grouped
from jwc._programs.arrays import log_sum
from jwc._programs.host import refined
from jwc._results.heterogeneity import UNSETTLED
from jwc._results.record import Record

from .margins import Margins, absorbed_effects, predictors_of, require_within_limit

_BLOCK = 2**17  # rows
Facts = Mapping[str, Any]  # as in `Posterior`


def _refuse(likelihood: Any) -> ValueError:
    reason = getattr(likelihood, "kind", likelihood.law).refusal or likelihood.law.refusal
    return ValueError(f"the likelihood of some rows cannot be computed accurately: {reason}")


def _on_host(likelihood: Any, rows: Rows, predictors: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's log-likelihood, by whichever form can vouch for it."""
    values = np.empty(len(rows))
    for place in rows.slices(_BLOCK):
        given = Rows(rows.columns, ())[place].columns, *(own[place] if own.ndim else own for own in predictors)
        values[place] = refined(likelihood, methodcaller("terms", *given), lambda found: np.isnan(found).any())
    if np.isnan(values).any():
        raise _refuse(likelihood)
    return values


def as_fitted(record: Record, rows: Rows) -> tuple[Any, Rows, list[np.ndarray]]:
    """The likelihood of these rows, and their predictors.

    An absorbed level that was set aside has an infinite effect, and its rows are marked as "certain".
    """
    require_within_limit(record, rows.columns["count"].max(initial=0))
    model, (rate, *others) = record.recipe.model, predictors_of(record, rows).values()
    likelihood = replace(model, aged="age" in rows.columns and not model.stationary).likelihood()
    certain = np.isinf(rate)
    return (
        likelihood,
        rows.with_columns(certain=certain) if certain.any() else rows,
        [np.where(certain, 0, rate), *others],
    )


def parts_of(likelihood: Grouped, rows: Rows, predictors: Sequence[np.ndarray]) -> Iterator[Part]:
    """`estimates`, all of which are known."""
    doubtful = False
    for part in estimates(likelihood, rows, predictors):
        if np.isnan(part.values).any():
            raise _refuse(likelihood)
        doubtful |= part.doubtful
        yield part
    if doubtful:
        warn(UNSETTLED)


def unit_values(likelihood: Any, rows: Rows, predictors: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's log-likelihood, unweighted. A unit's stands on its first row."""
    if not isinstance(likelihood, Grouped):
        return _on_host(likelihood, rows, predictors)
    values = np.zeros(len(rows))
    for part in parts_of(likelihood, rows, predictors):
        values[part.places] = part.values
    return values


def sure_form(likelihood: Any, rows: Rows, predictors: Sequence[np.ndarray]) -> Any:
    """The first that can vouch for all the units."""
    if isinstance(likelihood, Grouped):
        forms = [part.form for part in parts_of(likelihood, rows, predictors)]
        return replace(max(forms, key=attrgetter("further")), lenient=likelihood.lenient)
    return refined(likelihood, lambda form: form, lambda form: np.isnan(form.terms(rows.columns, *predictors)).any())


def log_likelihoods(record: Record, rows: Rows) -> np.ndarray:
    """`unit_values`, at the estimates."""
    never = absorbed_effects(record, rows) == -np.inf
    impossible = never & (rows.columns["count"] > record.recipe.model.least_of_law)
    return np.where(impossible, -np.inf, unit_values(*as_fitted(record, rows)))


def given_nodes(model: Model, predictors: Sequence[Any], number: Any, facts: Facts) -> dict[str, np.ndarray]:
    """The predictors of `model.within()` by name, in the class with this number, and with the effects in `facts`."""
    classes = [own for _, own, _ in model.likelihood().in_classes(predictors)]
    own = classes[number] if np.ndim(number) == 0 else [np.choose(number, same) for same in zip(*classes, strict=True)]
    found = dict(zip(["rate", *(parameter.name for parameter in model.row_parameters)], own, strict=True))
    if model.classes > 1 and model.least_of_law and "r" in found and "r" not in model.regressed:
        found["r"] = np.arcsinh(found["r"])  # from SPREAD to TRUNCATED_SPREAD, the link of a model with one class
    for axis, name in enumerate(model.loadings):
        found["rate"] = found["rate"] + found.pop(name) * facts[f"effect:{axis}"]
    return found


def posterior_means(record: Record, rows: Rows, quantities: Callable[[np.ndarray, Facts], Facts]) -> pd.DataFrame:
    """For each unit. `quantities` takes some units' first rows and their facts, to values that are [unit, node] too."""
    heads, tables = rows.member_starts(), []
    for places, _, (log_shares, facts, _), *_ in parts_of(*as_fitted(record, rows)):
        shares = np.exp(log_shares)
        means = {name: np.where(shares > 0, shares * x, 0).sum(axis=1) for name, x in quantities(places, facts).items()}
        tables.append(pd.DataFrame(means, heads.searchsorted(places)))
    return pd.concat(tables).sort_index() if tables else pd.DataFrame()


def class_log_shares(likelihood: Any, predictors: Sequence[Any]) -> np.ndarray:
    """[class, row], before anything has been seen."""
    return np.array([log_share for *_, log_share in likelihood.in_classes(predictors)])


def class_log_chances(record: Record, rows: Rows) -> np.ndarray:
    """[class, unit], given the unit's rows."""
    likelihood, marked, predictors = as_fitted(record, rows)
    heads, classes = rows.unit_starts(), record.recipe.model.classes
    found = np.zeros((classes, len(heads)))
    if isinstance(likelihood, Grouped):
        for part in parts_of(likelihood, marked, predictors):
            by_class = part.posterior.log_shares.reshape(len(part.places), classes, -1)
            found[:, heads.searchsorted(part.places)] = log_sum(by_class.T)
        return found
    log_shares = likelihood.marginal(marked.columns, predictors)[2]
    for number, (own, given, _) in enumerate(likelihood.in_classes(predictors)):
        found[number] = log_shares[number * len(log_shares) // classes] + _on_host(own, marked, given)
    return found - np.logaddexp.reduce(found)


def frailties(record: Record, rows: Rows) -> pd.DataFrame:
    """Of panels and sequences."""

    def powers(_: np.ndarray, facts: Facts) -> Facts:
        return {"frailty": np.exp(facts["log_frailty"]), "excess": np.expm1(facts["log_frailty"]) ** 2}

    model, sizes = record.recipe.model, rows.member_sizes()
    table = pd.DataFrame({"frailty": np.ones(len(sizes)), "excess": 0.0})
    if model.shares_frailty and len(rows):
        table = posterior_means(record, rows, powers)
    table["frailty_sd"] = np.sqrt(np.maximum(table.pop("excess") - (table["frailty"] - 1) ** 2, 0))
    if model.classes == 1 and not model.effects:
        rates = np.add.reduceat(Margins.of(record, rows).rate()[0], rows.member_starts()) if len(rows) else 0
        table["rate"] = table["frailty"] * rates / sizes
    return table
