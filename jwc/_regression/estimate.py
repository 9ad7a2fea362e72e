"""From a source of rows to a `Fit`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jwc._estimation.collapse import collapse
from jwc._estimation.coordinates import Coordinates
from jwc._estimation.optimiser import Status
from jwc._estimation.problem import Gather, Problem, StreamedProblem, alone
from jwc._estimation.rows import Rows
from jwc._estimation.search import search
from jwc._estimation.survey import basis_of, merge, survey
from jwc._families.model import Model
from jwc._progress import progress_bar

from .columns import is_scalar
from .common import require_choice, warn
from .covariance import covariance_of
from .inputs import Roles, rows_of
from .record import AN_ARRAY, Recipe, Record, Training
from .results import Fit
from .sources import Source, guard_of, no_rows
from .trouble import explain, find_aliases, passed_over, refuse_hopeless


def _cov_type(cov_type: str | None, clustered: bool) -> str:
    cov_type = "robust" if cov_type == "HC0" else cov_type or ("cluster" if clustered else "nonrobust")
    require_choice("cov_type", cov_type, ("nonrobust", "robust", "cluster"))
    if clustered != (cov_type == "cluster"):
        raise ValueError('cov_type="cluster" and cluster= go together')
    return cov_type


def _refuse_misplaced(model: Model, source: Source, roles: Roles, mesh: Any, gather: Gather) -> None:
    if source.streamed and (model.units or roles.cluster is not None):
        raise ValueError("groups, pairs and clusters need their rows in memory: pass a table or arrays")
    if source.streamed and mesh is not None and gather is alone:
        raise ValueError("data read in batches go to one device in each process: leave out devices=")
    if gather is not alone and roles.cluster is not None:
        raise ValueError('clusters could straddle processes: use cov_type="robust", with groups= for a shared frailty')


def _remembered(source: Any) -> Any:
    return source if source is None or isinstance(source, str) else float(source) if is_scalar(source) else AN_ARRAY


class _Passes:
    """Each call is one pass over the rows, which is shown if they are on disk."""

    def __init__(self, model: Model, source: Source, progress: bool | None) -> None:
        self.model, self.source, self.progress = model, source, source.streamed and progress
        self.made = self.missing = 0

    def __call__(self) -> Iterator[Rows]:
        self.made, self.missing = self.made + 1, 0
        with progress_bar(f"Pass {self.made} over the rows", self.source.total, self.progress) as advance:
            for selection, matrices in self.source.batches():
                self.missing += selection.missing
                advance(len(selection) + selection.missing)
                yield rows_of(self.model, selection, matrices)


def estimate(
    model: Model,
    formulas: dict[str, str],
    source: Source,
    roles: Roles,
    cov_type: str | None,
    mesh: Any,
    gather: Gather,
    progress: bool | None,
) -> Fit:
    cov_type = _cov_type(cov_type, roles.cluster is not None)
    _refuse_misplaced(model, source, roles, mesh, gather)
    remembered = {role: _remembered(getattr(roles, role)) for role in ("time", "offset", "censored", "unit")}
    recipe = Recipe(model, source.response, formulas, source.designs, remembered)
    passes = _Passes(model, source, progress)
    surveys = [part for part in gather(guard_of(gather)(lambda: survey(passes()))) if part is not None]
    if not surveys:
        raise no_rows(source.total, passes.missing)
    whole = merge(surveys)
    refuse_hopeless(recipe, whole)
    bases = tuple(None if factor is None else basis_of(factor, whole.rows) for factor in whole.factors)
    coordinates = Coordinates(model, bases, model.pivot)
    selection = None if source.streamed else next(source.batches())[0]
    clusters, units = (None, None) if selection is None else (selection.clusters, selection.units)
    if clusters is not None and clusters.max() < 1:
        raise ValueError("cluster has only one label, and a cluster-robust covariance needs many")
    all_here = not source.streamed and gather is alone
    if source.streamed:
        problem: Problem = StreamedProblem(coordinates, whole, passes, gather)
    else:
        (rows,) = passes()
        merged = collapse(rows)[0] if all_here and clusters is None else rows
        problem = Problem(coordinates, whole if merged is rows else whole.of(merged), merged, mesh, gather)
    found, higher = search(problem)

    aliases, notes = find_aliases(recipe, coordinates)
    unbounded, failures = explain(recipe, coordinates, found, rows if all_here else whole.sample)
    at_maximum, size = found.status <= Status.UNBOUNDED, len(recipe.names)
    record = Record(
        recipe,
        values=coordinates.report(found.theta),
        covariance=covariance_of(problem, found, cov_type, clusters) if at_maximum else np.full((size, size), np.nan),
        cov_type=cov_type,
        llf=-float(found.loss),
        nobs=whole.weight,
        n_dropped=sum(gather(passes.missing)),
        n_units=None if units is None else sum(gather(len(units))),
        max_count=int(whole.max_count),
        status=Status(int(found.status)),
        boundary={block.name: str(block.link.boundary) for block in coordinates.on_boundary(found.theta)},
        aliases=aliases,
        unbounded=unbounded,
        notes=notes + failures + passed_over(coordinates, higher),
    )
    for note in notes + failures:
        warn(note)
    if selection is None or not all_here:
        return Fit(record)
    place = selection.whole_index, selection.positions, source.data
    return Fit(record, Training(rows, *place, units, clusters, coordinates, whole, found))
