"""A unit's windows and holes as the steps of the age filter, and the calls of that program."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jwc._kernels.age_filter import CLOSE, HOLE, WEIGH, Known, Lengths, filtered
from jwc._kernels.window_nodes import WindowNodes
from jwc._laws.base import Law
from jwc._laws.poisson import PoissonLaw
from jwc._laws.stationary import Stationary
from jwc._plan import current_plan
from jwc._programs.arrays import patched
from jwc._programs.compiling import run_compiled
from jwc._programs.derivatives import log_slope, parts_of
from jwc._programs.host import refined
from jwc._programs.jets import variables

FRAILTIES = 12  # at most in one call, where they share the logarithms of their times
_ROOM = 256  # steps in one call
_NO_WEIGHT = 25.0  # below the greatest log-density
_RARE = -40.0  # where a gap's density is below this on its left side, no second event counts


class Steps(NamedTuple):
    """A unit's are consecutive. Its last closes it."""

    kind: np.ndarray
    unit: np.ndarray
    empty: np.ndarray
    length: np.ndarray

    @classmethod
    def of(cls, unit: np.ndarray, kind: np.ndarray, time: np.ndarray, weighs: np.ndarray) -> tuple["Steps", np.ndarray]:
        """From consecutive stretches of time, of the kind 0 where they are empty; and the step of each stretch."""
        step = np.cumsum(kind != 0) - (kind != 0) + unit
        size, own = np.count_nonzero(kind) + len(weighs), kind != 0
        closing = np.cumsum(np.bincount(unit, own, len(weighs)) + 1).astype(int) - 1
        kinds = np.zeros(size, np.int32)
        kinds[step[own]], kinds[closing] = kind[own], np.where(weighs, WEIGH, CLOSE)
        times = (np.bincount(step, np.where(own == within, time, 0), size) for within in (False, True))
        return cls(kinds, np.searchsorted(closing, np.arange(size)), *times), step

    @property
    def first(self) -> np.ndarray:
        return np.diff(self.unit, prepend=-1) > 0

    def add_up(self, values: np.ndarray) -> np.ndarray:
        """From [..., step] to [..., unit]."""
        return np.add.reduceat(values, np.flatnonzero(self.first), axis=-1)

    def of_units(self, chosen: np.ndarray) -> "Steps":
        own = Steps(*(field[chosen[self.unit]] for field in self))
        return own._replace(unit=np.cumsum(own.first) - 1)


def _with_slopes(function: Any, log_t: np.ndarray, extras: list[np.ndarray]) -> np.ndarray:
    """[part, ...]"""
    own = [x.ravel()[:1] if (x == x.flat[0]).all() else x for x in extras]
    return np.array(np.broadcast_arrays(*parts_of(function(*variables([log_t, *own], 1)), 1 + len(own), 1), log_t)[:-1])


def _log_mean(law: Law, log_t: Any, *extras: Any) -> Any:
    return np.log(law.mean(law.location(np.zeros(()), log_t, *extras), *extras))


def _log_any_event(law: Law, log_t: Any, *extras: Any) -> Any:
    """The logarithm of the mean's slope in log t."""
    log_survival, single = law.gap_law()(log_t, *extras)
    rare = (single < _RARE) & (log_survival > -0.5)
    return np.where(rare, single, log_slope(partial(_log_mean, law), np.where(rare, 0.0, log_t), *extras))


def _log_square_weight(law: Law, log_t: Any, *extras: Any) -> Any:
    """An event adds 1 to the square of the count, and 2 more for each event after it."""
    return np.log1p(2 * np.exp(_log_mean(law, log_t, *extras)))


def _across_windows(function: Any, log_t: np.ndarray, extras: list[np.ndarray], law: Law) -> np.ndarray:
    """[part, frailty, node, step]. Where a time is too short for the law and has no weight, it goes on as a power."""
    parts = _with_slopes(partial(function, law), log_t, extras)
    lost = np.isnan(parts[0])
    if not lost.any():
        return parts
    edge = np.where(lost, log_t, -np.inf).max(axis=1, keepdims=True)
    first = np.where(log_t > edge, log_t, np.inf).argmin(axis=1, keepdims=True)
    known, beyond = np.take_along_axis(parts, first[None], axis=2), log_t - np.take_along_axis(log_t, first, axis=1)
    slight = known[0] < np.where(lost, -np.inf, parts[0]).max(axis=1, keepdims=True) - _NO_WEIGHT
    found = np.where((beyond < 0) & slight, known, parts)
    found[0] += np.where((beyond < 0) & slight, known[1] * beyond, 0)
    return found


