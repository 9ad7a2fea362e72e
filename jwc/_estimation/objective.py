"""The weighted loss and its derivatives over chunks, and the compiled fits built on them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .optimiser import Optimum, minimise
from .rows import AXIS, Chunks

# Room for this many rows, or fewer, means data on which compiling takes far longer than fitting.
_FEW_ROWS = 2**17


class Likelihood(Protocol):
    """A pytree that gives each row's log-likelihood, from the columns and one linear predictor for each parameter."""

    def __call__(self, columns: Mapping[str, Array], predictors: Sequence[Array]) -> Array: ...

    def finer(self) -> Self | None: ...


def linear_predictors(designs: Sequence[Array | None], theta: Array) -> list[Array]:
    """θ holds each design's coefficients in turn, and one number for each parameter with no design."""
    predictors, start = [], 0
    for design in designs:
        size = 1 if design is None else len(design)
        block = theta[start : start + size]
        predictors.append(block[0] if design is None else jnp.matmul(block, design, precision="highest"))
        start += size
    return predictors


def row_values(likelihood: Likelihood, chunk: Chunks, theta: Array) -> Array:
    return likelihood(chunk.columns, linear_predictors(chunk.designs, theta))


def chunk_loss(likelihood: Likelihood, chunk: Chunks, theta: Array) -> Array:
    weight = chunk.columns["weight"]
    values = row_values(likelihood, chunk, theta)
    return -(weight * jnp.where((weight > 0) | jnp.isfinite(values), values, 0)).sum()


def derivatives(loss: Callable[[Array], Array], order: int, theta: Array) -> tuple[Array, ...]:
    """The value and the gradient, and at order 2 the Hessian, all from one pass."""
    if order == 1:
        return jax.value_and_grad(loss)(theta)

    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        both = jax.value_and_grad(loss)(theta)
        return both[1], both

    hessian, both = jax.jacfwd(gradient, has_aux=True)(theta)
    return *both, hessian


def _chunk(chunks: Chunks, index: Array) -> Chunks:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), chunks)


def _totals(likelihood: Likelihood, chunks: Chunks, span: Array, order: int, theta: Array) -> tuple[Array, ...]:
    def add(index: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.tree.map(
            jnp.add, sums, derivatives(partial(chunk_loss, likelihood, _chunk(chunks, index)), order, theta)
        )

    zeros = tuple(jnp.zeros(theta.shape * rank, theta.dtype) for rank in range(order + 1))
    return lax.fori_loop(span[0, 0], span[0, 1], add, zeros)


def _solve(
    likelihood: Likelihood, chunks: Chunks, span: Array, *settings: Any, lean: bool = False, axis: str | None = None
) -> Optimum:
    def evaluate(order: int, theta: Array) -> Any:
        sums = _totals(likelihood, chunks, span, order, theta)
        return sums if axis is None else lax.psum(sums, axis)

    return minimise(None if lean else partial(evaluate, 1), partial(evaluate, 2), *settings)


totals = jax.jit(_totals, static_argnums=3)


@partial(jax.jit, static_argnames="mesh")
def solve(likelihood: Likelihood, chunks: Chunks, span: Array, *settings: Any, mesh: Mesh | None = None) -> Optimum:
    """Fit the chunks in `span`, with the `settings` of `minimise`. On a mesh each device sums its own chunks."""
    lean = chunks.columns["weight"].size <= _FEW_ROWS
    if mesh is None:
        return _solve(likelihood, chunks, span, *settings, lean=lean)
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    specs = (whole, split, split, *[whole] * len(settings))
    sharded = jax.shard_map(
        partial(_solve, lean=lean, axis=AXIS), mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False
    )
    return sharded(likelihood, chunks, span, *settings)


@partial(jax.jit, static_argnames="mesh")
def solve_batch(
    likelihood: Likelihood,
    chunks: Chunks,
    span: Array,
    changes: dict[str, Array],
    theta: Array,
    *settings: Any,
    mesh: Mesh | None = None,
) -> tuple[Array, Array, Array, Array]:
    """One vmap of fits, each with its own start and its own version of some columns. A mesh shares out the fits.

    Returns their θ, losses, statuses, and whether they met NaN.
    """

    def batch(shared: tuple, changes: dict[str, Array], theta: Array) -> tuple[Array, Array, Array, Array]:
        likelihood, chunks, span, settings = shared

        def one(changes: dict[str, Array], theta: Array) -> tuple[Array, Array, Array, Array]:
            optimum = _solve(likelihood, chunks._replace(columns=chunks.columns | changes), span, theta, *settings)
            return optimum.theta, optimum.loss, optimum.status, optimum.met_nan

        return jax.vmap(one)(changes, theta)

    if mesh is not None:
        split = PartitionSpec(AXIS)
        batch = jax.shard_map(
            batch, mesh=mesh, in_specs=(PartitionSpec(), split, split), out_specs=split, check_vma=False
        )
    return batch((likelihood, chunks, span, settings), changes, theta)


@jax.jit
def chunk_scores(likelihood: Likelihood, chunks: Chunks, index: Array, theta: Array) -> Array:
    """[row, θ]: the gradient of each row's log-likelihood, unweighted."""
    return jax.jacfwd(partial(row_values, likelihood, _chunk(chunks, index)))(theta)


@jax.jit
def chunk_values(likelihood: Likelihood, chunks: Chunks, index: Array, theta: Array) -> Array:
    return row_values(likelihood, _chunk(chunks, index), theta)
