"""Laws and likelihoods on the host: their kernels run as compiled programs, and jets join the results."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache, partial, wraps
from itertools import chain, cycle, islice
from threading import Lock, local
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .arrays import Values, picked
from .curves import Curves
from .interpolation import interpolated
from .jets import Jet, as_jet, combined, compose, order_of, stretched, value_of, variables
from .row_program import run_kernel
from .rowwise import CURVES, INTERPOLATES, QUICK, RUNNER, Rowwise

P = ParamSpec("P")
T = TypeVar("T")
_limiting, _threads = Lock(), local()
_MOST_KEPT = 2**22


def _run_composite(kernel: Rowwise, order: int, moving: list[bool], fixed: Any, values: Sequence[Any]) -> list[Jet]:
    def of_block(values: Sequence[np.ndarray]) -> list[Any]:
        own = (x if moves else value_of(x) for x, moves in zip(variables(values, order), moving, strict=True))
        result = kernel.function(fixed, *own)
        shape = np.broadcast_shapes(*(x.shape for x in values))
        return [stretched(x, shape) for x in (result if isinstance(result, tuple) else [result])]

    shape, block = np.broadcast_shapes(*(x.shape for x in values)), kernel.host_factor * kernel.block
    size = int(np.prod(shape))
    if size <= block:
        return [as_jet(x) for x in of_block(values)]
    runs = np.array_split(np.arange(size), -(-size // block))
    blocks = [of_block([picked(x, shape, np.unravel_index(run, shape)) for x in values]) for run in runs]

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate([stretched(x, run.shape) for x, run in zip(parts, runs, strict=True)]).reshape(shape)

    return [as_jet(combined(joined, *same)) for same in zip(*blocks, strict=True)]


def _run(kernel: Rowwise, fixed: Any, arguments: Sequence[Values]) -> Any:
    order, values = order_of(*arguments), [np.asarray(value_of(x)) for x in arguments]
    if kernel.composite:
        direct = partial(_run_composite, kernel, order, [isinstance(x, Jet) for x in arguments], fixed)
    else:
        direct = partial(run_kernel, kernel, order, fixed)
    interpolates = kernel.cost and QUICK.get() and INTERPOLATES.get()
    jets = interpolated(direct, kernel.cost, kernel.constants, values) if interpolates else direct(values)
    results = [compose(jet, arguments) for jet in jets]
    return results[0] if len(results) == 1 else tuple(results)


@contextmanager
def on_the_host(quick: bool = True) -> Iterator[None]:
    """Within this, laws take NumPy's arrays and jets, in float64 whatever the caller's precision and mesh."""
    with ExitStack() as stack:
        stack.callback(RUNNER.reset, RUNNER.set(_run))
        stack.callback(CURVES.reset, CURVES.set(Curves))
        stack.callback(QUICK.reset, QUICK.set(quick))
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(np.errstate(all="ignore"))
        if jax.sharding.get_abstract_mesh().axis_names:
            stack.enter_context(jax.set_mesh(None))
        yield


def hosted(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with on_the_host():
            return function(*arguments, **options)

    return wrapped


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """The limit is the whole process's, so only one thread at a time sets it and puts it back."""
    with ExitStack() as stack:
        if wanted and _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_blas().limit(limits=1, user_api="blas"))
        yield


def scratch(name: str, *shape: int) -> np.ndarray:
    """This thread's array of that name, to write over. Fresh memory would cost more than the arithmetic done in it."""
    size, kept = math.prod(shape), vars(_threads)
    if size > _MOST_KEPT:
        return np.empty(shape)
    if len(kept.get(name, ())) < size:
        kept[name] = np.empty(size + size // 4)
    return kept[name][:size].reshape(shape)


@cache
def _keep_freed_memory() -> None:
    """glibc hands memory back, to be faulted in again for each chunk, until it has seen a block this large freed."""
    np.empty(31 * 2**20, np.uint8)


def _whether_several(items: Iterable[T]) -> tuple[Iterable[T], bool]:
    """The same items, and whether there are two or more. A new thread for a lone item only slows it."""
    rest = iter(items)
    first = list(islice(rest, 2))
    return chain(iter(first), rest), len(first) > 1  # the iterator lets go of its items once they are read


def in_threads(
    work: Callable[[Any], T], items: Iterable[Any], threads: int, devices: Sequence[Any] = ()
) -> Iterator[T]:
    """`map`, on several cores, with the kernels on each of the `devices` in turn. It reads only a few items ahead."""
    _keep_freed_memory()
    threads = max(threads, len(devices))
    items, several = _whether_several(items) if threads > 1 else (items, False)
    if not (several or devices):
        yield from map(work, items)
        return

    def task(item: Any, device: Any) -> T:
        with jax.enable_x64(True), jax.default_device(device):
            return work(item)

    pool, pending = ThreadPoolExecutor(threads), deque[Future]()
    # Each thread's matrix products would otherwise compete for all the cores.
    with one_blas_thread():
        try:
            for item, device in zip(items, cycle(devices or [jax.default_device.value])):
                pending.append(pool.submit(copy_context().run, task, item, device))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def refined(form: Any, attempt: Callable[[Any], T], failed: Callable[[T], Any], most: int = 99) -> tuple[T, Any]:
    """`attempt(form)`, with ever finer forms of a law or likelihood while it has `failed`; and the last form tried."""
    while failed(result := attempt(form)) and most and (finer := form.finer()) is not None:
        form, most = finer, most - 1
    return result, form
