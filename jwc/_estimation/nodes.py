"""More nodes for a quadrature that has no check of its own, until the whole log-likelihood stands still."""

from dataclasses import replace

import numpy as np

from jwc._likelihoods.independent import Independent

from .optimiser import Status
from .problem import Point, Problem, start_at

ENOUGH = 3e-4  # between the log-likelihoods of two rules


def _with(problem: Problem, form: Independent) -> Problem:
    coordinates = problem.coordinates
    return replace(problem, coordinates=replace(coordinates, model=replace(coordinates.model, nodes=form.nodes)))  # type: ignore[attr-defined]


def _loss(problem: Problem, point: Point) -> float:
    return -sum(chunk.columns["weight"] @ rows[0] for chunk, rows in problem.rows_at(point))


def nodes_from_sample(problem: Problem, sample: Problem, point: Point) -> Problem:
    """With the nodes that all the rows will need, if their errors mostly add up as the sample's do."""
    form, loss = problem.coordinates.model.likelihood(), None
    allowed = ENOUGH * (1 if sample is problem else 3 * sample.survey.rows / problem.survey.rows)
    while (finer := form.with_more_nodes()) is not None and finer is not form and finer.with_more_nodes() is not None:
        before, loss = loss or _loss(sample, point), _loss(_with(sample, finer), point)
        if not abs(loss - before) > allowed:
            break
        problem, form = _with(problem, finer), finer
    return problem


def with_enough_nodes(problem: Problem, point: Point) -> tuple[Problem, Point, float]:
    """The problem and its optimum, and the difference that the last check found."""
    difference, form = np.nan, problem.coordinates.model.likelihood()
    if form.with_more_nodes() is None:  # the finest rule is checked against a coarser one
        difference = abs(_loss(_with(problem, form.with_fewer_nodes()), point) - point.optimum.loss)
    while (finer := form.with_more_nodes()) is not None and finer is not form:
        other = _with(problem, finer)
        difference = abs(_loss(other, point) - point.optimum.loss)
        if difference < ENOUGH and point.optimum.status <= Status.UNBOUNDED:
            break
        problem, form = other, finer
        point = problem.solve(start_at(point.optimum.theta, problem.coordinates.free())).lane(0)
        if difference < ENOUGH or not np.isfinite(difference):
            break
    theta = problem.coordinates.snapped(point.optimum.theta)
    return problem, point._replace(optimum=point.optimum._replace(theta=theta)), difference
