"""Functions in which each row stands alone.

Such a function has one partial derivative per argument and row. Under JAX, `Rowwise` takes those in forward mode, so
that reverse mode passes through loops and table lookups at the price of a product, and it works through long arrays in
blocks that stay in the processor's cache. Called with the host's arrays, it runs as a program of its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jwc._plan import current_plan

from .arrays import Values, loop, on_host, varying
from .elementary import kept, select
from .interpolation import traced_curves
from .row_program import run_composite, run_kernel

UNSPLIT = 2**40
_NODES_AT_ONCE = 512


@dataclass(frozen=True)
class _WithPartials:
    function: Callable[..., Any]
    moving: tuple[int, ...]
    loops: bool

    def __call__(self, fixed: Any, *arguments: Array) -> tuple[Any, list[Any]]:
        def of_moving(*moved: Array) -> Any:
            replaced = dict(zip(self.moving, moved, strict=True))
            return self.function(fixed, *(replaced.get(i, argument) for i, argument in enumerate(arguments)))

        def steps(direction: Any) -> list[Array]:
            return [jnp.full_like(x, direction[k]) for k, x in enumerate(point)]

        point = [arguments[i] for i in self.moving]
        basis = np.eye(len(point), dtype=point[0].dtype)
        if self.loops and len(point) > 1:
            # The compiler merges repeated arithmetic but not repeated loops, so all directions share one pass.
            value, stacked = jax.vmap(lambda one: jax.jvp(of_moving, point, steps(one)), out_axes=(None, 0))(basis)
            slopes = [jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(len(point))]
        else:
            value, change = jax.linearize(of_moving, *point)
            slopes = [change(*steps(one)) for one in basis]
        return value, [jax.tree.map(_where_finite, value, own) for own in slopes]


def _where_finite(value: Array, slope: Array) -> Array:
    """A row that is impossible or has no value, and that the caller masks, must add no NaN to the gradient."""
    masked = ~(value > -jnp.inf)
    return kept(select(masked, 0, slope), masked)


def _put(start: Array, whole: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, start, axis=0)


def _first_rows(block: int, function: Callable[..., Any], flat: Sequence[Array], used: Any) -> Any:
    """`function(*flat)`, a block at a time, as far as the first rows that are `used`. Scalars serve every row."""

    def one(start: Array) -> Any:
        return function(*(lax.dynamic_slice_in_dim(x, start, block) if x.ndim else x for x in flat))

    def fill(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # The last block is moved back to fit, by both the slice and the update.
        start, results = state
        return start + block, jax.tree.map(partial(_put, start), results, one(start))

    # It is traced once, for the shapes of its results and for the loop.
    one, first, size = jax.jit(one), jnp.zeros((), int), max(x.size for x in flat)
    empty = jax.tree.map(lambda y: jnp.zeros(size, y.dtype), jax.eval_shape(one, first))
    # A scan would hoist each direction's copy of the shared work apart, and the compiler could not merge them again.
    return loop(lambda state: state[0] < used, fill, (first, empty), max(flat, key=jnp.size))[1]


def _without_zeros(block: int, function: Callable[..., Any], flat: Sequence[Array]) -> Any:
    """`function(*flat)` in the rows whose count is positive, and 0 in the others."""
    needed = flat[0] > 0
    (rows,) = jnp.nonzero(needed, size=len(needed))
    results = _first_rows(block, function, [x[rows] if x.ndim else x for x in flat], needed.sum())
    place = jnp.cumsum(needed) - 1
    return jax.tree.map(lambda y: jnp.where(needed, y[place], 0), results)


def _in_blocks(kernel: "Rowwise", function: Callable[..., Any], fixed: Any, *arguments: Array) -> Any:
    shape = jnp.broadcast_shapes(*(x.shape for x in arguments))
    size, block = math.prod(shape), kernel.block * current_plan().block_factor
    if kernel.scalars is not None:
        arguments = (*arguments[: kernel.scalars], *(x.ravel()[0] for x in arguments[kernel.scalars :]))
    on_curves = size >= kernel.curves_from and all(x.size == 1 for x in arguments[2:])
    if size <= block and not on_curves:
        # Axes are aligned here, so that a function may put an axis of its own in front.
        aligned = (lax.expand_dims(x, range(len(shape) - x.ndim)) if x.ndim else x for x in arguments)
        return function(fixed, *aligned)
    flat = [x.reshape(()) if x.size == 1 else jnp.broadcast_to(x, shape).ravel() for x in arguments]
    if on_curves:

        def evaluate(count: Array, location: Array, used: Array) -> Any:
            return _first_rows(
                min(block, size, _NODES_AT_ONCE), partial(function, fixed), [count, location, *flat[2:]], used
            )

        count = lax.expand_dims(arguments[0], range(len(shape) - arguments[0].ndim))
        return traced_curves(evaluate, count, jnp.broadcast_to(arguments[1], shape))
    if kernel.skips_zeros and flat[0].ndim:
        results = _without_zeros(block, partial(function, fixed), flat)
    else:
        results = _first_rows(-(-size // -(-size // block)), partial(function, fixed), flat, size)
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


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def per_row(function: Callable[..., Any], data: Any, *arguments: Array) -> Any:
    """`function(data, *arguments)`, which sums each row's own `data` to a few values.

    While the data have no derivatives, those in the arguments are summed with the values. A further direction then
    costs a product for each row, however long its data are.
    """
    return function(data, *arguments)


@partial(per_row.defjvp, symbolic_zeros=True)
def _per_row_jvp(function: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple:
    if all(isinstance(own, SymbolicZero) for own in jax.tree.leaves(tangents[0])):
        return _rowwise_jvp(function, per_row, False, primals, tangents)
    filled = jax.tree.map(lambda x, dx: jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx, primals, tangents)
    return jax.jvp(function, primals, filled)


@dataclass(frozen=True, eq=False)
class Rowwise:
    """`function(fixed, *arguments)`, whose results have the arguments' broadcast shape.

    `fixed` is a pytree that is neither split nor differentiated.
    """

    function: Callable[..., Any]
    block: int = 8192  # rows at a time
    loops: bool = False  # whether it holds a costly loop
    constants: int = 1  # how many of the first arguments, such as the count, have no derivative
    scalars: int | None = None  # the arguments from this one on have the same value in all rows
    # A composite is made of other such functions, and the host runs it without compiling it.
    composite: bool = False
    host_factor: int = 16  # its block is this many times longer there, where each operation has Python's overhead
    # For the logarithm of a probability, of a count, a location and some extras. From this many rows that share their
    # extras, compiled code reads it and each derivative from curves.
    curves_from: float = math.inf
    skips_zeros: bool = False  # whether it is 0 at a count of 0, so that compiled code can leave those rows out

    @property
    def name(self) -> str:
        module = getattr(self.function, "func", self.function).__module__
        return module.rpartition(".")[2].replace("listing", "weibull").replace("_", " ")

    @cached_property
    def _traced(self) -> Callable[..., Any]:
        return partial(_rowwise, jax.jit(self.function), partial(_in_blocks, self), self.loops)

    def __call__(self, fixed: Any, *arguments: Values) -> Any:
        if on_host(*arguments):
            results = (run_composite if self.composite else run_kernel)(self, fixed, arguments)
            return results[0] if len(results) == 1 else tuple(results)
        constants = map(lax.stop_gradient, arguments[: self.constants])
        return self._traced(fixed, *varying((*constants, *arguments[self.constants :])))
