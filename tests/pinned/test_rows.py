"""Rows that are independent. Each case's `pmf` is its formula, and gives [row, count]."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jwc

from .harness import COUNTS, Case, assert_close, assert_law
from .laws import draw_frailties, frailty_grid, gaps_of, rates

NEW = pd.DataFrame({"x": [-0.8, 0.1, 0.9], "t": [1.4, 0.3, 1.0], "age": [0.2, 1.1, 0.0], "shift": [0.5, 0, -0.4]})
TRUTH = {"Intercept": 0.7, "x": 0.4, "shape": 1.6}


class Rows(Case):
    """P(n) = E P°(n; t · speed(λu)), over the frailty u if the family has one."""

    family: str
    truth: ClassVar[dict] = TRUTH
    options: ClassVar[dict] = {}

    def speeds(self, params, rows):
        """[row, 1, frailty]"""
        rate = rates(params, rows)[:, None, None] * frailty_grid(params)[0]
        return gaps_of(self.family, params).speed(rate, self.options.get("stationary", False))

    def pmf(self, params, rows, counts):
        time = rows["t"].to_numpy()[:, None, None] * self.speeds(params, rows)
        return gaps_of(self.family, params).fresh(counts[..., None], time) @ frailty_grid(params)[1]

    def log_likelihoods(self, params, data):
        distinct = data.drop_duplicates()
        own = self.pmf(params, distinct, distinct[["y"]].to_numpy())[:, 0]
        return np.log(data.merge(distinct.assign(own=own), how="left")["own"])

    def simulate(self, rng):
        """Covariates take few values, so that the reference has few distinct rows to compute."""
        data = pd.DataFrame({"x": rng.choice([-1.0, 0.2, 1.0], 500), "t": rng.choice([0.6, 1.5], 500)})
        gaps = gaps_of(self.family, self.truth)
        rate = rates(self.truth, data) * draw_frailties(rng, self.truth, len(data))
        return data.assign(y=gaps.draw_counts(rng, data["t"] * gaps.speed(rate)))

    def fit_to(self, data):
        return jwc.fit("y ~ x", data, self.family, time="t", **self.options)

    def test_predictions(self, fit, params):
        assert_law(fit.predict, NEW, self.pmf(params, NEW, COUNTS), self.prediction_tolerance)


class TestFrailty(Rows):
    family = "weibull-gamma"
    truth: ClassVar = TRUTH | {"r": 3.0}


@pytest.mark.slow
class TestBursts(Rows):
    family = "weibull"
    truth: ClassVar = TRUTH | {"Intercept": 0.2, "shape": 0.7}


@pytest.mark.slow
class TestWeightsAndOffset(Rows):
    """A weight counts copies of a row, and is not in `loglikeobs`. An offset is added to log λ."""

    family = "weibull"
    options: ClassVar = {"weights": "copies", "offset": "shift"}

    def speeds(self, params, rows):
        rate = rates(params, rows) * np.exp(rows["shift"].to_numpy())
        return gaps_of(self.family, params).speed(rate[:, None, None])

    def total(self, params, data):
        return self.log_likelihoods(params, data) @ data["copies"]

    def simulate(self, rng):
        data = super().simulate(rng)
        return data.assign(copies=rng.integers(1, 4, len(data)), shift=rng.choice([-0.1, 0.3], len(data)))


class ExtraZeros(Rows):
    def zero(self, params, rows):
        """[row, 1]: logit π = γ₀ + γ₁ x."""
        return expit(params["zero:Intercept"] + params["zero:x"] * rows[["x"]].to_numpy())

    def simulate(self, rng):
        data = super().simulate(rng)
        return data.assign(y=data["y"] * (rng.random(len(data)) > expit(-1 + 0.5 * data["x"])))

    def test_the_zero_part(self, fit, params):
        assert_close(fit.predict(NEW, "zero"), self.zero(params, NEW)[:, 0], rtol=1e-12)


class TestInflation(ExtraZeros):
    """π [n = 0] + (1 − π) P(n)"""

    family = "weibull"
    options: ClassVar = {"inflation": "~ x"}

    def pmf(self, params, rows, counts):
        zero = self.zero(params, rows)
        return zero * (counts == 0) + (1 - zero) * super().pmf(params, rows, counts)


@pytest.mark.slow
class TestHurdle(ExtraZeros):
    """π at 0, and otherwise (1 − π) P(n) / (1 − P(0))."""

    family = "gamma"
    truth: ClassVar = TRUTH | {"Intercept": 1.3}
    options: ClassVar = {"hurdle": "~ x"}

    def pmf(self, params, rows, counts):
        zero = self.zero(params, rows)
        positive = super().pmf(params, rows, counts) / (1 - super().pmf(params, rows, np.array([0])))
        return np.where(counts == 0, zero, (1 - zero) * positive)


@pytest.mark.slow
class TestTruncation(Rows):
    """P(n) / (P(1) + … + P(6)), for n from 1 to 6."""

    family = "weibull"
    truth: ClassVar = TRUTH | {"Intercept": 1.3}
    options: ClassVar = {"min_count": 1, "max_count": 6}

    def pmf(self, params, rows, counts):
        seen = super().pmf(params, rows, np.arange(1, 7)).sum(axis=1, keepdims=True)
        return np.where((counts >= 1) & (counts <= 6), super().pmf(params, rows, counts) / seen, 0)

    def simulate(self, rng):
        return super().simulate(rng).query("1 <= y <= 6").reset_index(drop=True)


@pytest.mark.slow
class TestCensoring(Rows):
    """A flagged row has the chance 1 − P(0) − … − P(n − 1). Predictions are of the true count."""

    family = "weibull-gamma"
    truth: ClassVar = TRUTH | {"r": 3.0}
    options: ClassVar = {"censored": "at_least"}

    def log_likelihoods(self, params, data):
        distinct = data[["x", "t"]].drop_duplicates().reset_index(drop=True)
        place = data.merge(distinct.reset_index(), how="left")["index"]
        counts, seen = np.arange(data["y"].max() + 1), data[["y"]].to_numpy()
        pmf = self.pmf(params, distinct, counts)[place]
        exactly, fewer = (pmf * (counts == seen)).sum(axis=1), (pmf * (counts < seen)).sum(axis=1)
        return pd.Series(np.log(np.where(data["at_least"], 1 - fewer, exactly)))

    def simulate(self, rng):
        data = super().simulate(rng)
        limit = rng.choice([2, 4, 99], len(data))
        return data.assign(y=np.minimum(data["y"], limit), at_least=data["y"] >= limit)


class Aged(Rows):
    """P(n | a) = E[the chance that a gap lasts to a, and that n events follow] / E S(a), each over the frailty."""

    options: ClassVar = {"age": "age"}

    def pmf(self, params, rows, counts):
        gaps, weights, speed = gaps_of(self.family, params), frailty_grid(params)[1], self.speeds(params, rows)
        time, age = (rows[name].to_numpy()[:, None, None] * speed for name in ("t", "age"))
        return (gaps.aged(counts[..., None], time, age) @ weights) / (gaps.sf(age) @ weights)

    def simulate(self, rng):
        """Each row has one of three ages, and a count that is drawn from the reference's law."""
        cells = pd.DataFrame({"x": [-1.0, 1.0] * 3, "t": [1.5, 1.5, 0.6] * 2, "age": np.repeat([0.0, 0.3, 0.9], 2)})
        below = self.pmf(self.truth, cells, COUNTS[:25]).cumsum(axis=1)
        cell = rng.integers(len(cells), size=500)
        counts = (below[cell] < rng.random((len(cell), 1))).sum(axis=1)
        return cells.iloc[cell].reset_index(drop=True).assign(y=counts)


