"""L-BFGS in a compiled loop, in coordinates that the Hessian whitens.

A round is a run of L-BFGS steps and then one Hessian. The Hessian decides whether the point is an optimum, gives the
covariance if it is, and preconditions the next round if it is not.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

_STEPS = 14  # evaluations in a round
_ROUNDS = 80
_MEMORY = 8
_FLAT_ROUNDS = 7
_RUNNING = -1


class Status(IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    UNBOUNDED = 1  # the likelihood is at its highest, but flat along a line or still rising towards infinity
    STALLED = 2  # no step improved it
    OUT_OF_STEPS = 3
    NOT_FINITE = 4  # the likelihood or a derivative could not be computed


class Optimum(NamedTuple):
    theta: Array
    loss: Array
    whitener: Array  # W, with W W' the inverse Hessian
    flattest: Array  # the direction of the next step, or of least curvature
    status: Array
    met_nan: Array


class _Round(NamedTuple):
    optimum: Optimum
    gradient: Array
    steps: Array  # that L-BFGS may take
    rounds: Array
    flat_rounds: Array


class _Walk(NamedTuple):
    """L-BFGS, in the whitened coordinates z."""

    z: Array
    loss: Array
    gradient: Array
    memory: optax.OptState
    step: Array  # the last one tried
    accepted: Array
    go: Array
    tally: Array  # evaluations, acceptances, NaNs


def _descend(first_order: Callable, state: _Round, tolerance: Callable) -> tuple[Array, Array, Array]:
    """The new point, whether it is new, and how many NaNs were met. A loss of inf asks for a first evaluation."""
    origin, whitener = state.optimum.theta, state.optimum.whitener
    lbfgs = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)
    noise = 2e-12 if origin.dtype == jnp.float64 else 3e-6  # of the loss

    def advance(walk: _Walk) -> _Walk:
        # The objective and the update each appear once, so that they are compiled once and a vmap has no branches.
        update, memory = lbfgs.update(walk.gradient, walk.memory, walk.z)
        memory = jax.tree.map(partial(jnp.where, walk.accepted), memory, walk.memory)
        longest = (1.5 + abs(origin).max() / 2) / jnp.maximum(abs(whitener @ update).max(), 1e-30)
        step = jnp.where(walk.accepted, -jnp.minimum(1, longest) * update, walk.step / 4)
        loss, gradient = first_order(origin + whitener @ (walk.z + step))
        gradient = whitener.T @ gradient
        finite = jnp.isfinite(loss + gradient.sum())
        accepted = finite & (loss <= walk.loss + 1e-4 * (walk.gradient @ step) + noise * abs(walk.loss))
        first = jnp.isinf(walk.loss)
        useful = (first | ((gradient - walk.gradient) @ step > 0)) & (gradient @ gradient > 0.2 * tolerance(loss))
        point = jax.tree.map(partial(jnp.where, accepted), (walk.z + step, loss, gradient), walk[:3])
        tally = walk.tally + jnp.stack([True, accepted, ~finite & ~jnp.isinf(loss)]).astype(jnp.int32)
        return _Walk(*point, memory, step, accepted, jnp.where(accepted, useful, ~first), tally)

    zero, loss = jnp.zeros_like(origin), state.optimum.loss
    memory = jax.tree.map(lambda x: x.astype(zero.dtype) if x.dtype.kind == "f" else x, lbfgs.init(zero))
    start = _Walk(zero, loss, whitener.T @ state.gradient, memory, zero, jnp.isfinite(loss), jnp.array(True), jnp.zeros(3, jnp.int32))
    end = lax.while_loop(lambda walk: walk.go & (walk.tally[0] < state.steps), advance, start)
    return origin + whitener @ end.z, (end.tally[1] > 0) | (state.steps == 0), end.tally[2]


def minimise(
    first_order: Callable[[Array], tuple[Array, Array]],
    second_order: Callable[[Array], tuple[Array, Array, Array]],
    theta: Array,
    free: Array,
    whitener: Array,
    scale: Array,
    precision: Array | float,
    search: bool = True,
) -> Optimum:
    """Minimise a loss, given its value and gradient, and those with its Hessian.

    Args:
        theta: The start, in coordinates of order 1.
        free: The projector onto the directions in which to move.
        whitener: That of a nearby optimum, which saves the first Hessian; or zeros.
        scale: The loss's natural size, such as the sum of the weights.
        precision: The loss that may remain to be gained, relative to its size.
        search: If false, the start is only judged, and polished if it is an optimum.
    """
    size, eps = len(theta), jnp.finfo(theta.dtype).eps
    fixed = jnp.eye(size, dtype=theta.dtype) - free

    def tolerance(loss: Array) -> Array:
        return precision * (abs(loss) + scale)

    def one_round(state: _Round) -> _Round:
        theta, moved, nans = _descend(first_order, state, tolerance)
        loss, gradient, hessian = second_order(theta)
        finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
        hessian = jnp.where(finite, free @ hessian @ free, free)
        curvatures, axes = jnp.linalg.eigh(hessian + fixed * jnp.maximum(abs(hessian).max(), eps * scale))
        largest = jnp.maximum(abs(curvatures).max(), 1e-3 * scale)
        least = (50 if theta.dtype == jnp.float64 else 5) * eps * largest
        whitener = free @ axes * lax.rsqrt(jnp.maximum(abs(curvatures), least))[None]
        whitened = whitener.T @ gradient
        step, level = -whitener @ whitened, whitened @ whitened < tolerance(loss)
        saddle, singular = curvatures[0] < -jnp.sqrt(eps) * largest, curvatures[0] < least
        # Along an asymptote the gain vanishes while the steps do not.
        settled = level & ~singular & (abs(step).max() < max(1e-3, 30 * eps**0.5))
        flat_rounds = jnp.where(level, state.flat_rounds + 1, 0)
        endings = [
            (~finite, Status.NOT_FINITE),
            (settled, Status.CONVERGED),
            (level & ~saddle & (singular | (flat_rounds >= _FLAT_ROUNDS)), Status.UNBOUNDED),
            (~moved | (nans > _STEPS // 2), Status.STALLED),
            (state.rounds >= _ROUNDS * search, Status.OUT_OF_STEPS),
        ]
        status = jnp.int32(_RUNNING)
        for condition, ending in reversed(endings):
            status = jnp.where(condition, jnp.int32(ending), status)
        # A stationary point that is no minimum, such as a boundary that the data reject, is left by a nudge.
        nudged = saddle & (whitened @ whitened < 1e4 * tolerance(loss)) & (status == _RUNNING)
        theta += jnp.where(settled, step, jnp.where(nudged, 0.03 * axes[:, 0], 0))
        loss = jnp.where(nudged, jnp.inf, loss - jnp.where(settled, whitened @ whitened / 2, 0))
        flattest = jnp.where(singular & (abs(step).max() < 1e-3), axes[:, 0], step)
        optimum = Optimum(theta, loss, whitener, flattest, status, state.optimum.met_nan | (nans > 0) | ~finite)
        return _Round(optimum, gradient, jnp.int32(_STEPS), state.rounds + 1, flat_rounds)

    zero = jnp.zeros_like(theta)
    start = Optimum(theta, jnp.full((), jnp.inf, theta.dtype), whitener, zero, jnp.int32(_RUNNING), jnp.array(False))
    steps = jnp.where(whitener.any(), 2 * _STEPS, 0).astype(jnp.int32)
    state = _Round(start, zero, steps, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(lambda state: state.optimum.status == _RUNNING, one_round, state).optimum
