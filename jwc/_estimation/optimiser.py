"""L-BFGS in a compiled loop, in coordinates that the Hessian whitens.

A round is a run of L-BFGS steps and then one Hessian. The Hessian decides whether the point is an optimum, gives the
covariance if it is, and preconditions the next round if it is not. With few rows, compiling outweighs running: every
step then takes the Hessian too, so that one derivative program serves, and the runs are short.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_batching import sequential_vmap

_STEPS = 14  # evaluations in a round
_SHORT_RUN = 2  # accepted steps in a round, when each comes with a Hessian
_ROUNDS = 200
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
    """Of JAX arrays in compiled code, and of NumPy's on the host."""

    theta: Any
    loss: Any
    whitener: Any  # W, with W W' the inverse Hessian
    status: Any
    met_nan: Any


class _Round(NamedTuple):
    optimum: Optimum
    derivatives: tuple[Array, ...]  # the gradient and the Hessian
    steps: Array  # that L-BFGS may take
    rounds: Array
    flat_rounds: Array


class _Walk(NamedTuple):
    """L-BFGS, in the whitened coordinates z."""

    z: Array
    loss: Array
    gradient: Array
    derivatives: tuple[Array, ...]  # in θ, if each step takes both
    memory: optax.OptState
    step: Array  # the last one tried
    accepted: Array
    go: Array
    tally: Array  # evaluations, acceptances, NaNs


def _eigh(matrix: Array) -> tuple[Array, Array]:
    def decompose(matrix: Array) -> tuple[Array, Array]:
        return jnp.linalg.eigh(matrix)

    # jaxlib's batched LAPACK calls wait on the thread pool that they run in, so concurrent ones can deadlock.
    return sequential_vmap(decompose)(matrix) if jax.default_backend() == "cpu" else decompose(matrix)


def _descend(evaluate: Callable, both: bool, state: _Round, tolerance: Callable) -> _Walk:
    """A loss of inf asks for a first evaluation at the start."""
    origin, whitener = state.optimum.theta, state.optimum.whitener
    lbfgs = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)
    noise = 2e-12 if origin.dtype == jnp.float64 else 3e-6  # of the loss

    def advance(walk: _Walk) -> _Walk:
        # The objective and the update each appear once, so that they are compiled once and a vmap has no branches.
        update, memory = lbfgs.update(walk.gradient, walk.memory, walk.z)
        memory = jax.tree.map(partial(jnp.where, walk.accepted), memory, walk.memory)
        longest = (1.5 + abs(origin).max() / 2) / jnp.maximum(abs(whitener @ update).max(), 1e-30)
        step = jnp.where(walk.accepted, -jnp.minimum(1, longest) * update, walk.step / 4)
        loss, *derivatives = evaluate(origin + whitener @ (walk.z + step))
        gradient = whitener.T @ derivatives[0]
        finite = jnp.isfinite(loss + gradient.sum())
        accepted = finite & (loss <= walk.loss + 1e-4 * (walk.gradient @ step) + noise * abs(walk.loss))
        first = jnp.isinf(walk.loss)
        useful = (first | ((gradient - walk.gradient) @ step > 0)) & (gradient @ gradient > 0.2 * tolerance(loss))
        point: Any = (walk.z + step, loss, gradient, tuple(derivatives) if both else ())
        point = jax.tree.map(partial(jnp.where, accepted), point, walk[:4])
        tally = walk.tally + jnp.stack([True, accepted, ~finite & ~jnp.isinf(loss)]).astype(jnp.int32)
        useful &= tally[1] < (_SHORT_RUN if both else 2 * _STEPS)
        return _Walk._make((*point, memory, step, accepted, jnp.where(accepted, useful, ~first), tally))

    zero, loss = jnp.zeros_like(origin), state.optimum.loss
    memory = jax.tree.map(lambda x: x.astype(zero.dtype) if x.dtype.kind == "f" else x, lbfgs.init(zero))
    point: Any = zero, loss, whitener.T @ state.derivatives[0], state.derivatives if both else ()
    start = _Walk._make((*point, memory, zero, jnp.isfinite(loss), jnp.array(True), jnp.zeros(3, jnp.int32)))
    return lax.while_loop(lambda walk: walk.go & (walk.tally[0] < state.steps), advance, start)


def minimise(
    first_order: Callable[[Array], tuple[Array, ...]] | None,
    second_order: Callable[[Array], tuple[Array, ...]],
    theta: Array,
    free: Array,
    whitener: Array,
    scale: Array,
    precision: Array | float,
    search: bool = True,
) -> Optimum:
    """Minimise a loss, given its value and gradient, and those with its Hessian.

    Args:
        first_order: None makes every step take the Hessian.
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
        walk = _descend(first_order or second_order, first_order is None, state, tolerance)
        theta = state.optimum.theta + state.optimum.whitener @ walk.z
        moved, nans = (walk.tally[1] > 0) | (state.steps == 0), walk.tally[2]
        loss, gradient, hessian = (walk.loss, *walk.derivatives) if first_order is None else second_order(theta)
        derivatives = gradient, hessian
        finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
        hessian = jnp.where(finite, free @ hessian @ free, free)
        curvatures, axes = _eigh(hessian + fixed * jnp.maximum(abs(hessian).max(), eps * scale))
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
        optimum = Optimum(theta, loss, whitener, status, state.optimum.met_nan | (nans > 0) | ~finite)
        return _Round(optimum, derivatives, jnp.int32(_STEPS), state.rounds + 1, flat_rounds)

    zero = jnp.zeros_like(theta)
    start = Optimum(theta, jnp.full((), jnp.inf, theta.dtype), whitener, jnp.int32(_RUNNING), jnp.array(False))
    steps = jnp.where(whitener.any(), 2 * _STEPS, int(first_order is None)).astype(jnp.int32)
    state = _Round(start, (zero, jnp.zeros_like(free)), steps, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(lambda state: state.optimum.status == _RUNNING, one_round, state).optimum
