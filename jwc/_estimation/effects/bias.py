"""The bias that absorbed effects give to the other estimates, and its correction.

Each effect is fitted to a few rows, so the profile score does not have the mean 0. To first order its mean is

    −½ Σ leverage · E[u (s² + h)],

over the rows. Here s and h are a row's first two derivatives in its log-rate, and u is its score for θ less the part
that the effects take up. The correction solves the score equation with that mean taken out (McCullagh and Tibshirani,
1990). In a normal model it gives the variance's divisor n − 1 exactly.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jwc._estimation.data.processes import summed
from jwc._estimation.optimiser import Evaluation, Status
from jwc._estimation.passes.chain_rule import LevelEffects, predictors_of
from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.problem import Point, Problem, scores_of, start_at
from jwc._laws.interpolated import interpolated
from jwc._likelihoods.independent import Independent, as_recorded
from jwc._programs.arrays import Values, broadcast, leading
from jwc._programs.derivatives import differentiated
from jwc._programs.jets import Jet, as_jet, compose, variables

from .level_matrix import LevelMatrix
from .profiled import reach_of

_COUNTS_AT_ONCE, _LEFT_OUT = 16, 1e-7  # of the probability, where a sum over the counts ends
_SLACK = 1e5  # a correction needs few digits
_ROUNDS, _SETTLED = 12, 0.15  # standard errors; the next round would move about a tenth as far
_OFF_BOUNDARY = 0.2
_FURTHER = 1.5  # times a spread: where the mean score is read again, to see how it levels off


def _expectations(likelihood: Independent, cap: float, _: Values, *arguments: np.ndarray) -> tuple[np.ndarray, ...]:
    """E[g s] and then E[g (s² + h)], for the slope g in each of the law's arguments. Counts from `cap` are censored."""

    def log_mass(count: Values, location: Values, *extras: Values) -> Values:
        law, recorded = as_recorded(likelihood.law, {"count": count, "censored": 1.0 * (count >= cap)}, extras)
        return law.log_mass(count, location, *recorded)

    size, last = len(arguments), min(cap, likelihood.law.max_count)
    location, *extras = broadcast(*arguments)[0], *arguments[1:]
    sums, mass, first = np.zeros((2, size, *location.shape)), np.zeros(location.shape), 0
    while (mass < 1 - _LEFT_OUT).any() and first <= last:
        count = leading(np.arange(first, min(first + max(_COUNTS_AT_ONCE, first // 4), last + 1)), location)
        value, *parts = differentiated(partial(log_mass, count), [location[None], *extras], 2)
        chance, slope, bend = np.exp(value), parts[0], parts[size]
        for j in range(size):
            for k, factor in enumerate((slope, slope * slope + bend)):
                sums[k, j] += np.where(chance > 0, chance * parts[j] * factor, 0).sum(axis=0)
        mass, first = mass + chance.sum(axis=0), first + len(count)
    return tuple(sums.reshape(2 * size, *location.shape))


def _of_rows(likelihood: Independent, cap: float, point: Point, chunk: Chunk) -> list[list[np.ndarray]]:
    """Those two expectations for the slope in each predictor, weighted. Rows that were set aside have none."""
    assert point.effects is not None
    effects = LevelEffects(point.effects.values, point.effects.limits != 0)
    columns, predictors = predictors_of(
        chunk.columns | {"levels": np.array(chunk.levels)}, chunk.designs, point.optimum.theta, effects
    )
    _, location, extras = likelihood.marginal(columns, variables(predictors, 1))
    arguments, weight = [location, *extras], columns["weight"] * ~columns["certain"]
    found = interpolated(
        partial(_expectations, likelihood, cap), 256, np.zeros(()), *(as_jet(x).value for x in arguments), slack=_SLACK
    )
    # They change with the variables as slopes do.
    both = (
        compose(Jet(0.0, dict(enumerate(own)), {}, 1), arguments)
        for own in (found[: len(arguments)], found[len(arguments) :])
    )
    return [[weight * jet.slopes[j] for j in range(len(predictors))] for jet in both]


def _mean_score(problem: Problem, point: Point, rank: int, cap: float) -> np.ndarray:
    """Of the profile likelihood, if the data came from `point`. There are `rank` free effects."""
    assert point.effects is not None
    objective, (levels, size) = problem.objective, point.effects.response.shape

    def work(chunk: Chunk, _: slice) -> tuple:
        with_rate, skew = _of_rows(objective.likelihood, cap, point, chunk)
        by_level = reach_of(chunk).indicators().T @ np.column_stack(
            [scores_of(with_rate, chunk), scores_of(skew, chunk)]
        )
        return (
            reach_of(chunk),
            by_level,
            LevelMatrix.part(reach_of(chunk), with_rate[0]),
            LevelMatrix.part(reach_of(chunk), skew[0]),
        )

    def totals() -> list:
        by_level, information, skew = (
            np.zeros((levels, 2 * size)),
            LevelMatrix(np.zeros(levels)),
            LevelMatrix(np.zeros(levels)),
        )
        for _, (reach, own, *parts) in objective.over_chunks(work, np.zeros(1, int)):
            reach.add(by_level, own)
            information.add(parts[0], reach)
            skew.add(parts[1], reach)
        return [by_level, information, skew]

    by_level, information, skew = summed(problem.gather, totals)
    solved = information.solve(by_level[:, :size], point.effects.response, 1e-4)
    response = point.effects.response if solved is None else solved[0]
    # A row's leverage is about the sum of one over its levels' information. It is scaled to give the exact total.
    used = information.diagonal > 0
    leverage = np.divide(rank / used.sum(), information.diagonal, out=np.zeros(levels), where=used)
    return -leverage @ (by_level[:, size:] - skew.product()(response)) / 2


@dataclass(frozen=True)
class _Correction:
    """What the loss holds besides, so that its slope at `theta` is the `mean` score.

    Where a link is `even` about a boundary, so is the correction, and the estimate can leave or reach that boundary.
    With u = θ / theta, the slope there is mean · u (1 + k) / (1 + k u²). It levels off as the mean score itself does,
    by `k`, since a parabola would outrun the likelihood.
    """

    theta: np.ndarray
    mean: np.ndarray
    even: np.ndarray
    k: np.ndarray

    def __call__(self, theta: np.ndarray) -> Evaluation:
        origin = np.where(self.even, self.theta, 1)
        u, size = theta / origin, self.mean * (1 + self.k)
        grown = self.k * u * u
        loss = np.where(self.even, size * origin * np.log1p(grown) / (2 * self.k), self.mean * theta)
        slope = np.where(self.even, size * u / (1 + grown), self.mean)
        bend = np.where(self.even, size / origin * (1 - grown) / (1 + grown) ** 2, 0)
        return Evaluation(loss.sum(axis=-1), slope, bend[..., None] * np.eye(len(origin)))


def _correction(problem: Problem, point: Point, rank: int, cap: float) -> _Correction:
    coordinates, theta = problem.coordinates, point.optimum.theta

    def mean_at(theta: np.ndarray) -> np.ndarray:
        moved = point._replace(optimum=point.optimum._replace(theta=theta))
        return coordinates.free() @ _mean_score(problem, moved, rank, cap)

    mean, even, k = mean_at(theta), np.zeros(len(theta), bool), np.full(len(theta), 1e-12)
    for block in (block for block in coordinates.scalars if block.link.boundary):
        place = block.theta.start
        even[place] = True
        if block.link.boundary == "inf":
            further = mean_at(np.where(np.arange(len(theta)) == place, _FURTHER * theta, theta))
            # The ratio is (1 + k) / (1 + k u²), which lies between 1 / u² and 1.
            ratio = np.clip(np.nan_to_num(further[place] / mean[place] / _FURTHER), 1.05 / _FURTHER**2, 1 - 1e-12)
            k[place] = (1 - ratio) / (ratio * _FURTHER**2 - 1)
    return _Correction(theta, mean, even, k)


def debiased(problem: Problem, point: Point, rank: int, cap: float) -> tuple[Problem, Point]:
    """From the plain optimum: the problem with its correction, and that problem's optimum."""
    coordinates, objective = problem.coordinates, problem.objective
    for _ in range(_ROUNDS):
        assert point.effects is not None
        theta = coordinates.off_boundary(point.optimum.theta, _OFF_BOUNDARY)
        start = Point(point.optimum._replace(theta=theta), point.effects.at(theta))
        corrected = replace(problem, pull=_correction(problem, start, rank, cap))
        before = point.optimum
        point = corrected.solve(start_at(theta, coordinates.free(), effects=start.effects), objective=objective).lane(0)
        theta = coordinates.snapped(point.optimum.theta)
        point = Point(point.optimum._replace(theta=theta, steps=point.optimum.steps + before.steps), point.effects)
        errors = np.linalg.norm(point.optimum.whitener, axis=1)
        if point.optimum.status != Status.CONVERGED or (abs(abs(theta) - abs(before.theta)) <= _SETTLED * errors).all():
            return corrected, point
    return corrected, point._replace(optimum=point.optimum._replace(status=np.int32(Status.OUT_OF_STEPS)))
