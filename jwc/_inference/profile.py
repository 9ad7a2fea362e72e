"""Profile-likelihood intervals."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._estimation.coordinates import Block
from jwc._estimation.optimiser import Evaluation, Status
from jwc._estimation.problem import Problem, start_at
from jwc._families.links import DROPOUT_B
from jwc._families.model import DROPOUT
from jwc._results.record import Record
from jwc._results.training import Solved

_DOUBLINGS = 12
_STIFFNESS, _PULLED = 100.0, 1e-11  # of a pull, beside the likelihood's own curvature; and the precision of its fit
_OFF_ZERO = 0.1
_OFF_LIMIT = (0.3, 0.1, 0.03, 0.01)  # coordinates of a shape, from which to follow a coefficient


def _crossing(excess: Callable[[float], float], centre: float, step: float, floor: float, ceiling: float) -> float:
    """Where `excess` reaches 0 on the side of `step`: `floor` or `ceiling` if it never does, and NaN if a fit fails."""
    from scipy.optimize import brentq

    inner, cut = centre, 0
    for _ in range(_DOUBLINGS + 6):
        outer = min(max(inner + step, floor), ceiling)
        value = excess(outer)
        if np.isnan(value) and cut < 6:
            step, cut = step / 4, cut + 1
        elif np.isnan(value):
            return np.nan
        elif value > 0:
            try:
                return brentq(excess, inner, outer, xtol=1e-6 * abs(step))
            except ValueError:  # a fit in between failed
                return np.nan
        elif outer in (floor, ceiling):
            return outer
        else:
            inner, step = outer, step * (1 if cut else 2)
    return np.nan if cut else np.copysign(np.inf, step)


def _without(free: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The projector `free`, less the direction that changes `normal @ θ`."""
    moving = free @ normal
    return free - np.outer(moving, moving) / (moving @ moving)


