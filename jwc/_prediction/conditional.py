"""Units given one draw of their classes, frailties and effects from the posterior.

If the model is right, such a draw and the data have the same joint law as the true values and the data. So residuals
that are conditional on it are standard normal. Those at the modes are not: they vary too little.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from jwc._checks import require_whole
from jwc._estimation.data.rows import Rows
from jwc._results.record import Record
from jwc._results.training import Training

from .margins import Margins, predictors_of
from .posterior import as_fitted, class_log_chances, given_nodes, parts_of

_MOST_DRAWS = 16  # for the copies of a unit that has a frequency


def drawn_from_posterior(record: Record, rows: Rows, rng: Generator) -> dict[str, np.ndarray]:
    """For each unit: the facts at one of many nodes. The units of a level have the same effects."""
    likelihood, rows, predictors = as_fitted(record, rows)
    model, heads = record.recipe.model, rows.member_starts()
    if model.events and model.classes == 1 and not likelihood.has_nodes:
        return {}
    drawn: dict[str, np.ndarray] = {}
    of_level = rng.random(int(rows.columns["first"].sum()))[np.cumsum(rows.columns["first"], dtype=int) - 1]
    for part in parts_of(replace(likelihood, further=1 if len(model.loadings) < 2 else 0), rows, predictors):
        # Where a frailty lies within a level's nodes, it is drawn after them.
        inner = part.form.frailty_rung.size if model.effects and "log_frailty" in part.posterior.facts else 1
        shares, place = (
            np.exp(part.posterior.log_shares).reshape(len(part.places), -1, inner),
            np.arange(len(part.places)),
        )
        outer = _chosen(shares.sum(axis=2), of_level[part.places])
        node = outer * inner + _chosen(shares[place, outer], rng.random(len(place)))
        for name, values in part.posterior.facts.items():
            drawn.setdefault(name, np.zeros(len(heads)))[heads.searchsorted(part.places)] = values[place, node]
    return drawn


def _chosen(shares: np.ndarray, level: np.ndarray) -> np.ndarray:
    chances = np.cumsum(shares, axis=1)
    return (chances < level[:, None] * chances[:, -1:]).sum(axis=1)


def _drawn_predictors(record: Record, rows: Rows, rng: Generator) -> dict[str, np.ndarray]:
    """Those of `model.given_frailty()`, by name."""
    model, named = record.recipe.model, predictors_of(record, rows)
    predictors = list(named.values())
    if model.effects and not model.nests_units:
        return named | {"rate": named["rate"] + model.likelihood(at_mode=True).draw(rows.columns, predictors, rng)}
    if model.units is None:
        facts = {"number": _chosen(np.exp(class_log_chances(record, rows)).T, rng.random(len(rows)))}
    else:
        facts = {name: x.repeat(rows.member_sizes()) for name, x in drawn_from_posterior(record, rows, rng).items()}
    given = given_nodes(model, predictors, facts["number"].astype(int) if model.classes > 1 else 0, facts)
    return given | {"rate": given["rate"] + facts.get("log_frailty", 0.0)}


def given_draw(margins: Margins, training: Training, places: np.ndarray, seed: int) -> Margins:
    """`margins` are of the fit's rows at `places`, which ascend. A place that is repeated gets a new draw."""
    record, model = margins.record, margins.record.recipe.model
    if not (model.shares_frailty or model.effects or model.classes > 1):
        return margins
    if model.remembers_start:
        raise ValueError("conditional residuals are not for sequences that start fresh: fit with stationary=True")
    rng = np.random.default_rng([require_whole("seed", seed, 0), 1])
    if model.units is None:
        return margins.under(model.given_frailty(), _drawn_predictors(record, margins.rows, rng))
    copy = (np.arange(len(places)) - places.searchsorted(places)) % _MOST_DRAWS
    draws = [_drawn_predictors(record, training.rows, rng) for _ in range(copy.max(initial=0) + 1)]
    row = np.arange(len(training.rows))[training.order][places]
    predictors = {
        name: np.array([draw[name] for draw in draws])[copy, row] if np.ndim(first) else first
        for name, first in draws[0].items()
    }
    return margins.under(model.given_frailty(), predictors)
