"""Two counts that a Frank copula joins. With F and G their distribution functions,

C(u, v) = −log(1 + (exp(−θu) − 1) (exp(−θv) − 1) / (exp(−θ) − 1)) / θ
P(m, n) = C(F(m), G(n)) − C(F(m − 1), G(n)) − C(F(m), G(n − 1)) + C(F(m − 1), G(n − 1))
"""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import jwc

from .harness import COUNTS, Case, assert_close, assert_law, on_first_rows
from .laws import gaps_of, rates

NEW = pd.DataFrame({"match": [0, 0, 1, 1], "x": [-0.8, 0.1, 0.9, -0.3], "t": [1.4, 1.0, 0.5, 0.8]})


class Pairs(Case):
    units_by: ClassVar = ["match"]
    family: str
    dependence: float

    def margins(self, params, rows, counts):
        """[row, count]"""
        gaps = gaps_of(self.family, params)
        time = rows["t"].to_numpy() * gaps.speed(rates(params, rows))
        return gaps.fresh(counts, time[:, None])

    def joint(self, params, rows, max_count):
        """[pair, first count, second count], for rows that come two by two."""
        pmf, theta = self.margins(params, rows, np.arange(max_count + 1)), params["dependence"]
        cdf = np.column_stack([np.zeros(len(rows)), pmf.cumsum(axis=1)])
        first, second = cdf[0::2, :, None], cdf[1::2, None, :]
        copula = -np.log1p(np.expm1(-theta * first) * np.expm1(-theta * second) / np.expm1(-theta)) / theta
        return np.diff(np.diff(copula, axis=1), axis=2)

    def log_likelihoods(self, params, data):
        first, second = data["y"].to_numpy().reshape(-1, 2).T
        joint = self.joint(params, data, data["y"].max())
        return on_first_rows(np.log(joint[np.arange(len(first)), first, second]), data["match"])

    def simulate(self, rng):
        size, max_count = 240, 15
        data = pd.DataFrame({"match": np.arange(size) // 2, "x": rng.uniform(-1, 1, size)})
        data["t"] = rng.uniform(0.6, 1.5, size)
        truth = {"Intercept": 0.8, "x": 0.4, "shape": 1.6, "dependence": self.dependence}
        below = self.joint(truth, data, max_count).reshape(size // 2, -1).cumsum(axis=1)
        cells = (below < rng.random((size // 2, 1))).sum(axis=1)
        return data.assign(y=np.column_stack(divmod(cells, max_count + 1)).ravel())

    def fit_to(self, data):
        return jwc.fit("y ~ x", data, self.family, time="t", pairs="match")

    def test_joint_probabilities(self, fit, params):
        got = fit.predict_joint(NEW, max_count=5)
        assert list(got.index) == [(pair, count) for pair in (0, 1) for count in range(6)]
        assert_close(got, self.joint(params, NEW, 5).reshape(12, 6), rtol=self.prediction_tolerance, atol=1e-14)

    def test_each_sides_prediction(self, fit, params):
        assert_law(fit.predict, NEW, self.margins(params, NEW, COUNTS), self.prediction_tolerance)


class TestPositiveDependence(Pairs):
    family = "weibull"
    dependence = 3.0


@pytest.mark.slow
class TestNegativeDependence(Pairs):
    test_the_model_in_a_jax_program = None  # as with a positive one
    family = "gamma"
    dependence = -2.0
