"""Elementary functions in forms that keep their digits, and their derivatives, at awkward arguments."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# B_2k / (2k (2k − 1)), with B the Bernoulli numbers. The first term left out is 3e-17 at x = 10.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = 10


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    result = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def powers(x: Array, terms: int) -> Array:
    """1, x, x², … along a new last axis."""
    exponent = lax.iota(jnp.int32, terms)
    x = x[..., None]
    result = jnp.ones((*x.shape[:-1], terms), x.dtype)
    for bit in range((terms - 1).bit_length()):
        result = jnp.where(jnp.broadcast_to(exponent >> bit & 1, result.shape) == 1, result * x, result)
        x = x * x
    return result


def log1mexp(x: Array) -> Array:
    """log(1 − e^x), for x ≤ 0."""
    near = x > -0.7
    return jnp.where(near, jnp.log(-jnp.expm1(jnp.where(near, x, -1))), jnp.log1p(-jnp.exp(jnp.where(near, -1, x))))


def exp_remainder(w: Array) -> Array:
    """(e^w − 1 − w) / w², which is 1/2 at 0."""
    near = abs(w) < 0.25
    far = jnp.where(near, 1, w)
    series = horner([1 / math.factorial(k) for k in range(2, 13)], jnp.where(near, w, 0))
    return jnp.where(near, series, (jnp.expm1(far) - far) / (far * far))


def log1p_over(x: Array, v: Array) -> Array:
    """log(1 + x v) / v, which is x at v = 0."""
    product = x * v
    near = abs(product) < 0.01
    series = horner([(-1) ** k / (k + 1) for k in range(8)], jnp.where(near, product, 0))
    return jnp.where(near, x * series, jnp.log1p(product) / jnp.where(near, 1, v))


@jax.jit
def log_gamma(x: Array) -> Array:
    """log Γ(x), for x > 0. In float64 its derivatives cost a tenth of XLA's, to compile and to run."""
    if x.dtype != jnp.float64:
        return lax.lgamma(x)
    low = x < _SHIFT
    small = jnp.where(low, x, 1)
    # x (x + 1) … (x + 9), with the factors paired from the outside in.
    pair = small * (small + 9)
    rising = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    y = jnp.where(low, x + _SHIFT, x)
    inverse = 1 / y
    stirling = (y - 0.5) * jnp.log(y) - y + HALF_LOG_TWO_PI + inverse * horner(_STIRLING, inverse * inverse)
    return stirling - jnp.log(jnp.where(low, rising, 1))


@jax.jit
def stirling_error(inverse: Array) -> Array:
    """log Γ(x + 1) − log(√(2πx) (x/e)^x), as a function of 1/x so that x may be infinite."""
    large = inverse < 1 / _SHIFT
    x = 1 / jnp.where(large, 1, inverse)
    direct = log_gamma(x) - (x - 0.5) * jnp.log(x) + x - HALF_LOG_TWO_PI
    inverse = jnp.where(large, inverse, 0)
    return jnp.where(large, inverse * horner(_STIRLING, inverse * inverse), direct)


def log_poisson(count: Array, log_mean: Array) -> Array:
    """log(μ^n e^−μ / Γ(n + 1)) for real n ≥ 0, in Loader's form, in which no large terms cancel."""
    n = jnp.where(count > 0, count, 1)
    log_n = jnp.log(n)
    w = log_mean - log_n
    positive = -n * w * w * exp_remainder(w) - stirling_error(1 / n) - 0.5 * log_n - HALF_LOG_TWO_PI
    return jnp.where(count > 0, positive, -jnp.exp(log_mean))
