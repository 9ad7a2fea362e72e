"""The one reader of times: numbers, or dates with or without a time zone."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._formulas.messages import row, shown

from .columns import as_floats

MONTHS = {"Y": 12, "Q": 3, "M": 1}
_DAY, _MEAN_MONTH = 86400, 2629746  # in seconds. The Gregorian year has 365.2425 days.
SECONDS = {unit: months * _MEAN_MONTH for unit, months in MONTHS.items()} | {
    "W": 7 * _DAY,
    "D": _DAY,
    "h": 3600,
    "min": 60,
    "s": 1,
    "ms": 1e-3,
}
TIME_UNITS = tuple(SECONDS)
_PACKED_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_OFFSET = re.compile(r"\d[T ]\d[\d:.]* ?(Z|[+-][\d:]+) *$", re.MULTILINE)


class Dates(NamedTuple):
    """NaT where one is missing."""

    local: np.ndarray  # as the clock on the wall shows them
    utc: np.ndarray | None = None  # if they have a zone
    # Such as "Europe/Berlin". Text names no zone, so it has its offsets here, with the latest last: "+01:00 +02:00".
    zone: str | None = None

    @property
    def instants(self) -> np.ndarray:
        return self.local if self.utc is None else self.utc

    def in_zone(self, zone: str) -> "Dates":
        """On that zone's clock. Dates that have no zone are taken to be on it already."""
        *_, latest = offsets = zone.split()
        if self.utc is None:
            placed = pd.DatetimeIndex(self.local).tz_localize(latest, ambiguous=False, nonexistent="shift_forward")
            return Dates(self.local, placed.tz_convert(None).to_numpy(), zone)
        instants = pd.DatetimeIndex(self.utc, tz="UTC")
        clocks = [instants.tz_convert(own).tz_localize(None).to_numpy() for own in offsets]
        on_it_already = np.any([clock == self.local for clock in clocks], axis=0)
        return Dates(np.where(on_it_already, self.local, clocks[-1]), self.utc, zone)

    def among(self, others: "Dates") -> "Dates":
        """These, which have no zone, in that of the others. Of several offsets, each gets the one then in force."""
        assert others.zone is not None and others.utc is not None
        if " " not in others.zone:
            return self.in_zone(others.zone)
        order = np.argsort(others.local)[: np.count_nonzero(~np.isnat(others.local))]
        before = order[np.maximum(others.local[order].searchsorted(self.local, "right") - 1, 0)]
        return Dates(self.local, self.local - (others.local - others.utc)[before], others.zone)


def _offsets(local: np.ndarray, utc: np.ndarray) -> str:
    """As `Dates.zone`."""
    minutes = (local - utc) / np.timedelta64(1, "m")
    latest_last = pd.Series(utc).groupby(minutes).max().sort_values().index
    return " ".join(f"{'-' if x < 0 else '+'}{int(abs(x) // 60):02}:{int(abs(x) % 60):02}" for x in latest_last)


def _of_timestamps(values: pd.Series) -> Dates:
    if values.dt.tz is None or values.isna().all():
        return Dates(values.dt.tz_localize(None).to_numpy())
    local, utc = values.dt.tz_localize(None).to_numpy(), values.dt.tz_convert(None).to_numpy()
    name = getattr(values.dt.tz, "key", None) or getattr(values.dt.tz, "zone", None)  # zoneinfo's, or pytz's
    return Dates(local, utc, name or _offsets(local, utc))


def _times_of_day(dates: np.ndarray) -> int:
    return pd.Series(dates - dates.astype("M8[D]")).nunique()


def _of_text(subject: str, values: pd.Series) -> Dates:
    """It must be in ISO order, since 01/02 could be either of two days."""
    places, written = pd.factorize(values)
    texts = [str(value) for value in written]
    parsed = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if parsed.isna().any():
        first = int(np.argmax(places == parsed.isna().argmax()))
        raise ValueError(
            f"{subject} must hold numbers, or dates such as 2024-01-31, but {row(values.index, first)} is "
            f"{shown(values.iloc[first])}"
        )
    utc, offsets = parsed.tz_convert(None).to_numpy(), _OFFSET.findall("\n".join(texts))

    def of_rows(dates: np.ndarray) -> np.ndarray:
        return np.append(dates, np.array("NaT", dates.dtype))[places]

    if not offsets:
        return Dates(of_rows(utc))
    if len(offsets) < len(texts):
        raise ValueError(f"{subject} has dates with a time zone and dates without one: give them all one")
    shifts = {offset: pd.Timestamp(f"2000-01-01T00:00{offset}").utcoffset() for offset in set(offsets)}
    local = utc + np.array([shifts[offset] for offset in offsets], "m8[s]")
    return Dates(of_rows(local), of_rows(utc), _offsets(local, utc))