class Profiler:
    def __init__(self, solved: Solved) -> None:
        (self.best, self.effects), self.problem = solved.point, solved.merged()
        self.coordinates = self.problem.coordinates

    def _interval(
        self,
        problem: Problem,
        theta: np.ndarray,
        normal: np.ndarray,
        error: float,
        z: float,
        floor: float,
        ceiling: float = np.inf,
        sides: tuple[int, ...] = (-1, 1),
    ) -> list[float]:
        """For the linear function `normal @ θ`."""
        moving = problem.coordinates.free() @ normal
        free = _without(problem.coordinates.free(), normal)
        covariance = self.best.whitener @ self.best.whitener.T
        trend = (
            covariance @ normal / (normal @ covariance @ normal)
            if problem is self.problem and normal @ covariance @ normal > 0
            else moving / (moving @ moving)
        )
        centre = float(normal @ theta)
        solved = {centre: theta}

        def excess(value: float) -> float:
            if value == centre:
                return -z
            nearest = solved[min(solved, key=lambda other: abs(other - value))]
            start = nearest + trend * (value - normal @ nearest)
            for block in problem.coordinates.scalars:
                if block.link.far and normal[block.theta].any() and value > 1:
                    # The rate keeps in proportion to the parameter only while that is small.
                    start = nearest.copy()
                    start[block.theta] = np.maximum(abs(start[block.theta]), 1)
                    start = problem.coordinates.with_value(start, block, block.link.value(np.float64(value)))
                    break
            else:
                start = problem.coordinates.off_boundary(start, 0.1)
            start += moving * (value - normal @ start) / (moving @ moving)
            found = problem.solve(start_at(start, free, effects=self.effects)).lane(0).optimum
            if found.status > Status.UNBOUNDED:
                return np.nan
            solved[value] = found.theta
            return np.sqrt(max(2 * (found.loss - self.best.loss), 0)) - z

        return [_crossing(excess, centre, sign * z * error, floor, ceiling) for sign in sides]

    def _of_dropout(self, theta: np.ndarray, normal: np.ndarray, error: float, z: float) -> list[float]:
        """For a logarithm that can rise for ever."""
        top = max(float(normal @ theta), float(np.log(DROPOUT_B.far or 0)))
        ends = self._interval(self.problem, theta, normal, error, z, -np.inf, top)
        return [np.inf if end == top else float(np.exp(end)) for end in ends]

    def _with_floor(self, block: Block, theta: np.ndarray, normal: np.ndarray, error: float, z: float) -> list[float]:
        """For a parameter that falls from infinity to its floor as its coordinate grows."""
        top = float(block.link.inverse(np.float64(block.link.far)))
        upper, lower = self._interval(self.problem, theta, normal, error, z, 0, top)
        return [
            0.0 if lower == top else float(block.link.value(np.float64(lower))),
            float(block.link.value(np.float64(upper))),
        ]

    def _at_shape(
        self, theta: np.ndarray, coordinate: float, z: float, normal: np.ndarray | None = None
    ) -> np.ndarray | None:
        """The best θ with this shape, and with `normal @ θ` = 0. None if it lies outside the confidence region."""
        start, free = theta.copy(), self.coordinates.free(["shape"])
        start[self._shape.theta] = coordinate
        if normal is not None:
            start, free = start - normal * (normal @ start) / (normal @ normal), _without(free, normal)
        found = self.problem.solve(start_at(start, free, effects=self.effects)).lane(0).optimum
        return found.theta if found.status <= Status.UNBOUNDED and 2 * (found.loss - self.best.loss) < z * z else None

    @cached_property
    def _shape(self) -> Block:
        return next(block for block in self.coordinates.scalars if block.name == "shape")

    def _with_pivot(self, normal: np.ndarray, error: float, z: float) -> list[float]:
        """For a coefficient of a law whose rate's coefficients grow as 1/shape.

        If the data allow a shape of 0, such a coefficient has no end on the side of its sign in the limiting model.
        If they also allow it to be 0 there, it has none on either side.
        """
        theta, rate, ends = self.best.theta, self.coordinates.blocks[0].theta, {}
        small = normal[rate].any() and self._shape.link.value(theta[self._shape.theta])[0] < 1
        if small and (limit := self._at_shape(theta, 0.0, z)) is not None:
            if self._at_shape(limit, 0.0, z, normal) is not None:
                return [-np.inf, np.inf]
            side = 1 if normal @ limit > 0 else -1
            ends[side] = side * np.inf
            further = (x for x in _OFF_LIMIT if x > abs(self.best.theta[self._shape.theta.start]))
            theta = next((found for x in further if (found := self._at_shape(limit, x, z)) is not None), theta)
        # A coefficient is linear in θ only without the pivot's scaling.
        theta = theta.copy()
        theta[rate] *= self.coordinates.scale(theta)
        problem = replace(self.problem, coordinates=replace(self.coordinates, pivot=None))
        error = min(error, abs(normal @ theta) / (4 * z)) if ends else error
        sides = tuple(side for side in (-1, 1) if side not in ends)
        ends.update(zip(sides, self._interval(problem, theta, normal, error, z, -np.inf, sides=sides), strict=True))
        return [ends[-1], ends[1]]

    def of_effects(self, name: str, place: int, error: float, z: float) -> list[float]:
        """For a standard deviation or a correlation, which is no linear function of θ.

        A fit that is pulled towards a value lies on the profile, at the value that it reaches.
        """
        coordinates, theta, is_deviation = self.coordinates, self.best.theta.copy(), name.startswith("sd:")
        centre = float(coordinates.report(theta)[place])
        for block in coordinates.blocks:
            if block.name in coordinates.model.loadings and not theta[block.theta].any():
                theta[block.theta.start] = _OFF_ZERO
        theta = coordinates.holding(theta)
        error = error if error > 0 else abs(coordinates.report(theta)[place] - centre) if is_deviation else 0.2
        steps, reached = np.eye(len(theta)), {centre: (theta, centre)}

        def pull(value: float, theta: np.ndarray) -> Evaluation:
            def loss(theta: np.ndarray) -> np.ndarray:
                return _STIFFNESS / 2 * ((coordinates.report(theta)[..., place] - value) / error) ** 2

            def gradient(theta: np.ndarray) -> np.ndarray:
                return loss(theta[..., None, :] + 1e-30j * steps).imag * 1e30

            hessian = (gradient(theta[:, None] + 1e-6 * steps) - gradient(theta[:, None] - 1e-6 * steps)) / 2e-6
            return Evaluation(loss(theta), gradient(theta), (hessian + hessian.swapaxes(1, 2)) / 2)

        def excess(value: float) -> float:
            if value == centre:
                return -z
            nearest = reached[min(reached, key=lambda other: abs(other - value))][0]
            problem = replace(self.problem, pull=partial(pull, value))
            vars(problem)["objective"] = self.problem.objective  # the same chunks
            found = problem.solve(start_at(nearest, coordinates.free()), _PULLED).lane(0).optimum
            if found.status > Status.UNBOUNDED:
                return np.nan
            reached[value] = found.theta + 1e-3 * (theta - found.theta), coordinates.report(found.theta)[place]
            return np.sqrt(max(2 * (found.loss - problem.penalty(found.theta) - self.best.loss), 0)) - z

        limits = (0.0, np.inf) if is_deviation else (-1.0, 1.0)
        if np.isnan(centre):  # nothing is known of a correlation with a term that does not vary
            return list(limits)
        ends = [_crossing(excess, centre, sign * z * error, *limits) for sign in (-1, 1)]
        return [end if end in limits or end not in reached else float(reached[end][1]) for end in ends]

    def interval(self, name: str, block: Block, column: int, error: float, z: float) -> list[float]:
        theta, normal = self.best.theta.copy(), np.zeros(len(self.best.theta))
        if block.name in self.coordinates.model.loadings:
            ends = self.of_effects(name, block.reported.start + column, error, z)
        elif block.basis is not None:
            normal[block.theta] = block.basis.matrix[column]
            if self.coordinates.pivot is None or self.coordinates.held:  # the scale is then a constant
                ends = self._interval(self.problem, theta, normal * self.coordinates.scale(theta), error, z, -np.inf)
            else:
                ends = self._with_pivot(normal, error, z)
        else:
            # An even link's two halves are the same, so the search keeps to the half that the estimate is in.
            sign = -1 if block.link.boundary and theta[block.theta.start] < 0 else 1
            normal[block.theta] = sign
            error = min(float(np.linalg.norm(normal @ self.best.whitener)), 0.5) or 0.5
            if name in DROPOUT:
                ends = self._of_dropout(theta, normal, error, z)
            elif block.link.far:
                ends = self._with_floor(block, theta, normal, error, z)
            else:
                found = self._interval(self.problem, theta, normal, error, z, 0 if block.link.boundary else -np.inf)
                with np.errstate(all="ignore"):
                    ends = [float(block.link.value(np.float64(min(x, 1e150)))) for x in found]
                ends = [np.inf if end > 1e100 else end for end in ends]
                ends = ends[::-1] if block.link.boundary == "inf" else ends
        if np.isnan(ends).any():
            warn(f"the profile of {name} could not be followed to an end of its interval, which is NaN")
        return ends


def profile_intervals(record: Record, solved: Solved, names: list[str], z: float) -> pd.DataFrame:
    if record.status != Status.CONVERGED:
        raise ValueError(f"a profile needs a converged fit. {' '.join(record.notes)}")
    if record.debiased:
        raise ValueError(
            "debiased estimates are no maximum of the likelihood, so they have no profile: use Wald intervals"
        )
    if record.cov_type != "nonrobust":
        raise ValueError(f"a profile takes the model as right, so it has no {record.cov_type} form: use the bootstrap")
    profiler, errors = Profiler(solved), np.sqrt(np.diag(record.covariance))
    ends = {
        name: profiler.interval(name, block, column, errors[block.reported][column], z)
        for block in profiler.coordinates.blocks
        for column, name in enumerate(record.recipe.names[block.reported])
        if name in names and name not in (*record.aliases, *record.fixed)
    }
    return pd.DataFrame(list(ends.values()), list(ends), [0, 1]).reindex(names)
