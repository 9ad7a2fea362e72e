"""What columns and absorbed factors can make between them, without building the factors' dummies."""

from collections.abc import Sequence

import numpy as np

from jwc._estimation.effects.level_matrix import LevelMatrix, Reach, indicators

_LEFT_OVER = 1e-6  # of a column's spread, if other columns can make it
_TOLERANCE = 1e-12  # of conjugate gradients
_MOST_DENSE = 3000  # levels besides the largest factor's, for the rank of three factors or more


def _within_levels(columns: np.ndarray, levels: Sequence[np.ndarray]) -> np.ndarray:
    """What effects for these levels leave unexplained."""
    size = max(int(own.max()) for own in levels) + 1
    dummies, start = indicators(levels, size), np.zeros((size, columns.shape[1]))
    matrix, reach = LevelMatrix(np.zeros(size)), Reach.of(levels)
    matrix.add(LevelMatrix.part(reach, np.ones(len(columns))), reach)
    solved = matrix.solve(dummies.T @ columns, start, _TOLERANCE)
    if solved is None:
        raise ValueError("the levels of the absorbed factors are too weakly connected to tell which model is nested")
    return columns - dummies @ solved[0]


def _standardised(columns: Sequence[np.ndarray], levels: Sequence[np.ndarray], centre: bool) -> np.ndarray:
    """On a common scale, less the levels' effects. A column that those explain is 0."""
    matrix = np.column_stack(columns).astype(float, copy=False)
    # The floor keeps the rounding errors of a constant from passing for its spread.
    least = np.maximum(_LEFT_OVER * abs(matrix).max(axis=0), 1e-300)
    if centre:
        matrix = matrix - matrix[0]
    matrix = matrix / np.maximum(abs(matrix).max(axis=0), least)
    if levels:
        matrix = _within_levels(matrix, levels)
    return matrix * (abs(matrix).max(axis=0) > _LEFT_OVER)


def spans(columns: Sequence[np.ndarray], levels: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> bool:
    """Whether the columns and the levels' effects can make every one of the targets."""

    def makes(wanted: Sequence[np.ndarray], centre: bool) -> bool:
        mine, theirs = np.split(_standardised([*wanted, *columns], levels, centre), [len(wanted)], axis=1)
        return bool(abs(mine - theirs @ np.linalg.lstsq(theirs, mine, rcond=1e-10)[0]).max() <= _LEFT_OVER)

    new = [x for x in targets if x.any() and not any(x[-1] == y[-1] and np.array_equal(x, y) for y in columns)]
    # Where there is a constant, a column that is far from 0 is judged by its spread and not by its size.
    return not new or makes(new, centre=bool(levels) or makes([np.ones(len(new[0]))], centre=False))


def column_rank(columns: Sequence[np.ndarray], levels: Sequence[np.ndarray]) -> int:
    """How many dimensions the columns add to those of the levels."""
    return int(np.linalg.matrix_rank(_standardised(columns, levels, True), tol=_LEFT_OVER)) if columns else 0


def level_rank(levels: Sequence[np.ndarray]) -> int:
    """The rank of the factors' dummies."""
    from scipy.sparse import hstack
    from scipy.sparse.csgraph import connected_components

    numbered = sorted((np.unique(own, return_inverse=True)[1] for own in levels), key=np.max, reverse=True)
    dummies = [indicators([own], own.max() + 1) for own in numbered]
    size = sum(own.shape[1] for own in dummies)
    if len(dummies) < 2:
        return size
    if len(dummies) == 2:
        # Within each connected set, a constant can move from one factor to the other.
        both = hstack(dummies)
        return size - int(connected_components(both.T @ both, directed=False)[0])
    largest, rest = dummies[0], hstack(dummies[1:], format="csr")
    if rest.shape[1] > _MOST_DENSE:
        raise ValueError(
            "the degrees of freedom of three large absorbed factors are not known: "
            "the two fits must absorb the same factors"
        )
    rest = rest.multiply(rest.sum(axis=0) ** -0.5)
    cross = rest.T @ largest.multiply(largest.sum(axis=0) ** -0.5)
    left = (rest.T @ rest - cross @ cross.T).toarray()
    return largest.shape[1] + int((np.linalg.eigvalsh(left) > 1e-10).sum())
