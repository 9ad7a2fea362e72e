"""A chunk and a batch of lanes, as one call: a compiled `vmap`, or the same formulas on the host."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._laws.interpolated import Tabulated
from jwc._likelihoods.grouped import Grouped
from jwc._likelihoods.independent import Columns, Independent
from jwc._plan import current_plan
from jwc._programs.compiling import run_compiled
from jwc._programs.interpolation import Curves, Grid
from jwc._programs.row_program import aligned_empty, aligned_zeros
from jwc._programs.values import Values

from .chain_rule import LevelEffects, Sums, Wanted, add_by_level, blocks_of, predictors_of, sums
from .chunks import Chunk, Designs, Padded, padded
from .routes import LEAST_ROOM, block_rows, coarse_class
from .through_units import unit_sums

T = TypeVar("T")
L = TypeVar("L", bound=Independent)
_FEW_COLUMNS = 6  # of curves: so many are read sooner one by one than as a vector
_LEAST_CELLS, MOST_CELLS = 512, 4096  # in one program's curves; the same for kinds of row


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

    theta: Values
    columns: dict[str, Any]
    effects: LevelEffects | None
    first_cell: Any = None  # of its curves


def _blocks(block: int, edges: Array, rows: Padded, lane: _Lane, add: Callable[..., T], start: T) -> T:
    """`add(total, columns, designs, where the block begins)` for each block, as one loop."""

    def add_block(number: Array, total: T) -> T:
        # A block that would pass the room's end is moved back. The rows that are not its own get the weight 0.
        begin = jnp.minimum(edges[number], len(rows.columns["count"]) - block)
        columns, designs = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, begin, block, axis=-1), (rows.columns | lane.columns, rows.designs)
        )
        place = begin + jnp.arange(block)
        own = (place >= edges[number]) & (place < edges[number + 1])
        columns |= {"weight": jnp.where(own, columns["weight"], 0), "present": own}
        return add(total, columns, designs, begin)

    return lax.fori_loop(0, (edges < edges[-1]).sum(), add_block, start)


def _spans(
    setting: tuple[int, int], likelihood: Independent, rows: Padded, edges: Array, _: None, lane: _Lane
) -> tuple:
    def add(total: tuple, columns: Columns, designs: Designs, _: Array) -> tuple:
        own = columns["present"]
        columns, predictors = predictors_of(columns, designs, lane.theta, lane.effects)
        lo, hi = likelihood.span(columns, predictors)
        both = jnp.where(own[:, None], jnp.stack([lo, -hi], axis=1), jnp.inf)
        finite = (jnp.isfinite(lo + hi) | ~own).all()
        return total[0].at[columns["kind"][0]].min(both, mode="promise_in_bounds"), total[1] & finite

    block, kinds = setting
    return _blocks(block, edges, rows, lane, add, (jnp.full((kinds, 2), jnp.inf), True))


def read_from(curves: Curves | None, likelihood: L, columns: Columns) -> L:
    if curves is None:
        return likelihood
    return likelihood.with_counts_law(
        Tabulated(likelihood.counts_law, curves, columns["kind"], likelihood.reads(columns))
    )


def _sums(
    setting: tuple[int, Wanted], likelihood: Independent, rows: Padded, edges: Array, curves: Curves | None, lane: _Lane
) -> Sums:
    (block, wanted), room = setting, len(rows.columns["count"])

    @jax.jit  # so that it is traced once, for the shapes of its results and for the loop
    def of_block(columns: Columns, designs: Designs) -> Sums:
        own = read_from(curves and curves._replace(start=lane.first_cell), likelihood, columns)
        if isinstance(own, Grouped):
            return unit_sums(own, columns, designs, jnp.asarray(lane.theta), lane.effects, rows.wanted)
        return sums(own, columns, designs, lane.theta, lane.effects, wanted)

    def add(total: Sums, columns: Columns, designs: Designs, begin: Array) -> Sums:
        def add_rows(whole: Array, part: Array) -> Array:
            before = lax.dynamic_slice_in_dim(whole, begin, block, axis=-1)
            return lax.dynamic_update_slice_in_dim(whole, before + part, begin, axis=-1)

        part = of_block(columns, designs)
        by_level = None
        if part.by_level is not None:
            assert total.by_level is not None
            by_level = add_by_level(total.by_level, part.by_level, columns["levels"])
        value, gradient, hessian = jax.tree.map(jnp.add, total[:3], part[:3])
        return Sums(value, gradient, hessian, by_level, jax.tree.map(add_rows, total.rows, part.rows))

    first = jax.tree.map(lambda x: x[..., :block], (rows.columns | lane.columns, rows.designs))
    shapes = jax.eval_shape(of_block, first[0] | {"present": jnp.ones(block, bool)}, first[1])
    value, gradient, hessian = jax.tree.map(lambda x: jnp.zeros(x.shape), shapes[:3])
    by_level = None
    if shapes.by_level is not None:
        assert lane.effects is not None
        by_level = jnp.zeros((len(lane.effects.values), len(shapes.by_level)))
    by_row = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], room), x.dtype), shapes.rows)
    return _blocks(block, edges, rows, lane, add, Sums(value, gradient, hessian, by_level, by_row))


def _over_lanes(program: Callable[..., Any], setting: Any, *arguments: Any) -> Any:
    *shared, lanes = arguments
    one = partial(program, setting, *shared)
    if lanes.theta.ndim == 1:
        return jax.vmap(one, (_Lane(None, 0, None, None),))(lanes)  # type: ignore[arg-type]
    if len(lanes.theta) > 1:
        return jax.vmap(one)(lanes)
    return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], lanes)))


def _with_room(values: Values, room: int, axis: int = -1) -> Values:
    spare = room - values.shape[axis]
    return np.take(values, np.minimum(np.arange(room), room - spare - 1), axis=axis) if spare else values


def end_to_end(curves: Curves, batch: int, together: bool = False) -> Curves:
    """The lanes' cells in one table, which XLA reads far faster than a table for each lane.

    A pass that wants all of many columns reads those `together`. The result's `start` is that of the second lane.
    """
    lanes, columns, cells, terms = curves.polynomials.shape
    # Spare cells are never read. They cost a CPU nothing, and so one program serves all data there.
    least = _LEAST_CELLS if current_plan().accelerated else LEAST_ROOM
    room = coarse_class(max(cells, len(curves.grid.stop)), least, 8)
    grid = Grid(*(_with_room(x, room) for x in curves.grid))
    if together and columns > _FEW_COLUMNS:
        table = aligned_empty(batch * room, terms, columns + -columns % 4)
        table[: lanes * cells, :, columns:] = 0
        table[: lanes * cells].reshape(lanes, cells, terms, -1)[..., :columns] = curves.polynomials.transpose(
            0, 2, 3, 1
        )
        return Curves(grid, table, np.int32(cells), None)
    table = aligned_empty(columns, batch * room, terms)
    table.ravel()[: curves.polynomials.size] = curves.polynomials.ravel()
    return Curves(grid, table, np.int32(columns * cells), np.int32(cells))


def _places(chunk: Chunk) -> np.ndarray:
    """Of θ's coordinates, among those of the padded designs."""
    own, whole = blocks_of(chunk.designs), blocks_of(chunk.on_device().designs)
    return np.concatenate([b.start + np.arange(a.stop - a.start) for a, b in zip(own, whole, strict=True)])


