"""A model bound to its rows, wherever those are: in memory, on devices, on disk, or in several processes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jwc._estimation.data.processes import Gather, alone
from jwc._estimation.data.rows import Batches, Rows
from jwc._estimation.data.survey import SAMPLE, Survey
from jwc._estimation.effects.profiled import Effects, Profiled, levels_of, with_effects
from jwc._estimation.passes.chain_rule import row_terms, scores_of
from jwc._estimation.passes.chunks import Chunk, unchanged
from jwc._estimation.passes.objective import Objective
from jwc._likelihoods.independent import Independent
from jwc._plan import MANY_ROWS, current_plan
from jwc._programs.host import one_blas_thread, refined
from jwc._programs.jets import Jet

from .compiled import CompiledRows
from .coordinates import NEAR_FLOOR, Coordinates
from .optimiser import LONG_RUN, Optimum, Settings, Status, begin, minimise_on_host
from .passes import chunks

# Of the loss. It leaves an error near 1e-5 standard errors at a thousand rows, which Newton's last step then squares.
PRECISION = 5e-14
_RUNS_PAY = 3000  # rows, of all lanes together, for a law that is quick to compute
_WIDE = 100  # with more parameters than this, a Hessian is dear whatever the number of rows


class Found(NamedTuple):
    """Lanes of optima, each with its effects if there are any."""

    optimum: Optimum
    effects: list[Effects | None]

    def lane(self, index: int) -> "Point":
        return Point(Optimum(*(field[index] for field in self.optimum)), self.effects[index])

    def mended(self, lanes: np.ndarray, other: "Found", better: Any = True) -> "Found":
        """With these lanes taken from `other`, where that is `better`."""
        for place in np.flatnonzero(np.broadcast_to(better, len(lanes))):
            for whole, part in zip((*self.optimum, self.effects), (*other.optimum, other.effects), strict=True):
                whole[lanes[place]] = part[place]
        return self


class Point(NamedTuple):
    optimum: Optimum
    effects: Effects | None = None


class Start(NamedTuple):
    theta: np.ndarray  # [lane, θ]
    free: np.ndarray  # [lane, θ, θ]
    whitener: np.ndarray  # of a nearby optimum, or zeros
    effects: list[Any]  # for each lane, or None

    def __call__(self, lanes: np.ndarray) -> "Start":
        return Start(self.theta[lanes], self.free[lanes], self.whitener[lanes], [self.effects[i] for i in lanes])


def start_at(theta: np.ndarray, free: np.ndarray, whitener: Any = 0.0, effects: Any = None) -> Start:
    theta = np.atleast_2d(theta)
    square = (*theta.shape, theta.shape[1])
    effects = effects if isinstance(effects, list) else [effects] * len(theta)
    return Start(theta, np.broadcast_to(free, square), np.broadcast_to(whitener, square), effects)


def needs_finer(optimum: Optimum) -> np.ndarray:
    return optimum.met_nan & (optimum.status > Status.UNBOUNDED)


@dataclass(frozen=True)
class Problem:
    coordinates: Coordinates
    survey: Survey
    rows: Rows | Batches
    gather: Gather = alone
    mesh: Any = None
    ridge: np.ndarray | None = None  # the loss also holds θ' ridge θ / 2
    guide: np.ndarray | None = None  # a θ near to those that will be tried, by which rows are sorted into runs
    lanes: int = 1  # the fits that will share those runs

    @property
    def large(self) -> bool:
        """Whether a pass costs so much that a fit should start from a sample's optimum."""
        model, many = self.coordinates.model, MANY_ROWS
        if model.units == "groups":
            many = SAMPLE // 2
        elif self._alike and not (model.base.law.integrates or model.zeros or current_plan().accelerated):
            many = 2 * MANY_ROWS if self.run(False) == 1 else many
        return self.survey.rows > many or not isinstance(self.rows, Rows) or self.mesh is not None

    @property
    def _alike(self) -> bool:
        """Whether the rows differ only in their counts and locations."""
        return not (
            self.coordinates.model.units or any(self.coordinates.bases[1:]) or self.survey.sample.labels("level")
        )

    def run(self, compiled: bool) -> int:
        """The most L-BFGS steps between two Hessians.

        The host has each row's second derivatives in any case, so there a Hessian's cost is in its columns. A pass from
        disk costs the same with a Hessian as without.
        """
        size, many = self.coordinates.size, self.survey.rows > MANY_ROWS and isinstance(self.rows, Rows)
        dear = size > _WIDE or (many and (compiled or size > _WIDE // 4))
        return LONG_RUN if dear and not self.survey.sample.labels("level") else 1

    @property
    def hessians_agree(self) -> bool:
        """Whether those of nearby optima do. The square of their relative difference is about size² / rows."""
        return self.survey.rows > 3000 * self.coordinates.size**2

    @property
    def trusts_whitener(self) -> bool:
        """Whether a first step takes the Hessian of a nearby optimum, in place of its own.

        Just off a frailty's curved ridge, its own misleads.
        """
        close = self.hessians_agree or self.coordinates.model.base.law.integrates
        return self.run(False) > 1 or (close and self.guide is not None)

    @property
    def can_compile(self) -> bool:
        return isinstance(self.rows, Rows) and self.ridge is None and not self.rows.labels("level")

    def near(self, theta: np.ndarray, lanes: int = 1) -> "Problem":
        """The same problem, made quicker around `theta` by runs. Rows from disk must be sorted again in each pass."""
        reused = lanes > 1 or isinstance(self.rows, Rows)
        pays = (reused and self.survey.rows * lanes > _RUNS_PAY) or self.coordinates.model.base.law.integrates
        return replace(self, guide=theta, lanes=lanes) if self._alike and pays else self

    def _locations(self, likelihood: Independent, rows: Rows) -> np.ndarray:
        rate, design = self.coordinates.blocks[0], rows.designs[0]
        assert self.guide is not None and rate.basis is not None and design is not None
        extras = likelihood.extras(list(self.guide[rate.theta.stop :]))
        return likelihood.location(rows.columns, design @ (rate.basis.matrix @ self.guide[rate.theta]), extras)

    @cached_property
    def objective(self) -> Objective:
        likelihood, plan = self.coordinates.model.likelihood(self.survey.shortest), current_plan()
        likelihood, size = replace(likelihood, pivot=self.coordinates.pivot), self.coordinates.size
        locate = None if self.guide is None else partial(self._locations, likelihood)
        rows, bases = self.survey.rows, self.coordinates.matrices
        width = plan.run_rows(rows, size, self.lanes) if locate else plan.host_rows(likelihood.nodes_per_row, size)
        devices = () if self.mesh is None else tuple(self.mesh.local_devices)
        width = min(width, -(-rows // max(len(devices), 1)))
        if not isinstance(self.rows, Rows):
            passes = chunks.streamed(self.rows, bases, width, locate)
            return Objective(likelihood, passes, self.gather, plan.cores, devices=devices)
        threads = plan.cores if rows > width or rows * likelihood.nodes_per_row > MANY_ROWS else 1
        passes = chunks.held(self.rows, bases, width, locate, threads, likelihood.law.integrates)
        return Objective(likelihood, passes, self.gather, threads, devices=devices)

    @cached_property
    def _on_devices(self) -> CompiledRows | None:
        if not (self.can_compile and (self.mesh is not None or current_plan().compiles_fit(self.survey.rows))):
            return None
        assert isinstance(self.rows, Rows)
        return CompiledRows(self.coordinates, self.survey, self.rows, self.mesh, self.gather)

    def sample(self) -> "Problem":
        rows = self.survey.sample
        if self.coordinates.model.units == "groups":  # each row is evaluated at many frailties
            rows = rows.sample(max(SAMPLE // 4, 200 * self.coordinates.size, 200 * self.survey.longest))
        weight = float(rows.columns["weight"].sum())
        ridge = None if self.ridge is None else self.ridge * (weight / self.survey.weight)
        return Problem(self.coordinates, replace(self.survey, rows=len(rows), weight=weight), rows, ridge=ridge)

    def settings(self, free: np.ndarray, precision: float) -> Settings:
        return Settings(free, self.survey.weight, precision, self.coordinates.bound)

    def _on_host(self, objective: Objective, start: Start, precision: float) -> Found:
        profiled = None if start.effects[0] is None else Profiled(objective, start.effects, start.free, precision)

        alike = objective.changes is unchanged and profiled is None and (start.free == start.free[0]).all()

        def evaluate(theta: np.ndarray, with_hessian: bool, lanes: np.ndarray) -> tuple[np.ndarray, ...]:
            loss, gradient, hessian = (profiled or objective)(theta, with_hessian, lanes)
            if self.ridge is None:
                return loss, gradient, hessian
            pull = theta @ self.ridge
            return loss + (pull * theta).sum(axis=1) / 2, gradient + pull, hessian + self.ridge

        # Small products take longer to share out than to do.
        with one_blas_thread(self.coordinates.size <= _WIDE):
            state = begin(start.theta, start.whitener * self.trusts_whitener, self.run(False))
            optimum = minimise_on_host(evaluate, state, self.settings(start.free, precision), alike)
        if profiled is None:
            return Found(optimum, list(start.effects))
        return Found(
            optimum,
            [own.at(theta)._replace(loss=np.inf) for own, theta in zip(profiled.effects, optimum.theta, strict=True)],
        )

    def _solve(self, start: Start, precision: float, objective: Objective | None) -> Found:
        """If the likelihood's quick form fails in a lane, that lane goes on with finer ones."""
        devices, found = self._on_devices if objective is None else None, list[Found]()
        host = None if devices else objective or self.objective

        def attempt(likelihood: Independent) -> Found:
            lanes = np.flatnonzero(needs_finer(found[0].optimum)) if found else np.arange(len(start.theta))
            own = start(lanes)._replace(theta=found[0].optimum.theta[lanes]) if found else start
            if host is not None:
                result = self._on_host(
                    of_lanes(replace(host, likelihood=likelihood), lanes, bool(found)), own, precision
                )
            else:
                assert devices is not None
                each = zip(own.theta, own.whitener, (self.settings(free, precision) for free in own.free), strict=True)
                optima = [devices.solve(self.run(True), likelihood, *one) for one in each]
                result = Found(Optimum(*map(np.array, zip(*optima, strict=True))), list(own.effects))
            found[:] = [found[0].mended(lanes, result) if found else result]
            return found[0]

        first = host.likelihood if host is not None else devices.likelihood()  # type: ignore[union-attr]
        return refined(first, attempt, lambda result: needs_finer(result.optimum).any())[0]

    def solve(self, start: Start, precision: float = PRECISION, objective: Objective | None = None) -> Found:
        """Each lane's optimum. An `objective` may give each lane its own weights or counts."""
        return self.on_floors(self._solve(start, precision, objective), start, precision, objective)

    def on_floors(self, found: Found, start: Start, precision: float, objective: Objective | None) -> Found:
        """Lanes that were heading for a parameter's floor are put on it, if the likelihood is no lower there."""
        for block in (block for block in self.coordinates.scalars if block.link.floor):
            theta, loss, place = found.optimum.theta, found.optimum.loss, block.theta.start
            lanes = np.flatnonzero((block.link.value(theta[:, place]) < NEAR_FLOOR) & start.free[:, place].any(axis=1))
            if len(lanes):
                held, free = self.coordinates.free([block.name]), start.free[lanes]
                moved = self.coordinates.with_value(theta[lanes], block, block.link.floor or 0)
                # Along whatever else is held, the point stays where it was.
                moved = theta[lanes] + (free @ (moved - theta[lanes])[..., None])[..., 0]
                again = start_at(moved, held @ free @ held, effects=[found.effects[i] for i in lanes])
                limit = self._solve(again, precision, objective and of_lanes(objective, lanes))
                no_lower = limit.optimum.loss < loss[lanes] + max(precision, 1e-9) * abs(loss[lanes])
                found.mended(lanes, limit, no_lower & (limit.optimum.status <= Status.UNBOUNDED))
        return found

    def rows_at(self, point: Point, order: int) -> Iterator[tuple[Chunk, Jet]]:
        """This process's rows, a chunk at a time, each with its rows' terms of the log-likelihood."""
        theta, effects = point.optimum.theta[None], point.effects

        def work(chunk: Chunk, _: slice) -> tuple[Chunk, Jet]:
            marked, shift = (
                (chunk, None) if effects is None else with_effects(chunk, effects.values[None], effects.limits[None])
            )
            terms = refined(
                self.objective.likelihood,
                lambda likelihood: row_terms(likelihood, marked, theta, order, shift),
                lambda terms: np.isnan(terms.rows.value).any(),
            )
            return chunk, terms[0].rows

        return (found for _, found in self.objective.over_chunks(work, np.zeros(1, int), theta.size))

    def scores(self, point: Point) -> Iterator[tuple[Chunk, np.ndarray]]:
        """[row, θ]: the gradient of each row's log-likelihood, unweighted. A unit's stands on its first row."""
        for chunk, rows in self.rows_at(point, 1):
            scores = scores_of(rows, chunk)
            if point.effects is not None:
                scores -= np.reshape(rows.slopes[0], (-1, 1)) * sum(
                    point.effects.response[own] for own in levels_of(chunk)
                )
            if "first" in chunk.columns:
                totals = np.add.reduceat(scores, chunk.heads)
                scores[:] = 0
                scores[chunk.heads] = totals
            yield chunk, scores


def of_lanes(objective: Objective, lanes: np.ndarray, forget: bool = True) -> Objective:
    """For some of an objective's lanes, numbered from 0."""
    if objective.changes is unchanged:
        return objective
    remembered = None if forget else objective.remembered
    return replace(objective, changes=lambda some, chunk: objective.changes(lanes[some], chunk), remembered=remembered)
