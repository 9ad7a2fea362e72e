"""The regularised incomplete gamma function in logarithms, with derivatives of any order in both arguments.

The smaller tail is x^a e^−x / Γ(a+1) times an integral of an entire function that falls from 1. One Gauss rule covers
it for every a and x, since its range shrinks with the integrand.
"""

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial.legendre import leggauss

from jwc._programs.arrays import leading
from jwc._programs.elementary import inverse, log, log1p, select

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


def _log_overshoot(a: Array, log_x: Array) -> tuple[Array, Array, Array]:
    """For T ~ Gamma(a): whether x is below the bulk; log E(x − T)₊ if so, else log E(T − x)₊; the digits lost."""
    lower, factor = _factor(a, log_x)
    x = jnp.exp(log_x)
    # Over x^a e^−x / Γ(a+1), they are x − (a − x)(e^factor − 1) and a − (x − a) e^factor.
    whole = select(lower, x, a)
    rest = 1 - select(lower, (a - x) * jnp.expm1(factor), (x - a) * jnp.exp(factor)) * inverse(whole)
    # Far out the difference is lost in rounding, and its limit is exact.
    near_zero, far = x < 1e-13, x > 1e8 * (a + 1)
    rest = select(near_zero, inverse(a + 1), select(far, jnp.exp(-log_x), rest))
    return lower, log_poisson(a, log_x) + select(lower, log_x, log(a)) + log(rest), select(far, 1, 1 / rest)


def log_gamma_stationary(count: Array, shape: Array, log_x: Array) -> Array:
    """log P(N = n) in a window that opens in mid-gap: the second difference in n of E(x − T_n)₊, over the mean gap.

    E(T_n − x)₊ differs from that by a linear function of n, so each term is taken on its smaller side. The result is
    NaN where the difference leaves too few digits.
    """
    count, shape, log_x = jnp.broadcast_arrays(count, shape, log_x)
    n, x = count[None] + leading([-1, 0, 1], count), jnp.exp(log_x)[None]
    weights = select(count[None] > 0, leading([1, -2, 1], count), leading([0, 0, 1], count))
    a = shape[None] * n
    lower, terms, lost = _log_overshoot(select(n > 0, a, 1), log_x[None])
    lower, terms = lower & (n > 0), select(n > 0, terms, -jnp.inf)
    # The middle term's side is the common one, and a term on the other side is brought over to it.
    line = select(lower == lower[1][None], 0, select(lower, a - x, x - a))
    shift = lax.stop_gradient(jnp.maximum(terms, jnp.log(abs(line))).max(axis=0))
    parts = jnp.exp(terms - shift[None]) + line * jnp.exp(-jnp.maximum(shift, -80))[None]
    total = (weights * parts).sum(axis=0)
    value = log(total) + shift - log(shape)
    error = 4 * jnp.finfo(x.dtype).eps * (abs(weights * parts) * (lost + abs(shift)[None])).sum(axis=0) / total
    allowed = 1e-7 if x.dtype == jnp.float64 else 1e-2
    return select(error < allowed * jnp.maximum(1, abs(value)), value, jnp.nan)
