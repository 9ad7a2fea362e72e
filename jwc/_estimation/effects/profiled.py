"""Absorbed effects: one for each level, added to the log-rate and profiled out of the loss.

With D their Hessian and C their cross-derivatives with θ, the optimiser sees the Hessian H − C' D⁻¹ C. Each evaluation
also takes Newton's step in the effects, so that the two converge together.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from jwc._estimation.data.processes import summed
from jwc._estimation.data.rows import Rows
from jwc._estimation.passes.chain_rule import blocks_of, row_terms, sums, tie_weights, tied, unit_adder, weighted
from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.passes.objective import Objective
from jwc._likelihoods.independent import Terms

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

    def add(self, part: "Sums", reach: Reach) -> None:
        for total, own in zip(self[:3], part[:3], strict=True):
            total += own
        reach.add(self.right, part.right)
        self.matrix.add(part.matrix, reach)

    def __add__(self, other: Any) -> "Sums":  # type: ignore[override]
        return Sums(*(a + b for a, b in zip(self, other, strict=True)))


def levels_of(chunk: Chunk) -> list[np.ndarray]:
    return Rows(chunk.columns, ()).labels("level")


def find_limits(objective: Objective, lanes: np.ndarray, size: int, least: float, most: float) -> np.ndarray:
    """[lane, level]: a level's effect is infinite if all its counts are the least, or all as high as can be told."""

    def work(chunk: Chunk, some: slice) -> np.ndarray:
        count, seen = chunk.columns["count"], chunk.columns["weight"] > 0
        highest = (count >= most) | (count < least) | (chunk.columns.get("censored", 0) > 0)
        found = np.zeros((len(lanes[some]), 2, size), bool)
        for side, informs in enumerate((seen & (count > least), seen & ~highest)):
            for lane, rows in zip(found, np.broadcast_to(informs, (len(found), chunk.size)), strict=True):
                for levels in levels_of(chunk):
                    lane[side, levels[rows]] = True
        return found

    def totals() -> list[np.ndarray]:
        found = np.zeros((len(lanes), 2, size), bool)
        for some, part in objective.over_chunks(work, lanes, 1):
            found[some] |= part
        return [found]

    (found,) = summed(objective.gather, totals)
    return np.where(found[:, 0], 1 - found[:, 1], -1)


def with_effects(chunk: Chunk, values: np.ndarray, limits: np.ndarray) -> tuple[Chunk, np.ndarray]:
    """The chunk with its certain rows marked, and [lane, row]: the sum of each row's effects."""
    levels = levels_of(chunk)
    shift = sum(np.take(values, own, axis=1) for own in levels)
    if not limits.any():
        return chunk, shift  # type: ignore[return-value]
    certain = np.any([np.take(limits != 0, own, axis=1) for own in levels], axis=0)
    return chunk._replace(columns=chunk.columns | {"certain": certain}), shift  # type: ignore[return-value]


def level_sums(terms: Terms, chunk: Chunk, lanes: int, size: int) -> tuple[Reach, list[Sums]]:
    """Each lane's sums, for the levels within the chunk's reach."""
    levels, weight, shape = levels_of(chunk), chunk.columns["weight"], (lanes, chunk.size)
    reach, blocks, rows = Reach.of(levels), blocks_of(chunk.designs), terms.rows
    matrix = reach.indicators()
    slope = weighted(rows.slopes.get(0, 0.0), weight, shape)
    bends = [weighted(rows.bends.get((i, 0), 0.0), weight, shape) for i in range(len(blocks))]
    results = []
    for lane, (loss, gradient, hessian) in enumerate(zip(*sums(terms, chunk, lanes, True), strict=True)):
        parts = (b[None, lane] if x is None else b[lane] * x for b, x in zip(bends, chunk.designs, strict=True))
        right, own = (
            -(matrix.T @ np.concatenate([slope[None, lane], *parts]).T),
            LevelMatrix.part(reach, -bends[0][lane]),
        )
        if terms.ties is not None:
            adders = [unit_adder(side[0][:, lane], chunk.heads) for side in terms.ties]
            in_theta = [tied(side, chunk, lane) for side in terms.ties]
            share = tie_weights(chunk, lanes, lane, len(in_theta[0])) / 2
            right[:, 1:] -= matrix.T @ (adders[0].T @ (share * in_theta[1]) + adders[1].T @ (share * in_theta[0]))
            sides = [adder @ indicators(levels, size) for adder in adders]
            own.pieces.append(whole_piece(sides[0].T @ sides[1].multiply(-share)))
        results.append(Sums(-loss, -gradient, -hessian, right, own))
    return reach, results


class Profiled:
    """An `Objective` with the effects at their best. It keeps each lane's effects from its lowest loss so far."""

    def __init__(self, objective: Objective, starts: list[Effects], free: np.ndarray, precision: float) -> None:
        self.objective, self.effects, self.free, self.precision = objective, list(starts), free, precision

    def sums(self, theta: np.ndarray, values: np.ndarray, lanes: np.ndarray) -> list[Sums]:
        limits, size = np.array([self.effects[lane].limits for lane in lanes]), values.shape[1]

        def work(chunk: Chunk, some: slice) -> tuple[Reach, list[Sums]]:
            chunk, shift = with_effects(chunk, values[some], limits[some])
            return level_sums(
                row_terms(self.objective.likelihood, chunk, theta[some], 2, shift), chunk, len(shift), size
            )

        def totals() -> list[Sums]:
            found = [Sums.zero(size, theta.shape[1]) for _ in lanes]
            for some, (reach, parts) in self.objective.over_chunks(work, lanes, theta.shape[1]):
                for total, part in zip(found[some], parts, strict=True):
                    total.add(part, reach)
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

    def __call__(self, theta: np.ndarray, with_hessian: bool, lanes: np.ndarray) -> tuple[np.ndarray, ...]:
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
        return tuple(map(np.array, zip(*(results[i] for i in range(len(lanes))), strict=True)))
