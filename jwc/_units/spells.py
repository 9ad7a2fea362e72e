"""The clock on which a history's gaps have the rate 1.

It runs at each row's speed while the unit is at risk. With a trend b it runs on t^b, where t is the time since the
unit's start. A gap can begin in one row and end in a later one, and its length on the clock is the sum of its pieces.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .base import Data
from .layouts import Ragged


class Slots(NamedTuple):
    """[..., row, slot]: the pieces of a row that end in events, and then the one that is open at its end."""

    log_length: Array
    used: Array  # 1 or 0
    since: Array  # when each begins

    @classmethod
    def of(cls, data: Data) -> "Slots":
        columns = data.columns
        log_gaps, open_length = columns["log_gaps"], columns["open"][..., None]
        used = jnp.concatenate([columns["used"], open_length > 0], axis=-1)
        log_length = jnp.concatenate([log_gaps, jnp.log(jnp.where(open_length > 0, open_length, 1))], axis=-1)
        lengths = jnp.where(columns["used"], jnp.exp(log_gaps), 0)
        so_far = jnp.concatenate([jnp.zeros_like(open_length), jnp.cumsum(lengths, axis=-1)], axis=-1)
        since = so_far + columns["since"][..., None] if "since" in columns else so_far
        return cls(jnp.where(used, log_length, 0), used.astype(log_length.dtype), since)


class Clock(NamedTuple):
    """Of each row. Lengths are at the row's own speed."""

    log_speed: Array
    extras: tuple[Array, ...]  # of the gaps' law
    trend: Array | None = None
    step: Array | None = None  # to which times are rounded
    carried: Array | None = None  # the length that the gap in progress has from earlier rows
    first_step: Array | None = None  # the length of that gap's first step


def log_span(since: Array, log_length: Array, trend: Array | None) -> Array:
    """log((since + length)^b − since^b)"""
    if trend is None:
        return log_length
    length = jnp.exp(log_length)
    share = -jnp.expm1(-trend * jnp.log1p(length / jnp.where(since > 0, since, 1)))
    return trend * jnp.log(since + length) + jnp.log(jnp.where(since > 0, share, 1))


def log_pace(time: Array, trend: Array | None) -> Array | float:
    """log(b t^(b − 1))"""
    return 0.0 if trend is None else jnp.log(trend) + (trend - 1) * jnp.log(time)


def open_span(slots: Slots, trend: Array | None) -> Array:
    """Of each row's last piece."""
    return slots.used[..., -1] * jnp.exp(log_span(slots.since[..., -1], slots.log_length[..., -1], trend))


def with_carried(clock: Clock, slots: Slots, data: Data) -> Clock:
    """For units whose rows lie end to end. Only a row in which a gap or a record ends gets the whole of its past."""
    units, has_event = data.units, data.columns["count"] > 0
    assert isinstance(units, Ragged)
    log_relative = clock.log_speed - units.each(units.of_first(clock.log_speed))
    speed = jnp.exp(jnp.where(units.counted, log_relative, 0))

    def of_previous_row(values: Array) -> Array:
        return jnp.where(units.first | ~units.counted, 0, jnp.roll(values, 1, axis=-1))

    # The rows through which one gap passes, after the row in which it began.
    gaps = Ragged.of(units.first | jnp.roll(has_event, 1), units.counted, units.counted, len(has_event))
    pieces = of_previous_row(speed * open_span(slots, clock.trend))
    clock = clock._replace(carried=gaps.each(gaps.total(pieces)) / speed)
    if clock.step is None:
        return clock
    at_start, in_last = (
        speed * jnp.exp(log_span(slots.since[:, i], jnp.log(clock.step), clock.trend)) for i in (0, -1)
    )
    first_step = gaps.each(gaps.of_first(jnp.where(pieces > 0, of_previous_row(in_last), at_start)))
    return clock._replace(first_step=jnp.where(units.counted, first_step, 1) / speed)
