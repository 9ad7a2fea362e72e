"""Rows on devices, in padded chunks of a few fixed sizes, for a compiled fit."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jwc._estimation.data.processes import AXIS
from jwc._estimation.data.rows import Rows
from jwc._programs.row_program import aligned_zeros


class Chunks(NamedTuple):
    columns: dict[str, Array]  # each [chunk, row]; padding repeats a real row, with weight 0
    designs: tuple[Array | None, ...]  # each [chunk, column, row]


class Packed(NamedTuple):
    chunks: Chunks
    used: Array  # the number of chunks that hold rows, on each device
    slices: list[slice]  # the rows in each chunk


def lay_out(values: np.ndarray, slices: Sequence[slice], into: np.ndarray, pad: bool) -> None:
    """Copy a column into chunks. Padding is 0, or with `pad` the chunk's last value."""
    for chunk, rows in zip(into, slices, strict=False):
        part = values[rows]
        if part.any():
            chunk[: len(part)] = part
            chunk[len(part) :] = part[-1] if pad else 0


def _fill(rows: Rows, slices: list[slice], bases: Sequence[np.ndarray | None], width: int, capacity: int) -> Chunks:
    columns: dict[str, Any] = {name: aligned_zeros(capacity, width) for name in rows.columns}
    designs: list[Any] = [None if basis is None else aligned_zeros(capacity, basis.shape[1], width) for basis in bases]
    for name, into in columns.items():
        lay_out(rows.columns[name], slices, into, pad=name not in ("weight", "first"))
    for design, basis, into in zip(rows.designs, bases, designs, strict=True):
        for chunk, run in () if design is None or basis is None else zip(into, slices, strict=False):
            size = run.stop - run.start
            np.matmul(basis.T, design[run].T, out=chunk[:, :size])  # type: ignore[union-attr, index]
            chunk[:, size:] = chunk[:, size - 1 : size]
    return Chunks(columns, tuple(designs))


def pack(rows: Rows, bases: Sequence[np.ndarray | None], width: int, mesh: Mesh | None, gather: Callable) -> Packed:
    """Put the rows into chunks of `width`, with each design multiplied by its basis, shared among the devices."""
    devices, slices = [None] if mesh is None else list(mesh.local_devices), list(rows.slices(width))
    shares = [slices[d :: len(devices)] for d in range(len(devices))]
    # A power of 2, so that a new number of rows seldom compiles again.
    capacity = 1 << (max(gather(len(shares[0]))) - 1).bit_length()
    pieces = [
        jax.device_put((_fill(rows, own, bases, width, capacity), np.array([len(own)])), device, may_alias=True)
        for device, own in zip(devices, shares, strict=True)
    ]

    def join(*arrays: Array) -> Array:
        if mesh is None:
            return arrays[0]
        shape = (mesh.size * len(arrays[0]), *arrays[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, NamedSharding(mesh, PartitionSpec(AXIS)), list(arrays))

    chunks, used = jax.tree.map(join, *pieces)
    return Packed(chunks, used, slices)
