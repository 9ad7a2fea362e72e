"""Weighted least squares and a quick Poisson fit, from which starts are made."""

import numpy as np

_SETTLED = 0.15  # a step in every log-mean below this leaves an error of about 1%


def regress(design: np.ndarray, target: np.ndarray, weight: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
    """`held` has the values of coefficients that do not move, and NaN for the others."""
    if held is not None and not (free := np.isnan(held)).all():
        theta = held.copy()
        theta[free] = regress(design[:, free], target - design[:, ~free] @ held[~free], weight)
        return theta
    weighted = design.T * (weight / weight.sum())
    # The ridge settles the columns that the sample misses.
    return np.linalg.solve(weighted @ design + 1e-9 * np.eye(design.shape[1]), weighted @ target)


def poisson_means(design: np.ndarray, count: np.ndarray, weight: np.ndarray, offset: np.ndarray) -> np.ndarray:
    overall = max(count @ weight / weight.sum(), 1e-6)
    mean = (count + min(overall, 0.5)) * overall / (overall + min(overall, 0.5))
    log_mean, least, most = np.log(mean), np.log(overall) - 12, np.log(count.max() + 1) + 2
    for _ in range(4):
        working = log_mean - offset + np.minimum(count / mean - 1, 10)
        before, log_mean = log_mean, (design @ regress(design, working, weight * mean) + offset).clip(least, most)
        mean = np.exp(log_mean)
        if abs(log_mean - before).max() < _SETTLED:
            break
    return mean


def dispersion_of(count: np.ndarray, mean: np.ndarray, weight: np.ndarray) -> float:
    """The ratio of variance to mean."""
    return float(weight @ ((count - mean) ** 2 / (mean + 0.01)) / (weight @ (mean / (mean + 0.01))))
