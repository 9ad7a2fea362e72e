"""Starting values, from a quick Poisson fit to a sample of the rows."""

from typing import NamedTuple

import numpy as np

from jwc._estimation.data.processes import summed
from jwc._estimation.data.rows import Rows
from jwc._estimation.effects.level_matrix import Reach
from jwc._estimation.effects.profiled import Effects
from jwc._estimation.passes.chunks import Chunk

from .class_starts import class_starts
from .coordinates import Coordinates
from .problem import Problem
from .regression import dispersion_of, poisson_means, regress

_ROWS = 4096
_SWEEPS = 2
# Further starts for extra zeros: along each of this many columns, in each direction, only the rows beyond these
# quantiles have them, and their log-odds rise by this much for each standard deviation.
_ZERO_COLUMNS, _ZERO_STEPS = 6, ((0.7, 2.0), (0.9, 4.0), (0.98, 8.0))


class Beginning(NamedTuple):
    theta: np.ndarray
    held: tuple[str, ...] = ()
    spare: bool = False
    scout: bool = False
    effects: Effects | None = None


def _level_ratios(problem: Problem, theta: np.ndarray, size: int) -> np.ndarray:
    """Poisson effects at these coefficients: each factor in turn matches its levels' totals."""
    effects, objective = np.zeros(size), problem.objective

    def totals(factor: int) -> list[np.ndarray]:
        def work(chunk: Chunk, _: slice) -> tuple[Reach, np.ndarray]:
            columns, levels = chunk.columns, chunk.levels
            log_mean = (
                theta @ chunk.designs[0] + columns["offset"] + columns["log_time"] + sum(effects[own] for own in levels)
            )
            both, reach = (columns["count"], np.exp(np.minimum(log_mean, 30))), Reach.of([levels[factor]])
            return reach, np.array([reach.totals(columns["weight"] * x) for x in both])

        found = np.zeros((2, size))
        for _, (reach, part) in objective.over_chunks(work, np.zeros(1, int)):
            reach.add(found.T, part.T)
        return [found]

    half = 0.5 * problem.survey.weight / problem.survey.rows  # of an event, which keeps a small level's ratio finite
    for factor in list(range(len(problem.survey.sample.labels("level")))) * _SWEEPS:
        observed, expected = summed(problem.gather, lambda factor=factor: totals(factor))[0]  # type: ignore[misc]
        effects += np.log((observed + half) / (expected + half))
    return effects


def _guessed_effects(rows: Rows, mean: np.ndarray) -> tuple[np.ndarray, list[float], float]:
    """Poisson random intercepts: each row's sum of them, each factor's deviation, and the share of freedom left."""
    levels, count = rows.labels("effect"), rows.columns["count"]
    effects, variances, used = [np.zeros(own.max() + 1) for own in levels], [0.25] * len(levels), [0.0] * len(levels)
    for place, level in list(enumerate(levels)) * 4:
        fitted = np.bincount(level, mean * np.exp(sum(x[own] for x, own in zip(effects, levels, strict=True))))
        precision, seen = fitted + 1 / variances[place], fitted > 0
        effects[place] += ((np.bincount(level, count) - fitted - effects[place] / variances[place]) / precision).clip(
            -1, 1
        )
        variances[place] = max(effects[place][seen].var() + (1 / precision[seen]).mean(), 0.02)
        used[place] = (fitted / precision).sum()
    shift = sum((x[own] for x, own in zip(effects, levels, strict=True)), np.zeros(len(rows)))
    return shift, [variance**0.5 for variance in variances], max(1 - sum(used) / len(rows), 0.2)


def other_zeros(
    coordinates: Coordinates, first: Beginning, design: np.ndarray, raw: np.ndarray, weight: np.ndarray
) -> list:
    """Extra zeros and overdispersion explain the same rows, and a peak can have the zeros at any edge of the data."""
    block = next(block for block in coordinates.blocks if block.name == "zero")
    columns = [(x - x.mean()) / x.std() for x in raw.T if x.std() > 0][:_ZERO_COLUMNS]
    targets = [np.full(len(design), odds) for odds in (-4.0, 0.5)]
    for x in (sign * x for x in columns for sign in (1, -1)):
        targets += [steepness * (x - np.quantile(x, level)) - 0.5 for level, steepness in _ZERO_STEPS]
    starts = []
    for target in targets:
        theta = first.theta.copy()
        theta[block.theta] = regress(design, target, weight)
        starts.append(Beginning(coordinates.holding(theta), scout=True))
    return starts


