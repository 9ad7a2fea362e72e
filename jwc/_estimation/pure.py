"""A fit that runs inside the caller's `jit` and `vmap`, and whose solution has derivatives."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jwc._checks import whole_if_close
from jwc._families.gap_laws import GapLaw
from jwc._families.model import Model
from jwc._pickles import pickled

from .optimiser import MOST_EVALUATIONS, RUNNING, Evaluation, Optimum, Settings, State, Status, advance, begin

_STARTS = {"shape": 1.0, "r": 4.0}


class Solution(NamedTuple):
    """The result of `solve`: a pytree."""

    params: Array  # the coefficients, then the family's other parameters on their natural scale
    llf: Array  # without the penalty
    status: Array  # a `jwc.Status`

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def __reduce__(self) -> tuple:
        return pickled("Solution", self._asdict())


def _minimise(loss: Callable[[Array], Array], theta: Array, settings: Settings) -> Optimum:
    """By Newton's method, as one compiled loop. The loss may hold a penalty, so JAX differentiates it whole."""

    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        both = jax.value_and_grad(loss)(theta)
        return both[1], both

    def step(state: State) -> State:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(state.next_theta)
        return advance(state, Evaluation(value, slope, hessian), settings)

    return lax.while_loop(lambda state: state.status == RUNNING, step, begin(theta, 0 * settings.free, 1)).optimum(
        settings
    )


def _with_optax(
    optimizer: optax.GradientTransformation, loss: Callable, theta: Array, steps: int, enough: float
) -> Array:
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: tuple) -> tuple:
        theta, state, taken, _ = carry
        value, gradient = jax.value_and_grad(loss)(theta)
        updates, state = optimizer.update(gradient, state, theta, value=value, grad=gradient, value_fn=loss)
        go = abs(gradient).max() > enough  # false for NaN too
        return jnp.where(go, theta + updates, theta), state, taken + 1, go

    return lax.while_loop(lambda c: c[3] & (c[2] < steps), step, (theta, optimizer.init(theta), 0, True))[0]


def _inputs(y: Any, X: Any, **given: Any) -> tuple[Array, dict[str, Array], Array]:
    """The design, the columns, and whether all are valid. A row of weight 0 may hold anything."""
    X = jnp.asarray(X)
    X = X.astype(jnp.promote_types(jnp.result_type(float, X), jnp.float32))
    if X.ndim != 2 or jnp.shape(y) != X.shape[:1] or not X.size:
        raise ValueError(f"y must have shape (rows,) and X (rows, columns), not {jnp.shape(y)} and {X.shape}")
    for name, values in given.items():
        if jnp.shape(values) not in ((), X.shape[:1]):
            raise ValueError(f"{name} must be a number or have shape {X.shape[:1]}, not {jnp.shape(values)}")
    count, weight, time, offset = (jnp.broadcast_to(jnp.asarray(x, X.dtype), X.shape[:1]) for x in (y, *given.values()))
    count = whole_if_close(count)
    usable = (
        (count >= 0) & (count == jnp.floor(count)) & (time > 0) & jnp.isfinite(count + time + offset + X.sum(axis=1))
    )
    valid = ((weight >= 0) & (weight < jnp.inf) & (usable | (weight == 0) | ((time == 0) & (count == 0)))).all()
    columns = {
        "count": lax.stop_gradient(count),
        "weight": weight,
        "log_time": jnp.log(jnp.where(usable, time, 1)),
        "offset": offset,
    }
    return jnp.where(usable[:, None], X, 0), {name: jnp.where(usable, x, 0) for name, x in columns.items()}, valid


