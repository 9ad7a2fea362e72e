"""Sequences with gamma gaps of a whole shape k, for which any record has an exact likelihood.

Such gaps end at every k-th tick of a Poisson process, so the state is the phase: the ticks since the last event. In a
time t on the clock, the chance of n events and of passing from phase i to phase j is

    M(n)ᵢⱼ = Poisson(kn + j − i; t).

A hole has Σ M(n), at the speed of the row that follows it. The likelihood is start · M ⋯ M · 1, averaged over the
frailty if there is one. A stationary start is uniform. A start at the age a is Poisson(j; a), over its average total.
"""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jwc

from .harness import COUNTS, Case, assert_law, assert_table, normalised
from .laws import Gamma, draw_frailties, frailty_grid, frailty_table, rates

UNITS = 30


def poisson(ticks, time):
    whole = np.maximum(ticks, 0)
    return (ticks >= 0) * np.exp(special.xlogy(whole, time) - time - special.gammaln(whole + 1))


class Chain(Case):
    units_by: ClassVar = ["id"]
    family = "gamma"
    phases = 3
    fixed: ClassVar = {"shape": 3.0}
    truth: ClassVar = {"Intercept": 1.5, "x": 0.4}
    stationary = False
    aged = False

    # The reference is exact. These are set by jwc's filter, whose stated accuracy is 1e-5 for each window.
    unit_tolerance = 1e-5
    total_tolerance = 1e-5
    maximum_tolerance = 1e-5
    error_tolerance = 1e-4
    prediction_tolerance = 1e-5

    def speeds(self, params, rows):
        """[row, frailty]"""
        return Gamma(self.phases).speed(rates(params, rows)[:, None] * frailty_grid(params)[0], self.stationary)

    def moves(self, counts, time):
        """M, as [count, frailty, i, j]."""
        phase = np.arange(self.phases)
        ticks = self.phases * np.reshape(counts, (-1, 1, 1, 1)) + phase - phase[:, None]
        return poisson(ticks, time[:, None, None])

    def start(self, params, rows):
        """[frailty, phase], for the unit whose windows these are."""
        age = rows["age"].iloc[0] * self.aged * self.speeds(params, rows)[0]
        phases = np.ones(self.phases) if self.stationary else poisson(np.arange(self.phases), age[:, None])
        state = frailty_grid(params)[1][:, None] * phases
        return state / state.sum()

    def after(self, state, counts, time):
        """[count, frailty, phase]"""
        return np.einsum("fi,cfij->cfj", state, self.moves(counts, time))

    def unseen(self, state, time):
        """With one phase there is nothing to lose track of, however many events a large frailty brings."""
        return state if self.phases == 1 else self.after(state, COUNTS, time).sum(axis=0)

    def states(self, params, data):
        """For each unit, the chance of its counts and of each [frailty, phase] at the end of its record."""
        states = {}
        for unit, rows in data.sort_values("start").groupby("id"):
            state, now = self.start(params, rows), rows["start"].iloc[0]
            for row, speed in zip(rows.itertuples(), self.speeds(params, rows), strict=True):
                state = self.unseen(state, (row.start - now) * speed)
                state = self.after(state, row.y, row.t * speed)[0]
                now = row.start + row.t
            states[unit] = state
        return states

    def log_likelihoods(self, params, data):
        values = pd.Series(0.0, data.index)
        first_rows = data.groupby("id")["start"].idxmin()
        values[first_rows] = np.log([state.sum() for state in self.states(params, data).values()])
        return values

    def future(self, params, state, now, rows):
        """[row, count], for successive windows of one unit, none of whose counts is known."""
        state, pmf = state / state.sum(), []
        for row, speed in zip(rows.itertuples(), self.speeds(params, rows), strict=True):
            state = self.unseen(state, (row.start - now) * speed)
            pmf.append(self.after(state, COUNTS, row.t * speed).sum(axis=(1, 2)))
            state, now = self.unseen(state, row.t * speed), row.start + row.t
        return np.array(pmf)

    def simulate(self, rng):
        """Shuffled windows of two lengths, with holes and a covariate that changes."""
        rows = []
        for unit, frailty in enumerate(draw_frailties(rng, self.truth, UNITS)):
            now, age, phase = float(rng.integers(10)), rng.uniform(0.1, 0.6), 0
            for window in range(rng.integers(2, 7)):
                x, time, hole = rng.uniform(-1, 1), rng.choice([0.5, 1.0]), 0.75 * (window > 0 and rng.random() < 0.3)
                rate = frailty * np.exp(self.truth["Intercept"] + self.truth["x"] * x)
                phase = (phase + rng.poisson(rate * hole)) % self.phases
                count, phase = divmod(phase + rng.poisson(rate * time), self.phases)
                rows.append({"id": unit, "start": now + hole, "t": time, "x": x, "age": age, "y": count})
                now += hole + time
        return pd.DataFrame(rows).sample(frac=1, random_state=0).reset_index(drop=True)

    def fit_to(self, data):
        start = {"stationary": self.stationary, "age": "age" if self.aged else None}
        return jwc.fit("y ~ x", data, self.family, "t", groups="id", window_start="start", fixed=self.fixed, **start)

    def windows(self, unit, start):
        """Two that touch, and a third after a hole."""
        starts = start + np.array([0, 0.5, 1.75])
        return pd.DataFrame({"id": unit, "start": starts, "t": [0.5, 1.0, 0.75], "x": [0.6, -0.7, 0.1], "age": 0.4})

    def test_forecasts(self, fit, params, data):
        """One unit goes on at once, another after a hole, and a third is new."""
        states, ends = self.states(params, data), (data["start"] + data["t"]).groupby(data["id"]).max()
        rows = [self.windows(3, ends[3]), self.windows(11, ends[11] + 0.25), self.windows(UNITS, 2.0)]
        pmf = [
            self.future(params, states[3], ends[3], rows[0]),
            self.future(params, states[11], ends[11], rows[1]),
            self.future(params, self.start(params, rows[2]), 2.0, rows[2]),
        ]
        assert_law(fit.forecast, pd.concat(rows, ignore_index=True), np.vstack(pmf), self.prediction_tolerance)

    def test_predictions_follow_a_process_from_its_start(self, fit, params):
        rows = self.windows(3, 2.0)
        pmf = self.future(params, self.start(params, rows), 2.0, rows)
        assert_law(fit.predict, rows, pmf, self.prediction_tolerance)


