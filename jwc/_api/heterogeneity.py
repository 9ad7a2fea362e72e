"""What a fit with random effects or latent classes does besides the usual steps."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np

from jwc._data.sources import Source
from jwc._estimation.class_starts import count_starts, reordered
from jwc._estimation.data.processes import summed
from jwc._estimation.data.rows import Rows
from jwc._estimation.passes.chain_rule import predictors_of
from jwc._estimation.problem import Point, Problem
from jwc._estimation.search import Searched, search
from jwc._families.model import Model
from jwc._formulas.factors import Categorical
from jwc._inference.partitions import same_partitions
from jwc._inference.spans import spans
from jwc._likelihoods.grouped import Grouped
from jwc._prediction.posterior import as_fitted, class_log_chances, class_log_shares
from jwc._prediction.random_effects import modes
from jwc._results import heterogeneity
from jwc._results.record import Record
from jwc._results.training import Training

from .arguments import least_nodes


class Settled(NamedTuple):
    found: Searched
    notes: list[str]
    warnings: list[str]
    shares: list[float]


def _with_coded_factors(model: Model, designs: Mapping[str, Any]) -> Model:
    """Each column of a factor, or of any other term with several, becomes a term."""
    effects = list(model.effects)
    for place, effect in enumerate(effects):
        if (design := designs.get(name := f"effects{place + 1}")) is None:
            continue
        if len(design.columns) > len(effect.terms) or any(isinstance(own, Categorical) for own in design.factors):
            effects[place] = effect._replace(terms=tuple(design.columns), design=name)
    asked = None if model.nodes == least_nodes(None, model.effects) else model.nodes
    return replace(model, effects=tuple(effects), nodes=least_nodes(asked, tuple(effects)))


def _with_orthonormal_terms(model: Model, source: Source, fixed: Collection[str]) -> Model:
    """A standard deviation that is held belongs to a term as it was written."""
    matrices = next(source.batches())[1]
    effects = tuple(
        own
        if own.names(0)[0] in fixed
        else own.made_orthonormal(matrices[own.design][:, own.places_in(source.designs[own.design])])
        for own in model.effects
    )
    return replace(model, effects=effects)


def checked(model: Model, source: Source, fixed: Collection[str]) -> Model:
    """Once the designs and the levels are known."""
    if model.effects:
        model = _with_coded_factors(model, source.designs)
        heterogeneity.require_usable_levels(model, next(source.batches())[0])
        model = _with_orthonormal_terms(model, source, fixed)
    return heterogeneity.with_shared_columns(model, source.designs["rate"]) if model.classes > 1 else model


def _shares(problem: Problem, point: Point) -> np.ndarray:
    likelihood, totals = problem.objective.likelihood, np.zeros(problem.coordinates.model.classes)
    for chunk in problem.objective.chunks():
        predictors = predictors_of(chunk.columns, chunk.designs, point.optimum.theta, None)[1]
        totals += (
            np.exp(class_log_shares(likelihood, predictors))[:, chunk.heads] @ chunk.columns["weight"][chunk.heads]
        )
    totals = summed(problem.gather, lambda: [totals])[0]
    return totals / totals.sum()


def _of_classes(problem: Problem, named: bool) -> Settled:
    """Classes that `fixed` has `named` keep their numbers."""
    classes, survey = problem.coordinates.model.classes, problem.survey
    units = survey.sample.columns["weight"][survey.sample.unit_starts()]
    if len(survey.sample) == survey.rows and classes > max(units.sum(), len(units)):
        raise ValueError(f"classes={classes} is more than the number of units, which is {len(units):,}")
    found = search(problem)
    shares, best = _shares(problem, found.point), found.point.optimum
    if not named:
        order = np.argsort(-shares, kind="stable")
        moves = [reordered(problem.coordinates, best.theta + step, order) for step in (0, *best.whitener.T)]
        best, shares = best._replace(theta=moves[0], whitener=np.transpose(moves[1:] - moves[0])), shares[order]
    note = f"{found.reached.sum()} of {found.reached.size} starts reached this log-likelihood."
    note += " With so few, a higher one may exist." * (int(found.reached.sum()) < 3)
    return Settled(found._replace(point=Point(best)), [note], [], shares.tolist())


def _of_effects(problem: Problem) -> Settled:
    found, doubtful = search(problem), False
    took_last_form = any(problem.gather(len(problem.likelihood.forms()) in problem.objective.ways_taken))
    if isinstance(problem.likelihood, Grouped) and took_last_form and np.isfinite(found.point.optimum.loss):
        strict = replace(problem.objective, likelihood=replace(problem.likelihood, lenient=False))
        doubtful = bool(np.isnan(strict(found.point.optimum.theta[None], False, np.zeros(1, int)).loss[0]))
    return Settled(
        found, [heterogeneity.effects_note(problem.coordinates.model)], [heterogeneity.UNSETTLED] * doubtful, []
    )


def with_starts(problem: Problem) -> Problem:
    many = count_starts(problem.survey.rows, problem.likelihood.cost)
    return replace(problem, starts=many) if problem.coordinates.model.classes > 1 else problem


def settled(problem: Problem, limits: np.ndarray | None, fixed: list[str]) -> Settled:
    """The search for the optimum, as the model needs it."""
    model = problem.coordinates.model
    if model.classes > 1:
        return _of_classes(problem, any(name.startswith(("class", "share")) and ":" in name for name in fixed))
    return _of_effects(problem) if model.effects else Settled(search(problem, limits), [], [], [])


def _twins(model: Model, rows: Rows) -> list[str]:
    """A warning for each two factors that group the rows alike, and have a term in common."""
    notes = []
    for one, other in combinations(model.effects, 2):
        levels = [rows.columns[f"effect:{model.factors.index(own.factor)}"] for own in (one, other)]
        if set(one.terms) & set(other.terms) and same_partitions(levels[:1], levels[1:]):
            notes.append(
                f"{one.label} and {other.label} group the rows in the same way, so the data tell only the sum of their "
                "variances, and its split between them is arbitrary. Leave one of them out."
            )
    return list(dict.fromkeys(notes))


def _repeated_terms(record: Record, rows: Rows) -> list[str]:
    """A warning for each effect whose terms another of its factor can make, as in (1 | g) + (0 + season | g)."""
    designs = dict(zip(record.recipe.sources, rows.designs, strict=True))
    terms = {own: np.asarray(designs[name]).T for name, (own, at) in record.recipe.model.loadings.items() if not at}
    return [
        f"{', '.join(other.terms)} can make {', '.join(one.terms)}, and all vary by {one.label}, so the split of the "
        f"variance between them is arbitrary. Write them in one bracket with a single bar, or leave some out."
        for one, other in permutations(terms, 2)
        if one.factor == other.factor and spans(list(terms[other]), [], list(terms[one]))
    ]


def described(record: Record, rows: Rows, training: Training | None) -> tuple[Record, list[str], list[str]]:
    """With its random effects; and its notes and warnings. `rows` may be a sample."""
    model = record.recipe.model
    if not np.isfinite(record.llf):
        return record, [], []
    if model.classes > 1:
        (likelihood, _, predictors), heads = as_fitted(record, rows), rows.unit_starts()
        after, before = class_log_chances(record, rows), class_log_shares(likelihood, predictors)[:, heads]
        return record, [], heterogeneity.class_warnings(after, rows.columns["weight"][heads], before)
    if model.effects and training is not None:
        record = replace(record, random_effects=modes(record, rows, training.levels))
    if not model.effects:
        return record, [], []
    return record, heterogeneity.singular_notes(record), _twins(model, rows) + _repeated_terms(record, rows)
