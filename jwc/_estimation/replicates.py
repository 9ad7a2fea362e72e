"""Many fits of the same rows under different weights or counts, a batch at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .class_starts import labelled_as
from .data.rows import Rows
from .data.survey import survey
from .effects.levels import find_limits
from .optimiser import Status
from .passes.chunks import unchanged
from .passes.routes import Route
from .passes.variations import Variation
from .problem import Found, Point, Problem, Start, start_at
from .search import adrift, flat_parameters

# Newton's last step squares the error, and leaves about 1e-8 in θ.
_PRECISION = 1e-8
_OFF_BOUNDARY = 0.15
_MOST_LANES, _LANES_IN_A_PASS = 1024, 128  # that go in step; the second if a pass reads from disk, or waits for others
_MOST_VALUES = 2**24  # that lanes in step may hold: their weights, their Hessians and their absorbed effects


class Replicates(NamedTuple):
    theta: np.ndarray
    loss: np.ndarray
    status: np.ndarray
    missing: np.ndarray  # [replicate, reported parameter]: what a replicate could not estimate
    steps: np.ndarray
    slope: np.ndarray


def _start(problem: Problem, full: Point, lanes: int) -> Start:
    coordinates, theta = problem.coordinates, full.optimum.theta
    is_far = any(block.link.is_far(theta[block.theta.start]) for block in coordinates.scalars)
    theta = np.tile(coordinates.off_boundary(theta, _OFF_BOUNDARY), (lanes, 1))
    return start_at(theta, coordinates.free(), 0.0 if is_far else full.optimum.whitener, full.effects)


def _in_step(problem: Problem, full: Point) -> int:
    """How many replicates climb together. It is a whole number of batches."""
    held = problem.survey.rows * problem.here + 8 * problem.coordinates.size**2
    if full.effects is not None:
        held += 4 * (full.effects.response.size + min(problem.survey.rows, _MOST_VALUES // 8))
    lanes, batch = min(_MOST_VALUES // held, _MOST_LANES if problem.here else _LANES_IN_A_PASS), problem.route.batch
    return batch * max(lanes // batch, 1)


def _fit(problem: Problem, full: Point, variation: Variation | None, numbers: np.ndarray, route: Route) -> Found:
    objective, start, model = problem.objective, _start(problem, full, len(numbers)), problem.coordinates.model
    objective = replace(objective, route=route, changes=variation.for_chunks(numbers) if variation else unchanged)
    if full.effects is not None:
        limits = find_limits(objective, np.arange(len(numbers)), len(full.effects.limits), model)
        start = start._replace(effects=[full.effects._replace(limits=lane) for lane in limits])
    found, errors = problem.solve(start, _PRECISION, objective), np.linalg.norm(full.optimum.whitener, axis=1)
    for lane in np.flatnonzero((found.optimum.status == Status.CONVERGED) & (model.classes > 1)):
        found.optimum.theta[lane] = labelled_as(
            problem.coordinates, found.optimum.theta[lane], full.optimum.theta, errors
        )
    return found


def _judged(problem: Problem, found: Found) -> Replicates:
    best, coordinates = found.optimum, problem.coordinates
    lost = (best.status == Status.CONVERGED) & adrift(problem, best.theta, best.whitener)
    status = np.where(lost, Status.UNBOUNDED, best.status)
    missing = np.repeat((status != Status.CONVERGED)[:, None], coordinates.blocks[-1].reported.stop, axis=1)
    for lane in np.flatnonzero(status == Status.UNBOUNDED).tolist():
        flat = flat_parameters(problem, found.lane(lane).optimum)[0]
        # A law that has run to a limit takes the meaning from all its coefficients.
        missing[lane] = flat | any(flat[block.reported.start] for block in coordinates.scalars)
    return Replicates(
        coordinates.snapped(best.theta),
        best.loss - problem.penalty(best.theta),
        status,
        missing,
        best.steps,
        best.slope,
    )


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def fit_replicates(
    problem: Problem, full: Point, variation: Variation, advance: Callable[[int], Any]
) -> tuple[Replicates, Route]:
    """Fit each of the problem's replicates from the full fit's optimum, a batch of them in each compiled `vmap`.

    If the device runs out of memory, the batch is halved.
    """
    route, together, parts, done = problem.route, _in_step(problem, full), list[Replicates](), 0
    while done < problem.replicates:
        numbers = np.arange(done, min(done + together, problem.replicates))
        try:
            parts.append(_judged(problem, _fit(problem, full, variation, numbers, route)))
        except jax.errors.JaxRuntimeError as error:
            if route.batch == 1 or not problem.here or not _is_out_of_memory(error):
                raise
            route = replace(route, batch=route.batch // 2)
            continue
        done += len(numbers)
        advance(len(numbers))
    return Replicates(*map(np.concatenate, zip(*parts, strict=True))), route


def fit_each(
    problem: Problem, full: Point, rows_of: Callable[[int], Rows], advance: Callable[[int], Any]
) -> tuple[Replicates, Route]:
    """The same for replicates that each have rows of their own, and so are fitted one at a time."""
    parts = []
    for number in range(problem.replicates):
        rows = rows_of(number)
        own = replace(problem, rows=rows, survey=survey([rows]) or problem.survey, replicates=0, batch=None)
        parts.append(_judged(own, _fit(own, full, None, np.array([number]), own.route)))
        advance(1)
    return Replicates(*map(np.concatenate, zip(*parts, strict=True))), own.route
