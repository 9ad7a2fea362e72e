"""`fit` and `fit_arrays`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

from jwc._estimation.collapse import collapse
from jwc._estimation.coordinates import Coordinates
from jwc._estimation.optimiser import Status
from jwc._estimation.problem import Gather, Problem, StreamedProblem, alone
from jwc._estimation.processes import from_every_process, mesh_of
from jwc._estimation.rows import Rows
from jwc._estimation.search import search
from jwc._estimation.survey import basis_of, merge, survey
from jwc._families.gap_laws import GapLaw
from jwc._families.model import Model
from jwc._progress import progress_bar

from .array_source import array_source
from .columns import is_scalar
from .common import in_float64, require_choice, require_whole, warn
from .covariance import covariance_of
from .inputs import Roles, rows_of
from .record import AN_ARRAY, Recipe, Record, Training
from .results import Fit
from .sources import Guard, Source, no_rows
from .table_source import table_source
from .trouble import explain, find_aliases, refuse_hopeless

CovType = Literal["nonrobust", "robust", "cluster"]


@in_float64
def fit(
    formula: str,
    data: Any,
    family: str | GapLaw = "weibull",
    time: Any = None,
    weights: Any = None,
    offset: Any = None,
    *,
    shape: str | None = None,
    r: str | None = None,
    inflation: str | None = None,
    hurdle: str | None = None,
    censored: Any = None,
    min_count: int = 0,
    groups: Any = None,
    pairs: Any = None,
    cov_type: CovType | None = None,
    cluster: Any = None,
    devices: str | Sequence[Any] | None = None,
    distributed: bool = False,
    batch_rows: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a count regression by maximum likelihood, with log(rate) = x'β + offset.

    Rows with a missing value are left out and counted. Arguments that describe rows take a column name or an array.

    Args:
        formula: Such as "children ~ german + age_marriage".
        data: A pandas, polars or Arrow table, a dict of arrays, or the path of Parquet data.
        family: "poisson", "negbin", "weibull", "weibull-gamma", "gamma", "lognormal", "gengamma", "burr" or a `GapLaw`.
        time: The length of each row's window. For Weibull gaps it is not an offset: it enters as shape · log(time).
        weights: Frequencies: a weight of 3 equals three copies of the row.
        offset: Added to log(rate).
        shape: A formula, such as "~ religion", for log(shape).
        r: A formula for log(r).
        inflation: A formula for the log-odds of an extra zero.
        hurdle: A formula for the log-odds of a zero. Positive counts then follow the family, truncated at 1.
        censored: A count k, if k means "k or more"; or flags for the rows whose count is only a lower bound.
        min_count: The least count that could have entered the sample.
        groups: Labels of units whose rows share one frailty.
        pairs: Labels that join two rows each by a Frank copula.
        cov_type: "nonrobust" (the observed information), "robust" (the sandwich), or "cluster".
        cluster: Labels of the clusters, which imply `cov_type="cluster"`.
        devices: "all", or a list of JAX devices, to share the rows among.
        distributed: Whether every process of `jax.distributed` makes this call, each with its own rows.
        batch_rows: Read data on disk this many rows at a time. Large data are read in batches anyway.
        progress: Whether to show passes over data on disk. By default they are shown on a terminal.
    """
    model, designs = _model(family, formula, shape, r, inflation, hurdle, censored, min_count, groups, pairs)
    roles = Roles(time, weights, offset, censored, pairs if groups is None else groups, cluster)
    gather = _gather(devices, distributed, batch_rows)
    source = table_source(model, designs, data, roles, batch_rows, gather, _guard(gather))
    return _estimate(model, designs, source, roles, cov_type, mesh_of(devices, distributed), gather, progress)


