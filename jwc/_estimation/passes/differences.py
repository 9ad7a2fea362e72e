"""The sums of Laplace's approximation, which gives only first derivatives. Its Hessian comes from their differences."""

from functools import partial
from typing import Any

import numpy as np

from jwc._likelihoods.laplace import Laplace
from jwc._programs.host import in_threads

from .chain_rule import ByRow, Sums, gradient_of, predictors_of
from .programs import Task

_STEP = 1e-5  # in θ


def _of_lane(likelihood: Laplace, threads: int, task: Task, lane: int) -> tuple:
    chunk, theta = task.chunk, task.theta[lane]
    columns = chunk.own_columns | {name: values[lane] for name, values in chunk.changed.items()}
    weight, memory = columns["weight"], chunk.kept("memory", lambda: [None])

    def evaluate(start: Any, theta: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        rows, kept = likelihood.slopes(columns, predictors_of(columns, chunk.designs, theta, None)[1], start)
        rows = np.where(weight > 0, rows, 0)
        return rows, gradient_of(list(rows[1:] * weight), chunk.designs), kept

    rows, gradient, kept = evaluate(memory[0], theta)
    hessian, memory[0] = np.full((len(theta),) * 2, np.nan), kept
    if task.wanted.order == 2 and np.isfinite(rows).all():
        points = theta + _STEP * np.eye(len(theta) + 1, len(theta), k=-1)
        here, *around = (found[1] for found in in_threads(partial(evaluate, kept), points, threads))
        hessian = np.array(around) - here
    return rows[0] @ weight, gradient, (hessian + hessian.T) / (2 * _STEP), rows


def differenced_sums(likelihood: Laplace, threads: int, task: Task) -> Sums:
    value, gradient, hessian, rows = map(
        np.array, zip(*(_of_lane(likelihood, threads, task, lane) for lane in range(len(task.theta))), strict=True)
    )
    return Sums(value, gradient, hessian, None, ByRow(np.isnan(rows[:, 0]), rows, None, None))
