"""`fit` and `fit_arrays`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import signature
from numbers import Real
from typing import Any, Literal

from jwc._checks import require_choice, require_whole
from jwc._data.array_source import array_source
from jwc._data.columns import is_scalar
from jwc._data.options import Options, Roles, label_columns
from jwc._data.table_source import table_source
from jwc._estimation.data.processes import alone, from_every_process, mesh_of
from jwc._estimation.passes.routes import ENGINES
from jwc._families import find_family
from jwc._families.gap_laws import GapLaw
from jwc._families.model import Model

from .estimate import estimate
from .fit import Fit, entry_point

CovType = Literal["nonrobust", "robust", "cluster"]


@entry_point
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
    max_count: int | None = None,
    stationary: bool = False,
    method: Literal["table", "series"] = "table",
    fixed: Mapping[str, float] | None = None,
    absorb: Any = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    groups: Any = None,
    pairs: Any = None,
    cov_type: CovType | None = None,
    cluster: Any = None,
    devices: str | Sequence[Any] | None = None,
    distributed: bool = False,
    batch_rows: int | None = None,
    progress: bool | None = None,
    engine: Literal["auto", "jax"] = "auto",
    debias: bool = False,
) -> Fit:
    """Fit a count regression by maximum likelihood, with log(rate) = x'β + offset.

    Rows with a missing value are left out and counted. Arguments that describe rows take a column name or an array.

    Args:
        formula: Such as "children ~ german + age_marriage".
        data: A pandas, polars or Arrow table, a dict of arrays, or the path of Parquet data.
        family: "poisson", "negbin", "weibull", "weibull-gamma", "gamma", "lognormal", "gengamma", "burr" or a `GapLaw`.
        time: The length of each row's window. For Weibull gaps it enters as shape · log(time), and so is an
            exposure only with `stationary`.
        weights: By default frequencies: a weight of 3 equals three copies of the row.
        offset: Added to log(rate).
        shape: A formula, such as "~ religion", for log(shape).
        r: A formula for log(r).
        inflation: A formula for the log-odds of an extra zero.
        hurdle: A formula for the log-odds of a zero. Positive counts then follow the family, truncated at 1.
        censored: A count k, if k means "k or more"; or flags for the rows whose count is only a lower bound.
        min_count: The least count that could have entered the sample.
        max_count: The largest count that could have entered the sample.
        stationary: Whether each window opens at a random moment, and not at an event. The mean count is then
            rate · time, and exp(coefficient) is a ratio of means.
        method: "series" sums the paper's α series in place of the tables, and refuses where that is not accurate.
        fixed: Parameters or coefficients to hold, by their names in `params`, such as {"shape": 2.0}.
        absorb: One factor or a list of them, each with an effect on log(rate) for every level.
        weight_type: "frequency" (the default), or "sampling" for a survey's weights.
        groups: Labels of units whose rows share one frailty.
        pairs: Labels that join two rows each by a Frank copula.
        cov_type: "nonrobust" (the observed information), "robust" (the sandwich), or "cluster".
        cluster: Labels of the clusters, or a list of two such columns. They imply `cov_type="cluster"`.
        devices: "all", or a list of JAX devices, to share the rows among.
        distributed: Whether every process of `jax.distributed` makes this call, each with its own rows.
        batch_rows: Read data on disk this many rows at a time. Large data are read in batches anyway.
        progress: Whether to show passes over data on disk. By default they are shown on a terminal.
        engine: "jax" compiles the whole fit. "auto" lets NumPy do the parts that it ends sooner than JAX could compile.
        debias: With `absorb`, correct the bias that levels with few rows give to the shape, `r` and the coefficients.
    """
    options = options_of(formula, locals())
    return estimate(table_source(data, options), options, options.designs)


@entry_point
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
    max_count: int | None = None,
    stationary: bool = False,
    method: Literal["table", "series"] = "table",
    fixed: Mapping[str, float] | None = None,
    absorb: Any = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    groups: Any = None,
    pairs: Any = None,
    cov_type: CovType | None = None,
    cluster: Any = None,
    devices: str | Sequence[Any] | None = None,
    distributed: bool = False,
    batch_rows: int | None = None,
    progress: bool | None = None,
    engine: Literal["auto", "jax"] = "auto",
    debias: bool = False,
) -> Fit:
    """`fit`, for counts `y` and a design matrix `X` that holds its own constant column.

    `shape`, `r`, `inflation` and `hurdle` take design matrices too. Any of the arrays may be a memory map.
    """
    options = options_of(X, locals())
    return estimate(array_source(y, options), options, {})


def _model(given: Mapping[str, Any], regressed: tuple[str, ...]) -> Model:
    if given["inflation"] is not None and given["hurdle"] is not None:
        raise ValueError("inflation and hurdle are two accounts of the same zeros: choose one")
    if given["groups"] is not None and given["pairs"] is not None:
        raise ValueError("groups and pairs are two ways for rows to depend on each other: choose one, and add cluster=")
    if given["stationary"] not in (True, False):
        raise ValueError(f"stationary must be True or False, not {given['stationary']!r}")
    zeros: Any = "inflated" if given["inflation"] is not None else "hurdle" if given["hurdle"] is not None else None
    units: Any = next((name for name in ("groups", "pairs") if given[name] is not None), None)
    return Model(
        given["family"],
        regressed,
        zeros,
        require_whole("min_count", given["min_count"], 0),
        given["censored"] is not None,
        units,
        None if given["max_count"] is None else require_whole("max_count", given["max_count"], 1),
        # Exponential gaps have no memory, so their start does not matter.
        bool(given["stationary"]) and find_family(given["family"]).stationary is not None,
        given["method"],
    )


def _cov_type(cov_type: str | None, ways: int, sampling: bool) -> str:
    cov_type = (
        "robust" if cov_type == "HC0" else cov_type or ("cluster" if ways else "robust" if sampling else "nonrobust")
    )
    require_choice("cov_type", cov_type, ("nonrobust", "robust", "cluster"))
    if bool(ways) != (cov_type == "cluster"):
        raise ValueError('cov_type="cluster" and cluster= go together')
    if ways > 2:
        raise ValueError(f"cluster takes one column or two, not {ways}")
    if sampling and cov_type == "nonrobust":
        raise ValueError("under sampling weights only the sandwich is right: leave out cov_type=")
    return cov_type


def _debias(given: Mapping[str, Any], model: Model, absorbs: bool) -> bool:
    if given["debias"] not in (True, False):
        raise ValueError(f"debias must be True or False, not {given['debias']!r}")
    obstacles = {
        "it corrects the bias that comes from absorbed effects, so it needs absorb=": not absorbs,
        f"it takes rows to be independent, which those of {model.units} are not": model.unit.tied,
        "it rests on the likelihood, and sampling weights give none": given["weight_type"] == "sampling",
        "it must know how counts come to be censored, so give censored= as a count": model.censored
        and not is_scalar(given["censored"]),
    }
    for reason, holds in obstacles.items():
        if given["debias"] and holds:
            raise ValueError(f"debias=True cannot be used here: {reason}")
    return bool(given["debias"])


def options_of(rate: Any, given: Mapping[str, Any]) -> Options:
    """From the rate's formula or matrix, and the other arguments of `fit` by name."""
    others = {
        "shape": given["shape"],
        "r": given["r"],
        "zero": given["inflation" if given["hurdle"] is None else "hurdle"],
    }
    others = {name: design for name, design in others.items() if design is not None}
    model, fixed, sampling = _model(given, tuple(others)), given["fixed"] or {}, given["weight_type"] == "sampling"
    if not hasattr(fixed, "items") or not all(isinstance(value, Real) for _, value in fixed.items()):
        raise ValueError(f'fixed must give a number for each name, as in {{"shape": 2.0}}, not {fixed!r}')
    require_choice("weight_type", given["weight_type"] or "frequency", ("frequency", "sampling"))
    if sampling and given["weights"] is None:
        raise ValueError('weight_type="sampling" needs weights=')
    require_choice("engine", given["engine"], ENGINES)
    labels = {role: label_columns(role, given[role], isinstance(rate, str)) for role in ("cluster", "absorb")}
    unit = given["pairs" if given["groups"] is None else "groups"]
    return Options(
        model,
        {"rate": rate} | others,
        Roles(given["time"], given["weights"], given["offset"], given["censored"], unit, **labels),
        _cov_type(given["cov_type"], len(labels["cluster"]), sampling),
        given["weight_type"],
        {name: float(value) for name, value in fixed.items()},
        mesh=mesh_of(given["devices"], given["distributed"]),
        gather=from_every_process if given["distributed"] else alone,
        batch_rows=None if given["batch_rows"] is None else require_whole("batch_rows", given["batch_rows"], 1),
        progress=given["progress"],
        engine=given["engine"],
        debias=_debias(given, model, bool(labels["absorb"])),
    )


@entry_point
def fit_with_ridge(y: Any, X: Any, ridge: Any, **arguments: Any) -> Fit:
    """`fit_arrays`, less half of each coefficient's square times its `ridge`. Its errors mean nothing."""
    bound = signature(fit_arrays).bind(y, X, **arguments)
    bound.apply_defaults()
    options = replace(options_of(X, bound.arguments), ridge=ridge)
    # The caller finds the warnings among the record's notes, and chooses which to give.
    return estimate(array_source(y, options), options, {}, warn=lambda note: None)
