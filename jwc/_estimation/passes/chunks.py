"""Rows as a pass takes them: a chunk at a time, with each design in its orthonormal basis."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jwc._estimation.data.rows import Batches, Rows, picked
from jwc._programs.arrays import distinct
from jwc._programs.host import in_threads
from jwc._programs.row_program import aligned_zeros

from .routes import LEAST_ROOM, Route, coarse_class, size_class

T = TypeVar("T")
Designs = tuple[Any, ...]  # for each predictor: [column, row], or None if it is one number for all rows
_AT_ONCE = 4096  # rows, which stay in the cache
_MANY_LEVELS = 2**14  # sorting by an absorbed factor costs what it saves at about this many
LABELS = ("cluster:", "level:", "effect:", "start", "stretch", "unit", "delay")  # columns that no program reads


class Padded(NamedTuple):
    """A chunk as a program takes it, with zeros in its spare rows and columns."""

    columns: dict[str, Any]
    designs: Designs
    wanted: Any = None  # as in `unit_sums`


def padded(values: np.ndarray, room: int) -> np.ndarray:
    """[..., row]. Pages of zeros are never written, and so take no memory."""
    shape = (*values.shape[:-1], room)
    whole = np.zeros(shape, np.int32) if values.dtype == np.int32 else aligned_zeros(*shape)
    if values.ndim:
        whole[..., : values.shape[-1]] = values
    return whole


def _empty_design(columns: int, room: int, tied: bool) -> np.ndarray:
    """Spare columns let the next data set use the same program. They cost most where lone rows are many."""
    if tied:
        return aligned_zeros(size_class(columns, 8), room)
    if room > 2**15:
        return aligned_zeros(max(columns + -columns % 4, 8) if columns > 1 else 1, room)
    return aligned_zeros(size_class(columns, 12) if columns > 1 else 1, room)


def without_nothings(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A sequence that has no holes, or no ages, takes a smaller program."""
    optional = ("hole", "age") if "hole" in columns else ()
    return {name: x for name, x in columns.items() if name not in optional or x.any()}


