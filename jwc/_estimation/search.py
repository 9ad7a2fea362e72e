"""The best optimum from all of a model's starts."""

from typing import Any, NamedTuple

import numpy as np

from jwc._estimation.effects.profiled import Effects

from .class_starts import shaken
from .optimiser import Optimum, Status
from .problem import PRECISION, Point, Problem, start_at
from .starts import Beginning, beginnings

# The precisions of a fit that only leads to another, of one that must not be fallen below, and of a sample's optimum.
_START, FLOOR, _ROUGH = 5e-4, 1e-6, 1e-8
# Of a large fit of units, whose passes are dear. Its Hessian is then within 2e-5 of that at the optimum.
_OF_MANY_UNITS = 1e-10
_START_GAIN = 0.6  # over the number of rows: a precision that leaves about one standard error
_DOUBT = 2  # times its tolerance: what a rough fit may have left to gain
OFF_BOUNDARY = 0.3
# Of log-likelihood in the sample: a peak this far below the best cannot be the higher one in all the rows.
_HOPELESS, _CLOSE = 15.0, 2.0  # the second is for a rough climb on all the rows
_SIGNIFICANT = 1.92  # half the 95% point of chi-square
_SAME_PEAK = 0.02  # in every coordinate
_SAME_HEIGHT = 0.01  # of the log-likelihood
_ROUNDS = 6
_FAR_OUT = 5.0  # of a predictor; its standard error is then too large if it is this many times the predictor again


class _Climb(NamedTuple):
    start: np.ndarray
    end: Optimum
    effects: Effects | None
    scouting: bool = False  # for a further peak, and not from a nested model


def handicapped(loss: Any, converged: Any, scouting: Any) -> Any:
    """The loss by which climbs are ranked, with a tie going to the fit that converged.

    In a small sample a ridge often rises a little, for ever. That end must be clearly higher to displace a maximum.
    """
    handicap = np.where(scouting, _SIGNIFICANT, 1e-10 * abs(loss))
    return np.where(np.isfinite(loss), loss + np.where(converged, 0, handicap), np.inf)


def _rank(climb: _Climb) -> float:
    return float(handicapped(climb.end.loss, climb.end.status == Status.CONVERGED, climb.scouting))


def _near(one: Optimum, other: Optimum) -> bool:
    return abs(abs(one.theta) - abs(other.theta)).max() < _SAME_PEAK


def _same(problem: Problem, one: Optimum, other: Optimum) -> bool:
    """Among many starts, one peak is found under each order of the classes."""
    return _near(one, other) or bool(problem.starts and abs(one.loss - other.loss) < _SAME_HEIGHT)


