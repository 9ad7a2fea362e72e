"""Functions in which each row stands alone.

Such a function has one partial derivative per argument and row. Under JAX, `Rowwise` takes those in forward mode, so
that reverse mode passes through loops and table lookups at the price of a product, and it works through long arrays in
blocks that stay in the processor's cache. Called with the host's arrays, it runs as a program of its own, and gives jets.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jwc._plan import current_plan

from .arrays import Values, loop, on_host, varying
from .elementary import kept, select
from .row_program import run_composite, run_kernel

UNSPLIT = 2**40


@dataclass(frozen=True)
class _WithPartials:
    function: Callable[..., Any]
    moving: tuple[int, ...]
    loops: bool

    def __call__(self, fixed: Any, *arguments: Array) -> tuple[Any, list[Any]]:
        def along(indices: tuple[int, ...], steps: Any) -> tuple[Any, Any]:
            def of_moving(*moved: Array) -> Any:
                replaced = dict(zip(indices, moved, strict=True))
                return self.function(fixed, *(replaced.get(i, argument) for i, argument in enumerate(arguments)))

            point = [arguments[i] for i in indices]
            return jax.jvp(of_moving, point, [jnp.full_like(x, steps[k]) for k, x in enumerate(point)])

        if self.loops and len(self.moving) > 1:
            # The compiler merges repeated arithmetic but not repeated loops, so all directions share one pass.
            basis = jnp.eye(len(self.moving), dtype=arguments[self.moving[0]].dtype)
            value, stacked = jax.vmap(partial(along, self.moving), out_axes=(None, 0))(basis)
            slopes = [jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(len(self.moving))]
        else:
            passes = [along((i,), [1]) for i in self.moving]
            value, slopes = passes[0][0], [slope for _, slope in passes]
        # An impossible row that the caller masks would otherwise add 0 × ∞ to the gradient.
        return value, [
            jax.tree.map(lambda y, dy: kept(select(y == -jnp.inf, 0, dy), y == -jnp.inf), value, s) for s in slopes
        ]


def _put(start: Array, whole: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, start, axis=0)


def _in_blocks(block: int, function: Callable[..., Any], fixed: Any, *arguments: Array) -> Any:
    shape = jnp.broadcast_shapes(*(x.shape for x in arguments))
    size = math.prod(shape)
    block *= current_plan().block_factor
    if size <= block:
        # Axes are aligned here, so that a function may put an axis of its own in front.
        aligned = (lax.expand_dims(x, range(len(shape) - x.ndim)) if x.ndim else x for x in arguments)
        return function(fixed, *aligned)
    blocks = -(-size // block)
    block = -(-size // blocks)
    flat = [x.reshape(()) if x.size == 1 else jnp.broadcast_to(x, shape).ravel() for x in arguments]

    def one(start: Array) -> Any:
        return function(fixed, *(lax.dynamic_slice_in_dim(x, start, block) if x.ndim else x for x in flat))

    def fill(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # The last block is moved back to fit, by both the slice and the update.
        start, results = state
        return start + block, jax.tree.map(partial(_put, start), results, one(start))

    first = jnp.zeros((), int)
    empty = jax.tree.map(lambda y: jnp.zeros(size, y.dtype), jax.eval_shape(one, first))
    # A scan would hoist each direction's copy of the shared work apart, and the compiler could not merge them again.
    results = loop(lambda state: state[0] < size, fill, (first, empty), flat[0])[1]
    return jax.tree.map(lambda y: y.reshape(shape), results)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _rowwise(function: Callable[..., Any], run: Callable[..., Any], loops: bool, fixed: Any, *arguments: Array) -> Any:
    return run(function, fixed, *arguments)


def _rowwise_jvp(function: Callable[..., Any], run: Callable, loops: bool, primals: tuple, tangents: tuple) -> tuple:
    moving = tuple(i for i, tangent in enumerate(tangents[1:]) if not isinstance(tangent, SymbolicZero))
    if not moving:
        value = _rowwise(function, run, loops, *primals)
        return value, jax.tree.map(jnp.zeros_like, value)
    value, slopes = _rowwise(_WithPartials(function, moving, loops), run, loops, *primals)

    def chain(*partials: Array) -> Array:
        return reduce(
            add, (p * jnp.broadcast_to(tangents[i + 1], p.shape) for i, p in zip(moving, partials, strict=True))
        )

    return value, jax.tree.map(chain, *slopes)


_rowwise.defjvp(_rowwise_jvp, symbolic_zeros=True)


@dataclass(frozen=True, eq=False)
class Rowwise:
    """`function(fixed, *arguments)`, whose results have the arguments' broadcast shape.

    `fixed` is a pytree that is neither split nor differentiated.
    """

    function: Callable[..., Any]
    block: int = 8192  # rows at a time
    loops: bool = False  # whether it holds a costly loop
    constants: int = 1  # how many of the first arguments, such as the count, have no derivative
    scalars: int | None = None  # the arguments from this one on take one value for all rows
    # A composite is made of other such functions, and the host runs it without compiling it.
    composite: bool = False
    host_factor: int = 16  # its block is this many times longer there, where each operation has Python's overhead
    # `shortcut(direct, *arguments)` is a quicker way to `direct(*arguments)` in compiled code. It is never
    # differentiated: `direct` then gives the partial derivatives too.
    shortcut: Callable[..., Any] | None = None

    @property
    def name(self) -> str:
        module = getattr(self.function, "func", self.function).__module__
        return module.rpartition(".")[2].replace("listing", "weibull").replace("_", " ")

    @cached_property
    def _traced(self) -> Callable[..., Any]:
        def run(function: Callable[..., Any], fixed: Any, *arguments: Array) -> Any:
            direct = partial(_in_blocks, self.block, function, fixed)
            return direct(*arguments) if self.shortcut is None else self.shortcut(direct, *arguments)

        return partial(_rowwise, jax.jit(self.function), run, self.loops)

    def __call__(self, fixed: Any, *arguments: Values) -> Any:
        if on_host(*arguments):
            results = (run_composite if self.composite else run_kernel)(self, fixed, arguments)
            return results[0] if len(results) == 1 else tuple(results)
        constants = map(lax.stop_gradient, arguments[: self.constants])
        return self._traced(fixed, *varying((*constants, *arguments[self.constants :])))


def with_derivatives(orders: list[Array], x: Array) -> Array:
    """[row, ...]: a function of each row's `x`, of which `orders` holds the value and the first two derivatives."""

    def jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        slope = with_derivatives(primals[0][1:], primals[1])
        return recall(*primals), slope * tangents[1][..., None]

    recall = jax.custom_jvp(lambda orders, x: orders[0])
    recall.defjvp(jvp)
    return recall(orders, x)


