"""The regularised incomplete gamma function in logarithms, with derivatives of any order in both arguments.

The smaller tail is x^a e^−x / Γ(a+1) times an integral of an entire function that falls from 1. One Gauss rule covers
it for every a and x, since its range shrinks with the integrand.
"""

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial.legendre import leggauss

from .elementary import inverse, log, log1p, select
from .quadrature import leading
from .special import excess, log1mexp, log_poisson, stirling_error

_POINTS, _WEIGHTS = leggauss(32)
_DEPTH = 37.0


def _factor(a: Array, log_x: Array) -> tuple[Array, Array]:
    """Whether the lower tail is the one integrated, and the logarithm of that tail over x^a e^−x / Γ(a+1)."""
    x = jnp.exp(log_x)
    lower = x < a + 1
    decay = select(lower, a + 1 - x, x - a)
    d, y, b = lax.stop_gradient((decay, x, a))
    # Where the exponent reaches −_DEPTH, from e^−τ − 1 + τ ≥ τ²/(2 + τ) and e^τ − 1 − τ ≥ τ²/2.
    lower_end = 2 * _DEPTH / (d - _DEPTH / 2 + jnp.hypot(d - _DEPTH / 2, jnp.sqrt(2 * _DEPTH * (d + y))))
    upper_end = 2 * _DEPTH / (d + jnp.hypot(d, jnp.sqrt(2 * _DEPTH) * jnp.sqrt(y)))
    end = select(lower, lower_end, jnp.minimum(upper_end, jnp.log1p((_DEPTH + b * upper_end) / y)))
    tau = end * leading((1 + _POINTS) / 2, end)
    exponent = -decay * tau - x * excess(select(lower, -tau, tau))
    mean = (leading(_WEIGHTS / 2, end) * jnp.exp(exponent)).sum(axis=0)
    return lower, select(lower, log1p(x * end * mean), log(a * mean) + jnp.log(end))


def _both(lower: Array, log_tail: Array) -> tuple[Array, Array]:
    other = log1mexp(log_tail)
    return select(lower, log_tail, other), select(lower, other, log_tail)


def log_gamma_tails(a: Array, log_x: Array) -> tuple[Array, Array]:
    """log P(a, x) and log Q(a, x) = log(1 − P(a, x)), for a > 0."""
    lower, factor = _factor(a, log_x)
    return _both(lower, log_poisson(a, log_x) + factor)


def log_gamma_step(count: Array, shape: Array, log_x: Array) -> Array:
    """log(P(an, x) − P(an + a, x)), with P(0, x) = 1."""
    count, shape, log_x = jnp.broadcast_arrays(count, shape, log_x)
    # A count of 0 needs P(a, x) alone, which is the first term for a count of 1.
    first = shape * jnp.maximum(count, 1)
    both = jnp.stack([first, first + shape])
    lower, factor = _factor(both, log_x[None])
    log_p, log_q = _both(lower, log_poisson(both, log_x[None]) + factor)
    # The ratio of two tails on one side is taken without the −x that they share, which could swamp it.
    errors = stirling_error(inverse(both))
    ratio = (
        shape * (log_x - log(both[1]) + 1)
        - (first + 0.5) * jnp.log1p(1 / jnp.maximum(count, 1))
        + errors[0]
        - errors[1]
    )
    ratio += factor[1] - factor[0]
    larger = select(lower[1], log_p[0], log_q[1])
    gap = select(lower[0], ratio, select(lower[1], log_p[1] - log_p[0], -ratio))
    return select(count > 0, larger + log1mexp(gap), log_q[0])
