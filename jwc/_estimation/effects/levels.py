"""What absorbed factors leave to estimate: how many effects are free, and which columns they do not absorb."""

from typing import NamedTuple

import numpy as np

from jwc._estimation.data.processes import summed
from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.passes.objective import Objective
from jwc._families.model import Model

from .level_matrix import LevelMatrix
from .profiled import TIGHT, reach_of

# A column is absorbed if the effects and the columns before it leave less than this share of its sum of squares.
_ABSORBED = 1e-11
_MOST_DENSE = 3000  # levels besides the largest factor's, for an exact rank with three factors or more


class Structure(NamedTuple):
    absorbed: list[int]  # columns of the rate's orthonormal design
    components: np.ndarray  # for each level, the number of its connected set
    rank: int  # of the effects
    exact: bool  # or else the rank is an upper bound
    certain_weight: float  # of the rows whose effects are infinite
    certain_rows: int


def find_limits(objective: Objective, lanes: np.ndarray, size: int, model: Model) -> np.ndarray:
    """[lane, level]: a level's effect is infinite if all its counts are the least, or all as high as can be told."""
    least, most = model.least_of_law, model.max_count or np.inf

    def work(chunk: Chunk, some: slice) -> np.ndarray:
        count, seen = chunk.columns["count"], chunk.columns["weight"] > 0
        highest = (count >= most) | (count < least) | (chunk.columns.get("censored", 0) > 0)
        found = np.zeros((len(lanes[some]), 2, size), bool)
        for side, informs in enumerate((seen & (count > least), seen & ~highest)):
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
    from scipy.sparse.csgraph import connected_components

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
    links = matrix.upper()
    links.eliminate_zeros()
    components = connected_components(links, directed=False)[1]
    rank = _rank(matrix, edges, len(np.unique(components[matrix.diagonal > 0])))
    return Structure(absorbed, components, *rank, float(certain_weight), int(certain_rows))