def adrift(problem: Problem, theta: np.ndarray, whitener: np.ndarray, designs: list | None = None) -> np.ndarray:
    """For each lane, whether a parameter has run far out onto a plateau, where rounding alone makes maxima.

    Lanes that have rows of their own give their `designs`, as [lane, row, θ].
    """
    survey, coordinates, found = problem.survey, problem.coordinates, np.zeros(theta.shape[:-1], bool)
    if designs is None:
        pairs = zip(survey.sample.designs, coordinates.matrices, strict=True)
        designs = [None if x is None else x[:: 1 + len(x) // 512] @ basis for x, basis in pairs]
    for block, design in zip(coordinates.blocks[1:], designs[1:], strict=True):
        if block.name in coordinates.model.loadings:
            continue
        rows = np.ones((1, 1)) if design is None else design
        limit = max(1e4, survey.rows) if design is None else _FAR_OUT**2 * max(400, survey.rows)
        size = abs(rows @ theta[..., block.theta, None])[..., 0]
        variance = ((rows @ whitener[..., block.theta, :]) ** 2).sum(axis=-1)
        found |= ((size > _FAR_OUT) & (variance * survey.weight > limit * size**2)).any(axis=-1)
    return found


def _climb(problem: Problem, start: np.ndarray, point: Point, scouting: bool = False) -> _Climb:
    end = point.optimum
    lost = end.status == Status.CONVERGED and adrift(problem, end.theta, end.whitener)
    return _Climb(start, end._replace(status=np.int32(Status.UNBOUNDED)) if lost else end, point.effects, scouting)


class _Nested:
    """The fits that hold a parameter. They are rough, as befits starts, until one is needed as a floor."""

    def __init__(self, problem: Problem, starts: list[Beginning]) -> None:
        self._problem, self._frees = problem, [problem.coordinates.free(start.held) for start in starts]
        self._exact: set[int] = set()
        self.points = [(start.theta, start.effects) for start in starts]
        self._losses, free = np.full(len(starts), np.inf), problem.coordinates.free()
        self._held = [i for i, own in enumerate(self._frees) if (own != free).any()]
        self._rough = float(np.clip(_START_GAIN / problem.survey.rows, FLOOR, _START))
        self._solve(self._held, self._rough)

    def _solve(self, chosen: list[int], precision: float) -> None:
        if not chosen:
            return
        thetas, effects = zip(*(self.points[i] for i in chosen), strict=True)
        start = start_at(np.array(thetas), np.array([self._frees[i] for i in chosen]), effects=list(effects))
        found = self._problem.solve(start, precision)
        for i, theta, loss, own in zip(chosen, *found.optimum[:2], found.effects, strict=True):
            if np.isfinite(loss):
                self.points[i], self._losses[i] = (theta, own), loss

    def beats(self, index: int, loss: float) -> bool:
        """Whether that start's fit has a higher likelihood than this."""
        if index not in self._held:
            return False
        doubt = _DOUBT * self._rough * (abs(self._losses[index]) + self._problem.survey.weight)
        if index not in self._exact and not loss < self._losses[index] - doubt:
            self._exact.add(index)
            self._solve([index], FLOOR)
        return not loss <= self._losses[index] * (1 + 1e-10)


def _first_climbs(problem: Problem, starts: list[Beginning], precision: float) -> list[_Climb]:
    """Fits that depend on no other go in step: first those that hold a parameter, and then the climbs."""
    coordinates, nested = problem.coordinates, _Nested(problem, starts)
    points = nested.points

    def climb(chosen: list[int], distance: float) -> list[_Climb]:
        thetas = np.array([coordinates.off_boundary(points[i][0], distance) for i in chosen])
        found = problem.solve(start_at(thetas, coordinates.free(), effects=[points[i][1] for i in chosen]), precision)
        return [_climb(problem, starts[i].theta, found.lane(lane), starts[i].scout) for lane, i in enumerate(chosen)]

    def leave(chosen: list[int]) -> list[_Climb]:
        """Leaving a boundary must not lead below the smaller model that lies on it."""
        ends = climb(chosen, OFF_BOUNDARY)
        left = [(i, end) for i, end in zip(chosen, ends, strict=True) if starts[i].held and not end.scouting]
        lower = [i for i, end in left if nested.beats(i, end.end.loss)]
        return ends + (climb(lower, 0) if lower else [])

    climbs = leave([i for i, start in enumerate(starts) if not start.spare])
    agreed = all(c.end.status == Status.CONVERGED and _near(c.end, climbs[0].end) for c in climbs)
    for i in (i for i, start in enumerate(starts) if start.spare):
        # A nested fit on a boundary is a still smaller model, which an earlier start has covered.
        covered = agreed or (coordinates.off_boundary(points[i][0], OFF_BOUNDARY) != points[i][0]).any()
        if not covered or nested.beats(i, min(climbs, key=_rank).end.loss):
            climbs += leave([i])
    return sorted(climbs, key=_rank)


def _in_rounds(problem: Problem, starts: list[Beginning], precision: float) -> list[_Climb]:
    """Where there are many peaks, further rounds start near the best few, while they find higher ones."""
    climbs = _first_climbs(problem, starts, precision)
    patience = 1 + (problem.starts > 16)  # rounds with no gain; those of small data are cheap
    for _ in range(_ROUNDS if problem.starts else 0):
        peaks = [
            one
            for one, before in zip(climbs, [None, *climbs], strict=False)
            if not before or not _same(problem, one.end, before.end)
        ][:3]
        seeds = range(len(climbs), len(climbs) + problem.starts)
        thetas = problem.gather([shaken(problem.coordinates, peaks[i % len(peaks)].end.theta, i) for i in seeds])[0]
        climbs = sorted(
            climbs + _first_climbs(problem, [Beginning(x, scout=True) for x in thetas], precision), key=_rank
        )
        patience -= not _rank(climbs[0]) < _rank(peaks[0]) - _SAME_HEIGHT
        if not patience:
            break
    return climbs


def _on_all_rows(problem: Problem, sample: Problem, climbs: list[_Climb]) -> list[_Climb]:
    coordinates, share = problem.coordinates, sample.survey.weight / problem.survey.weight
    margin = _HOPELESS if problem.route.from_sample else _CLOSE
    worst = climbs[0].end.loss + margin * sample.survey.weight / sample.survey.rows
    precision = _OF_MANY_UNITS if problem.route.from_sample and coordinates.model.units else PRECISION
    tried, finals = list[Optimum](), []
    for start, found, _, scouting in climbs:
        if tried and (not found.loss < worst or any(_same(problem, found, other) for other in tried)):
            continue
        # Of the scouts that found no maximum, the best speaks for all.
        if scouting and found.status != Status.CONVERGED and any(other.status != Status.CONVERGED for other in tried):
            continue
        tried.append(found)
        theta, whitener = coordinates.off_boundary(start, OFF_BOUNDARY), 0 * found.whitener
        if found.status == Status.CONVERGED:
            theta = coordinates.off_boundary(found.theta, OFF_BOUNDARY / 4)
            whitener = found.whitener * np.sqrt(share) * ("0" not in coordinates.boundary(found.theta).values())
        end = problem.solve(start_at(theta, coordinates.free(), whitener), precision).lane(0)
        finals.append(_climb(problem, start, end, scouting))
    return finals


class Searched(NamedTuple):
    point: Point
    higher: Optimum | None  # a point that was passed over because it is no maximum
    reached: np.ndarray  # for each start, whether it led to the optimum


def search(problem: Problem, limits: np.ndarray | None = None) -> Searched:
    """`limits` are those of any absorbed effects, of which a sample says too little to be used."""
    # Processes must take the same decisions, whatever their processors' rounding.
    starts = problem.gather(beginnings(problem, limits))[0]
    # A wild step on the way is not worth more nodes, whose programs would have to be compiled.
    has_shortcut = problem.route.from_sample or len(problem.likelihood.forms()) > 1
    if problem.starts or (has_shortcut and limits is None):
        sample = problem.for_starts()
        rough = problem.gather(_in_rounds(sample, starts, _ROUGH))[0]
        climbs = _on_all_rows(problem, sample, rough)
    else:
        rough = climbs = _in_rounds(problem, starts, PRECISION)
    start, best, effects, _ = min(climbs, key=_rank)
    own = next(climb.end.loss for climb in rough if (climb.start == start).all())
    reached = abs(np.array([climb.end.loss for climb in rough]) - own) < _SAME_HEIGHT
    higher = [climb.end for climb in climbs if climb.end.loss < best.loss - 1e-3 - 1e-9 * abs(best.loss)]
    theta = problem.coordinates.snapped(best.theta)
    return Searched(Point(best._replace(theta=theta), effects and effects.at(theta)), (*higher, None)[0], reached)


def flat_parameters(problem: Problem, found: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """For a fit with no maximum: which reported parameters are not pinned down, and the flat [θ, direction]."""
    axes, spreads, _ = np.linalg.svd(found.whitener)
    # A variance this many times a well-informed parameter's belongs to rounding. The flattest is flat in any case.
    flat = axes[:, (spreads**2 * (abs(found.loss) + problem.survey.weight) > 1e9) | (np.arange(len(spreads)) == 0)]
    sizes = []
    for block in problem.coordinates.blocks:
        matrix = np.ones((1, 1)) if block.basis is None else block.basis.matrix
        sizes.append(abs(matrix @ flat[block.theta]).max(axis=1) / np.maximum(np.linalg.norm(matrix, axis=1), 1e-300))
    size = np.concatenate(sizes)
    return size > 1e-4 * size.max(), flat