@pytest.mark.slow
class TestAge(Chain):
    """A third of the units start a fresh gap."""

    traced = False
    aged = True

    def simulate(self, rng):
        return super().simulate(rng).assign(age=lambda data: data["age"] * (data["id"] % 3 > 0))


@pytest.mark.slow
class TestStationaryStart(Chain):
    test_the_model_in_a_jax_program = None  # as with a frailty, in short sequences
    stationary = True


class TestFrailtyAndAge(Chain):
    """Exponential gaps have one phase. The age still tells of the frailty."""

    family = "negbin"
    phases = 1
    fixed: ClassVar = {}
    truth: ClassVar = {"Intercept": 0.5, "x": 0.4, "r": 3.0}
    aged = True

    # With no gap to carry over, the filter is exact.
    unit_tolerance = 1e-9
    total_tolerance = 1e-8
    maximum_tolerance = 1e-6
    prediction_tolerance = 1e-9

    def test_posterior(self, fit, params, data):
        joint = np.array([state.sum(axis=1) for state in self.states(params, data).values()])
        expected = frailty_table(frailty_grid(params)[0], normalised(joint))
        expected["rate"] = expected["frailty"] * pd.Series(rates(params, data)).groupby(data["id"]).mean()
        assert_table(fit.posterior(), expected, self.prediction_tolerance)
