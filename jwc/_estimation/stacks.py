"""Fits of many small data sets of lone rows. Each is a lane with rows of its own, and all go in step.

It takes the starts and the steps that `search` would take with each. A data set whose climbs leave any doubt is not
settled here, and is left to that.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jwc._families.base import Start

from .coordinates import Coordinates
from .data.rows import Rows
from .data.survey import ALIASED, Basis, Survey
from .optimiser import Optimum, Status
from .passes import chunks
from .passes.chain_rule import Wanted
from .passes.chunks import Chunk
from .passes.objective import Objective
from .passes.programs import Task, host_sums
from .passes.routes import for_stacks
from .problem import PRECISION, Problem, start_at
from .regression import dispersion_of, poisson_means, regress
from .search import FLOOR, OFF_BOUNDARY, adrift, handicapped
from .starts import Beginning, other_zeros

_CLEARLY_APART = 1e-7  # of a column's length, beside the columns before it
_LANES = 32  # that a route expects at least, so that all stacks take one program


class Estimates(NamedTuple):
    """Of each data set. Those of one that is not `settled` mean nothing."""

    settled: np.ndarray
    theta: np.ndarray  # in the coordinates `without_bases`
    errors: np.ndarray  # of the reported parameters. It is 0 for one that is aliased, held or on its boundary.
    aliased: np.ndarray
    llf: np.ndarray


def without_bases(coordinates: Coordinates) -> Coordinates:
    """With the coefficients themselves as θ, since each data set needs its own basis."""

    def plain(basis: Basis) -> Basis:
        matrix, moving = basis.matrix.copy(), len(basis.kept)
        matrix[:, :moving] = np.eye(len(matrix))[:, basis.kept]
        return replace(basis, matrix=matrix, constant=np.eye(matrix.shape[1])[0])

    return replace(coordinates, bases=tuple(basis and plain(basis) for basis in coordinates.bases))


def _orthonormal(design: np.ndarray, moving: int, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gram–Schmidt on the first columns of [set, column, row]: the new columns, whose mean square is 1; each as a
    combination of the old; and the share of its length that those before it left. An aliased one becomes 0."""
    (sets, width, rows), lengths = design.shape, np.linalg.norm(design, axis=2)
    both = np.concatenate([design, np.broadcast_to(np.eye(width), (sets, width, width))], axis=2)
    pivots = np.ones((sets, width))
    for column in range(moving):
        own, before = both[:, column : column + 1], both[:, :column]
        for _ in range(2):  # the second removes the rounding of the first
            own -= own[..., :rows] @ before[..., :rows].swapaxes(1, 2) / sizes[:, None, None] @ before
        length = np.linalg.norm(own[:, 0, :rows], axis=1)
        pivots[:, column] = length / np.maximum(lengths[:, column], 1e-300)
        own *= np.where(pivots[:, column] > ALIASED, np.sqrt(sizes) / length, 0)[:, None, None]
    return both[..., :rows], both[..., rows:], pivots


@dataclass(frozen=True)
class Stack:
    """Each data set is padded with copies of its first row, of weight 0. All have the same total weight."""

    problem: Problem  # of one data set, for which the others' columns stand in
    columns: dict[str, np.ndarray]  # [set, row]
    designs: list[Any]  # [set, column, row], or None
    to_plain: np.ndarray  # [set, its own θ, the θ `without_bases`]
    pivots: np.ndarray  # [set, θ]
    sizes: np.ndarray
    scale: np.ndarray  # by which the weights were divided

    @classmethod
    def of(cls, whole: Problem, places: np.ndarray, sizes: np.ndarray) -> "Stack":
        """From a problem `without_bases`, and [set, row]: the places of each one's rows there."""
        assert isinstance(whole.rows, Rows)
        coordinates, (sets, rows) = whole.coordinates, places.shape
        present = np.arange(rows) < sizes[:, None]
        columns = {name: column[places] for name, column in whole.rows.columns.items()}
        scale = (columns["weight"] * present).sum(axis=1) / rows
        columns["weight"] = columns["weight"] * present / scale[:, None]
        designs: list[Any] = [None] * len(coordinates.blocks)
        to_plain, pivots = np.tile(np.eye(coordinates.size), (sets, 1, 1)), np.ones((sets, coordinates.size))
        for place, (block, design) in enumerate(zip(coordinates.blocks, whole.rows.designs, strict=True)):
            if block.basis is not None and design is not None:
                own = (design[places] @ block.basis.matrix).swapaxes(1, 2) * present[:, None]
                found = _orthonormal(own, len(block.basis.kept), sizes)
                designs[place], to_plain[:, block.theta, block.theta], pivots[:, block.theta] = found
        first = whole.rows[places[0]]
        survey: Survey = replace(whole.survey, rows=rows, weight=float(rows), sample=first)
        problem = replace(whole, survey=survey, rows=first, replicates=max(sets, _LANES))
        return cls(problem, columns, designs, to_plain, pivots, sizes, scale)

    @cached_property
    def _objective(self) -> Objective:
        problem: Any = self.problem
        route = for_stacks(problem.route)
        passes = chunks.held(problem.rows, problem.coordinates.matrices, route)
        return Objective(problem.likelihood, passes, route, problem.survey.max_count)

    def objective(self, sets: np.ndarray) -> Objective:
        """With a lane for each of these."""
        own = self.columns | {f"design:{place}": x for place, x in enumerate(self.designs) if x is not None}

        def changes(lanes: np.ndarray, chunk: Chunk) -> dict[str, np.ndarray]:
            return {name: values[sets[lanes]][..., chunk.place] for name, values in own.items()}

        return replace(self._objective, changes=changes)

    def solve(self, sets: np.ndarray, theta: np.ndarray, moves: np.ndarray, precision: float) -> Optimum:
        """`moves` marks the coordinates that are free, unless they are aliased."""
        free = np.eye(theta.shape[1]) * (moves * (self.pivots[sets] > ALIASED))[:, None]
        return self.problem.solve(start_at(theta, free), precision, self.objective(sets)).optimum


