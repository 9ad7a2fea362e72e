"""Many fits of the same rows under different weights or counts, as batched vmaps."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jwc._likelihoods.independent import Independent

from .coordinates import Coordinates
from .objective import solve, solve_batch
from .optimiser import Optimum, Status
from .problem import chunking, likelihood_for
from .rows import Rows, aligned_zeros, lay_out, pack
from .survey import Survey

# Newton's last step squares the error, and leaves about 1e-8 in θ.
_PRECISION = 1e-8
_OFF_BOUNDARY = 0.15
_BATCH_BYTES = 2**27  # for the weights of one batch
_CACHED_ROWS = 2**14  # a CPU is fastest when a batch's chunk of rows stays in its cache


class Replicates(NamedTuple):
    theta: np.ndarray
    loss: np.ndarray
    status: np.ndarray


def _batch_size(likelihood: Independent, width: int, rows: int) -> int:
    if jax.default_backend() != "cpu":
        return max(1, min(1024, 8 * _BATCH_BYTES // (8 * rows)))
    # A batch waits for its slowest lane, which a costly likelihood gains nothing to make up for.
    lanes = 1 if likelihood.costly or likelihood.law.batched or width > 2048 else min(32, _CACHED_ROWS // width)
    return max(1, min(lanes, _BATCH_BYTES // (8 * rows)))


def fit_replicates(
    coordinates: Coordinates,
    survey: Survey,
    rows: Rows,
    full: Optimum,
    columns_of: Callable[[int], dict[str, np.ndarray]],
    replicates: int,
    batch: int | None = None,
    mesh: Mesh | None = None,
    advance: Callable[[int], Any] = int,
) -> Replicates:
    """Fit each replicate, from the full fit's optimum and Hessian. `columns_of(i)` gives the columns that differ.

    Only the batches in hand are in memory, and a replicate does not depend on the others in its batch.
    """
    likelihood = likelihood_for(coordinates, survey)
    (width, room), devices = chunking(likelihood, len(rows), survey.longest), 1 if mesh is None else mesh.size
    batch = batch or _batch_size(likelihood, width, len(rows)) * devices
    batch = -(-batch // devices) * devices
    # One at a time, replicates use the program that the full fit has compiled. In a batch, padding costs every lane.
    single = batch == 1 and mesh is None
    if not single and width == 2048 and survey.longest <= 256:
        width = min(width, -(-len(rows) // 256) * 256)
    packed = pack([rows], coordinates.matrices, width, room if single else 1)
    capacity = len(packed.chunks.columns["weight"])
    start = np.tile(coordinates.off_boundary(full.theta, _OFF_BOUNDARY), (batch, 1))
    settings = coordinates.free(), full.whitener, survey.weight, _PRECISION
    size = len(full.theta)
    result = Replicates(np.empty((replicates, size)), np.empty(replicates), np.empty(replicates, int))

    def run(refinements: int, indices: np.ndarray) -> np.ndarray:
        """Returns the replicates that need a finer likelihood."""
        with jax.enable_x64(True):
            changes: dict[str, Any] = {}
            for lane, index in enumerate(indices):
                for name, column in columns_of(index).items():
                    into = changes[name] if lane else changes.setdefault(name, aligned_zeros(batch, capacity, width))
                    lay_out(column, packed.slices, into[lane], pad=name != "weight")
            for into in changes.values():
                into[len(indices) :, : len(packed.slices)] = into[0, : len(packed.slices)]
            chosen: Any = likelihood
            if "count" in changes:
                chosen = likelihood_for(
                    coordinates, replace(survey, max_count=max(changes["count"].max(), survey.max_count))
                )
            for _ in range(refinements):
                chosen = chosen.finer() or chosen
            if single:
                columns = packed.chunks.columns | jax.device_put({k: v[0] for k, v in changes.items()}, may_alias=True)
                one = solve(
                    chosen, packed.chunks._replace(columns=columns), packed.spans[0], start[0], *settings, mesh=None
                )
                found = [np.asarray(value)[None] for value in (one.theta, one.loss, one.status, one.met_nan)]
            else:
                found = solve_batch(chosen, packed.chunks, packed.spans[0], changes, start, *settings, mesh=mesh)
            theta, loss, status, met_nan = (np.asarray(values)[: len(indices)] for values in found)
        result.theta[indices], result.loss[indices], result.status[indices] = coordinates.snapped(theta), loss, status
        again = met_nan & (status > Status.UNBOUNDED) & (chosen.finer() is not None)
        advance(int((~again).sum()))
        return indices[again]

    # XLA runs one small loop on one core, so batches take a core each.
    threads = min(os.cpu_count() or 1, 8) if mesh is None and jax.default_backend() == "cpu" else 1
    pending, refinements = np.arange(replicates), 0
    pool = ThreadPoolExecutor(threads)
    try:
        while len(pending):
            batches = np.split(pending, range(batch, len(pending), batch))
            # The first batch runs alone, so that the program is compiled once.
            left = [run(refinements, batches[0]), *pool.map(partial(run, refinements), batches[1:])]
            pending, refinements = np.concatenate(left), refinements + 1
    finally:
        pool.shutdown(cancel_futures=True)
    return result
