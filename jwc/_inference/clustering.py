"""How a fit's clusters lie among its absorbed levels."""

from typing import NamedTuple

import numpy as np

from jwc._estimation.data.processes import together
from jwc._estimation.data.rows import Rows
from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.problem import Problem
from jwc._programs.arrays import distinct


class Clustering(NamedTuple):
    sizes: list[int]  # for each way, the clusters that hold a row which counts
    nested: list[np.ndarray]  # the levels in use of each absorbed factor that no cluster divides


def counted_rows(chunk: Chunk, set_aside: np.ndarray | None) -> np.ndarray | slice:
    """`set_aside` marks the levels whose rows say nothing of any estimate."""
    if set_aside is None or not set_aside.any():
        return slice(None)
    return ~np.any([set_aside[own] for own in chunk.levels], axis=0)


def clustering_of(problem: Problem, factors: list[int], set_aside: np.ndarray | None) -> Clustering | None:
    """From the number of levels in each absorbed factor. None unless there are both clusters and factors."""
    ways, none = len(problem.survey.sample.labels("cluster")), np.iinfo(np.int32).max
    if not (ways and factors):
        return None

    def read() -> tuple[list[np.ndarray], np.ndarray]:
        """Each way's clusters; and [way, level]: its least cluster, and minus its greatest."""
        seen, ends = [np.zeros(0, int)] * ways, np.full((ways, 2, sum(factors)), none, np.int32)
        for chunk in problem.objective.chunks():
            counted = counted_rows(chunk, set_aside)
            for way, labels in enumerate(own[counted] for own in Rows(chunk.columns, ()).labels("cluster")):
                seen[way] = distinct(np.append(seen[way], labels))[0]
                for levels in chunk.levels:
                    np.minimum.at(ends[way, 0], levels[counted], labels)
                    np.minimum.at(ends[way, 1], levels[counted], -labels)
        return seen, ends

    seen, ends = zip(*problem.gather(together(problem.gather, read)), strict=True)
    least, minus_greatest = np.min(ends, axis=0).swapaxes(0, 1)
    used, undivided = least[0] < none, least == -minus_greatest
    levels = [own[used[own]] for own in np.split(np.arange(sum(factors)), np.cumsum(factors)[:-1])]
    sizes = [len(np.unique(np.concatenate(same))) for same in zip(*seen, strict=True)]
    return Clustering(sizes, [own for own in levels if undivided[:, own].all(axis=1).any()])
