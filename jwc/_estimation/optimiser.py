"""One step of the optimiser, for one fit. It is a pure function of NumPy's arrays or JAX's, so `vmap` can make many.

It is L-BFGS, in coordinates that the last Hessian whitens. The steps between two Hessians are a run, and the first of
them is Newton's. A Hessian decides whether the point is an optimum, gives the covariance if it is, and starts the next
run if it is not. Where a Hessian costs little more than a gradient, every run is one step long.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jwc._pickles import pickled
from jwc._plan import current_plan
from jwc._programs.arrays import Values, namespace, on_host
from jwc._programs.compiling import run_compiled
from jwc._programs.values import magnitude

T = TypeVar("T")
MOST_EVALUATIONS = 400  # ordinary fits take under 20, and those that follow a ridge or an asymptote under 100
RUNNING = -1
# The first entry of each pair is for float64, and the second for float32.
_NOISE = 1e-10, 3e-6  # of the loss: interpolation and rounding may raise it by this much in a good step
_LEAST_CURVATURE = 50, 5  # roundings of the largest; a direction with less is flat
_ARMIJO = 1e-4  # the share of the promised gain that a step must deliver
_SHRINK, _GROW = 3, 2.5  # the reach, from the length of a step that was rejected, or accepted
_MOST_REJECTIONS = 17  # in a row: the step is then 1e-8 of Newton's
_MOST_NANS = 40  # a fit that meets so many is pressing against the edge of its law's domain
# Each is a length, plus a share of the largest coordinate: for any step, for the first, and for one from a saddle.
_LONGEST, _FIRST_REACH, _SADDLE_REACH = (1.5, 0.5), (0.4, 0.15), (0.15, 0.05)
_SHORT_STEP = 1e-3  # at an optimum the step vanishes with the gain, and along an asymptote it does not
_ROUGH_STEP = 30  # times the root of the precision: the step that a rough fit may have left
_FLAT_HESSIANS = 12  # with nothing to gain and steps still long: enough for a quartic optimum to show itself
_NUDGE = 0.03  # the least step off a saddle, such as a boundary that the data reject
_NUDGES = 3  # each shorter than the last; if none gains, the saddle is only noise in the Hessian
_SLOW_NEWTON = 10  # a run's first step is expected to leave this times gain² / scale


class Status(IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    UNBOUNDED = 1  # the likelihood is at its highest, but flat along a line or still rising towards infinity
    STALLED = 2  # no step improved it
    OUT_OF_STEPS = 3
    NOT_FINITE = 4  # the likelihood or a derivative could not be computed

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return pickled("Status", (int(self),))


class Settings(NamedTuple):
    free: Any  # the projector onto the directions in which to move
    scale: Any  # the loss's natural size, such as the sum of the weights
    precision: Any  # the loss that may remain to be gained, relative to its size
    bound: Any  # a coordinate that passes its bound has run away
    evaluations: Any = MOST_EVALUATIONS
    # Of the law's domain, in each coordinate. No step passes it, and a fit that presses on it stalls.
    edge: Any = np.inf
    noise: Any = 0.0  # by which a rule's own error may raise the loss in a good step


class Evaluation(NamedTuple):
    loss: Values
    gradient: Values
    hessian: Values  # which is read only where it was wanted


class Optimum(NamedTuple):
    """Of one fit or of many lanes. It holds NumPy's arrays and numbers, or JAX's arrays inside a traced fit."""

    theta: Any
    loss: Any
    whitener: Any  # W, with W W' the inverse Hessian
    status: Any
    met_nan: Any
    steps: Any = 0
    slope: Any = np.nan  # the largest left in the loss over its scale, before Newton's last step


class Point(NamedTuple):
    """The last that was accepted."""

    theta: Values
    loss: Values  # inf accepts the next point, whatever it gives
    gradient: Values
    gain: Values  # twice the loss that seems left to gain


class Run(NamedTuple):
    whitener: Values
    exact: Values  # whether that was made at the point itself
    length: Values  # steps accepted since
    places: Values  # [step, coordinate]: the run's points, whitened
    slopes: Values  # and their gradients


class Trial(NamedTuple):
    """The point to evaluate next."""

    move: Values  # to there, whitened
    wants_hessian: Values
    reach: Values  # the longest step to take along any axis of the Hessian
    nudged: Values  # whether the move leaves a saddle that is level


class Tally(NamedTuple):
    evaluations: Values
    nans: Values
    rejections: Values  # in a row
    flat_hessians: Values  # in a row


class State(NamedTuple):
    point: Point
    run: Run
    trial: Trial
    tally: Tally
    status: Values

    @property
    def step(self) -> Values:
        return _product(self.run.whitener, self.trial.move[..., None])[..., 0]

    @property
    def next_theta(self) -> Values:
        return self.point.theta + self.step

    def optimum(self, settings: Settings) -> Optimum:
        point, tally = self.point, self.tally
        slope = magnitude(_product(settings.free, point.gradient[..., None])).max(axis=(-2, -1)) / settings.scale
        return Optimum(
            point.theta, point.loss, self.run.whitener, self.status, tally.nans > 0, tally.evaluations, slope
        )


def begin(theta: Values, whitener: Values, longest_run: int) -> State:
    """`whitener` is that of a nearby optimum, which saves the first Hessian; or zeros. Axes in front make many fits."""
    xp, fits = namespace(theta), theta.shape[:-1]
    zero, none, never = xp.zeros_like(theta), xp.zeros(fits, np.int32), xp.full(fits, np.inf, theta.dtype)
    history = xp.zeros((*fits, longest_run, theta.shape[-1]), theta.dtype)
    no_whitener: Any = ~whitener.any(axis=(-2, -1))
    return State(
        Point(theta, loss=never, gradient=zero, gain=never),
        Run(whitener, exact=none > 0, length=none, places=history, slopes=history),
        Trial(zero, wants_hessian=no_whitener, reach=never, nudged=none > 0),
        Tally(none, none, none, none),
        status=none + RUNNING,
    )


def _product(a: Values, b: Values) -> Values:
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision="highest")


def _either(condition: Values, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """The host takes one branch. Compiled code takes both, as it must under `vmap`."""
    if on_host(condition):
        return yes() if condition else no()
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes(), no())


def _pick(condition: Values, yes: Any, no: Any) -> Any:
    return (yes if condition else no) if on_host(condition) else jnp.where(condition, yes, no)


def _in_precision(pair: tuple[float, float], like: Values) -> float:
    return pair[like.dtype != np.float64]


def _allowed(length: tuple[float, float], theta: Values) -> Values:
    return length[0] + length[1] * magnitude(theta).max()


class _Curvature(NamedTuple):
    whitener: Values
    singular: Values | np.bool_
    saddle: Any
    firm: Values  # which whitened coordinates are clearly curved


def _eigh(matrix: Values) -> tuple[Values, Values]:
    def decompose(matrix: Values) -> tuple[Values, Values]:
        return tuple(namespace(matrix).linalg.eigh(matrix))

    # jaxlib's batched LAPACK calls wait on the thread pool that they run in, so concurrent ones can deadlock.
    return decompose(matrix) if on_host(matrix) or current_plan().accelerated else sequential_vmap(decompose)(matrix)


def _curvature(hessian: Values, settings: Settings) -> _Curvature:
    xp, free, eps = namespace(hessian), settings.free, np.finfo(hessian.dtype).eps
    hessian = _product(_product(free, hessian), free)
    # Directions that are held get a curvature that no test will notice.
    filler = xp.maximum(magnitude(hessian).max(), 1e-3 * settings.scale)
    values, axes = _eigh(hessian + (xp.eye(len(free), dtype=free.dtype) - free) * filler)
    largest = xp.maximum(magnitude(values).max(), 1e-3 * settings.scale)
    least = _in_precision(_LEAST_CURVATURE, hessian) * eps * largest
    whitener = _product(free, axes) * xp.maximum(abs(values), least)[None] ** -0.5
    return _Curvature(whitener, values[0] < least, values[0] < -(eps**0.5) * largest, values > eps**0.5 * largest)


def _lbfgs(places: Values, slopes: Values, last: Values) -> Array:
    """optax's L-BFGS direction, after the points of a run."""
    import optax

    method = optax.scale_by_lbfgs(len(places), scale_init_precond=False)
    memory = jax.tree.map(lambda x: x.astype(places.dtype) if x.dtype.kind == "f" else x, method.init(places[0]))

    def remember(step: Array, before: tuple[Values, Any]) -> tuple[Values, Any]:
        return method.update(slopes[step], before[1], places[step])

    return lax.fori_loop(0, last + 1, remember, (slopes[0], memory))[0]


