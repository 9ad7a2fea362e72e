"""The Hessian in absorbed effects: one row for each level of each factor, and sparse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jwc._plan import current_plan
from jwc._programs.host import in_threads

from .elimination import direct_solver

_MOST_ITERATIONS = 20_000
_PLAIN_ITERATIONS = 15  # well-mixed factors need fewer, and after so many a factorisation pays
_THREADS_FROM = 2**19  # entries
_MERGED_FROM = 2**24  # entries: beyond that, repeated ones are added up, so that a pass from disk has bounded memory


def indicators(levels: Sequence[np.ndarray], size: int) -> Any:
    """[row, level], with a 1 for each of a row's levels."""
    from scipy.sparse import csr_array

    columns = np.stack(levels, axis=1, dtype=np.int32).ravel()
    starts = np.arange(0, len(columns) + 1, len(levels), dtype=np.int32)
    return csr_array((np.ones(len(columns)), columns, starts), shape=(len(levels[0]), size))


class Reach(NamedTuple):
    """The levels that a chunk can touch. Its sums are kept for these alone, which are few if the rows are sorted."""

    spans: list[slice]  # for each factor, from its least level in the chunk to its greatest
    within: list[np.ndarray]  # each row's place in each span

    @classmethod
    def of(cls, levels: Sequence[np.ndarray]) -> "Reach":
        spans = [slice(int(own.min()), int(own.max()) + 1) for own in levels]
        return cls(spans, [own - span.start for own, span in zip(levels, spans, strict=True)])

    def indicators(self) -> Any:
        """[row, level], with the spans laid end to end."""
        starts = np.cumsum([0, *map(_length, self.spans)]).tolist()
        return indicators([own + start for own, start in zip(self.within, starts, strict=False)], starts[-1])

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([np.bincount(own, values) for own in self.within])

    def add(self, total: np.ndarray, part: np.ndarray) -> None:
        """To a `total` for all the levels."""
        start = 0
        for span in self.spans:
            total[span] += part[start : start + _length(span)]
            start += _length(span)


def _length(span: slice) -> int:
    return span.stop - span.start


def _by_rows(data: np.ndarray, places: Sequence[np.ndarray], shape: tuple[int, ...]) -> Any:
    """A CSR matrix. Its products allow repeated entries, so SciPy need not sort and merge them."""
    from scipy.sparse import coo_array

    entries = coo_array((data, tuple(places)), shape=shape)
    entries.has_canonical_format = True
    return entries.tocsr()


class Piece(NamedTuple):
    """A block of a sparse matrix."""

    rows: slice
    columns: slice
    entries: Any


def whole_piece(matrix: Any) -> Piece:
    return Piece(slice(0, matrix.shape[0]), slice(0, matrix.shape[1]), matrix.tocsr())


@dataclass
class LevelMatrix:
    """diag(`diagonal`) + U + U', where U is the sum of the `pieces`."""

    diagonal: np.ndarray
    pieces: list[Piece] = field(default_factory=list)
    growth: int = 0  # entries added since the pieces were merged, beyond as many as that left

    @classmethod
    def part(cls, reach: Reach, weight: np.ndarray) -> "LevelMatrix":
        """A' W A, for a chunk's `indicators` A. Until it is added to a whole, its diagonal spans only the reach."""
        factors = sorted(zip(*reach, strict=True), key=lambda factor: -_length(factor[0]))
        pieces = [
            Piece(rows, columns, _by_rows(weight, (i, j), (_length(rows), _length(columns))))
            for (rows, i), (columns, j) in combinations(factors, 2)
        ]
        return cls(reach.totals(weight), pieces)

    def add(self, part: "LevelMatrix", reach: Reach) -> None:
        reach.add(self.diagonal, part.diagonal)
        self.pieces += part.pieces
        self.growth += sum(piece.entries.nnz + _length(piece.rows) for piece in part.pieces)
        if self.growth > _MERGED_FROM:
            merged = self.upper()
            merged.sum_duplicates()
            self.pieces, self.growth = [whole_piece(merged)], -merged.nnz

    def __add__(self, other: "LevelMatrix") -> "LevelMatrix":
        return LevelMatrix(self.diagonal + other.diagonal, self.pieces + other.pieces)

    def upper(self) -> Any:
        """U, in which an entry may be repeated."""
        parts = [(np.zeros(0), *np.zeros((2, 0), np.int32))]
        for rows, columns, entries in self.pieces:
            own = entries.tocoo(copy=False)
            parts.append((own.data, own.row + rows.start, own.col + columns.start))
        data, *places = map(np.concatenate, zip(*parts, strict=True))
        return _by_rows(data, places, self.diagonal.shape * 2)

    def product(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function that multiplies [level, column] by the matrix."""
        pieces, size = self.pieces, sum(piece.entries.nnz for piece in self.pieces)
        if len(pieces) > 1 and 4 * sum(sum(piece.entries.shape) for piece in pieces) > size:
            pieces = [whole_piece(self.upper())]  # each is too sparse to be worth a product of its own
        both = [(*piece, piece.entries.T) for piece in pieces]
        threads = current_plan().cores if size > _THREADS_FROM and len(pieces) > 1 else 1

        def times(x: np.ndarray) -> np.ndarray:
            total = self.diagonal[:, None] * x
            parts = in_threads(lambda own: (own[2] @ x[own[1]], own[3] @ x[own[0]]), both, threads)
            for (rows, columns, _), (above, below) in zip(pieces, parts, strict=True):
                total[rows] += above
                total[columns] += below
            return total

        return times

    def dense(self) -> np.ndarray:
        upper = self.upper().toarray()
        return upper + upper.T + np.diag(self.diagonal)

    def solve(self, right: np.ndarray, guess: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Each column's solution and its residual, by conjugate gradients. None if the matrix is not positive.

        It is singular, since a constant can move from one factor to another, and the solution is then one of many.
        """
        times, whole = self.product(), self.diagonal[:, None].copy()
        for rows, columns, entries in self.pieces:
            if rows == columns:
                whole[rows, 0] += 2 * entries.diagonal()
        if (whole < 0).any():
            return None
        inverse = np.divide(1, whole, out=np.zeros_like(whole), where=whole > 0)

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->j", a, b)

        solution, residual = guess.copy(), right - times(guess) if guess.any() else right.copy()
        # The floor keeps the iteration from chasing the rounding of a right side that is all but 0.
        enough = tolerance**2 * dot(right, inverse * right) + 1e-26 * whole.sum()
        precondition: Callable[[np.ndarray], np.ndarray] = partial(np.multiply, inverse)
        direction, before = np.zeros_like(right), np.ones(right.shape[1])
        for iteration in range(_MOST_ITERATIONS):
            open_ = np.flatnonzero(dot(residual, inverse * residual) > enough)
            if not len(open_):
                return solution, residual
            if iteration == _PLAIN_ITERATIONS and (direct := direct_solver(self.upper(), whole[:, 0])):
                precondition, direction = direct, 0 * direction
            rest = residual[:, open_]
            proposed = precondition(rest)
            left = dot(rest, proposed)
            step = np.ascontiguousarray(proposed + direction[:, open_] * (left / before[open_]))
            image = times(step)
            curvature = dot(step, image)
            if not (curvature > 0).all():
                return None
            solution[:, open_] += step * (left / curvature)
            residual[:, open_], direction[:, open_], before[open_] = rest - image * (left / curvature), step, left
        return None
