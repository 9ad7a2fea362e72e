"""What absorbed factors leave to estimate: how many effects are free, and which columns they do not absorb."""

from typing import NamedTuple

import numpy as np

from jwc._estimation.data.processes import summed
from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.passes.objective import Objective

from .level_matrix import LevelMatrix, Reach
from .profiled import TIGHT, levels_of, with_effects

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
        levels, design = levels_of(chunk), chunk.designs[0]
        assert design is not None
        certain = with_effects(chunk, np.zeros((1, size)), limits[None])[0].columns.get(
            "certain", np.zeros((1, chunk.size), bool)
        )[0]
        kept, reach = design * ~certain, Reach.of(levels)
        by_level = reach.indicators().T @ kept.T, LevelMatrix.part(reach, 1.0 * ~certain)
        return reach, *by_level, (kept @ kept.T, chunk.columns["weight"] @ certain, certain.sum())

    def totals() -> list:
        right, matrix, others = np.zeros((size, width)), LevelMatrix(np.zeros(size)), [0.0, 0.0, 0]
        for _, (reach, own_right, own_matrix, parts) in objective.over_chunks(work, np.zeros(1, int), 1):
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
