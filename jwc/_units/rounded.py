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
from jax import Array, lax

from jwc._laws import gaps
from jwc._laws.base import Law, pytree
from jwc._programs.arrays import leading
from jwc._programs.elementary import log

from .base import Data
from .history import History, in_first_piece
from .spells import Clock, Slots, log_span

# A Gauss rule in the root of u, since S can be singular at 0. It is right to 1e-6 for Weibull shapes from 0.4 to 6 at a
# mean gap of 3 steps, and to 3 at a mean gap of 1.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_PLACES, _SHARES = ((1 + _ROOTS) / 2) ** 2, _WEIGHTS * (1 + _ROOTS) / 2


@pytree
class RoundedHistory(History):
    """Its lengths are whole numbers of steps."""

    slots: ClassVar[int] = 3  # each is dear, and most units have few events
    cost: ClassVar[int] = slots * len(_PLACES)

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
        like, is_open = whole + clock.log_speed, np.arange(whole.shape[-1]) == whole.shape[-1] - 1
        shares, places = (leading(own, like) for own in (_SHARES, _PLACES))

        def log_survival(length: Array | float) -> Array:
            return law.function(log(length + width * places) + clock.log_speed, *clock.extras)[0]

        def log_average(log_values: Array, factors: Array | float) -> Array:
            highest = lax.stop_gradient(log_values[0])
            return jnp.log((shares * jnp.exp(log_values - highest) * factors).sum(axis=0)) + highest

        before, after = log_survival(jnp.where(is_open, whole, all_but_last)), log_survival(whole)
        ending = jnp.maximum(-jnp.expm1(after - before), jnp.finfo(like.dtype).tiny ** 0.4)
        log_chance = log_average(before, jnp.where(is_used & ~is_open, ending, 1)) - log_average(log_survival(0.0), 1)
        return jnp.where(is_used, log_chance, 0), jnp.where(is_open, -log_chance, 0)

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