def _run(
    program: Callable, setting: Any, likelihood: Independent, task: Task, batch: int, kind: Any, curves: Curves | None
) -> Any:
    """A program's results, for the task's lanes. `kind` is padded already."""
    chunk, rows, effects = task.chunk, task.chunk.on_device(), task.level_effects()
    theta = np.zeros((len(task.theta), blocks_of(rows.designs)[-1].stop))
    theta[:, chunk.kept("places", partial(_places, chunk))] = task.theta
    columns = {name: padded(x, chunk.room) for name, x in chunk.changed.items() if not name.startswith("design:")}
    for place, design in enumerate(rows.designs):
        if (own := chunk.changed.get(f"design:{place}")) is not None:
            columns[f"design:{place}"] = whole = aligned_zeros(len(own), *design.shape)
            whole[:, : own.shape[1], : chunk.size] = own
    if isinstance(likelihood, Grouped):  # one program serves every order
        wanted = np.isin(np.arange(theta.shape[1]), chunk.kept("places", partial(_places, chunk)))
        wanted = np.append(wanted, chunk.colours[0].any(axis=1)) if chunk.levels else wanted
        rows, setting = rows._replace(wanted=wanted & (task.wanted.order == 2)), None
    if kind is not None and kind.ndim == 2:
        rows = rows._replace(columns=rows.columns | {"kind": kind})
    elif kind is not None:
        columns["kind"] = kind
    if effects is not None:
        effects = jax.tree.map(partial(_with_room, room=coarse_class(len(chunk.touched[0]), 1024)), effects)
    lanes = jax.tree.map(partial(_with_room, room=batch, axis=0), _Lane(theta, columns, effects))
    if curves is not None:
        given, curves = len(curves.polynomials), end_to_end(curves, batch, not isinstance(likelihood, Grouped))
        lanes = lanes._replace(first_cell=curves.start * np.minimum(np.arange(batch, dtype=np.int32), given - 1))
        # Replicates begin at one point, where they can share the rows' slopes.
        if setting == Wanted(1) and given == 1 and columns and effects is None and (theta == theta[0]).all():
            lanes = lanes._replace(theta=theta[0], first_cell=np.int32(0))
    block = block_rows(chunk.room, chunk.longest, batch, likelihood)
    arguments = likelihood, rows, chunk.edges(block), curves, lanes
    found = run_compiled("a pass over the rows", _over_lanes, (program, (block, setting)), *arguments)
    return jax.tree.map(lambda x: np.asarray(x)[: len(task.theta)], found)


