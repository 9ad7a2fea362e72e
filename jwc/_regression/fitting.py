"""`fit` and `fit_arrays`."""

from collections.abc import Sequence
from typing import Any, Literal

from jwc._estimation.problem import Gather, alone
from jwc._estimation.processes import from_every_process, mesh_of
from jwc._families.gap_laws import GapLaw
from jwc._families.model import Model

from .array_source import array_source
from .common import in_float64, require_whole
from .estimate import estimate
from .inputs import Roles
from .results import Fit
from .sources import guard_of
from .table_source import table_source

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
    source = table_source(model, designs, data, roles, batch_rows, gather, guard_of(gather))
    return estimate(model, designs, source, roles, cov_type, mesh_of(devices, distributed), gather, progress)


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
    source = array_source(model, y, designs, roles, batch_rows, guard_of(gather))
    return estimate(model, {}, source, roles, cov_type, mesh_of(devices, distributed), gather, progress)


def _model(
    family: str | GapLaw,
    rate: Any,
    shape: Any,
    r: Any,
    inflation: Any,
    hurdle: Any,
    censored: Any,
    min_count: int,
    groups: Any,
    pairs: Any,
) -> tuple[Model, dict[str, Any]]:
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
