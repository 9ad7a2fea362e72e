"""From a source of rows to a `Fit`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._data.columns import is_scalar
from jwc._data.inputs import all_labels, labels_in, rows_of
from jwc._data.options import Options
from jwc._data.sequence import zone_of_starts
from jwc._data.sources import Source, no_rows
from jwc._estimation.data.collapse import collapse, digest_of
from jwc._estimation.data.processes import alone, together
from jwc._estimation.data.rows import Rows
from jwc._estimation.data.survey import merge, survey
from jwc._estimation.effects.levels import Separation, separation
from jwc._estimation.optimiser import Optimum, Status
from jwc._estimation.problem import Point
from jwc._formulas import as_frame
from jwc._inference.clustering import Clustering, clustering_of
from jwc._inference.covariance import Sandwich, with_covariance
from jwc._progress import progress_bar
from jwc._results import advice
from jwc._results.diagnostics import Diagnostics
from jwc._results.record import AN_ARRAY, ROLES, Absorbed, Recipe, Record
from jwc._results.setup import Setup, corrected, set_up
from jwc._results.training import Fitted, Solved, Training

from . import heterogeneity
from .fit import Fit


def _remembered(source: Any) -> Any:
    return source if source is None or isinstance(source, str) else float(source) if is_scalar(source) else AN_ARRAY


def _zone_of_starts(source: Source, options: Options) -> str | None:
    starts = options.roles.window_start
    frame = as_frame(source.data, [starts]) if isinstance(starts, str) else None
    return zone_of_starts(starts, frame, next(source.batches())[0].whole_index)


class _Passes:
    """Each call is one pass over the rows, which is shown if they are on disk."""

    def __init__(self, source: Source, options: Options, recipe: Recipe) -> None:
        self.source, self.recipe, self.progress = source, recipe, source.streamed and options.progress
        self.made = self.missing = self.digest = 0
        self.labels: dict[str, pd.Index] = {}
        if options.roles.cluster or options.roles.absorb:
            own = together(
                options.gather, lambda: all_labels(labels_in(selection) for selection, _ in source.batches())
            )
            self.labels = all_labels(options.gather(own))

    def labels_of(self, role: str) -> list[pd.Index]:
        return [own for key, own in self.labels.items() if key.startswith(f"{role}:")]

    def __call__(self) -> Iterator[Rows]:
        self.made, self.missing = self.made + 1, 0
        with progress_bar(f"Pass {self.made} over the rows", self.source.total, self.progress) as advance:
            for selection, matrices in self.source.batches():
                self.missing += selection.missing
                advance(len(selection) + selection.missing)
                if len(selection):
                    rows = rows_of(self.recipe.model, selection, self.recipe.by_part(matrices), self.labels)
                    self.digest += digest_of(rows) if self.made == 1 else 0
                    yield rows


def _absorbed(recipe: Recipe, setup: Setup, point: Point, values: np.ndarray, labels: list[pd.Index]) -> Absorbed:
    """The first factor takes the constant, and each other factor's first level in a connected set has the effect 0."""
    assert setup.structure is not None and setup.limits is not None and point.effects is not None
    whole = pd.DataFrame(
        {"effect": np.where(setup.limits, np.nan, point.effects.values), "set": setup.structure.components}
    )
    edges = np.cumsum([0, *map(len, labels)])
    first, *others = tables = [whole[lo:hi].copy() for lo, hi in pairwise(edges)]
    first["effect"] += values[list(setup.constants)].sum()
    for table in others:
        origins = table.groupby("set")["effect"].first()
        table["effect"] -= table["set"].map(origins)
        first["effect"] += first["set"].map(origins)
    for table in tables:
        table["effect"] = np.where(
            setup.limits[table.index], np.copysign(np.inf, setup.limits[table.index]), table["effect"]
        )
    levels = {
        name: table.set_axis(own.rename(name)) for name, table, own in zip(recipe.absorb, tables, labels, strict=True)
    }
    return Absorbed(levels, setup.structure.rank, [recipe.names[j] for j in setup.constants])


