"""Many fits of the same rows under different weights or counts, a batch at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jwc._estimation.data.processes import alone
from jwc._estimation.data.rows import Rows
from jwc._estimation.effects.profiled import find_limits
from jwc._estimation.passes.variations import Variation
from jwc._likelihoods.independent import Independent
from jwc._plan import current_plan
from jwc._programs.host import in_threads, refined

from . import chord
from .compiled import CompiledRows, within_memory
from .optimiser import Optimum, Status
from .problem import Found, Point, Problem, Start, needs_finer, of_lanes, start_at
from .search import adrift, flat_parameters

# Newton's last step squares the error, and leaves about 1e-8 in θ.
_PRECISION = 1e-8
_OFF_BOUNDARY = 0.15
_LANES_IN_A_PASS = 128  # when a pass reads from disk, or waits for other processes
_CHUNKS_OF_WEIGHTS = 8  # a batch holds the weights of all rows, and may give them this many times a chunk's room
_LEVEL_VALUES = 2**24  # that the lanes of such a pass may hold, if there are absorbed effects


class Replicates(NamedTuple):
    theta: np.ndarray
    loss: np.ndarray
    status: np.ndarray
    missing: np.ndarray  # [replicate, reported parameter]: what a replicate could not estimate


def _start(problem: Problem, full: Point, lanes: int) -> Start:
    coordinates, theta = problem.coordinates, full.optimum.theta
    floored = any(
        block.link.floor and coordinates.boundary(theta).get(block.name) == "0" for block in coordinates.scalars
    )
    theta = np.tile(coordinates.off_boundary(theta, _OFF_BOUNDARY), (lanes, 1))
    return start_at(theta, coordinates.free(), 0.0 if floored else full.optimum.whitener, full.effects)


def _on_host(
    problem: Problem, full: Point, variation: Variation, replicates: int, batch: int | None, mesh: Any
) -> Iterator[Found]:
    """In memory, each core or device takes a batch of its own. Otherwise one pass serves a whole batch, on them all."""
    problem = problem if variation.changes_counts else problem.near(full.optimum.theta, replicates)
    plan, objective, coordinates = current_plan(), problem.objective, problem.coordinates
    model, rows, devices = coordinates.model, problem.survey.rows, () if mesh is None else tuple(mesh.local_devices)
    here = isinstance(problem.rows, Rows) and problem.gather is alone
    if not here:
        lanes = _LANES_IN_A_PASS
    elif next(objective.chunks()).runs is None:
        lanes = plan.host_lanes(rows, objective.likelihood.nodes_per_row, coordinates.size)
    else:
        lanes = plan.run_lanes(rows // _CHUNKS_OF_WEIGHTS, coordinates.size)
    if here:  # so that no core is left idle at the end
        workers = max(plan.cores, len(devices))
        lanes = -(-replicates // (workers * -(-replicates // (workers * lanes))))
    if full.effects is not None:
        lanes = max(
            1, min(lanes, _LEVEL_VALUES // (full.effects.response.size + min(problem.survey.rows, _LEVEL_VALUES // 8)))
        )
    if here and not variation.changes_counts:
        objective = replace(objective, remembered=(_start(problem, full, 1).theta[0], {}))
    drift = chord.hessian_drift(problem, objective, full.optimum)
    objective = replace(objective, threads=1) if here else replace(objective, devices=devices)

    def fit(numbers: np.ndarray) -> Found:
        own, start = replace(objective, changes=variation.for_chunks(numbers)), _start(problem, full, len(numbers))
        if full.effects is not None:
            limits = find_limits(
                own, np.arange(len(numbers)), len(full.effects.limits), model.least_of_law, model.max_count or np.inf
            )
            start = start._replace(effects=[full.effects._replace(limits=lane) for lane in limits])
        if drift is None:
            return problem.solve(start, _PRECISION, own)
        found = Found(chord.chord_steps(own, full.optimum, len(numbers), problem.survey.weight, drift), start.effects)
        left = np.flatnonzero(found.optimum.status != Status.CONVERGED)
        if len(left):
            found.mended(left, problem.solve(start(left), _PRECISION, of_lanes(own, left, forget=False)))
        return found

    batches = np.split(np.arange(replicates), range(batch or lanes, replicates, batch or lanes))
    return in_threads(fit, batches, plan.cores, devices) if here else map(fit, batches)


def _in_vmaps(
    problem: Problem, full: Point, variation: Variation, replicates: int, batch: int | None, mesh: Any
) -> Iterator[Found]:
    assert isinstance(problem.rows, Rows)
    rows, devices = problem.rows, 1 if mesh is None else mesh.size
    packed = CompiledRows(problem.coordinates, problem.survey, rows, None, alone)
    capacity = packed.packed.chunks.columns["weight"].size
    most = current_plan().compiled_lanes(capacity, packed.width, packed.nodes, len(packed.embedding))
    lanes, done = -(-min(batch or most * devices, 1 << (replicates - 1).bit_length()) // devices), 0
    start = _start(problem, full, 1)
    point = start.theta[0], start.whitener[0], problem.settings(start.free[0], _PRECISION)

    def fit(size: int) -> tuple[int, np.ndarray, Optimum]:
        numbers = np.minimum(done + np.arange(size * devices), replicates - 1)
        changes = variation.for_packed(numbers, rows, packed.packed)

        def attempt(likelihood: Independent) -> Optimum:
            return packed.solve_batch(problem.run(True), mesh, changes, likelihood, *point)

        first = packed.likelihood(changes["count"].max() if "count" in changes else 0)
        return size, np.unique(numbers), refined(first, attempt, lambda found: needs_finer(found).any())[0]

    while done < replicates:
        lanes, numbers, optimum = within_memory(lanes, fit)
        found = Found(Optimum(*(np.array(field[: len(numbers)]) for field in optimum)), [None] * len(numbers))
        if any(block.link.floor for block in problem.coordinates.scalars):
            objective = replace(problem.objective, changes=variation.for_chunks(numbers))
            found = problem.on_floors(found, _start(problem, full, len(numbers)), _PRECISION, objective)
        yield found
        done += len(numbers)


def fit_replicates(
    problem: Problem,
    full: Point,
    variation: Variation,
    replicates: int,
    batch: int | None,
    mesh: Any,
    advance: Callable[[int], Any],
) -> Replicates:
    """Fit each replicate, from the full fit's optimum. A replicate does not depend on the others in its batch.

    A batch is one compiled `vmap` on an accelerator, on a mesh, or if its size is given. Otherwise the host drives it,
    which on a CPU is quicker and compiles nothing.
    """
    wanted = current_plan().accelerated or mesh is not None or (batch or 1) > 1
    if wanted and problem.can_compile and problem.gather is alone:
        batches = _in_vmaps(problem, full, variation, replicates, batch, mesh)
    else:
        batches = _on_host(problem, full, variation, replicates, batch, mesh)
    parts, reported = [], problem.coordinates.blocks[-1].reported.stop
    for found in batches:
        theta, loss, whitener, status, _ = found.optimum
        status = np.where((status == Status.CONVERGED) & adrift(problem, theta, whitener), Status.UNBOUNDED, status)
        missing = np.repeat((status != Status.CONVERGED)[:, None], reported, axis=1)
        for lane in np.flatnonzero(status == Status.UNBOUNDED).tolist():
            flat = flat_parameters(problem, found.lane(lane).optimum)[0]
            # A law that has run to a limit takes the meaning from all its coefficients.
            missing[lane] = flat | any(flat[block.reported.start] for block in problem.coordinates.scalars)
        parts.append((problem.coordinates.snapped(theta), loss, status, missing))
        advance(len(theta))
    return Replicates(*map(np.concatenate, zip(*parts, strict=True)))
