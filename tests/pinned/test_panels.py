"""Panels. A unit's rows share a frailty u ~ Gamma(r, r), and are independent given it.

    L = E Π P(yᵢ | u),    P(a new count is n | the unit's rows) = E[P(n | u) Π P(yᵢ | u)] / L

Each case's `given_frailty` is P(n | u).
"""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jwc

from .harness import COUNTS, Case, assert_law, assert_table, normalised, on_first_rows, product_by_unit
from .laws import draw_frailties, frailty_grid, frailty_table, gaps_of, rates

UNITS = 60
TRUTH = {"Intercept": 0.6, "x": 0.4, "shape": 1.6, "r": 3.0}
# The last is a unit that the fit has not seen.
NEW = pd.DataFrame({"id": [7, 0, 7, 31, UNITS], "x": [-0.8, 0.1, 0.5, 0.9, 0.3], "t": [1.4, 0.3, 1.0, 0.7, 0.8]})


class Panel(Case):
    units_by: ClassVar = ["id"]
    family: str
    options: ClassVar[dict] = {}

    def given_frailty(self, params, rows, counts):
        """[row, count, frailty]"""
        gaps = gaps_of(self.family, params)
        speed = gaps.speed(rates(params, rows)[:, None, None] * frailty_grid(params)[0])
        return gaps.fresh(counts[..., None], rows["t"].to_numpy()[:, None, None] * speed)

    def observed(self, params, data):
        """[row, frailty]: the chance of what each row records."""
        return self.given_frailty(params, data, data[["y"]].to_numpy())[:, 0]

    def joint(self, params, data):
        """[unit, frailty]"""
        return frailty_grid(params)[1] * product_by_unit(self.observed(params, data), data["id"])

    def log_likelihoods(self, params, data):
        return on_first_rows(np.log(self.joint(params, data).sum(axis=1)), data["id"])

    def frailty_weights(self, params, data, rows):
        """[row, frailty]: the posterior of each row's unit, or the prior if the unit is new."""
        posteriors, prior = normalised(self.joint(params, data)), frailty_grid(params)[1]
        return np.vstack([posteriors, prior])[rows["id"]]

    def forecast(self, params, data, rows):
        """[row, count]"""
        weights = self.frailty_weights(params, data, rows)
        return np.einsum("rcf,rf->rc", self.given_frailty(params, rows, COUNTS), weights)

    def simulate(self, rng):
        """Units have from one to six rows, which are not adjacent."""
        unit = rng.permutation(np.arange(UNITS).repeat(rng.integers(1, 7, UNITS)))
        data = pd.DataFrame({"id": unit, "x": rng.uniform(-1, 1, len(unit)), "t": rng.uniform(0.6, 1.5, len(unit))})
        gaps = gaps_of(self.family, TRUTH)
        rate = rates(TRUTH, data) * draw_frailties(rng, TRUTH, UNITS)[unit]
        return data.assign(y=gaps.draw_counts(rng, data["t"] * gaps.speed(rate)))

    def fit_to(self, data):
        return jwc.fit("y ~ x", data, self.family, time="t", groups="id", **self.options)

    def test_posterior(self, fit, params, data):
        expected = frailty_table(frailty_grid(params)[0], normalised(self.joint(params, data)))
        expected["rate"] = expected["frailty"] * pd.Series(rates(params, data)).groupby(data["id"]).mean()
        assert_table(fit.posterior(), expected, self.prediction_tolerance)

    def test_forecasts(self, fit, params, data):
        assert_law(fit.forecast, NEW, self.forecast(params, data, NEW), self.prediction_tolerance)

    def test_predictions_are_for_a_new_unit(self, fit, params, data):
        assert_law(fit.predict, NEW, self.forecast(params, data, NEW.assign(id=UNITS)), self.prediction_tolerance)


@pytest.mark.slow
class TestNegbin(Panel):
    family = "negbin"

    def test_a_forecast_without_rows_has_each_units_last_covariates(self, fit, params, data):
        last = data.groupby("id", as_index=False).last().assign(t=0.5)

        def in_order(*arguments, **options):
            return fit.forecast(*arguments, **options).sort_index()

        assert_law(in_order, None, self.forecast(params, data, last), self.prediction_tolerance, time=0.5)


class TestWeibullGamma(Panel):
    family = "weibull-gamma"

    def test_forecasts_from_another_history(self, fit, params, data):
        history = data.groupby("id").head(2)
        assert_law(fit.forecast, NEW, self.forecast(params, history, NEW), self.prediction_tolerance, history=history)

    @pytest.mark.slow
    def test_forecasts_at_an_age(self, fit, params, data):
        """The wait so far is more evidence about the frailty."""
        rows = NEW.assign(age=[0.2, 1.1, 0.6, 0.0, 0.5])
        gaps, weights = gaps_of(self.family, params), self.frailty_weights(params, data, rows)
        speed = gaps.speed(rates(params, rows)[:, None] * frailty_grid(params)[0])
        time, age = rows[["t"]].to_numpy() * speed, rows[["age"]].to_numpy() * speed
        joint = np.einsum("rcf,rf->rc", gaps.aged(COUNTS[:, None], time[:, None], age[:, None]), weights)
        waiting = (gaps.sf(age) * weights).sum(axis=1, keepdims=True)
        assert_law(fit.forecast, rows, joint / waiting, self.prediction_tolerance, age="age")


@pytest.mark.slow
class TestExtraZeros(Panel):
    """Each row is an extra zero with the chance π, whatever the frailty: π [n = 0] + (1 − π) P(n | u)."""

    test_the_model_in_a_jax_program = None  # as for rows with extra zeros
    family = "weibull-gamma"
    options: ClassVar = {"inflation": "~ 1"}

    def given_frailty(self, params, rows, counts):
        zero = expit(params["zero:Intercept"])
        return zero * (counts[..., None] == 0) + (1 - zero) * super().given_frailty(params, rows, counts)

    def simulate(self, rng):
        data = super().simulate(rng)
        return data.assign(y=data["y"] * (rng.random(len(data)) > 0.25))


@pytest.mark.slow
class TestCensoring(Panel):
    """A count of 3 or more has the chance 1 − P(0 | u) − P(1 | u) − P(2 | u). Forecasts are of the true count."""

    test_the_model_in_a_jax_program = None  # as for rows with censoring
    family = "weibull-gamma"
    options: ClassVar = {"censored": 3}

    def observed(self, params, data):
        pmf = self.given_frailty(params, data, np.arange(3))
        cells = np.concatenate([pmf, 1 - pmf.sum(axis=1, keepdims=True)], axis=1)
        return cells[np.arange(len(data)), np.minimum(data["y"], 3)]
