"""Windows of one process, in which the gap in progress carries over from each to the next.

The process runs on a clock whose speed is each row's own. A row's "hole" column is the unseen time before its window,
and a unit's first row may have an "age". The filter is run with ever more nodes, until two rules agree.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from jwc._kernels.age_filter import HOLE, Lengths
from jwc._kernels.frailty import log_frailty, positive_spread
from jwc._kernels.hermite import last_coefficients, nodes_around
from jwc._kernels.special import log1p_over
from jwc._kernels.window_nodes import window_nodes
from jwc._laws.base import Law, pytree
from jwc._laws.interpolated import Interpolated
from jwc._laws.poisson import PoissonLaw
from jwc._laws.stationary import Stationary
from jwc._programs.arrays import log_sum, picked, still
from jwc._programs.derivatives import from_parts, parts_of
from jwc._programs.jets import variables

from .independent import Columns, Sampler
from .panel import draw_log_frailty
from .process import draw_counts
from .steps import Steps, run_filter, without_memory
from .tied import Whole

_SIZES = 14, 20, 30, 46, 72, 112, 180, 270  # nodes across a window
_DIVISIONS = 1, 1, 1, 1, 1, 6, 8, 12  # of the steps between them, for the narrow peaks of unlikely counts
# For so few steps, a larger program that serves several sizes costs less than compiling each.
_FEW_STEPS, _ROOMS = 300, (30, 30, 30, 72, 72, 112, 180, 270)
_FRAILTY_SIZES = np.array([8, 12, 24, 36, 60, 96, 96, 96, 96])
_AGREEMENT = 5e-5  # of two rules' log-likelihoods. The finer one's error is tens of times smaller.
_RELATIVE = 1e-6, 1e-7  # or this share of their size. Rules that divide their steps near a narrow peak more slowly.
_OF_SLOPES = 20.0  # times as much, for their slopes
_RESOLVED = 2e-6  # times the cube of its size: the `last_coefficients` of a frailty's rule that need not grow


class _Rule(NamedTuple):
    """Of each unit."""

    size: np.ndarray  # its place among the `_SIZES`
    frailty_size: np.ndarray  # and among the `_FRAILTY_SIZES`
    mode: np.ndarray  # of its standardised log-frailty
    curvature: np.ndarray
    power: float  # of the time, as which the chance of a short gap grows


class _Process(NamedTuple):
    """Of each unit, at a frailty of 1. The last two are jets in the predictors of its first row."""

    steps: Steps
    age: np.ndarray  # on the clock
    extras: list[Any]
    spread: Any


@pytree
class Windows(Whole):
    rows_in_unit: ClassVar[None] = None
    has_posterior: ClassVar[bool] = True
    always_compiled: ClassVar[bool] = True
    refusal: ClassVar[str] = (
        "the filter over a sequence cannot vouch for such extreme counts or gaps. It is made for counts to about 50, "
        "and for Weibull shapes from about 0.4 to 5"
    )
    noise: ClassVar[float] = 2e-4
    nodes_per_row: ClassVar[int] = 400

    @property
    def _start(self) -> Law:
        """The law of a unit's first window."""
        return self.law.inner  # type: ignore[attr-defined]

    @property
    def _fresh(self) -> Law:
        return Interpolated(self._start.inner) if isinstance(self._start, Stationary) else self.law

    def log_speed(self, columns: Columns, predictors: Sequence[Any]) -> Any:
        """Of each row's clock, at a frailty of 1."""
        return self.law.log_clock(predictors[0] + columns["offset"], *self.extras(predictors[1:])[: self.counts_extras])

    def _first_rule(self, process: _Process) -> _Rule:
        """As if a unit's events were evenly spaced, which would leave its frailty a gamma law."""
        steps, extras, gaps = process.steps, list(map(still, process.extras)), self.law.gap_law()
        short = gaps(np.array([[-20.0], [-10.0]]), *extras)[1]
        power, zeros = float(np.clip(np.nanmin(short[1] - short[0]) / 10, 0.1, 1)), np.zeros(len(process.age), int)
        rule = _Rule(zeros, zeros.copy(), 0.0 * zeros, 1.0 + zeros, 2.0 ** (np.floor(2 * np.log2(power + 1e-3)) / 2))
        if not self.own_extras:
            return rule
        rule.frailty_size[:] = len(steps.kind) <= _FEW_STEPS
        spread, shape = still(process.spread), extras[0] if extras else 1.0
        events = steps.add_up(np.maximum(steps.kind, 0))
        seen = steps.add_up(steps.empty + steps.length * (steps.kind > 0)) + process.age
        hazard = (
            (events + 1) * (seen / (events + 1)) ** shape * (1 + 0.4 * np.minimum(shape - 1, 1) * events / (events + 1))
        )
        variance = (spread * np.where(isinstance(self._start, Stationary), shape, 1)) ** 2
        mode = (np.log1p(events * variance) - np.log1p(hazard * variance)) / np.sqrt(variance)
        return rule._replace(mode=mode, curvature=1 + events * variance)

    def _by_rule(self, process: _Process, rule: _Rule, chosen: np.ndarray) -> tuple[Any, np.ndarray, Any, np.ndarray]:
        """For units that have the same sizes: their log-likelihoods as jets, the slopes of those in the steps' two
        lengths and in the age, and the frailty's nodes with their shares."""
        steps, size = process.steps.of_units(chosen), rule.size[chosen][0]
        extras = [picked(extra, chosen.shape, chosen) for extra in process.extras]
        x: Any = np.zeros((1, chosen.sum()))
        log_prior = log_scale = x
        if self.own_extras:
            spread, frailties = (
                picked(process.spread, chosen.shape, chosen),
                _FRAILTY_SIZES[rule.frailty_size[chosen][0]],
            )
            x, log_weights = nodes_around(rule.mode[chosen], rule.curvature[chosen], still(spread) + x[0], frailties)
            log_scale = self.law.log_clock(spread * x, *extras) - self.law.log_clock(np.zeros(()), *extras)
            asked = {"frailty": 1, "frailty squared": 2}.get(str(self.query), 0)
            log_prior = log_frailty(x, spread) + log_weights + asked * spread * x

        def by_step(values: Any) -> np.ndarray:
            return (still(values) + 0 * x[0])[..., steps.unit]

        lengths = Lengths(
            steps.empty, steps.length, by_step(process.age[chosen]), by_step(log_scale), tuple(map(by_step, extras))
        )
        if isinstance(self._start, PoissonLaw):
            values, slopes = without_memory(steps, lengths, self.query == "square")
        else:
            room = _SIZES[size] if len(steps.kind) > _FEW_STEPS else _ROOMS[size]
            nodes = window_nodes(_SIZES[size], (14 + min(2 * size, 4 + size)) / rule.power, room, _DIVISIONS[size])
            values, slopes = run_filter(self._start, self._fresh, steps, lengths, nodes, self.query == "square")
        parts = [steps.add_up(np.asarray(own)) for own in (values, slopes.log_scale, *slopes.extras)]
        terms = from_parts(parts, [log_scale, *extras]) + log_prior
        total = log_sum(terms)
        shares = np.exp(still(terms) - still(total))
        weights = shares[:, steps.unit]
        return total, np.where(weights > 0, weights * slopes[:3], 0).sum(axis=1), x, shares

    def _recentre(self, process: _Process, rule: _Rule, chosen: np.ndarray, x: np.ndarray, shares: np.ndarray) -> None:
        """To the gamma law that has the frailty's posterior mean and variance, with more nodes if it needs them."""
        spread = picked(still(process.spread), chosen.shape, chosen)
        excess = np.expm1(spread * x) / spread
        mean = (shares * excess).sum(axis=0)
        curvature = (1 + spread * mean) ** 2 / (shares * (excess - mean) ** 2).sum(axis=0)
        known, old = np.isfinite(mean), rule.curvature[chosen]
        rule.mode[chosen] = np.where(known, np.log1p(spread * mean) / spread, rule.mode[chosen])
        rule.curvature[chosen] = np.where(known, np.clip(curvature, old / 4, 4 * old), old)
        rule.frailty_size[chosen] += (last_coefficients(shares) > _RESOLVED * len(x) ** 3) | (rule.size[chosen] == 0)

    def _run(self, process: _Process, rule: _Rule, pending: np.ndarray, into: tuple[np.ndarray, np.ndarray]) -> _Rule:
        """Fill in [part, unit] and [length, step] for the pending units, and give the next rule for them."""
        keys, finer = rule.size * len(_FRAILTY_SIZES) + rule.frailty_size, deepcopy(rule)
        for chosen in (pending & (keys == key) for key in np.unique(keys[pending])):
            total, into[1][:, chosen[process.steps.unit]], x, shares = self._by_rule(process, rule, chosen)
            into[0][:, chosen] = np.broadcast_arrays(*parts_of(total, len(into[0]) - 1, 1))
            if self.own_extras:
                self._recentre(process, finer, chosen, x, shares)
        return finer._replace(size=rule.size + pending)

    def _refined(self, process: _Process, into: tuple[np.ndarray, np.ndarray]) -> _Rule:
        """Run ever finer rules. The one returned is each unit's last but one, which serves for a Hessian."""
        coarse = deepcopy(rule := self._first_rule(process))
        pending, steps, found = np.ones(len(process.age), bool), process.steps, np.full((), np.nan)
        for division in _DIVISIONS:
            finer, before = self._run(process, rule, pending, into), found
            # Two values can agree by chance, but hardly their slopes as well.
            found = np.vstack([into[0], steps.add_up(into[1][0] * steps.empty + into[1][1] * steps.length)])
            allowed = np.maximum(_AGREEMENT, _RELATIVE[division > 1] * abs(found[0]))
            allowed = allowed * np.where(np.arange(len(found)), _OF_SLOPES, 1)[:, None]
            pending &= ~(abs(found - before) < allowed).all(axis=0)
            if not pending.any():
                break
            for old, new in zip(coarse[:-1], rule[:-1], strict=True):
                np.copyto(old, new, where=pending)
            rule = finer
        into[0][:, pending] = np.nan
        return coarse

    def slopes(
        self, columns: Columns, predictors: Sequence[Any], memory: Any = None, nearby: bool = False
    ) -> tuple[np.ndarray, Any]:
        units, count, own = self.units(columns), columns["count"], variables(predictors, 1)
        asked, zeros, log_speed = columns.get("query", 0 * count) > 0, 0 * count, self.log_speed(columns, own)
        # Each row is a hole and then a window. One that asks for a moment is unseen; one for the frailty is nothing.
        of_counts, speed = self.query in ("mean", "square"), np.exp(still(log_speed))
        time = np.column_stack([columns["hole"], np.exp(columns["log_time"]) + zeros]) * speed[:, None]
        time[asked & (self.query is not None) & (not of_counts)] = 0
        kind = np.column_stack([zeros + HOLE, np.where(asked & (self.query is not None), HOLE, count)]) * (time > 0)
        weighs = np.bincount(units.number, (asked & of_counts) | (columns.get("censored", zeros) * count > 0)) > 0
        steps, step = Steps.of(np.repeat(units.number, 2), kind.ravel(), time.ravel(), weighs)
        extras = [picked(extra, count.shape, units.first) for extra in self.extras(own[1:])]
        age, spread = (
            (columns.get("age", zeros) * speed)[units.first],
            positive_spread(extras.pop()) if self.own_extras else None,
        )
        process = _Process(steps, age, extras, spread)

        of_units, by_step = into = np.full((1 + len(own), len(age)), np.nan), np.zeros((3, len(steps.kind)))
        if nearby:
            self._run(process, memory, np.ones(len(age), bool), into)
        else:
            memory = self._refined(process, into)
        in_empty, in_length, in_age = by_step
        in_speed = (
            (np.where(kind.ravel() == 0, in_empty[step], in_length[step]) * time.ravel()).reshape(-1, 2).sum(axis=1)
        )
        in_speed[units.first] += steps.add_up(in_age) * age
        found = np.asarray(units.on_first(of_units))
        found[1:] += in_speed * np.array(np.broadcast_arrays(*parts_of(log_speed, len(own), 1)))[1:]
        if age.any():
            # The record is conditional on the wait so far.
            log_age = log_speed[units.first] + np.log(np.where(age > 0, columns["age"][units.first], 1))
            hazard: Any = np.where(age > 0, -self.law.gap_law()(log_age, *extras)[0], 0)
            hazard = hazard if spread is None else log1p_over(hazard, spread * spread)
            found[:, units.first] += np.broadcast_arrays(*parts_of(hazard, len(own), 1))
        return found, memory

    def draw(self, sampler: Sampler, columns: Columns, predictors: Sequence[Any], rng: Generator) -> np.ndarray:
        extras, rate = self.extras(predictors[1:]), predictors[0]
        if self.own_extras:
            rate = rate + draw_log_frailty(columns["unit"], extras[-1], rng)
        if self.own_extras and "age" in columns:
            # A long wait so far lowers the frailty. Only a unit's first row has an age.
            shape = extras[0] if self.counts_extras else 1.0
            hazard = np.nan_to_num(np.exp(predictors[0] + columns["offset"]) * columns["age"] ** shape)
            rate = rate - np.log1p(extras[-1] ** 2 * np.bincount(columns["unit"], hazard)[columns["unit"]])
        speed = np.exp(self.log_speed(columns, [rate, *predictors[1:]]))
        return draw_counts(self._start, columns, speed, extras[: self.counts_extras], rng)
