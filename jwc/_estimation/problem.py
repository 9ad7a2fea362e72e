"""A model bound to its rows, wherever those are: in memory, on devices, on disk, or in several processes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jwc._likelihoods.grouped import Grouped
from jwc._likelihoods.independent import Independent
from jwc._programs.host import one_blas_thread

from .coordinates import Coordinates
from .data.processes import Gather, alone
from .data.rows import Batches, Rows
from .data.survey import SAMPLE, Survey
from .effects.profiled import Effects, Profiled
from .lanes import minimise
from .optimiser import Evaluation, Optimum, Settings, Status
from .passes import chunks
from .passes.chain_rule import Wanted
from .passes.chunks import Chunk, unchanged
from .passes.objective import Objective
from .passes.programs import Task
from .passes.routes import DEAR, Route, Work, choose_route

# Of the loss. It leaves an error near 1e-5 standard errors at a thousand rows, which Newton's last step then squares.
PRECISION = 5e-14
_LENIENT_NOISE = 5e-4  # of a row's log-likelihood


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
    engine: str = "auto"
    replicates: int = 0  # that will share its passes
    batch: int | None = None  # of those, in one call
    starts: int = 0  # if there are many
    whole: "Problem | None" = None  # for which this one only finds a start
    pull: Callable[[np.ndarray], Evaluation] | None = None  # what else the loss holds, for [lane, θ]

    @property
    def here(self) -> bool:
        """Whether the rows are all in this process's memory."""
        return isinstance(self.rows, Rows) and self.gather is alone

    @cached_property
    def route(self) -> Route:
        devices = () if self.mesh is None else tuple(self.mesh.local_devices)
        absorbs = bool(self.survey.sample.labels("level"))
        work = Work(self.likelihood, self.survey.rows, self.coordinates.size, self.here, absorbs, self.engine, devices)
        lanes = {"replicates": self.replicates, "batch": self.batch, "starts": self.starts}
        route = choose_route(work._replace(longest=self.survey.longest, **lanes))  # type: ignore[arg-type]
        shares_programs = self.whole and self.coordinates.model.units and route.batch == self.whole.route.batch
        return replace(route, room=self.whole.route.room) if self.whole and shares_programs else route

    @property
    def trusts_whitener(self) -> bool:
        """Whether a first step takes the Hessian of a nearby optimum, in place of its own.

        The square of their relative difference is about size² / rows. Just off a frailty's curved ridge, the step's
        own Hessian misleads.
        """
        agree = self.survey.rows > 3000 * self.coordinates.size**2
        saves = self.coordinates.model.is_plain  # the others' slopes cost as much as their Hessians
        if isinstance(self.likelihood, Grouped) and self.route.from_sample:
            return self.likelihood.has_nodes or bool(self.likelihood.kind.sizes)
        return self.route.longest_run > 1 or (saves and (agree or self.coordinates.model.base.law.integrates))

    @cached_property
    def likelihood(self) -> Independent:
        if self.whole is not None:  # and so the same programs
            return self.whole.likelihood
        likelihood, survey = self.coordinates.model.likelihood(self.coordinates.pivot), self.survey
        return likelihood.suited_to(survey.rows, survey.shortest, survey.longest, in_fit=True)

    @cached_property
    def objective(self) -> Objective:
        coordinates, survey, rough = self.coordinates, self.survey, self.whole is not None
        if self.whole is not None and self.whole.survey is survey:
            return replace(self.whole.objective, rough=True)
        if isinstance(self.rows, Rows):
            passes = chunks.held(self.rows, coordinates.matrices, self.route)
        else:
            passes = chunks.streamed(self.rows, coordinates.matrices, self.route)
        return Objective(self.likelihood, passes, self.route, survey.max_count, self.gather, rough=rough)

    def penalty(self, theta: np.ndarray) -> Any:
        """What the loss holds besides minus the log-likelihood."""
        of_ridge = 0.0 if self.ridge is None else ((theta @ self.ridge) * theta).sum(axis=-1) / 2
        return of_ridge + (0.0 if self.pull is None else self.pull(np.atleast_2d(theta)).loss.reshape(theta.shape[:-1]))

    def for_starts(self) -> "Problem":
        """On a sample of the rows, if they are many."""
        if not self.route.from_sample:
            return replace(self, whole=self)
        rows = self.survey.sample
        if (cost := self.likelihood.cost) > 1 or self.starts:
            most = SAMPLE // (4 if cost < DEAR else 16) - 512
            rows = rows.sample(max(most, 200 * self.coordinates.size, 200 * self.survey.longest))
        weight = float(rows.columns["weight"].sum())
        ridge = None if self.ridge is None else self.ridge * (weight / self.survey.weight)
        survey = replace(self.survey, rows=len(rows), weight=weight)
        return Problem(self.coordinates, survey, rows, ridge=ridge, engine=self.engine, starts=self.starts, whole=self)

    def _climb(self, objective: Objective, start: Start, precision: float) -> Found:
        # Rows share their curves if they differ in nothing but their counts and locations.
        variants = objective.likelihood.variants if self.coordinates.model.units is None else []
        plain = (
            start.effects[0] is None and len(variants) == 1 and not any(self.coordinates.bases[i] for i in variants[0])
        )
        objective = replace(
            objective, surface=[None] if plain and self.here and objective.route.compiles_passes else None
        )
        profiled = None if start.effects[0] is None else Profiled(objective, start.effects, start.free, precision)
        alike = objective.changes is unchanged and profiled is None and (start.free == start.free[0]).all()

        def evaluate(theta: np.ndarray, with_hessian: bool, lanes: np.ndarray) -> Evaluation:
            found = (profiled or objective)(theta, with_hessian, lanes)
            if self.pull is not None:
                found = Evaluation(*map(np.add, found, self.pull(theta)))
            if self.ridge is None:
                return found
            slope = theta @ self.ridge
            return Evaluation(*map(np.add, found, ((slope * theta).sum(axis=-1) / 2, slope, self.ridge)))

        # Where a first rule is taken though it fails its check, values and slopes can disagree by far more.
        is_lenient = objective.rough and len(objective.likelihood.forms()) > 1 and not self.starts
        noise = objective.likelihood.noise + is_lenient * _LENIENT_NOISE * self.survey.weight
        limits = {"edge": self.coordinates.edge, "noise": noise}
        settings = Settings(start.free, self.survey.weight, precision, self.coordinates.bound, **limits)
        # Small products take longer to share out than to do.
        with one_blas_thread(self.coordinates.size <= 100):
            optimum = minimise(
                evaluate, start.theta, start.whitener * self.trusts_whitener, settings, objective.route, alike
            )
        if profiled is None:
            return Found(optimum, list(start.effects))
        ends = zip(profiled.effects, optimum.theta, strict=True)
        return Found(optimum, [own.at(theta)._replace(loss=np.inf) for own, theta in ends])

    def _solve(self, start: Start, precision: float, objective: Objective) -> Found:
        """If the likelihood's quick form fails in a lane, that lane goes on with finer ones."""
        found, form = self._climb(objective, start, precision), objective.likelihood.finer()
        while form is not None and len(lanes := np.flatnonzero(needs_finer(found.optimum))):
            finer = replace(objective.of_lanes(lanes), likelihood=form)
            found.mended(lanes, self._climb(finer, start(lanes)._replace(theta=found.optimum.theta[lanes]), precision))
            form = form.finer()
        return found

    def solve(self, start: Start, precision: float = PRECISION, objective: Objective | None = None) -> Found:
        """Each lane's optimum. An `objective` may give each lane its own weights or counts."""
        objective = objective or self.objective
        return self._at_far_limits(self._solve(start, precision, objective), start, precision, objective)

    def _at_far_limits(self, found: Found, start: Start, precision: float, objective: Objective) -> Found:
        """Lanes that were heading for a parameter's far limit are put on it, if the likelihood is no lower there."""
        for block in (block for block in self.coordinates.scalars if block.link.far):
            theta, loss, place = found.optimum.theta, found.optimum.loss, block.theta.start
            lanes = np.flatnonzero(block.nears_far_limit(theta) & start.free[:, place].any(axis=1))
            if len(lanes):
                held, free = self.coordinates.free([block.name]), start.free[lanes]
                moved = self.coordinates.with_value(theta[lanes], block, block.link.far or 0)
                # Along whatever else is held, the point stays where it was.
                moved = theta[lanes] + (free @ (moved - theta[lanes])[..., None])[..., 0]
                again = start_at(moved, held @ free @ held, effects=[found.effects[i] for i in lanes])
                limit = self._solve(again, precision, objective.of_lanes(lanes))
                no_lower = limit.optimum.loss < loss[lanes] + max(precision, 1e-9) * abs(loss[lanes])
                found.mended(lanes, limit, no_lower & (limit.optimum.status <= Status.UNBOUNDED))
        return found

    def rows_at(self, point: Point) -> Iterator[tuple[Chunk, np.ndarray]]:
        """This process's rows, a chunk at a time, with [the log-likelihood and its slope in each predictor, row]."""
        effects = point.effects and (point.effects.values[None], point.effects.limits[None] != 0)

        def work(chunk: Chunk, _: slice) -> tuple[Chunk, np.ndarray]:
            task, objective = Task(chunk, point.optimum.theta[None], Wanted(1, by_row=True), effects), self.objective
            while True:
                found = np.zeros((1 + len(chunk.designs), chunk.size))
                for piece in objective.pieces(task):
                    assert piece.sums.rows.terms is not None
                    found[:, piece.rows] += piece.sums.rows.terms[0]
                if not np.isnan(found[0]).any() or (finer := objective.likelihood.finer()) is None:
                    return chunk, found
                objective = replace(objective, likelihood=finer)

        return (found for _, found in self.objective.over_chunks(work, np.zeros(1, int)))

    def scores(self, point: Point) -> Iterator[tuple[Chunk, np.ndarray]]:
        """[row, θ]: the gradient of each row's log-likelihood, unweighted. A unit's stands on its first row."""
        for chunk, (_, *slopes) in self.rows_at(point):
            scores = scores_of(slopes, chunk)
            if point.effects is not None:
                scores -= slopes[0][:, None] * sum(point.effects.response[own] for own in chunk.levels)
            if "first" in chunk.columns:
                totals = np.add.reduceat(scores, chunk.heads)
                scores[:] = 0
                scores[chunk.heads] = totals
            yield chunk, scores


def scores_of(slopes: list[np.ndarray], chunk: Chunk) -> np.ndarray:
    """[row, θ], from the rows' slopes in each predictor."""
    return np.concatenate([s[None] if x is None else s * x for s, x in zip(slopes, chunk.designs, strict=True)]).T