def beginnings(problem: Problem, limits: np.ndarray | None) -> list[Beginning]:
    """`limits` are those of the absorbed effects, if there are any."""
    coordinates, rows = problem.coordinates, problem.survey.sample.sample(_ROWS)
    count, weight, log_time, offset = (rows.columns[name] for name in ("count", "weight", "log_time", "offset"))
    designs = [None if x is None else x @ basis for x, basis in zip(rows.designs, coordinates.matrices, strict=True)]
    assert designs[0] is not None
    if coordinates.model.classes > 1:
        return [Beginning(theta, scout=True) for theta in class_starts(coordinates, rows, designs, problem.starts)]
    mean, held = (
        poisson_means(designs[0], count, weight, offset + log_time),
        coordinates.holding(np.full(coordinates.size, np.nan)),
    )
    model, rate = coordinates.model, coordinates.blocks[0].theta
    random, deviations, freedom = _guessed_effects(rows, mean)
    mean, random = mean * np.exp(random.mean()), random - random.mean()
    if limits is not None:
        ratios = _level_ratios(problem, regress(designs[0], np.log(mean) - offset - log_time, weight), len(limits))
        shift = sum(ratios[own] for own in rows.labels("level"))
        mean, freedom = (
            poisson_means(designs[0], count, weight, offset + log_time + shift),
            max(1 - len(limits) / problem.survey.rows, 0.2),
        )
    dispersion = dispersion_of(count, mean * np.exp(random), weight) / freedom
    result = []
    for start in coordinates.model.starts(mean, log_time, max(dispersion, 1e-3), weight @ (count == 0) / weight.sum()):
        theta, target = held.copy(), start.log_rate - offset
        for block, design, raw in zip(coordinates.blocks[1:], designs[1:], rows.designs[1:], strict=True):
            if design is not None and raw is not None and block.name in coordinates.model.loadings:
                # The terms are uncorrelated, and a slope moves the rate half as far as an intercept.
                effect, column = model.loadings[block.name]
                spread = deviations[model.factors.index(effect.factor)] / (
                    1 if effect.terms[column] == "Intercept" else 2
                )
                spread *= np.clip(start.values.get("shape", 1), 0.5, 3) if model.base.ratio == "hazard ratio" else 1
                loading = raw[:, 0] * spread / np.sqrt(np.mean(raw[:, 0] ** 2) + 1e-300)
                theta[block.theta] = regress(design, loading, weight, held[block.theta])
                continue
            value = block.link.inverse(
                np.float64(start.values[block.name] if design is None else min(start.values[block.name], 30.0))
            )
            theta[block.theta] = (
                value if design is None else regress(design, np.full(len(rows), value), weight, held[block.theta])
            )
        theta, effects = coordinates.holding(theta), None
        if limits is None:
            scale = coordinates.scale(theta)
            if coordinates.pivot is not None and coordinates.held:  # a shape near 0, whose counts are geometric
                target = np.log(mean / (1 + mean)) * scale / coordinates.pivot - offset
            theta[rate] = regress(designs[0], target, weight * mean, held[rate] * scale) / scale
        else:
            # The family's log-rate is close to a line in the Poisson's, and the effects take its constant.
            both = np.column_stack([designs[0], shift, np.ones(len(rows))])
            *theta[rate], factor, constant = regress(both, target, weight * mean, np.append(held[rate], [np.nan] * 2))
            values = factor * ratios + constant / len(rows.labels("level"))
            effects = Effects(theta, values, np.zeros((len(limits), len(theta))), limits)
        for block in coordinates.blocks:
            if block.theta.start in coordinates.held and block.nears_far_limit(theta):
                value, theta[block.theta] = block.link.value(theta[block.theta.start]), block.link.inverse(np.ones(1))
                theta = coordinates.with_value(theta, block, value)
        result.append(Beginning(theta, start.held, start.spare, start.scout, effects))
    if coordinates.model.zeros == "inflated" and limits is None:
        place = [block.name for block in coordinates.blocks].index("zero")
        plain = [start for start in result if not start.spare][-1]
        result += other_zeros(coordinates, plain, designs[place], rows.designs[place], weight)  # type: ignore[arg-type]
    return result
