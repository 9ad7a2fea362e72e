"""The optimiser: one pure step over named state, whoever drives it.

It is L-BFGS, in coordinates that the last Hessian whitens, so the first step of each run is Newton's. A Hessian ends a
run: it decides whether the point is an optimum, gives the covariance if it is, and starts the next run if it is not.
Where a Hessian costs little more than a gradient, every run is one step long.

`advance` takes NumPy's arrays or JAX's. Axes in front are lanes, each a fit of its own.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jwc._pickles import pickled
from jwc._plan import current_plan
from jwc._programs.arrays import Values, namespace, on_host
from jwc._programs.compiling import run_compiled

LONG_RUN = 12  # L-BFGS steps between Hessians, where those are dear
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
_CLOSING, _SAME_POINT = 0.3, 0.01  # lanes with less than this to gain, and so near in each coordinate, have met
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
    free: Values  # the projector onto the directions in which to move
    scale: Values  # the loss's natural size, such as the sum of the weights
    precision: Values  # the loss that may remain to be gained, relative to its size
    bound: Values  # a coordinate that passes its bound has run away
    evaluations: Values = MOST_EVALUATIONS


class Optimum(NamedTuple):
    theta: Values
    loss: Values
    whitener: Values  # W, with W W' the inverse Hessian
    status: Values
    met_nan: Values


class State(NamedTuple):
    theta: Values  # the last point accepted
    loss: Values  # there; inf accepts the next point whatever it gives
    gradient: Values
    whitener: Values
    status: Values
    step: Values  # to the point to evaluate next
    move: Values  # the same, whitened
    wants_hessian: Values  # at that point
    gain: Values  # twice the loss that was left to gain
    places: Values  # [step of the run, coordinate]: the run's points, whitened
    slopes: Values  # and their gradients
    run: Values  # steps accepted since the whitener was made
    exact: Values  # whether it was made at `theta`
    reach: Values  # the longest step to take along any axis of the Hessian
    nudged: Values  # whether the step leaves a saddle that is level
    rejections: Values
    flat_hessians: Values
    nans: Values
    evaluations: Values

    @property
    def optimum(self) -> Optimum:
        return Optimum(self.theta, self.loss, self.whitener, self.status, self.nans > 0)


def begin(theta: Values, whitener: Values, longest_run: int) -> State:
    """`whitener` is that of a nearby optimum, which saves the first Hessian; or zeros."""
    xp, lanes = namespace(theta), theta.shape[:-1]
    zero, none, never = xp.zeros_like(theta), xp.zeros(lanes, np.int32), xp.full(lanes, np.inf, theta.dtype)
    history = xp.zeros((*lanes, longest_run, theta.shape[-1]), theta.dtype)
    wants_hessian = ~whitener.any(axis=(-2, -1))
    point = theta, never, zero, whitener, none + RUNNING
    run = history, history, none, none > 0
    return State(*point, zero, zero, wants_hessian, never, *run, never, none > 0, none, none, none, none)


def _lbfgs(places: Array, slopes: Array, last: Array) -> Array:
    """The L-BFGS direction, after the points of a run."""
    import optax

    method = optax.scale_by_lbfgs(len(places), scale_init_precond=False)
    memory = jax.tree.map(lambda x: x.astype(places.dtype) if x.dtype.kind == "f" else x, method.init(places[0]))
    return lax.fori_loop(0, last + 1, lambda i, old: method.update(slopes[i], old[1], places[i]), (slopes[0], memory))[
        0
    ]


def _direction(places: Values, slopes: Values, run: Values) -> Values:
    if places.shape[-2] == 1:
        return slopes[..., 0, :]
    if not on_host(places):
        return _lbfgs(places, slopes, run)
    direction, size = slopes[..., 0, :].copy(), places.shape[-1]
    room = [(0, 0), (0, -size % 1024)]  # so that one program serves any number of columns
    for lane in map(tuple, np.argwhere(run)):
        arguments = np.pad(places[lane], room), np.pad(slopes[lane], room), np.int32(run[lane])
        direction[lane] = np.asarray(run_compiled("L-BFGS", _lbfgs, (), *arguments))[:size]
    return direction


def _eigh(matrix: Values) -> tuple[Values, Values]:
    def decompose(matrix: Values) -> tuple[Values, Values]:
        return tuple(namespace(matrix).linalg.eigh(matrix))

    # jaxlib's batched LAPACK calls wait on the thread pool that they run in, so concurrent ones can deadlock.
    return decompose(matrix) if on_host(matrix) or current_plan().accelerated else sequential_vmap(decompose)(matrix)


def _product(a: Values, b: Values) -> Values:
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision="highest")


def _whiten(whitener: Values, gradient: Values) -> Values:
    return _product(gradient[..., None, :], whitener)[..., 0, :]


class _Curvature(NamedTuple):
    whitener: Values
    singular: Values
    saddle: Values
    firm: Values  # which whitened coordinates are clearly curved


def _curvature(hessian: Values, settings: Settings) -> _Curvature:
    xp, free, eps = namespace(hessian), settings.free, np.finfo(hessian.dtype).eps
    hessian = _product(_product(free, hessian), free)
    # Directions that are held get a curvature that no test will notice.
    filler = xp.maximum(abs(hessian).max(axis=(-2, -1)), 1e-3 * settings.scale)[..., None, None]
    values, axes = _eigh(hessian + (xp.eye(free.shape[-1], dtype=free.dtype) - free) * filler)
    largest = xp.maximum(abs(values).max(axis=-1), 1e-3 * settings.scale)[..., None]
    least = _LEAST_CURVATURE[bool(eps > 1e-10)] * eps * largest
    whitener = _product(free, axes) * xp.maximum(abs(values), least)[..., None, :] ** -0.5
    singular, saddle = (values < least)[..., 0], (values < -(eps**0.5) * largest)[..., 0]
    return _Curvature(whitener, singular, saddle, values > eps**0.5 * largest)


def _pick(condition: Values, yes: Values, no: Values) -> Values:
    """For each lane."""
    if isinstance(condition, np.bool_):
        chosen, other = (yes, no) if condition else (no, yes)
        return chosen if hasattr(chosen, "dtype") else np.full_like(other, chosen)[()]
    rank = max(getattr(yes, "ndim", 0), getattr(no, "ndim", 0))
    return namespace(condition).where(condition[(..., *[None] * (rank - condition.ndim))], yes, no)


def _step(whitener: Values, move: Values) -> Values:
    return _product(whitener, move[..., None])[..., 0]


def _reach(state: State, accepted: Values, saddle: Values, size: Values) -> Values:
    xp = namespace(size)
    last = (abs(state.move) * abs(state.whitener).max(axis=-2)).max(axis=-1)
    reach = _pick(state.rejections > 0, _GROW * last, xp.maximum(state.reach, _GROW * last))
    reach = _pick(xp.isinf(state.loss), _FIRST_REACH[0] + _FIRST_REACH[1] * size, reach)
    reach = _pick(saddle, xp.minimum(reach, _SADDLE_REACH[0] + _SADDLE_REACH[1] * size), reach)
    return _pick(accepted, xp.maximum(reach, _NUDGE), last / _SHRINK)


def _within(reach: Values, whitener: Values, move: Values, saddle: Values) -> Values:
    """Newton's move, cut short along each axis of the Hessian by itself.

    In a curved valley the axis along it overshoots, while the others rightly lead back to its floor.
    """
    xp = namespace(move)
    units = xp.maximum(abs(whitener).max(axis=-2), 1e-30)
    least = _NUDGE * (saddle[..., None] & (xp.arange(move.shape[-1]) == 0))
    return xp.copysign(xp.minimum(xp.maximum(abs(move) * units, least), reach[..., None]) / units, move)


def _remember(state: State, slope: Values, accepted: Values, run: Values) -> tuple[Values, Values]:
    """The places and slopes of a run, with those of the point just accepted."""
    xp, steps = namespace(slope), np.arange(state.places.shape[-2])
    if len(steps) == 1:
        return state.places, slope[..., None, :]
    slot = (steps == run[..., None])[..., None] & accepted[..., None, None]
    place = _pick(run == 0, 0, (state.places * (steps == state.run[..., None])[..., None]).sum(axis=-2) + state.move)
    return xp.where(slot, place[..., None, :], state.places), xp.where(slot, slope[..., None, :], state.slopes)


def advance(state: State, loss: Values, gradient: Values, hessian: Values, settings: Settings) -> State:
    """The next state, given the loss and its derivatives at `theta + step`. A Hessian is read only if wanted."""
    xp, eps = namespace(loss), float(np.finfo(loss.dtype).eps)
    finite = xp.isfinite(loss + gradient.sum(axis=-1) + _pick(state.wants_hessian, hessian.sum(axis=(-2, -1)), 0))
    promised, noise = _ARMIJO * (state.gradient * state.step).sum(axis=-1), _NOISE[eps > 1e-10]
    doubted = state.nudged & (state.rejections > 0)
    slack = noise * _pick(doubted, -abs(state.loss), abs(state.loss))
    accepted = finite & (loss <= state.loss + promised + slack)
    judged, nans = accepted & state.wants_hessian, state.nans + (~finite & ~xp.isinf(loss))
    theta, loss = _pick(accepted, state.theta + state.step, state.theta), _pick(accepted, loss, state.loss)
    gradient = _pick(accepted, gradient, state.gradient)
    curvature = _curvature(_pick(judged, hessian, settings.free), settings)
    whitener, saddle = _pick(judged, curvature.whitener, state.whitener), judged & curvature.saddle
    slope = _whiten(whitener, gradient)
    gain, tolerance = (slope * slope).sum(axis=-1), settings.precision * (abs(loss) + settings.scale)

    # The step: L-BFGS from an accepted point, and a shorter try after a rejected one.
    restart = judged | xp.isinf(state.loss)
    run, size = _pick(restart, 0, state.run + accepted), abs(theta).max(axis=-1)
    places, slopes = _remember(state, slope, accepted, run)
    move = _pick(accepted, -_direction(places, slopes, run * accepted), state.move)
    length, reach = abs(_step(whitener, move)).max(axis=-1), _reach(state, accepted, saddle, size)
    move = _pick(run == 0, _within(reach, whitener, move, saddle), _pick(accepted, move, move / _SHRINK))
    move = move / xp.maximum(abs(_step(whitener, move)).max(axis=-1) / (_LONGEST[0] + _LONGEST[1] * size), 1)[..., None]
    rejections = _pick(accepted, 0, state.rejections + 1)
    exact, stuck = _pick(accepted, judged, state.exact), rejections >= _MOST_REJECTIONS
    # A run ends where it stands if it has met no curvature, can find no step, or has nothing left to gain.
    curved = restart | (((gradient - state.gradient) * state.step).sum(axis=-1) > 0)
    halted = ~exact & (stuck | (accepted & (~curved | (gain < tolerance))))
    move = _pick(halted, 0, move)
    # Otherwise it ends at the next point, if that is expected to be the optimum.
    expected = gain * gain / _pick(restart, settings.scale / _SLOW_NEWTON, state.gain)
    last_of_run = (run + 1 >= places.shape[-2]) | (expected < tolerance) | saddle
    wants_hessian = halted | _pick(accepted, last_of_run, state.wants_hessian)

    level = judged & (gain < tolerance)
    flat_hessians = _pick(judged, _pick(level, state.flat_hessians + 1, 0), state.flat_hessians)
    short = length < xp.maximum(max(_SHORT_STEP, 30 * eps**0.5), _ROUGH_STEP * settings.precision**0.5)
    settled = level & ~curvature.singular & short
    flat = level & ~saddle & (curvature.singular | (flat_hessians >= _FLAT_HESSIANS))
    status = state.status * 0 + RUNNING
    for ended, ending in (  # a later entry overrides an earlier one
        (state.evaluations + 1 >= settings.evaluations, Status.OUT_OF_STEPS),
        ((stuck & exact) | (nans > _MOST_NANS), Status.STALLED),
        (flat | (judged & ((abs(theta) > settings.bound) & settings.free.any(axis=-1)).any(axis=-1)), Status.UNBOUNDED),
        (settled | (state.nudged & finite & (rejections >= _NUDGES)), Status.CONVERGED),
        (~finite & ~state.step.any(axis=-1), Status.NOT_FINITE),
    ):
        status = _pick(ended, np.int32(ending), status)

    # Newton's last step squares the error, in the directions that have a curvature.
    last = _pick(settled, slope, _pick(flat, slope * curvature.firm, 0))
    point = theta - _step(whitener, last), loss - (last * last).sum(axis=-1) / 2, gradient, whitener, status
    nudged = _pick(accepted, saddle & (gain < xp.maximum(tolerance, 10 * noise * abs(loss))), state.nudged)
    plan = _step(whitener, move), move, wants_hessian, gain, places, slopes, run, exact, reach, nudged
    return State(*point, *plan, _pick(halted, 0, rejections), flat_hessians, nans, state.evaluations + 1)


def minimise_compiled(evaluate: Callable[[Array, Array], tuple], state: State, settings: Settings) -> Optimum:
    """One fit, as a compiled loop. `evaluate(θ, wants_hessian)` gives the loss, its gradient and its Hessian."""

    def step(state: State) -> State:
        loss, gradient, hessian = evaluate(state.theta + state.step, state.wants_hessian)
        return advance(state, loss, gradient, hessian, settings)

    return lax.while_loop(lambda state: state.status == RUNNING, step, state).optimum


def _leaders(state: State) -> np.ndarray:
    """For each lane, the best of those that are about to reach the same optimum."""
    ahead, closing = state.theta + state.step, state.exact & (state.gain < _CLOSING) & (state.rejections == 0)
    same = closing & closing[:, None] & (abs(ahead - ahead[:, None]).max(axis=-1) < _SAME_POINT)
    return np.where(closing, np.where(same, state.gain, np.inf).argmin(axis=1), np.arange(len(ahead)))


def _minimise_alone(evaluate: Callable[..., tuple], state: State, settings: Settings) -> Optimum:
    """One lane, without its axis: NumPy's scalars are several times quicker than its arrays of one element."""
    state = State(*(field[0] for field in state))
    while state.status == RUNNING:
        loss, gradient, hessian = evaluate((state.theta + state.step)[None], bool(state.wants_hessian))
        state = advance(state, loss[0], gradient[0], hessian[0], settings)
    return state.optimum


