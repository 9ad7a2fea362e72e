"""A log's times as numbers, and back again. Gaps are in elapsed time, whatever the local clock and the calendar do."""

from datetime import timedelta, timezone
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._formulas.messages import shown

from .columns import aligned, describe, is_scalar
from .times import MONTHS, SECONDS, TIME_UNITS, Dates, elapsed, read_times, require_time_unit

_MONDAY = np.datetime64("1970-01-05", "us")  # on which the grid of steps is laid, so that weeks begin on Mondays
_EARLY = 0.01  # of a step: a number that falls short of the next by so little was written with too few digits
_MEANINGS = {"until": "the record ends", "start": "the units' processes start"}


def checked_resolution(resolution: Any, time_unit: str | None) -> str | float | None:
    """One of the `TIME_UNITS`, or a step in the unit of time."""
    if resolution is None:
        return None
    if isinstance(resolution, str | timedelta | np.timedelta64):
        if time_unit is None:
            raise ValueError(f"resolution={resolution!r} is for dates, with time_unit=. For numbers, give a number")
        if isinstance(resolution, str) and resolution in TIME_UNITS:
            return resolution
        has_unit = not isinstance(resolution, str) or resolution[-1:].isalpha()
        step = pd.to_timedelta(resolution, errors="coerce").total_seconds() / SECONDS[time_unit] if has_unit else np.nan
    else:
        step = float(resolution) if isinstance(resolution, Real) and not isinstance(resolution, bool) else np.nan
    if not 0 < step < np.inf:
        raise ValueError(
            f'resolution must be a positive number, a duration such as "15min", or one of {", ".join(TIME_UNITS)}, '
            f"not {resolution!r}"
        )
    return step


