"""Special functions in forms that keep their digits, and their derivatives, at awkward arguments."""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jwc._programs.arrays import Values, broadcast, namespace, on_host, still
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


def polynomial_in_two(exponents: tuple[tuple[int, int], ...], coefficients: Array, x: Array, y: Array) -> Array:
    """The same in two variables, with a coefficient for each pair of `exponents`. Those have no derivative."""
    return _in_two(exponents, (0, 0), lax.stop_gradient(coefficients), x, y)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _in_two(exponents: tuple, orders: tuple[int, int], coefficients: Array, x: Array, y: Array) -> Array:
    by_power_of_x: dict[int, list[Array]] = {}
    for (i, j), coefficient in sorted(
        zip(exponents, jnp.unstack(coefficients, axis=-1), strict=True), key=itemgetter(0)
    ):
        if factor := math.perm(i, orders[0]) * math.perm(j, orders[1]):
            by_power_of_x.setdefault(i, []).append(coefficient if factor == 1 else float(factor) * coefficient)
    return kept(horner([horner(own, y) for own in by_power_of_x.values()], x), y > 9)


@partial(_in_two.defjvp, symbolic_zeros=True)
def _in_two_jvp(exponents: tuple, orders: tuple[int, int], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raised = zip(((orders[0] + 1, orders[1]), (orders[0], orders[1] + 1)), tangents[1:], strict=True)
    parts = [_in_two(exponents, own, *primals) * step for own, step in raised if not isinstance(step, SymbolicZero)]
    return _in_two(exponents, orders, *primals), sum(parts[1:], parts[0])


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
    """log Γ(x), for x > 0. Its derivatives cost a tenth of XLA's, to compile and to run."""
    if on_host(x):
        from scipy.special import gammaln, psi, zeta

        y = still(x)
        return compose(Jet(np.asarray(gammaln(y)), {0: psi(y)}, {(0, 0): zeta(2, y)}, 2), [x])
    # A small x is shifted up to where Stirling's series holds. A longer shift would cost float32 its digits.
    shift = _SHIFT if x.dtype == jnp.float64 else 2
    low = x < shift
    small = select(low, x, 1)
    # x (x + 1) … (x + shift − 1), with the factors paired from the outside in.
    pair = small * (small + (shift - 1))
    rising = math.prod([pair + k * (shift - 1 - k) for k in range(1, shift // 2)], start=pair)
    y = select(low, x + shift, x)
    return (y - 0.5) * log(y) - y + HALF_LOG_TWO_PI + _stirling_series(inverse(y)) - log(select(low, rising, 1))


@unary
def stirling_error(over: Array) -> Array:
    """log Γ(x + 1) − log(√(2πx) (x/e)^x), as a function of 1/x so that x may be infinite."""
    large = over < 1 / _SHIFT
    x = inverse(select(large, 1, over))
    direct = log_gamma(x) - (x - 0.5) * log(x) + x - HALF_LOG_TWO_PI
    return select(large, _stirling_series(select(large, over, 0)), direct)


def _difference(function: Callable[[Any], Any], first: Values, second: Values) -> Any:
    """f(first) − f(second). The two go through one call, which is compiled once."""
    both = function(namespace(first, second).stack(broadcast(first, second)))
    return both[0] - both[1]


def log_rising(count: Values, v: Values) -> Any:
    """Σ log(1 + j v) over the j below `count`, for any v ≥ 0."""
    errors = _difference(stirling_error, v * inverse(1 + count * v), v)
    return log1p_over(count, v) * (1 + (count - 0.5) * v) - count + errors


def log_staying(chances: Values, a: Values, b: Values) -> Any:
    """log(B(a, b + k) / B(a, b)): the chance of passing k chances to leave, under a Beta(a, b) law."""
    chances, a, b = broadcast(chances, a, b)
    return _difference(lambda x: log_rising(chances[None], inverse(x)), b, a + b) - chances * log1p(a / b)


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