def _beginnings(stack: Stack) -> list[tuple[np.ndarray, Beginning]]:
    """As `beginnings`. Each has a θ for each of some data sets."""
    coordinates, model = stack.problem.coordinates, stack.problem.coordinates.model
    count, weight, log_time, offset = (stack.columns[name] for name in ("count", "weight", "log_time", "offset"))
    designs: list[Any] = [None if design is None else design.swapaxes(1, 2) for design in stack.designs]
    mean = poisson_means(designs[0], count, weight, offset + log_time)
    dispersion = np.maximum(dispersion_of(count, mean, weight), 1e-3)
    zeros, present = np.average(count == 0, axis=1, weights=weight), weight > 0

    def starts_of(sets: np.ndarray) -> list[Start]:
        means, log_times = (x[sets][present[sets]] for x in (mean, log_time))
        return model.starts(means, log_times, float(np.median(dispersion[sets])), float(np.median(zeros[sets])))

    # Where one climb will do, its start need not be exact, and data sets that are alike share the work of choosing it.
    sets, keys = np.arange(len(count)), np.round(np.log([dispersion**5, mean.mean(axis=1)]))
    bunch = sets if len(starts_of(sets[:1])) > 1 else np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    bunches = np.split(np.argsort(bunch, kind="stable"), np.cumsum(np.bincount(bunch))[:-1])
    held, found = coordinates.holding(np.full(coordinates.size, np.nan)), []
    for same in zip(*map(starts_of, bunches), strict=True):
        theta, target = np.tile(held, (len(sets), 1)), np.zeros(count.shape)
        for block, design in zip(coordinates.blocks[1:], designs[1:], strict=True):
            values = np.array([[start.values[block.name]] for start in same], float)[bunch]
            if design is None:
                theta[:, block.theta] = block.link.inverse(values)
            else:
                constant = block.link.inverse(np.minimum(values, 30)) + 0 * count
                theta[:, block.theta] = regress(design, constant, weight, held[block.theta])
        for own, start in zip(bunches, same, strict=True):
            member, row = np.nonzero(present[own])
            target[own[member], row] = start.log_rate
        theta, rate = coordinates.holding(theta), coordinates.blocks[0].theta
        theta[:, rate] = regress(designs[0], target - offset, weight * mean, held[rate]) / coordinates.scale(theta)
        found.append((sets, Beginning(theta, same[0].held, same[0].spare, same[0].scout)))
    if model.zeros == "inflated":
        place = [block.name for block in coordinates.blocks].index("zero")
        plain, block = [own for _, own in found if not own.spare][-1], coordinates.blocks[place]
        for i, n in enumerate(stack.sizes):
            design = designs[place][i, :n]
            raw = design @ np.linalg.pinv(stack.to_plain[i, block.theta, block.theta]).T
            scouts = other_zeros(coordinates, Beginning(plain.theta[i]), design, raw.round(9), weight[i, :n])
            found.append((np.full(len(scouts), i), Beginning(np.array([own.theta for own in scouts]), scout=True)))
    return found


