"""A kernel, called with the host's arrays or jets. It is compiled with its derivatives for a fixed room of rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._plan import current_plan

from .arrays import Values, distinct_values, picked
from .compiling import is_loaded, run_compiled
from .derivatives import from_parts, traced_parts
from .jets import Jet, combined, compose, order_of, stretched, value_of, variables

SLOTS = 16384  # a table that the host makes for one call has at most this many, along its first axis
_ROOM = 16384  # rows in one call; the program's loop visits only the steps that hold some
_STEP = 512
_STEP_WITH_SCALARS = 2048  # whose work on the scalars is done again in each step
_spare_buffers: dict[tuple[int, ...], list[np.ndarray]] = {}


class Kernel(Protocol):
    """`Rowwise` is one, and explains these."""

    @property
    def function(self) -> Callable[..., Any]: ...
    @property
    def name(self) -> str: ...
    @property
    def block(self) -> int: ...
    @property
    def loops(self) -> bool: ...
    @property
    def constants(self) -> int: ...
    @property
    def scalars(self) -> int | None: ...
    @property
    def host_factor(self) -> int: ...


def _aligned(make: Callable[[int], np.ndarray], *shape: int) -> np.ndarray:
    """Aligned, so that a CPU device uses the memory as it is. Pages that are never written are never allocated."""
    buffer = make(math.prod(shape) + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + math.prod(shape)].reshape(shape)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)


@contextmanager
def _borrowed(*shape: int) -> Iterator[np.ndarray]:
    """A buffer that no other thread has. It is used again, since the first writing of new memory is slow."""
    spare = _spare_buffers.setdefault(shape, [])
    try:
        buffer = spare.pop()
    except IndexError:
        buffer = aligned_zeros(*shape)
    yield buffer
    spare.append(buffer)


def _in_slots(stack: ExitStack, table: Any) -> Any:
    if not isinstance(table, np.ndarray):
        return table
    padded = stack.enter_context(_borrowed(SLOTS, *table.shape[1:]))
    padded[: len(table)] = table
    return padded


def _with_derivatives(kernel: Kernel, order: int, fixed: Any, *arguments: Array) -> list[list[Array]]:
    function = partial(kernel.function, fixed, *arguments[: kernel.constants])
    return traced_parts(function, arguments[kernel.constants :], order, together=kernel.loops)


def _program(kernel: Kernel, order: int, step: int, fixed: Any, rows: Array, scalars: Array, used: Array) -> Any:
    # Traced once, for the shapes of its results and for the loop.
    block = jax.jit(
        lambda start: _with_derivatives(kernel, order, fixed, *lax.dynamic_slice_in_dim(rows, start, step, 1), *scalars)
    )

    def fill(state: tuple[Array, Any]) -> tuple[Array, Any]:
        start, results = state
        return start + step, jax.tree.map(lambda x, y: lax.dynamic_update_slice(x, y, [start]), results, block(start))

    first = jnp.zeros_like(used)
    empty = jax.tree.map(lambda _: jnp.zeros(rows.shape[1]), jax.eval_shape(block, first))
    return lax.while_loop(lambda state: state[0] < used, fill, (first, empty))[1]


def _run(kernel: Kernel, order: int, fixed: Any, rows: Sequence[np.ndarray], scalars: np.ndarray) -> np.ndarray:
    """[result, value or derivative, row]."""
    size = max(map(np.size, rows))
    # An accelerator wants a long block, but a few rows must not be sent to it in one.
    factor = current_plan().block_factor if size > 8 * _ROOM else 1
    room, step = _ROOM * factor, min(kernel.block, _STEP if kernel.scalars is None else _STEP_WITH_SCALARS) * factor
    with ExitStack() as stack:
        buffer, fixed = stack.enter_context(_borrowed(len(rows), room)), jax.tree.map(partial(_in_slots, stack), fixed)
        return _through(buffer, kernel, order, step, fixed, rows, scalars)


def _through(
    buffer: np.ndarray,
    kernel: Kernel,
    order: int,
    step: int,
    fixed: Any,
    rows: Sequence[np.ndarray],
    scalars: np.ndarray,
) -> np.ndarray:
    size, room = max(map(np.size, rows)), buffer.shape[1]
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


def run_kernel(kernel: Kernel, fixed: Any, arguments: Sequence[Values]) -> list[Values]:
    """Each of the kernel's results."""
    order, values = order_of(*arguments), [np.asarray(value_of(x)) for x in arguments]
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
    return [from_parts(parts, arguments[kernel.constants :]) for parts in found.reshape(*found.shape[:2], *shape)]


def run_composite(kernel: Kernel, fixed: Any, arguments: Sequence[Values]) -> list[Values]:
    """The same for a function that is made of other kernels. The host runs it as it is, a block at a time."""
    order, values = order_of(*arguments), [np.asarray(value_of(x)) for x in arguments]

    def of_block(values: Sequence[np.ndarray]) -> list[Values]:
        own = zip(variables(values, order), arguments, strict=True)
        result = kernel.function(fixed, *(x if isinstance(given, Jet) else value_of(x) for x, given in own))
        shape = np.broadcast_shapes(*(x.shape for x in values))
        return [stretched(x, shape) for x in (result if isinstance(result, tuple) else [result])]

    shape, block = np.broadcast_shapes(*(x.shape for x in values)), kernel.host_factor * kernel.block
    size = math.prod(shape)
    if size <= block:
        return [compose(result, arguments) for result in of_block(values)]
    pieces = np.array_split(np.arange(size), -(-size // block))
    blocks = [of_block([picked(x, shape, np.unravel_index(rows, shape)) for x in values]) for rows in pieces]

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([stretched(x, rows.shape) for x, rows in zip(parts, pieces, strict=True)]).reshape(shape)

    return [compose(combined(joined, *same), arguments) for same in zip(*blocks, strict=True)]
