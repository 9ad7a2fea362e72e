"""Reads a log, whose rows are events or spells, and checks it."""

from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._formulas import as_frame, column_names
from jwc._formulas.columns import complete_rows
from jwc._formulas.messages import row, shown, unknown

from .columns import aligned, codes, describe, is_scalar
from .log_times import Moments, Timing, read_moments
from .options import Roles
from .spells import Found, Spells, Stretches, stretches_of

_TRUTHS = {"true": 1.0, "false": 0.0}


class Log(NamedTuple):
    """How to read one."""

    moments: str  # the column of the rows' times
    variables: tuple[str, ...]  # the covariates
    factors: tuple[str, ...]  # the columns by which random effects vary
    roles: Roles
    timing: Timing
    until: Any = None
    start: Any = None
    event: Any = None

    @property
    def sources(self) -> dict[str, Any]:
        """The weights, the offset and the clusters that are columns or arrays."""
        given = {"weights": self.roles.weights, "offset": self.roles.offset}
        given |= {f"cluster:{name}": source for name, source in self.roles.cluster.items()}
        return {role: source for role, source in given.items() if not (source is None or is_scalar(source))}


class Histories(NamedTuple):
    table: pd.DataFrame  # a row for each stretch, by its unit's label: the covariates, and the columns that have roles
    stretches: Stretches
    roles: Roles  # with a value for each stretch
    missing: int  # rows
    notes: list[str]
    late: int  # events that were left out, since they are after until
    remembered: dict[str, Any]  # as in `Moments`
    timing: Timing
    start_in: str  # "rows" if a unit has several starts, "units" if it has one, and "call" if there is no such column
    has_changes: bool  # whether some unit's covariates or offset change
    spells: Spells  # before until cuts them
    labels: pd.Index  # of the units, as the spells and the stretches number them


class _Column(NamedTuple):
    """Of a unit, or of each row if some unit has several values."""

    values: pd.Series
    codes: np.ndarray | None = None  # if it is of each row: numbers that differ where its values do
    culprit: int = -1  # a unit that has several

    def at(self, rows: np.ndarray, units: np.ndarray) -> pd.Series:
        return self.values.iloc[units if self.codes is None else rows]

    def is_known(self, unit: np.ndarray, size: int, known: np.ndarray | None = None) -> np.ndarray:
        """For each unit. `known` may say so of each value."""
        known = self.values.notna().to_numpy() if known is None else known
        return known if self.codes is None else np.bincount(unit[~known & (unit >= 0)], minlength=size) == 0


def _by_unit(values: Any, unit: np.ndarray, size: int) -> _Column:
    """A unit's one value may be missing in some of its rows."""
    values = pd.Series(values).reset_index(drop=True)
    known = values.notna().to_numpy() & (unit >= 0)
    rows, source = slice(None) if known.all() else known, np.full(size, -1)
    source[own := unit[rows]] = np.arange(len(unit))[rows]
    plain = values.to_numpy() if values.dtype.kind in "biuf" else pd.factorize(values)[0]
    if (differs := plain[rows] != plain[source][own]).any():
        return _Column(values, plain, own[differs.argmax()])
    return _Column(values.reindex(source))


def _statuses(log: Log, frame: pd.DataFrame, unit: np.ndarray, labels: pd.Index) -> np.ndarray:
    """1 for an event, 0 for the end of a spell, and NaN where it is missing."""
    if is_scalar(log.event):
        raise ValueError(f"event must be a column of statuses, 1 for an event and 0 for none, not {log.event!r}")
    given = pd.Series(aligned("event", log.event, frame, frame.index))
    places, written = pd.factorize(given)
    words = [_TRUTHS.get(str(value).strip().lower(), value) for value in written]
    numbers = pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").to_numpy(float)
    if (is_bad := ~np.isin(numbers, (0, 1))).any():
        first = int(np.append(is_bad, False)[places].argmax())
        owner = f"the unit {shown(labels[unit[first]])}" if unit[first] >= 0 else row(frame.index, first)
        advice = ". R's survival also takes 1 for no event and 2 for an event: if that is the coding, subtract 1"
        raise ValueError(
            f"{describe('event', log.event)} must be 1 or true for an event, and 0 or false for none, but {owner} "
            f"has {shown(given.iloc[first])}" + advice * bool(np.isin(numbers, (1, 2)).all())
        )
    return np.append(numbers, np.nan)[places]


