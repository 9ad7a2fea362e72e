"""Normal effects of several factors, against Laplace's approximation with dense matrices.

With v the standard normal effects of all the levels, h(v) = Σ log P(yᵢ | v) − v'v / 2, and H minus its Hessian,

    log L = h(v̂) − log det H / 2,    at the mode v̂.

Given the rows, v is taken to be N(v̂, H⁻¹).
"""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc

from .effects import covariance_root, joint_mode
from .harness import COUNTS, Case, assert_close, assert_covariance, assert_law, assert_maximum, assert_table
from .laws import gaps_of, rates

# The data's levels are numbered from 0. The third row's `b` is new, and so are both levels of the last.
NEW = pd.DataFrame({"a": [2, 0, 2, 8], "b": [1, 3, 5, 5], "x": [-0.8, 0.1, 0.5, 0.3], "t": [1.0, 0.3, 0.7, 0.5]})
LEVELS = {"a": list(range(9)), "b": list(range(6)), "a:b": [(a, b) for a in range(9) for b in range(6)]}


class Laplace(Case):
    family: str
    formula: str
    factors: ClassVar[dict]  # the terms of each
    truth: ClassVar[dict]

    unit_tolerance = 1e-8
    prediction_tolerance = 1e-7

    def loadings(self, params, rows, only=None):
        """[row, effect]. `only` is a factor and a term, and asks for the loadings of that one effect of each row."""
        blocks = []
        for factor, terms in self.factors.items():
            labels = rows.set_index(factor.split(":")).index
            dummies = np.array([[label == level for level in LEVELS[factor]] for label in labels])
            values = rows.assign(Intercept=1.0)[terms].to_numpy()
            if only is not None:
                values = np.tile([(factor, term) == only for term in terms], (len(rows), 1))
            blocks += [dummies * column[:, None] for column in (values @ covariance_root(params, factor, terms)).T]
        return np.hstack(blocks)

    def total(self, params, data):
        _, curvature, height = joint_mode(self.family, params, data, self.loadings(params, data))
        return height - np.linalg.slogdet(curvature)[1] / 2

    def posterior(self, params, data, loadings):
        """The mean and standard deviation of each element of `loadings @ v`."""
        mode, curvature, _ = joint_mode(self.family, params, data, self.loadings(params, data))
        return loadings @ mode, np.sqrt(np.diag(loadings @ np.linalg.solve(curvature, loadings.T)))

    def pmf(self, params, rows, mean, deviation):
        """[row, count], when the effects add a normal variable to each row's log λ."""
        gaps, points = gaps_of(self.family, params), np.linspace(-8, 8, 161)
        rate = rates(params, rows)[:, None] * np.exp(mean[:, None] + deviation[:, None] * points)
        time = rows[["t"]].to_numpy() * gaps.speed(rate)
        return gaps.fresh(COUNTS[:, None], time[:, None]) @ (0.1 * stats.norm.pdf(points))

    def simulate(self, rng):
        size = 200
        data = pd.DataFrame({"a": rng.integers(8, size=size), "b": rng.integers(5, size=size)})
        data = data.assign(x=rng.uniform(-1, 1, size), t=rng.uniform(0.6, 1.5, size))
        gaps, loadings = gaps_of(self.family, self.truth), self.loadings(self.truth, data)
        rate = rates(self.truth, data) * np.exp(loadings @ rng.normal(size=loadings.shape[1]))
        return data.assign(y=gaps.draw_counts(rng, data["t"] * gaps.speed(rate)))

    def fit_to(self, data):
        return jwc.fit(self.formula, data, self.family, time="t")

    def test_the_model_in_a_jax_program(self, fit):
        for call in (fit.distribution, lambda: fit.log_likelihood(fit.params)):
            with pytest.raises(ValueError, match="Laplace's approximation is solved by SciPy"):
                call()

    def test_each_units_log_likelihood(self, fit, params, data):
        """All the rows are one unit."""
        expected = np.append(self.total(params, data), np.zeros(len(data) - 1))
        assert_close(fit.loglikeobs(), expected, atol=self.unit_tolerance)

    # The determinant's slope and the Hessian are one-sided differences in jwc, which are good to about 1e-4.
    def test_the_estimates_are_the_maximum(self, fit, derivatives):
        assert_maximum(fit, *derivatives, 2e-4)

    def test_standard_errors(self, fit, derivatives):
        assert_covariance(fit, derivatives[1], 1e-4)

    def test_random_effects(self, fit, params, data):
        for factor, terms in self.factors.items():
            levels = data.drop_duplicates(factor.split(":"))
            expected = pd.DataFrame(index=levels.set_index(factor.split(":")).index)
            for term in terms:
                loadings = self.loadings(params, levels, only=(factor, term))
                expected[term], expected[f"sd:{term}"] = self.posterior(params, data, loadings)
            got = fit.random_effects[factor]
            if ":" in factor:  # nested levels are matched by the rank of their effects, whatever their labels
                got, expected = (table.sort_values(terms, ignore_index=True) for table in (got, expected))
            assert_table(got, expected, self.prediction_tolerance)

    def test_forecasts(self, fit, params, data):
        mean, deviation = self.posterior(params, data, self.loadings(params, NEW))
        assert_law(fit.forecast, NEW, self.pmf(params, NEW, mean, deviation), self.prediction_tolerance)

    def test_predictions_are_for_new_levels(self, fit, params):
        deviation = np.linalg.norm(self.loadings(params, NEW), axis=1)
        pmf = self.pmf(params, NEW, np.zeros(len(NEW)), deviation)
        assert_law(fit.predict, NEW[["x", "t"]], pmf, self.prediction_tolerance)


@pytest.mark.slow
class TestNested(Laplace):
    family = "gamma"
    formula = "y ~ x + (1 | a/b)"
    factors: ClassVar = {"a": ["Intercept"], "a:b": ["Intercept"]}
    truth: ClassVar = {"Intercept": 1.3, "x": 0.4, "shape": 2.0, "sd:a": 0.6, "sd:a:b": 0.3}


class TestCrossedWithASlope(Laplace):
    family = "weibull"
    formula = "y ~ x + (1 + x | a) + (1 | b)"
    factors: ClassVar = {"a": ["Intercept", "x"], "b": ["Intercept"]}
    truth: ClassVar = {"Intercept": 0.8, "x": 0.4, "shape": 1.6}
    truth |= {"sd:a": 0.5, "sd:a:x": 0.6, "cor:a:Intercept:x": 0.3, "sd:b": 0.5}
