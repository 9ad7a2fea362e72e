"""Where a distribution's method runs: on the host, in the caller's compiled code, or on each shard of its rows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jwc._laws.base import Job, Law
from jwc._programs.arrays import varying, varying_axes
from jwc._programs.host import on_the_host, refined

from .checks import is_traced
from .methods import Arguments, Draws

# Up to this many results, a concrete call runs on the host and compiles nothing of its own. More are computed sooner
# by a program made for them. A law that integrates takes a sixteenth as many.
_HOST_SIZES: dict[Job, int] = {"mass": 2**18, "tails": 2**13, "moments": 2**14, "sample": -1}
_HOST_COUNTS = 2**13


def precision_of(*trees: Any) -> Any:
    return jnp.promote_types(jnp.result_type(float, *jax.tree.leaves(trees)), jnp.float32)


def own_key(key: Array, parameters: Any) -> Array:
    """Inside a `shard_map`, shards that were all given one key must not all make the same draws."""
    for axis in sorted(varying_axes(parameters) - varying_axes(key)):
        key = jax.random.fold_in(key, lax.axis_index(axis))
    return key


def _on_shards(method: Callable, law: Law, at: Arguments, argument: Any) -> tuple[Array, Array]:
    """Arrays that are split over a mesh's explicit axes stay where they are."""
    drawing = isinstance(method, Draws)
    rows, tree = jax.tree.flatten((at, None if drawing else argument))
    meshes = [kind.mesh for x in rows if AxisType.Explicit in (kind := jax.typeof(x).sharding).mesh.axis_types]
    spec = jax.typeof(sum(rows)).sharding.spec if meshes else ()
    axes = tuple(jax.tree.leaves(tuple(spec)))
    if not axes:
        argument = own_key(argument, at) if drawing else argument
        return method(law, varying(at, argument), argument)

    def spec_of(x: Array) -> PartitionSpec:
        return PartitionSpec(
            *(axis if size > 1 else None for size, axis in zip(x.shape, spec[len(spec) - x.ndim :], strict=True))
        )

    def on_shard(law: Law, key: Any, *rows: Array) -> tuple[Array, Array]:
        at, own = jax.tree.unflatten(tree, rows)
        own = jax.random.fold_in(key, lax.axis_index(axes)) if drawing else own
        value, lost = method(law, varying(at, own), own)
        return value, lax.psum(lost.astype(jnp.int32), axes) > 0

    specs, front = list(map(spec_of, rows)), [None] * len(method.size if isinstance(method, Draws) else ())
    rows = [jax.sharding.reshard(x, NamedSharding(meshes[0], own)) for x, own in zip(rows, specs, strict=True)]
    whole = PartitionSpec()
    sharded = jax.shard_map(
        on_shard, mesh=meshes[0], in_specs=(whole, whole, *specs), out_specs=(PartitionSpec(*front, *spec), whole)
    )
    return sharded(law, argument if drawing else None, *rows)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(method: Callable, dtype: Any, law: Law, distribution: Any, argument: Any) -> Any:
    return _on_shards(method, law, jax.tree.map(lambda x: jnp.asarray(x, dtype), distribution)._arguments(), argument)


def _suits_host(job: Job, law: Law, shape: tuple[int, ...], arrays: list[Any], max_count: Any) -> bool:
    size = math.prod(shape)
    if not 0 < size <= _HOST_SIZES[job] // (16 if law.integrates else 1) or is_traced(arrays):
        return False
    # The host lists a table's coefficients for each distinct count.
    if min(size, max_count or 0) > _HOST_COUNTS:
        return False
    # Inside a caller's `jit` even constants are staged, and a failure must then be a NaN.
    return not is_traced(jax.device_put(0)) and all(len(x.devices()) == 1 for x in arrays if isinstance(x, Array))


def run(method: Callable, job: Job, distribution: Any, argument: Any, max_count: Any, exponential: bool) -> Any:
    """The result, or None if it is concrete and the law has failed."""
    dtype, law = precision_of(distribution), distribution._whole_law
    shape = np.broadcast_shapes(distribution._shape, () if job == "sample" else np.shape(argument))
    if job == "sample" or not _suits_host(job, law, shape, jax.tree.leaves((distribution, argument)), max_count):

        def attempt(law: Law) -> tuple[Any, Any]:
            value, lost = _compiled(method, dtype, law.loaded({job}, max_count, dtype), distribution, argument)
            return value, not is_traced(lost) and bool(lost)

        value, lost = refined(law, attempt, lambda found: found[1])
        return None if lost else jnp.exp(value) if exponential else value
    with on_the_host():
        at = jax.tree.map(lambda x: np.asarray(x, float), distribution)._arguments()
        given = None if argument is None else np.asarray(argument)
        value, lost = refined(law.loaded((), None, float), lambda law: method(law, at, given), lambda found: found[1])
        value = np.asarray(np.exp(value) if exponential else value, dtype)
    return None if lost else jax.device_put(value)