class Prepared:
    """Work on a scalar that all rows share, `function(fixed, x)`, done once with its first two derivatives.

    Inside a rowwise function each direction would repeat it. XLA moves those copies out of a loop before it looks for
    repeats, and so goes on to repeat the rows' work too.
    """

    def __init__(self, function: Callable[[Any, Array], Any]) -> None:
        self._function = function
        self.prepare = jax.jit(
            lambda fixed, x: [self._derivative(order, fixed, lax.stop_gradient(x)) for order in range(3)]
        )

    def _derivative(self, order: int, fixed: Any, x: Array) -> Any:
        if order == 0:
            return self._function(fixed, x)
        return jax.jvp(partial(self._derivative, order - 1, fixed), (x,), (jnp.ones_like(x),))[1]

    def at(self, prepared: list[Any], fixed: Any, x: Array, order: int = 0) -> Any:
        """`function(fixed, x)`, given what `prepare` made of the same arguments."""
        if order == len(prepared):
            return self._derivative(order, fixed, x)

        def jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
            slopes = self.at(primals[0], primals[1], primals[2], order + 1)
            return recall(*primals), jax.tree.map(lambda slope: slope * tangents[2], slopes)

        recall = jax.custom_jvp(lambda prepared, fixed, x: prepared[order])
        recall.defjvp(jvp)
        return recall(prepared, fixed, x)
