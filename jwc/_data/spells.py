"""From a log's rows to stretches: the times in which a unit is at risk without a break, and keeps its covariates."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, NoReturn

import numpy as np

from jwc._programs.arrays import sums_before


class Spells(NamedTuple):
    """A log's rows. Each ends a spell, which opens at the later of its `start` and its unit's previous row."""

    row: np.ndarray  # of the log
    unit: np.ndarray
    stop: np.ndarray
    is_event: np.ndarray
    start: np.ndarray | None  # with None, a unit's first row starts its process

    def pick(self, rows: np.ndarray) -> "Spells":
        if rows.dtype == bool and rows.all():
            return self
        return Spells(*(None if own is None else own[rows] for own in self))  # type: ignore[arg-type]

    def in_order(self) -> "Spells":
        """Of rows at one time, an event comes first."""
        keys = [self.unit, self.stop, *([] if self.start is None else [self.start]), ~self.is_event]
        tied: np.ndarray | slice = slice(None)  # the rows that the keys so far do not part from the next
        for key in keys:
            this, following = key[:-1][tied], key[1:][tied]
            if (following < this).any():
                return self.pick(np.lexsort(keys[::-1]))
            tied = following == this if isinstance(tied, slice) else _narrowed(tied, following == this)
        return self


def _narrowed(chosen: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Of the `chosen`, the places of those `kept`."""
    if not kept.any():
        return np.zeros(0, int)
    return (np.flatnonzero(chosen) if chosen.dtype == bool else chosen)[kept]


class Stretches(NamedTuple):
    """Each unit's are together, and in order."""

    unit: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    sizes: np.ndarray  # the number of events in each
    times: np.ndarray  # of those events, in turn

    @property
    def first(self) -> np.ndarray:
        return np.diff(self.unit, prepend=-1) != 0

    @property
    def last(self) -> np.ndarray:
        return np.diff(self.unit, append=-1) != 0

    @property
    def start(self) -> np.ndarray:
        """Of each one's unit."""
        return self.begin[self.first][np.cumsum(self.first) - 1]

    def pieces(self) -> np.ndarray:
        """For each event, the time since the one before it, or since its stretch began."""
        pieces, heads = np.diff(self.times, prepend=0), (np.cumsum(self.sizes) - self.sizes)[self.sizes > 0]
        pieces[heads] = self.times[heads] - self.begin[self.sizes > 0]
        return pieces

    def joined(self) -> "Stretches":
        """One for each unit, on a clock that stands still while it is not at risk."""
        if (first := self.first).all():
            return self
        lengths, heads = self.end - self.begin, np.flatnonzero(first)
        before = sums_before(lengths, np.cumsum(first))
        times = self.times - self.begin.repeat(self.sizes) + before.repeat(self.sizes)
        total, sizes = (np.add.reduceat(own, heads) for own in (lengths, self.sizes))
        return Stretches(self.unit[heads], 0 * total, total, sizes, times)


class Found(NamedTuple):
    stretches: Stretches
    rows: np.ndarray  # of the log: the first of each stretch
    merged: int  # events at the time of an earlier one
    late: int  # events after until


def _openings(spells: Spells, first: np.ndarray, is_rounded: bool, refuse: Callable[[int, str], NoReturn]) -> tuple:
    """When each spell opens, and when the row before it stops."""
    stop, start = spells.stop, spells.start
    previous = np.roll(stop, 1)
    previous[first] = (stop if start is None else start)[first]
    if start is None:
        return previous, previous
    opens = np.maximum(start, previous)
    at_opening = spells.is_event & (stop == opens) & (first | (start > previous) | ~np.roll(spells.is_event, 1))
    faults = {
        "a row that stops before its start": stop < start,
        # In a log of event times, all of a unit's rows repeat its one start.
        "spells that overlap": (start < previous) & (start != np.roll(start, 1)),
        "an event at the very start of a spell, after no time at risk. If that event starts the unit's process, "
        "leave out start=. If times are rounded, give resolution=": at_opening & ~(first & is_rounded),
    }
    for words, rows in faults.items():
        if rows.any():
            refuse(int(rows.argmax()), words)
    return opens, previous


def stretches_of(
    spells: Spells,
    until: np.ndarray | None,
    goes_on: np.ndarray,
    changing: Iterable[np.ndarray],
    is_rounded: bool,
    refuse: Callable[[int, str], NoReturn],
) -> Found:
    """`until` cuts each unit's record. Those that `goes_on` marks are at risk until then, even after their last row.

    `changing` are the covariates that some unit changes, for each row of the log. `refuse` takes a spell and its fault.
    """
    first = np.diff(spells.unit, prepend=-1) != 0
    (opens, previous), late = _openings(spells, first, is_rounded, refuse), 0
    breaks = first | (opens > previous)
    for values in (own[spells.row] for own in changing):
        breaks |= values != np.roll(values, 1)
    if until is not None and (is_late := spells.stop > (end := until[spells.unit])).any():
        late, kept = int((is_late & spells.is_event).sum()), ~is_late | (opens < end)
        spells = spells._replace(stop=np.minimum(spells.stop, end), is_event=spells.is_event & ~is_late).pick(kept)
        first, opens, breaks = first[kept], opens[kept], breaks[kept]
    heads, counted = np.flatnonzero(breaks), spells.is_event & (spells.stop > opens)
    tails = np.append(heads[1:], len(breaks))[: len(heads)] - 1
    sizes = np.add.reduceat(counted, heads, dtype=int)
    found = Stretches(spells.unit[heads], opens[heads], spells.stop[tails], sizes, spells.stop[counted])
    if until is not None:
        found = found._replace(end=np.where(found.last & goes_on[found.unit], until[found.unit], found.end))
    starting = np.count_nonzero(spells.is_event[first]) if spells.start is None else 0
    return Found(found, spells.row[heads], int(np.count_nonzero(spells.is_event) - sizes.sum() - starting), late)
