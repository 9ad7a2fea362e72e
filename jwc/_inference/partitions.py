"""Labels that divide rows into clusters, units or levels. Each row's label is a whole number from 0."""

from collections.abc import Sequence

import numpy as np

from jwc._estimation.effects.level_matrix import indicators


def lies_within(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether rows that share a `fine` label always share a `coarse` one."""
    owner = np.zeros(fine.max() + 1, coarse.dtype)
    owner[fine] = coarse
    return np.array_equal(owner[fine], coarse)


def same_partitions(one: Sequence[np.ndarray], other: Sequence[np.ndarray]) -> bool:
    """Whether two lists divide the rows in the same ways, whatever their order and their labels."""

    def has(ways: Sequence[np.ndarray], labels: np.ndarray) -> bool:
        return any(lies_within(labels, way) and lies_within(way, labels) for way in ways)

    return all(has(other, labels) for labels in one) and all(has(one, labels) for labels in other)


def clustered_variance(values: np.ndarray, weight: np.ndarray, ways: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
    """The covariance of the weighted sum of `values` [row, column], and the number of clusters that it rests on.

    Two ways give the sum of each one's covariance, less that of their intersection. That can be far too small, or
    negative, so one way alone takes its place if it has the larger trace.
    """
    centred = (values - weight @ values / weight.sum()) * weight[:, None]

    def one_way(labels: np.ndarray) -> np.ndarray:
        distinct, numbers = np.unique(labels, return_inverse=True)
        sums = indicators([numbers], len(distinct)).T @ centred
        return sums.T @ sums

    found = [one_way(labels) for labels in ways]
    if len(ways) == 2:
        found.append(found[0] + found[1] - one_way(ways[0].astype(np.int64) << 31 | ways[1]))
    return max(found, key=np.trace), min(len(np.unique(labels)) for labels in ways)
