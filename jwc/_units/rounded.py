"""A history whose times are known only to a step.

An event's place within its step is taken to be uniform. So with S the gaps' survival and w a step's length on the
clock, the next event is recorded more than y later with the chance

    A(y) = ∫₀¹ S(y + w u) du.

A gap that is recorded as y, and whose last step begins at y′, has the chance A(y′) − A(y). Events in one step are
merged, so each chance is divided by A(0). That depends on any frailty, whose average then has no closed form.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._kernels.special import log1mexp
from jwc._laws import gaps
from jwc._laws.base import Law, pytree
from jwc._programs.arrays import leading, log_sum

from .base import Data
from .history import SLOTS, History, in_first_piece
from .spells import Clock, Slots, log_span

# A Gauss rule in the cube root of u, since S can be singular at 0.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(14)
_PLACES, _LOG_WEIGHTS = ((1 + _ROOTS) / 2) ** 3, np.log(_WEIGHTS * 1.5 * ((1 + _ROOTS) / 2) ** 2)


@pytree
class RoundedHistory(History):
    """Its lengths are whole numbers of steps."""

    cost: ClassVar[int] = SLOTS * len(_PLACES)

    resolution: Array | None = None

    def _clock(self, data: Data) -> Clock:
        return History._clock(self, data)._replace(step=jnp.asarray(self.resolution, self.log_rate.dtype))

    @staticmethod
    def _of_slots(law: gaps.Gaps, slots: Slots, clock: Clock) -> tuple[Array, Array]:
        """The log-chance of each whole gap stands for log h. Only the open gap has a cumulative hazard."""
        assert clock.step is not None
        length, is_used = jnp.exp(slots.log_length), slots.used > 0

        def on_clock(length: Array, exists: Array | bool) -> Array:
            span = jnp.exp(log_span(slots.since, jnp.log(jnp.where(exists, length, 1)), clock.trend))
            return jnp.where(exists, span, 0)

        whole, width = on_clock(length, is_used), on_clock(clock.step, True)
        all_but_last = on_clock(length - clock.step, is_used & (length > 1.5 * clock.step))
        if clock.carried is not None and clock.first_step is not None:
            whole, all_but_last = (own + in_first_piece(clock.carried, slots) for own in (whole, all_but_last))
            width = in_first_piece(clock.first_step, slots, width)
        like = whole + clock.log_speed
        log_weights, places = (leading(own, like) for own in (_LOG_WEIGHTS, _PLACES))

        def log_survival(length: Array | float) -> Array:
            return law.function(jnp.log(length + width * places) + clock.log_speed, *clock.extras)[0]

        before, after = log_survival(all_but_last), log_survival(whole)
        log_recorded = log_sum(log_weights + log_survival(0.0))
        fall = jnp.where(is_used, jnp.minimum(after - before, -(jnp.finfo(like.dtype).tiny ** 0.4)), -1)
        log_chance = log_sum(log_weights + before + log1mexp(fall)) - log_recorded
        is_open = np.arange(like.shape[-1]) == like.shape[-1] - 1
        waited = log_recorded - log_sum(log_weights + after)
        return jnp.where(is_used, log_chance, 0), jnp.where(is_open, waited, 0)

    @classmethod
    def closes_frailty(cls, law: Law) -> bool:
        return False

    def _recorded(self, key: Array, lengths: Array, time: Array) -> tuple[Array, Array, Array]:
        """The unit starts somewhere in the step that ends at 0."""
        assert self.resolution is not None
        step, trend = self.resolution[..., None], 1.0 if self.trend is None else self.trend[..., None]
        early = step**trend * jax.random.uniform(key, lengths[..., :1].shape, lengths.dtype)
        times = jnp.maximum(jnp.cumsum(lengths, axis=-1) - early, 0) ** (1 / trend)
        number = jnp.ceil(times / step)
        steps = jnp.diff(number, axis=-1, prepend=0)
        return steps * step, number < time / step + 0.01, steps > 0
