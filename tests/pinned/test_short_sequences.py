"""Sequences with a free shape, whose units have at most two events.

On the clock, a record that ends at T has the likelihood

    S₁(T),    ∫ f₁(s) S(T − s) ds,    or    ∫∫ f₁(s) f(s′ − s) S(T − s′) ds′ ds,

with each event's time in its own window, and averaged over the frailty if there is one. The first gap is an ordinary
one at a fresh start. At the age a it has f₁(s) = f(a + s) / E S(a), and at a stationary start f₁(s) = S(s) / μ.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import jwc

from .harness import COUNTS, Case, assert_law, assert_table, normalised, on_first_rows
from .laws import NODES, RESTS, WEIGHTS, draw_frailties, frailty_grid, frailty_table, gaps_of, rates, tanh_sinh

pytestmark = pytest.mark.slow

FRAILTY_STEP = 0.25  # two events leave a broad posterior, so a coarse grid serves
DESIGNS = [
    pd.DataFrame({"start": [0.0, 0.5, 1.25], "t": [0.5, 0.75, 0.5], "x": [-1.0, 0.5, -0.5], "age": 0.2}),
    pd.DataFrame({"start": [2.0, 2.25, 2.75], "t": [0.25, 0.5, 1.0], "x": [1.0, 0.0, 0.8], "age": 0.5}),
]


@dataclass
class Paths:
    """The nodes of the integral over the events so far. Each array is [frailty, node]."""

    weight: np.ndarray  # with the densities of the whole gaps
    age: np.ndarray  # of the gap in progress
    pdf: Callable  # of that gap
    sf: Callable

    def by_frailty(self):
        return (self.weight * self.sf(self.age)).sum(axis=1)

    def through(self, gaps, count, time):
        """After a window with `count` events, each of which adds a dimension to the integral."""
        nodes, rests, weights = tanh_sinh(0.2)
        paths, left = self, time[:, None] * np.ones_like(self.age)
        for _ in range(count):
            density = paths.pdf(paths.age[..., None] + left[..., None] * nodes)
            weight = ((paths.weight * left)[..., None] * weights * density).reshape(len(time), -1)
            left = (left[..., None] * rests).reshape(len(time), -1)
            paths = Paths(weight, np.zeros_like(left), gaps.pdf, gaps.sf)
        return Paths(paths.weight, paths.age + left, paths.pdf, paths.sf)

    def next_window(self, gaps, time):
        """[count]: no event, or a first one at some node and then a fresh window's count."""
        none = self.through(gaps, 0, time).by_frailty().sum()
        density = self.pdf(self.age[..., None] + time[:, None, None] * NODES)
        first = (self.weight[..., None] * density).sum(axis=1) * time[:, None] * WEIGHTS
        others = gaps.fresh(COUNTS[:-1, None, None], time[:, None] * RESTS)
        return np.append(none, (first * others).sum(axis=(1, 2))) / self.by_frailty().sum()