def _direction(run: Run) -> Values:
    """The whole move from the run's last point: Newton's at its start, and L-BFGS's later."""
    if len(run.places) == 1 or (on_host(run.places) and run.length == 0):
        return -run.slopes[0]
    if not on_host(run.places):
        return -_lbfgs(run.places, run.slopes, run.length)
    size = run.places.shape[1]
    room = [(0, 0), (0, -size % 1024)]  # so that one program serves any number of columns
    arguments = np.pad(run.places, room), np.pad(run.slopes, room), np.int32(run.length)
    return -np.asarray(run_compiled("L-BFGS", _lbfgs, (), *arguments))[:size]


def _extended(run: Run, move: Values, slope: Values, restart: Values) -> Run:
    """The run with one more point, or a new run that starts there."""
    if len(run.places) == 1:
        return run._replace(slopes=slope[None])
    xp, length = namespace(slope), _pick(restart, 0 * run.length, run.length + 1)
    slot, place = (
        (np.arange(len(run.places)) == length)[:, None],
        _pick(restart, 0 * move, run.places[run.length] + move),
    )
    places, slopes = xp.where(slot, place[None], run.places), xp.where(slot, slope[None], run.slopes)
    return run._replace(length=length, places=places, slopes=slopes)


def _last_length(state: State) -> Values:
    """Of the step just tried, along whichever axis of the Hessian it went furthest."""
    return (magnitude(state.trial.move) * magnitude(state.run.whitener).max(axis=0)).max()


