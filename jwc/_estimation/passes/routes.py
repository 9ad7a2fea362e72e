"""The one place that chooses how a fit or a bootstrap runs: on which engine, and how much at a time."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jwc._likelihoods.grouped import Grouped
from jwc._likelihoods.independent import Independent
from jwc._likelihoods.laplace import Laplace
from jwc._plan import current_plan

ENGINES = ("auto", "jax")
# Up to this many rows, the host ends a fit sooner than JAX could compile a pass.
HOST_ROWS = 2**14
# With more rows than this a fit starts from the optimum of a sample. Rows with many nodes each need a sixth as many.
MANY_ROWS = 3 * 2**15
LEAST_ROOM = 8192  # for a chunk's rows in a program, which visits only the blocks that hold some
DEAR = 64  # a row's cost, from which a Hessian is dear, and a sample pays sooner
_IN_UNITS = 8  # a row's least cost in a unit, whose derivatives keep many more arrays
_WIDE = 100  # parameters, with which a Hessian is dear. With many rows, a quarter as many make it so.
_LONG_RUN, _SHORT_RUN = 12, 2  # steps between Hessians, where those are dear and where they are not
_WORTH_SHARING = 2**17  # values of the law in a pass, from which the cores each take a chunk
_LEAST_IN_STACK, _STACKED_ROWS = 128, 2**14  # the room for the rows of a lane that has its own, and of a batch of those
_WORK_SHARE = 0.25  # of a device's memory, for the arrays that a pass makes
_CACHED_VALUES = 2**16  # of one array, for it to stay in a CPU's cache


def size_class(size: int, least: int) -> int:
    """The room for `size` items: a power of 2, or halfway to the next. So the next data set seldom compiles again."""
    power = 1 << (max(size, least) - 1).bit_length()
    return power * 3 // 4 if max(size, least) <= power * 3 // 4 else power


def coarse_class(size: int, least: int, ratio: int = 4) -> int:
    """The same, for a room whose spare part costs little."""
    return least if size <= least else coarse_class(size, least * ratio, ratio)


def power_of_two(most: float) -> int:
    return 1 << max(int(most), 1).bit_length() - 1


class Work(NamedTuple):
    """What a route depends on."""

    likelihood: Independent
    rows: int
    parameters: int
    here: bool  # whether the rows are all in this process's memory
    absorbs: bool
    engine: str = "auto"
    devices: tuple[Any, ...] = ()
    replicates: int = 0
    batch: int | None = None  # the user's choice
    longest: int = 1  # of the units
    starts: int = 0  # if there are so many that they are batched as replicates are


@dataclass(frozen=True)
class Route:
    compiles_passes: bool  # or else the host makes them, with jets
    compiles_steps: bool  # of the optimiser
    host_helps: bool  # whether it may evaluate the law at a curve's nodes, and in the few rows that curves miss
    longest_run: int  # of the optimiser's steps, between two Hessians
    from_sample: bool  # whether the starts are first climbed on a sample of the rows
    chunk_rows: int
    room: int  # for a chunk's rows in a program
    batch: int  # lanes in one call
    threads: int
    devices: tuple[Any, ...]  # that take the calls in turn
    absorbs: bool = False

    @property
    def engine(self) -> str:
        if not self.compiles_passes:
            return "host"
        return "jax+scipy" if self.absorbs else "jax"


def _longest_run(work: Work) -> int:
    """A pass from disk, or with absorbed effects, costs the same with a Hessian as without."""
    if work.absorbs:
        return 1
    if work.parameters > _WIDE or (work.here and work.rows > MANY_ROWS and work.parameters > _WIDE // 4):
        return _LONG_RUN
    if work.likelihood.cost >= DEAR:
        return _LONG_RUN
    is_one_small_fit = work.here and work.rows <= HOST_ROWS and not (work.replicates or work.starts)
    return _SHORT_RUN if work.engine == "jax" and is_one_small_fit else 1


def _compiled_sizes(work: Work) -> tuple[int, int]:
    """The rows in a chunk, and the lanes in a batch."""
    plan, nodes = current_plan(), work.likelihood.cost
    # One row of one lane needs a few values for each parameter and node.
    room = _WORK_SHARE * plan.memory / (8 * (6 * work.parameters + 256) * nodes)
    longest = 2**20 if plan.accelerated else max(min(2**17 // min(nodes, 2), 2**21 // work.parameters), 2048)
    workers = len(work.devices) if work.devices and not work.replicates else 1
    chunks = -(-work.rows // power_of_two(min(longest, room) if plan.accelerated else longest))
    is_long = work.rows * nodes > _WORTH_SHARING and not (work.replicates or work.starts)
    workers = max(workers, plan.cores if (chunks > 1 or is_long) and not plan.accelerated else 1)
    rows = -(-work.rows // (workers * -(-chunks // workers)))  # so that no core or device is left idle
    rows += work.longest - 1  # which leaves no last chunk of a few units
    if not (many := work.replicates or work.starts):
        return rows, 1
    lanes = min(room / coarse_class(rows, LEAST_ROOM), 1024) if plan.accelerated else min(32, 2**21 / rows, 128 / nodes)
    if not (work.replicates or plan.accelerated):  # starts end at very different steps
        lanes = min(lanes, 4)
    if isinstance(work.likelihood, Grouped) and not plan.accelerated:  # a row's nodes fill the cache already
        # Starts want their Hessians at different steps, and a batch pays for all of its lanes.
        lanes = 4 if work.replicates or nodes < DEAR else 1
    return rows, work.batch or min(power_of_two(lanes), coarse_class(many, least=4, ratio=8))


def block_rows(room: int, longest_unit: int, lanes: int, likelihood: Independent) -> int:
    """A program goes through a chunk in blocks. A CPU wants one in its cache, and a GPU wants them all at once."""
    in_units = isinstance(likelihood, Grouped)
    cost = max(likelihood.cost, _IN_UNITS) if in_units else 1 + (lanes > 16)  # many lanes often have few rows
    cached = power_of_two(max(min(_CACHED_VALUES // (8 * lanes * cost), 2048), 64))
    # A sum over nodes steps through memory by a block's length. By a power of 2, all its steps share one cache set.
    cached -= 8 * in_units
    return room if current_plan().accelerated else min(coarse_class(2 * longest_unit, cached), room)


def choose_route(work: Work) -> Route:
    cost, helps, cores = work.likelihood.cost, work.engine == "auto", current_plan().cores
    if isinstance(work.likelihood, Laplace):  # whose Hessian costs a pass for each parameter
        rows = int(np.clip(-(-work.rows // cores), 2**15, 2**22))
        return Route(False, False, helps, _LONG_RUN, False, rows, rows, 1, cores, work.devices)
    small = work.here and work.rows * max(work.starts // 4, 1) <= HOST_ROWS and not (work.devices or work.replicates)
    on_host = helps and small and not isinstance(work.likelihood, Grouped)
    if on_host:
        rows = max(2**21 // work.parameters, 2048)
        lanes = max(1, min(_CACHED_VALUES // 2, 2**21 // work.parameters) // work.rows)
    else:
        rows, lanes = _compiled_sizes(work)
    return Route(
        compiles_passes=not on_host,
        compiles_steps=not helps or bool(work.replicates or (work.starts and not on_host)),
        host_helps=helps,
        longest_run=_longest_run(work),
        from_sample=work.rows > MANY_ROWS // (1 if cost == 1 else 6 if cost < DEAR else 24) or not work.here,
        chunk_rows=rows,
        room=coarse_class(rows, LEAST_ROOM),
        batch=lanes,
        threads=1 if on_host else max(cores, len(work.devices)),
        devices=work.devices,
        absorbs=work.absorbs,
    )


def for_stacks(route: Route) -> Route:
    """The route of lanes that each have a few rows of their own.

    They share no curves. So on a CPU the host joins the kernels for a large batch, sooner than a compiled pass would.
    """
    if route.host_helps and not (current_plan().accelerated or route.devices):
        lanes = _STACKED_ROWS // coarse_class(route.chunk_rows, _LEAST_IN_STACK)
        return replace(route, compiles_passes=False, batch=max(lanes, 4))
    return replace(route, room=coarse_class(route.chunk_rows, _LEAST_IN_STACK))