class ShortSequence(Case):
    units_by: ClassVar = ["id"]
    family: str
    truth: ClassVar[dict]
    stationary = False
    aged = False

    # These are set by jwc's filter, whose stated accuracy is 1e-5 for each window.
    unit_tolerance = 1e-6
    total_tolerance = 1e-4  # the weights add up to about 1,000 units
    maximum_tolerance = 1e-5
    error_tolerance = 1e-4
    prediction_tolerance = 1e-5

    def speeds(self, params, rows, frailty):
        """[row, frailty]"""
        return gaps_of(self.family, params).speed(rates(params, rows)[:, None] * frailty, self.stationary)

    def start(self, params, rows):
        gaps = gaps_of(self.family, params)
        frailty, weights = frailty_grid(params, FRAILTY_STEP)
        age = rows["age"].iloc[0] * self.aged * self.speeds(params, rows, frailty)[0]
        if self.stationary:
            return Paths(weights[:, None], age[:, None], lambda gap: gaps.sf(gap) / gaps.mean, gaps.stationary_sf)
        return Paths(weights[:, None] / (weights @ gaps.sf(age)), age[:, None], gaps.pdf, gaps.sf)

    def record(self, params, rows):
        """The paths at the end of one unit's rows."""
        paths = self.start(params, rows)
        speeds = self.speeds(params, rows, frailty_grid(params, FRAILTY_STEP)[0])
        for row, speed in zip(rows.itertuples(), speeds, strict=True):
            paths = paths.through(gaps_of(self.family, params), row.y, row.t * speed)
        return paths

    def joint(self, params, data):
        """[unit, frailty]"""
        return np.array([self.record(params, rows).by_frailty() for _, rows in data.groupby("id")])

    def log_likelihoods(self, params, data):
        return on_first_rows(np.log(self.joint(params, data).sum(axis=1)), data["id"])

    def total(self, params, data):
        return self.log_likelihoods(params, data) @ data["copies"]

    def draw_counts(self, rng, design, size):
        """[unit, window]. A stationary process has run for long, and an aged one has had no event since its age."""
        speeds = self.speeds(self.truth, design, draw_frailties(rng, self.truth, size)).T
        before = 20 if self.stationary else design["age"].iloc[0] * self.aged * speeds[:, :1]
        events = gaps_of(self.family, self.truth).draw(rng, (size, 60)).cumsum(axis=1) - before
        ends = (speeds * design["t"].to_numpy()).cumsum(axis=1)
        so_far = ((events[:, None] > 0) & (events[:, None] <= ends[..., None])).sum(axis=2)
        return np.diff(so_far, prepend=0)[self.stationary | (events[:, 0] > 0)]

    def simulate(self, rng):
        """A unit is watched until its second event, and left out if that window has a third.

        Units with the same record are one unit with a weight.
        """
        units = []
        for design in DESIGNS:
            records = Counter()
            for counts in self.draw_counts(rng, design, 600):
                earlier = counts.cumsum() - counts
                records[tuple(counts[earlier < 2])] += 1
            for counts, copies in sorted(records.items()):
                if sum(counts) <= 2:
                    units.append(design[: len(counts)].assign(id=len(units), y=counts, copies=copies))
        return pd.concat(units, ignore_index=True)

    def fit_to(self, data):
        start = {"stationary": self.stationary, "age": "age" if self.aged else None}
        return jwc.fit("y ~ x", data, self.family, "t", weights="copies", groups="id", window_start="start", **start)

    def test_forecasts(self, fit, params, data):
        """For units with no event, one and two, and for a new unit. Each window opens where its record ends."""
        events = data.groupby("id")["y"].sum()
        known = [events.index[events == count][-1] for count in (0, 1, 2)]
        rows = pd.DataFrame({"id": [*known, -1], "x": [0.6, -0.7, 0.1, 0.3], "t": [0.5, 1.5, 1.0, 0.8], "age": 0.4})
        pasts = [*(self.record(params, data[data["id"] == unit]) for unit in known), self.start(params, rows[3:])]
        times = rows[["t"]].to_numpy() * self.speeds(params, rows, frailty_grid(params, FRAILTY_STEP)[0])
        gaps = gaps_of(self.family, params)
        pmf = np.array([past.next_window(gaps, time) for past, time in zip(pasts, times, strict=True)])
        assert_law(fit.forecast, rows, pmf, self.prediction_tolerance)

    def test_a_prediction_is_for_a_new_units_first_window(self, fit, params):
        row = pd.DataFrame({"x": [0.3], "t": [0.8], "age": [0.4]})
        time = 0.8 * self.speeds(params, row, frailty_grid(params, FRAILTY_STEP)[0])[0]
        pmf = self.start(params, row).next_window(gaps_of(self.family, params), time)
        assert_law(fit.predict, row, pmf[None], self.prediction_tolerance)


class TestBursts(ShortSequence):
    family = "weibull"
    truth: ClassVar = {"Intercept": -0.7, "x": 0.4, "shape": 0.6}


class TestGammaGapsAtAnAge(ShortSequence):
    test_the_model_in_a_jax_program = None  # as in longer sequences
    family = "gamma"
    truth: ClassVar = {"Intercept": 0.3, "x": 0.4, "shape": 1.7}
    aged = True


class WithFrailty(ShortSequence):
    traced = False
    family = "weibull-gamma"
    truth: ClassVar = {"Intercept": -0.7, "x": 0.4, "shape": 1.8, "r": 1.5}

    def test_posterior(self, fit, params, data):
        expected = frailty_table(frailty_grid(params, FRAILTY_STEP)[0], normalised(self.joint(params, data)))
        assert_table(fit.posterior(), expected, self.prediction_tolerance)


class TestFrailtyAndAge(WithFrailty):
    test_the_model_in_a_jax_program = None  # as in longer sequences
    aged = True


class TestFrailtyAndStationaryStart(WithFrailty):
    stationary = True
