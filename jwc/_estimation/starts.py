"""Starting values, from a quick Poisson fit to a sample of the rows."""

from typing import NamedTuple

import numpy as np

from .coordinates import Coordinates
from .rows import Rows

_ROWS = 4096


class Beginning(NamedTuple):
    theta: np.ndarray
    held: tuple[str, ...]
    spare: bool


def _regress(design: np.ndarray, target: np.ndarray, weight: np.ndarray) -> np.ndarray:
    weighted = design.T * (weight / weight.sum())
    # The ridge settles the padding, and the columns that the sample misses.
    return np.linalg.solve(weighted @ design + 1e-9 * np.eye(design.shape[1]), weighted @ target)


def _poisson_means(design: np.ndarray, count: np.ndarray, weight: np.ndarray, offset: np.ndarray) -> np.ndarray:
    overall = max(count @ weight / weight.sum(), 1e-6)
    mean = (count + min(overall, 0.5)) * overall / (overall + min(overall, 0.5))
    for _ in range(4):
        working = np.log(mean) - offset + np.clip(count / mean - 1, -1, 10)
        fitted = design @ _regress(design, working, weight * mean) + offset
        mean = np.exp(np.clip(fitted, np.log(overall) - 12, np.log(count.max() + 1) + 2))
    return mean


def beginnings(coordinates: Coordinates, sample: Rows) -> list[Beginning]:
    rows = sample.sample(_ROWS)
    count, weight, log_time, offset = (rows.columns[name] for name in ("count", "weight", "log_time", "offset"))
    designs = [None if x is None else x @ basis for x, basis in zip(rows.designs, coordinates.matrices, strict=True)]
    assert designs[0] is not None
    mean = _poisson_means(designs[0], count, weight, offset + log_time)
    dispersion = max(float(weight @ ((count - mean) ** 2 / (mean + 0.01))) / (weight @ (mean / (mean + 0.01))), 1e-3)
    result = []
    for start in coordinates.model.starts(mean, log_time, dispersion, weight @ (count == 0) / weight.sum()):
        parts = [_regress(designs[0], start.log_rate - offset, weight * mean)]
        for block, design in zip(list(coordinates.blocks())[1:], designs[1:], strict=True):
            value = start.values[block.name]
            if design is None:
                parts.append(np.atleast_1d(block.link.inverse(np.float64(value))))
            else:
                parts.append(
                    _regress(design, np.full(len(rows), block.link.inverse(np.float64(min(value, 30.0)))), weight)
                )
        theta = np.concatenate(parts)
        theta[: len(parts[0])] /= coordinates.scale(theta)
        result.append(Beginning(theta, start.held, start.spare))
    return result
