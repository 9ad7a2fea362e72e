"""Integrals of positive functions, given as logarithms, by a trapezoid rule that checks itself.

On a smooth integrand that vanishes at both ends, halving the step squares the error. So once two successive sums agree
to `_AGREEMENT`, the finer one is right to about the square of that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jwc._programs.arrays import Values, leading, loop, namespace, still
from jwc._programs.elementary import log, select

from .special import log1mexp

NODES = 24
_AGREEMENT = 2e-6
# Each batch of nodes falls midway between the earlier ones: the van der Corput sequence.
_OFFSETS = np.array([int(f"{batch:07b}"[::-1], 2) / 128 for batch in range(128)])


class _Sum(NamedTuple):
    batches: Values
    shift: Values  # taken from every term's logarithm
    total: Values
    coarse: Values  # the estimate at twice the step
    unsettled: Values


def log_integral(log_integrand: Callable[[Values], Values], like: Values) -> Values:
    """log ∫ over [0, 1], for each element of `like`. NaN where the rule does not settle. Forward mode only."""
    xp, info = namespace(like), np.finfo(like.dtype)
    steps, offsets = leading(np.arange(NODES), like), xp.asarray(_OFFSETS, like.dtype)
    agreement = max(_AGREEMENT, 2 * math.sqrt(info.eps))

    def add_batch(old: _Sum) -> _Sum:
        values, batches = log_integrand((steps + offsets[old.batches]) / NODES), old.batches + 1
        shift = xp.maximum(old.shift, still(values).max(axis=0))
        total = old.total * xp.exp(old.shift - shift) + xp.exp(values - shift[None]).sum(axis=0)
        estimate = xp.log(still(total) / batches.astype(like.dtype)) + shift
        halved = batches & (batches - 1) == 0
        # The second term allows for the rounding of a huge logarithm.
        moved = abs(estimate - old.coarse) > agreement + 1e3 * info.eps * abs(estimate)
        return _Sum(
            batches, shift, total, xp.where(halved, estimate, old.coarse), xp.where(halved, moved, old.unsettled)
        )

    zeros = xp.zeros_like(like)
    start = _Sum(xp.int32(0), zeros + info.min, zeros, zeros + np.inf, zeros == 0)
    end = loop(lambda state: state.unsettled.any() & (state.batches < len(_OFFSETS)), add_batch, start, like)
    return select(end.unsettled, np.nan, log(end.total) + (end.shift - xp.log(NODES * end.batches.astype(like.dtype))))


def log_half_line(log_density: Callable[[Values], Values], x: Values, scale: Values, reach: float = 7.7) -> Values:
    """log ∫ from `x` to infinity on the side of `scale`'s sign, as far as e^reach scales."""
    xp, lo = namespace(x), -3.3

    def log_integrand(share: Values) -> Values:
        tau = lo + (reach - lo) * share
        log_distance = tau - xp.exp(-tau)
        return log_density(x[None] + xp.exp(log_distance) * scale[None]) + (log_distance + xp.log1p(xp.exp(-tau)))

    return log_integral(log_integrand, still(x)) + xp.log((reach - lo) * abs(scale))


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
