"""A direct solver for the absorbed effects' Hessian, which is quick however weakly the factors are connected.

Most levels, such as workers among firms, touch none of their own kind. They are eliminated, and the rest are factorised
as a band. That is all of them for a dense block of a few thousand, and a narrow one for a long chain.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_WORK = 3e10  # multiplications
_RIDGE = 1e-9  # of the diagonal. The matrix is singular, since a constant can move from one factor to another.


def _apart(links: Any) -> np.ndarray:
    """Levels no two of which are linked: those with fewer links than any of their neighbours."""
    size, degree = links.shape[0], np.diff(links.indptr)
    rank, linked = degree * size + np.arange(size), degree > 0
    chosen = ~linked
    chosen[linked] = rank[linked] < np.minimum.reduceat(rank[links.indices], links.indptr[:-1][linked])
    return chosen


def direct_solver(upper: Any, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """Nearly the inverse of `upper + upper'`, with `diagonal` in place of its own. None if that is too much work."""
    from scipy.linalg import cho_solve_banded, cholesky_banded
    from scipy.sparse import diags_array, tril
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    upper.has_canonical_format = False
    upper.sum_duplicates()
    links = (upper + upper.T - 2 * diags_array(upper.diagonal())).tocsr()
    links.eliminate_zeros()
    diagonal, apart = np.where(diagonal > 0, diagonal, 1), _apart(links)
    first, rest = np.flatnonzero(apart), np.flatnonzero(~apart)
    if not len(rest) or (np.diff(links.indptr)[first] ** 2.0).sum() > _MOST_WORK / 100:
        return None
    cross, inverse = links[rest][:, first], 1 / diagonal[first, None]
    reduced = links[rest][:, rest] + diags_array(diagonal[rest] * (1 + _RIDGE)) - cross.multiply(inverse.T) @ cross.T
    order = reverse_cuthill_mckee(reduced.tocsr(), symmetric_mode=True)
    rest, cross, lower = rest[order], cross[order], tril(reduced.tocsr()[order][:, order]).tocoo()
    width = int((lower.row - lower.col).max()) + 1
    if len(rest) * float(width) ** 2 > _MOST_WORK or len(rest) * width > 2**26:
        return None
    band = np.zeros((width, len(rest)))
    band[lower.row - lower.col, lower.col] = lower.data
    try:
        factor = cholesky_banded(band, lower=True)
    except np.linalg.LinAlgError:
        return None

    def solve(right: np.ndarray) -> np.ndarray:
        solution = np.empty_like(right)
        solution[rest] = cho_solve_banded((factor, True), right[rest] - cross @ (inverse * right[first]))
        solution[first] = inverse * (right[first] - cross.T @ solution[rest])
        return solution

    return solve
