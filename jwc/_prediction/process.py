"""Simulated counts in the windows of one process: gaps are drawn until they pass the unit's last window."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from jwc._laws.base import Law
from jwc._laws.gaps import log_time_with
from jwc._laws.stationary import Stationary
from jwc._likelihoods.independent import Columns

_GAPS_AT_ONCE = 2**14  # or one for each unit


def _time_with(log_survival: Callable[[np.ndarray], Any], wanted: np.ndarray) -> np.ndarray:
    return np.exp(log_time_with(log_survival, wanted))


def _first_waits(law: Law, age: np.ndarray, extras: Sequence[np.ndarray], rng: Generator) -> np.ndarray:
    gaps, wanted = law.gap_law(), -rng.exponential(size=len(age))
    if isinstance(law, Stationary):
        log_mean = law.log_clock(np.zeros(()), *extras)
        # The convolution takes no window that is far from a mean gap.
        return _time_with(lambda x: law.log_none(np.clip(x - log_mean, -30, 30), *extras), wanted)
    so_far = np.where(age > 0, gaps(np.log(np.where(age > 0, age, 1)), *extras)[0], 0)
    return np.maximum(_time_with(lambda x: gaps(x, *extras)[0], wanted + so_far) - age, 0)


def draw_counts(law: Law, columns: Columns, speed: np.ndarray, extras: Sequence[Any], rng: Generator) -> np.ndarray:
    """The rows are in any order. One whose speed or window is missing has no count, and passes no time."""
    known = np.isfinite(speed + columns["hole"] + np.exp(columns["log_time"]) + sum(extras))
    counts, order = np.full(len(known), np.nan), np.lexsort((columns["start"], columns["unit"]))
    if not len(order := order[known[order]]):
        return counts
    heads = np.flatnonzero(np.diff(columns["unit"][order], prepend=-1))
    time = np.column_stack([columns["hole"], np.exp(columns["log_time"])])[order] * speed[order, None]
    # The units' records are laid end to end, so that one search finds each event's window.
    edges = np.append(0, np.cumsum(time))
    starts, ends = edges[2 * heads], edges[np.append(2 * heads[1:], -1)]
    extras = [x[order[heads]] if x.ndim else x for x in extras]
    event = starts + _first_waits(law, (columns.get("age", 0) * speed)[order[heads]], extras, rng)[None]
    found, going = np.zeros(time.size), np.arange(len(heads))
    while len(going):
        inside = event < ends[going]
        found += np.bincount(edges.searchsorted(event[inside], "right") - 1, minlength=time.size)
        last, going = event[-1, inside[-1]], going[inside[-1]]
        wanted = -rng.exponential(size=(min(1 + _GAPS_AT_ONCE // (len(going) + 1), 64), len(going)))
        own = [x[going] if x.ndim else x for x in extras]
        if len(going):
            event = last + _time_with(lambda x, own=own: law.gap_law()(x, *own)[0], wanted).cumsum(axis=0)  # type: ignore[misc]
    counts[order] = found[1::2]
    return counts
