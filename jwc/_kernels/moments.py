"""The mean and variance of a renewal count, with no sum cut off at a fixed count."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array

from jwc._programs.arrays import Values, broadcast, leading, loop, namespace, patched, still
from jwc._programs.rowwise import Rowwise

from .listing import weibull_lookup
from .special import log_gamma
from .surfaces import read_surface
from .table_layout import MAX_SHAPE, MOMENTS
from .tables import Table

_WINDOW = 28  # counts: where the Weibull moments ripple, the count's standard deviation is below 1.4
TERMS = 32
_MOST_TERMS = 2**18


def log_asymptotes(log_ratio: Values, log_second: Values, log_third: Values) -> tuple[Values, Values]:
    """log mean and log variance for a long window, from t/μ and the moments E[X²]/μ² and E[X³]/μ³ of a gap X."""
    xp = namespace(log_ratio)
    second = xp.exp(log_second - log_ratio)
    excess = -xp.expm1(-log_second)  # the gap's variance over its second moment
    constant = 1.25 * second - 2 / 3 * xp.exp(log_third - log_second - log_ratio) - 0.5 * xp.exp(-log_ratio)
    log_mean = log_ratio + xp.log1p(second / 2 - xp.exp(-log_ratio))
    return log_mean, log_ratio + log_second + xp.log(xp.maximum(excess + constant, 1e-30))


def log_table_reach(shape: Values) -> Values:
    """The log z from which the Weibull asymptotes are exact to rounding, or the moments overflow."""
    xp = namespace(shape)
    return xp.where(shape < 1, xp.log(60 + 6 / (shape + 0.005)), math.log(32) + 2.7 * (shape - 1))


def log_settled(shape: Values) -> Values:
    """The logarithm of the number of mean Weibull gaps from which the asymptotes hold."""
    xp, first, second = namespace(shape), log_gamma(1 + 1 / shape), log_gamma(1 + 2 / shape)
    # A ripple decays as exp(−2π² (σ/μ)² t/μ).
    of_ripples = xp.log(1.4 / xp.expm1(xp.minimum(second - 2 * first, 1)) + 6)
    return xp.where(shape > MOMENTS.shapes[-1].item(), of_ripples, log_table_reach(shape) / shape - first)


def _from_table(table: Array | None, log_z: Values, shape: Values) -> tuple[Values, ...]:
    xp = namespace(log_z)
    position = MOMENTS.panels * xp.log1p(xp.exp(log_z)) / xp.log1p(xp.exp(log_table_reach(shape)))
    return tuple(ratio + log_z for ratio in read_surface(MOMENTS, table, position, shape))


def _from_window(table: Table | None, log_z: Values, shape: Values, log_ratio: Values) -> tuple[Values, ...]:
    xp, log_z = namespace(log_z), broadcast(log_z, shape, log_ratio)[0]
    centre = xp.floor(xp.exp(still(log_ratio)))
    counts = xp.maximum(centre - _WINDOW // 2, 0)[None] + leading(np.arange(_WINDOW), log_z)
    # In a very short window only the first event counts, and its probability could underflow.
    floor = 0.5 * math.log(np.finfo(log_z.dtype).tiny)
    raised = xp.where(log_z < floor, floor, log_z)
    mass = xp.exp(weibull_lookup("mass", table, counts, raised[None], shape[None]))
    mass = mass / mass.sum(axis=0)[None]  # so that the lookup's own error is not multiplied by the count
    mean = (mass * counts).sum(axis=0)
    distance = counts - mean[None]
    return tuple(xp.log(moment) + (log_z - raised) for moment in (mean, (mass * distance * distance).sum(axis=0)))


def _weibull_log_moments(tables: tuple[Array | None, Table | None], log_z: Values, shape: Values) -> tuple:
    xp, log_z, least = namespace(log_z), broadcast(log_z, shape)[0], MOMENTS.shapes[1].item()
    inverse = 1 / xp.where(shape < least, least, shape)
    first, second, third = (log_gamma(1 + k * inverse) for k in (1, 2, 3))
    log_ratio = log_z * inverse - first
    ripples = shape > MOMENTS.shapes[-1].item()
    long = xp.where(ripples, log_ratio > log_settled(still(1 / inverse)), log_z > log_table_reach(shape))
    result = _from_table(tables[0], xp.where(long | ripples, 0.0, log_z), xp.where(ripples, 1.0, shape))
    summed = ripples & ~long & ~xp.isnan(log_z)
    inputs = xp.where(summed, log_z, 0.0), xp.where(ripples, shape, MAX_SHAPE), xp.where(summed, log_ratio, 0.0)
    result = patched(result, summed, partial(_from_window, tables[1]), *inputs)
    limits = log_asymptotes(xp.where(long, log_ratio, 3 * third + 9), second - 2 * first, third - 3 * first)
    lost = xp.where(xp.isnan(log_z), np.nan, xp.where(long & (shape < least), np.inf, 0)).astype(log_z.dtype)
    return tuple(xp.where(long, limit, value) + lost for limit, value in zip(limits, result, strict=True))


# log mean and log variance, given the table of moments and that of the mass.
weibull_log_moments = Rowwise(_weibull_log_moments, block=1024, constants=0, composite=True)


def summed_moments(log_reach: Callable[[Values], Values], like: Values) -> tuple[Values, Values]:
    """Mean and variance from `log_reach(n)` = log P(N ≥ n), summed until the terms vanish. Forward mode only."""
    xp, steps = namespace(like), leading(np.arange(1, TERMS + 1), like)

    def add_terms(state: tuple) -> tuple:
        done, mean, square, _ = state
        counts = steps + done.astype(like.dtype)
        reach = xp.exp(log_reach(counts))
        mean, square = mean + reach.sum(axis=0), square + ((2 * counts - 1) * reach).sum(axis=0)
        return done + TERMS, mean, square, reach[-1] * counts[-1] ** 2 > 1e-15 * square

    zeros = xp.zeros_like(like)
    start = (xp.int32(0), zeros, zeros, zeros == 0)
    _, mean, square, unfinished = loop(lambda s: s[3].any() & (s[0] < _MOST_TERMS), add_terms, start, like)
    return xp.where(unfinished, np.nan, mean), xp.where(unfinished, np.nan, square - mean * mean)