@dataclass(frozen=True, eq=False)
class Chunk:
    place: slice | np.ndarray  # of its rows, among this process's
    own_columns: dict[str, np.ndarray]  # an offset or a log-time that is all 0 is one number
    designs: Designs
    room: int  # for its rows, in a program
    padded_designs: Designs = ()  # of which `designs` are views, if it is known that a program will take them
    changed: dict[str, np.ndarray] = field(default_factory=dict)  # [lane, row]: where some lanes differ from the data
    _kept: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        return self.own_columns | self.changed

    @property
    def size(self) -> int:
        return len(self.own_columns["count"])

    @property
    def heads(self) -> np.ndarray:
        """The first row of each unit."""
        return Rows(self.own_columns, ()).unit_starts()

    @property
    def longest(self) -> int:
        """The most rows in a unit."""
        return self.kept(
            "longest", lambda: int(np.diff(self.heads, append=self.size).max()) if "first" in self.own_columns else 1
        )

    @property
    def levels(self) -> list[np.ndarray]:
        """Each row's, for each absorbed factor."""
        return Rows(self.own_columns, ()).labels("level")

    def kept(self, name: Any, make: Callable[[], T]) -> T:
        """Something that is made once, and is the same in all lanes."""
        return self._kept[name] if name in self._kept else self._kept.setdefault(name, make())

    @property
    def touched(self) -> tuple[np.ndarray, np.ndarray]:
        """The levels that its rows have, and [factor, row]: each row's place among those."""

        def find() -> tuple[np.ndarray, np.ndarray]:
            present, places = distinct(np.array(self.levels))
            return present, places.astype(np.int32)

        return self.kept("touched", find)

    @property
    def colours(self) -> tuple[np.ndarray, np.ndarray]:
        """[colour, row]: the rows of a unit have one colour if they have the same absorbed levels. And the same, for
        only the first row of each colour in each unit."""

        def find() -> tuple[np.ndarray, np.ndarray]:
            unit = np.cumsum(self.own_columns["first"]).astype(int)
            _, leaders, group = np.unique([unit, *self.levels], axis=1, return_index=True, return_inverse=True)
            colour = group.ravel() - np.searchsorted(unit[leaders], unit)
            colours = 1.0 * (colour == np.arange(size_class(int(colour.max()) + 1, 8))[:, None])
            return colours, colours * np.isin(np.arange(self.size), leaders)

        return self.kept("colours", find)

    @property
    def program_columns(self) -> dict[str, np.ndarray]:
        return {name: x for name, x in self.own_columns.items() if not name.startswith(LABELS)}

    def edges(self, block: int) -> np.ndarray:
        """Where blocks of at most this many rows begin and end. They split no unit, and the last edge is repeated."""

        def find() -> np.ndarray:
            rows = Rows({name: self.own_columns[name] for name in ("weight", "first") if name in self.own_columns}, ())
            stops = [own.stop for own in rows.slices(block)]
            return np.array([0, *stops, *stops[-1:] * (2 * self.room // block + 1 - len(stops))], np.int32)

        return self.kept(("edges", block), find)

    def seen_by(self, changed: dict[str, np.ndarray]) -> "Chunk":
        return replace(self, changed=changed) if changed else self

    def part(self, rows: np.ndarray) -> "Chunk":
        place = self.place.start + rows if isinstance(self.place, slice) else self.place[rows]
        columns, changed = (
            {name: x[..., rows] if x.ndim else x for name, x in own.items()} for own in (self.own_columns, self.changed)
        )
        designs = tuple(None if x is None else x[:, rows] for x in self.designs)
        return Chunk(place, columns, designs, self.room, changed=changed)

    def _padded_design(self, design: np.ndarray) -> np.ndarray:
        whole = _empty_design(len(design), self.room, "first" in self.own_columns)
        whole[: len(design), : self.size] = design
        return whole

    def on_device(self) -> Padded:
        def make() -> Padded:
            columns = {name: padded(x, self.room) for name, x in self.program_columns.items()}
            columns |= {"colours": padded(self.colours[0], self.room)} if self.levels and "first" in columns else {}
            columns |= {"levels": padded(self.touched[1], self.room)} if self.levels else {}
            designs = self.padded_designs or tuple(x if x is None else self._padded_design(x) for x in self.designs)
            return jax.device_put(Padded(columns, designs), may_alias=True)

        return self.kept(("on device", jax.default_device.value), make)


Pass = Callable[[], Iterator[Chunk]]
# For some lanes and a chunk, the columns in which those lanes differ from the data: each [lane, row].
Changes = Callable[[np.ndarray, Chunk], dict[str, np.ndarray]]


def unchanged(lanes: np.ndarray, chunk: Chunk) -> dict[str, np.ndarray]:
    return {}


def _in_basis(design: np.ndarray, basis: np.ndarray, room: int | None, tied: bool) -> np.ndarray:
    """[column, row], padded if there is a `room`."""
    size, width = design.shape[0], basis.shape[1]
    result = np.empty((width, size)) if room is None else _empty_design(width, room, tied)
    for start in range(0, size, _AT_ONCE):
        own = slice(start, min(start + _AT_ONCE, size))
        result[:width, own] = basis.T @ picked(design, own).T
    return result


def _chunk(rows: Rows, bases: Sequence[np.ndarray | None], place: slice | np.ndarray, route: Route) -> Chunk:
    zero = {name: np.zeros(()) for name in ("offset", "log_time") if not rows.columns[name].any()}
    # A short last chunk takes the others' program.
    room = coarse_class(len(rows), route.room)
    whole: list[np.ndarray | None] = []
    views: list[np.ndarray | None] = []
    for design, basis in zip(rows.designs, bases, strict=True):
        if design is None or basis is None:
            whole.append(None)
            views.append(None)
        else:
            whole.append(
                rotated := _in_basis(design, basis, room if route.compiles_passes else None, "first" in rows.columns)
            )
            views.append(rotated[: basis.shape[1], : len(rows)])
    return Chunk(
        place, without_nothings(rows.columns) | zero, tuple(views), room, tuple(whole) if route.compiles_passes else ()
    )


def _by_level(rows: Rows) -> np.ndarray | None:
    """An order in which each chunk has few levels of the largest absorbed factor."""
    if "first" in rows.columns or not (factors := rows.labels("level")):
        return None
    levels = max(factors, key=np.ptp)
    if (span := int(np.ptp(levels))) <= _MANY_LEVELS:
        return None
    return np.argsort(((levels - levels.min()) // (span // 256 + 1)).astype(np.uint8), kind="stable")  # in one pass


def held(rows: Rows, bases: Sequence[np.ndarray | None], route: Route) -> Pass:
    """Chunks that stay in memory."""
    places: list = list(rows.slices(route.chunk_rows))
    if len(places) > 1 and (order := _by_level(rows)) is not None:
        places = [order[place] for place in places]
    chunks = list(in_threads(lambda place: _chunk(rows[place], bases, place, route), places, route.threads))
    return lambda: iter(chunks)


def streamed(batches: Batches, bases: Sequence[np.ndarray | None], route: Route) -> Pass:
    def one_pass() -> Iterator[Chunk]:
        start = 0
        for rows in batches():
            # A batch may be far shorter than the route's chunks.
            own = replace(route, room=min(route.room, coarse_class(len(rows), LEAST_ROOM)))
            for place in rows.slices(own.chunk_rows):
                yield _chunk(rows[place], bases, slice(start + place.start, start + place.stop), own)
            start += len(rows)

    return one_pass
