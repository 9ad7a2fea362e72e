"""From a log with a row for each event, to rows that hold each unit's gaps."""

from datetime import timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._formulas import as_frame, column_names
from jwc._formulas.columns import complete_rows
from jwc._formulas.messages import shown, unknown

from .columns import aligned, codes, describe, is_scalar
from .inputs import Selection, select
from .options import Roles
from .times import Dates, elapsed, read_times, require_time_unit


class Log(NamedTuple):
    """How to read one."""

    moments: str  # the column of the events' times
    variables: tuple[str, ...]  # the covariates
    roles: Roles
    until: Any
    time_unit: str | None
    time_zone: str | None = None  # of dates that name none


class Histories(NamedTuple):
    units: pd.DataFrame  # a row for each, by its label: the covariates, and any other column that has a role
    gaps: np.ndarray  # of each unit in turn
    sizes: np.ndarray  # each unit's number of those
    open: np.ndarray
    roles: Roles  # with a value for each unit
    missing: int  # rows
    notes: list[str]
    late: int  # events that were left out, since they are after until
    until: Any  # as a model remembers it: a column's name, a number, a date as text, or None for an array
    time_zone: str | None


class _Moments(NamedTuple):
    """Gaps are in elapsed time, whatever the local clock and the calendar do."""

    events: np.ndarray
    ends: np.ndarray  # of each event's record, or one for all
    until: Any  # as in `Histories`
    time_zone: str | None


def _is_one_end(until: Any, frame: pd.DataFrame) -> bool:
    return is_scalar(until) or not (np.ndim(until) or (isinstance(until, str) and until in frame))


def _ends(until: Any, frame: pd.DataFrame) -> Dates | np.ndarray:
    """For each row, or one for all."""
    if not _is_one_end(until, frame):
        values, subject = aligned("until", until, frame, frame.index), describe("until", until)
        if pd.isna(values).all() and len(frame):
            raise ValueError(f"{subject} is missing in every row, so no unit's record has an end")
        return read_times(subject, values, frame.index, period_ends=True)
    one = pd.Series([until[()] if isinstance(until, np.ndarray) else until])
    if one.isna().all() or one.isin([np.inf, -np.inf]).all():
        raise ValueError(f"until is {shown(until)}, but it must be the date or the number at which the record ends")
    try:
        return read_times("until", one, one.index, period_ends=True)
    except ValueError:
        raise ValueError(
            f"until={shown(until)} is neither a column of the log, a number, nor a date such as 2024-01-31"
        ) from None


def _as_text(date: Dates) -> str:
    local = pd.Timestamp(date.local[0])
    return str(local if date.utc is None else local.tz_localize(timezone(local - pd.Timestamp(date.utc[0]))))


def _moments(log: Log, frame: pd.DataFrame) -> _Moments:
    """An end with no time zone is in that of the events."""
    subject, name = describe("time", log.moments), log.until if isinstance(log.until, str) else None
    events, ends = read_times(subject, frame[log.moments], frame.index), _ends(log.until, frame)
    require_time_unit(subject, events, log.time_unit)
    is_one = _is_one_end(log.until, frame)
    if not isinstance(events, Dates) and not isinstance(ends, Dates):
        return _Moments(events, ends, float(ends[0]) if is_one else name, None)
    if not isinstance(events, Dates) or not isinstance(ends, Dates):
        raise ValueError(f"until and the {subject} must both be dates, or both be numbers")
    if events.zone is None and log.time_zone is not None:
        events = events.in_zone(log.time_zone)
    if ends.zone is not None and events.zone is None:
        raise ValueError("until has a time zone, and the events have none: give both one, or neither")
    if ends.zone is None and events.zone is not None:
        ends = ends.among(events)
    origin = ends.instants[np.isnat(ends.instants).argmin()]
    numbers = (elapsed(own.instants, origin, str(log.time_unit)) for own in (events, ends))
    return _Moments(next(numbers), next(numbers), _as_text(ends) if is_one else name, events.zone)


def _of_units(name: str, values: Any, unit: np.ndarray, labels: pd.Index) -> Any:
    """Each unit's one value. It may be missing in some of the unit's rows."""
    values = pd.Series(values).reset_index(drop=True)
    known = values.notna().to_numpy() & (unit >= 0)
    rows, source = slice(None) if known.all() else known, np.full(len(labels), -1)
    source[own := unit[rows]] = np.arange(len(unit))[rows]
    plain = values.to_numpy() if values.dtype.kind in "biuf" else pd.factorize(values)[0]
    if (differs := plain[rows] != plain[source][own]).any():
        raise ValueError(
            f"{name} belongs to the unit, so it must be the same in all of its events, but "
            f"{shown(labels[own[differs.argmax()]])} has several"
        )
    return values.reindex(source).set_axis(labels)


def _in_order(unit: np.ndarray, moment: np.ndarray) -> np.ndarray | slice:
    later = np.diff(unit)
    return slice(None) if ((later > 0) | ((later == 0) & (np.diff(moment) >= 0))).all() else np.lexsort((moment, unit))


