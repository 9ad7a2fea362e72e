"""A kernel and its derivatives, compiled for a fixed room of rows and run on any number of them."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._plan import current_plan

from .arrays import distinct_values
from .compiling import is_loaded, run_compiled
from .jets import Jet, stretched
from .rowwise import SLOTS, Rowwise

_ROOM = 16384  # rows in one call; the program's loop visits only the steps that hold some
_STEP = 512
_ROOM_WITH_SCALARS = 2048
_threads = threading.local()


def _aligned(make: Callable[[int], np.ndarray], *shape: int) -> np.ndarray:
    """Aligned, so that a CPU device uses the memory as it is. Pages that are never written are never allocated."""
    buffer = make(math.prod(shape) + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + math.prod(shape)].reshape(shape)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)


def _buffer(*shape: int) -> np.ndarray:
    buffers = _threads.__dict__
    return buffers[shape] if shape in buffers else buffers.setdefault(shape, aligned_zeros(*shape))  # type: ignore


def _in_slots(table: Any) -> Any:
    if not isinstance(table, np.ndarray):
        return table
    padded = _buffer(SLOTS, *table.shape[1:])
    padded[: len(table)] = table
    return padded


def _pairs(moving: range) -> list[tuple[int, int]]:
    return [(i, j) for i in moving for j in moving if j <= i]


def _with_derivatives(kernel: Rowwise, order: int, fixed: Any, *arguments: Array) -> list[list[Array]]:
    """For each of the kernel's results: its value, its slope in each argument, and its bend in each pair of them."""
    moving = range(kernel.constants, len(arguments))

    def values(*arguments: Array) -> list[Array]:
        return jax.tree.leaves(kernel.function(fixed, *arguments))

    def along(direction: Any, function: Callable[..., Any], *arguments: Array) -> tuple[Any, Any]:
        """A direction is one argument's number, or a step for each."""
        steps = {direction: 1} if isinstance(direction, int) else {i: direction[i] for i in moving}

        def moved(*changed: Array) -> Any:
            return function(*(dict(enumerate(arguments)) | dict(zip(steps, changed, strict=True))).values())

        return jax.jvp(moved, [arguments[i] for i in steps], [jnp.full_like(arguments[i], steps[i]) for i in steps])

    def one_pass(*directions: Any) -> Any:
        inner = values if order == 1 else partial(along, directions[1], values)
        return along(directions[0], inner, *arguments)

    if order == 0:
        return [[value] for value in values(*arguments)]
    passes: Sequence[tuple[int, ...]] = _pairs(moving) if order == 2 else [(i,) for i in moving]
    if kernel.loops:
        # The compiler merges repeated arithmetic but not repeated loops, so all directions share one pass.
        stacked = jax.vmap(one_pass)(*np.eye(len(arguments))[np.transpose(passes)])
        found = [jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(len(passes))]
    else:
        found = [one_pass(*directions) for directions in passes]
    if order == 1:
        parts = [found[0][0], *(slopes for _, slopes in found)]
    else:
        parts = [found[0][0][0], *(found[passes.index((i, i))][0][1] for i in moving), *(f[1][1] for f in found)]
    # An impossible row that is later masked must not carry NaN along.
    return [[value, *(jnp.where(value == -jnp.inf, 0, x) for x in rest)] for value, *rest in zip(*parts, strict=True)]


def _program(kernel: Rowwise, order: int, step: int, fixed: Any, rows: Array, scalars: Array, used: Array) -> Any:
    if kernel.scalars is not None:
        return _with_derivatives(kernel, order, fixed, *rows, *scalars)
    # Traced once, for the shapes of its results and for the loop.
    block = jax.jit(
        lambda start: _with_derivatives(kernel, order, fixed, *lax.dynamic_slice_in_dim(rows, start, step, 1))
    )

    def fill(state: tuple[Array, Any]) -> tuple[Array, Any]:
        start, results = state
        return start + step, jax.tree.map(lambda x, y: lax.dynamic_update_slice(x, y, [start]), results, block(start))

    first = jnp.zeros_like(used)
    empty = jax.tree.map(lambda _: jnp.zeros(rows.shape[1]), jax.eval_shape(block, first))
    return lax.while_loop(lambda state: state[0] < used, fill, (first, empty))[1]


def _run(kernel: Rowwise, order: int, fixed: Any, rows: Sequence[np.ndarray], scalars: np.ndarray) -> np.ndarray:
    """[result, value or derivative, row]."""
    factor, size = current_plan().block_factor, max(map(np.size, rows))
    room = _ROOM * factor if kernel.scalars is None else min(kernel.block, _ROOM_WITH_SCALARS * factor)
    step = min(kernel.block, _STEP) * factor if kernel.scalars is None else room
    buffer, fixed = _buffer(len(rows), room), jax.tree.map(_in_slots, fixed)
    # A fit's program serves all that follows it, and slopes alone are seldom worth a program of their own.
    if order == 1 and not kernel.loops:
        order = 2
    for higher in range(2, order, -1):
        if is_loaded(_program, (kernel, higher, step), fixed, buffer, scalars, np.int32(0)):
            order = higher
            break
    about, found = f"the {kernel.name} kernel", np.zeros(())
    for start in range(0, size, room):
        used = min(room, size - start)
        for into, values in zip(buffer, rows, strict=True):
            into[:used] = values[start : start + used] if values.ndim else values
        buffer[:, used : used + -used % step] = buffer[:, used - 1, None]
        results = run_compiled(about, _program, (kernel, order, step), fixed, buffer, scalars, np.int32(used))
        found = found if start else np.empty((len(results), len(results[0]), size))
        for into, parts in zip(found, results, strict=True):
            for place, part in enumerate(parts):
                into[place, start : start + used] = np.asarray(part)[:used]
    return found


def run_kernel(kernel: Rowwise, order: int, fixed: Any, values: Sequence[np.ndarray]) -> list[Jet]:
    """Each of the kernel's results, as a jet whose variables are its arguments."""
    shape = np.broadcast_shapes(*(x.shape for x in values))
    rows = [x.reshape(()) if x.size == 1 else stretched(x, shape).reshape(-1) for x in values[: kernel.scalars]]
    if kernel.scalars is None:
        found = _run(kernel, order, fixed, rows, np.zeros(0))
    else:
        scalars, which = distinct_values(*values[kernel.scalars :])
        which, parts = stretched(which, shape).reshape(-1), []
        for number, own in enumerate(np.ascontiguousarray(scalars.T, float)):
            parts.append(_run(kernel, order, fixed, [stretched(x, which.shape)[which == number] for x in rows], own))
        found = np.empty((len(parts[0]), min(part.shape[1] for part in parts), len(which)))
        for number, part in enumerate(parts):
            found[..., which == number] = part[:, : found.shape[1]]
    moving = range(kernel.constants, len(values))
    return [
        Jet(
            value,
            dict(zip(moving, rest, strict=False)),
            dict(zip(_pairs(moving), rest[len(moving) :], strict=False)),
            order,
        )
        for value, *rest in found.reshape(*found.shape[:2], *shape)
    ]
