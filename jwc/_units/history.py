"""A unit's history of events: x whole gaps, and an open one in which it may have left.

With h the hazard, U the whole gaps' cumulative hazard, and O the open gap's,

    L(U) = Π h(gap) · exp(−U).

Gaps are measured on the clock of `spells.py`, and each h is multiplied by that clock's speed at the event.
If a gamma frailty of variance v multiplies the hazard, exp(−U) becomes Π_{j<x} (1 + j v) · (1 + v U)^−(x + 1/v).
The likelihood is L(U + O). With a Beta(a, b) chance of leaving after each of k events, it is

    [L(U + O) + L(U) · a / (b + k − 1)] · B(a, b + k) / B(a, b).
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import field
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jwc._kernels.frailty import sample_log_frailty
from jwc._kernels.special import log1p_over, log_rising, log_staying
from jwc._laws import gaps
from jwc._laws.base import STATIC, Law, pytree
from jwc._programs.arrays import log_add, varying
from jwc._programs.rowwise import per_row

from .base import Data, Estimate, Unit
from .spells import Clock, Slots, log_pace, log_span, open_span, with_carried

Dropout = Literal["bg", "mbg"]


class Events(NamedTuple):
    """Histories, as `EventHistory.logpdf` takes them."""

    lengths: Array
    open_length: Array
    mask: Array


def gap_names(names: Collection[str]) -> list[str]:
    """Among those of a fit's columns. Each holds the logarithms of one slot's gaps."""
    return [f"gap:{slot}" for slot in range(sum(name.startswith("gap:") for name in names))]


def _by_unit(function: Callable[..., Any], *arguments: Array) -> Array:
    """`function(*arguments)`. Its derivatives are found once, and not again for each column of a Hessian."""
    return per_row(lambda _, *own: function(*own), (), *varying(arguments))


def in_first_piece(values: Array, slots: Slots, otherwise: Array | float = 0.0) -> Array:
    """From [..., row, 1] to the slot that goes on with the gap in progress. With no event, that is the open one."""
    place = jnp.arange(slots.used.shape[-1])
    return jnp.where(place == jnp.where(slots.used[..., :1] > 0, 0, place[-1]), values, otherwise)


@pytree
class History(Unit):
    """The column "log_gaps" has several gaps for each row, along one more axis, and "used" marks those that exist.
    After them a row may have an "open" piece. A row begins at the time "since" its unit's start.

    Where gaps pass from row to row, "closes" marks each unit's last. Otherwise only that row has an open piece.
    """

    slots: ClassVar[int] = 12  # gaps in one row of a fit
    cost: ClassVar[int] = slots

    dropout: Dropout | None = field(default=None, metadata=STATIC)
    a: Array | None = None
    b: Array | None = None
    spread: Array | None = None  # √v
    trend: Array | None = None

    def _clock(self, data: Data) -> Clock:
        log_speed = jnp.asarray(self.law.log_clock(self.log_rate, *self.extras))
        trend = None if self.trend is None else jnp.where(data.units.counted, data.units.each(self.trend), 1)
        return Clock(log_speed, self.extras, trend)

    @staticmethod
    def _of_slots(law: gaps.Gaps, slots: Slots, clock: Clock) -> tuple[Array, Array]:
        """log h, and the cumulative hazard, of the gap that ends in each slot."""
        log_length = log_span(slots.since, slots.log_length, clock.trend)
        counts = slots.used > 0
        if clock.carried is not None:
            length = slots.used * jnp.exp(log_length) + in_first_piece(clock.carried, slots)
            counts = length > 0
            log_length = jnp.log(jnp.where(counts, length, 1))
        on_clock = jnp.where(counts, log_length + clock.log_speed, 0), *clock.extras
        log_survival, log_density = law.function(*on_clock)
        log_hazard = log_density - log_survival if law.log_hazard is None else law.log_hazard(*on_clock)
        log_hazard += log_pace(slots.since + jnp.exp(slots.log_length), clock.trend) - log_length
        return jnp.where(counts, log_hazard, 0), jnp.where(counts, -log_survival, 0)

    def _hazards(self, data: Data) -> list[Array]:
        """Σ log h(gap), U and O; and the open gap's length, at the speed of the last row."""
        slots, clock = Slots.of(data), self._clock(data)
        if "closes" in data.columns:
            clock = with_carried(clock, slots, data)
        law, of_slots, (values, tree) = self.law.gap_law(), self._of_slots, jax.tree.flatten(clock)

        def of_rows(slots: Slots, *values: Array) -> tuple[Array, ...]:
            log_hazard, cumulative = of_slots(law, slots, jax.tree.unflatten(tree, [x[..., None] for x in values]))
            return log_hazard[..., :-1].sum(-1), cumulative[..., :-1].sum(-1), cumulative[..., -1]

        log_hazards, whole, open_ = per_row(of_rows, *varying((slots, *values)))
        age = open_span(slots, clock.trend)
        if clock.carried is not None:
            age += jnp.where(data.columns["count"] > 0, 0, clock.carried)
            open_, age = (jnp.where(data.columns["closes"] > 0, own, 0) for own in (open_, age))
        return list(map(data.units.total, (log_hazards, whole, open_, age)))

    def estimate(self, data: Data) -> Estimate:
        log_hazards, whole, open_, age = self._hazards(data)
        x = data.units.total(data.columns["used"].sum(axis=-1).astype(whole.dtype))

        cumulative = jnp.stack([whole + open_, whole])
        if self.spread is None:
            alive, gone = log_hazards - cumulative
        else:
            v = self.spread * self.spread
            alive, gone = log_hazards + _by_unit(log_rising, x, v) - _by_unit(log1p_over, cumulative, v) * (1 + x * v)
        value = alive
        if self.a is not None and self.b is not None:
            k = x + (self.dropout == "mbg")
            gone += jnp.log(self.a / (self.b + jnp.maximum(k - 1, 0)))
            staying = _by_unit(log_staying, k, self.a, self.b)
            value, alive = log_add(alive, jnp.where(k > 0, gone, -jnp.inf)) + staying, alive + staying
        return Estimate.of(value, alive=jnp.exp(alive - value), gaps=x, whole=whole, open=open_, age=age)

    @classmethod
    def closes_frailty(cls, law: Law) -> bool:
        return law.gap_law().function in (gaps.weibull, gaps.exponential)

    def _recorded(self, key: Array, lengths: Array, time: Array) -> tuple[Array, Array, Array]:
        """From lengths on the clock at the speed 1: the gaps; which end by the `time`; and which a log would show."""
        if self.trend is not None:
            so_far = jnp.cumsum(lengths, axis=-1)
            before = jnp.concatenate([jnp.zeros_like(so_far[..., :1]), so_far[..., :-1]], axis=-1)
            lengths = jnp.exp(log_span(before, jnp.log(lengths), 1 / self.trend[..., None]))
        return lengths, jnp.cumsum(lengths, axis=-1) <= time, jnp.ones(lengths.shape, bool)

    def sample(self, key: Array, data: Data, latents: Mapping[str, Array]) -> Events:
        """Each record is as long as its "open" column says. One with too many gaps has an open gap of NaN."""
        time, log_rate = data.columns["open"][..., None], self.log_rate
        gap_key, frailty_key, chance_key, leave_key = jax.random.split(key, 4)
        if self.spread is not None:
            log_rate = log_rate + sample_log_frailty(frailty_key, self.spread, log_rate.shape)[1]
        shape = (*log_rate.shape, data.columns["used"].shape[-1] + 1)
        wanted = -jax.random.exponential(gap_key, shape, log_rate.dtype)
        on_clock = self.law.gap_law().log_time_with(wanted, *(extra[..., None] for extra in self.extras))
        lengths = jnp.exp(on_clock - self.law.log_clock(log_rate, *self.extras)[..., None])
        lengths, happens, shown = self._recorded(jax.random.fold_in(key, 4), lengths, time)
        if self.a is not None and self.b is not None:
            chance = jax.random.beta(chance_key, self.a, self.b, log_rate.shape, log_rate.dtype)
            leaves = (jax.random.uniform(leave_key, shape, log_rate.dtype) < chance[..., None]) & shown
            leaves &= (jnp.cumsum(shown, axis=-1) > 1) | (self.dropout == "mbg")
            happens &= jnp.cumsum(leaves, axis=-1) == 0
        lengths = jnp.where(happens, lengths, 0)
        open_length = jnp.where(happens[..., -1], jnp.nan, jnp.maximum(time[..., 0] - lengths.sum(axis=-1), 0))
        return Events(lengths[..., 0, :-1], open_length[..., 0], (happens & shown)[..., 0, :-1])

    @classmethod
    def reads(cls, law: Law, names: Collection[str]) -> tuple[str, ...]:
        return ()
