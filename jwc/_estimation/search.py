"""The best optimum from all of a family's starts."""

import numpy as np

from .optimiser import Optimum, Status
from .problem import PRECISION, Problem
from .starts import beginnings

_ROUGH = 1e-8
_OFF_BOUNDARY = 0.3
# Of log-likelihood in the sample: a peak this far below the best cannot be the higher one in all the rows.
_HOPELESS = 15.0


def _rank(found: Optimum) -> float:
    """The loss, with a tie going to the fit that converged."""
    loss = float(found.loss)
    return loss + (found.status != Status.CONVERGED) * 1e-10 * abs(loss) if np.isfinite(loss) else np.inf


def _peaks(problem: Problem) -> list[tuple[np.ndarray, Optimum]]:
    """Each start and where it led, on the sample if there is one."""
    coordinates, sampled = problem.coordinates, problem.sampled
    free, precision = coordinates.free(), _ROUGH if sampled else PRECISION
    peaks: list[tuple[np.ndarray, Optimum]] = []
    for start, held, only_from_boundary in beginnings(coordinates, problem.survey.sample):
        best = min((found for _, found in peaks), key=_rank, default=None)
        inside = (
            best and best.status == Status.CONVERGED and not coordinates.on_boundary(coordinates.snapped(best.theta))
        )
        if only_from_boundary and inside:
            continue
        if not held:
            peaks.append((start, problem.solve(start, free, None, sampled, precision)))
            continue
        nested = problem.solve(start, coordinates.free(held), None, sampled, _ROUGH)
        theta = nested.theta if np.isfinite(nested.loss) else start
        moved = coordinates.off_boundary(theta, _OFF_BOUNDARY)
        if best is not None and best.loss <= nested.loss and (moved != theta).any():
            continue  # the nested fit is itself a still smaller model, which an earlier start has covered
        peaks.append((start, problem.solve(moved, free, None, sampled, precision)))
        if not peaks[-1][1].loss <= nested.loss + 1e-10 * abs(nested.loss):
            peaks.append((start, problem.solve(theta, free, None, sampled, precision)))
    return sorted(peaks, key=lambda peak: _rank(peak[1]))


def _adrift(problem: Problem, found: Optimum) -> bool:
    """Whether a parameter has run far out onto a plateau, where rounding alone makes maxima."""
    places = [block.theta.start for block in problem.coordinates.blocks() if block.basis is None]
    size, variance = abs(found.theta[places]), (found.whitener[places] ** 2).sum(axis=1) * problem.survey.weight
    return bool(((size > 5) & (variance > max(1e4, problem.survey.rows) * size**2)).any())


def search(problem: Problem) -> Optimum:
    coordinates, peaks = problem.coordinates, _peaks(problem)
    best = peaks[0][1]
    if problem.sampled:
        share = problem.sample_weight / problem.survey.weight
        margin = _HOPELESS * problem.sample_weight / len(problem.survey.sample)
        tried: list[np.ndarray] = []
        finals = []
        for start, found in peaks:
            place = abs(found.theta)
            if tried and (not found.loss < best.loss + margin or any(abs(place - t).max() < 0.02 for t in tried)):
                continue
            tried.append(place)
            if found.status == Status.CONVERGED:
                theta = coordinates.off_boundary(found.theta, _OFF_BOUNDARY / 4)
                finals.append(problem.solve(theta, coordinates.free(), found.whitener * np.sqrt(share)))
            else:
                finals.append(problem.solve(coordinates.off_boundary(start, _OFF_BOUNDARY), coordinates.free()))
        best = min(finals, key=_rank)
    status = np.asarray(Status.UNBOUNDED) if best.status == Status.CONVERGED and _adrift(problem, best) else best.status
    return best._replace(theta=coordinates.snapped(best.theta), status=status)
