"""L-BFGS in a compiled loop, in coordinates that the Hessian whitens.

A round is a run of L-BFGS steps and then one Hessian. The Hessian decides whether the point is an optimum, gives the
covariance if it is, and preconditions the next round if it is not.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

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


def _choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _descend(first_order: Callable, state: _Round, tolerance: Callable) -> tuple[Array, Array, Array]:
    """The new point, whether it is new, and whether a NaN was met. A loss of inf asks for a first evaluation."""
    origin, whitener = state.optimum.theta, state.optimum.whitener
    lbfgs = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)
    zero, known = jnp.zeros_like(origin), jnp.isfinite(state.optimum.loss)
    noise = 1e4 * jnp.finfo(origin.dtype).eps if origin.dtype == jnp.float64 else 3e-6

    def turn(s: dict) -> dict:
        """Take in the last accepted point, and choose the next direction."""
        update, memory = lbfgs.update(s["gradient"], s["memory"], s["z"])
        longest = (1.5 + abs(origin).max() / 2) / jnp.maximum(abs(whitener @ update).max(), 1e-30)
        return s | {"direction": -update, "memory": memory, "length": jnp.minimum(1, longest)}

    def step(s: dict) -> dict:
        # There is one call of the objective, so that it is compiled once and a vmap has no branch to run twice.
        z = s["z"] + s["length"] * s["direction"]
        loss, gradient = first_order(origin + whitener @ z)
        gradient = whitener.T @ gradient
        finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all()
        enough = s["loss"] + 1e-4 * s["length"] * (s["gradient"] @ s["direction"]) + noise * abs(s["loss"])
        accepted = finite & (loss <= enough)
        turned = turn(s | {"z": z, "loss": loss, "gradient": gradient, "moved": jnp.array(True)})
        curved = ((gradient - s["gradient"]) @ s["direction"] > 0) | jnp.isinf(s["loss"])
        turned["go"] = curved & (-(gradient @ turned["direction"]) > 0.1 * tolerance(loss))
        s = _choose(accepted, turned, s | {"length": 0.25 * s["length"], "go": jnp.isfinite(s["loss"])})
        return s | {"taken": s["taken"] + 1, "nans": s["nans"] + (~finite & ~jnp.isinf(loss))}

    start = {"z": zero, "loss": state.optimum.loss, "gradient": whitener.T @ state.gradient, "memory": lbfgs.init(zero)}
    start |= {"direction": zero, "length": jnp.ones((), zero.dtype), "go": state.steps > 0}
    start |= {"moved": state.steps == 0, "taken": jnp.int32(0), "nans": jnp.int32(0)}
    start["memory"] = jax.tree.map(lambda x: jnp.asarray(x, zero.dtype if x.dtype.kind == "f" else None), start["memory"])
    end = lax.while_loop(lambda s: s["go"] & (s["taken"] < state.steps), step, _choose(known, turn(start), start))
    return origin + whitener @ end["z"], end["moved"], end["nans"]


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
