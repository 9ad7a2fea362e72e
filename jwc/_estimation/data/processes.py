"""Devices and processes that share a fit."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
# From this process's value to those of all, in their order. All of them must call it together.
Gather = Callable[[Any], list[Any]]
AXIS = "data"


def alone(value: Any) -> list[Any]:
    """The `Gather` of a single process."""
    return [value]


def from_every_process(value: Any) -> list[Any]:
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = np.asarray(process_allgather(np.array(len(message))))
    room = 1 << int(sizes.max()).bit_length()  # few sizes, so few programs
    messages = np.asarray(process_allgather(np.pad(message, (0, room - len(message)))))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(messages, sizes, strict=True)]


def together(gather: Gather, work: Callable[[], T]) -> T:
    """Do work that may fail in one process only. All then raise the same error, so that none waits for ever."""
    if gather is alone:
        return work()
    failure = None
    try:
        result = work()
    except Exception as error:
        kinds = FileNotFoundError, OSError, ImportError, MemoryError, TypeError
        failure = next((kind for kind in kinds if isinstance(error, kind)), ValueError), str(error)
    for process, found in enumerate(gather(failure)):
        if found is not None:
            raise found[0](f"process {process} failed: {found[1]}")
    return result


def summed(gather: Gather, work: Callable[[], Sequence[Any]]) -> list[Any]:
    """The sums over all processes of what `work` gives in each."""
    return [sum(same[1:], same[0]) for same in zip(*gather(together(gather, work)), strict=True)]


def rows_before(gather: Gather, rows: int) -> int:
    """Those that the processes before this one hold."""
    if gather is alone:
        return 0
    import jax

    return sum(gather(rows)[: jax.process_index()])


def mesh_of(devices: str | Sequence[Any] | None, distributed: bool = False) -> Any:
    import jax

    if distributed:
        if devices is not None:
            raise ValueError("a distributed fit uses the devices of every process: leave out devices=")
        if not jax.distributed.is_initialized():
            raise ValueError("distributed=True needs jax.distributed.initialize() to be called first, in each process")
        return jax.sharding.Mesh(np.array(jax.devices()), (AXIS,))
    if devices is None:
        return None
    chosen = jax.local_devices() if isinstance(devices, str) and devices == "all" else devices
    if not isinstance(chosen, Sequence) or not chosen or any(device not in jax.local_devices() for device in chosen):
        raise ValueError(f'devices must be "all" or a list from jax.local_devices(), not {devices!r}')
    return jax.sharding.Mesh(np.array(chosen), (AXIS,))
