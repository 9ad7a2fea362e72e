"""The loss and its derivatives, summed over chunks by the host."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from jwc._likelihoods.independent import Independent, Terms
from jwc._plan import current_plan
from jwc._programs.host import in_threads

from .chain_rule import row_terms, sums
from .chunks import Changes, Chunk, Pass, unchanged
from .processes import Gather, alone, summed

T = TypeVar("T")


@dataclass(frozen=True)
class Objective:
    likelihood: Independent
    chunks: Pass
    gather: Gather = alone
    threads: int = 1
    changes: Changes = unchanged
    # The rows' terms at the point where all replicates start, by chunk. Their first step is then a matrix product.
    remembered: tuple[np.ndarray, dict[int, Terms]] | None = field(default=None, repr=False)

    def over_chunks(self, work: Callable[[Chunk, slice], T], lanes: np.ndarray, size: int) -> Iterator[tuple[slice, T]]:
        """One pass. `work` takes a chunk as a few of the lanes see it, and their place among `lanes`."""
        plan = current_plan()

        def tasks() -> Iterator[tuple[Chunk, slice]]:
            for chunk in self.chunks():
                step = plan.host_lanes(chunk.size, self.likelihood.nodes_per_row, size)
                yield from ((chunk, slice(start, start + step)) for start in range(0, len(lanes), step))

        def run(task: tuple[Chunk, slice]) -> tuple[slice, T]:
            chunk, some = task
            return some, work(chunk._replace(columns=chunk.columns | self.changes(lanes[some], chunk)), some)

        return in_threads(run, tasks(), self.threads)

    def __call__(self, theta: np.ndarray, with_hessian: bool, lanes: np.ndarray) -> tuple[Any, ...]:
        same = (theta == theta[0]).all()
        known = self.remembered[1] if self.remembered and same and (theta[0] == self.remembered[0]).all() else None

        def work(chunk: Chunk, some: slice) -> tuple[np.ndarray, ...]:
            terms = None if known is None else known.get(id(chunk.designs))
            if terms is None:
                terms = row_terms(self.likelihood, chunk, theta[:1] if same else theta[some])
                if known is not None:
                    known[id(chunk.designs)] = terms
            return sums(terms, chunk, len(lanes[some]), with_hessian)

        def totals() -> list[np.ndarray]:
            found = [np.zeros((len(lanes), *theta.shape[1:] * rank)) for rank in range(3)]
            for some, parts in self.over_chunks(work, lanes, theta.shape[1]):
                for total, part in zip(found, parts, strict=True):
                    total[some] -= part
            return found

        return tuple(summed(self.gather, totals))