def _best_climbs(stack: Stack) -> tuple[Optimum, np.ndarray]:
    """And whether each is a maximum that `search` would have come to."""
    coordinates, beginnings = stack.problem.coordinates, _beginnings(stack)
    sets = np.concatenate([own for own, _ in beginnings])
    theta = np.concatenate([start.theta for _, start in beginnings])
    facts = [(start.spare, start.scout, *coordinates.free(start.held).diagonal()) for _, start in beginnings]
    spare, scout, *moves = np.repeat(facts, [len(own) for own, _ in beginnings], axis=0).T > 0
    moves_first, moves_later = np.transpose(moves), coordinates.free().diagonal() > 0

    floor = np.full(len(sets), np.inf)
    if (nested := (moves_first != moves_later).any(axis=1)).any():
        theta[nested], floor[nested], *_ = stack.solve(sets[nested], theta[nested], moves_first[nested], FLOOR)
    ends = stack.solve(sets, coordinates.off_boundary(theta, OFF_BOUNDARY), moves_later, PRECISION)
    rows = [
        None if design is None or not place else design[sets].swapaxes(1, 2)
        for place, design in enumerate(stack.designs)
    ]
    converged = (ends.status == Status.CONVERGED) & ~adrift(stack.problem, ends.theta, ends.whitener, rows)
    rank = handicapped(ends.loss * stack.scale[sets], converged, scout)
    order = np.lexsort((rank, spare, sets))
    best = order[np.flatnonzero(np.diff(sets[order], prepend=-1))]

    # `search` goes on if a climb ends below the fit that it began from, and may or may not take a spare start.
    has_fallen = ~scout & ~spare & ~(ends.loss <= floor * (1 + 1e-10))
    is_better = spare & (np.minimum(rank, floor * stack.scale[sets]) < rank[best][sets] - 1e-6)
    settled = converged[best] & (np.bincount(sets, has_fallen | is_better) == 0)
    for block in coordinates.scalars:
        settled &= ~block.nears_far_limit(ends.theta[best])
    return Optimum(*(field[best] for field in ends)), settled


def _sandwich_filling(stack: Stack, theta: np.ndarray, sampling: bool) -> np.ndarray:
    """[set, θ, θ]: the sum of the squares of the rows' scores."""
    objective, sets = stack.objective(np.arange(len(theta))), np.arange(len(theta))

    def of_batch(chunk: Chunk, some: slice) -> np.ndarray:
        terms: Any = host_sums(objective.likelihood, Task(chunk, theta[some], Wanted(1, by_row=True))).rows.terms
        designs = [chunk.changed.get(f"design:{place}", 1.0) for place in range(len(chunk.designs))]
        scores = np.concatenate([terms[:, 1 + place, None] * own for place, own in enumerate(designs)], axis=1)
        weight = chunk.columns["weight"] * stack.scale[some, None]
        return (scores * weight[:, None] ** (2 if sampling else 1)) @ scores.swapaxes(1, 2)

    total = np.zeros((*theta.shape, theta.shape[1]))
    for some, part in objective.over_chunks(of_batch, sets):
        total[some] += part
    return total


def fit_stack(stack: Stack, robust: bool, sampling: bool) -> Estimates:
    coordinates, (best, settled) = stack.problem.coordinates, _best_climbs(stack)
    theta, is_aliased = coordinates.snapped(best.theta), stack.pivots <= ALIASED
    settled &= (is_aliased | (stack.pivots > _CLEARLY_APART)).all(axis=1)
    whitener = best.whitener / np.sqrt(stack.scale)[:, None, None]
    moves = whitener.swapaxes(1, 2).copy()  # [set, direction, θ]
    bounded = [block for block in coordinates.scalars if block.link.boundary]
    for block in bounded:
        moves[..., block.theta] *= theta[:, None, block.theta] != 0
    # By a complex step, as in `Coordinates.jacobian`.
    root = coordinates.report((theta[:, None] + 1e-30j * moves) @ stack.to_plain).imag * 1e30
    for block in bounded:
        root[theta[:, block.theta.start] == 0, :, block.reported] = 0
    filled = root
    if robust:
        filled = whitener.swapaxes(1, 2) @ _sandwich_filling(stack, theta, sampling) @ whitener @ root
    errors = np.sqrt((root * filled).sum(axis=1))
    aliased = np.zeros(errors.shape, bool)
    for block in coordinates.blocks:
        if block.basis is not None:
            aliased[:, block.reported][:, list(block.basis.aliases)] = True
            aliased[:, block.reported][:, block.basis.kept] = is_aliased[:, block.theta][:, : len(block.basis.kept)]
    plain = (theta[:, None] @ stack.to_plain)[:, 0]
    return Estimates(settled & np.isfinite(errors).all(axis=1), plain, errors, aliased, -best.loss * stack.scale)
