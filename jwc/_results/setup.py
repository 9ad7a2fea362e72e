"""From a recipe and its rows, to the problem that the optimiser is given."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jwc._data.options import Options
from jwc._estimation.coordinates import Coordinates
from jwc._estimation.data.rows import Batches, Rows
from jwc._estimation.data.survey import Basis, Survey, basis_of
from jwc._estimation.effects.bias import debiased
from jwc._estimation.effects.levels import Structure, examine, find_limits
from jwc._estimation.optimiser import Status
from jwc._estimation.problem import Point, Problem
from jwc._formulas.messages import unknown

from .record import Part, Recipe


class Setup(NamedTuple):
    problem: Problem
    # With absorbed effects: the infinite ones, how the others hang together, and the rate's columns that they hold.
    limits: np.ndarray | None = None
    structure: Structure | None = None
    constants: tuple[int, ...] = ()
    absorbed: tuple[int, ...] = ()

    @property
    def set_aside(self) -> np.ndarray | None:
        """The levels whose rows say nothing of any estimate."""
        zeros = self.problem.coordinates.model.zeros
        # Under a hurdle, or at the top of their range, rows with an infinite effect still inform the zero part.
        if self.limits is None or (zeros and (zeros == "hurdle" or self.limits.max() > 0)):
            return None
        return self.limits != 0


def corrected(recipe: Recipe, setup: Setup, point: Point, debias: bool) -> tuple[Problem, Point]:
    """From the likelihood's maximum, the problem and the optimum that a fit reports."""
    if not debias or setup.structure is None or point.optimum.status != Status.CONVERGED:
        return setup.problem, point
    return debiased(setup.problem, point, setup.structure.rank, recipe.roles["censored"] or np.inf)


def _held_value(part: Part, value: float) -> float:
    if part.link.far_limit is not None and value == float(part.link.far_limit):
        return float(part.link.inverse(np.float64(part.link.far)))
    on_boundary = part.link.boundary is not None and value == float(part.link.boundary)
    if not (on_boundary or (np.isfinite(value) and (value > 0 or not part.link.positive))):
        words = "positive and finite" if part.link.positive else "finite"
        raise ValueError(f"fixed holds {part.name} at {value}, but it must be {words}")
    return 0.0 if on_boundary else float(part.link.inverse(np.float64(value)))


def _require_holdable(names: list[str], held: Mapping[int, float], column: int) -> None:
    """Of a Cholesky factor, only the first entry is itself a reported parameter."""
    if column or max(held):
        raise ValueError(
            f"fixed cannot hold {names[max(held)]}, since it is tied to the other correlated terms. Only the first "
            "term's standard deviation can be held, or that of any term written with ||"
        )
    if held[0] < 0:
        raise ValueError(f"fixed holds {names[0]} at {held[0]}, but it must not be negative")


def coordinates_of(recipe: Recipe, survey: Survey, fixed: Mapping[str, float], ridge: np.ndarray | None) -> Coordinates:
    bases: list[Basis | None] = []
    held: dict[int, float] = {}
    start = 0
    for part, factor, sample in zip(recipe.parts(), survey.factors, survey.sample.designs, strict=True):
        own = {j: fixed[name] for j, name in enumerate(recipe.names[part.place]) if name in fixed}
        if factor is None or sample is None:
            held |= {start: _held_value(part, own[0])} if own else {}
            bases.append(None)
            start += 1
            continue
        if not np.isfinite(list(own.values())).all():
            raise ValueError("fixed must hold each coefficient at a finite value")
        if own and part.name in recipe.model.loadings:
            _require_holdable(recipe.names[part.place], own, recipe.model.loadings[part.name][1])
        if part.name == "rate" and ridge is not None:
            # A penalty tells aliased columns apart.
            factor = np.vstack([factor, np.diag(np.sqrt(ridge * survey.rows / survey.weight))])
        bases.append(basis := basis_of(factor, survey.rows, sample, own))
        if basis.aliases and part.name in recipe.model.loadings:
            effect, column = recipe.model.loadings[part.name]
            raise ValueError(
                f"the random slope {effect.terms[column + min(basis.aliases)]} is constant, or collinear with the "
                f"other terms that vary by {effect.label}"
            )
        start += basis.matrix.shape[1]
        held |= {start - 1: 1.0} if basis.matrix.shape[1] > len(basis.kept) else {}
    # The pivot scales all of the rate's coefficients, which suits only those that are free to grow.
    pivot = None if recipe.absorb or ridge is not None else recipe.model.pivot
    if pivot is None or (held and fixed.get("shape", pivot) >= pivot):
        return Coordinates(recipe.model, tuple(bases), None, held)
    # With the shape held the scale is a constant, which held coefficients are spared.
    found = Coordinates(recipe.model, tuple(bases), pivot, held)
    scale = np.ravel(found.scale(found.holding(np.ones(found.size))))[0]
    return replace(found, held={j: x / scale if j < found.blocks[0].theta.stop else x for j, x in held.items()})


def set_up(recipe: Recipe, survey: Survey, rows: Rows | Batches, options: Options, sizes: list[int]) -> Setup:
    """`sizes` are the absorbed factors' numbers of levels."""
    for name in set(options.fixed) - set(recipe.names):
        raise unknown(str(name), recipe.names, "parameter")
    coordinates, ridge = coordinates_of(recipe, survey, options.fixed, options.ridge), None
    rate, design = coordinates.blocks[0], survey.sample.designs[0]
    assert rate.basis is not None and design is not None
    if options.ridge is not None:
        ridge = np.zeros((coordinates.size, coordinates.size))
        ridge[rate.theta, rate.theta] = (rate.basis.matrix.T * options.ridge) @ rate.basis.matrix
    problem = Problem(coordinates, survey, rows, options.gather, options.mesh, ridge, options.engine)
    if not sizes:
        return Setup(problem)
    edges = np.cumsum([0, *sizes])
    limits = find_limits(problem.objective, np.zeros(1, int), edges[-1], recipe.model)[0]
    structure = examine(problem.objective, edges, limits, rate.theta.stop)
    columns = [rate.basis.kept[j] for j in structure.absorbed if j < len(rate.basis.kept)]
    # A constant stays in the basis, where it centres the other columns, but does not move.
    constants = tuple(j for j in columns if recipe.names[j] in ("Intercept", "const") and (design[:, j] == 1).all())
    absorbed = tuple(j for j in columns if j not in constants)
    if absorbed:
        coordinates = coordinates_of(
            recipe, survey, {recipe.names[j]: 0.0 for j in absorbed} | dict(options.fixed), None
        )
    kept = coordinates.blocks[0].basis.kept  # type: ignore[union-attr]
    coordinates = replace(coordinates, held=coordinates.held | {kept.index(j): 0.0 for j in constants})
    ready = replace(problem, coordinates=coordinates)
    if not absorbed:
        vars(ready)["objective"] = problem.objective  # the chunks are the same, and costly to make
    return Setup(ready, limits, structure, constants, absorbed)
