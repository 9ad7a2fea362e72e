"""The optimiser's loop, over lanes. A lane is one fit, such as a start or a replicate, and leaves when it is done."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jwc._programs.compiling import run_compiled
from jwc._programs.host import in_threads
from jwc._programs.values import Values, magnitude

from .optimiser import RUNNING, Evaluation, Optimum, Settings, State, advance, begin
from .passes.routes import Route, size_class

_CLOSING, _SAME_POINT = 0.3, 0.01  # lanes with less than this to gain, and so near in each coordinate, have met

# From [lane, θ], whether any lane wants a Hessian, and which lanes those are.
Evaluate = Callable[[np.ndarray, bool, np.ndarray], Evaluation]


def _of(tree: Any, lanes: Any) -> Any:
    return jax.tree.map(lambda x: x[lanes], tree)


def _advance_all(state: State, found: Evaluation, settings: Settings) -> State:
    return jax.vmap(advance, (0, 0, Settings(0, None, None, None, None, None, None)))(state, found, settings)


def _step(route: Route, state: State, lanes: np.ndarray, found: Evaluation, settings: Settings) -> None:
    """Advance these lanes, in place: a batch at a time in one `vmap`, or one at a time on the host."""

    def of_batch(start: int) -> tuple[Any, State]:
        places = np.minimum(np.arange(start, start + route.batch), len(lanes) - 1) if route.compiles_steps else start
        own = lanes[places]
        step = partial(run_compiled, "the optimiser", _advance_all, ()) if route.compiles_steps else advance
        return own, step(_of(state, own), _of(found, places), settings._replace(free=settings.free[own]))

    starts = range(0, len(lanes), route.batch if route.compiles_steps else 1)
    for own, new in in_threads(of_batch, starts, route.threads if route.compiles_steps else 1):
        for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(new), strict=True):
            whole[own] = part


def _leaders(state: State) -> np.ndarray:
    """For each lane, the best of those that are about to reach the same optimum."""
    ahead, gain = state.next_theta, state.point.gain
    closing = state.run.exact & (gain < _CLOSING) & (state.tally.rejections == 0)
    same = closing & closing[:, None] & (magnitude(ahead - ahead[:, None]).max(axis=-1) < _SAME_POINT)
    return np.where(closing, np.where(same, gain, np.inf).argmin(axis=1), np.arange(len(ahead)))


def minimise(
    evaluate: Evaluate, theta: np.ndarray, whitener: np.ndarray, settings: Settings, route: Route, alike: bool = False
) -> Optimum:
    """All lanes go in step. Those that are `alike` differ only in their starts, and go on as one when they meet."""
    size = theta.shape[1]
    # A compiled step serves any number of parameters up to its room. The others are held at 0.
    spare = size_class(size, least=16 if route.compiles_passes else 6) - size if route.compiles_steps else 0

    def padded(x: Values) -> Values:
        return np.pad(x, [(0, 0), *[(0, spare)] * (x.ndim - 1)]) if spare else x

    bound, edge = (np.append(np.broadcast_to(x, size), np.full(spare, np.inf)) for x in (settings.bound, settings.edge))
    scale, precision, noise = map(np.float64, (settings.scale, settings.precision, settings.noise))
    settings = Settings(padded(settings.free), scale, precision, bound, np.int32(settings.evaluations), edge, noise)
    state = jax.tree.map(np.array, begin(padded(theta), padded(whitener), route.longest_run))
    lanes, follows = np.arange(len(theta)), np.arange(len(theta))
    while len(lanes):
        found = evaluate(state.next_theta[lanes, :size], bool(state.trial.wants_hessian[lanes].any()), lanes)
        _step(route, state, lanes, Evaluation(*map(padded, found)), settings)
        going = state.status[lanes] == RUNNING
        if alike and len(lanes) > 1:
            follows[lanes] = lanes[_leaders(_of(state, lanes))]
            going &= follows[lanes] == lanes
        lanes = lanes[going]
    while (follows != follows[follows]).any():
        follows = follows[follows]
    best = _of(state.optimum(settings), follows)
    if not spare:
        return best
    triangle: Any = np.linalg.qr(best.whitener[:, :size].swapaxes(1, 2), mode="r")
    square = triangle.swapaxes(1, 2)  # with the same W W'
    return best._replace(theta=best.theta[:, :size], whitener=square)
