"""Replicates of very many rows, by Newton's steps with the full fit's Hessian.

A replicate's own Hessian is then nearly the same, so each step cuts the error many times over, for half the work.
The steps themselves show whether that is so. A replicate in which it is not goes to the optimiser.
"""

import numpy as np

from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.passes.objective import Objective

from .optimiser import Optimum, Status
from .problem import PRECISION, Problem

_MOST_LEVERAGE = 0.02  # so a replicate would have to miss 50 rows or clusters to lose a level
_CONTRACTION = 0.02  # the most that a step may leave of the gain
_MOST_DRIFT = 0.03  # with more, as along a frailty's ridge, a replicate does better with its own Hessian
_MOST_STEPS = 5


def _leverage(objective: Objective, rate_whitener: np.ndarray) -> float:
    """The largest share of the information on any combination of coefficients that one row or cluster holds."""

    def of_rows(chunk: Chunk, _: slice) -> tuple[np.ndarray, np.ndarray | None]:
        spreads, bend = rate_whitener.T @ chunk.designs[0], objective.first_terms(chunk).rows.bends[0, 0]
        shares = np.einsum("ij,ij->j", spreads, spreads) * abs(np.ravel(bend)) * np.maximum(chunk.columns["weight"], 1)
        return shares, chunk.columns.get("cluster:0")

    shares, clusters = zip(*(found for _, found in objective.over_chunks(of_rows, np.zeros(1, int), 1)), strict=True)
    share = np.concatenate(shares)
    return float((share if clusters[0] is None else np.bincount(np.concatenate(clusters), share)).max())


def hessian_drift(problem: Problem, objective: Objective, full: Optimum) -> float | None:
    """The Hessian's relative change over a standard error along each axis. None if these steps do not suit the fit.

    Gradients cannot show that a replicate has lost a level, nor that it would leave a boundary.
    """
    inside = objective.remembered is not None and (objective.remembered[0] == full.theta).all()
    if not (inside and problem.hessians_agree and problem.guide is not None):
        return None
    if not _leverage(objective, full.whitener[problem.coordinates.blocks[0].theta]) < _MOST_LEVERAGE:
        return None
    # Sampling weights have any scale, and the errors follow the number of rows.
    step = full.whitener.sum(axis=1) * max(problem.survey.weight / problem.survey.rows, 1) ** 0.5
    hessian = objective((full.theta + step)[None], True, np.zeros(1, int))[2][0]
    if not np.isfinite(hessian).all():
        return None
    moving = round(problem.coordinates.free().trace())
    drift = abs(np.linalg.eigvalsh(full.whitener.T @ hessian @ full.whitener)[-moving:] - 1).max(initial=0)
    return float(drift) if drift < _MOST_DRIFT else None


def chord_steps(objective: Objective, full: Optimum, lanes: int, scale: float, drift: float) -> Optimum:
    """Each lane's optimum, to a fit's own precision. A lane whose steps shrink too slowly is STALLED."""
    theta, whitener = np.tile(full.theta, (lanes, 1)), full.whitener
    losses, status = np.zeros(lanes), np.full(lanes, Status.STALLED, np.int32)
    going, before = np.arange(lanes), np.full(lanes, np.inf)
    for step in range(_MOST_STEPS):
        loss, gradient, _ = objective(theta[going], False, going)
        slope = gradient @ whitener
        gain = (slope * slope).sum(axis=1)
        theta[going], losses[going] = theta[going] - slope @ whitener.T, loss - gain / 2
        # This step leaves the share of the gain that the last one left, or what the Hessian's drift allows.
        shrinking, left = gain < _CONTRACTION * before, gain * np.maximum(gain / before, drift * drift)
        done = shrinking & (left < PRECISION * (abs(loss) + scale)) & (step > 0)
        status[going[done]] = Status.CONVERGED
        going, before = going[shrinking & ~done], gain[shrinking & ~done]
        if not len(going):
            break
    return Optimum(theta, losses, np.tile(whitener, (lanes, 1, 1)), status, np.zeros(lanes, bool))
