"""The sums of a likelihood that gives only first derivatives. Its Hessian comes from their differences."""

from typing import Any

import numpy as np

from jwc._likelihoods.tied import Whole

from .chain_rule import ByRow, Sums, gradient_of, predictors_of
from .programs import Task

_STEP = 1e-5  # in θ


def _of_lane(likelihood: Whole, task: Task, lane: int) -> tuple:
    chunk, theta = task.chunk, task.theta[lane]
    columns = chunk.own_columns | {name: values[lane] for name, values in chunk.changed.items()}
    weight, memory = columns["weight"], chunk.kept("memory", lambda: [None])

    def evaluate(theta: np.ndarray, start: Any, nearby: bool) -> tuple[np.ndarray, Any, Any]:
        rows, kept = likelihood.slopes(columns, predictors_of(columns, chunk.designs, theta, None)[1], start, nearby)
        rows = np.where(weight > 0, rows, 0)
        return rows, gradient_of(list(rows[1:] * weight), chunk.designs), kept

    rows, gradient, kept = evaluate(theta, memory[0], False)
    hessian, memory[0] = np.full((len(theta),) * 2, np.nan), kept
    if task.wanted.order == 2 and np.isfinite(rows).all():
        here, *around = (evaluate(theta + step, kept, True)[1] for step in (0, *_STEP * np.eye(len(theta))))
        hessian = np.array(around) - here
    return rows[0] @ weight, gradient, (hessian + hessian.T) / (2 * _STEP), rows


def differenced_sums(likelihood: Whole, task: Task) -> Sums:
    value, gradient, hessian, rows = map(
        np.array, zip(*(_of_lane(likelihood, task, lane) for lane in range(len(task.theta))), strict=True)
    )
    return Sums(value, gradient, hessian, None, ByRow(np.isnan(rows[:, 0]), rows, None, None))