def _dates(subject: str, values: pd.Series, period_ends: bool) -> Dates | None:
    """None for numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype if values.notna().all() else object)
    if values.dtype.kind == "M" and not isinstance(values.dtype, np.dtype | pd.DatetimeTZDtype):  # Arrow's
        values = pd.to_datetime(values.astype(object))
    values = values.infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.end_time.dt.floor("ms") if period_ends else values.dt.start_time
    if values.dtype.kind == "M":
        return _of_timestamps(values)
    if values.dtype.kind in "biufm" or not len(known := values.dropna()):
        return None
    is_date = isinstance(known.iloc[0], datetime.date | np.datetime64)
    return _of_text(subject, values) if is_date or pd.to_numeric(known[:1], errors="coerce").isna().all() else None


def _numbers(subject: str, values: Any, index: pd.Index) -> np.ndarray:
    numbers = as_floats(subject, values, index)
    if np.isinf(numbers).any():
        raise ValueError(f"{subject} must be finite, but {row(index, int(np.isinf(numbers).argmax()))} is not")
    some = pd.Series(numbers[:: 1 + len(numbers) // 1000]).dropna()
    if len(some) > 1 and some.map("{:.10g}".format).str.fullmatch(_PACKED_DATE).all():
        warn(f"{subject} looks like dates such as 20240131, and is read as numbers: write them as 2024-01-31")
    return numbers


def read_times(subject: str, values: Any, index: pd.Index, period_ends: bool = False) -> Dates | np.ndarray:
    """Dates, or numbers with NaN where one is missing. A period stands for its start, or for its last millisecond."""
    series = values.set_axis(index) if isinstance(values, pd.Series) else pd.Series(values, index)
    return _dates(subject, series, period_ends) or _numbers(subject, series, index)


def require_time_unit(subject: str, times: Dates | np.ndarray, time_unit: str | None) -> None:
    if isinstance(times, Dates) and time_unit is None:
        raise ValueError(f"{subject} holds dates, so it needs time_unit=: one of {', '.join(TIME_UNITS)}")
    if time_unit is not None and not isinstance(times, Dates) and not np.isnan(times).all():
        raise ValueError(
            f"time_unit={time_unit!r} is for dates, but {subject} holds none. Numbers keep their own unit, and "
            'durations become numbers when divided, as by pd.Timedelta("1D")'
        )


def on_one_clock(dates: Dates) -> Dates:
    """Several offsets are a local clock that changes, or else one clock that was written down in several zones.

    The true clock is the one on which the dates have fewer times of day.
    """
    if dates.utc is None or " " not in str(dates.zone) or _times_of_day(dates.local) < _times_of_day(dates.utc):
        return dates
    return dates.in_zone("UTC")


def elapsed(instants: np.ndarray, origin: np.datetime64, time_unit: str) -> np.ndarray:
    """Every unit has one length here, months too."""
    return (instants - origin) / np.timedelta64(1, "s") / SECONDS[time_unit]


def on_the_calendar(dates: Dates, time_unit: str) -> np.ndarray:
    """Since 1970. Every month is one month long, and every local day one day, even when the clocks change."""
    if time_unit not in MONTHS:
        return elapsed(dates.local if SECONDS[time_unit] >= _DAY else dates.instants, np.datetime64(0, "s"), time_unit)
    month = dates.local.astype("M8[M]")
    begins, ends = month.astype(dates.local.dtype), (month + np.timedelta64(1, "M")).astype(dates.local.dtype)
    return (month.astype(float) + (dates.local - begins) / (ends - begins)) / MONTHS[time_unit]


def _month_and_day(months: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From months since 1970: the whole ones, the days since that month began, and its length in days."""
    whole = np.floor(np.nan_to_num(months) + 1e-9)
    month = whole.astype(int).astype("M8[M]")
    length = ((month + np.timedelta64(1, "M")).astype("M8[D]") - month.astype("M8[D]")).astype(float)
    return whole, (months - whole) * length, length


def calendar_difference(earlier: np.ndarray, later: np.ndarray, time_unit: str | None) -> np.ndarray:
    """Between places `on_the_calendar`. From the 15th to the 15th is one month, as from 31 January to 28 February."""
    if time_unit not in MONTHS:
        return later - earlier
    months = MONTHS[time_unit]
    (month, day, length), (later_month, later_day, later_length) = map(
        _month_and_day, np.array([earlier, later]) * months
    )
    days = np.round(later_day - day)
    same_time_of_day = abs(later_day - day - days) < 1e-6
    cut_short = np.where(days > 0, day > length - 1 - 1e-6, later_day > later_length - 1 - 1e-6)
    return np.where(same_time_of_day & ((days == 0) | cut_short), (later_month - month) / months, later - earlier)
