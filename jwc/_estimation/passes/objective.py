"""The loss and its derivatives, summed over chunks. Units that one way cannot vouch for go on to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jwc._estimation.data.processes import Gather, alone, summed
from jwc._estimation.optimiser import Evaluation
from jwc._laws.base import Law
from jwc._laws.compiled import Compiled
from jwc._likelihoods.grouped import Grouped
from jwc._likelihoods.independent import Independent
from jwc._likelihoods.laplace import Laplace
from jwc._programs.host import in_threads
from jwc._programs.interpolation import TERMS

from .chain_rule import Sums, Wanted, blocks_of
from .chunks import Changes, Chunk, Pass, unchanged
from .differences import differenced_sums
from .programs import Task, compiled_spans, compiled_sums, host_sums
from .routes import LEAST_ROOM, Route
from .surfaces import Boxes, Surface, surface_over
from .tables import Kinds, curves_at_rows, curves_for, curves_of_units, host_spans, kinds_of

T = TypeVar("T")
_FEW_ROWS = 2**13  # of all lanes together: the host mends these sooner than a further program could be compiled
_HOST_SPANS = 2**18  # the same, for finding the range of their locations
_FEW_FOR_SURFACE = 768  # rows
_STEPS_AHEAD = 3  # that a lane is expected to take on a new surface


class Piece(NamedTuple):
    """The sums of some of a task's lanes and rows."""

    lanes: np.ndarray
    rows: np.ndarray | slice
    chunk: Chunk  # of just those rows
    sums: Sums


class Way(NamedTuple):
    sums: Callable[[Task], Any]  # None if it does not apply
    least_mended: float  # it is skipped if an earlier way has left only so many rows, in all lanes together


def in_turn(ways: list[Way], task: Task) -> list[Piece]:
    """Each way takes the units that the one before has lost, but in no lane whose value is NaN."""
    pieces, lanes, rows = list[Piece](), np.arange(len(task.theta)), np.arange(task.chunk.size)
    for way in ways:
        if (pieces and len(lanes) * len(rows) <= way.least_mended) or (found := way.sums(task)) is None:
            continue
        pieces.append(Piece(lanes, rows if pieces else slice(None), task.chunk, found))
        if not (lost := found.rows.lost & ~np.isnan(found.value)[:, None]).any():
            break
        task, own_lanes, own_rows = task.only(lost)
        lanes, rows = lanes[own_lanes], rows[own_rows]
    return pieces


