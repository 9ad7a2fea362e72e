"""Absorbed effects: one for each level, added to the log-rate and profiled out of the loss.

With D their Hessian and C their cross-derivatives with θ, the optimiser sees the Hessian H − C' D⁻¹ C. Each evaluation
also takes Newton's step in the effects, so that the two converge together.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from jwc._estimation.data.processes import summed
from jwc._estimation.optimiser import Evaluation
from jwc._estimation.passes.chain_rule import Wanted
from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.passes.objective import Objective, Piece
from jwc._estimation.passes.programs import Task

from .level_matrix import LevelMatrix, Reach, indicators, whole_piece

_MOST_PASSES = 80
_LONGEST = 3.0  # of one effect's step
_NOISE = 1e-10  # of the loss, as in the optimiser
# A step in the effects is taken on trust if it is this short, and gains under this share of what θ has left to gain.
_SHORT, _SHARE = 0.5, 0.1
TIGHT = 1e-8  # of conjugate gradients


class Effects(NamedTuple):
    """At one θ. All the factors' levels are numbered in one sequence."""

    theta: np.ndarray
    values: np.ndarray
    response: np.ndarray  # [level, θ]: D⁻¹ C, which is minus the slope of the values in θ
    limits: np.ndarray  # −1 or 1 where a level's counts send its effect to that infinity, and 0 elsewhere
    loss: float = np.inf

    def at(self, theta: np.ndarray) -> "Effects":
        return self._replace(theta=theta, values=self.values - self.response @ (theta - self.theta))


class Sums(NamedTuple):
    """Of one lane's loss."""

    loss: Any
    gradient: np.ndarray
    hessian: np.ndarray
    right: np.ndarray  # [level, the gradient in the effects and then C]
    matrix: LevelMatrix

    @classmethod
    def zero(cls, size: int, width: int) -> "Sums":
        in_theta = np.zeros(()), np.zeros(width), np.zeros((width, width))
        return cls(*in_theta, np.zeros((size, 1 + width)), LevelMatrix(np.zeros(size)))

    def __add__(self, other: Any) -> "Sums":  # type: ignore[override]
        return Sums(*(a + b for a, b in zip(self, other, strict=True)))


def _unit_adder(values: np.ndarray, heads: np.ndarray) -> Any:
    """[term × unit, row]: the sparse matrix that adds up a unit's rows, each times its value in [term, row]."""
    from scipy.sparse import csr_array

    terms, rows = values.shape
    starts = np.append((heads + rows * np.arange(terms)[:, None]).ravel(), values.size).astype(np.int32)
    columns = np.tile(np.arange(rows, dtype=np.int32), terms)
    return csr_array((values.ravel(), columns, starts), shape=(terms * len(heads), rows))


def _matrices(piece: Piece, size: int) -> list[LevelMatrix]:
    """Each lane's Hessian in the effects, within the reach of the piece's rows."""
    chunk, found = piece.chunk, piece.sums.rows
    assert found.bends is not None
    matrices = [LevelMatrix.part(reach_of(chunk), -bends) for bends in found.bends]
    for matrix, ties in zip(matrices, found.ties, strict=True) if found.ties is not None else ():
        sides = chunk.colours[1], ties
        left, right = (_unit_adder(side, chunk.heads) @ indicators(chunk.levels, size) for side in sides)
        matrix.pieces.append(whole_piece(left.T @ right / -2))
    return matrices


def reach_of(chunk: Chunk) -> Reach:
    return chunk.kept("reach", lambda: Reach.of(chunk.levels))


