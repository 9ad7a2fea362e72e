"""Simulated data. Sets have like sizes, so that tests share compiled programs."""

from functools import cache

import numpy as np
import pandas as pd

import jwc

from .reference import weibull_counts

FORMULA = "y ~ x + g"
TRUTH = {"Intercept": 0.8, "x": 0.3, "g[T.b]": -0.3, "g[T.c]": 0.2}


def covariates(rng, rows=1500):
    frame = pd.DataFrame({"x": rng.uniform(-1.5, 1.5, rows), "g": rng.choice(list("abc"), rows)})
    return frame.assign(t=rng.uniform(0.6, 1.3, rows), id=np.arange(rows) // 5)


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame["x"], frame["g"] == "b", frame["g"] == "c"])


def simulate(shape=1.5, r=None, seed=0, rows=1500):
    rng = np.random.default_rng(seed)
    frame = covariates(rng, rows)
    rate = np.exp(design(frame) @ list(TRUTH.values())) * (1 if r is None else rng.gamma(r, 1 / r, rows))
    return frame.assign(y=np.minimum(weibull_counts(rng, rate, shape, frame["t"].to_numpy()), 15))


@cache
def fitted(family, shape=1.5, r=None):
    data = simulate(shape, r)
    return data, jwc.fit(FORMULA, data, family, time="t")


def assert_same_fit(got, expected, tolerance=1e-6):
    assert got.converged
    np.testing.assert_allclose(got.params, expected.params, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(got.bse, expected.bse, rtol=10 * tolerance)
    np.testing.assert_allclose(got.llf, expected.llf, rtol=1e-9)


def assert_is_maximum(fit, log_likelihood, errors=True):
    """Against a log-likelihood written elsewhere, by finite differences in units of the standard errors."""
    from statsmodels.tools.numdiff import approx_fprime, approx_hess3

    params, root = fit.params.to_numpy(), np.linalg.cholesky(fit.cov_params())
    zero = np.zeros(len(params))

    def whitened(z):
        return float(log_likelihood(params + root @ z))

    assert fit.converged
    np.testing.assert_allclose(fit.llf, whitened(zero), rtol=0, atol=1e-5)
    assert abs(approx_fprime(zero, whitened, epsilon=1e-2, centered=True)).max() < 1e-3
    if errors:
        # Extrapolated to a step of 0, since the ridge between shape and r bends within one step.
        coarse, fine = (approx_hess3(zero, whitened, epsilon=step) for step in (4e-2, 2e-2))
        np.testing.assert_allclose((coarse - 4 * fine) / 3, np.eye(len(zero)), atol=2e-3)
