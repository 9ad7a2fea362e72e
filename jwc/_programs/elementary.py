"""Elementary functions whose derivatives compile quickly.

XLA compiles a separate kernel for each division, root and logarithm that has several users, and JAX's own rules add a
division at every order. These rules use only products of values that are already there.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import Values, on_host
from .jets import compose, order_of, value_of, variables
from .values import Alike, Elementwise

Function = Callable[[Any], Any]  # written for one engine, or for both


def _with_slope(function: Function, slope: Callable[[Array, Array], Array], host_function: Function) -> Elementwise:
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value = wrapped(*primals)
        return value, slope(primals[0], value) * tangents[0]

    return lambda x: host_function(x) if on_host(x) else wrapped(x)


inverse = _with_slope(lambda x: 1 / x, lambda _, y: -y * y, lambda x: 1 / x)
rsqrt = _with_slope(lambda x: lax.sqrt(x) / x, lambda _, y: -0.5 * y * y * y, lambda x: x**-0.5)
log = _with_slope(lambda x: lax.log(x), lambda x, _: inverse(x), np.log)
log1p = _with_slope(lambda x: lax.log1p(x), lambda x, _: inverse(1 + x), np.log1p)


def unary(function: Function) -> Elementwise:
    """Differentiate a function of one variable once for each order, however many directions pass through it."""

    @cache
    def derivative() -> Elementwise:
        return unary(lambda x: jax.jvp(function, (x,), (lax.full_like(x, 1),))[1])

    def of_jet(x: Values) -> Values:
        return compose(function(*variables([value_of(x)], order_of(x))), [x])

    return _with_slope(jax.jit(function), lambda x, _: derivative()(x), of_jet)


def horner(coefficients: Sequence[Any], x: Alike) -> Alike:
    """The polynomial with these coefficients, lowest power first."""
    result = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def select(condition: Values, yes: Any, no: Any) -> Any:
    """`jnp.where`, without the nested call that each order of differentiation would trace again."""
    if on_host(condition, yes, no):
        return np.where(condition, yes, no)
    dtype = jnp.result_type(yes, no)
    shape = lax.broadcast_shapes(condition.shape, jnp.shape(yes), jnp.shape(no))

    def spread(x: Any) -> Array:
        rank = jnp.ndim(x)
        return lax.broadcast_in_dim(x, shape, range(len(shape) - rank, len(shape)))

    return lax.select(spread(condition), *(spread(lax.convert_element_type(x, dtype)) for x in (yes, no)))


def kept(value: Array, never: Array) -> Array:
    """`value`, computed once. Where `never` holds it is halved, so that must not happen or not matter.

    XLA repeats cheap arithmetic inside each user, even once for each column of a Hessian. It keeps a quotient.
    """
    return value if on_host(value) else value / select(never, 2, 1).astype(value.dtype)


@jax.custom_jvp
def two_asinh(a: Array, b: Array) -> Array:
    """asinh a + asinh b, for the price of one logarithm."""
    above, below = 1.0, 1.0
    for x in (a, b):
        grown = lax.sqrt(x * x + 1) + abs(x)
        above, below = above * select(x < 0, 1, grown), below * select(x < 0, grown, 1)
    return jnp.log(above / below)


@two_asinh.defjvp
def _two_asinh_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    return two_asinh(a, b), rsqrt(a * a + 1) * da + rsqrt(b * b + 1) * db
