"""Rows as a pass on the host takes them: a chunk at a time, with each design in its orthonormal basis."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jwc._programs.host import in_threads

from .rows import Batches, Rows


class Chunk(NamedTuple):
    place: slice | np.ndarray  # of its rows, among this process's
    columns: dict[str, np.ndarray]  # an offset or a log-time that is all 0 is one number
    designs: tuple[np.ndarray | None, ...]  # each [column, row]

    @property
    def size(self) -> int:
        return self.columns["weight"].shape[-1]

    @property
    def heads(self) -> np.ndarray:
        """The first row of each unit."""
        return Rows(self.columns, ()).unit_starts()


Pass = Callable[[], Iterator[Chunk]]
# For some lanes and a chunk, the columns in which those lanes differ from the data: each [lane, row].
Changes = Callable[[np.ndarray, Chunk], dict[str, np.ndarray]]


def unchanged(lanes: np.ndarray, chunk: Chunk) -> dict[str, np.ndarray]:
    return {}


def _chunk(rows: Rows, bases: Sequence[np.ndarray | None], place: slice | np.ndarray) -> Chunk:
    zero = {name: np.zeros(()) for name in ("offset", "log_time") if not rows.columns[name].any()}
    pairs = zip(rows.designs, bases, strict=True)
    return Chunk(place, rows.columns | zero, tuple(None if x is None or b is None else b.T @ x.T for x, b in pairs))


def held(rows: Rows, bases: Sequence[np.ndarray | None], width: int, threads: int = 1, by_count: bool = False) -> Pass:
    """Chunks that stay in memory. Interpolation is done for each count in a chunk, so it can pay to sort `by_count`."""
    places: list = list(rows.slices(width))
    if by_count and len(places) > 1:
        order = np.argsort(np.minimum(rows.columns["count"], 2**15 - 1).astype(np.int16), kind="stable")
        places = [order[run] for run in places]
    chunks = list(in_threads(lambda place: _chunk(rows[place], bases, place), places, min(threads, len(places) or 1)))
    return lambda: iter(chunks)


def streamed(batches: Batches, bases: Sequence[np.ndarray | None], width: int) -> Pass:
    def one_pass() -> Iterator[Chunk]:
        start = 0
        for rows in batches():
            for run in rows.slices(width):
                yield _chunk(rows[run], bases, slice(start + run.start, start + run.stop))
            start += len(rows)

    return one_pass
