"""A model bound to its data, wherever those are: on one device, on several, or passing through from disk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jwc._likelihoods.independent import Independent

from . import objective
from .coordinates import Coordinates
from .optimiser import Optimum, Status, minimise
from .rows import Packed, Rows, capacity_for, pack
from .survey import SAMPLE, Survey

# Of the loss. It leaves an error near 1e-5 standard errors at a thousand rows, which Newton's last step then squares.
PRECISION = 5e-14
Batches = Callable[[], Iterable[Rows]]
Gather = Callable[[Any], list[Any]]


def alone(value: Any) -> list[Any]:
    """The `Gather` of a single process."""
    return [value]


def chunking(likelihood: Independent, rows: int, longest: int = 1) -> tuple[int, int]:
    """Rows in a chunk, and the least number of chunks to make room for. Data of like size share both."""
    if likelihood.costly:
        width = 16 if rows <= 64 else 256 if rows <= 4096 else 1024
    else:
        width = 256 if rows <= 256 else 2048 if rows <= SAMPLE else 8192
        width *= 4 if likelihood.law.batched and rows > 2048 else 1
    if jax.default_backend() != "cpu" and rows > SAMPLE:
        width *= 32
    width = max(width, 1 << (longest - 1).bit_length())
    return width, 16 if rows <= SAMPLE else capacity_for(8 * SAMPLE // width, 16)


def likelihood_for(coordinates: Coordinates, survey: Survey) -> Independent:
    distinct = len(np.unique(survey.sample.columns["count"]))
    likelihood = coordinates.model.likelihood(survey.max_count, len(survey.sample), distinct, survey.shortest)
    return replace(likelihood, pivot=coordinates.pivot)


class Problem:
    """Rows held on devices. With many rows, a sample of them is packed too, for cheap first fits."""

    def __init__(
        self, coordinates: Coordinates, survey: Survey, rows: Rows, mesh: Mesh | None = None, gather: Gather = alone
    ) -> None:
        self.coordinates, self.survey, self.rows, self.mesh, self.gather = coordinates, survey, rows, mesh, gather
        self.likelihood = likelihood_for(coordinates, survey)
        self.sampled = survey.rows > 3 * SAMPLE
        processes = len(gather(None))
        sample = survey.sample if processes == 1 else rows.sample(SAMPLE // processes)
        # A likelihood that interpolates does so for each count in a chunk, so it pays to keep like counts together.
        self.as_given = not (self.sampled and self.likelihood.law.batched and "first" not in rows.columns)
        ordered = (
            rows
            if self.as_given
            else rows[np.argsort(np.minimum(rows.columns["count"], 2**15 - 1).astype(np.int16), kind="stable")]
        )
        parts = [sample, ordered] if self.sampled else [rows]
        self.sample_weight: float = sum(gather(float(parts[0].columns["weight"].sum())))
        self.packed = self._pack(parts, survey.rows // (1 if mesh is None else mesh.size))

    def _pack(self, parts: list[Rows], rows: int) -> Packed:
        def agree(sizes: list[int]) -> int:
            return max(sizes) if self.mesh is None else max(self.gather(max(sizes)))

        sizes = chunking(self.likelihood, rows, self.survey.longest)
        return pack(parts, self.coordinates.matrices, *sizes, self.mesh, agree)

    def _minimise(self, on_sample: bool, *settings: Any) -> Optimum:
        span = self.packed.spans[0 if on_sample else -1]
        return objective.solve(self.likelihood, self.packed.chunks, span, *settings, mesh=self.mesh)

    def solve(
        self,
        theta: np.ndarray,
        free: np.ndarray,
        whitener: np.ndarray | None = None,
        on_sample: bool = False,
        precision: float = PRECISION,
    ) -> Optimum:
        """The optimum from this start, on the host. If the likelihood's fast form fails, slower ones are tried."""
        scale = self.sample_weight if on_sample else self.survey.weight
        whitener = np.zeros_like(free) if whitener is None else whitener
        self.likelihood = likelihood_for(self.coordinates, self.survey)
        while True:
            found = jax.device_get(self._minimise(on_sample, theta, free, whitener, scale, precision))
            finer = self.likelihood.finer() if found.met_nan and found.status > Status.UNBOUNDED else None
            if finer is None:
                return found
            self.likelihood = finer
            theta = theta if found.status == Status.NOT_FINITE else found.theta

    def compile(self) -> None:
        """Compile `solve` for one device, by fitting no rows, so that threads do not each compile it."""
        free, no_rows = self.coordinates.free(), jax.device_put(np.zeros((1, 2), np.int32))
        settings = np.zeros(len(free)), free, np.zeros_like(free), self.survey.weight, PRECISION
        objective.solve(self.likelihood, self.packed.chunks, no_rows, *settings, mesh=None)

    def _batches(self) -> Iterator[tuple[Rows, Packed]]:
        # Chunks that are spread over a mesh, or sorted, are packed again.
        sizes = chunking(self.likelihood, self.survey.rows, self.survey.longest)
        yield (
            self.rows,
            self.packed
            if self.mesh is None and self.as_given
            else pack([self.rows], self.coordinates.matrices, *sizes),
        )

    def scores(self, theta: np.ndarray) -> Iterator[tuple[Rows, np.ndarray]]:
        """This process's rows in order, a chunk at a time, each with the gradients of its rows' log-likelihoods."""
        for rows, packed in self._batches():
            for index, run in enumerate(packed.slices, int(packed.spans[-1][0, 0])):
                while True:
                    scores = np.asarray(objective.chunk_scores(self.likelihood, packed.chunks, index, theta))
                    finer = self.likelihood.finer() if np.isnan(scores[: run.stop - run.start]).any() else None
                    if finer is None:
                        break
                    self.likelihood = finer
                yield rows[run], scores[: run.stop - run.start]


class StreamedProblem(Problem):
    """Rows that pass through memory a batch at a time, once for each evaluation."""

    def __init__(self, coordinates: Coordinates, survey: Survey, batches: Batches, gather: Gather = alone) -> None:
        self.coordinates, self.survey, self.batches, self.mesh, self.gather = coordinates, survey, batches, None, gather
        self.likelihood = likelihood_for(coordinates, survey)
        self.sampled = True
        self.sample_weight = float(survey.sample.columns["weight"].sum())
        self.packed = self._pack([survey.sample], survey.rows)

    def _batches(self) -> Iterator[tuple[Rows, Packed]]:
        return ((rows, self._pack([rows], self.survey.rows)) for rows in self.batches() if len(rows))

    def _totals(self, order: int, theta: jax.Array) -> tuple[jax.Array, ...]:
        sums = pending = tuple(np.zeros(theta.shape * rank) for rank in range(order + 1))
        with jax.disable_jit(False):
            # The next batch is read while the device works on this one.
            for _, packed in self._batches():
                sums = jax.tree.map(np.add, sums, jax.device_get(pending))
                pending = objective.totals(self.likelihood, packed.chunks, packed.spans[0], order, theta)
            sums = jax.tree.map(np.add, sums, jax.device_get(pending))
            return jax.tree.map(lambda *parts: jax.numpy.asarray(sum(parts)), *self.gather(sums))

    def _minimise(self, on_sample: bool, *settings: Any) -> Optimum:
        if on_sample:
            return super()._minimise(on_sample, *settings)
        # The same optimiser, with its loops run by Python, since each evaluation reads the data again.
        with jax.disable_jit():
            arrays: list[Any] = [jax.numpy.asarray(setting) for setting in settings]
            return minimise(partial(self._totals, 1), partial(self._totals, 2), *arrays)
