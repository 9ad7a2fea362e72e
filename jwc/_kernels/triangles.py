"""Small matrices whose entries are arrays: a vector is a list, and a lower triangle is a list of its rows."""

from collections.abc import Sequence
from typing import Any

from jwc._programs.arrays import namespace

Vector = list[Any]
Triangle = list[list[Any]]


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """The longer one is cut short."""
    products = [a * b for a, b in zip(left, right, strict=False)]
    return sum(products[1:], products[0])


def cholesky(lower: Triangle, least_pivot: float = 0.0) -> Triangle:
    """The matrix may be singular."""
    root: Triangle = []
    for i, row in enumerate(lower):
        root.append([])
        for j, entry in enumerate(row):
            rest = entry - sum(root[i][k] * root[j][k] for k in range(j))
            xp, pivot = namespace(rest), rest if i == j else root[j][j] ** 2
            is_firm = pivot > least_pivot
            root[i].append(xp.where(is_firm, rest / xp.sqrt(xp.where(is_firm, pivot, 1)), 0))
    return root
