"""What a fit says of whole units: a group's frailty and future, and a pair's joint probabilities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jwc._data.columns import codes, find_labels
from jwc._data.inputs import ONE_FRAILTY, frailty_changes, require_whole_units
from jwc._estimation.data.rows import Rows, concatenate
from jwc._laws.base import Law
from jwc._likelihoods.panel import AskedPanel, Query
from jwc._programs.host import refined
from jwc._results.record import Record

from .margins import Margins, predictors_of, require_within_limit
from .new_data import role_source

History = tuple[Rows, pd.Index]  # rows in units, and each unit's label
_BLOCK = 2**17  # rows times nodes


def log_likelihoods(record: Record, rows: Rows, query: Query | None = None) -> np.ndarray:
    """Each row's, at the estimates and unweighted. A unit's stands on its first row."""
    require_within_limit(record, rows.columns["count"].max(initial=0))
    model = record.recipe.model
    likelihood = model.likelihood()
    likelihood = likelihood if query is None else AskedPanel(likelihood.law, likelihood.links, query=query)
    values = np.empty(len(rows))
    for place in rows.slices(_BLOCK // likelihood.nodes_per_row):
        part = rows[place]
        rate, *others = predictors_of(record, part).values()
        # An absorbed level that was set aside has an infinite effect, and makes one count certain.
        certain, columns = np.isinf(rate), part.columns
        impossible = (rate == -np.inf) & (columns["count"] > model.least_of_law)
        columns, predictors = (
            columns | ({"certain": certain} if certain.any() else {}),
            [np.where(certain, 0, rate), *others],
        )

        def attempt(form: Any, columns: Any = columns, predictors: Any = predictors) -> np.ndarray:
            return form(columns, predictors)

        values[place] = np.where(impossible, -np.inf, refined(likelihood, attempt, lambda found: np.isnan(found).any()))
        if np.isnan(values[place]).any():
            raise ValueError(f"the likelihood of some rows cannot be computed accurately: {likelihood.law.refusal}")
    return values


def _log_integrals(record: Record, rows: Rows, query: Query | None = None) -> np.ndarray:
    return log_likelihoods(record, rows, query)[rows.unit_starts()]


def _expectations(
    record: Record, past: Rows, unit: np.ndarray, asked: Rows, query: Query | None, count: Any
) -> np.ndarray:
    """For each asked row, the posterior mean of a quantity given the past of its `unit`, which is −1 if it has none."""
    starts, sizes = np.append(past.unit_starts(), 0)[unit], np.append(past.unit_sizes(), 0)[unit]
    ones = np.ones(len(asked))
    past = Rows({name: 0 * past.columns["weight"] for name in asked.columns} | past.columns, past.designs)
    blank = {name: np.zeros(len(asked), column.dtype) for name, column in past.columns.items()}
    asked = Rows(blank | asked.columns | {"count": count * ones, "first": ones, "query": ones}, asked.designs)
    both = concatenate([asked, past.with_columns(first=np.zeros(len(past)), query=np.zeros(len(past)))])
    # Each asked row heads a unit of its own, followed by a copy of its past.
    heads = np.cumsum(sizes + 1) - sizes - 1
    order = np.repeat(len(asked) + starts - heads - 1, sizes + 1) + np.arange((sizes + 1).sum())
    order[heads] = np.arange(len(asked))
    both = both[order]
    if frailty_changes(record.recipe.model, both).any():
        raise ValueError(f"{ONE_FRAILTY}, but a new row's differ from its history's")
    return np.exp(_log_integrals(record, both, query) - np.append(_log_integrals(record, past), 0)[unit])


def posterior(record: Record, history: History) -> pd.DataFrame:
    past, labels = history
    unit, heads = np.arange(len(labels)), past[past.unit_starts()]
    mean, square = (_expectations(record, past, unit, heads, query, 2) for query in ("frailty", "frailty squared"))
    rate = np.exp(Margins.of(record, past).predictors["rate"] + past.columns["offset"])
    rate = np.add.reduceat(rate, past.unit_starts()) / past.unit_sizes() if len(past) else mean
    name = record.recipe.roles["unit"]
    table = {"frailty": mean, "frailty_sd": np.sqrt(np.maximum(square - mean * mean, 0)), "rate": mean * rate}
    return pd.DataFrame(table, labels.rename(name if isinstance(name, str) else None))


@dataclass(frozen=True)
class _Predictive(Law):
    """Just enough of a law for its quantiles."""

    reach: Callable[[np.ndarray], np.ndarray]

    def log_tails(self, count: Any, location: Any, *extras: Any) -> tuple[Any, Any]:
        above = np.minimum(self.reach(count + 1), 1)
        return np.log1p(-above), np.log(above)


def forecast(record: Record, history: History, rows: Rows, labels: Any, which: str, points: np.ndarray) -> np.ndarray:
    """[row] for a mean, a variance or a rate, and [row, point] for probabilities and for quantiles."""
    margins, (past, known) = Margins.of(record, rows), history
    unit, log_time, rate = (
        find_labels("group", known, pd.Index(labels)),
        rows.columns["log_time"],
        margins.predictors["rate"],
    )
    empty = (log_time == -np.inf) | (rate == -np.inf)
    usable = np.isfinite(
        sum(list(margins.predictors.values())[1:])
        + np.maximum(rate, 0)
        + rows.columns["offset"]
        + np.maximum(log_time, 0)
    )
    rows = rows.with_columns(log_time=np.where(empty, 0, log_time))

    def expected(query: Query | None, count: Any, if_empty: Any = 0.0, **columns: np.ndarray) -> np.ndarray:
        asked, result = usable & ~(empty & (query != "frailty")), np.where(usable, if_empty, np.nan)
        own = np.broadcast_to(count, len(rows))[asked]
        result[asked] = _expectations(record, past, unit[asked], rows.with_columns(**columns)[asked], query, own)
        return result

    if which == "rate":
        return expected("frailty", 2) * np.exp(rate + rows.columns["offset"])
    if which == "prob":
        return np.column_stack([expected(None, n, n == 0) for n in points])
    if which == "quantile":
        law = _Predictive(lambda count: expected(None, count, censored=np.ones(len(rows))))
        return np.column_stack([law.quantile(np.asarray(level), np.zeros(len(rows))) for level in points])
    # The mean grows as a power of the frailty that is at most 1/shape.
    links = {part.name: part.link for part in record.recipe.parts()}
    shape = links["shape"].argument(margins.predictors["shape"]) if "shape" in links else 1.0
    power = np.ceil(2 / np.clip(np.nanmin(shape, initial=1), 0.01, 1))
    mean = expected("mean", power)
    return mean if which == "mean" else expected("square", power) - mean * mean


def unit_codes(record: Record, frame: pd.DataFrame, given: Any) -> tuple[np.ndarray, pd.Index]:
    kind = str(record.recipe.model.units)
    source = role_source(record.recipe, "unit", given, kind)
    unit, labels = codes(kind, source, frame, frame.index)
    if (unit < 0).any():
        raise ValueError(f"{kind} is missing in row {frame.index[unit.argmin()]}")
    require_whole_units(record.recipe.model, unit, labels)
    return unit, labels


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
