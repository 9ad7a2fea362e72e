"""`fit` and `fit_arrays`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any, Literal

import numpy as np

from jwc._data.array_source import array_source
from jwc._data.table_source import table_source
from jwc._families.gap_laws import GapLaw

from .arguments import options_of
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
    age: Any = None,
    window_start: Any = None,
    time_unit: str | None = None,
    nodes: int | None = None,
    classes: int = 1,
    membership: str | None = None,
    shared: str | Sequence[str] = (),
    small_sample: bool = False,
) -> Fit:
    """Fit a count regression by maximum likelihood, with log(rate) = x'β + offset.

    Rows with a missing value are left out and counted. Arguments that describe rows take a column name or an array.

    Args:
        formula: Such as "children ~ german + age_marriage". Random effects are written as in lme4: "+ (1 + x | site)".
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
        groups: Labels of units whose rows share one frailty, and one class.
        pairs: Labels that join two rows each by a Frank copula.
        cov_type: "nonrobust" (the observed information), "robust" (the sandwich), or "cluster".
        cluster: Labels of the clusters, or a list of two such columns. They imply `cov_type="cluster"`.
        devices: "all", or a list of JAX devices, to share the rows among.
        distributed: Whether every process of `jax.distributed` makes this call, each with its own rows.
        batch_rows: Read data on disk this many rows at a time. Large data are read in batches anyway.
        progress: Whether to show passes over data on disk. By default they are shown on a terminal.
        engine: "jax" compiles all that can be compiled. "auto" lets NumPy do the parts that it ends sooner.
        debias: With `absorb`, correct the bias that levels with few rows give to the shape, `r` and the coefficients.
        age: The time from the last event to the window's opening. In a sequence, only the first window's is read.
        window_start: Numbers or dates. With `groups`, a unit's rows are then windows of one process.
        time_unit: In which dates are counted, and `time` is given: "Y", "Q", "M", "W", "D", "h", "min", "s" or "ms".
        nodes: For random effects, 1 is Laplace's approximation, and more is the least number of quadrature nodes.
        classes: The number of latent classes, each with its own coefficients and parameters.
        membership: A formula for the log-odds of each class against the first.
        shared: The terms, coefficients and parameters that the classes have in common.
        small_sample: With `cluster`, take the errors from the jackknife, and tests and intervals from Student's law.
    """
    options = options_of(formula, locals())
    return estimate(table_source(data, options), options, options.designs | {"rate": formula})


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
    age: Any = None,
    window_start: Any = None,
    time_unit: str | None = None,
    classes: int = 1,
    membership: Any = None,
    shared: str | Sequence[str] = (),
    small_sample: bool = False,
) -> Fit:
    """`fit`, for counts `y` and a design matrix `X` that holds its own constant column.

    `shape`, `r`, `inflation`, `hurdle` and `membership` take design matrices too. Any array may be a memory map.
    """
    if membership is None and classes != 1:
        membership = np.ones((len(y), 1))
    options = options_of(X, locals())
    return estimate(array_source(y, options), options, {})


def defaults() -> dict[str, Any]:
    """Of the arguments of `fit`."""
    return {name: own.default for name, own in signature(fit).parameters.items()}


@entry_point
def fit_with_ridge(y: Any, X: Any, ridge: Any, **arguments: Any) -> Fit:
    """`fit_arrays`, less half of each coefficient's square times its `ridge`. Its errors mean nothing."""
    options = replace(options_of(X, defaults() | arguments), ridge=ridge)
    # The caller finds the warnings among the record's notes, and chooses which to give.
    return estimate(array_source(y, options), options, {}, warn=lambda note: None)