class Profiled:
    """An `Objective` with the effects at their best. It keeps each lane's effects from its lowest loss so far."""

    def __init__(self, objective: Objective, starts: list[Effects], free: np.ndarray, precision: float) -> None:
        self.objective, self.effects, self.free, self.precision = objective, list(starts), free, precision

    def sums(self, theta: np.ndarray, values: np.ndarray, lanes: np.ndarray) -> list[Sums]:
        limits, size = np.array([self.effects[lane].limits for lane in lanes]), values.shape[1]

        def work(chunk: Chunk, some: slice) -> list[tuple[Piece, list[LevelMatrix]]]:
            task = Task(chunk, theta[some], Wanted(2), (values[some], limits[some] != 0))
            return [(piece, _matrices(piece, size)) for piece in self.objective.pieces(task)]

        def totals() -> list[Sums]:
            found = [Sums.zero(size, theta.shape[1]) for _ in lanes]
            for some, pieces in self.objective.over_chunks(work, lanes):
                for (own, _, chunk, part), matrices in pieces:
                    assert part.hessian is not None and part.by_level is not None
                    found_in_theta = part.value, part.gradient, part.hessian
                    for place, total in enumerate(found[some.start + lane] for lane in own):
                        for whole, in_theta in zip(total[:3], found_in_theta, strict=True):
                            whole -= in_theta[place]
                        total.right[chunk.touched[0]] -= part.by_level[place]
                        total.matrix.add(matrices[place], reach_of(chunk))
            return found

        return summed(self.objective.gather, totals)

    def _profile(self, lane: int, theta: np.ndarray) -> Generator[np.ndarray, Sums, tuple]:
        """Yields effects and is sent their sums, until it can return the loss and its derivatives."""
        known = self.effects[lane].at(theta)
        base, lowest, step, response = known.values, np.inf, 0 * known.values, known.response
        for _ in range(_MOST_PASSES):
            found = yield base + step
            if not (
                found.loss <= lowest + _NOISE * abs(lowest) and np.isfinite(found.right.sum() + found.hessian.sum())
            ):
                if abs(step).max() < 1e-6:
                    break
                step = step / 4
                continue
            base, lowest, slope = base + step, float(found.loss), found.right[:, 0]
            solved = found.matrix.solve(found.right, np.column_stack([0 * slope, response]), TIGHT)
            if solved is None:
                step = np.clip(-slope / np.maximum(abs(found.matrix.diagonal), 1e-300) / 2, -1, 1)
                continue
            # With the residual's term, the error of the solution enters only as its square.
            explained = (found.right + solved[1]).T @ solved[0]
            step, response, gain = -solved[0][:, 0], solved[0][:, 1:], explained[0, 0]
            gradient, hessian = found.gradient - explained[0, 1:], found.hessian - explained[1:, 1:]
            free = self.free[lane]
            left = abs(gradient @ np.linalg.pinv(free @ hessian @ free, rtol=1e-12, hermitian=True) @ gradient)
            if gain < self.precision * abs(lowest) or (gain < _SHARE * left and abs(step).max() < _SHORT):
                loss = lowest - gain / 2
                if loss <= known.loss + _NOISE * abs(loss):
                    self.effects[lane] = Effects(
                        theta, base + np.clip(step, -_LONGEST, _LONGEST), response, known.limits, loss
                    )
                return loss, gradient, (hessian + hessian.T) / 2
            step = np.clip(step, -_LONGEST, _LONGEST)
        return np.nan, theta * np.nan, np.outer(theta, theta) * np.nan

    def __call__(self, theta: np.ndarray, with_hessian: bool, lanes: np.ndarray) -> Evaluation:
        """One pass serves all the lanes that are still at work."""
        working = [self._profile(lane, own) for lane, own in zip(lanes, theta, strict=True)]
        asked, results = {i: next(profile) for i, profile in enumerate(working)}, {}
        while asked:
            some = list(asked)
            for i, found in zip(some, self.sums(theta[some], np.array(list(asked.values())), lanes[some]), strict=True):
                try:
                    asked[i] = working[i].send(found)
                except StopIteration as end:
                    results[i] = end.value
                    del asked[i]
        return Evaluation(*map(np.array, zip(*(results[i] for i in range(len(lanes))), strict=True)))
