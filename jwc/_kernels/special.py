"""Special functions in forms that keep their digits, and their derivatives, at awkward arguments."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jwc._programs.arrays import Values, namespace, on_host, still
from jwc._programs.elementary import horner, inverse, kept, log, log1p, select, unary
from jwc._programs.jets import Jet, compose

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# B_2k / (2k (2k − 1)), with B the Bernoulli numbers. The first term left out is 3e-17 at x = 10.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = 10


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def polynomial(coefficients: Array, x: Array, order: int = 0) -> Array:
    """Each row's own polynomial, or a derivative of it, for |x| ≤ 1. Coefficients lie along the last axis.

    Each order is a small kernel of its own, which the compiler can vectorise.
    """
    terms = [float(math.perm(k, order)) * c for k, c in enumerate(jnp.unstack(coefficients, axis=-1))][order:]
    return kept(horner(terms, x), x > 9)


@partial(polynomial.defjvp, symbolic_zeros=True)
def _polynomial_jvp(order: int, primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (coefficients, x), (moved, step) = primals, tangents
    parts = [] if isinstance(moved, SymbolicZero) else [polynomial(moved, x, order)]
    parts += [] if isinstance(step, SymbolicZero) else [polynomial(coefficients, x, order + 1) * step]
    return polynomial(coefficients, x, order), sum(parts[1:], parts[0])


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _powers(x: Array, exponents: tuple[int, ...]) -> Array:
    x, result = x[..., None], jnp.ones((*x.shape, len(exponents)), x.dtype)
    for bit in range(max(exponents).bit_length()):
        result = select(np.array(exponents) >> bit & 1 == 1, result * x, result)
        x = x * x
    return result


@_powers.defjvp
def _powers_jvp(exponents: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), factors = primals, np.array(exponents, primals[0].dtype).reshape(*[1] * primals[0].ndim, -1)
    return _powers(x, exponents), factors * _powers(x, tuple(max(e - 1, 0) for e in exponents)) * tangents[0][..., None]


def powers(x: Array, exponents: int | np.ndarray) -> Array:
    """x to each of the exponents, or to each below a number, along a new last axis."""
    return _powers(x, tuple(range(exponents) if isinstance(exponents, int) else exponents.tolist()))


@unary
def log1mexp(x: Array) -> Array:
    """log(1 − e^x), for x ≤ 0."""
    near, xp = x > -0.7, namespace(x)
    return select(near, log(-xp.expm1(select(near, x, -1))), log1p(-xp.exp(select(near, -1, x))))


@unary
def exp_remainder(w: Array) -> Array:
    """(e^w − 1 − w) / w², which is 1/2 at 0."""
    near = abs(w) < 0.25
    far = select(near, 1, w)
    series = horner([1 / math.factorial(k) for k in range(2, 13)], select(near, w, 0))
    over = inverse(far)
    return select(near, series, (namespace(w).exp(far) - 1 - far) * over * over)


@unary
def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at 0."""
    near = abs(x) < 0.01
    series = horner([(-1) ** k / (k + 1) for k in range(8)], select(near, x, 0))
    return select(near, series, log1p(x) * inverse(select(near, 1, x)))


def log1p_over(x: Values, v: Values) -> Values:
    """log(1 + x v) / v, which is x at v = 0."""
    product = x * v
    # Each form's derivatives cancel where the other is used.
    small = product < 1
    return select(small, x * log1p_ratio(select(small, product, 0)), log1p(product) * inverse(select(small, 1, v)))


def log1p_exp_over(log_x: Values, v: Values) -> Values:
    """`log1p_over` for an x that may overflow, and v ≥ 0."""
    xp = namespace(log_x, v)
    if xp is np and (v > 1e-3).all():
        return np.logaddexp(0.0, log_x + np.log(v)) / v
    small = log_x + xp.log(still(v)) < 0
    # At v = 0 the result is x itself. Where that overflows, ∞ × 0 must not make it NaN.
    endless = small & (log_x > math.log(np.finfo(log_x.dtype).max))
    x, v_or_1 = xp.exp(select(small & ~endless, log_x, 0)), select(small, 1, v)
    log_product = select(small, 0, log_x) + log(v_or_1)
    large = (log_product + log1p(xp.exp(-log_product))) * inverse(v_or_1)
    return select(endless, np.inf, select(small, x * log1p_ratio(x * v), large))


def _stirling_series(over: Array) -> Array:
    return over * horner(_STIRLING, over * over)


@unary
def log_gamma(x: Array) -> Array:
    """log Γ(x), for x > 0. In float64 its derivatives cost a tenth of XLA's, to compile and to run."""
    if on_host(x):
        from scipy.special import gammaln, psi, zeta

        y = still(x)
        return compose(Jet(np.asarray(gammaln(y)), {0: psi(y)}, {(0, 0): zeta(2, y)}, 2), [x])
    if x.dtype != jnp.float64:
        return lax.lgamma(x)
    low = x < _SHIFT
    small = select(low, x, 1)
    # x (x + 1) … (x + 9), with the factors paired from the outside in.
    pair = small * (small + 9)
    rising = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    y = select(low, x + _SHIFT, x)
    return (y - 0.5) * log(y) - y + HALF_LOG_TWO_PI + _stirling_series(inverse(y)) - log(select(low, rising, 1))


@unary
def stirling_error(over: Array) -> Array:
    """log Γ(x + 1) − log(√(2πx) (x/e)^x), as a function of 1/x so that x may be infinite."""
    large = over < 1 / _SHIFT
    x = inverse(select(large, 1, over))
    direct = log_gamma(x) - (x - 0.5) * log(x) + x - HALF_LOG_TWO_PI
    return select(large, _stirling_series(select(large, over, 0)), direct)


def log_poisson(count: Array, log_mean: Array) -> Array:
    """log(μ^n e^−μ / Γ(n + 1)) for real n ≥ 0, in Loader's form, in which no large terms cancel."""
    n = select(count > 0, count, 1)
    log_n = log(n)
    w = log_mean - log_n
    positive = -n * excess(w) - stirling_error(inverse(n)) - 0.5 * log_n - HALF_LOG_TWO_PI
    return select(count > 0, positive, -jnp.exp(log_mean))


@jax.custom_jvp
def excess(w: Array) -> Array:
    """e^w − 1 − w"""
    return w * w * exp_remainder(w)


excess.defjvps(lambda tangent, _, w: jnp.expm1(w) * tangent)
