"""From a log with a row for each event, to rows that hold each unit's gaps."""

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
from .times import as_dates, as_numbers, in_units, require_time_unit


class Log(NamedTuple):
    """How to read one."""

    moments: str  # the column of the events' times
    variables: tuple[str, ...]  # the covariates
    roles: Roles
    until: Any
    time_unit: str | None


class Histories(NamedTuple):
    units: pd.DataFrame  # a row for each, by its label: the covariates, and any other column that has a role
    gaps: np.ndarray  # of each unit in turn
    sizes: np.ndarray  # each unit's number of those
    open: np.ndarray
    roles: Roles  # with a value for each unit
    missing: int  # rows
    notes: list[str]


def _until(log: Log, frame: pd.DataFrame, zone: Any) -> tuple[Any, bool]:
    """For each row, or for all; and whether it is dates. A date with no time zone is in that of the events."""
    is_value = is_scalar(log.until) or not (np.ndim(log.until) or (isinstance(log.until, str) and log.until in frame))
    values = pd.Series([log.until]) if is_value else aligned("until", log.until, frame, frame.index)
    index, subject = values.index if is_value else frame.index, "until" if is_value else describe("until", log.until)
    try:
        dates = as_dates(subject, values, index)
    except ValueError:
        if not is_value:
            raise
        raise ValueError(
            f"until={log.until!r} is neither a column of the log, a number, nor a date such as 2024-01-31"
        ) from None
    if dates is None:
        return as_numbers(subject, values, index), False
    if dates.dt.tz is not None and zone is None:
        raise ValueError("until has a time zone, and the events have none: give both one, or neither")
    if dates.dt.tz is None and zone is not None:
        dates = dates.dt.tz_localize(zone, ambiguous=False, nonexistent="shift_forward")
    return dates, True


def _moments(log: Log, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Of each event, and of the end of its unit's record. Gaps are in elapsed time, whatever the local clock does."""
    subject = describe("time", log.moments)
    dates = as_dates(subject, frame[log.moments], frame.index)
    require_time_unit(subject, dates is not None, log.time_unit)
    until, is_date = _until(log, frame, None if dates is None else dates.dt.tz)
    if is_date != (dates is not None):
        raise ValueError(f"until and the {subject} must both be dates, or both be numbers")
    if dates is None:
        found = as_numbers(subject, frame[log.moments], frame.index), until
    else:
        found = (
            in_units(dates, str(log.time_unit), by_the_clock=False),
            in_units(until, str(log.time_unit), by_the_clock=False),
        )
    return found[0], np.broadcast_to(found[1], len(frame))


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
    (unit, labels), (moment, until) = codes("groups", roles.unit, frame, frame.index), _moments(log, frame)
    sources = {"weights": roles.weights, "offset": roles.offset} | {f"cluster:{k}": x for k, x in roles.cluster.items()}
    sources = {role: x for role, x in sources.items() if x is not None and not is_scalar(x)}
    table = {name: _of_units(f"the covariate {name!r}", frame[name], unit, labels) for name in log.variables}
    others = {
        role: _of_units(role.partition(":")[0], aligned(role, x, frame, frame.index), unit, labels).rename(
            x if isinstance(x, str) else None
        )
        for role, x in sources.items()
    }
    ends = (
        until[:1].repeat(len(labels)) if until.strides == (0,) else _of_units("until", until, unit, labels).to_numpy()
    )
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
    return Histories(units.iloc[present], steps[is_gap], sizes, ends[present] - moment[last], roles, lost, notes)


def as_rows(model: Any, found: Histories, slots: int) -> Selection:
    """Rows of up to `slots` gaps each. A row's position is its unit's, in `found.units`."""
    index, sizes = found.units.index, found.sizes
    units = select(model.alone(aged=False), 0.0, found.roles, None, index, np.ones(len(index), bool))
    kept = np.arange(len(index))[units.positions]
    pieces = np.maximum(-(-sizes[kept] // slots), 1)
    own = np.arange(len(kept)).repeat(pieces)
    before = slots * (np.arange(len(own)) - (np.cumsum(pieces) - pieces)[own])
    count, first = np.minimum(sizes[kept][own] - before, slots), before == 0
    start, gaps = (np.cumsum(sizes) - sizes)[kept][own] + before, np.append(found.gaps, np.ones(slots))
    columns = {
        name: x[own] if x.strides != (0,) else np.broadcast_to(x[:1], len(own)) for name, x in units.columns.items()
    }
    columns |= {"count": 1.0 * count, "first": 1.0 * first, "open": np.where(first, found.open[kept][own], 0)}
    elapsed, log_gaps = np.append(0, np.cumsum(gaps)), np.log(gaps)
    # Starts take a row as a window.
    time = elapsed[start + count] - elapsed[start] + columns["open"]
    columns["log_time"] = np.log(np.maximum(time, 1e-3 * time.mean()))
    columns |= {f"gap:{slot}": np.where(count > slot, log_gaps[start + slot], 0) for slot in range(slots)}
    labels = {key: (numbers[own], known) for key, (numbers, known) in units.labels.items()}
    return Selection(columns, kept[own], index, found.missing, index[kept], labels)
