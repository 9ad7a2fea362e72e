"""Derivatives and memory for functions in which each row stands alone.

Such a function has one partial derivative per argument and row. `rowwise` takes those in forward mode, so that reverse
mode passes through loops and table lookups at the price of a product, and a Hessian in the coefficients of a
regression comes out as X'WX. It also works through long arrays in blocks that stay in the processor's cache.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from .elementary import select

BLOCK = 8192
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
        return value, [jax.tree.map(lambda y, dy: select(y == -jnp.inf, 0, dy), value, s) for s in slopes]


def _in_blocks(function: Callable[..., Any], block: int, fixed: Any, arguments: tuple[Array, ...]) -> Any:
    shape = jnp.broadcast_shapes(*(x.shape for x in arguments))
    size = math.prod(shape)
    block *= 1 if jax.default_backend() == "cpu" else 128
    if size <= block:
        # Axes are aligned here, so that a function may put an axis of its own in front.
        aligned = (lax.expand_dims(x, range(len(shape) - x.ndim)) if x.ndim else x for x in arguments)
        return function(fixed, *aligned)
    blocks = -(-size // block)
    block = -(-size // blocks)

    def split(x: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(x, shape).ravel(), (0, blocks * block - size), "edge").reshape(blocks, block)

    def one(rows: list[Array | None]) -> Any:
        return function(fixed, *(x.reshape(()) if r is None else r for x, r in zip(arguments, rows, strict=True)))

    results = lax.map(one, [None if x.size == 1 else split(x) for x in arguments])
    return jax.tree.map(lambda y: y.ravel()[:size].reshape(shape), results)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _rowwise(function: Callable[..., Any], block: int, loops: bool, fixed: Any, *arguments: Array) -> Any:
    return _in_blocks(function, block, fixed, arguments)


def _rowwise_jvp(function: Callable[..., Any], block: int, loops: bool, primals: tuple, tangents: tuple) -> tuple:
    moving = tuple(i for i, tangent in enumerate(tangents[1:]) if not isinstance(tangent, SymbolicZero))
    if not moving:
        value = _rowwise(function, block, loops, *primals)
        return value, jax.tree.map(jnp.zeros_like, value)
    value, slopes = _rowwise(_WithPartials(function, moving, loops), block, loops, *primals)

    def chain(*partials: Array) -> Array:
        return reduce(
            add, (p * jnp.broadcast_to(tangents[i + 1], p.shape) for i, p in zip(moving, partials, strict=True))
        )

    return value, jax.tree.map(chain, *slopes)


_rowwise.defjvp(_rowwise_jvp, symbolic_zeros=True)


def rowwise(function: Callable[..., Any], *, block: int = BLOCK, loops: bool = False) -> Callable[..., Any]:
    """Wrap `function(fixed, *arguments)`, whose results have the arguments' broadcast shape.

    `fixed` is a pytree that is neither split nor differentiated. `loops` says that the function holds a costly loop.
    """
    return partial(_rowwise, jax.jit(function), block, loops)


@custom_vmap
def any_lane(flags: Array) -> Array:
    """`flags.any()`, taken over the lanes of a `vmap` too, so that a `cond` on it still runs one branch only."""
    return flags.any()


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(flags), False
