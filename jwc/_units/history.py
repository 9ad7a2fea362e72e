"""A unit's history of events: x whole gaps, and an open one in which it may have left.

With h the hazard, U the whole gaps' cumulative hazard, and O the open gap's,

    L(U) = Π h(gap) · exp(−U).

If a gamma frailty of variance v multiplies the hazard, exp(−U) becomes Π_{j<x} (1 + j v) · (1 + v U)^−(x + 1/v).
The likelihood is L(U + O). With a Beta(a, b) chance of leaving after each of k events, it is

    [L(U + O) + L(U) · a / (b + k − 1)] · B(a, b + k) / B(a, b).
"""

from collections.abc import Collection, Mapping
from dataclasses import field
from functools import partial
from typing import ClassVar, Literal, NamedTuple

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

SLOTS = 12  # gaps in one row of a fit
Dropout = Literal["bg", "mbg"]


class Events(NamedTuple):
    """Histories, as `EventHistory.logpdf` takes them."""

    lengths: Array
    open_length: Array
    mask: Array


def _hazards_of_rows(law: gaps.Gaps, seen: tuple[Array, ...], log_speed: Array, *extras: Array) -> tuple[Array, ...]:
    log_gaps, used, open_length = seen
    is_open = open_length[..., None] > 0
    used = jnp.concatenate([used > 0, is_open], axis=-1)
    log_gaps = jnp.concatenate([log_gaps, jnp.log(jnp.where(is_open, open_length[..., None], 1))], axis=-1)
    on_clock = jnp.where(used, log_gaps + log_speed[..., None], 0), *(extra[..., None] for extra in extras)
    log_survival, log_density = law.function(*on_clock)
    log_hazard = log_density - log_survival if law.log_hazard is None else law.log_hazard(*on_clock)
    log_hazard, cumulative = jnp.where(used, log_hazard - log_gaps, 0), jnp.where(used, -log_survival, 0)
    return log_hazard[..., :-1].sum(-1), cumulative[..., :-1].sum(-1), cumulative[..., -1]


@pytree
class History(Unit):
    """The column "log_gaps" has several gaps for each row, along one more axis, and "used" marks those that exist.
    A unit's first row has the length of its "open" gap."""

    cost: ClassVar[int] = SLOTS

    dropout: Dropout | None = field(default=None, metadata=STATIC)
    a: Array | None = None
    b: Array | None = None
    spread: Array | None = None  # √v

    def _hazards(self, data: Data) -> list[Array]:
        """Σ log h(gap), U and O."""
        columns, log_speed = data.columns, jnp.asarray(self.law.log_clock(self.log_rate, *self.extras))
        gaps = columns["log_gaps"], columns["used"].astype(log_speed.dtype), columns["open"]
        by_row = per_row(partial(_hazards_of_rows, self.law.gap_law()), *varying((gaps, log_speed, *self.extras)))
        return list(map(data.units.total, by_row))

    def estimate(self, data: Data) -> Estimate:
        log_hazards, whole, open_ = self._hazards(data)
        x = data.units.total(data.columns["used"].sum(axis=-1).astype(whole.dtype))

        cumulative = jnp.stack([whole + open_, whole])
        if self.spread is None:
            alive, gone = log_hazards - cumulative
        else:
            v = self.spread * self.spread
            alive, gone = log_hazards + log_rising(x, v) - log1p_over(cumulative, v) * (1 + x * v)
        value = alive
        if self.a is not None and self.b is not None:
            k = x + (self.dropout == "mbg")
            gone += jnp.log(self.a / (self.b + jnp.maximum(k - 1, 0)))
            staying = log_staying(k, self.a, self.b)
            value, alive = log_add(alive, jnp.where(k > 0, gone, -jnp.inf)) + staying, alive + staying
        return Estimate.of(value, alive=jnp.exp(alive - value), gaps=x, whole=whole, open=open_)

    @classmethod
    def closes_frailty(cls, law: Law) -> bool:
        return law.gap_law().function in (gaps.weibull, gaps.exponential)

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
        happens = jnp.cumsum(lengths, axis=-1) <= time
        if self.a is not None and self.b is not None:
            chance = jax.random.beta(chance_key, self.a, self.b, log_rate.shape, log_rate.dtype)
            leaves = jax.random.uniform(leave_key, shape, log_rate.dtype) < chance[..., None]
            leaves &= (jnp.arange(shape[-1]) > 0) | (self.dropout == "mbg")
            happens &= jnp.cumsum(leaves, axis=-1) == 0
        lengths = jnp.where(happens, lengths, 0)
        open_length = jnp.where(happens[..., -1], jnp.nan, jnp.maximum(time[..., 0] - lengths.sum(axis=-1), 0))
        return Events(lengths[..., 0, :-1], open_length[..., 0], happens[..., 0, :-1])

    @classmethod
    def reads(cls, law: Law, names: Collection[str]) -> tuple[str, ...]:
        return ()