def minimise_on_host(evaluate: Callable[..., tuple], state: State, settings: Settings, alike: bool = False) -> Optimum:
    """Lanes of fits in step, each leaving when it is done. `evaluate` is also told which lanes those are.

    Lanes that are `alike` differ only in their starts, and go on as one when they meet.
    """
    lanes, result = np.arange(len(state.theta)), Optimum(*map(np.array, state.optimum))
    follows = lanes.copy()
    while len(lanes) > 1:
        loss, gradient, hessian = evaluate(state.theta + state.step, bool(state.wants_hessian.any()), lanes)
        state = advance(state, loss, gradient, hessian, settings._replace(free=settings.free[lanes]))
        done = state.status != RUNNING
        if alike:
            leaders = lanes[_leaders(state)]
            follows[lanes], done = leaders, done | (leaders != lanes)
            while (follows != follows[follows]).any():
                follows = follows[follows]
        if done.any():
            for whole, part in zip(result, state.optimum, strict=True):
                whole[lanes[done]] = part[done]
            lanes, state = lanes[~done], State(*(field[~done] for field in state))
    if len(lanes):
        last = _minimise_alone(partial(evaluate, lanes=lanes), state, settings._replace(free=settings.free[lanes[0]]))
        for whole, part in zip(result, last, strict=True):
            whole[lanes] = part
    return Optimum(*(field[follows] for field in result))
