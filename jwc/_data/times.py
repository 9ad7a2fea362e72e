"""Moments in time, given as numbers or as dates, and the windows that follow each other in one process."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._formulas.messages import row, shown

from .columns import as_floats

_SECONDS = {"W": 604800, "D": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3}
_MONTHS = {"Y": 12, "Q": 3, "M": 1}  # of the calendar, so that each month is one unit long
TIME_UNITS = (*_MONTHS, *_SECONDS)
_PACKED_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_TOUCHING = 1e-6  # of a window: an overlap or a hole so short is rounding


def _dates(subject: str, values: pd.Series) -> pd.Series | None:
    """None for numbers. Text must be in ISO order, since 01/02 could be either of two days."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype if values.notna().all() else object)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.start_time
    if values.dtype.kind == "M":
        return pd.to_datetime(
            values if isinstance(values.dtype, np.dtype | pd.DatetimeTZDtype) else values.astype(object)
        )
    if values.dtype.kind in "biufm" or not len(known := values.dropna()):
        return None
    if (
        not isinstance(known.iloc[0], datetime.date | np.datetime64)
        and pd.to_numeric(known[:1], errors="coerce").notna().all()
    ):
        return None
    places, written = pd.factorize(values)
    try:
        dates = pd.to_datetime(written, format="ISO8601", errors="coerce")
    except ValueError:  # several offsets from UTC
        dates = pd.DatetimeIndex([pd.NaT] * len(written))
    if dates.isna().any():
        dates = pd.to_datetime(written, format="ISO8601", errors="coerce", utc=True)
        if dates.isna().any():
            first = int(np.argmax(places == dates.isna().argmax()))
            raise ValueError(
                f"{subject} must hold numbers, or dates such as 2024-01-31, but {row(values.index, first)} is "
                f"{shown(values.iloc[first])}"
            )
        if len({pd.Timestamp(x).tzinfo is None for x in written}) > 1:
            raise ValueError(f"{subject} has dates with a time zone and dates without one: give them all one")
    return pd.Series(dates.take(places, allow_fill=True, fill_value=pd.NaT), values.index)


def as_dates(subject: str, values: Any, index: pd.Index) -> pd.Series | None:
    """None if the values are not dates."""
    return _dates(subject, values.set_axis(index) if isinstance(values, pd.Series) else pd.Series(values, index))


def in_units(dates: pd.Series, time_unit: str, by_the_clock: bool) -> np.ndarray:
    """Since 1970. `by_the_clock`, every local day is one day long, even when the clocks change."""
    if dates.dt.tz is not None:
        dates = dates.dt.tz_localize(None) if by_the_clock else dates.dt.tz_convert(None)
    moments = dates.to_numpy()
    if time_unit in _SECONDS:
        return (moments - np.datetime64(0, "s")) / np.timedelta64(1, "s") / _SECONDS[time_unit]
    month = moments.astype("M8[M]")
    begins, ends = month.astype(moments.dtype), (month + np.timedelta64(1, "M")).astype(moments.dtype)
    return (month.astype(float) + (moments - begins) / (ends - begins)) / _MONTHS[time_unit]


def require_time_unit(subject: str, is_dates: bool, time_unit: str | None) -> None:
    if is_dates and time_unit is None:
        raise ValueError(f"{subject} holds dates, so it needs time_unit=: one of {', '.join(TIME_UNITS)}")
    if time_unit is not None and not is_dates:
        raise ValueError(
            f"time_unit={time_unit!r} is for dates, but {subject} holds none. Numbers keep their own unit, and "
            'durations become numbers when divided, as by pd.Timedelta("1D")'
        )


def as_numbers(subject: str, values: Any, index: pd.Index) -> np.ndarray:
    """Moments that are not dates. NaN where one is missing."""
    numbers = as_floats(subject, values, index)
    if np.isinf(numbers).any():
        raise ValueError(f"{subject} must be finite, but {row(index, int(np.isinf(numbers).argmax()))} is not")
    some = pd.Series(numbers[:: 1 + len(numbers) // 1000]).dropna()
    if len(some) > 1 and some.map("{:.10g}".format).str.fullmatch(_PACKED_DATE).all():
        warn(f"{subject} looks like dates such as 20240131, and is read as numbers: write them as 2024-01-31")
    return numbers


def window_starts(subject: str, values: Any, index: pd.Index, time_unit: str | None) -> np.ndarray:
    """NaN where one is missing."""
    dates = as_dates(subject, values, index)
    require_time_unit(subject, dates is not None, time_unit)
    if dates is not None:
        return in_units(dates, str(time_unit), by_the_clock=time_unit in (*_MONTHS, "W", "D"))
    return as_numbers(subject, values, index)


def holes_before(unit: np.ndarray, start: np.ndarray, time: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """For windows in order: the time since the one before, or since the unit's `origin`. An overlap is negative."""
    hole = start - np.where(np.diff(unit, prepend=-1) != 0, origin[unit], np.roll(start + time, 1))
    return np.where(abs(hole) < _TOUCHING * time + 4 * np.spacing(abs(start)), 0, hole)


def in_sequence(
    unit: np.ndarray, labels: pd.Index, columns: dict[str, np.ndarray], used: np.ndarray, index: pd.Index
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The positions of the rows used, in the order of time; and each row's "hole", and its "age" if it has one.

    A unit's process starts with its earliest row, at that row's age, even if the row is not used.
    """
    start, time = columns["start"], np.exp(columns["log_time"])
    placed = np.flatnonzero((unit >= 0) & ~np.isnan(start) & (time != 0))
    placed = placed[np.lexsort((start[placed], unit[placed]))]
    heads, earliest = placed[np.diff(unit[placed], prepend=-1) != 0], np.zeros(len(labels) + 1, int)
    earliest[unit[heads]] = heads
    overlaps = holes_before(unit[placed], start[placed], time[placed], start[earliest]) < 0
    if overlaps.any():
        first, second = placed[overlaps.argmax() - 1], placed[overlaps.argmax()]
        raise ValueError(
            f"the windows of {shown(labels[unit[first]])} overlap: {row(index, first)} is {time[first]:g} long, and "
            f"{row(index, second)} starts {start[second] - start[first]:g} after it. Check time= and time_unit="
        )
    age = columns["age"][earliest] if "age" in columns else np.zeros(len(earliest))
    positions = placed[used[placed] & ~np.isnan(age[unit[placed]])]
    found: dict[str, np.ndarray] = {
        name: np.full(len(unit), np.nan) for name in ("hole", "age") if name == "hole" or name in columns
    }
    found["hole"][positions] = holes_before(unit[positions], start[positions], time[positions], start[earliest])
    if "age" in found:
        found["age"][positions] = np.where(np.diff(unit[positions], prepend=-1) != 0, age[unit[positions]], 0)
    return positions, found
