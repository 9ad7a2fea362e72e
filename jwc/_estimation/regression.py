"""Weighted least squares and a quick Poisson fit, from which starts are made.

Rows lie along a vector's last axis. Any axes in front hold separate data sets.
"""

from typing import Any

import numpy as np

_SETTLED = 0.15  # a step in every log-mean below this leaves an error of about 1%


def regress(design: np.ndarray, target: np.ndarray, weight: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
    """`held` has the values of coefficients that do not move, and NaN for the others."""
    if held is not None and not (free := np.isnan(held)).all():
        theta = np.tile(held, (*target.shape[:-1], 1))
        theta[..., free] = regress(design[..., free], target - design[..., ~free] @ held[~free], weight)
        return theta
    weighted = design.swapaxes(-1, -2) * (weight / weight.sum(axis=-1, keepdims=True))[..., None, :]
    # The ridge settles the columns that the sample misses.
    return np.linalg.solve(weighted @ design + 1e-9 * np.eye(design.shape[-1]), weighted @ target[..., None])[..., 0]


def poisson_means(design: Any, count: np.ndarray, weight: np.ndarray, offset: np.ndarray) -> np.ndarray:
    overall = np.maximum(np.average(count, axis=-1, weights=weight, keepdims=True), 1e-6)
    mean = (count + np.minimum(overall, 0.5)) * overall / (overall + np.minimum(overall, 0.5))
    log_mean, least, most = np.log(mean), np.log(overall) - 12, np.log(count.max(axis=-1, keepdims=True) + 1) + 2
    for _ in range(4):
        theta = regress(design, log_mean - offset + np.minimum(count / mean - 1, 10), weight * mean)
        before, log_mean = log_mean, ((design @ theta[..., None])[..., 0] + offset).clip(least, most)
        mean = np.exp(log_mean)
        if abs(log_mean - before).max() < _SETTLED:
            break
    return mean


def dispersion_of(count: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> Any:
    """The ratio of variance to mean."""
    weight = weight / (mean + 0.01)
    return (weight * (count - mean) ** 2).sum(axis=-1) / (weight * mean).sum(axis=-1)