def _separated(record: Record, apart: Separation) -> Record:
    """Levels that only the separated rows connect are put in different sets, so that no prediction joins them."""
    assert record.absorbed is not None
    tables = record.absorbed.levels
    sets = np.split(apart.components, np.cumsum(list(map(len, tables.values())))[:-1])
    levels = {name: table.assign(set=own) for (name, table), own in zip(tables.items(), sets, strict=True)}
    return replace(record, status=Status.UNBOUNDED, absorbed=replace(record.absorbed, levels=levels))


def _refuse_lost(options: Options, found: Optimum, higher: Optimum | None) -> None:
    """A law that cannot be computed where the data lead is an error, and not a fit that failed."""
    model, ends = options.model, [end for end in (found, higher) if end is not None and end.met_nan and end.status]
    if found.status == Status.NOT_FINITE and model.kind.refusal:
        raise ValueError(f"the {model.base.name} family cannot be fitted this way: {model.kind.refusal}")
    if ends and (
        model.method == "series" or (found.status == Status.NOT_FINITE and (model.stationary or options.fixed))
    ):
        raise ValueError(f"the {model.base.name} family cannot be fitted this way: {model.base.law.refusal}")


def _record(recipe: Recipe, options: Options, setup: Setup, point: Point, passes: _Passes) -> Record:
    """With no covariance and no notes yet."""
    problem, found = setup.problem, point.optimum
    whole, values, loss = problem.survey, problem.coordinates.report(found.theta), float(found.loss)
    absorbed, weight, rows = None, whole.weight, whole.rows
    if setup.structure is not None:
        absorbed = _absorbed(recipe, setup, point, values, passes.labels_of("level"))
        values[[*setup.constants, *setup.absorbed]] = 0
        absorbed = replace(absorbed, debiased=setup.problem.pull is not None)
        if setup.set_aside is not None:
            weight, rows = weight - setup.structure.certain_weight, rows - setup.structure.certain_rows
    for name, value in options.fixed.items():
        place = recipe.names.index(name)
        # A limit that the law cannot take keeps the number that stands for it.
        values[place] = values[place] if value in (0, np.inf) and name in recipe.sources else value
    sampling = options.weight_type == "sampling"
    loss -= float(problem.penalty(found.theta))
    return Record(
        recipe,
        values,
        covariance=np.full((len(values), len(values)), np.nan),
        cov_type=options.cov_type,
        llf=-loss * (rows / whole.weight if sampling else 1),
        nobs=rows if sampling else weight,
        n_dropped=sum(options.gather(passes.missing)),
        n_units=None,
        max_count=int(whole.max_count),
        status=Status(int(found.status)),
        boundary=problem.coordinates.boundary(found.theta),
        aliases={},
        unbounded=[],
        notes=[],
        fixed=[name for name in recipe.names if name in options.fixed],
        weight_type=options.weight_type or "frequency",
        n_clusters=list(map(len, passes.labels_of("cluster"))),
        digest=sum(options.gather(passes.digest)) % 2**52,
        absorbed=absorbed,
        factored=problem.coordinates.factored(found.theta) if recipe.model.effects else None,
    )


def recipe_of(source: Source, options: Options, formulas: dict[str, str]) -> Recipe:
    roles, model = options.roles, heterogeneity.checked(options.model, source, options.fixed)
    if model.sequence and model.time_unit:
        model = replace(model, time_zone=_zone_of_starts(source, options))
    remembered = {role: _remembered(getattr(roles, role)) for role in (*ROLES, "weights")}
    absorb = {name: _remembered(own) for name, own in roles.absorb.items()}
    unused = {name for name in source.designs if name.startswith("effects")} - {own.design for own in model.effects}
    designs = {name: design for name, design in source.designs.items() if name not in unused}
    formulas = {name: text for name, text in formulas.items() if name not in unused}
    return Recipe(model, source.response, formulas, designs, remembered | source.roles, absorb)


