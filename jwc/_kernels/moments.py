"""The mean and variance of a renewal count, with no sum cut off at a fixed count."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .layout import MAX_SHAPE, MOMENT_PANELS, MOMENT_SHAPES, MOMENT_SHIFTS, MOMENT_TERMS
from .quadrature import leading
from .rowwise import any_lane, rowwise, take
from .special import horner, log_gamma, powers
from .tables import Table
from .weibull import locate, weibull_lookup

_WINDOW = 28  # counts: where the Weibull moments ripple, the count's standard deviation is below 1.4
_TERMS = 32
_MOST_TERMS = 2**18


def log_asymptotes(log_ratio: Array, log_second: Array, log_third: Array) -> tuple[Array, Array]:
    """log mean and log variance for a long window, from t/μ and the moments E[X²]/μ² and E[X³]/μ³ of a gap X."""
    second = jnp.exp(log_second - log_ratio)
    excess = -jnp.expm1(-log_second)  # the gap's variance over its second moment
    constant = 1.25 * second - 2 / 3 * jnp.exp(log_third - log_second - log_ratio) - 0.5 * jnp.exp(-log_ratio)
    log_mean = log_ratio + jnp.log1p(second / 2 - jnp.exp(-log_ratio))
    return log_mean, log_ratio + log_second + jnp.log(jnp.maximum(excess + constant, 1e-30))


def log_table_reach(shape: Array) -> Array:
    """The log z from which the Weibull asymptotes are exact to rounding, or the moments overflow."""
    return jnp.where(shape < 1, jnp.log(60 + 6 / (shape + 0.005)), math.log(32) + 2.7 * (shape - 1))


def _from_table(moments: Array, log_z: Array, shape: Array) -> Array:
    shape_panel, x_shape = locate(MOMENT_SHAPES, MOMENT_SHIFTS, shape)
    position = MOMENT_PANELS * jnp.log1p(jnp.exp(log_z)) / jnp.log1p(jnp.exp(log_table_reach(shape)))
    panel = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, MOMENT_PANELS - 1)
    basis = powers(x_shape, MOMENT_TERMS)[..., None, :, None]
    if shape.ndim == 0 and position.size > MOMENT_PANELS:
        polynomial = take((moments[shape_panel] * basis[None]).sum(axis=-2), panel.astype(jnp.int32))
    else:
        block = take(moments.reshape(-1, *moments.shape[2:]), shape_panel * MOMENT_PANELS + panel.astype(jnp.int32))
        polynomial = (block * jnp.broadcast_to(basis, block.shape)).sum(axis=-2)
    ratios = horner(jnp.unstack(polynomial, axis=-1), 2 * (position - panel)[..., None] - 1)
    return jnp.moveaxis(ratios, -1, 0) + log_z[None]


def _from_window(table: Table, log_z: Array, shape: Array, log_ratio: Array) -> Array:
    centre = jnp.floor(jnp.exp(lax.stop_gradient(log_ratio)))
    counts = jnp.maximum(centre - _WINDOW // 2, 0)[None] + leading(np.arange(_WINDOW), log_z)
    # In a very short window only the first event counts, and its probability could underflow.
    floor = 0.5 * math.log(jnp.finfo(log_z.dtype).tiny)
    raised = jnp.where(log_z < floor, floor, log_z)
    mass = jnp.exp(weibull_lookup(table, counts, raised[None], shape[None]))
    mass /= mass.sum(axis=0, keepdims=True)  # so that the lookup's own error is not multiplied by the count
    mean = (mass * counts).sum(axis=0)
    return jnp.log(jnp.stack([mean, (mass * (counts - mean[None]) ** 2).sum(axis=0)])) + (log_z - raised)[None]


def _weibull_log_moments(tables: tuple[Array, Table | None], log_z: Array, shape: Array) -> tuple[Array, Array]:
    moments, table = tables
    log_z = jnp.broadcast_to(log_z, jnp.broadcast_shapes(log_z.shape, shape.shape))
    least = MOMENT_SHAPES[1].item()
    inverse = 1 / jnp.where(shape < least, least, shape)
    first, second, third = (log_gamma(1 + k * inverse) for k in (1, 2, 3))
    log_ratio = log_z * inverse - first
    ripples = shape > MOMENT_SHAPES[-1].item()
    # A ripple decays as exp(−2π² (σ/μ)² t/μ).
    settled = jnp.log(1.4 / jnp.expm1(jnp.minimum(second - 2 * first, 1)) + 6)
    long = jnp.where(ripples, log_ratio > settled, log_z > log_table_reach(shape))
    result = _from_table(moments, jnp.where(long | ripples, 0, log_z), jnp.where(ripples, 1, shape))
    if table is not None:
        summed = ripples & ~long
        inputs = jnp.where(summed, log_z, 0), jnp.where(ripples, shape, MAX_SHAPE), jnp.where(summed, log_ratio, 0)
        result = lax.cond(
            any_lane(summed), lambda: jnp.where(summed[None], _from_window(table, *inputs), result), lambda: result
        )
    limits = log_asymptotes(jnp.where(long, log_ratio, 3 * third + 9), second - 2 * first, third - 3 * first)
    mean, variance = (jnp.where(long, limit, value) for limit, value in zip(limits, result, strict=True))
    overflow = long & (shape < least)
    return jnp.where(overflow, jnp.inf, mean), jnp.where(overflow, jnp.inf, variance)


# log mean and log variance. The mass table may be None if no shape is above the moments table's last.
weibull_log_moments = rowwise(_weibull_log_moments, block=1024)


def summed_moments(log_reach: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """Mean and variance from `log_reach(n)` = log P(N ≥ n), summed until the terms vanish. Forward mode only."""
    steps = leading(np.arange(1, _TERMS + 1), like)

    def add_terms(state: tuple) -> tuple:
        done, mean, square, _ = state
        counts = steps + done.astype(like.dtype)
        reach = jnp.exp(log_reach(counts))
        mean, square = mean + reach.sum(axis=0), square + ((2 * counts - 1) * reach).sum(axis=0)
        return done + _TERMS, mean, square, reach[-1] * counts[-1] ** 2 > 1e-15 * square

    zeros = jnp.zeros_like(like)
    start = (jnp.int32(0), zeros, zeros, jnp.ones(like.shape, bool))
    _, mean, square, unfinished = lax.while_loop(lambda s: s[3].any() & (s[0] < _MOST_TERMS), add_terms, start)
    return jnp.where(unfinished, jnp.nan, mean), jnp.where(unfinished, jnp.nan, square - mean * mean)
