"""What a fit says of whole units: a group's frailty and future, and a pair's joint probabilities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._data.inputs import first_change
from jwc._estimation.data.rows import Rows, concatenate
from jwc._estimation.nodes import ENOUGH
from jwc._families.model import Model
from jwc._laws.base import Law
from jwc._likelihoods.independent import Columns, Independent, Query
from jwc._programs.host import refined
from jwc._results.record import Record

from .margins import Margins, predictors_of, require_within_limit

_BLOCK = 2**17  # rows times nodes
_MOST_EVENTS = 3000
_EACH = 1e-6  # between two rules' log-likelihoods of a unit


def in_blocks(likelihood: Independent, rows: Rows, predictors: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's log-likelihood, by whichever form can vouch for it."""
    values = np.empty(len(rows))
    for place in rows.slices(max(_BLOCK // likelihood.nodes_per_row, 4096 * likelihood.by_differences)):
        given = Rows(rows.columns, ())[place].columns, [own[place] if own.ndim else own for own in predictors]
        values[place] = refined(likelihood, methodcaller("__call__", *given), lambda found: np.isnan(found).any())
        if np.isnan(values[place]).any():
            reason = likelihood.refusal or likelihood.law.refusal
            raise ValueError(f"the likelihood of some rows cannot be computed accurately: {reason}")
    return values


def _with_enough_nodes(form: Any, rows: Rows, predictors: Sequence[np.ndarray], each: bool) -> np.ndarray:
    if form.with_more_nodes() is form:
        return in_blocks(form, rows, predictors)
    finer = form.with_more_nodes() or form
    values = in_blocks(form.with_fewer_nodes() if finer is form else form, rows, predictors)
    while finer is not None:
        better = in_blocks(finer, rows, predictors)
        change = abs(better - values).max(initial=0) if each else abs((better - values) @ rows.columns["weight"])
        if change < (_EACH if each else ENOUGH):
            return better if each or finer is form else values
        values, finer = better, finer.with_more_nodes()
    if change >= ENOUGH:
        warn(
            f"The quadrature over the random effects has not settled: its last two rules differ by {change:.2g} in a "
            "log-likelihood, which may be off by as much."
        )
    return values


def log_likelihoods(record: Record, rows: Rows, query: Query | None = None, each: bool = False) -> np.ndarray:
    """Each row's, at the estimates and unweighted. A unit's stands on its first row.

    A quadrature makes their sum as accurate as a fit's, or else `each` one accurate.
    """
    require_within_limit(record, rows.columns["count"].max(initial=0))
    model, (rate, *others) = record.recipe.model, predictors_of(record, rows).values()
    # An absorbed level that was set aside has an infinite effect, and makes one count certain.
    certain, impossible = np.isinf(rate), (rate == -np.inf) & (rows.columns["count"] > model.least_of_law)
    rows, predictors = (
        rows.with_columns(certain=certain) if certain.any() else rows,
        [np.where(certain, 0, rate), *others],
    )
    form = replace(replace(model, aged="age" in rows.columns and not model.stationary).likelihood(), query=query)
    values = _with_enough_nodes(form, rows, predictors, each)
    return np.where(impossible, -np.inf, values)


def _log_integrals(record: Record, rows: Rows, query: Query | None = None) -> np.ndarray:
    return log_likelihoods(record, rows, query, each=True)[rows.unit_starts()]


def _appended(past: Rows, unit: np.ndarray, rows: Rows) -> Rows:
    """Each of the rows ends a unit of its own, after a copy of the past of its `unit`, which is −1 if it has none."""
    starts, sizes = np.append(past.unit_starts(), 0)[unit], np.append(past.unit_sizes(), 0)[unit]
    blank = {name: np.zeros(len(rows), column.dtype) for name, column in past.columns.items()}
    both = concatenate(
        [
            Rows({name: np.zeros(len(past)) for name in rows.columns} | past.columns, past.designs),
            Rows(blank | rows.columns | {"first": 1.0 * (sizes == 0)}, rows.designs),
        ]
    )
    tails = np.cumsum(sizes + 1) - 1
    order = np.repeat(starts - tails + sizes, sizes + 1) + np.arange((sizes + 1).sum())
    order[tails] = len(past) + np.arange(len(rows))
    return both[order].with_columns(weight=np.ones(len(order)))


def or_past(past: Rows, unit: np.ndarray, rows: Rows) -> Rows:
    """For each of the rows, the past of its `unit`; or the row itself, as a unit, if that is −1."""
    both = _appended(past, unit, rows.with_columns(query=np.ones(len(rows))))
    return both[(both.columns["query"] == 0) | (both.columns["first"] > 0)]


def _expectations(
    record: Record, past: Rows, unit: np.ndarray, asked: Rows, query: Query | None, count: Any
) -> np.ndarray:
    """For each asked row, the posterior mean of a quantity given the past of its `unit`, which is −1 if it has none."""
    ones = np.ones(len(asked))
    both = _appended(past, unit, asked.with_columns(count=count * ones, query=ones))
    if change := first_change(record.recipe.model, both):
        raise ValueError(f"{change[0]}, but a new row's differ from its history's")
    needed = np.isin(np.arange(len(past.unit_starts())), unit)
    seen = np.zeros(len(needed) + 1)
    seen[:-1][needed] = _log_integrals(record, past[needed.repeat(past.unit_sizes())])
    return np.exp(_log_integrals(record, both, query) - seen[unit])


def frailties(record: Record, past: Rows, labels: pd.Index) -> pd.DataFrame:
    unit, heads = np.arange(len(labels)), past[past.unit_starts()]
    mean, square = (_expectations(record, past, unit, heads, query, 2) for query in ("frailty", "frailty squared"))
    table = {"frailty": mean, "frailty_sd": np.sqrt(np.maximum(square - mean * mean, 0))}
    if record.recipe.model.classes == 1:
        rate = Margins.of(record, past).rate()[0]
        table["rate"] = mean * np.add.reduceat(rate, past.unit_starts()) / past.unit_sizes() if len(past) else mean
    return pd.DataFrame(table, labels)


@dataclass(frozen=True)
class Predictive(Law):
    """Just enough of a law for its quantiles."""

    reach: Callable[[np.ndarray], np.ndarray]

    def log_tails(self, count: Any, location: Any, *extras: Any) -> tuple[Any, Any]:
        above = np.minimum(self.reach(count + 1), 1)
        return np.log1p(-above), np.log(above)


def require_few_events(model: Model, columns: Columns, predictors: Sequence[np.ndarray]) -> None:
    """In each of a sequence's windows and the hole before it, which the filter's nodes must span."""
    if model.base.stationary is None and not model.stationary:  # exponential gaps need no filter
        return
    likelihood = model.likelihood()
    log_mean_gap = model.log_mean_gap(likelihood.extras(predictors[1:])[: likelihood.counts_extras])
    speed = np.exp(likelihood.log_speed(columns, predictors) - log_mean_gap)
    events = speed * (np.exp(columns["log_time"]) + columns["hole"])
    if (events > _MOST_EVENTS).any():
        raise ValueError(
            f"about {np.nanmax(events):,.0f} events would pass by the end of that window, and a sequence is followed "
            f"for up to {_MOST_EVENTS:,}. Ask for a shorter time, or an earlier window"
        )


def forecast(record: Record, past: Rows, rows: Rows, unit: np.ndarray, which: str, points: np.ndarray) -> np.ndarray:
    """[row] for a mean, a variance or a rate, and [row, point] for the others. `unit` is as in `_expectations`."""
    model, predictors, columns = record.recipe.model, predictors_of(record, rows), rows.columns
    (rate, *others), log_time = predictors.values(), columns["log_time"]
    empty = ((log_time == -np.inf) & (which != "rate")) | (rate == -np.inf)
    window = np.maximum(log_time, 0) + columns.get("age", 0) + columns.get("hole", 0)
    usable = np.isfinite(sum(others) + np.maximum(rate, 0) + columns["offset"] + window)
    rows, asked = rows.with_columns(log_time=np.where(empty | (which == "rate"), 0, log_time)), usable & ~empty
    if model.sequence and which != "rate":
        require_few_events(model, rows.columns, list(predictors.values()))
    if "age" in columns and not model.sequence:
        past, unit = _with_waits(past, unit, rows, asked)

    def expected(query: Query | None, count: Any, if_empty: Any = 0.0, **columns: np.ndarray) -> np.ndarray:
        result, own = np.where(usable, if_empty, np.nan), np.broadcast_to(count, len(rows))[asked]
        result[asked] = _expectations(record, past, unit[asked], rows.with_columns(**columns)[asked], query, own)
        return result

    def reach(count: Any) -> np.ndarray:
        return np.where(usable & (count == 0), 1, expected(None, count, censored=np.ones(len(rows))))

    if which == "rate":
        return expected("frailty", 2) * np.exp(rate + columns["offset"]) if model.sequence else expected("rate", 2)
    if which == "prob":
        return np.column_stack([expected(None, n, n == 0) for n in points])
    if which in ("cdf", "sf", "quantile"):
        return from_reach(reach, len(rows), which, points)
    # The mean grows as a power of the frailty that is at most 1/shape.
    shapes = [p.link.argument(predictors[p.name]) for p in record.recipe.parts() if p.name.endswith("shape")]
    power = np.ceil(2 / np.clip(np.fmin.reduce(shapes, axis=None, initial=1), 0.01, 1))
    mean = expected("mean", power)
    return mean if which == "mean" else expected("square", power) - mean * mean


def _with_waits(past: Rows, unit: np.ndarray, rows: Rows, asked: np.ndarray) -> tuple[Rows, np.ndarray]:
    """A past for each row that is asked: its unit's, and then the wait so far, as a window with no event."""
    age = rows.columns["age"]
    waits = rows.with_columns(log_time=np.log(np.maximum(age, 1e-300)), age=0 * age, count=0 * age)[asked]
    return _appended(past, unit[asked], waits), np.cumsum(asked) - 1


def from_reach(reach: Callable[[Any], np.ndarray], size: int, which: str, points: np.ndarray) -> np.ndarray:
    """[row, point], from each row's chance of at least a count."""
    if which == "quantile":
        return np.column_stack([Predictive(reach).quantile(np.asarray(level), np.zeros(size)) for level in points])
    above = np.column_stack([np.minimum(reach(count + 1), 1) for count in points])
    return above if which == "sf" else 1 - above


def joint(margins: Margins, unit: np.ndarray, labels: pd.Index, max_count: int) -> pd.DataFrame:
    mass = np.concatenate([block[0] for _, block in margins.grid("prob", np.arange(max_count + 1.0))])
    below = np.minimum(np.cumsum(mass, axis=1) - mass, 1)
    with np.errstate(divide="ignore"):
        log_mass = np.log(mass)
    first, second = np.argsort(unit, kind="stable").reshape(-1, 2).T
    corners = below[first, :, None], log_mass[first, :, None], below[second, None], log_mass[second, None]
    unit_kind: Any = margins.record.recipe.model.unit
    grids = np.exp(unit_kind.log_joint(*corners, margins.record.values[-1]))
    index = pd.MultiIndex.from_product([labels, range(max_count + 1)], names=["pair", "first"])
    return pd.DataFrame(grids.reshape(-1, max_count + 1), index, pd.RangeIndex(max_count + 1, name="second"))
