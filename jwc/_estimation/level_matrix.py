"""The Hessian in absorbed effects: one row for each level of each factor, and sparse."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

_MOST_ITERATIONS = 20_000
_MERGED_FROM = 2**24  # entries: beyond that, repeated ones are added up, so that a pass from disk has bounded memory


def indicators(levels: Sequence[np.ndarray], size: int) -> Any:
    """[row, level], with a 1 for each of a row's levels."""
    from scipy.sparse import csr_array

    columns = np.stack(levels, axis=1, dtype=np.int32).ravel()
    starts = np.arange(0, len(columns) + 1, len(levels), dtype=np.int32)
    return csr_array((np.ones(len(columns)), columns, starts), shape=(len(levels[0]), size))


@dataclass
class LevelMatrix:
    """diag(`diagonal`) + U + U', where U is the sum of the sparse `pieces`."""

    diagonal: np.ndarray
    pieces: list[Any] = field(default_factory=list)
    merged: int = 0

    @classmethod
    def of(cls, levels: Sequence[np.ndarray], size: int, weight: np.ndarray) -> "LevelMatrix":
        """A' W A, for the `indicators` A."""
        from scipy.sparse import coo_array

        pieces = [coo_array((weight, pair), shape=(size, size)) for pair in combinations(levels, 2)]
        return cls(sum(np.bincount(own, weight, size) for own in levels), pieces)  # type: ignore[arg-type]

    def __add__(self, other: "LevelMatrix") -> "LevelMatrix":
        total = LevelMatrix(self.diagonal + other.diagonal, self.pieces + other.pieces, self.merged)
        if sum(piece.nnz for piece in total.pieces) > _MERGED_FROM + 2 * self.merged:
            total.pieces = [total.upper().tocsr().tocoo()]
            total.merged = total.pieces[0].nnz
        return total

    def upper(self) -> Any:
        from scipy.sparse import coo_array

        if len(self.pieces) != 1:
            parts = [(piece.data, piece.row, piece.col) for piece in self.pieces] or [([], *[np.zeros(0, int)] * 2)]
            data, *places = map(np.concatenate, zip(*parts, strict=True))
            self.pieces = [coo_array((data, places), shape=self.diagonal.shape * 2)]
        return self.pieces[0]

    def dense(self) -> np.ndarray:
        upper = self.upper().toarray()
        return upper + upper.T + np.diag(self.diagonal)

    def solve(self, right: np.ndarray, guess: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Each column's solution and its residual, by conjugate gradients. None if the matrix is not positive.

        It is singular, since a constant can move from one factor to another, and the solution is then one of many.
        """
        entries, diagonal = copy(self.upper()), self.diagonal[:, None]
        whole = diagonal + 2 * entries.diagonal()[:, None] if (entries.row == entries.col).any() else diagonal
        # Products by rows read memory in order. They allow repeated entries, so SciPy need not sort and merge them.
        entries.has_canonical_format = True
        upper = entries.tocsr()
        lower = upper.T
        if (whole < 0).any():
            return None
        inverse = np.divide(1, whole, out=np.zeros_like(whole), where=whole > 0)

        def times(x: np.ndarray) -> np.ndarray:
            return diagonal * x + (upper @ x).reshape(x.shape) + (lower @ x).reshape(x.shape)

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->j", a, b)

        solution, residual = guess.copy(), right - times(guess) if guess.any() else right.copy()
        direction = inverse * residual
        # The floor keeps the iteration from chasing the rounding of a right side that is all but 0.
        left, enough = dot(residual, direction), tolerance**2 * dot(right, inverse * right) + 1e-26 * whole.sum()
        for _ in range(_MOST_ITERATIONS):
            open_ = np.flatnonzero(left > enough)
            if not len(open_):
                return solution, residual
            step = np.ascontiguousarray(direction[:, open_])
            image = times(step)
            curvature = dot(step, image)
            if not (curvature > 0).all():
                return None
            solution[:, open_] += step * (left[open_] / curvature)
            residual[:, open_] = rest = residual[:, open_] - image * (left[open_] / curvature)
            now = dot(rest, inverse * rest)
            direction[:, open_], left[open_] = inverse * rest + step * (now / left[open_]), now
        return None
