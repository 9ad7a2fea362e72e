"""Data on the host, and the same data on devices in padded chunks of a few fixed sizes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "data"


@dataclass(frozen=True)
class Rows:
    """Columns, and a design for each parameter that has one. A "first" column marks where each unit begins."""

    columns: dict[str, np.ndarray]
    designs: tuple[np.ndarray | None, ...]

    def __len__(self) -> int:
        return len(self.columns["weight"])

    def __getitem__(self, index: Any) -> "Rows":
        columns = {name: column[index] for name, column in self.columns.items()}
        return Rows(columns, tuple(None if design is None else design[index] for design in self.designs))

    def with_columns(self, **columns: np.ndarray) -> "Rows":
        return Rows(self.columns | columns, self.designs)

    def unit_starts(self) -> np.ndarray:
        return np.flatnonzero(self.columns["first"]) if "first" in self.columns else np.arange(len(self))

    def unit_sizes(self) -> np.ndarray:
        return np.diff(self.unit_starts(), append=len(self))

    def slices(self, most: int) -> Iterator[slice]:
        """Runs of at most `most` rows that split no unit. A larger unit is a run of its own."""
        edges = np.append(self.unit_starts(), len(self)) if "first" in self.columns else None
        start = 0
        while start < len(self):
            stop = min(start + most, len(self))
            if edges is not None:
                stop = max(edges[edges.searchsorted(stop, "right") - 1], edges[edges.searchsorted(start, "right")])
            yield slice(start, stop)
            start = stop

    def sample(self, size: int) -> "Rows":
        """About `size` rows, in whole units, drawn the same way every time."""
        if len(self) <= size:
            return self
        rng = np.random.default_rng(0)
        if "first" not in self.columns:
            return self[np.sort(rng.choice(len(self), size, replace=False, shuffle=False))]
        sizes = self.unit_sizes()
        chosen = rng.random(len(sizes)) < size / len(self)
        chosen[0] = True
        return self[np.repeat(chosen, sizes)]


def concatenate(parts: Sequence[Rows]) -> Rows:
    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
    designs = zip(*(part.designs for part in parts), strict=True)
    return Rows(columns, tuple(None if same[0] is None else np.concatenate(same) for same in designs))


class Chunks(NamedTuple):
    columns: dict[str, Array]  # each [chunk, row]; padding repeats a real row, with weight 0
    designs: tuple[Array | None, ...]  # each [chunk, column, row]


class Packed(NamedTuple):
    chunks: Chunks
    spans: list[Array]  # for each part that was packed, [device, first chunk or end]
    slices: list[slice]  # the rows in each chunk of the last part


def aligned_zeros(*shape: int) -> np.ndarray:
    """Aligned, so that a CPU device uses the memory as it is. Pages that are never written are never allocated."""
    buffer = np.zeros(math.prod(shape) + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + math.prod(shape)].reshape(shape)


def lay_out(values: np.ndarray, slices: Sequence[slice], into: np.ndarray, pad: bool) -> None:
    """Copy a column into chunks. Padding is 0, or with `pad` the chunk's last value."""
    for chunk, rows in zip(into, slices, strict=False):
        part = values[rows]
        if part.any():
            chunk[: len(part)] = part
            chunk[len(part) :] = part[-1] if pad else 0


def capacity_for(chunks: int, least: int) -> int:
    """One of few sizes, so that a new number of rows seldom compiles again. Spare chunks cost a CPU no memory."""
    growth = 4 if jax.default_backend() == "cpu" else 2
    while least < chunks:
        least *= growth
    return least


def _fill(
    parts: list[tuple[Rows, list[slice]]], bases: Sequence[np.ndarray | None], width: int, capacity: int
) -> Chunks:
    columns: dict[str, Any] = {name: aligned_zeros(capacity, width) for name in parts[0][0].columns}
    designs: list[Any] = [None if basis is None else aligned_zeros(capacity, basis.shape[1], width) for basis in bases]
    first = 0
    for rows, slices in parts:
        for name, into in columns.items():
            lay_out(rows.columns[name], slices, into[first:], pad=name not in ("weight", "first"))
        for design, basis, into in zip(rows.designs, bases, designs, strict=True):
            if design is None or basis is None:
                continue
            for chunk, run in zip(into[first:], slices, strict=False):
                size = run.stop - run.start
                np.matmul(basis.T, design[run].T, out=chunk[:, :size])
                chunk[:, size:] = chunk[:, size - 1 : size]
        first += len(slices)
    return Chunks(columns, tuple(designs))


def local_devices(mesh: Mesh | None) -> list[Any]:
    return [None] if mesh is None else list(mesh.local_devices)


def pack(
    parts: Sequence[Rows],
    bases: Sequence[np.ndarray | None],
    width: int,
    least_capacity: int,
    mesh: Mesh | None = None,
    agree: Any = max,
) -> Packed:
    """Put each part's rows into chunks of `width`, with each design multiplied by its basis, shared among the devices.

    `agree` takes a list of numbers to their largest, over all processes.
    """
    devices = local_devices(mesh)
    runs = [list(part.slices(width)) for part in parts]
    shares = [[run[d :: len(devices)] for run in runs] for d in range(len(devices))]
    capacity = capacity_for(agree([sum(map(len, share)) for share in shares]), least_capacity)
    pieces = []
    for device, share in zip(devices, shares, strict=True):
        ends = np.cumsum([0, *map(len, share)], dtype=np.int32)
        spans = [ends[None, i : i + 2] for i in range(len(parts))]
        chunks = _fill(list(zip(parts, share, strict=True)), bases, width, capacity)
        pieces.append(jax.device_put((chunks, spans), device, may_alias=True))
    if mesh is None:
        return Packed(pieces[0][0], pieces[0][1], runs[-1])

    def join(*arrays: Array) -> Array:
        shape = (mesh.size * len(arrays[0]), *arrays[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, NamedSharding(mesh, PartitionSpec(AXIS)), list(arrays))

    chunks, spans = jax.tree.map(join, *pieces)
    return Packed(chunks, spans, runs[-1])