@pytest.mark.slow
class TestAge(Aged):
    family = "gamma"
    truth: ClassVar = TRUTH | {"Intercept": 1.3, "shape": 2.5}


@pytest.mark.slow
class TestAgeWithFrailty(Aged):
    traced = False
    family = "weibull-gamma"
    truth: ClassVar = TRUTH | {"r": 3.0}


class Stationary(Rows):
    """The stationary law, averaged over a frailty that multiplies the mean."""

    options: ClassVar = {"stationary": True}

    def pmf(self, params, rows, counts):
        time = rows["t"].to_numpy()[:, None, None] * self.speeds(params, rows)
        return gaps_of(self.family, params).stationary(counts[..., None], time) @ frailty_grid(params)[1]

    def simulate(self, rng):
        """The events in the window that follows a long run."""
        data = pd.DataFrame({"x": rng.choice([-1.0, 1.0], 500), "t": rng.choice([0.4, 1.5], 500)})
        gaps = gaps_of(self.family, self.truth)
        rate = rates(self.truth, data) * draw_frailties(rng, self.truth, len(data))
        time = data["t"].to_numpy() * gaps.speed(rate, stationary=True)
        events = gaps.draw(rng, (len(data), 100)).cumsum(axis=1) - 20
        return data.assign(y=((events > 0) & (events <= time[:, None])).sum(axis=1))


@pytest.mark.slow
class TestStationary(Stationary):
    family = "gamma"
    truth: ClassVar = TRUTH | {"shape": 2.5}


@pytest.mark.slow
class TestStationaryWithFrailty(Stationary):
    traced = False
    family = "weibull-gamma"
    truth: ClassVar = TRUTH | {"Intercept": 0.3, "shape": 2.0, "r": 6.0}