@dataclass(frozen=True)
class Objective:
    likelihood: Independent
    chunks: Pass
    route: Route
    max_count: float
    gather: Gather = alone
    changes: Changes = unchanged
    rough: bool = False  # whether it only leads to a start, so that a unit's first rule will do
    # A place for the surface in use, if the lanes and chunks of a pass can share one.
    surface: list[Surface | None] | None = field(default=None, repr=False)
    ways_taken: set[int] = field(default_factory=set)  # the numbers of ways that its chunks have needed

    def of_lanes(self, lanes: np.ndarray) -> "Objective":
        """For some of its lanes, numbered from 0."""
        if self.changes is unchanged:
            return self
        return replace(self, changes=lambda some, chunk: self.changes(lanes[some], chunk))

    def over_chunks(self, work: Callable[[Chunk, slice], T], lanes: np.ndarray) -> Iterator[tuple[slice, T]]:
        """One pass. `work` takes a chunk as a batch of the lanes sees it, and their place among `lanes`."""
        batch, devices = self.route.batch, self.route.devices or (jax.default_device.value,)

        def calls() -> Iterator[tuple[Chunk, slice, int]]:
            for number, chunk in enumerate(self.chunks()):
                for turn, start in enumerate(range(0, len(lanes), batch)):
                    # Lanes that share their rows take each chunk on its own device.
                    yield chunk, slice(start, start + batch), number + turn * (self.changes is not unchanged)

        def run(call: tuple[Chunk, slice, int]) -> tuple[slice, T]:
            chunk, some, turn = call
            with jax.default_device(devices[turn % len(devices)]):
                return some, work(chunk.seen_by(self.changes(lanes[some], chunk)), some)

        return in_threads(run, calls(), self.route.threads)

    def _loaded(self, law: Law, chunk: Chunk, counts: np.ndarray) -> Law:
        """With the tables that JAX needs."""
        return law.loaded(self.likelihood.jobs(chunk.columns), counts.max(initial=self.max_count), float)

    def _law_at_nodes(self, chunk: Chunk, counts: np.ndarray) -> Law:
        law = self.likelihood.counts_law
        compiles = not self.route.host_helps and "log_mass" in self.likelihood.reads(chunk.columns)
        return Compiled(self._loaded(law, chunk, counts)) if compiles else law

    def _extras(self, chunk: Chunk, theta: np.ndarray) -> np.ndarray:
        """[lane, predictor], for a law whose extras have no designs."""
        blocks = blocks_of(chunk.designs)
        return theta[:, [blocks[place].start for place in self.likelihood.variants[0]]]

    def _spans(self, task: Task, kinds: Kinds) -> tuple[np.ndarray, ...]:
        if self.route.host_helps and task.chunk.size * len(task.theta) <= _HOST_SPANS:
            return host_spans(self.likelihood, task, kinds)
        return compiled_spans(self.likelihood, task, self.route.batch, kinds.of_rows, kinds.size)

    def _reads_rows(self, chunk: Chunk) -> bool:
        """Whether the law costs no more at the rows themselves than at the nodes of their curves."""
        is_one_law = bool(self.likelihood.reads(chunk.columns)) and not self.likelihood.places
        return self.route.host_helps and is_one_law and chunk.size <= LEAST_ROOM

    def _by_surface(self, task: Task) -> Sums | None:
        if not (surface := self.surface and self.surface[0]):
            return None
        extras = self._extras(task.chunk, task.theta)
        if surface.boxes.number_of(extras).max() < 0 or (kinds := kinds_of(self.likelihood, task.chunk)) is None:
            return None
        return compiled_sums(self.likelihood, task, self.route.batch, kinds.of_rows, surface.at(kinds, extras))

    def _by_curves(self, task: Task) -> Sums | None:
        likelihood, batch = self.likelihood, self.route.batch
        if self._reads_rows(task.chunk):
            return compiled_sums(likelihood, task, batch, *curves_at_rows(likelihood, task))
        if (kinds := kinds_of(likelihood, task.chunk)) is None:
            return None
        law = self._law_at_nodes(task.chunk, kinds.labels[0])
        curves = curves_for(likelihood, law, task, kinds, *self._spans(task, kinds))
        return curves and compiled_sums(likelihood, task, batch, kinds.of_rows, curves)

    def _by_law(self, likelihood: Independent, task: Task) -> Sums:
        law = self._loaded(likelihood.law, task.chunk, task.chunk.columns["count"])
        return compiled_sums(replace(likelihood, law=law), task, self.route.batch)

    def _of_many_kinds(self, task: Task) -> Sums | None:
        """The host mends what curves have failed at, sooner than the law could be compiled."""
        has_curves = self._reads_rows(task.chunk) or kinds_of(self.likelihood, task.chunk) is not None
        return None if has_curves and self.route.host_helps else self._by_law(self.likelihood, task)

    def _of_units(self, likelihood: Grouped, task: Task) -> Sums:
        law = replace(self, likelihood=likelihood)._law_at_nodes(task.chunk, task.chunk.columns["count"])
        if tabulated := curves_of_units(likelihood, law, task):
            return compiled_sums(likelihood, task, self.route.batch, *tabulated)
        return self._by_law(likelihood, task)

    def _by_differences(self, likelihood: Laplace, task: Task) -> Sums:
        likelihood = likelihood.with_counts_law(self._law_at_nodes(task.chunk, task.chunk.columns["count"]))
        # A unit that no chunk can hold leaves the other cores idle.
        threads = self.route.threads if task.chunk.size > self.route.chunk_rows else 1
        return differenced_sums(likelihood, threads, task)

    def _ways(self) -> list[Way]:
        """From the quickest to the surest."""
        likelihood = self.likelihood
        if isinstance(likelihood, Laplace):
            return [Way(partial(self._by_differences, likelihood), 0)]
        if isinstance(likelihood, Grouped):
            forms = [replace(likelihood, lenient=np.True_)] if self.rough else likelihood.forms()
            return [Way(partial(self._of_units, form), 0) for form in forms]
        on_host = [Way(partial(host_sums, likelihood), 0)] if self.route.host_helps else []
        if not self.route.compiles_passes:
            return on_host
        compiled = self._by_surface, self._by_curves, self._of_many_kinds
        return [Way(way, _FEW_ROWS if on_host else 0) for way in compiled] + on_host

    def pieces(self, task: Task) -> list[Piece]:
        """Together they are the task's sums. A lane that no way can complete has the value NaN."""
        pieces = in_turn(self._ways(), task)
        self.ways_taken.add(len(pieces))
        end = pieces[-1].sums
        if (lost := end.rows.lost).any():
            terms = None if end.rows.terms is None else np.where(lost[:, None], np.nan, end.rows.terms)
            end = end._replace(value=np.where(lost.any(axis=1), np.nan, end.value), rows=end.rows._replace(terms=terms))
        return [*pieces[:-1], pieces[-1]._replace(sums=end)]

    def _renew_surface(self, chunks: list[Chunk], theta: np.ndarray, lanes: np.ndarray) -> None:
        """Make a surface for these lanes, if its nodes are fewer than the curves that they would need without it."""
        assert self.surface is not None
        chunk, likelihood, (old,) = chunks[0], self.likelihood, self.surface
        extras = self._extras(chunk, theta)
        uses = len(chunks) * (_STEPS_AHEAD if np.ptp(extras, axis=0).any() else 1)
        boxes = Boxes.around(extras, uses)
        held, nodes = boxes.number_of(extras) >= 0, len(boxes.places) * boxes.nodes_in_box
        gained = uses * np.count_nonzero(held & (old.boxes.number_of(extras) < 0) if old else held)
        cost: Any = nodes  # in passes of a lane
        if not likelihood.counts_law.scalar_extras:
            # The lanes of few rows lie far apart, and each needs few of a surface's cells.
            if nodes > 1 and chunk.size <= _FEW_FOR_SURFACE and self._reads_rows(chunk):
                return
            cost *= max(old.grid.stop[-1] * TERMS / chunk.size, 1) if old else 1
        if gained <= cost:
            return

        def spans_of(chunk: Chunk, some: slice) -> np.ndarray:
            if (kinds := kinds_of(likelihood, chunk)) is None:
                return np.zeros((4, 0))
            return np.vstack([kinds.labels, *self._spans(Task(chunk, theta[held][some], Wanted(0)), kinds)[:2]])

        spans = np.hstack([own for _, own in self.over_chunks(spans_of, lanes[held])])
        self.surface[0] = surface_over(likelihood, self._law_at_nodes(chunk, spans[0]), boxes, spans) or old

    def __call__(self, theta: np.ndarray, with_hessian: bool, lanes: np.ndarray) -> Evaluation:
        # Lone rows have a program for each order, and one that is seldom used is not worth compiling.
        is_seldom = self.route.longest_run == 1 and not (self.route.from_sample and self.changes is not unchanged)
        shares_program = is_seldom and not isinstance(self.likelihood, Grouped)
        wanted = Wanted(2 if with_hessian or shares_program else 1)
        order = np.arange(len(lanes))
        if self.surface is not None:
            chunks = list(self.chunks())
            self._renew_surface(chunks, theta, lanes)
            if surface := self.surface and self.surface[0]:  # the lanes of a box, and those of none, share batches
                order = np.argsort(-surface.boxes.number_of(self._extras(chunks[0], theta)), kind="stable")

        def work(chunk: Chunk, some: slice) -> list[Piece]:
            return self.pieces(Task(chunk, theta[order[some]], wanted))

        def totals() -> list[np.ndarray]:
            found = [np.zeros((len(lanes), *[theta.shape[1]] * rank)) for rank in range(3)]
            for some, pieces in self.over_chunks(work, lanes[order]):
                for piece in pieces:
                    for total, part in zip(found, piece.sums[: 1 + wanted.order], strict=False):
                        total[order[some][piece.lanes]] -= part
            return found

        return Evaluation(*summed(self.gather, totals))