class Timing(NamedTuple):
    time_unit: str | None
    time_zone: str | None = None  # of dates that name none
    resolution: str | float | None = None  # as `checked_resolution` gives it
    origin: str | None = None  # the date that is 0, on the clock that `_clock` reads

    @property
    def step(self) -> float | None:
        if isinstance(self.resolution, str):
            return SECONDS[self.resolution] / SECONDS[str(self.time_unit)]
        return self.resolution

    @property
    def _is_local(self) -> bool:
        """Whether times are rounded to days or more, which the local calendar then counts."""
        return self.step is not None and self.step * SECONDS[str(self.time_unit)] > 0.999 * SECONDS["D"]

    @property
    def _grid(self) -> tuple[np.datetime64, np.timedelta64]:
        """A date on it, and its step."""
        if self.resolution in MONTHS:
            return np.datetime64("1970-01"), np.timedelta64(MONTHS[str(self.resolution)], "M")
        return _MONDAY, np.timedelta64(max(round(1e6 * float(self.step or 0) * SECONDS[str(self.time_unit)]), 1), "us")

    def _clock(self, dates: Dates) -> np.ndarray:
        return dates.local if self._is_local else dates.instants

    def _steps(self, dates: np.ndarray) -> np.ndarray:
        (anchor, step), known = self._grid, ~np.isnat(dates)
        return np.where(known, (np.where(known, dates.astype(anchor.dtype), anchor) - anchor) // step, np.nan)

    def with_origin(self, dates: Dates) -> "Timing":
        clock = self._clock(dates)
        return self._replace(origin=self.origin or str(clock[np.isnat(clock).argmin()]))

    def numbers(self, times: Dates | np.ndarray) -> np.ndarray:
        """With a resolution, each is the beginning of its step."""
        if not isinstance(times, Dates):
            return times if self.step is None else np.floor(times / self.step + _EARLY) * self.step
        origin = np.datetime64(str(self.origin))
        if self.step is None:
            return elapsed(times.instants, origin, str(self.time_unit))
        return (self._steps(self._clock(times)) - self._steps(np.array([origin]))) * self.step

    def written(self, numbers: np.ndarray) -> Any:
        """The inverse of `numbers`."""
        if self.origin is None:
            return numbers
        origin, known = np.datetime64(self.origin), ~np.isnan(numbers)
        if self.step is None:
            dates = origin + np.round(1e6 * np.nan_to_num(numbers) * SECONDS[str(self.time_unit)]).astype("m8[us]")
        else:
            steps = np.round(np.nan_to_num(numbers) / self.step) + self._steps(np.array([origin]))
            dates = self._grid[0] + steps.astype(int) * self._grid[1]
        dates = np.where(known, dates.astype("M8[us]"), np.datetime64("NaT", "us"))
        if self.time_zone is None:
            return pd.DatetimeIndex(dates)
        instants = Dates(dates).in_zone(self.time_zone).instants if self._is_local else dates
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(self.time_zone.split()[-1])


class Moments(NamedTuple):
    """Numbers, for each row or one for all."""

    rows: np.ndarray
    bounds: dict[str, np.ndarray]  # "until" and "start", where they are given
    remembered: dict[str, Any]  # as a model holds those: a column's name, a number, a date as text, or None
    timing: Timing


def _is_one(given: Any, frame: pd.DataFrame) -> bool:
    return is_scalar(given) or not (np.ndim(given) or (isinstance(given, str) and given in frame))


def _bound(role: str, given: Any, frame: pd.DataFrame) -> Dates | np.ndarray:
    if not _is_one(given, frame):
        values, subject = aligned(role, given, frame, frame.index), describe(role, given)
        if pd.isna(values).all():
            lacking = "an end" if role == "until" else "a start"
            raise ValueError(f"{subject} is missing in every row, so no unit's record has {lacking}")
        return read_times(subject, values, frame.index, period_ends=role == "until")
    one = pd.Series([given[()] if isinstance(given, np.ndarray) else given])
    if one.isna().all() or one.isin([np.inf, -np.inf]).all():
        raise ValueError(f"{role} is {shown(given)}, but it must be the date or the number at which {_MEANINGS[role]}")
    try:
        return read_times(role, one, one.index, period_ends=role == "until")
    except ValueError:
        raise ValueError(
            f"{role}={shown(given)} is neither a column of the log, a number, nor a date such as 2024-01-31"
        ) from None


def _remembered(given: Any, times: Dates | np.ndarray, frame: pd.DataFrame) -> Any:
    if not _is_one(given, frame):
        return given if isinstance(given, str) else None
    if not isinstance(times, Dates):
        return float(times[0])
    local = pd.Timestamp(times.local[0])
    return str(local if times.utc is None else local.tz_localize(timezone(local - pd.Timestamp(times.utc[0]))))


def _beside(role: str, times: Dates | np.ndarray, subject: str, rows: Dates | np.ndarray) -> Dates | np.ndarray:
    """A date with no time zone is in that of the events."""
    if isinstance(times, Dates) != isinstance(rows, Dates):
        raise ValueError(f"{role} and the {subject} must both be dates, or both be numbers")
    if not isinstance(times, Dates) or not isinstance(rows, Dates):
        return times
    if times.zone is not None and rows.zone is None:
        raise ValueError(f"{role} has a time zone, and the events have none: give both one, or neither")
    return times.among(rows) if times.zone is None and rows.zone is not None else times


def read_moments(frame: pd.DataFrame, column: str, timing: Timing, **given: Any) -> Moments:
    """`given` are until and start."""
    subject = describe("time", column)
    rows = read_times(subject, frame[column], frame.index)
    bounds = {role: _bound(role, own, frame) for role, own in given.items() if own is not None}
    require_time_unit(subject, rows, timing.time_unit)
    if isinstance(rows, Dates) and rows.zone is None and timing.time_zone is not None:
        rows = rows.in_zone(timing.time_zone)
    bounds = {role: _beside(role, own, subject, rows) for role, own in bounds.items()}
    remembered = {role: _remembered(given[role], own, frame) for role, own in bounds.items()}
    if isinstance(rows, Dates):
        zone = timing.time_zone or rows.zone
        if zone is not None and timing._is_local:  # all are counted in the days of one calendar
            rows, bounds = rows.in_zone(zone), {role: own.in_zone(zone) for role, own in bounds.items()}  # type: ignore[union-attr]
        timing = timing._replace(time_zone=zone).with_origin(bounds.get("until", rows))  # type: ignore[arg-type]
    numbers = {role: timing.numbers(own) for role, own in bounds.items()}
    return Moments(timing.numbers(rows), numbers, remembered, timing)
