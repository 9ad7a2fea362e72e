"""Every choice that depends on the device, made from its kind and its memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache

# With more rows than this, a fit starts from the optimum of a sample, and Hessians cost more than gradients.
MANY_ROWS = 3 * 2**15
_HOST_VALUES = 2**16  # of one array in a pass: long enough to hide Python's overhead, and short enough for the cache
_WORK_SHARE = 0.25  # of a device's memory, for the arrays that a compiled fit makes as it runs


def _power_of_two(most: float) -> int:
    return 1 << max(int(most), 1).bit_length() - 1


@dataclass(frozen=True)
class Plan:
    accelerated: bool  # a GPU or the like, and not a CPU
    memory: int  # bytes
    cores: int  # of the host, that this process may use

    @property
    def block_factor(self) -> int:
        """A CPU wants a kernel's block of rows in its cache, and a GPU wants it long."""
        return 64 if self.accelerated else 1

    def compiles_fit(self, rows: int) -> bool:
        """Whether a compiled loop drives a fit. A CPU is quicker under the host's loop, which uses all of its cores."""
        return self.accelerated and rows > MANY_ROWS

    def host_rows(self, nodes_per_row: int, size: int) -> int:
        """In one chunk of a pass that the host drives."""
        return min(_HOST_VALUES if nodes_per_row == 1 else 10 * _HOST_VALUES // nodes_per_row, max(2**21 // size, 2048))

    def host_lanes(self, rows: int, nodes_per_row: int, size: int) -> int:
        """Replicates that the host drives together, for `size` parameters."""
        return max(1, min(256, _HOST_VALUES // (2 * rows * nodes_per_row), 2**21 // (size * max(rows, size))))

    def run_rows(self, rows: int, size: int, lanes: int) -> int:
        """In one chunk that is sorted into runs. Each has a fixed cost, so they are as few as the cores can share."""
        most = max(2**21 // size, 2048)
        whole = 2 * most if lanes == 1 else most  # a short chunk has room for more lanes at once
        return rows if rows <= whole else -(-rows // (self.cores * -(-rows // (self.cores * most))))

    def run_lanes(self, rows: int, size: int) -> int:
        """`host_lanes`, for rows that are sorted into runs."""
        return max(1, min(40, 3 * 2**20 // max(rows, size * size)))

    @staticmethod
    def _row_bytes(nodes_per_row: int, size: int) -> int:
        """What one row of one lane needs while its Hessian is taken: a few arrays for each parameter and node."""
        return 8 * (6 * size + 256) * nodes_per_row

    def compiled_rows(self, rows: int, nodes_per_row: int, size: int) -> int:
        """In one chunk of a compiled fit."""
        most = _WORK_SHARE * self.memory / self._row_bytes(nodes_per_row, size)
        longest = (2**18 if self.accelerated else 2**13) // _power_of_two(nodes_per_row)
        return _power_of_two(min(most, longest, max(2 * rows - 1, 16)))

    def compiled_lanes(self, rows: int, chunk: int, nodes_per_row: int, size: int) -> int:
        """Replicates in one vmap. Each has its own weights, perhaps its own counts, and its own Hessians."""
        lane = chunk * self._row_bytes(nodes_per_row, size) + 8 * (4 * rows + 16 * size * size)
        return _power_of_two(min(_WORK_SHARE * self.memory / lane, 1024 if self.accelerated else 2**14 // chunk))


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
