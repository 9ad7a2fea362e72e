"""Each row's derivatives in its few arguments: by jets on the host, and by JAX's forward mode in compiled code.

They travel as a list of parts: the value, the slope in each argument, and the bend in each of `pairs`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .arrays import Values, on_host
from .elementary import kept
from .jets import Jet, as_jet, compose, order_of, value_of, variables

_STEP = 2e-3


def pairs(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i + 1)]


def count_parts(size: int, order: int) -> int:
    return 1 + size * (order > 0) + len(pairs(size)) * (order > 1)


def jet_of(parts: Sequence[Any], size: int) -> Jet:
    """From the parts of a function of `size` arguments."""
    slopes, bends = dict(enumerate(parts[1 : 1 + size])), dict(zip(pairs(size), parts[1 + size :], strict=False))
    return Jet(parts[0], slopes, bends, bool(slopes) + bool(bends))


def parts_of(result: Values, size: int, order: int) -> list[Any]:
    jet = as_jet(result)
    slopes = [jet.slopes.get(i, 0.0) for i in range(size) if order > 0]
    return [jet.value, *slopes, *(jet.bends.get(pair, 0.0) for pair in pairs(size) if order > 1)]


def _along(direction: Any, function: Callable[..., Any], *arguments: Array) -> tuple[Any, Any]:
    """A direction is one argument's number, or a step for each."""
    steps = {direction: 1} if isinstance(direction, int) else dict(enumerate(direction))

    def moved(*changed: Array) -> Any:
        return function(*(dict(enumerate(arguments)) | dict(zip(steps, changed, strict=True))).values())

    return jax.jvp(moved, [arguments[i] for i in steps], [jnp.full_like(arguments[i], steps[i]) for i in steps])


def traced_parts(
    function: Callable[..., Any], arguments: Sequence[Any], order: int, together: bool
) -> list[list[Array]]:
    """The parts of each of the function's results.

    The compiler merges repeated arithmetic but not repeated loops. So a function with a loop takes all directions
    `together`.
    """
    size = len(arguments)

    def values(*arguments: Array) -> list[Array]:
        return jax.tree.leaves(function(*arguments))

    def differentiate(*directions: Any) -> Any:
        inner = values if order == 1 else partial(_along, directions[1], values)
        return _along(directions[0], inner, *arguments)

    if order == 0:
        return [[value] for value in values(*arguments)]
    wanted: Sequence[tuple[int, ...]] = pairs(size) if order == 2 else [(i,) for i in range(size)]
    if together:
        stacked = jax.vmap(differentiate)(*np.eye(size)[np.transpose(wanted)])
        found = [jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(len(wanted))]
    else:
        found = [differentiate(*directions) for directions in wanted]
    if order == 1:
        parts = [found[0][0], *(slopes for _, slopes in found)]
    else:
        parts = [found[0][0][0], *(found[wanted.index((i, i))][0][1] for i in range(size)), *(f[1][1] for f in found)]
    # An impossible row that is later masked must not carry NaN along.
    return [[value, *(jnp.where(value == -jnp.inf, 0, x) for x in rest)] for value, *rest in zip(*parts, strict=True)]


def differentiated(function: Callable[..., Values], arguments: Sequence[Values], order: int) -> list[Any]:
    """The parts of a function with one result, on either engine."""
    if on_host(*arguments):
        return parts_of(function(*variables(arguments, order)), len(arguments), order)
    value, *rest = traced_parts(function, arguments, order, together=True)[0]
    return [kept(part, value == -jnp.inf) for part in (value, *rest)]


def log_slope(log_f: Callable[..., Values], *arguments: Values) -> Values:
    """The logarithm of the size of f's slope in its first argument."""
    if not on_host(*arguments):
        value, slope = _along(0, log_f, *map(jnp.asarray, arguments))
        return value + jnp.log(abs(slope))
    size, (x, *others) = len(arguments), map(value_of, arguments)

    def at(shift: float) -> Jet:
        return jet_of(parts_of(log_f(*variables([x + shift, *others], 2)), size, 2), size)

    here, order = at(0), max(order_of(*arguments), 1)
    slope = Jet(here.slopes[0], {i: here.bends[i, 0] for i in range(size)}, {}, 1)
    if order == 2:  # jets hold no third derivatives, so those come from differences
        before, after = at(-_STEP), at(_STEP)
        slope = Jet(
            slope.value, slope.slopes, {k: (after.bends[k] - before.bends[k]) / (2 * _STEP) for k in here.bends}, 2
        )
    else:
        here = Jet(here.value, here.slopes, {}, 1)
    return compose(here + np.log(abs(slope)), arguments)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recall(taken: tuple[int, ...], parts: list[Array], *arguments: Array) -> Array:
    """The derivative in the arguments `taken`."""
    names = [(), *((i,) for i in range(len(arguments))), *pairs(len(arguments))]
    return parts[names.index(tuple(sorted(taken, reverse=True)))]


@partial(_recall.defjvp, symbolic_zeros=True)
def _recall_jvp(taken: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    moving = [(i, step) for i, step in enumerate(tangents[1:]) if not isinstance(step, SymbolicZero)]
    changes = [_recall((*taken, i), *primals) * step for i, step in moving]
    return _recall(taken, *primals), sum(changes[1:], changes[0])


def from_parts(parts: Sequence[Any], arguments: Sequence[Values]) -> Any:
    """A function of `arguments` whose value and derivatives are known already, on either engine."""
    if on_host(parts[0]):
        return compose(jet_of(parts, len(arguments)), arguments)
    return _recall((), list(parts), *arguments)
