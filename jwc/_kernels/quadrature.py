"""Integrals of positive functions, given as logarithms, by a trapezoid rule that checks itself.

On a smooth integrand that vanishes at both ends, halving the step squares the error. So once two successive sums agree
to `_AGREEMENT`, the finer one is right to about the square of that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jwc._programs.arrays import Values, exp_of_term, leading, loop, namespace, still
from jwc._programs.elementary import log, select
from jwc._programs.values import Alike, magnitude

from .special import log1mexp

NODES = 24
_AGREEMENT = 2e-6, 2e-3  # in float64, and in float32
STRICT = 0.02  # a slack for an integrand whose ends are mapped, where halving the step less than squares the error
_LEAST_SPREAD = 8.0, 4.0  # nodes; with so many, the half rules of a normal density agree that well
# Each batch of nodes falls midway between the earlier ones: the van der Corput sequence.
_OFFSETS = np.array([int(f"{batch:07b}"[::-1], 2) / 128 for batch in range(128)])


class Trapezoid(NamedTuple):
    """The rule on [0, 1] so far, for each of some elements."""

    batches: Values
    shift: Values  # taken from every term's logarithm
    total: Values
    coarse: Values  # the estimate at twice the step
    unsettled: Values

    @classmethod
    def empty(cls, like: Values) -> "Trapezoid":
        zeros = namespace(like).zeros_like(like)
        return cls(zeros.astype(np.int32), zeros + np.finfo(like.dtype).min, zeros, zeros + np.inf, zeros == 0)

    def next_nodes(self) -> Values:
        offsets = namespace(self.shift).asarray(_OFFSETS, self.shift.dtype)
        return (leading(np.arange(NODES), self.shift) + offsets[self.batches][None]) / NODES

    def with_batch(self, values: Values, slack: float = 1.0) -> "Trapezoid":
        """From the integrand's logarithm at `next_nodes`. `slack` multiplies the agreement that is asked."""
        xp, eps, batches = namespace(values), np.finfo(values.dtype).eps, self.batches + 1
        shift = xp.maximum(self.shift, still(values).max(axis=0))
        terms = exp_of_term(values - shift[None])
        total = self.total * xp.exp(self.shift - shift) + terms.sum(axis=0)
        estimate = xp.log(still(total) / batches.astype(values.dtype)) + shift
        # A first batch is checked against every second node of itself. Those can agree by chance, so its weight must
        # also be spread over several nodes.
        shares = still(terms) / still(total)[None]
        halves = abs((shares * leading((-1) ** np.arange(NODES), shift)).sum(axis=0))
        own_change = xp.where((shares * shares).sum(axis=0) > 1 / _LEAST_SPREAD[bool(eps > 1e-10)], np.inf, halves)
        change = xp.where(batches == 1, own_change, abs(estimate - self.coarse))
        # The second term allows for the rounding of a huge logarithm.
        moved = change > slack * _AGREEMENT[bool(eps > 1e-10)] + 1e3 * eps * abs(estimate)
        halved = batches & (batches - 1) == 0
        coarse, unsettled = xp.where(halved, estimate, self.coarse), xp.where(halved, moved, self.unsettled)
        # An element that has settled stays as it is, since half of a further halving would spoil it.
        return self.unless(self.unsettled, Trapezoid(batches, shift, total, coarse, unsettled))

    def unless(self, condition: Values, other: "Trapezoid") -> "Trapezoid":
        return Trapezoid(*(select(condition, new, old) for new, old in zip(other, self, strict=True)))

    def unfinished(self) -> Values:
        return self.unsettled.any() & (self.batches.max() < len(_OFFSETS))

    def log_value(self) -> Values:
        """NaN where the rule has not settled."""
        log_nodes = namespace(self.shift).log(NODES * self.batches.astype(self.shift.dtype))
        return select(self.unsettled, np.nan, log(self.total) + (self.shift - log_nodes))


def log_integral(log_integrand: Callable[[Values], Values], like: Values, slack: float = 1.0) -> Values:
    """log ∫ over [0, 1], for each element of `like`. Forward mode only."""

    def add_batch(rule: Trapezoid) -> Trapezoid:
        return rule.with_batch(log_integrand(rule.next_nodes()), slack)

    return loop(Trapezoid.unfinished, add_batch, Trapezoid.empty(like), like).log_value()


def log_half_line(log_density: Callable[[Alike], Alike], x: Alike, scale: Values, reach: float = 7.7) -> Alike:
    """log ∫ from `x` to infinity on the side of `scale`'s sign, as far as e^reach scales."""
    xp, (lo, slack) = namespace(x), (-3.3, STRICT) if x.dtype == np.float64 else (-2.7, 10 * STRICT)

    def log_integrand(share: Values) -> Values:
        tau = lo + (reach - lo) * share
        log_distance = tau - xp.exp(-tau)
        return log_density(x[None] + xp.exp(log_distance) * scale[None]) + (log_distance + xp.log1p(xp.exp(-tau)))

    return log_integral(log_integrand, still(x), slack) + xp.log((reach - lo) * magnitude(scale))


def log_tails(log_density: Callable[[Values], Values], x: Values, width: Values) -> tuple[Values, Values]:
    """The logarithms of a unimodal density's mass above and below `x`, each with full relative accuracy.

    The side on which the density falls is integrated, and the other is its complement. `width` is no more than the
    scale on which the density bends.
    """
    xp, step = namespace(x), still(0.25 * width)
    before, here, after = still(log_density(still(x)[None] + step[None] * leading(np.arange(-1, 2), x)))
    falling = ~(after > before)
    rate = abs(after - before) / (2 * step) + xp.sqrt(abs(after - 2 * here + before)) / step
    # A steeper density than this is lost in the rounding of x, and so is its width in the logarithm of the result.
    steepest = 1 / np.finfo(x.dtype).eps ** 2
    scale = 1 / xp.clip(xp.nan_to_num(rate, nan=steepest), 1e-3, steepest)
    near = log_half_line(log_density, x, xp.where(falling, scale, -scale))
    far = log1mexp(near)
    return xp.where(falling, near, far), xp.where(falling, far, near)
