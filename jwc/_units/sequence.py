"""Windows of one process, in which the gap in progress carries over from each to the next.

The process runs on a clock whose speed is each row's own, and on which the gaps have the rate 1. The likelihood is that
of `age_filter`. Besides its "count" and its "time", a row may have these columns:

    hole     the unseen time before its window
    age      in a unit's first row, the time since the last event
    unseen   whether the window is itself a hole
    asked    in a unit's last row, one of `ASKED`. The unit's value is then that quantity times its likelihood.
"""

from collections.abc import Collection, Mapping
from dataclasses import field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._kernels.age_filter import HOLE, Start, Step, filtered, log_total
from jwc._kernels.window_nodes import window_nodes
from jwc._laws.base import STATIC, pytree
from jwc._laws.gaps import log_time_with
from jwc._laws.process import Process
from jwc._programs.arrays import leading, loop

from .base import Data, Estimate, Unit

ASKED = {"reach": 1, "mean": 2, "square": 3}
_DIVISIONS = {112: 6, 180: 8, 270: 12}  # of the steps between nodes, for the narrow peaks of unlikely counts
_LEAST_POWER, _DEEPEST = 0.1, {"float64": 240.0, "float32": 32.0}
_NO_WEIGHT = 25.0  # below the greatest log-density
_MOST_EVENTS = 100_000  # in a draw


class _Clock(NamedTuple):
    """Times on the clock are these, times e^log_scale."""

    log_scale: Array
    hole: Array
    window: Array
    age: Array  # the unit's, in all its rows


def _continued(log_density: Array, log_share: Array) -> Array:
    """Where a time is too short for the law and has no weight, its density goes on as a power. Nodes are in front."""
    known, place = jnp.isfinite(log_density), leading(np.arange(len(log_share)), log_share[0])
    values, first = jnp.where(known, log_density, 0), known.argmax(axis=0)[None]
    (x, y), (next_x, next_y) = (
        (jnp.take_along_axis(own, first + step, axis=0, mode="clip") for own in (log_share + 0 * values, values))
        for step in (0, 1)
    )
    slope = (next_y - y) / jnp.where(next_x > x, next_x - x, 1)
    slight = y < jnp.where(known, values, -jnp.inf).max(axis=0) - _NO_WEIGHT
    return jnp.where((place < first) & slight, y + slope * (log_share - x), log_density)


