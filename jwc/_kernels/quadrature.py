"""Integrals of positive functions, given as logarithms, by a trapezoid rule that checks itself.

On a smooth integrand that vanishes at both ends, halving the step squares the error. So once two successive sums agree
to `_AGREEMENT`, the finer one is right to about the square of that.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import log, select
from .special import log1mexp

NODES = 24
_AGREEMENT = 2e-6
# Each batch of nodes falls midway between the earlier ones: the van der Corput sequence.
_OFFSETS = np.array([int(f"{batch:07b}"[::-1], 2) / 128 for batch in range(128)])


def leading(values: np.ndarray, like: Array) -> Array:
    """A vector laid along a new axis in front of those of `like`."""
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


def log_integral(log_integrand: Callable[[Array], Array], like: Array) -> Array:
    """log ∫ over [0, 1], for each element of `like`. NaN where the rule does not settle. Forward mode only."""
    steps, offsets = leading(np.arange(NODES), like), jnp.asarray(_OFFSETS, like.dtype)
    info = jnp.finfo(like.dtype)
    agreement = max(_AGREEMENT, 2 * math.sqrt(info.eps))

    def add_batch(state: tuple) -> tuple:
        batch, shift, total, coarse, unsettled = state
        values = log_integrand((steps + offsets[batch]) / NODES)
        new_shift = jnp.maximum(shift, lax.stop_gradient(values).max(axis=0))
        total = total * jnp.exp(shift - new_shift) + jnp.exp(values - new_shift).sum(axis=0)
        batch += 1
        estimate = jnp.log(lax.stop_gradient(total) / batch.astype(like.dtype)) + new_shift
        halved = batch & (batch - 1) == 0
        # The second term allows for the rounding of a huge logarithm.
        moved = abs(estimate - coarse) > agreement + 1e3 * info.eps * abs(estimate)
        return batch, new_shift, total, jnp.where(halved, estimate, coarse), jnp.where(halved, moved, unsettled)

    start = (jnp.int32(0), jnp.full_like(like, info.min), jnp.zeros_like(like), jnp.full_like(like, jnp.inf))
    batch, shift, total, _, unsettled = lax.while_loop(
        lambda state: state[4].any() & (state[0] < len(_OFFSETS)), add_batch, (*start, jnp.ones(like.shape, bool))
    )
    return select(unsettled, jnp.nan, log(total) + (shift - jnp.log(NODES * batch.astype(like.dtype))))


def log_tails(log_density: Callable[[Array], Array], x: Array, width: Array) -> tuple[Array, Array]:
    """The logarithms of a unimodal density's mass above and below `x`, each with full relative accuracy.

    The side on which the density falls is integrated, and the other is its complement. `width` is no more than the
    scale on which the density bends.
    """
    step = lax.stop_gradient(0.25 * width)
    before, here, after = lax.stop_gradient(log_density(lax.stop_gradient(x) + step * leading(np.arange(-1, 2), x)))
    falling = ~(after > before)
    rate = abs(after - before) / (2 * step) + jnp.sqrt(abs(after - 2 * here + before)) / step
    # A steeper density than this is lost in the rounding of x, and so is its width in the logarithm of the result.
    steepest = 1 / jnp.finfo(x.dtype).eps ** 2
    scale = 1 / jnp.clip(jnp.nan_to_num(rate, nan=steepest), 1e-3, steepest)
    lo, hi = -3.3, 7.7

    def log_integrand(share: Array) -> Array:
        tau = lo + (hi - lo) * share
        log_distance = tau - jnp.exp(-tau)
        distance = jnp.exp(log_distance) * jnp.where(falling, scale, -scale)
        return log_density(x + distance) + log_distance + jnp.log1p(jnp.exp(-tau))

    near = log_integral(log_integrand, x) + jnp.log((hi - lo) * scale)
    far = log1mexp(near)
    return jnp.where(falling, near, far), jnp.where(falling, far, near)
