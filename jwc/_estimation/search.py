"""The best optimum from all of a family's starts."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from .optimiser import Optimum, Status
from .problem import PRECISION, Problem
from .starts import Beginning, beginnings

_ROUGH = 1e-8
_OFF_BOUNDARY = 0.3
# Of log-likelihood in the sample: a peak this far below the best cannot be the higher one in all the rows.
_HOPELESS = 15.0
_SIGNIFICANT = 1.92  # half the 95% point of chi-square


class _Climb(NamedTuple):
    start: np.ndarray
    end: Optimum
    scouting: bool = False  # for a further peak, and not from a nested model


def _rank(climb: _Climb) -> float:
    """The loss, with a tie going to the fit that converged.

    In a small sample a ridge often rises a little, for ever. That end must be clearly higher to displace a maximum.
    """
    loss = float(climb.end.loss)
    handicap = _SIGNIFICANT if climb.scouting else 1e-10 * abs(loss)
    return loss + (climb.end.status != Status.CONVERGED) * handicap if np.isfinite(loss) else np.inf


def _near(one: Optimum, other: Optimum) -> bool:
    return abs(abs(one.theta) - abs(other.theta)).max() < 0.02


def _adrift(problem: Problem, found: Optimum) -> bool:
    """Whether a parameter has run far out onto a plateau, where rounding alone makes maxima."""
    places = [block.theta.start for block in problem.coordinates.blocks() if block.basis is None]
    size, variance = abs(found.theta[places]), (found.whitener[places] ** 2).sum(axis=1) * problem.survey.weight
    return bool(((size > 5) & (variance > max(1e4, problem.survey.rows) * size**2)).any())


def _judged(problem: Problem, climb: _Climb) -> _Climb:
    adrift = climb.end.status == Status.CONVERGED and _adrift(problem, climb.end)
    return climb._replace(end=climb.end._replace(status=np.asarray(Status.UNBOUNDED))) if adrift else climb


def _first_fits(problem: Problem, starts: list[Beginning], pool: ThreadPoolExecutor) -> list[Callable[[], Optimum]]:
    """Each start's first fit, which depends on no other. On a CPU one fit keeps only one core busy."""

    def first_fit(own: Problem, start: Beginning) -> Optimum:
        precision = _ROUGH if own.sampled or start.held else PRECISION
        with jax.enable_x64(True):
            return own.solve(start.theta, own.coordinates.free(start.held), None, own.sampled, precision)

    if len(starts) == 1 or problem.mesh is not None or jax.default_backend() != "cpu":
        return [partial(first_fit, problem, start) for start in starts]
    problem.compile()
    others = [pool.submit(first_fit, copy(problem), start).result for start in starts[1:]]
    return [partial(first_fit, problem, starts[0]), *others]


def _first_climbs(problem: Problem, pool: ThreadPoolExecutor) -> list[_Climb]:
    """From each start, on the sample if there is one."""
    coordinates, sampled = problem.coordinates, problem.sampled
    free, precision = coordinates.free(), _ROUGH if sampled else PRECISION
    climbs: list[_Climb] = []
    starts = beginnings(coordinates, problem.survey.sample)
    for (start, held, spare), first_fit in zip(starts, _first_fits(problem, starts, pool), strict=True):
        if not held:
            climbs.append(_Climb(start, first_fit(), bool(climbs)))
            continue
        nested = first_fit()
        theta = nested.theta if np.isfinite(nested.loss) else start
        moved = coordinates.off_boundary(theta, _OFF_BOUNDARY)
        if climbs and min(climbs, key=_rank).end.loss <= nested.loss:
            agreed = all(c.end.status == Status.CONVERGED and _near(c.end, climbs[0].end) for c in climbs)
            # A nested fit on a boundary is a still smaller model, which an earlier start has covered.
            if (spare and agreed) or (moved != theta).any():
                continue
        climbs.append(_Climb(start, problem.solve(moved, free, None, sampled, precision)))
        if not climbs[-1].end.loss <= nested.loss + 1e-10 * abs(nested.loss):
            climbs.append(_Climb(start, problem.solve(theta, free, None, sampled, precision)))
    return sorted(climbs, key=_rank)


def _on_all_rows(problem: Problem, climbs: list[_Climb]) -> list[_Climb]:
    coordinates, share = problem.coordinates, problem.sample_weight / problem.survey.weight
    worst = climbs[0].end.loss + _HOPELESS * problem.sample_weight / len(problem.survey.sample)
    tried: list[Optimum] = []
    finals = []
    for start, found, scouting in climbs:
        if tried and (not found.loss < worst or any(_near(found, other) for other in tried)):
            continue
        tried.append(found)
        if found.status == Status.CONVERGED:
            theta, whitener = coordinates.off_boundary(found.theta, _OFF_BOUNDARY / 4), found.whitener * np.sqrt(share)
        else:
            theta, whitener = coordinates.off_boundary(start, _OFF_BOUNDARY), None
        finals.append(_Climb(start, problem.solve(theta, coordinates.free(), whitener), scouting))
    return finals


def search(problem: Problem) -> tuple[Optimum, Optimum | None]:
    """The optimum, and any higher point that was passed over because it is no maximum."""
    with ThreadPoolExecutor(1) as pool:
        climbs = _first_climbs(problem, pool)
    climbs = [_judged(problem, climb) for climb in (_on_all_rows(problem, climbs) if problem.sampled else climbs)]
    best = min(climbs, key=_rank).end
    higher = [climb.end for climb in climbs if climb.end.loss < best.loss - 1e-3 - 1e-9 * abs(best.loss)]
    return best._replace(theta=problem.coordinates.snapped(best.theta)), higher[0] if higher else None