@pytree
class Sequence(Unit):
    """Its value is conditional on the age."""

    cost: ClassVar[int] = 4
    sizes: ClassVar[tuple[int, ...]] = 14, 20, 30, 46, 72, 112, 180, 270  # each is checked against the one before it
    slack: ClassVar[tuple[float, float]] = 100.0, 1e4
    refusal: ClassVar[str] = (
        "the filter over a sequence cannot vouch for such extreme counts or gaps. It is made for counts to about 50, "
        "and for Weibull shapes from about 0.4 to 5"
    )

    law: Process
    size: int = field(default=30, metadata=STATIC)  # the nodes across a window
    # Of the time, as which the chance of a short gap grows. By default it is the least that any of the units has.
    power: float | None = field(default=None, metadata=STATIC)

    def _clock(self, data: Data) -> _Clock:
        columns, units = data.columns, data.units
        log_speed = jnp.asarray(self.law.log_clock(self.log_rate, *self.extras))
        log_scale = jnp.broadcast_to(units.each(units.of_first(log_speed)), log_speed.shape)
        speed = jnp.where(units.counted, jnp.exp(jnp.where(units.counted, log_speed - log_scale, 0)), 0)
        hole, window, age = (speed * columns.get(name, 0) for name in ("hole", "time", "age"))
        return _Clock(log_scale, hole, window, jnp.broadcast_to(units.each(units.of_first(age)), age.shape))

    def _depth(self, size: int) -> Array:
        """The nodes come within e^−depth of a window's edges, where a density may be singular."""
        dtype, power = self.log_rate.dtype, jnp.asarray(self.power or 1.0)
        if self.power is None:
            extras = [lax.stop_gradient(extra).ravel() for extra in self.extras]
            log_t = jnp.broadcast_arrays(jnp.array([[-20], [-10]], dtype), *extras)[0]
            shorter, longer = self.law.gap_law().function(log_t, *extras)[1]
            power = jnp.where(shorter > -1e5, (longer - shorter) / 10, 1).min()
        place = self.sizes.index(size)
        depth = (14 + min(2 * place, 4 + place)) / jnp.clip(power, _LEAST_POWER, 1)
        return jnp.minimum(depth, _DEEPEST[dtype.name]).astype(dtype)

    def _start(self, data: Data, clock: _Clock) -> Start:
        gaps, count = self.law.gap_law().function, data.columns["count"]
        whole = data.units.each(data.units.total(clock.hole + clock.window)) + clock.age
        log_whole, log_age = (jnp.log(jnp.where(x > 0, x, 1)) + clock.log_scale for x in (whole, clock.age))
        if self.law.stationary:
            never = self.law.log_no_event(count, log_whole, *self.extras)
            log_mean_gap = self.law.log_clock(0 * log_whole, *self.extras)
            return Start(None, clock.log_scale - log_mean_gap, jnp.where(whole > 0, never, 0))
        never, waited = gaps(jnp.stack([log_whole, log_age]), *self.extras)[0]
        waited = jnp.where(clock.age > 0, waited, 0)
        return Start(clock.age, -waited, jnp.where(whole > 0, never, 0) - waited)

    def _by_rule(self, data: Data, size: int, depth: Array) -> Array:
        nodes = window_nodes(size, depth, _DIVISIONS.get(size, 1))
        columns, units, clock = data.columns, data.units, self._clock(data)
        count, log_share = columns["count"], jnp.asarray(leading(nodes.log_share, clock.window))

        def at_nodes(method: Any, length: Array) -> Array:
            values = method(
                count, jnp.log(jnp.where(length > 0, length, 1)) + clock.log_scale + log_share, *self.extras
            )
            return _continued(values, log_share) if self.law.scalar_extras else values

        kind, between = jnp.minimum(count, 2), at_nodes(self.law.log_nth_event, clock.window)
        if "unseen" in columns:
            kind = jnp.where(columns["unseen"], HOLE, kind)
            between = jnp.where(columns["unseen"], at_nodes(self.law.log_any_event, clock.window), between)
        steps = [Step(jnp.where(columns["time"] > 0, kind, 0), clock.window, between)]
        if "hole" in columns:
            kind = jnp.where(columns["hole"] > 0, HOLE, 0).astype(count.dtype)
            steps.insert(0, Step(kind, clock.hole, at_nodes(self.law.log_any_event, clock.hole)))
        extras = [jnp.broadcast_to(extra, jnp.broadcast_shapes(extra.shape, count.shape[-1:])) for extra in self.extras]
        gaps, holes = self.law.gap_law().function, "unseen" in columns or "hole" in columns
        quiet, masses = units.along_rows(
            lambda rows, counted: filtered(gaps, holes, nodes, counted, *rows),
            (units.first, steps, self._start(data, clock), clock.log_scale, extras),
        )
        if "asked" not in columns:
            return units.of_last(quiet)
        # An event adds 1 to the square of the count, and 2 more for each event after it.
        in_square = jnp.log1p(2 * jnp.exp(jnp.nan_to_num(at_nodes(self.law.log_events, clock.window), nan=-jnp.inf)))
        weighed = log_total(nodes, masses + jnp.where(columns["asked"] == ASKED["square"], in_square, 0))
        return units.of_last(jnp.where(columns["asked"] > 0, weighed, quiet))

    def estimate(self, data: Data) -> Estimate:
        """Two coarser rules check the value, since one may agree with it by chance."""
        still, seen = lax.stop_gradient(self), data._replace(columns=lax.stop_gradient(data.columns))
        coarser = self.sizes[self.sizes.index(self.size) - 1]
        depths = self._depth(coarser) * jnp.array([1, 0.9], self.log_rate.dtype)
        checks: Any = () if data.only == "value" else jax.vmap(partial(still._by_rule, seen, coarser))(depths)
        value = checks[0] if data.only == "checks" else self._by_rule(data, self.size, self._depth(self.size))
        return Estimate.of(value, *checks)

    def sample(self, key: Array, data: Data, latents: Mapping[str, Array]) -> Array:
        """For padded units. Gaps are drawn until they pass the last window."""
        gaps, clock, (key, first_key) = self.law.gap_law(), self._clock(data), jax.random.split(key)
        log_scale, age = clock.log_scale[..., :1], clock.age[..., :1]
        extras, ends = [data.units.of_first(x) for x in self.extras], jnp.cumsum(clock.hole + clock.window, axis=-1)

        def log_chance(key: Array) -> Array:
            return -jax.random.exponential(key, log_scale.shape, log_scale.dtype)

        if self.law.stationary:
            log_wait = log_time_with(lambda x: self.law.log_no_event(x, x, *extras), log_chance(first_key), (-30, 60))
        else:
            waited = -data.units.of_first(self._start(data, clock).log_factor)
            log_wait = gaps.log_time_with(log_chance(first_key) + waited, *extras)

        def add_event(state: tuple) -> tuple:
            key, event, counts, events = state
            key, own = jax.random.split(key)
            counts += ((event > ends - clock.window) & (event <= ends)).astype(counts.dtype)
            return key, event + jnp.exp(gaps.log_time_with(log_chance(own), *extras) - log_scale), counts, events + 1

        def is_unfinished(state: tuple) -> Array:
            return (state[1] <= ends[..., -1:]).any() & (state[3] < _MOST_EVENTS)

        first = jnp.maximum(jnp.exp(log_wait - log_scale) - age, jnp.finfo(age.dtype).tiny)
        _, event, counts, _ = loop(is_unfinished, add_event, (key, first, jnp.zeros_like(ends), 0), ends)
        return jnp.where(event > ends[..., -1:], counts, jnp.nan)

    @classmethod
    def reads(cls, law: Any, names: Collection[str]) -> tuple[str, ...]:
        wanted = {"log_nth_event": True, "log_any_event": "hole" in names or "unseen" in names}
        wanted |= {"log_no_event": law.stationary, "log_events": "asked" in names}
        return tuple(name for name, is_wanted in wanted.items() if is_wanted)

    @classmethod
    def span(cls, law: Any, columns: Mapping[str, Any], log_rates: tuple[Any, Any], extras: list[Any]) -> tuple:
        """From far inside the shortest window or hole, to the longest one, or a stationary unit's whole length."""
        slowest, fastest = (law.log_clock(own, *extras) for own in log_rates)
        time, hole = np.exp(columns["log_time"]), columns.get("hole", 0.0)
        shortest = np.log(np.where(hole > 0, np.minimum(hole, time), time)) + np.minimum(slowest, 0)
        shorter, longer = law.gap_law()(np.reshape([-20.0, -10.0], (2, 1, 1)), *extras)[1]
        depth = 26 / np.clip(np.where(shorter > -1e5, (longer - shorter) / 10, 1).min(), _LEAST_POWER, 1)
        lengths = np.exp(fastest) * (time + hole)
        if law.stationary:
            lengths = np.add.reduceat(lengths, np.flatnonzero(columns["first"]), axis=-1)
        longest = np.maximum(np.log(lengths.max(axis=-1, keepdims=True)), fastest.max(axis=-1, keepdims=True))
        return shortest.min(axis=-1, keepdims=True) - depth, longest
