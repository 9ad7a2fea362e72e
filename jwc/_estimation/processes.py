"""Devices and processes that share a fit."""

import pickle
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .rows import AXIS


def mesh_of(devices: str | Sequence[Any] | None, distributed: bool = False) -> Mesh | None:
    if distributed:
        if devices is not None:
            raise ValueError("a distributed fit uses the devices of every process: leave out devices=")
        if not jax.distributed.is_initialized():
            raise ValueError("distributed=True needs jax.distributed.initialize() to be called first, in each process")
        return Mesh(np.array(jax.devices()), (AXIS,))
    if devices is None:
        return None
    chosen = jax.local_devices() if isinstance(devices, str) and devices == "all" else devices
    if not isinstance(chosen, Sequence) or not chosen or any(device not in jax.local_devices() for device in chosen):
        raise ValueError(f'devices must be "all" or a list from jax.local_devices(), not {devices!r}')
    return Mesh(np.array(chosen), (AXIS,))


def from_every_process(value: Any) -> list[Any]:
    """Each process's `value`, in the order of the processes. All of them must call this together."""
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = np.asarray(process_allgather(np.array(len(message))))
    room = 1 << int(sizes.max()).bit_length()  # few sizes, so few programs
    messages = np.asarray(process_allgather(np.pad(message, (0, room - len(message)))))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(messages, sizes, strict=True)]