def estimate(source: Source, options: Options, formulas: dict[str, str], warn: Callable[[str], None] = warn) -> Fit:
    if source.streamed and options.model.units:
        raise ValueError("groups, pairs and random effects need their rows in memory: pass a table or arrays")
    recipe = recipe_of(source, options, formulas)
    roles, gather, model = options.roles, options.gather, recipe.model
    for note in (hints := advice.many_dummies(recipe)):
        warn(note)

    passes = _Passes(source, options, recipe)
    rows: Any = passes if source.streamed else together(gather, lambda: next(passes()))
    surveys = [
        part for part in gather(together(gather, lambda: survey(passes() if source.streamed else [rows]))) if part
    ]
    if not surveys:
        raise no_rows(source.total, passes.missing)
    whole, here = merge(surveys), not source.streamed and gather is alone
    advice.refuse_hopeless(recipe, whole, options.fixed, options.ridge is not None)
    if any(len(own) < 2 for own in passes.labels_of("cluster")):
        raise ValueError("cluster has only one label, and a cluster-robust covariance needs many")
    # Equal rows are merged, unless they are to be counted one by one.
    merged = collapse(rows)[0] if here and options.weight_type != "sampling" and not roles.absorb else rows
    setup = set_up(recipe, whole, merged, options, factors := list(map(len, passes.labels_of("level"))))
    if merged is not rows:
        setup = setup._replace(problem=replace(setup.problem, survey=whole.of(merged)))

    setup = setup._replace(problem=heterogeneity.with_starts(setup.problem))
    found = heterogeneity.settled(setup.problem, setup.limits, list(options.fixed))
    point, higher, _ = found.found
    _refuse_lost(options, point.optimum, higher)
    problem, point = corrected(recipe, setup, point, options.debias)
    vars(problem)["objective"], setup = setup.problem.objective, setup._replace(problem=problem)  # the same chunks

    aliases, warnings = advice.find_aliases(recipe, setup)
    unbounded, failures = advice.explain(recipe, problem, point.optimum, rows if here else whole.sample)
    selection = None if source.streamed else next(source.batches())[0]
    units = None if selection is None or selection.units is None else sum(gather(len(selection.units)))
    record = replace(
        _record(recipe, options, setup, point, passes),
        aliases=aliases,
        unbounded=unbounded,
        n_units=units,
        shares=found.shares,
        small_sample=options.small_sample,
        **source.findings,
    )
    if model.events:  # a row holds only some of a unit's gaps
        heads = rows.member_starts()
        most = int(np.add.reduceat(rows.columns["count"], heads).max())
        record = replace(record, nobs=float(rows.columns["weight"][heads].sum()), max_count=min(most, 30))
    training = None
    if selection is not None and here:
        places = selection.whole_index, selection.positions
        training = Training(rows, *places, source.data, selection.units, selection.levels)
    record, remarks, doubts = heterogeneity.described(record, rows if here else whole.sample, training)
    hints, warnings = source.notes + hints + found.notes + remarks, warnings + found.warnings + doubts
    if record.converged and factors and (apart := separation(problem, point, np.cumsum([0, *factors]))):
        record, failures = _separated(record, apart), [advice.separation_note(recipe, apart.rows)]
    clustering = clustering_of(problem, factors, setup.set_aside) or Clustering(record.n_clusters, [])
    if min(clustering.sizes, default=2) < 2:
        raise ValueError("only one cluster has rows that are not set aside, and a cluster-robust covariance needs many")
    record = replace(record, n_clusters=clustering.sizes)
    warnings += failures + advice.few_clusters([] if record.small_sample else record.n_clusters)
    if record.status <= Status.UNBOUNDED:
        record, remarks = with_covariance(record, problem, point, Sandwich.of(record, clustering, setup.set_aside))
        hints += remarks + advice.some_clusters(record)
        warnings += advice.negative_variances(record)
    notes = (
        warnings
        + hints
        + advice.passed_over(problem.coordinates, higher)
        + advice.absorbed_notes(recipe, setup)
        + advice.bias_notes(record)
    )
    record = replace(record, notes=notes + (advice.weight_notes(whole) if options.weight_type is None else []))
    for note in warnings:
        warn(note)
    solved = Solved(replace(problem, rows=training.rows if training else rows, survey=whole, starts=0), point)
    diagnostics = Diagnostics.of(problem.route, point.optimum.steps, point.optimum.slope)
    return Fit(Fitted(record, training, solved, diagnostics, options.engine))
