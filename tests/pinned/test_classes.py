"""Two latent classes. A unit is a row or a group, and has one class k, and one frailty u if the family has that.

L = Σₖ πₖ E Π P(yᵢ; βₖ, cₖ, u),    logit π₂ = γ₀ + γ₁ z
"""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import jwc

from .harness import COUNTS, Case, assert_close, assert_law, assert_table, on_first_rows, product_by_unit
from .laws import draw_frailties, frailty_grid, frailty_table, gaps_of, rates

CLASSES = ["class1", "class2"]
NEW = pd.DataFrame({"x": [-0.8, 0.1, 0.5, 0.3], "t": [1.0, 0.3, 0.7, 0.5], "z": [0.4, -1.0, 0.0, 1.2]})


def of_class(params, name):
    """The shared parameters, and one class's own under their plain names."""
    return {key.removeprefix(f"{name}:"): value for key, value in params.items()}


def shares(params, rows):
    """[row, class]"""
    second = expit(params["share2:Intercept"] + params.get("share2:z", 0) * rows["z"].to_numpy())
    return np.column_stack([1 - second, second])


class Classes(Case):
    family: str
    truth: ClassVar[dict]
    options: ClassVar[dict]
    units: int
    rows_per_unit: int

    def prior(self, params, rows):
        """[row, class, frailty]"""
        return shares(params, rows)[..., None] * [frailty_grid(of_class(params, name))[1] for name in CLASSES]

    def given_class(self, params, rows, counts):
        """[row, count, class, frailty]"""
        pmf = []
        for name in CLASSES:
            own = of_class(params, name)
            gaps = gaps_of(self.family, own)
            speed = gaps.speed(rates(own, rows)[:, None, None] * frailty_grid(own)[0])
            pmf.append(gaps.fresh(counts[..., None], rows["t"].to_numpy()[:, None, None] * speed))
        return np.stack(pmf, axis=2)

    def joint(self, params, data):
        """[unit, class, frailty]"""
        observed = self.given_class(params, data, data[["y"]].to_numpy())[:, 0]
        return self.prior(params, data.groupby("id").first()) * product_by_unit(observed, data["id"])

    def posterior(self, params, data):
        joint = self.joint(params, data)
        return joint / joint.sum(axis=(1, 2), keepdims=True)

    def log_likelihoods(self, params, data):
        return on_first_rows(np.log(self.joint(params, data).sum(axis=(1, 2))), data["id"])

    def simulate(self, rng):
        unit = np.tile(np.arange(self.units), self.rows_per_unit)
        data = pd.DataFrame({"id": unit, "x": rng.uniform(-1, 1, len(unit)), "t": rng.uniform(0.6, 1.5, len(unit))})
        data["z"] = rng.normal(size=self.units)[unit]
        counts = []
        for name in CLASSES:
            own = of_class(self.truth, name)
            gaps, rate = gaps_of(self.family, own), rates(own, data) * draw_frailties(rng, own, self.units)[unit]
            counts.append(gaps.draw_counts(rng, data["t"] * gaps.speed(rate)))
        in_first = rng.random(self.units)[unit] < shares(self.truth, data)[:, 0]
        return data.assign(y=np.where(in_first, *counts))

    def fit_to(self, data):
        return jwc.fit("y ~ x", data, self.family, time="t", classes=2, **self.options)

    def test_shares(self, fit, params, data):
        assert_close(fit.shares[CLASSES], shares(params, data.groupby("id").first()).mean(axis=0), rtol=1e-10)

    def test_each_units_class(self, fit, params, data):
        expected = pd.DataFrame(self.posterior(params, data).sum(axis=2), columns=CLASSES)
        assert_table(fit.posterior(), expected, self.prediction_tolerance)

    def test_predictions_are_for_a_new_unit(self, fit, params):
        pmf = np.einsum("rckf,rkf->rc", self.given_class(params, NEW, COUNTS), self.prior(params, NEW))
        assert_law(fit.predict, NEW, pmf, self.prediction_tolerance)


@pytest.mark.slow
class TestRows(Classes):
    family = "gamma"
    truth: ClassVar = {"class1:Intercept": 0.8, "class1:x": 0.4, "class2:Intercept": 2.8, "class2:x": -0.2}
    truth |= {"shape": 2.0, "share2:Intercept": -0.7}
    options: ClassVar = {"shared": "shape"}
    units, rows_per_unit = 200, 1

    def test_the_maximum_is_the_one_that_a_climb_from_the_truth_reaches(self, fit, data):
        def loss(values):
            return -self.total(dict(zip(self.truth, values, strict=True)), data)

        assert_close(fit.llf, -minimize(loss, list(self.truth.values())).fun, atol=1e-7)


@pytest.mark.slow
class TestRowsWithMembership(TestRows):
    traced = False
    truth: ClassVar = TestRows.truth | {"share2:z": 1.0}
    options: ClassVar = TestRows.options | {"membership": "~ z"}


@pytest.mark.usefixtures("few_starts")
class Groups(Classes):
    units_by: ClassVar = ["id"]
    units, rows_per_unit = 60, 4

    def test_forecasts(self, fit, params, data):
        """For three known units, which keep their `z`, and a new one."""
        known = [7, 0, 31]
        rows = NEW.assign(id=[*known, self.units], z=[*data.groupby("id")["z"].first()[known], 1.2])
        weights = np.concatenate([self.posterior(params, data)[known], self.prior(params, rows[3:])])
        pmf = np.einsum("rckf,rkf->rc", self.given_class(params, rows, COUNTS), weights)
        assert_law(fit.forecast, rows, pmf, self.prediction_tolerance)


class TestGroups(Groups):
    """Regular units and bursty ones."""

    family = "weibull"
    truth: ClassVar = {"class1:Intercept": 1.6, "class1:shape": 2.5, "class2:Intercept": 0.6, "class2:shape": 0.8}
    truth |= {"x": 0.4, "share2:Intercept": -0.7}
    options: ClassVar = {"groups": "id", "shared": "x"}


@pytest.mark.slow
class TestGroupsWithMembership(TestGroups):
    truth: ClassVar = TestGroups.truth | {"share2:z": 1.0}
    options: ClassVar = TestGroups.options | {"membership": "~ z"}


@pytest.mark.slow
class TestGroupsWithFrailty(Groups):
    test_the_model_in_a_jax_program = None  # as without a frailty
    family = "weibull-gamma"
    truth: ClassVar = {"class1:Intercept": 0.0, "class1:x": 0.8, "class2:Intercept": 2.0, "class2:x": -0.4}
    truth |= {"shape": 1.6, "r": 4.0, "share2:Intercept": -0.7}
    options: ClassVar = {"groups": "id", "shared": ["shape", "r"]}

    def test_each_units_frailty(self, fit, params, data):
        expected = frailty_table(frailty_grid(params)[0], self.posterior(params, data).sum(axis=1))
        assert_table(fit.posterior(), expected, self.prediction_tolerance)
