"""What absorbed factors leave to estimate: how many effects are free, and which columns they do not absorb."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jwc._estimation.data.processes import summed
from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.passes.objective import Objective
from jwc._estimation.problem import Point, Problem
from jwc._families.model import Model

from .level_matrix import LevelMatrix
from .profiled import TIGHT, reach_of

# A column is absorbed if the effects and the columns before it leave less than this share of its sum of squares.
_ABSORBED = 1e-11
_WIDE_APART = 10.0  # separated rows take the effects further apart than this
_MOST_DENSE = 3000  # levels besides the largest factor's, for an exact rank with three factors or more


class Structure(NamedTuple):
    absorbed: list[int]  # columns of the rate's orthonormal design
    components: np.ndarray  # for each level, the number of its connected set
    rank: int  # of the effects
    exact: bool  # or else the rank is an upper bound
    certain_weight: float  # of the rows whose effects are infinite
    certain_rows: int


def _at_ends(chunk: Chunk, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a rate of 0 would make certain, and those that an infinite one would."""
    count, least = chunk.columns["count"], model.least_of_law
    return count <= least, (count >= (model.max_count or np.inf)) | (count < least) | (
        chunk.columns.get("censored", 0) > 0
    )


def find_limits(objective: Objective, lanes: np.ndarray, size: int, model: Model) -> np.ndarray:
    """[lane, level]: a level's effect is infinite if all its counts are the least, or all as high as can be told."""

    def work(chunk: Chunk, some: slice) -> np.ndarray:
        seen, (lowest, highest) = chunk.columns["weight"] > 0, _at_ends(chunk, model)
        found = np.zeros((len(lanes[some]), 2, size), bool)
        for side, informs in enumerate((seen & ~lowest, seen & ~highest)):
            for lane, rows in zip(found, np.broadcast_to(informs, (len(found), chunk.size)), strict=True):
                for levels in chunk.levels:
                    lane[side, levels[rows]] = True
        return found

    def totals() -> list[np.ndarray]:
        found = np.zeros((len(lanes), 2, size), bool)
        for some, part in objective.over_chunks(work, lanes):
            found[some] |= part
        return [found]

    (found,) = summed(objective.gather, totals)
    return np.where(found[:, 0], 1 - found[:, 1], -1)


def _components(matrix: LevelMatrix) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    links = matrix.upper()
    links.eliminate_zeros()
    return connected_components(links, directed=False)[1]


def _rank(matrix: LevelMatrix, edges: np.ndarray, sets: int) -> tuple[int, bool]:
    """Within each connected set, a constant can move between any two factors. Three factors can have more freedom."""
    used, sizes = matrix.diagonal > 0, np.diff(edges)
    bound = int(used.sum()) - sets * (len(sizes) - 1)
    largest = (np.arange(edges[-1]) >= edges[sizes.argmax()]) & (np.arange(edges[-1]) < edges[sizes.argmax() + 1])
    first, rest = np.flatnonzero(used & largest), np.flatnonzero(used & ~largest)
    if len(sizes) < 3 or len(rest) > _MOST_DENSE:
        return bound, len(sizes) < 3
    scale = np.where(used, matrix.diagonal, 1)[:, None] ** -0.5
    cross = (matrix.upper() + matrix.upper().T).multiply(scale).multiply(scale.T).tocsr()[rest]
    reduced = np.eye(len(rest)) + (cross[:, rest] - cross[:, first] @ cross[:, first].T).toarray()
    return len(first) + int((np.linalg.eigvalsh(reduced) > 1e-10).sum()), True


def examine(objective: Objective, edges: np.ndarray, limits: np.ndarray, width: int) -> Structure:
    """`edges` are where each factor's levels begin and end, and the rate's design has `width` columns."""
    size = int(edges[-1])

    def work(chunk: Chunk, _: slice) -> tuple:
        design = chunk.designs[0]
        certain = np.any([limits[own] != 0 for own in chunk.levels], axis=0)
        kept, reach = design * ~certain, reach_of(chunk)
        by_level = reach.indicators().T @ kept.T, LevelMatrix.part(reach, 1.0 * ~certain)
        return reach, *by_level, (kept @ kept.T, chunk.columns["weight"] @ certain, certain.sum())

    def totals() -> list:
        right, matrix, others = np.zeros((size, width)), LevelMatrix(np.zeros(size)), [0.0, 0.0, 0]
        for _, (reach, own_right, own_matrix, parts) in objective.over_chunks(work, np.zeros(1, int)):
            reach.add(right, own_right)
            matrix.add(own_matrix, reach)
            others = [total + part for total, part in zip(others, parts, strict=True)]
        return [right, matrix, *others]

    right, matrix, gram, certain_weight, certain_rows = summed(objective.gather, totals)
    solved = matrix.solve(right, 0 * right, TIGHT)
    if solved is None:
        raise ValueError("the levels of the absorbed factors are too weakly connected for their effects to be found")
    within, absorbed = gram - (right + solved[1]).T @ solved[0], []
    for j in range(len(gram)):
        if within[j, j] <= _ABSORBED * gram.diagonal().max():
            absorbed.append(j)
        else:
            within = within - np.outer(within[j], within[j]) / within[j, j]
    components = _components(matrix)
    rank = _rank(matrix, edges, len(np.unique(components[matrix.diagonal > 0])))
    return Structure(absorbed, components, *rank, float(certain_weight), int(certain_rows))


class Separation(NamedTuple):
    rows: int
    components: np.ndarray  # as in `Structure`, without those rows


def separation(problem: Problem, point: Point, edges: np.ndarray) -> Separation | None:
    """The rows, if any, whose counts several factors together make certain, although no single level's are.

    The fit has then pushed them until they hold no information, and the other rows leave their effects' sum open.
    """
    effects, size = point.effects, int(edges[-1])
    assert effects is not None
    finite = (effects.values[lo:hi][effects.limits[lo:hi] == 0] for lo, hi in pairwise(edges))
    if len(edges) < 3 or sum(np.ptp(own) for own in finite if len(own)) < _WIDE_APART:
        return None

    def totals() -> list:
        informed, idle = LevelMatrix(np.zeros(size)), LevelMatrix(np.zeros(size))
        for chunk, (_, slope, *_) in problem.rows_at(point):
            kept, reach = np.all([effects.limits[own] == 0 for own in chunk.levels], axis=0), reach_of(chunk)
            empty = np.logical_or(*_at_ends(chunk, problem.coordinates.model)) & (
                abs(slope) < max(1e-6, 1e-11 * point.optimum.loss)
            )
            informed.add(LevelMatrix.part(reach, 1.0 * (kept & ~empty)), reach)
            idle.add(LevelMatrix.part(reach, 1.0 * (kept & empty)), reach)
        return [informed, idle]

    informed, idle = summed(problem.gather, totals)
    if not idle.diagonal.any():
        return None
    # What is left of a random move of the effects, once the informed rows have had their say.
    move = np.random.default_rng(0).normal(size=(size, 1))
    solved = informed.solve(informed.product()(move), 0 * move, TIGHT**1.5)
    free = move - (0 if solved is None else solved[0])
    if (free * idle.product()(free)).sum() < 1e-8:
        return None
    return Separation(round(idle.diagonal[: edges[1]].sum()), _components(informed))