def read_log(data: Any, log: Log) -> Histories:
    names, roles = column_names(data), log.roles
    wanted = [
        log.moments,
        *log.variables,
        *roles.names(),
        *([log.until] if isinstance(log.until, str) and log.until in names else []),
    ]
    for name in (name for name in wanted if name not in names):
        raise unknown(name, names)
    frame = as_frame(data, list(dict.fromkeys(wanted)))
    if not len(frame):
        raise ValueError("the log has no rows")
    (unit, labels), moments = codes("groups", roles.unit, frame, frame.index), _moments(log, frame)
    moment, until = moments.events, moments.ends
    sources = {"weights": roles.weights, "offset": roles.offset} | {f"cluster:{k}": x for k, x in roles.cluster.items()}
    sources = {role: x for role, x in sources.items() if x is not None and not is_scalar(x)}
    table = {name: _of_units(f"the covariate {name!r}", frame[name], unit, labels) for name in log.variables}
    others = {
        role: _of_units(role.partition(":")[0], aligned(role, x, frame, frame.index), unit, labels).rename(
            x if isinstance(x, str) else None
        )
        for role, x in sources.items()
    }
    ends = until.repeat(len(labels)) if len(until) == 1 else _of_units("until", until, unit, labels).to_numpy()
    units = pd.DataFrame(table, labels)
    complete = (
        complete_rows(units, log.variables) & ~np.isnan(ends) & np.all([x.notna() for x in others.values()], axis=0)
    )
    usable = np.append(complete, False)[unit] & ~np.isnan(moment)
    late = usable & (moment > ends[unit])
    has_late = np.bincount(unit[late], minlength=len(labels)) > 0
    unit, moment = (x if (kept := usable & ~late).all() else x[kept] for x in (unit, moment))
    order = _in_order(unit, moment)
    unit, moment = unit[order], moment[order]
    if not len(unit):
        raise ValueError(
            f"no events are left: of {len(frame):,}, {late.sum():,} are after until, and the rest have missing values"
        )
    steps, same = np.diff(moment), np.diff(unit) == 0
    last, is_gap = np.flatnonzero(~np.append(same, False)), same & (steps > 0)
    present = unit[last]
    unstarted = has_late.sum() - has_late[present].sum()
    notes = [f"Events: {len(last) + is_gap.sum():,}, of which {len(last):,} start a unit's process."]
    if merged := same.sum() - is_gap.sum():
        notes.append(f"Events merged with another of their unit at the same time: {merged:,}.")
    if late.any():
        notes.append(
            f"Events left out, after until: {late.sum():,}. Units left out, with no earlier one: {unstarted:,}."
        )
    if lost := int((~usable).sum()):
        warn(f"events left out, since their time, their unit or one of that unit's values is missing: {lost:,}")
    own = {role: x.iloc[present] for role, x in others.items()}
    cluster = {name: own[f"cluster:{name}"] for name in roles.cluster}
    roles = Roles(weights=own.get("weights", roles.weights), offset=own.get("offset", roles.offset), cluster=cluster)
    sizes = np.bincount(unit[:-1][is_gap], minlength=len(labels))[present]
    gaps = steps[is_gap], sizes, ends[present] - moment[last]
    return Histories(units.iloc[present], *gaps, roles, lost, notes, int(late.sum()), moments.until, moments.time_zone)


def as_rows(model: Any, found: Histories, slots: int) -> Selection:
    """Rows of up to `slots` gaps each. A row's position is its unit's, in `found.units`."""
    index, sizes = found.units.index, found.sizes
    units = select(model.alone(aged=False), 0.0, found.roles, found.units, index, np.ones(len(index), bool))
    kept = np.arange(len(index))[units.positions]
    if not len(kept):
        raise ValueError("the weights of all the units are 0, so no events are left to fit")
    pieces = np.maximum(-(-sizes[kept] // slots), 1)
    own = np.arange(len(kept)).repeat(pieces)
    before = slots * (np.arange(len(own)) - (np.cumsum(pieces) - pieces)[own])
    count, first = np.minimum(sizes[kept][own] - before, slots), before == 0
    start, gaps = (np.cumsum(sizes) - sizes)[kept][own] + before, np.append(found.gaps, np.ones(slots))
    columns = {
        name: x[own] if x.strides != (0,) else np.broadcast_to(x[:1], len(own)) for name, x in units.columns.items()
    }
    marks = {"opens": 1.0 * first, "first": columns["first"] * first} if model.effects else {"first": 1.0 * first}
    columns |= {"count": 1.0 * count, **marks, "open": np.where(first, found.open[kept][own], 0)}
    so_far, log_gaps = np.append(0, np.cumsum(gaps)), np.log(gaps)
    # Starts take a row as a window.
    time = so_far[start + count] - so_far[start] + columns["open"]
    columns["log_time"] = np.log(np.maximum(time, 1e-3 * time.mean()))
    columns |= {f"gap:{slot}": np.where(count > slot, log_gaps[start + slot], 0) for slot in range(slots)}
    labels = {key: (numbers[own], known) for key, (numbers, known) in units.labels.items()}
    return Selection(columns, kept[own], index, found.missing, index[kept], labels, units.levels)
