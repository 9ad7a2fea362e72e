"""The loss and its derivatives, summed over chunks by the host."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from jwc._estimation.data.processes import Gather, alone, summed
from jwc._likelihoods.independent import Independent, Terms
from jwc._plan import current_plan
from jwc._programs.host import in_threads

from .chain_rule import Totals, no_totals, row_sums, row_terms, run_sums, sums
from .chunks import Changes, Chunk, Pass, unchanged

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
    devices: tuple[Any, ...] = ()  # that take the chunks in turn

    def over_chunks(
        self, work: Callable[[Chunk, slice], T], lanes: np.ndarray, size: int, in_runs: bool = False
    ) -> Iterator[tuple[slice, T]]:
        """One pass. `work` takes a chunk as a few of the lanes see it, and their place among `lanes`.

        Work that is done `in_runs` holds little for each row, and so can take more lanes at once.
        """
        plan = current_plan()

        def tasks() -> Iterator[tuple[Chunk, slice]]:
            for chunk in self.chunks():
                if in_runs and chunk.runs is not None:
                    step = plan.run_lanes(chunk.size, size)
                else:
                    step = plan.host_lanes(chunk.size, self.likelihood.nodes_per_row, size)
                yield from ((chunk, slice(start, start + step)) for start in range(0, len(lanes), step))

        def run(task: tuple[Chunk, slice]) -> tuple[slice, T]:
            chunk, some = task
            return some, work(chunk._replace(columns=chunk.columns | self.changes(lanes[some], chunk)), some)

        return in_threads(run, tasks(), self.threads, self.devices)

    def first_terms(self, chunk: Chunk) -> Terms:
        assert self.remembered is not None
        theta, known = self.remembered
        if id(chunk.designs) not in known:
            known[id(chunk.designs)] = row_terms(self.likelihood, chunk, theta[None])
        return known[id(chunk.designs)]

    def __call__(self, theta: np.ndarray, with_hessian: bool, lanes: np.ndarray) -> tuple[Any, ...]:
        known = self.remembered is not None and (theta == self.remembered[0]).all()

        def work(chunk: Chunk, some: slice) -> Totals:
            if known:
                return sums(self.first_terms(chunk), chunk, len(lanes[some]), with_hessian)
            return (row_sums if chunk.runs is None else run_sums)(self.likelihood, chunk, theta[some], with_hessian)

        def totals() -> Totals:
            found = no_totals(*theta.shape)
            for some, parts in self.over_chunks(work, lanes, theta.shape[1], in_runs=True):
                for total, part in zip(found, parts, strict=True):
                    total[some] -= part
            return found

        return tuple(summed(self.gather, totals))
