"""Windows that follow each other in one process: their places in time, and the holes between them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._formulas.messages import row, shown

from .columns import aligned, describe
from .times import Dates, calendar_difference, on_one_clock, on_the_calendar, read_times, require_time_unit

_TOUCHING = 1e-6  # of a window: an overlap or a hole so short is rounding


def _read(source: Any, frame: pd.DataFrame | None, index: pd.Index) -> Dates | np.ndarray:
    return read_times(describe("window_start", source), aligned("window_start", source, frame, index), index)


def zone_of_starts(source: Any, frame: pd.DataFrame | None, index: pd.Index) -> str | None:
    times = _read(source, frame, index)
    return on_one_clock(times).zone if isinstance(times, Dates) else None


def window_starts(
    source: Any, frame: pd.DataFrame | None, index: pd.Index, time_unit: str | None, zone: str | None
) -> np.ndarray:
    """On the clock of the `zone`, if there is one. NaN where a start is missing."""
    times = _read(source, frame, index)
    require_time_unit(describe("window_start", source), times, time_unit)
    if not isinstance(times, Dates):
        return times
    return on_the_calendar(on_one_clock(times) if zone is None else times.in_zone(zone), str(time_unit))


class Windows(NamedTuple):
    start: np.ndarray
    time: np.ndarray

    def pick(self, index: np.ndarray) -> "Windows":
        return Windows(self.start[index], self.time[index])


def holes_before(unit: np.ndarray, windows: Windows, past: Windows, time_unit: str | None) -> np.ndarray:
    """For windows in order: the time since the one before, or since the unit's `past` one. An overlap is negative."""
    first = np.diff(unit, prepend=-1) != 0
    before = Windows(
        *(np.where(first, of_past[unit], np.roll(own, 1)) for own, of_past in zip(windows, past, strict=True))
    )
    hole = calendar_difference(before.start, windows.start, time_unit) - before.time
    return np.where(abs(hole) < _TOUCHING * windows.time + 4 * np.spacing(abs(windows.start)), 0, hole)


def in_sequence(
    unit: np.ndarray,
    labels: pd.Index,
    columns: dict[str, np.ndarray],
    used: np.ndarray,
    index: pd.Index,
    time_unit: str | None,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The positions of the rows used, in the order of time; and each row's "hole", and its "age" if it has one.

    A unit's process starts with its earliest row, at that row's age, even if the row is not used.
    """
    found: dict[str, np.ndarray]
    found = {name: np.full(len(unit), np.nan) for name in ("hole", "age") if name == "hole" or name in columns}
    start, time = windows = Windows(columns["start"], np.exp(columns["log_time"]))
    placed = np.flatnonzero((unit >= 0) & ~np.isnan(start) & (time != 0))
    if not len(placed):
        return placed, found
    placed = placed[np.lexsort((start[placed], unit[placed]))]
    heads, earliest = placed[np.diff(unit[placed], prepend=-1) != 0], np.zeros(len(labels), int)
    earliest[unit[heads]] = heads
    openings = Windows(start[earliest], np.zeros(len(earliest)))
    overlaps = holes_before(unit[placed], windows.pick(placed), openings, time_unit) < 0
    if overlaps.any():
        first, second = placed[overlaps.argmax() - 1], placed[overlaps.argmax()]
        raise ValueError(
            f"the windows of {shown(labels[unit[first]])} overlap: {row(index, first)} is {time[first]:g} long, and "
            f"{row(index, second)} starts {start[second] - start[first]:g} after it. Check time= and time_unit="
        )
    age = columns["age"][earliest] if "age" in columns else np.zeros(len(earliest))
    positions = placed[used[placed] & ~np.isnan(age[unit[placed]])]
    found["hole"][positions] = holes_before(unit[positions], windows.pick(positions), openings, time_unit)
    if "age" in found:
        found["age"][positions] = np.where(np.diff(unit[positions], prepend=-1) != 0, age[unit[positions]], 0)
    return positions, found
