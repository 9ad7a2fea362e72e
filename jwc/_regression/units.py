"""What a fit says of whole units: a group's frailty and future, and a pair's joint probabilities."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jwc._estimation.objective import chunk_values
from jwc._estimation.problem import chunking
from jwc._estimation.rows import Rows, concatenate, pack
from jwc._formulas.levels import as_level, respeller
from jwc._formulas.messages import shown
from jwc._kernels.copula import log_frank_rectangle
from jwc._likelihoods.panel import Panel, Query

from .columns import codes
from .inputs import ONE_FRAILTY, UNLIMITED, Roles, frailty_changes, rows_of, select
from .new_data import designs_of, new_frame, role_source
from .quantities import Margins
from .record import Record

History = tuple[Rows, pd.Index]  # rows in units, and each unit's label


def read_history(record: Record, data: Any) -> History:
    recipe = record.recipe
    sources = {role: recipe.roles[role] for role in ("time", "offset", "censored", "unit")}
    if any(source is True for source in sources.values()) or not recipe.formulas:
        raise ValueError("a history is read by column names, so the fit must have had a formula and column names")
    frame = new_frame(recipe, data, recipe.response, *sources.values())
    designs = designs_of(record, frame)
    complete = ~np.isnan(sum(design.sum(axis=1) for design in designs if design is not None))
    selection = select(recipe.model, frame[recipe.response], Roles(**sources), frame, frame.index, complete)
    assert selection.units is not None
    parts = zip(recipe.parts(), designs, strict=True)
    matrices = {part.name: design[selection.positions] for part, design in parts if design is not None}
    return rows_of(recipe.model, selection, matrices), selection.units


def _log_integrals(record: Record, rows: Rows, query: Query | None = None) -> np.ndarray:
    """Each unit's log-likelihood, at the estimates."""
    if not len(rows):
        return np.zeros(0)
    model, largest = record.recipe.model, rows.columns["count"].max()
    if largest > model.base.law.max_count:
        raise ValueError(f"the {model.base.name} family takes counts up to {model.base.law.max_count:,}. {UNLIMITED}")
    panel: Any = model.likelihood(largest)
    assert isinstance(panel, Panel)
    law = panel.law.loaded({"mass", "tails", "moments"}, largest, float) if query in ("mean", "square") else panel.law
    panel = replace(panel, law=law, query=query)
    bases = [None if design is None else np.eye(design.shape[1]) for design in rows.designs]
    packed = pack(
        [rows.with_columns(weight=np.ones(len(rows)))], bases, *chunking(panel, len(rows), int(rows.unit_sizes().max()))
    )
    values = np.empty(len(rows))
    for index, run in enumerate(packed.slices):
        while True:
            values[run] = np.asarray(chunk_values(panel, packed.chunks, index, record.raw()[0]))[: run.stop - run.start]
            if not np.isnan(values[run]).any():
                break
            panel = panel.finer()
            if panel is None:
                raise ValueError("the integral over a group's frailty could not be computed accurately")
    return values[rows.unit_starts()]


def _expectations(
    record: Record, past: Rows, unit: np.ndarray, asked: Rows, query: Query | None, count: Any
) -> np.ndarray:
    """For each asked row, the posterior mean of a quantity given the past of its `unit`, which is −1 if it has none."""
    starts, sizes = np.append(past.unit_starts(), 0)[unit], np.append(past.unit_sizes(), 0)[unit]
    ones = np.ones(len(asked))
    blank = {name: 0 * ones for name in past.columns}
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


def _find_units(known: pd.Index, labels: pd.Index) -> np.ndarray:
    """Each label's place in `known`, or −1. As with a factor's levels, 1 and "1" are one unit."""
    unit = known.get_indexer(labels)
    lost = np.flatnonzero(unit < 0)
    respelled = respeller(map(as_level, known if len(lost) else ()))
    for position, level in zip(lost, map(as_level, labels[lost]), strict=True):
        places = respelled(level)
        if len(places) > 1:
            raise ValueError(f"the group {shown(level)} could be any of {', '.join(map(shown, known[places]))}")
        unit[position] = places[0] if places else -1
    return unit


def forecast(record: Record, history: History, rows: Rows, labels: Any, which: str, points: np.ndarray) -> np.ndarray:
    """[row] for a mean, a variance or a rate, and [row, count] for probabilities."""
    margins, (past, known) = Margins.of(record, rows), history
    unit = _find_units(known, pd.Index(labels))
    empty = rows.columns["log_time"] == -np.inf
    usable = np.isfinite(sum(margins.predictors.values()) + rows.columns["offset"]) & ~np.isnan(
        rows.columns["log_time"]
    )
    rows = rows.with_columns(log_time=np.where(empty, 0, rows.columns["log_time"]))

    def expected(query: Query | None, count: Any) -> np.ndarray:
        result = np.full(len(rows), np.nan)
        result[usable] = _expectations(record, past, unit[usable], rows[usable], query, count)
        return result

    if which == "rate":
        return expected("frailty", 2) * np.exp(margins.predictors["rate"] + rows.columns["offset"])
    if which == "prob":
        return np.where((empty & usable)[:, None], points == 0, np.column_stack([expected(None, n) for n in points]))
    # The mean grows as a power of the frailty that is at most 1/shape.
    links = {part.name: part.link for part in record.recipe.parts()}
    shape = links["shape"].argument(np.asarray(margins.predictors["shape"])) if "shape" in links else 1.0
    power = np.ceil(2 / np.clip(np.nanmin(shape, initial=1), 0.01, 1))
    mean = expected("mean", power)
    return (mean if which == "mean" else expected("square", power) - mean * mean) * ~empty


def unit_codes(record: Record, frame: pd.DataFrame, given: Any) -> tuple[np.ndarray, pd.Index]:
    kind = str(record.recipe.model.units)
    source = role_source(record.recipe, "unit", given, kind)
    unit, labels = codes(kind, source, frame, frame.index)
    if (unit < 0).any():
        raise ValueError(f"{kind} is missing in row {frame.index[unit.argmin()]}")
    sizes = np.bincount(unit)
    if kind == "pairs" and (sizes != 2).any():
        raise ValueError(
            f"each of the pairs must have two rows, but {shown(labels[np.argmax(sizes != 2)])} has "
            f"{sizes[sizes != 2][0]}"
        )
    return unit, labels


def joint(margins: Margins, unit: np.ndarray, labels: pd.Index, max_count: int) -> pd.DataFrame:
    mass = np.concatenate([block[0] for _, block in margins.grid("prob", np.arange(max_count + 1.0))])
    below = np.minimum(np.cumsum(mass, axis=1) - mass, 1)
    with np.errstate(divide="ignore"):
        log_mass = np.log(mass)
    first, second = np.argsort(unit, kind="stable").reshape(-1, 2).T
    corners = below[first, :, None], log_mass[first, :, None], below[second, None], log_mass[second, None]
    grids = np.exp(jax.jit(log_frank_rectangle)(*corners, margins.record.values[-1]))
    index = pd.MultiIndex.from_product([labels, range(max_count + 1)], names=["pair", "first"])
    return pd.DataFrame(grids.reshape(-1, max_count + 1), index, pd.RangeIndex(max_count + 1, name="second"))