def _frame(data: Any, log: Log) -> pd.DataFrame:
    names = column_names(data)
    wanted = [log.moments, *log.variables, *log.factors, *log.roles.names()]
    wanted += [own for own in (log.until, log.start) if isinstance(own, str) and own in names]
    wanted += [log.event] if isinstance(log.event, str) else []
    for name in (name for name in wanted if name not in names):
        raise unknown(name, names)
    frame = as_frame(data, list(dict.fromkeys(wanted)))
    if not len(frame):
        raise ValueError("the log has no rows")
    return frame


def _columns(log: Log, frame: pd.DataFrame, moments: Moments, unit: np.ndarray, labels: pd.Index) -> tuple[dict, dict]:
    """The covariates by name, and the other columns by role. Only spells can have covariates of their own."""
    given = {role: aligned(role, source, frame, frame.index) for role, source in log.sources.items()}
    others = {role: _by_unit(values, unit, len(labels)) for role, values in given.items()}
    for role, values in moments.bounds.items():
        is_one = len(values) == 1
        others[role] = _Column(pd.Series(values.repeat(len(labels)))) if is_one else _by_unit(values, unit, len(labels))
    covariates = {name: _by_unit(frame[name], unit, len(labels)) for name in (*log.variables, *log.factors)}
    may_change = {f"the covariate {name!r}": name not in log.factors for name in covariates}
    may_change |= {role: role in ("offset", "start") for role in others}
    for (name, may), column in zip(may_change.items(), (*covariates.values(), *others.values()), strict=True):
        if column.codes is not None and not (may and log.event is not None):
            raise ValueError(
                f"{name.partition(':')[0] if name in others else name} belongs to the unit, so it must be the same in "
                f"all of its events, but {shown(labels[column.culprit])} has several"
                + ". With event=, rows are spells, and it may change from one to the next"
                * may
            )
    return covariates, others


def _is_complete(covariates: dict[str, _Column], others: dict[str, _Column], unit: np.ndarray, size: int) -> np.ndarray:
    """For each unit."""
    known = [own.is_known(unit, size) for own in others.values()]
    for name, own in covariates.items():
        known.append(own.is_known(unit, size, complete_rows(own.values.to_frame(name), (name,))))
    return np.all([np.ones(size, bool), *known], axis=0)


def _notes(log: Log, spells: Spells, found: Found, units: int) -> list[str]:
    stretches, events = found.stretches, int(found.stretches.sizes.sum())
    present = int(stretches.first.sum())
    if log.start is None and log.event is None:
        notes = [f"Events: {events + present:,}, of which {present:,} start a unit's process."]
    else:
        without = present - len(np.unique(stretches.unit[stretches.sizes > 0]))
        notes = [f"Events after a unit's start: {events:,}. Units with none: {without:,}."]
    if found.merged:
        same = "at the same time" if log.timing.resolution is None else "in the same step"
        notes.append(f"Events merged with another of their unit {same}: {found.merged:,}.")
    if found.late:
        why = "with no earlier one" if spells.start is None else "which start later"
        notes.append(f"Events left out, after until: {found.late:,}. Units left out, {why}: {units - present:,}.")
    return notes


def _spells(log: Log, stop: np.ndarray, status: np.ndarray | None, unit: np.ndarray, start: _Column | None) -> Spells:
    """All the rows. In a log of events with a start, a unit with no event may have one row, with no time."""
    rows = np.arange(len(unit))
    starts = None if start is None else start.values.to_numpy()[unit if start.codes is None else rows]
    is_event = np.ones(len(unit), bool) if status is None else status == 1
    if starts is not None and status is None and np.isnan(stop).any():
        is_event = ~(np.isnan(stop) & (np.bincount(unit + 1)[unit + 1] == 1))
        stop = np.where(is_event, stop, starts)
    return Spells(rows, unit, stop, is_event, starts)