def _grown_reach(state: State, theta: Values, saddle: Values) -> Values:
    xp, grown = namespace(theta), _GROW * _last_length(state)
    reach = _pick(state.tally.rejections > 0, grown, xp.maximum(state.trial.reach, grown))
    reach = _pick(xp.isinf(state.point.loss), _allowed(_FIRST_REACH, theta), reach)
    return xp.maximum(_pick(saddle, xp.minimum(reach, _allowed(_SADDLE_REACH, theta)), reach), _NUDGE)


def _within(reach: Values, whitener: Values, move: Values, saddle: Any = False) -> Values:
    """Newton's move, cut short along each axis of the Hessian by itself.

    In a curved valley the axis along it overshoots, while the others rightly lead back to its floor.
    """
    xp = namespace(move)
    units = xp.maximum(magnitude(whitener).max(axis=0), 1e-30)
    least = _NUDGE * (saddle & (np.arange(len(move)) == 0)).astype(move.dtype)
    return xp.copysign(xp.minimum(xp.maximum(abs(move) * units, least), reach) / units, move)


def _is_accepted(state: State, loss: Values, settings: Settings) -> Values:
    """Whether the step has gained enough. A second nudge off a saddle must gain more than noise."""
    promised = _ARMIJO * (state.point.gradient * state.step).sum()
    noise = _in_precision(_NOISE, loss) * magnitude(state.point.loss) + settings.noise
    doubted = state.trial.nudged & (state.tally.rejections > 0)
    return loss <= state.point.loss + promised + _pick(doubted, -noise, noise)


def _tolerance(point: Point, settings: Settings) -> Values:
    return settings.precision * (abs(point.loss) + settings.scale)


def _next_trial(old: State, point: Point, run: Run, whole: Values, saddle: Values, settings: Settings) -> Trial:
    """From a point just accepted, and the `whole` move that its run proposes."""
    xp, restarted, tolerance = namespace(whole), run.length == 0, _tolerance(point, settings)
    reach = _grown_reach(old, point.theta, saddle)
    move = _pick(restarted, _within(reach, run.whitener, whole, saddle), whole)
    step = _product(run.whitener, move)
    to_edge = xp.maximum(settings.edge - xp.sign(step) * point.theta, 1e-30)
    move = move / xp.maximum((abs(step) / xp.minimum(to_edge, _allowed(_LONGEST, point.theta))).max(), 1)
    # A run ends where it stands if it has met no curvature, or has nothing left to gain.
    curved = restarted | (((point.gradient - old.point.gradient) * old.step).sum() > 0)
    halted = ~run.exact & (~curved | (point.gain < tolerance))
    # Otherwise it ends at the next point, if that is expected to be the optimum.
    expected = point.gain**2 / _pick(restarted, settings.scale / _SLOW_NEWTON, old.point.gain)
    ends_next = (run.length + 1 >= len(run.places)) | (expected < tolerance) | saddle
    level = point.gain < xp.maximum(tolerance, 10 * _in_precision(_NOISE, whole) * magnitude(point.loss))
    return Trial(_pick(halted, 0 * move, move), wants_hessian=halted | ends_next, reach=reach, nudged=saddle & level)


