"""Fits as one compiled loop with no host callback: for accelerators, for a mesh, and for replicates under `vmap`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jwc._estimation.data.processes import AXIS, Gather
from jwc._estimation.data.rows import Rows
from jwc._estimation.data.survey import Survey
from jwc._likelihoods.independent import Independent
from jwc._plan import current_plan
from jwc._programs.arrays import any_lane
from jwc._programs.compiling import run_compiled
from jwc._progress import said_if_slow

from .coordinates import Coordinates
from .optimiser import Optimum, Settings, begin, minimise_compiled
from .packing import Chunks, pack

T = TypeVar("T")
_COLUMN_STEP = 8  # designs are padded to a multiple of this, so that those of like width share a program


def chunk_loss(likelihood: Independent, chunk: Chunks, theta: Array) -> Array:
    predictors, start = [], 0
    for design in chunk.designs:
        block = theta[start : start + (1 if design is None else len(design))]
        predictors.append(block[0] if design is None else jnp.matmul(block, design, precision="highest"))
        start += len(block)
    weight, values = chunk.columns["weight"], likelihood(chunk.columns, predictors)
    return -(weight * jnp.where((weight > 0) | jnp.isfinite(values), values, 0)).sum()


def derivatives(loss: Callable[[Array], Array], with_hessian: bool, theta: Array) -> tuple[Array, ...]:
    """The value, the gradient, and the Hessian or zeros, all from one pass."""
    if not with_hessian:
        return *jax.value_and_grad(loss)(theta), jnp.zeros(theta.shape * 2, theta.dtype)

    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        both = jax.value_and_grad(loss)(theta)
        return both[1], both

    hessian, both = jax.jacfwd(gradient, has_aux=True)(theta)
    return *both, hessian


def _fit(run: int, axis: str | None, likelihood: Independent, chunks: Chunks, used: Array, *start: Any) -> Optimum:
    def totals(with_hessian: bool, theta: Array) -> tuple[Array, ...]:
        def add(index: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            chunk = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), chunks)
            return jax.tree.map(jnp.add, sums, derivatives(partial(chunk_loss, likelihood, chunk), with_hessian, theta))

        return lax.fori_loop(0, used[0], add, tuple(jnp.zeros(theta.shape * rank) for rank in range(3)))

    def evaluate(theta: Array, wanted: Array) -> Any:
        with_hessian, without = partial(totals, True), partial(totals, False)
        sums = with_hessian(theta) if run == 1 else lax.cond(any_lane(wanted), with_hessian, without, theta)
        return sums if axis is None else lax.psum(sums, axis)

    theta, whitener, settings = start
    return minimise_compiled(evaluate, begin(theta, whitener * (run > 1), run), settings)


def _batch(run: int, changes: dict[str, Array], likelihood: Independent, chunks: Chunks, *rest: Any) -> Optimum:
    """One vmap of fits, each with its own version of some columns."""

    def one(changes: dict[str, Array]) -> Optimum:
        return _fit(run, None, likelihood, chunks._replace(columns=chunks.columns | changes), *rest)

    return jax.vmap(one)(changes)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_mesh(mesh: Mesh, batched: bool, run: int, *arguments: Any) -> Optimum:
    """A mesh shares out a batch's fits, or else one fit's chunks."""
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    specs = (split, *[whole] * 6) if batched else (whole, split, split, whole, whole, whole)
    function = partial(_batch, run) if batched else partial(_fit, run, AXIS)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split if batched else whole, check_vma=False)(
        *arguments
    )


def within_memory(size: int, work: Callable[[int], T], least: int = 1) -> T:
    """`work(size)`, with the size halved for as long as the device runs out of memory."""
    while True:
        try:
            return work(size)
        except jax.errors.JaxRuntimeError as error:
            if size // 2 < least or not ("RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()):
                raise
        size //= 2


class CompiledRows:
    """Rows packed on the devices of a `mesh`, or on one."""

    def __init__(self, coordinates: Coordinates, survey: Survey, rows: Rows, mesh: Mesh | None, gather: Gather) -> None:
        self.coordinates, self.survey, self.mesh, self.gather = coordinates, survey, mesh, gather
        self.rows = Rows({name: column for name, column in rows.columns.items() if ":" not in name}, rows.designs)
        self.bases = [
            None if b is None else np.pad(b, [(0, 0), (0, -b.shape[1] % _COLUMN_STEP)]) for b in coordinates.matrices
        ]
        widths = [1 if basis is None else basis.shape[1] for basis in self.bases]
        starts = zip(np.cumsum([0, *widths]), coordinates.blocks, strict=False)
        # [padded θ, θ]
        self.embedding = np.eye(sum(widths))[
            :, np.concatenate([s + np.arange(b.theta.stop - b.theta.start) for s, b in starts])
        ]
        self.nodes = 48 if coordinates.model.units == "groups" else 1
        self.least_width = 1 << (survey.longest - 1).bit_length()
        share = survey.rows // (1 if mesh is None else mesh.size)
        self.width = 0
        self.repack(max(current_plan().compiled_rows(share, self.nodes, sum(widths)), self.least_width))

    def repack(self, width: int) -> None:
        if width != self.width:
            self.width, self.packed = width, pack(self.rows, self.bases, width, self.mesh, self.gather)

    def likelihood(self, max_count: float = 0) -> Independent:
        survey, distinct = self.survey, len(np.unique(self.survey.sample.columns["count"]))
        largest, rows = max(survey.max_count, max_count), min(survey.rows, self.width)
        likelihood = self.coordinates.model.traced_likelihood(largest, rows, distinct, survey.shortest)
        return replace(likelihood, pivot=self.coordinates.pivot)

    def arguments(
        self, likelihood: Independent, theta: np.ndarray, whitener: np.ndarray, settings: Settings
    ) -> Sequence[Any]:
        pad = self.embedding
        bound = np.where(pad.any(axis=1), settings.bound[pad.argmax(axis=1)], np.inf)
        weight, precision = map(np.float64, settings[1:3])
        padded = Settings(pad @ settings.free @ pad.T, weight, precision, bound, np.int32(settings.evaluations))
        return likelihood, self.packed.chunks, self.packed.used, pad @ theta, pad @ whitener @ pad.T, padded

    def _unpadded(self, found: Optimum) -> Optimum:
        found = jax.device_get(found)
        # A square matrix with the same W W'.
        whitener = np.linalg.qr(found.whitener.swapaxes(-1, -2) @ self.embedding).R.swapaxes(-1, -2)
        return found._replace(theta=found.theta @ self.embedding, whitener=whitener)

    def solve(self, run: int, likelihood: Independent, *start: Any) -> Optimum:
        """From one θ, with its whitener and the settings."""

        def in_chunks_of(width: int) -> Optimum:
            self.repack(width)
            arguments = self.arguments(likelihood, *start)
            if self.mesh is None:
                return self._unpadded(run_compiled("the fit", _fit, (run, None), *arguments))
            with said_if_slow("Compiling the fit for these devices, and running it."):
                return self._unpadded(_on_mesh(self.mesh, False, run, *arguments))

        # One process cannot change its chunks alone.
        return within_memory(self.width, in_chunks_of, self.width if len(self.gather(None)) > 1 else self.least_width)

    def solve_batch(self, run: int, mesh: Mesh | None, changes: dict, likelihood: Independent, *start: Any) -> Optimum:
        arguments = changes, *self.arguments(likelihood, *start)
        if mesh is None:
            return self._unpadded(run_compiled("the replicates", _batch, (run,), *arguments))
        with said_if_slow("Compiling the replicates for these devices, and running them."):
            return self._unpadded(_on_mesh(mesh, True, run, *arguments))