def read_log(data: Any, log: Log) -> Histories:
    frame = _frame(data, log)
    unit, labels = codes("groups", log.roles.unit, frame, frame.index)
    moments = read_moments(frame, log.moments, log.timing, until=log.until, start=log.start)
    covariates, others = _columns(log, frame, moments, unit, labels)
    complete, status = _is_complete(covariates, others, unit, len(labels)), None
    if log.event is not None:  # a spell cannot be left out by itself, since the later gaps depend on it
        status = _statuses(log, frame, unit, labels)
        complete &= np.bincount(unit[np.isnan(moments.rows + status) & (unit >= 0)], minlength=len(labels)) == 0
    start, until = others.pop("start", None), others.pop("until").values.to_numpy() if "until" in others else None
    spells = _spells(log, moments.rows, status, unit, start)
    usable = np.append(complete, False)[unit] & ~np.isnan(spells.stop)
    spells, has_intervals = spells.pick(usable).in_order(), start is not None and start.codes is not None

    def refuse(place: int, words: str) -> NoReturn:
        owner, where = shown(labels[spells.unit[place]]), row(frame.index, spells.row[place])
        raise ValueError(f"the unit {owner} has, in {where}, {words}")

    # A record of event times goes on to until, unless a last row ends it.
    goes_on, tails = np.full(len(labels), log.event is None), np.flatnonzero(np.diff(spells.unit, append=-1))
    goes_on[spells.unit[tails]] |= spells.is_event[tails] & (not has_intervals)
    changing = [own.codes for own in (*covariates.values(), *others.values()) if own.codes is not None]
    found = stretches_of(spells, until, goes_on, changing, log.timing.resolution is not None, refuse)
    if not len(found.rows):
        raise ValueError(
            f"no events are left: of {len(frame):,}, {found.late:,} are after until, and the rest have missing values"
        )
    if lost := len(frame) - len(spells.row):
        what = "events left out, since their time," if log.event is None else "rows left out, since a time, a status,"
        warn(f"{what} their unit or one of that unit's values is missing: {lost:,}")
    if start is None and (idle := (np.diff(tails, prepend=-1) == 1) & ~spells.is_event[tails]).any():
        warn(
            f"{idle.sum():,} units have no time at risk, since a unit's first row only starts its process. The first "
            f"is {shown(labels[spells.unit[tails[idle.argmax()]]])}. If they were watched before that, give start="
        )
    table, roles = _table(log, covariates, others, found, labels)
    if until is not None and isinstance(name := moments.remembered["until"], str) and name in frame:
        table[name] = moments.timing.written(until[found.stretches.unit])
    start_in = "rows" if has_intervals else "units" if len(moments.bounds.get("start", ())) == len(frame) else "call"
    facts = _notes(log, spells, found, len(tails)), found.late, moments.remembered, moments.timing
    return Histories(table, found.stretches, roles, lost, *facts, start_in, bool(changing), spells, labels)


def _table(log: Log, covariates: dict, others: dict, found: Found, labels: pd.Index) -> tuple[pd.DataFrame, Roles]:
    """As in `Histories`."""
    roles, index = log.roles, labels[found.stretches.unit]
    names = {role: source if isinstance(source, str) else None for role, source in log.sources.items()}
    own = {
        role: x.at(found.rows, found.stretches.unit).set_axis(index).rename(names[role]) for role, x in others.items()
    }
    table = {name: column.at(found.rows, found.stretches.unit).array for name, column in covariates.items()}
    table |= {names[role]: values.array for role, values in own.items() if names[role] is not None}
    cluster = {name: own[f"cluster:{name}"] for name in roles.cluster}
    roles = Roles(weights=own.get("weights", roles.weights), offset=own.get("offset", roles.offset), cluster=cluster)
    return pd.DataFrame(table, index), roles
