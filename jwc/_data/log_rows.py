"""Stretches as the rows of a fit, and back again. A row holds some gaps of one stretch, as `History` reads them.

Two more columns let a log be written again: each row's "stretch", and the "start" of its unit.
"""

from typing import Any

import numpy as np

from jwc._estimation.data.collapse import digest_of
from jwc._estimation.data.rows import Rows
from jwc._programs.arrays import sums_before
from jwc._units.history import gap_names

from .event_log import Histories
from .inputs import Selection, select
from .spells import Stretches


def packed(stretches: Stretches, kept: np.ndarray, given: dict[str, np.ndarray], slots: int) -> tuple[np.ndarray, dict]:
    """The rows of the stretches `kept`, in that order; and the place of each one's stretch among those.

    `given` are the columns that do not depend on the events, for each stretch kept.
    """
    sizes = stretches.sizes[kept]
    pieces = np.maximum(-(-sizes // slots), 1)
    own = np.arange(len(kept)).repeat(pieces)
    stretch, before = kept[own], slots * (np.arange(len(own)) - (np.cumsum(pieces) - pieces)[own])
    count, opens = np.minimum(sizes[own] - before, slots), before == 0
    ends, head = before + count == sizes[own], (np.cumsum(stretches.sizes) - stretches.sizes)[stretch] + before
    times, start = np.append(stretches.times, 0), stretches.start[stretch]
    since = np.where(opens, stretches.begin[stretch], times[head - 1])
    last_event = np.where(count > 0, times[head + count - 1], since)
    stop = np.where(ends, stretches.end[stretch], last_event)
    columns = {name: x[own] if x.strides != (0,) else np.broadcast_to(x[:1], len(own)) for name, x in given.items()}
    first = 1.0 * (opens & stretches.first[stretch])
    # With random effects, "first" marks where each level begins.
    columns |= {"opens": first, "first": columns["first"] * first} if "effect:0" in given else {"first": first}
    columns |= {"count": 1.0 * count, "open": stop - last_event, "since": since - start, "stop": stop - start}
    columns |= {} if stretches.first.all() else {"closes": 1.0 * (ends & stretches.last[stretch])}
    # A fit's starting values take a row as a window.
    columns["log_time"] = np.log(np.maximum(stop - since, 1e-3 * (stop - since).mean() or 1.0))
    log_gaps = np.append(np.log(stretches.pieces()), np.zeros(slots))
    columns |= {f"gap:{slot}": np.where(count > slot, log_gaps[head + slot], 0) for slot in range(slots)}
    return own, columns | {"stretch": stretch, "start": start}


def as_rows(model: Any, found: Histories) -> Selection:
    """A row's position is its stretch's, in `found.table`."""
    index, stretches = found.table.index, found.stretches
    chosen = select(model.alone(aged=False), 0.0, found.roles, found.table, index, np.ones(len(index), bool))
    kept = np.arange(len(index))[chosen.positions]
    if not len(kept):
        raise ValueError("the weights of all the units are 0, so no events are left to fit")
    own, columns = packed(stretches, kept, chosen.columns, model.kind.slots)
    labels = {key: (numbers[own], known) for key, (numbers, known) in chosen.labels.items()}
    units = index[kept[stretches.first[kept]]]
    return Selection(columns, kept[own], index, found.missing, units, labels, chosen.levels)


def unpacked(rows: Rows) -> tuple[Rows, Stretches]:
    """The first row of each stretch; and the stretches, on a clock that is 0 at each unit's start."""
    columns = rows.columns
    heads = np.flatnonzero(np.diff(columns["stretch"], prepend=-1))
    lengths = np.exp(np.column_stack([columns[name] for name in gap_names(columns)]))
    used = np.arange(lengths.shape[1]) < columns["count"][:, None]
    times = np.minimum(columns["since"][:, None] + np.cumsum(lengths * used, axis=1), columns["stop"][:, None])[used]
    end, sizes = columns["stop"][np.append(heads[1:], len(rows)) - 1], np.add.reduceat(used.sum(axis=1), heads)
    return rows[heads], Stretches(rows.members()[heads], columns["since"][heads], end, sizes, times)


def with_events(heads: Rows, stretches: Stretches) -> Rows:
    """The inverse of `unpacked`, for stretches that may have other events."""
    given = {name: x for name, x in heads.columns.items() if name != "closes"}
    own, columns = packed(stretches, np.arange(len(heads)), given, len(gap_names(given)))
    return Rows(columns | {"start": heads.columns["start"][own]}, Rows({}, heads.designs)[own].designs)


def digest_of_log(selection: Selection, stretches: Stretches, has_spells: bool) -> int:
    """It is the same for any formula, though covariates that change cut a unit's record into more rows."""
    rows = Rows(selection.columns, ())
    heads = rows.member_starts()
    if not has_spells:
        open_length = np.zeros(len(rows))
        open_length[heads] = np.add.reduceat(rows.columns["open"], heads)
        return digest_of(rows.with_columns(open=open_length)) % 2**52
    count, last = np.add.reduceat(rows.columns["count"], heads), rows.last_of_members().columns
    last_event = np.append(0, stretches.times)[np.cumsum(stretches.sizes)][last["stretch"]] - last["start"]
    summary = {"count": count, "weight": last["weight"], "open": last["stop"], "gap:0": last_event * (count > 0) + 0.0}
    return digest_of(Rows(summary, ())) % 2**52


def from_before_spells(rows: Rows, positions: np.ndarray) -> Rows:
    """Pickles before version 5 have the open gap in a unit's first row, and do not say when a row begins."""
    columns, heads, unit = rows.columns, rows.member_starts(), rows.members()
    open_length = np.zeros(len(rows))
    open_length[heads + rows.member_sizes() - 1] = columns["open"][heads]
    gaps = (np.exp(columns[name]) * (columns["count"] > slot) for slot, name in enumerate(gap_names(columns)))
    lengths = open_length + sum(gaps)
    since = sums_before(lengths, unit)
    return rows.with_columns(open=open_length, since=since, stop=since + lengths, stretch=positions, start=0 * since)
