"""Normal effects, as standard normal ones `v` that add `loadings @ v` to each row's log λ."""

import numpy as np

from .laws import gaps_of, rates


def covariance_root(params, factor, terms):
    """The lower triangular root of the covariance of a level's intercept, and of its slope if it has one."""
    intercept = params[f"sd:{factor}"]
    if len(terms) == 1:
        return np.array([[intercept]])
    slope, correlation = params[f"sd:{factor}:x"], params[f"cor:{factor}:Intercept:x"]
    return np.array([[intercept, 0], [slope * correlation, slope * np.sqrt(1 - correlation**2)]])


def row_derivatives(family, params, rows, shifts):
    """Each row's log-probability, and its first two derivatives in log λ by differences of the fourth order."""
    gaps, step = gaps_of(family, params), 0.01
    rate = rates(params, rows) * np.exp(shifts + step * np.arange(-2, 3)[:, None])
    values = np.log(gaps.fresh(rows["y"].to_numpy(), rows["t"].to_numpy() * gaps.speed(rate)))
    slope = np.array([1, -8, 0, 8, -1]) @ values / (12 * step)
    second = np.array([-1, 16, -30, 16, -1]) @ values / (12 * step**2)
    return values[2], slope, second


def joint_mode(family, params, rows, loadings):
    """Where h(v) = Σ log P(yᵢ | v) − v'v / 2 is highest, by Newton's method; minus its Hessian there; and h itself."""
    mode = np.zeros(loadings.shape[1])
    for _ in range(50):
        values, slope, second = row_derivatives(family, params, rows, loadings @ mode)
        curvature = np.eye(len(mode)) - (loadings.T * second) @ loadings
        step = np.linalg.solve(curvature, loadings.T @ slope - mode)
        if abs(step).max() < 1e-11:
            return mode, curvature, values.sum() - mode @ mode / 2
        mode = mode + step / max(1, abs(step).max())
    raise ArithmeticError("Newton's method has not converged")
