"""A chunk and a batch of lanes, as one call: a compiled `vmap`, or the same formulas on the host."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._laws.interpolated import Tabulated
from jwc._likelihoods.independent import Independent
from jwc._programs.compiling import run_compiled
from jwc._programs.interpolation import Curves, Grid
from jwc._programs.row_program import aligned_empty

from .chain_rule import LevelEffects, LevelSums, Sums, Wanted, blocks_of, predictors_of, sums
from .chunks import Block, Chunk, padded
from .routes import coarse_class

MOST_CELLS = 4096  # in one program's curves, and so the most kinds of row too


class Task(NamedTuple):
    chunk: Chunk
    theta: np.ndarray  # [lane, θ]
    wanted: Wanted
    effects: tuple[np.ndarray, np.ndarray] | None = None  # [lane, level]: their values, and which are infinite

    def only(self, chosen: np.ndarray) -> tuple["Task", np.ndarray, np.ndarray]:
        """The task of these [lane, row] alone; and the lanes and the rows that it keeps."""
        lanes, rows = np.flatnonzero(chosen.any(axis=1)), np.flatnonzero(chosen.any(axis=0))
        changed = self.chunk.changed | {"weight": self.chunk.columns["weight"] * chosen}
        chunk = replace(self.chunk, changed={name: x[lanes] for name, x in changed.items()})
        effects = self.effects and (self.effects[0][lanes], self.effects[1][lanes])
        return (
            Task(chunk if len(rows) == chunk.size else chunk.part(rows), self.theta[lanes], self.wanted, effects),
            lanes,
            rows,
        )

    def level_effects(self) -> LevelEffects | None:
        if self.effects is None:
            return None
        values, infinite = (x[:, self.chunk.touched[0]] for x in self.effects)
        return LevelEffects(values, infinite if self.effects[1].any() else None)


class _Lane(NamedTuple):
    """All in which a program's lanes may differ."""

    theta: Array
    columns: dict[str, Array]
    effects: LevelEffects | None
    polynomials: Array | None = None


def _spans(room: int, likelihood: Independent, block: Block, _: None, lane: _Lane) -> tuple[Array, Array, Array]:
    columns, predictors = predictors_of(block.columns | lane.columns, block.designs, lane.theta, lane.effects)
    (lo, hi), none = likelihood.span(columns, predictors), jnp.full(room, jnp.inf)
    return none.at[columns["kind"]].min(lo), (-none).at[columns["kind"]].max(hi), jnp.isfinite(lo + hi).all()


def _sums(wanted: Wanted, likelihood: Independent, block: Block, grid: Grid | None, lane: _Lane) -> Sums:
    columns = block.columns | lane.columns
    if grid is not None:
        law = Tabulated(likelihood.counts_law, Curves(grid, lane.polynomials), columns["kind"])
        likelihood = likelihood.with_counts_law(law)
    return sums(likelihood, columns, block.designs, lane.theta, lane.effects, wanted)


def _over_lanes(program: Callable[..., Any], setting: Any, *arguments: Any) -> Any:
    *shared, lanes = arguments
    one = partial(program, setting, *shared)
    if len(lanes.theta) > 1:
        return jax.vmap(one)(lanes)
    return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], lanes)))


def _with_room(values: np.ndarray, room: int, axis: int = -1) -> np.ndarray:
    spare = room - values.shape[axis]
    return np.take(values, np.minimum(np.arange(room), room - spare - 1), axis=axis) if spare else values


def _places(chunk: Chunk) -> np.ndarray:
    """Of θ's coordinates, among those of the padded designs."""
    own, whole = blocks_of(chunk.designs), blocks_of(chunk.block().designs)
    return np.concatenate([b.start + np.arange(a.stop - a.start) for a, b in zip(own, whole, strict=True)])


def _run(
    program: Callable, setting: Any, likelihood: Independent, task: Task, batch: int, kind: Any, curves: Curves | None
) -> Any:
    """A program's results, for the task's lanes. `kind` is padded already."""
    chunk, block, effects = task.chunk, task.chunk.block(), task.level_effects()
    theta = np.zeros((len(task.theta), blocks_of(block.designs)[-1].stop))
    theta[:, chunk.kept("places", partial(_places, chunk))] = task.theta
    columns = {name: padded(x, chunk.room, name) for name, x in chunk.changed.items()}
    if kind is not None and kind.ndim == 1:
        block = block._replace(columns=block.columns | {"kind": kind})
    elif kind is not None:
        columns["kind"] = kind
    if effects is not None:
        effects = jax.tree.map(partial(_with_room, room=coarse_class(len(chunk.touched[0]), 1024)), effects)
    lanes, grid = jax.tree.map(partial(_with_room, room=batch, axis=0), _Lane(theta, columns, effects)), None
    if curves is not None:
        results, given, parts, cells, terms = curves.polynomials.shape
        room = coarse_class(max(cells, len(curves.grid.stop)), 64, 8)
        polynomials = aligned_empty(batch, results, parts, room, terms)  # the cells beyond these are never read
        polynomials[:given, :, :, :cells] = curves.polynomials.swapaxes(0, 1)
        polynomials[given:, :, :, :cells] = curves.polynomials[:, -1]
        lanes, grid = lanes._replace(polynomials=polynomials), Grid(*(_with_room(x, room) for x in curves.grid))
    found = run_compiled("a pass over the rows", _over_lanes, (program, setting), likelihood, block, grid, lanes)
    return jax.tree.map(lambda x: np.asarray(x)[: len(task.theta)], found)


def spans(likelihood: Independent, task: Task, batch: int, kind: np.ndarray, kinds: int) -> tuple[np.ndarray, ...]:
    """Each kind's least and greatest location, over the lanes whose locations are all finite; and which those are."""
    room = 64 if kinds <= 64 else MOST_CELLS
    lo, hi, finite = _run(_spans, room, likelihood, task, batch, kind, None)
    return lo[finite, :kinds].min(axis=0, initial=np.inf), hi[finite, :kinds].max(axis=0, initial=-np.inf), finite


def compiled_sums(
    likelihood: Independent, task: Task, batch: int, kind: np.ndarray | None = None, curves: Curves | None = None
) -> Sums:
    """With `curves` for each `kind` of row, the program holds no law, and so compiles and runs quickly."""
    found, chunk = _run(_sums, task.wanted, likelihood, task, batch, kind, curves), task.chunk
    places, by_level = chunk.kept("places", partial(_places, chunk)), None
    lost, by_row = jax.tree.map(lambda x: x[..., : chunk.size], (found.lost, found.by_row))
    if found.by_level is not None:
        totals = found.by_level.totals[:, : len(chunk.touched[0]), np.append(0, places + 1)]
        by_level = LevelSums(totals, *jax.tree.map(lambda x: x[..., : chunk.size], found.by_level[1:]))
    hessian = None if found.hessian is None else found.hessian[:, places[:, None], places]
    return Sums(found.value, found.gradient[:, places], hessian, lost, by_row, by_level)


def host_sums(likelihood: Independent, task: Task) -> Sums:
    chunk = task.chunk
    columns = chunk.columns | ({} if task.effects is None else {"levels": chunk.touched[1]})
    return sums(likelihood, columns, chunk.designs, task.theta, task.level_effects(), task.wanted)
