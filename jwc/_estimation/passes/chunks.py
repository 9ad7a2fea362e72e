"""Rows as a pass on the host takes them: a chunk at a time, with each design in its orthonormal basis."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jwc._estimation.data.rows import Batches, Rows, picked
from jwc._estimation.runs import sort_into_runs
from jwc._programs.host import in_threads

_AT_ONCE = 4096  # rows, which stay in the cache
_MANY_LEVELS = 2**14  # sorting by an absorbed factor costs what it saves at about this many


class Chunk(NamedTuple):
    place: slice | np.ndarray  # of its rows, among this process's
    columns: dict[str, np.ndarray]  # an offset or a log-time that is all 0 is one number
    designs: tuple[np.ndarray | None, ...]  # each [column, row]
    runs: np.ndarray | None = None  # if the rows are sorted into runs: where each begins, and the last one ends

    @property
    def size(self) -> int:
        return self.columns["weight"].shape[-1]

    @property
    def heads(self) -> np.ndarray:
        """The first row of each unit."""
        return Rows(self.columns, ()).unit_starts()

    def part(self, rows: np.ndarray) -> "Chunk":
        place = self.place.start + rows if isinstance(self.place, slice) else self.place[rows]
        columns = {name: x[..., rows] if x.ndim else x for name, x in self.columns.items()}
        return Chunk(place, columns, tuple(None if x is None else x[:, rows] for x in self.designs))


Pass = Callable[[], Iterator[Chunk]]
# For some lanes and a chunk, the columns in which those lanes differ from the data: each [lane, row].
Changes = Callable[[np.ndarray, Chunk], dict[str, np.ndarray]]
# Each row's location, at a θ near to those that will be tried.
Locate = Callable[[Rows], np.ndarray]


def unchanged(lanes: np.ndarray, chunk: Chunk) -> dict[str, np.ndarray]:
    return {}


def _in_basis(design: np.ndarray, basis: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """[column, row]"""
    if order is not None and isinstance(design, np.ndarray) and not design.flags.c_contiguous:
        return _in_basis(design, basis, None).take(order, axis=1, mode="clip")  # its rows are slow to pick
    result = np.empty((basis.shape[1], design.shape[0]))
    for start in range(0, design.shape[0], _AT_ONCE):
        own = slice(start, start + _AT_ONCE)
        result[:, own] = basis.T @ picked(design, own if order is None else order[own]).T
    return result


def _chunk(rows: Rows, bases: Sequence[np.ndarray | None], place: slice | np.ndarray, locate: Locate | None) -> Chunk:
    zero = {name: np.zeros(()) for name in ("offset", "log_time") if not rows.columns[name].any()}
    columns = {name: column for name, column in rows.columns.items() if name not in zero}
    order, runs = (locate and sort_into_runs(columns, locate(rows.with_columns(**zero)))) or (None, None)
    if order is not None:
        assert isinstance(place, slice)
        columns, place = {name: picked(column, order) for name, column in columns.items()}, place.start + order
    pairs = zip(rows.designs, bases, strict=True)
    designs = tuple(None if x is None or basis is None else _in_basis(x, basis, order) for x, basis in pairs)
    return Chunk(place, columns | zero, designs, runs)


def _sort_key(rows: Rows, by_count: bool) -> np.ndarray | None:
    """What each chunk should have few values of: its counts, or the levels of the largest absorbed factor."""
    if "first" in rows.columns:
        return None
    if by_count:
        return np.minimum(rows.columns["count"], 2**15 - 1).astype(np.int16)
    if not (factors := rows.labels("level")):
        return None
    levels = max(factors, key=np.ptp)
    span = int(np.ptp(levels))
    # NumPy sorts bytes in one pass.
    return ((levels - levels.min()) // (span // 256 + 1)).astype(np.uint8) if span > _MANY_LEVELS else None


def held(
    rows: Rows, bases: Sequence[np.ndarray | None], width: int, locate: Locate | None, threads: int, by_count: bool
) -> Pass:
    """Chunks that stay in memory. Interpolation is done for each count in a chunk, so it can pay to sort `by_count`."""
    places: list = list(rows.slices(width))
    if len(places) > 1 and locate is None and (key := _sort_key(rows, by_count)) is not None:
        order = np.argsort(key, kind="stable")
        places = [order[run] for run in places]
    threads = min(threads, len(places) or 1)
    chunks = list(in_threads(lambda place: _chunk(rows[place], bases, place, locate), places, threads))
    return lambda: iter(chunks)


def streamed(batches: Batches, bases: Sequence[np.ndarray | None], width: int, locate: Locate | None) -> Pass:
    def one_pass() -> Iterator[Chunk]:
        start = 0
        for rows in batches():
            for run in rows.slices(width):
                yield _chunk(rows[run], bases, slice(start + run.start, start + run.stop), locate)
            start += len(rows)

    return one_pass
