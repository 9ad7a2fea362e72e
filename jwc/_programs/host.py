"""The setting in which the host computes: its precision, its threads, and the search for a finer form."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache, wraps
from itertools import chain, islice
from threading import Lock
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .compiling import refuse_forked

P = ParamSpec("P")
T = TypeVar("T")
_limiting = Lock()


@contextmanager
def on_the_host() -> Iterator[None]:
    """Within this, laws take NumPy's arrays and jets, in float64 whatever the caller's precision and mesh."""
    with ExitStack() as stack:
        refuse_forked()
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(jax.disable_jit(False))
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


def outside_any_trace(work: Callable[[], T]) -> T:
    """`work` on the host, while the caller may be tracing. A thread of its own knows nothing of that."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(hosted(work)).result()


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


@cache
def _keep_freed_memory() -> None:
    """glibc hands memory back, to be faulted in again for each chunk, until it has seen a block this large freed."""
    np.empty(31 * 2**20, np.uint8)


def _whether_several(items: Iterable[T]) -> tuple[Iterable[T], bool]:
    """The same items, and whether there are two or more. A new thread for a lone item only slows it."""
    rest = iter(items)
    first = list(islice(rest, 2))
    return chain(iter(first), rest), len(first) > 1  # the iterator lets go of its items once they are read


def in_threads(work: Callable[[Any], T], items: Iterable[Any], threads: int) -> Iterator[T]:
    """`map`, on several cores. It reads only a few items ahead."""
    _keep_freed_memory()
    items, several = _whether_several(items) if threads > 1 else (items, False)
    if not several:
        yield from map(work, items)
        return
    device = jax.default_device.value

    def task(item: Any) -> T:
        with jax.enable_x64(True), jax.default_device(device):
            return work(item)

    pool, pending = ThreadPoolExecutor(threads), deque[Future]()
    # Each thread's matrix products would otherwise compete for all the cores.
    with one_blas_thread():
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, task, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def refined(form: Any, attempt: Callable[[Any], T], failed: Callable[[T], Any]) -> T:
    """`attempt(form)`, with ever finer forms of a law or likelihood while it has `failed`."""
    while failed(result := attempt(form)) and (form := form.finer()) is not None:
        pass
    return result