def solve(
    y: ArrayLike,
    X: ArrayLike,
    family: str | GapLaw = "weibull",
    *,
    weights: ArrayLike = 1.0,
    time: ArrayLike = 1.0,
    offset: ArrayLike = 0.0,
    penalty: Callable[[Array], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 2000,
    start: ArrayLike | None = None,
    max_count: int | None = None,
    stationary: bool = False,
    method: Literal["table", "series"] = "table",
) -> Solution:
    """Maximise the log-likelihood less `penalty(params)`, in the caller's precision and with no side effects.

    The solution is differentiable in the weights, X, time, offset and whatever the penalty closes over, by the implicit
    function theorem. Bad values give NaN and the status NOT_FINITE. There is one start, so a likelihood with two peaks
    needs `start`, or `jwc.fit_arrays`.

    Args:
        y: The counts.
        X: The design, with its own constant column.
        family: As in `fit`.
        weights: Frequencies. A row of weight 0 is padding.
        time: Each row's window.
        offset: Added to log(rate).
        penalty: A smooth function of the parameters, in the order of the result: for a prior, minus its log-density.
        optimizer: Any optax optimiser. It sees the loss per unit of weight, in coordinates that make the columns
            orthonormal. The default is the optimiser of `fit`.
        max_steps: For `optimizer`.
        start: In the order of the result.
        max_count: A bound on traced counts, which shortens compiling.
        stationary: As in `fit`.
        method: As in `fit`.
    """
    model = Model(family, stationary=stationary, method=method)
    X, columns, valid = _inputs(y, X, weights=weights, time=time, offset=offset)
    width, links = X.shape[1], model.links
    largest: float | None = max_count
    if largest is None and not isinstance(y, jax.core.Tracer):
        largest = float(np.nan_to_num(np.asarray(y, float), posinf=0).max().round())
    valid &= columns["count"].max() <= min(model.base.law.max_count, jnp.inf if largest is None else largest)
    likelihood = model.likelihood()
    likelihood = replace(likelihood, law=likelihood.law.loaded({"mass"}, largest, X.dtype))
    weight = lax.stop_gradient(columns["weight"])
    total = weight.sum()
    # The ridge keeps the basis finite where columns are aliased, which a penalty may then resolve.
    weighted = lax.stop_gradient(X) * jnp.sqrt(weight / total)[:, None]
    lengths = jnp.linalg.norm(weighted, axis=0)
    ridge = jnp.diag(jnp.where(lengths > 0, lengths, 1) * jnp.finfo(X.dtype).eps ** (0.25 if penalty else 0.45))
    triangle = jnp.linalg.qr(jnp.concatenate([weighted, ridge]), mode="r")
    basis = jax.scipy.linalg.solve_triangular(triangle, jnp.eye(width, dtype=X.dtype))
    design = jnp.matmul(X, basis, precision="highest").T

    def log_likelihood(theta: Array) -> Array:
        values = likelihood.terms(columns, jnp.matmul(theta[:width], design, precision="highest"), *theta[width:])
        return (columns["weight"] * jnp.where((columns["weight"] > 0) | jnp.isfinite(values), values, 0)).sum()

    def report(theta: Array) -> Array:
        extras = [link.value(theta[width + i : width + i + 1]) for i, link in enumerate(links)]
        return jnp.concatenate([jnp.matmul(basis, theta[:width], precision="highest"), *extras])

    def loss(theta: Array) -> Array:
        return (0 if penalty is None else penalty(report(theta))) - log_likelihood(theta)

    if start is None:
        target = jnp.log(columns["count"] + 0.5) - columns["log_time"] - columns["offset"]
        typical = model.starts(np.full(1, 2.0), np.zeros(1), 1.0, 0.0)[0].values
        values = [_STARTS.get(parameter.name, typical[parameter.name]) for parameter in model.parameters]
        coefficients = jnp.matmul(design, target * weight / total, precision="highest")
    else:
        start = jnp.asarray(start, X.dtype)
        if start.shape != (width + len(links),):
            raise ValueError(f"start must have shape {(width + len(links),)}, not {start.shape}")
        coefficients, values = jnp.matmul(triangle, start[:width], precision="highest"), list(start[width:])
    extras = [
        jnp.atleast_1d(link.inverse(jnp.asarray(value, X.dtype))) for link, value in zip(links, values, strict=True)
    ]
    theta = lax.stop_gradient(jnp.concatenate([coefficients, *extras]))
    double = X.dtype == jnp.float64

    def find(gradient: Callable, theta: Array) -> tuple[Array, Array]:
        # Only derivatives of `gradient` reach the result, so the search may use the loss itself.
        free = jnp.eye(len(theta), dtype=theta.dtype)
        if optimizer is not None:
            theta = _with_optax(optimizer, lambda x: still(x) / total, theta, max_steps, 1e-8 if double else 1e-5)
        precision = (5e-14 if optimizer is None else 1e-10) if double else 1e-9
        # After the caller's optimiser, the point is only judged, and polished if it is an optimum.
        settings = Settings(free, total, precision, np.inf, MOST_EVALUATIONS if optimizer is None else 1)
        found = _minimise(still, theta, settings)
        return found.theta, found.status.astype(theta.dtype)

    converted, closed_over = jax.closure_convert(loss, theta)

    def still(theta: Array) -> Array:
        return converted(theta, *lax.stop_gradient(closed_over))

    theta, status = lax.custom_root(
        jax.grad(loss),
        theta,
        find,
        lambda linear, right: jnp.linalg.solve(jax.jacfwd(linear)(right), right),
        has_aux=True,
    )
    status = jnp.where(valid, lax.stop_gradient(status), Status.NOT_FINITE).astype(jnp.int32)
    snaps = [link.snap if double else min(10 * link.snap, 0.04) for link in links]
    on_boundary = abs(theta) < jnp.array([0.0] * width + snaps, X.dtype)
    limits = jnp.array([0.0] * width + [float(link.boundary or 0) for link in links], X.dtype)
    params = jnp.where(on_boundary, limits, report(jnp.where(on_boundary, 1, theta)))
    return Solution(jnp.where(valid, params, jnp.nan), jnp.where(valid, log_likelihood(theta), jnp.nan), status)
