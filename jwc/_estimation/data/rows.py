"""The rows of a fit, on the host."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


def picked(values: np.ndarray, index: Any) -> np.ndarray:
    """`values[index]`, by the quickest way for its layout in memory."""
    if not (isinstance(values, np.ndarray) and isinstance(index, np.ndarray) and index.dtype.kind == "i"):
        return values[index]
    if values.flags.c_contiguous:
        return values.take(index, axis=0)
    if values.strides == (0,):
        return np.broadcast_to(values[:1], index.shape)
    return values.T.take(index, axis=1).T if values.flags.f_contiguous else values[index]


@dataclass(frozen=True)
class Rows:
    """Columns, and a design for each parameter that has one.

    A "first" column marks where each unit begins. Columns such as "cluster:0" and "level:1" number each row's label.
    """

    columns: dict[str, np.ndarray]
    designs: tuple[np.ndarray | None, ...]

    def __len__(self) -> int:
        return self.columns["weight"].shape[-1]

    def __getitem__(self, index: Any) -> "Rows":
        columns = {name: picked(column, index) for name, column in self.columns.items()}
        return Rows(columns, tuple(None if design is None else picked(design, index) for design in self.designs))

    def with_columns(self, **columns: np.ndarray) -> "Rows":
        return Rows(self.columns | columns, self.designs)

    def labels(self, role: str) -> list[np.ndarray]:
        return [column for name, column in self.columns.items() if name.startswith(f"{role}:")]

    def unclustered(self) -> "Rows":
        return Rows({name: x for name, x in self.columns.items() if not name.startswith("cluster:")}, self.designs)

    def unit_starts(self) -> np.ndarray:
        return np.flatnonzero(self.columns["first"]) if "first" in self.columns else np.arange(len(self))

    def member_starts(self) -> np.ndarray:
        """The same, but of the pairs, sequences or histories where those lie within the levels of a factor."""
        return np.flatnonzero(self.columns["opens"]) if "opens" in self.columns else self.unit_starts()

    def members(self) -> np.ndarray:
        """The number of each row's."""
        return np.arange(len(self.member_starts())).repeat(self.member_sizes())

    def member_sizes(self) -> np.ndarray:
        return np.diff(self.member_starts(), append=len(self))

    def unit_sizes(self) -> np.ndarray:
        return np.diff(self.unit_starts(), append=len(self))

    def last_of_members(self) -> "Rows":
        return self[self.member_starts() + self.member_sizes() - 1]

    def slices(self, most: int) -> Iterator[slice]:
        """Slices of at most `most` rows that split no unit. A larger unit is a slice of its own."""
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


# Each call is one pass over rows that memory may not hold.
Batches = Callable[[], Iterable[Rows]]


def concatenate(parts: Sequence[Rows]) -> Rows:
    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
    designs = zip(*(part.designs for part in parts), strict=True)
    return Rows(columns, tuple(None if same[0] is None else np.concatenate(same) for same in designs))