@in_float64
def fit_arrays(
    y: Any,
    X: Any,
    family: str | GapLaw = "weibull",
    time: Any = None,
    weights: Any = None,
    offset: Any = None,
    *,
    shape: Any = None,
    r: Any = None,
    inflation: Any = None,
    hurdle: Any = None,
    censored: Any = None,
    min_count: int = 0,
    groups: Any = None,
    pairs: Any = None,
    cov_type: CovType | None = None,
    cluster: Any = None,
    devices: str | Sequence[Any] | None = None,
    distributed: bool = False,
    batch_rows: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """`fit`, for counts `y` and a design matrix `X` that holds its own constant column.

    `shape`, `r`, `inflation` and `hurdle` take design matrices too. Any of the arrays may be a memory map.
    """
    model, designs = _model(family, X, shape, r, inflation, hurdle, censored, min_count, groups, pairs)
    roles = Roles(time, weights, offset, censored, pairs if groups is None else groups, cluster)
    gather = _gather(devices, distributed, batch_rows)
    source = array_source(model, y, designs, roles, batch_rows, _guard(gather))
    return _estimate(model, {}, source, roles, cov_type, mesh_of(devices, distributed), gather, progress)


def _model(family: str | GapLaw, rate: Any, *options: Any) -> tuple[Model, dict[str, Any]]:
    shape, r, inflation, hurdle, censored, min_count, groups, pairs = options
    if inflation is not None and hurdle is not None:
        raise ValueError("inflation and hurdle are two accounts of the same zeros: choose one")
    if groups is not None and pairs is not None:
        raise ValueError("groups and pairs are two ways for rows to depend on each other: choose one, and add cluster=")
    others = {"shape": shape, "r": r, "zero": inflation if hurdle is None else hurdle}
    others = {name: design for name, design in others.items() if design is not None}
    zeros: Any = "inflated" if inflation is not None else "hurdle" if hurdle is not None else None
    units: Any = "groups" if groups is not None else "pairs" if pairs is not None else None
    model = Model(family, tuple(others), zeros, require_whole("min_count", min_count, 0), censored is not None, units)
    return model, {"rate": rate} | others


def _gather(devices: Any, distributed: bool, batch_rows: int | None) -> Gather:
    mesh_of(devices, distributed)
    if batch_rows is not None:
        require_whole("batch_rows", batch_rows, 1)
    return from_every_process if distributed else alone


def _guard(gather: Gather) -> Guard:
    def run(work: Callable[[], Any]) -> Any:
        try:
            result = work()
        except Exception as error:
            gather(str(error))
            raise
        for process, message in enumerate(gather(None)):
            if message is not None:
                raise ValueError(f"process {process} failed: {message}")
        return result

    return run


def _cov_type(cov_type: str | None, clustered: bool) -> str:
    cov_type = "robust" if cov_type == "HC0" else cov_type or ("cluster" if clustered else "nonrobust")
    require_choice("cov_type", cov_type, ("nonrobust", "robust", "cluster"))
    if clustered != (cov_type == "cluster"):
        raise ValueError('cov_type="cluster" and cluster= go together')
    return cov_type


def _estimate(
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
    if source.streamed and (model.units or roles.cluster is not None):
        raise ValueError("groups, pairs and clusters need their rows in memory: pass a table or arrays")
    if source.streamed and mesh is not None and gather is alone:
        raise ValueError("data read in batches go to one device in each process: leave out devices=")
    if gather is not alone and roles.cluster is not None:
        raise ValueError(
            'clusters could straddle processes: use cov_type="robust", with groups= if rows share a frailty'
        )
    kept = {role: getattr(roles, role) for role in ("time", "offset", "censored", "unit")}
    kept = {
        k: v if v is None or isinstance(v, str) else float(v) if is_scalar(v) else AN_ARRAY for k, v in kept.items()
    }
    recipe = Recipe(model, source.response, formulas, source.designs, kept)
    passes, missing = [0], [0]

    def batches() -> Iterator[Rows]:
        passes[0], missing[0] = passes[0] + 1, 0
        with progress_bar(f"Pass {passes[0]} over the rows", source.total, source.streamed and progress) as advance:
            for selection, matrices in source.batches():
                missing[0] += selection.missing
                advance(len(selection) + selection.missing)
                yield rows_of(model, selection, matrices)

    if source.streamed:
        surveys, selection = _guard(gather)(lambda: survey(batches())), None
    else:
        selection, matrices = next(source.batches())
        rows, missing[0] = rows_of(model, selection, matrices), selection.missing
        surveys = survey([rows])
    surveyed = [part for part in gather(surveys) if part is not None]
    if not surveyed:
        raise no_rows(source.total, missing[0])
    whole = merge(surveyed)
    refuse_hopeless(recipe, whole)
    clusters = None if selection is None else selection.clusters
    if clusters is not None and clusters.max() < 1:
        raise ValueError("cluster has only one label, and a cluster-robust covariance needs many")
    bases = tuple(None if factor is None else basis_of(factor, whole.rows) for factor in whole.factors)
    coordinates = Coordinates(model, bases, model.pivot)
    if source.streamed:
        problem: Problem = StreamedProblem(coordinates, whole, batches, gather)
    elif gather is alone and clusters is None:
        merged = collapse(rows)[0]
        problem = Problem(coordinates, whole.of(merged) if merged is not rows else whole, merged, mesh)
    else:
        problem = Problem(coordinates, whole, rows, mesh, gather)
    found = search(problem)

    aliases, notes = find_aliases(recipe, coordinates)
    unbounded, failures = explain(
        recipe, coordinates, found, whole.sample if source.streamed or gather is not alone else rows
    )
    covariance = np.full((len(recipe.names),) * 2, np.nan)
    if found.status <= Status.UNBOUNDED:
        covariance = covariance_of(problem, found, cov_type, clusters)
    boundary = {block.name: str(block.link.boundary) for block in coordinates.on_boundary(found.theta)}
    units = None if selection is None or selection.units is None else sum(gather(len(selection.units)))
    sizes = whole.weight, sum(gather(missing[0])), units, int(whole.max_count)
    estimates = coordinates.report(found.theta), covariance, cov_type, -float(found.loss)
    record = Record(
        recipe, *estimates, *sizes, Status(int(found.status)), boundary, aliases, unbounded, notes + failures
    )
    for note in record.notes:
        warn(note)
    if selection is None or gather is not alone:
        return Fit(record)
    return Fit(
        record,
        Training(
            rows,
            selection.whole_index,
            selection.positions,
            source.data,
            selection.units,
            clusters,
            coordinates,
            whole,
            found,
        ),
    )