def compiled_spans(likelihood: Independent, task: Task, batch: int, kind: np.ndarray, kinds: int) -> tuple:
    """Each kind's least and greatest location, over the lanes whose locations are all finite; and which those are."""
    room = coarse_class(kinds, _LEAST_CELLS, 8)
    ends, finite = _run(_spans, room, likelihood, task, batch, kind, None)
    lo, minus_hi = ends[finite, :kinds].min(axis=0, initial=np.inf).T
    return lo, -minus_hi, finite


def compiled_sums(
    likelihood: Independent, task: Task, batch: int, kind: np.ndarray | None = None, curves: Curves | None = None
) -> Sums:
    """With `curves` for each `kind` of row, the program holds no law, and so compiles and runs quickly."""
    found, chunk = _run(_sums, task.wanted, likelihood, task, batch, kind, curves), task.chunk
    places = chunk.kept("places", partial(_places, chunk))
    hessian = None if found.hessian is None else found.hessian[:, places[:, None], places]
    by_level = None if found.by_level is None else found.by_level[:, : len(chunk.touched[0]), np.append(0, places + 1)]
    by_row = jax.tree.map(lambda x: x[..., : chunk.size], found.rows)
    return Sums(found.value, found.gradient[:, places], hessian, by_level, by_row)


def host_sums(likelihood: Independent, task: Task) -> Sums:
    chunk = task.chunk
    columns = chunk.columns | ({} if task.effects is None else {"levels": chunk.touched[1]})
    found = sums(likelihood, columns, chunk.designs, task.theta, task.level_effects(), task.wanted)
    if found.by_level is None:
        return found
    totals = np.zeros((len(task.theta), len(chunk.touched[0]), found.by_level.shape[1]))
    return found._replace(by_level=add_by_level(totals, found.by_level, columns["levels"]))
