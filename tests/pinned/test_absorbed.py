"""Absorbed effects, against a reference that has a parameter for each dummy.

    log λ = β x + store's effect + week's effect,    with the first week's at 0.

So the standard errors are those from the whole Hessian, with the effects in it.
"""

import numpy as np
import pandas as pd

import jwc

from .harness import COUNTS, Case, assert_law
from .laws import Weibull

STORES, WEEKS = 6, 4


def times(params, rows):
    """Each row's window, on its clock."""
    stores = np.array([params[f"store {level}"] for level in range(STORES)])
    weeks = np.array([0, *(params[f"week {level}"] for level in range(1, WEEKS))])
    rate = np.exp(params["x"] * rows["x"] + stores[rows["store"]] + weeks[rows["week"]])
    return (rows["t"] * Weibull(params["shape"]).speed(rate)).to_numpy()


class TestTwoFactors(Case):
    def simulate(self, rng):
        size = 150
        data = pd.DataFrame({"store": rng.integers(STORES, size=size), "week": rng.integers(WEEKS, size=size)})
        data["x"] = rng.normal(0.2 * data["store"] - 0.5, 0.7)
        data["t"] = rng.uniform(0.6, 1.5, size)
        rate = np.exp(0.4 * data["x"] + rng.normal(1, 0.4, STORES)[data["store"]] - 0.2 * data["week"])
        gaps = Weibull(1.6)
        return data.assign(y=gaps.draw_counts(rng, data["t"] * gaps.speed(rate)))

    def fit_to(self, data):
        return jwc.fit("y ~ x", data, "weibull", time="t", absorb=["store", "week"])

    def estimates(self, fit):
        stores = {f"store {level}": fit.effects["store"][level] for level in range(STORES)}
        weeks = {f"week {level}": fit.effects["week"][level] for level in range(1, WEEKS)}
        return fit.params.to_dict() | stores | weeks

    def log_likelihoods(self, params, data):
        return pd.Series(np.log(Weibull(params["shape"]).fresh(data["y"], times(params, data))))

    def test_predictions(self, fit, params):
        new = pd.DataFrame({"x": [-0.8, 0.1, 0.9], "t": [1.4, 0.3, 1.0], "store": [5, 0, 2], "week": [0, 3, 1]})
        pmf = Weibull(params["shape"]).fresh(COUNTS, times(params, new)[:, None])
        assert_law(fit.predict, new, pmf, self.prediction_tolerance)