def _stopped_if_done(state: State, curvature: _Curvature, slope: Values, whole: Values, settings: Settings) -> State:
    """At a point that has its own Hessian."""
    xp, point, eps = namespace(slope), state.point, float(np.finfo(slope.dtype).eps)
    level = point.gain < _tolerance(point, settings)
    flat_hessians = _pick(level, state.tally.flat_hessians + 1, 0 * state.tally.flat_hessians)
    short = xp.maximum(max(_SHORT_STEP, 30 * eps**0.5), _ROUGH_STEP * settings.precision**0.5)
    step = _product(curvature.whitener, whole)
    settled = level & ~curvature.singular & (magnitude(step).max() < short)
    pressing = ((xp.sign(step) * point.theta > (1 - 1e-9) * settings.edge) & settings.free.any(axis=1)).any()
    flat = level & ~curvature.saddle & (curvature.singular | (flat_hessians >= _FLAT_HESSIANS))
    away = ((abs(point.theta) > settings.bound) & settings.free.any(axis=1)).any()
    # Newton's last step squares the error, in the directions that have a curvature.
    last = slope * (settled | (flat & curvature.firm))
    point = point._replace(
        theta=point.theta - _product(curvature.whitener, last), loss=point.loss - (last**2).sum() / 2
    )
    state = state._replace(point=point, tally=state.tally._replace(flat_hessians=flat_hessians))
    state = _ended(state, pressing, Status.STALLED)
    return _ended(_ended(state, flat | away, Status.UNBOUNDED), settled, Status.CONVERGED)


def _ended(state: State, condition: Values, status: Status) -> State:
    return state._replace(status=_pick(condition, np.int32(status), state.status))


def _accept(old: State, found: Evaluation, settings: Settings) -> State:
    """Move to the trial point, choose a direction from there, and stop if it is an optimum."""
    xp, judged = namespace(found.loss), old.trial.wants_hessian
    unknown = _Curvature(old.run.whitener, np.False_, np.False_, np.zeros(len(settings.free), bool))
    curvature = _either(judged, lambda: _curvature(found.hessian, settings), lambda: unknown)
    slope = _product(found.gradient, curvature.whitener)
    point = Point(old.next_theta, found.loss, found.gradient, gain=(slope * slope).sum())
    run = old.run._replace(whitener=curvature.whitener, exact=judged)
    run = _extended(run, old.trial.move, slope, restart=judged | xp.isinf(old.point.loss))
    whole = _direction(run)
    trial = _next_trial(old, point, run, whole, curvature.saddle, settings)
    state = State(point, run, trial, old.tally._replace(rejections=0 * old.tally.rejections), old.status)
    return _either(judged, lambda: _stopped_if_done(state, curvature, slope, whole, settings), lambda: state)


def _reject(state: State, finite: Values) -> State:
    """Try a shorter step. If none will do, end the run, or the fit if the run has just begun."""
    run, trial, rejections = state.run, state.trial, state.tally.rejections + 1
    reach, stuck = _last_length(state) / _SHRINK, rejections >= _MOST_REJECTIONS
    move = _pick(run.length == 0, _within(reach, run.whitener, trial.move), trial.move / _SHRINK)
    halted = stuck & ~run.exact
    shorter = Trial(_pick(halted, 0 * move, move), halted | trial.wants_hessian, reach, trial.nudged)
    tally = state.tally._replace(rejections=_pick(halted, 0 * rejections, rejections))
    after = _ended(state._replace(trial=shorter, tally=tally), stuck & run.exact, Status.STALLED)
    after = _ended(after, trial.nudged & finite & (rejections >= _NUDGES), Status.CONVERGED)
    return _ended(after, ~finite & ~trial.move.any(), Status.NOT_FINITE)


def advance(state: State, found: Evaluation, settings: Settings) -> State:
    """The next state, given the loss and its derivatives at `state.next_theta`."""
    xp, tally = namespace(found.loss), state.tally
    finite = xp.isfinite(found.loss + found.gradient.sum() + _pick(state.trial.wants_hessian, found.hessian.sum(), 0))
    found = found._replace(hessian=_pick(finite & state.trial.wants_hessian, found.hessian, settings.free))
    tally = tally._replace(evaluations=tally.evaluations + 1, nans=tally.nans + (~finite & ~xp.isinf(found.loss)))
    # These two endings give way to any that the step itself finds.
    state = _ended(state._replace(tally=tally), tally.evaluations >= settings.evaluations, Status.OUT_OF_STEPS)
    state = _ended(state, tally.nans > _MOST_NANS, Status.STALLED)
    accepted = finite & _is_accepted(state, found.loss, settings)
    return _either(accepted, lambda: _accept(state, found, settings), lambda: _reject(state, finite))
