"""Normal effects b ~ N(0, Σ) of one factor, against the trapezoid rule on a dense grid.

    L = ∫ Π P(yᵢ; log λᵢ = xᵢ'β + zᵢ'b) φ(b) db,    for each level

A level's `random_effects` are the mode of that integrand, and the deviations from its curvature there.
"""

from itertools import product
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc

from .effects import covariance_root, joint_mode
from .harness import COUNTS, Case, assert_close, assert_law, assert_table, normalised, on_first_rows, product_by_unit
from .laws import gaps_of, rates

LEVELS = 20
# The last is a level that the fit has not seen.
NEW = pd.DataFrame({"g": [7, 0, 7, LEVELS], "x": [-0.8, 0.1, 0.5, 0.3], "t": [1.0, 0.3, 0.7, 0.5]})


class OneFactor(Case):
    units_by: ClassVar = ["g"]
    family: str
    terms: ClassVar[list]
    truth: ClassVar[dict]
    nodes: int  # of jwc's rule
    step: float  # of the reference's grid
    rows_per_level: int

    prediction_tolerance = 1e-7

    def grid(self):
        """Standard normal effects as [term, node], and their weights."""
        axis = np.arange(-7.5, 7.6, self.step)
        points = np.transpose(list(product(axis, repeat=len(self.terms))))
        return points, (self.step * stats.norm.pdf(points)).prod(axis=0)

    def loadings(self, params, rows):
        """[row, term]: what each standard normal effect adds to log λ."""
        return rows.assign(Intercept=1.0)[self.terms].to_numpy() @ covariance_root(params, "g", self.terms)

    def given_effects(self, params, rows, counts):
        """[row, count, node]"""
        gaps = gaps_of(self.family, params)
        rate = rates(params, rows)[:, None] * np.exp(self.loadings(params, rows) @ self.grid()[0])
        return gaps.fresh(counts[..., None], (rows[["t"]].to_numpy() * gaps.speed(rate))[:, None])

    def joint(self, params, data):
        """[level, node]"""
        observed = self.given_effects(params, data, data[["y"]].to_numpy())[:, 0]
        return self.grid()[1] * product_by_unit(observed, data["g"])

    def log_likelihoods(self, params, data):
        return on_first_rows(np.log(self.joint(params, data).sum(axis=1)), data["g"])

    def simulate(self, rng):
        level = rng.permutation(np.arange(LEVELS).repeat(self.rows_per_level))
        data = pd.DataFrame({"g": level, "x": rng.uniform(-1, 1, len(level)), "t": rng.uniform(0.6, 1.5, len(level))})
        effects = rng.normal(size=(LEVELS, len(self.terms)))[level]
        rate = rates(self.truth, data) * np.exp((self.loadings(self.truth, data) * effects).sum(axis=1))
        gaps = gaps_of(self.family, self.truth)
        return data.assign(y=gaps.draw_counts(rng, data["t"] * gaps.speed(rate)))

    def fit_to(self, data, **options):
        formula = f"y ~ x + ({' + '.join(['1', *self.terms[1:]])} | g)"
        return jwc.fit(formula, data, self.family, time="t", **{"nodes": self.nodes} | options)

    def test_the_default_rule_has_its_stated_accuracy(self, fit, data):
        default = self.fit_to(data, nodes=None)
        assert_close(default.llf, self.total(self.estimates(default), data), atol=1e-3)
        assert_close(default.llf, fit.llf, atol=1e-3)

    def test_random_effects(self, fit, params, data):
        root, table = covariance_root(params, "g", self.terms), []
        for _, rows in data.groupby("g"):
            mode, curvature, _ = joint_mode(self.family, params, rows, self.loadings(params, rows))
            table.append([*(root @ mode), *np.sqrt(np.diag(root @ np.linalg.inv(curvature) @ root.T))])
        expected = pd.DataFrame(table, columns=[*self.terms, *(f"sd:{term}" for term in self.terms)])
        assert_table(fit.random_effects["g"], expected, self.prediction_tolerance)

    def test_forecasts(self, fit, params, data):
        weights = np.vstack([normalised(self.joint(params, data)), self.grid()[1]])[NEW["g"]]
        pmf = np.einsum("rcn,rn->rc", self.given_effects(params, NEW, COUNTS), weights)
        assert_law(fit.forecast, NEW, pmf, self.prediction_tolerance)

    def test_predictions_are_for_a_new_level(self, fit, params):
        pmf = self.given_effects(params, NEW, COUNTS) @ self.grid()[1]
        assert_law(fit.predict, NEW[["x", "t"]], pmf, self.prediction_tolerance)


class TestIntercept(OneFactor):
    family = "weibull"
    terms: ClassVar = ["Intercept"]
    truth: ClassVar = {"Intercept": 0.6, "x": 0.4, "shape": 1.6, "sd:g": 0.6}
    nodes = 41
    step = 0.05
    rows_per_level = 4


@pytest.mark.slow
class TestCorrelatedSlope(OneFactor):
    test_the_model_in_a_jax_program = None  # as with an intercept alone
    family = "weibull"
    terms: ClassVar = ["Intercept", "x"]
    truth: ClassVar = TestIntercept.truth | {"sd:g:x": 0.8, "cor:g:Intercept:x": -0.3}
    nodes = 21
    step = 0.2
    rows_per_level = 7