def _known(law: Law, fresh: Law, steps: Steps, lengths: Lengths, shares: np.ndarray, square: bool) -> Known:
    """With the steps as their last axis. `fresh` is the law of a window that starts a gap."""
    log_scale, parts = lengths.log_scale, 2 + len(lengths.extras)
    between = np.zeros((len(log_scale), parts, len(shares), len(steps.kind)))
    length = np.where(steps.kind == WEIGH, np.roll(steps.length, 1), steps.length)
    for own, function in (
        (steps.kind > 1, lambda form, *given: form.log_nth_event(steps.kind[steps.kind > 1] - 1.0, *given)),
        (steps.kind == HOLE, _log_any_event),
        ((steps.kind == WEIGH) & square, _log_square_weight),
    ):
        if own.any():
            log_t = log_scale[:, None, own] + np.log(shares[:, None] * length[own])
            attempt = partial(_across_windows, function, log_t, [x[own] for x in lengths.extras])
            between[..., own] = refined(fresh, attempt, lambda found: np.isnan(found).any()).swapaxes(0, 1)
    if not isinstance(law, Stationary):
        return Known(between, None)
    opening, first = np.zeros((len(log_scale), 2, parts, len(steps.kind))), steps.first
    log_t = log_scale[:, first] + np.log(np.maximum(steps.add_up(steps.empty + steps.length), 1e-150))
    functions = (
        lambda log_t, *extras: law.log_none(log_t - law.log_clock(np.zeros(()), *extras), *extras),
        lambda _, *extras: law.log_clock(np.zeros(()), *extras),
    )
    found = [_with_slopes(function, log_t, [x[first] for x in lengths.extras]) for function in functions]
    opening[..., first] = np.moveaxis(np.array(found), 2, 0)
    return Known(between, opening)


def _program(holes: bool, gaps: Any, nodes: WindowNodes, tracks: tuple) -> Any:
    """A CPU takes one track of units, and skips what a step does not need. An accelerator takes many side by side."""
    kind, first, lengths, known = tracks
    known = jax.tree.map(lambda x: jax.numpy.moveaxis(x, -1, 2), known)
    one = partial(filtered, gaps.function, holes, nodes)
    if len(kind) > 1:
        return jax.vmap(one)(kind, first, lengths, known)
    return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], (kind, first, lengths, known))))


def without_memory(steps: Steps, lengths: Lengths, square: bool) -> tuple[np.ndarray, Lengths]:
    """`run_filter` for exponential gaps, whose steps are independent."""
    empty, length, age, log_scale = variables(np.broadcast_arrays(*lengths[:4]), 1)
    weighed, count = np.roll(steps.kind == WEIGH, -1), np.maximum(steps.kind, 0.0)
    location, law = log_scale + np.log(np.where(steps.length > 0, length, 1)), PoissonLaw()
    seen = np.where(count > 0, law.log_mass(count, location), 0)
    seen = patched(seen, weighed & (count > 0), law.log_reach, count, location)
    seen = np.where(weighed & (count == 0), location + square * np.logaddexp(0, location), seen)
    value, *slopes = np.broadcast_arrays(*parts_of(seen - np.exp(log_scale) * (empty + age * steps.first), 4, 1))
    return value, Lengths._make([*slopes, ()])


def run_filter(
    law: Law, fresh: Law, steps: Steps, lengths: Lengths, nodes: WindowNodes, square: bool
) -> tuple[np.ndarray, Lengths]:
    """[frailty, step]: the values, and their slopes in the `lengths`."""
    edges, room = np.append(np.flatnonzero(steps.first), len(steps.kind)), _ROOM
    while room < np.diff(edges).max():
        room *= 4
    stops = [0]
    while stops[-1] < edges[-1]:
        stops.append(edges[edges.searchsorted(stops[-1] + room, "right") - 1])
    frailties, tracks, holes = len(lengths.log_scale), current_plan().block_factor, bool((steps.kind == HOLE).any())
    found, nodes = np.empty((5 + len(lengths.extras), frailties, len(steps.kind))), jax.device_put(nodes)
    for call in range(0, len(stops) - 1, tracks):
        own_stops = np.array(stops[call : call + tracks + 1])
        own, sizes = slice(own_stops[0], own_stops[-1]), np.diff(own_stops)
        places = np.arange(own.start, own.stop) + np.repeat(room * np.arange(len(sizes)) - own_stops[:-1], sizes)

        def padded(x: np.ndarray, places: np.ndarray = places) -> np.ndarray:
            """A spare step closes a unit of its own."""
            whole = np.zeros((*x.shape[:-1], tracks * room), x.dtype)
            whole[..., places] = x
            return np.moveaxis(whole.reshape(*x.shape[:-1], tracks, room), -2, 0)

        part, own_lengths = jax.tree.map(lambda x, own=own: x[..., own], (steps, lengths))
        known = _known(law, fresh, part, own_lengths, np.asarray(nodes.share), square)
        for start in range(0, frailties, FRAILTIES):
            some = slice(start, start + FRAILTIES)
            given = (
                own_lengths._replace(log_scale=own_lengths.log_scale[some]),
                jax.tree.map(lambda x, some=some: x[some], known),
            )
            arguments = fresh.gap_law(), nodes, jax.tree.map(padded, (part.kind, part.first, *given))
            results = np.array(jax.tree.leaves(run_compiled("the age filter", _program, (holes,), *arguments)))
            found[:, some, own] = results.swapaxes(1, 2).reshape(len(found), -1, tracks * room)[..., places]
    return found[0], Lengths._make([*found[1:5], tuple(found[5:])])
