"""New events from a fitted model, in the stretches of a log."""

from typing import Any

import numpy as np
from numpy.random import Generator

from jwc._data.spells import Stretches
from jwc._estimation.data.rows import Rows
from jwc._laws.gaps import Gaps
from jwc._programs.arrays import runs, sums_before
from jwc._results.record import Record

from .draws import drawn_within, log_frailties
from .margins import predictors_of

_GAPS_AT_ONCE, _MOST_EVENTS = 2**16, 10**8


def _renewals(law: Gaps, extras: list[Any], log_length: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The unit of each event, and its place as a share of that unit's length on the clock. They are in order."""
    going = np.flatnonzero(log_length > -np.inf)
    so_far, units, shares, drawn = np.zeros(len(going)), [going[:0]], [np.zeros(0)], 0
    while len(going):
        wanted = -rng.exponential(size=(len(going), min(1 + _GAPS_AT_ONCE // len(going), 256)))
        log_gaps = law.log_time_with(wanted, *(x[going, None] if x.ndim else x for x in extras))
        reached = so_far[:, None] + np.cumsum(np.exp(log_gaps - log_length[going, None]), axis=1)
        inside = reached <= 1
        units.append(going[np.nonzero(inside)[0]])
        shares.append(reached[inside])
        going, so_far, drawn = going[inside[:, -1]], reached[inside[:, -1], -1], drawn + inside.sum()
        if drawn > _MOST_EVENTS:
            raise ValueError(f"a simulated log has more than {_MOST_EVENTS:,} events: ask for fewer draws or units")
    order = np.argsort(np.concatenate(units), kind="stable")
    return np.concatenate(units)[order], np.concatenate(shares)[order]


def _events_allowed(dropout: str | None, own: dict[str, Any], rng: Generator, size: int) -> np.ndarray:
    """How many each unit has before it leaves."""
    if dropout is None:
        return np.full(size, np.inf)
    chance = rng.beta(own["dropout:a"], own["dropout:b"], size)
    return np.floor(rng.exponential(size=size) / -np.log1p(-chance)) + (dropout == "bg")


def draw_events(record: Record, heads: Rows, stretches: Stretches, rng: Generator) -> Stretches:
    """`heads` has a row for each stretch. With a resolution, several events can have one time, or that of the start."""
    model, first = record.recipe.model, stretches.first
    unit, predictors = np.cumsum(first) - 1, predictors_of(record, heads)
    if model.classes > 1 or model.effects:
        model, predictors = (
            model.within(),
            drawn_within(model, heads.columns | {"unit": unit}, [*predictors.values()], rng),
        )
    likelihood, step = model.likelihood(), model.resolution
    log_rate, extras, own = likelihood.parameters(heads.columns, list(predictors.values()))
    log_rate = log_rate + (log_frailties(unit, own["r"], rng) if "r" in own else 0)
    log_speed, trend = likelihood.law.log_clock(log_rate, *extras), own.get("trend", 1.0) + np.zeros(len(unit))

    # Each unit's stretches lie end to end on its clock. With a resolution it starts within the step that ends at 0.
    speed, begin = np.exp(log_speed - log_speed[first][unit]), stretches.begin**trend
    if step is not None:
        begin[first] -= step ** trend[first] * rng.random(first.sum())
    lengths = speed * (stretches.end**trend - begin)
    total = np.bincount(unit, lengths)
    shares = lengths / np.where(total > 0, total, 1)[unit]
    before = sums_before(shares, unit)
    of_units = [x[first] if x.ndim else x for x in extras]
    owner, place = _renewals(likelihood.law.gap_law(), of_units, np.log(total) + log_speed[first], rng)
    some = np.flatnonzero(shares > 0)
    stretch = some[(2 * unit + before)[some].searchsorted(2 * owner + place, "right") - 1]
    on_clock = begin[stretch] + (place - before[stretch]) * total[owner] / speed[stretch]
    times = np.maximum(on_clock, 0) ** (1 / trend[stretch])
    times = np.clip(times if step is None else np.ceil(times / step) * step, *np.array(stretches[1:3])[:, stretch])

    # A unit can leave after each event that a log tells from the one before.
    is_new = (times > stretches.begin[stretch]) & ((np.diff(times, prepend=-1) > 0) | (np.diff(owner, prepend=-1) > 0))
    number = np.cumsum(is_new)
    number -= (number - is_new)[owner.searchsorted(owner)]
    chances = {name: x[first] if x.ndim else x for name, x in own.items()}
    kept = (number <= _events_allowed(model.dropout, chances, rng, len(total))[owner]) & (is_new | (step is not None))
    return stretches._replace(sizes=np.bincount(stretch[kept], minlength=len(unit)), times=times[kept])


def merged(stretches: Stretches) -> Stretches:
    """As a fit reads them: events at one time count once."""
    kept, stretch = stretches.pieces() > 0, np.arange(len(stretches.sizes)).repeat(stretches.sizes)
    return stretches._replace(
        sizes=np.bincount(stretch[kept], minlength=len(stretches.sizes)), times=stretches.times[kept]
    )


def copied(heads: Rows, stretches: Stretches, copies: np.ndarray) -> tuple[Rows, Stretches]:
    """With so many of each unit, and no events."""
    starts = np.flatnonzero(stretches.first)
    sizes = np.diff(starts, append=len(heads)).repeat(copies)
    places = runs(starts.repeat(copies), sizes)
    unit = np.arange(len(sizes)).repeat(sizes)
    return heads[places], Stretches(unit, stretches.begin[places], stretches.end[places], 0 * unit, np.zeros(0))
