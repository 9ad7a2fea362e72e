"""Dates, in the spellings that have one meaning."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jwc._cli.files.errors import CellError
from jwc._cli.files.habits import Habits
from jwc._files.messages import quote

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"(?:(?:T|,? )\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?(?P<zone> ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?"
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?"
    r"|(?P<first>\d\d?)(?P<joint>[-/.])(?P<second>\d\d?)(?P=joint)(?P<year>\d{4}|\d\d)"
    rf"|(?:\d\d?[ -]{_MONTH}|{_MONTH} \d\d?),?[ -](?P<named_year>\d{{4}}|\d\d)){_TIME}",
    re.I,
)
_FIX = "Write dates as YYYY-MM-DD, or keep the column as text with --factor."


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def parse_dates(values: Sequence[str], habits: Habits) -> np.ndarray:
    """Convert a column's distinct values, all of which pass `is_date`. Times with an offset become UTC."""
    matches = [match for value in values if (match := _DATE.fullmatch(value))]
    for match in matches:
        if len(match["year"] or match["named_year"] or "") == 2:
            raise CellError(match[0], f"is a date with a year of two digits, which is ambiguous. {_FIX}")
        if bool(match["zone"]) != bool(matches[0]["zone"]):
            raise CellError(match[0], f"and {quote(values[0])} must both have a time zone, or neither.")
    day, month = _order([match for match in matches if match["year"]], habits)
    texts = [
        f"{match['year']}-{match[month]}-{match[day]}{match[0][match.end('year') :]}" if match["year"] else match[0]
        for match in matches
    ]
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).tz_localize(None)
    result = dates.to_numpy("datetime64[us]", copy=True)
    for position in np.flatnonzero(dates.isna()).tolist():
        result[position] = _parse_one(texts[position], values[position])
    return result


def with_zone(dates: np.ndarray, values: Sequence[str]) -> pd.Index:
    """Give parsed dates the offsets of their `values`. No zone has several, so those are kept as text in ISO order."""
    written = [match["zone"] if (match := _DATE.fullmatch(value)) else None for value in values]
    zones = {
        zone: pd.Timestamp(f"2000-01-01T00:00{zone.strip().upper().replace('UTC', 'Z')}").tzinfo
        for zone in set(written)
        if zone
    }
    if not zones:
        return pd.DatetimeIndex(dates)
    instants = pd.DatetimeIndex(dates, tz="UTC")
    if len(set(zones.values())) == 1:
        return instants.tz_convert(zones.popitem()[1])
    texts = [
        own.tz_convert(zones[zone]).isoformat() if zone else None for own, zone in zip(instants, written, strict=True)
    ]
    return pd.Index(texts, object)


def _order(matches: list[re.Match[str]], habits: Habits) -> tuple[str, str]:
    """Return which groups hold the day and the month, as the days after the 12th show."""
    day_first = next((match[0] for match in matches if int(match["first"]) > 12), None)
    month_first = next((match[0] for match in matches if int(match["second"]) > 12), None)
    if day_first and month_first:
        raise CellError(month_first, f"has the month first, but {quote(day_first)} has the day first. {_FIX}")
    if day_first or month_first:
        habits.note("day_first", bool(day_first))
    elif "day_first" in habits.remembered:
        day_first = habits.remembered["day_first"]
    elif matches:
        raise CellError(matches[0][0], f"is an ambiguous date: the day or the month could come first. {_FIX}")
    return ("first", "second") if day_first else ("second", "first")


def _parse_one(text: str, value: str) -> np.datetime64:
    # pandas' lenient parser would read 2024-13-01 as the 13th of January.
    swapped = re.match(r"\d{4}\D(\d\d)", text)
    date = pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
    if pd.isna(date) or (swapped and int(swapped[1]) > 12):
        raise CellError(value, f"is not a date in the calendar. {_FIX}")
    return date.tz_localize(None).to_datetime64()
