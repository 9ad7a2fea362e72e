"""What this machine offers. `_estimation/passes/routes.py` makes a fit's choices from it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class Plan:
    accelerated: bool  # a GPU or the like, and not a CPU
    memory: int  # bytes
    cores: int  # of the host, that this process may use

    @property
    def block_factor(self) -> int:
        """A CPU wants a kernel's block of rows in its cache, and a GPU wants it long."""
        return 64 if self.accelerated else 1


@cache
def _of_this_machine() -> Plan:
    import jax

    device = jax.local_devices()[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # A CPU does not say. It needs little, since its chunks are sized to its cache.
    return Plan(device.platform != "cpu", (device.memory_stats() or {}).get("bytes_limit", 2**33), min(cores, 8))


_CHOSEN: ContextVar[Plan | None] = ContextVar("plan", default=None)


def current_plan() -> Plan:
    return _CHOSEN.get() or _of_this_machine()


@contextmanager
def following(plan: Plan) -> Iterator[None]:
    token = _CHOSEN.set(plan)
    try:
        yield
    finally:
        _CHOSEN.reset(token)
