"""Clustered errors by the jackknife, against the matrices of a Poisson regression."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jwc

CLUSTERS = 12


@cache
def data():
    rng = np.random.default_rng(0)
    unit = rng.choice(CLUSTERS, 300, p=np.arange(1, 13) / 78)
    x, z = rng.normal(size=300) + rng.normal(size=CLUSTERS)[unit], rng.normal(size=300)
    y = rng.poisson(np.exp(0.5 + 0.3 * x + rng.normal(0, 0.4, CLUSTERS)[unit]))
    return pd.DataFrame({"y": y, "x": x, "z": z, "unit": unit, "w": rng.integers(1, 4, 300)})


def jackknife(design, mean, weight=1.0):
    """From one step of Newton's method without each cluster."""
    steps = []
    for unit in range(CLUSTERS):
        kept = weight * (data()["unit"] != unit).to_numpy()
        hessian, score = (design.T * kept * mean) @ design, design.T @ (kept * (data()["y"].to_numpy() - mean))
        steps.append(np.linalg.lstsq(hessian, score, rcond=1e-10)[0])
    return (1 - 1 / CLUSTERS) * np.transpose(steps) @ steps


@pytest.mark.parametrize("weights", [None, "w"])
def test_errors_tests_and_intervals(weights, tmp_path):
    jwc.fit("y ~ x + z", data(), "poisson", weights=weights, cluster="unit", small_sample=True).save(tmp_path / "model")
    fit, design = jwc.load(tmp_path / "model"), np.c_[np.ones(300), data()[["x", "z"]]]
    covariance = jackknife(design, np.exp(design @ fit.params), data()["w"].to_numpy() if weights else 1.0)
    errors, student = np.diag(covariance) ** 0.5, stats.t(CLUSTERS - 1)
    assert_allclose(fit.cov_params(), covariance, rtol=1e-5)
    assert_allclose(fit.pvalues, 2 * student.sf(abs(fit.params) / errors), rtol=1e-4)
    assert_allclose(fit.conf_int()[1], fit.params + student.ppf(0.975) * errors, rtol=1e-5)
    assert fit.wald_test("z = 0").pvalue == pytest.approx(fit.pvalues["z"])
    statistic = fit.params[1:] @ np.linalg.solve(covariance[1:, 1:], fit.params[1:])
    assert fit.wald_test("x = z = 0").pvalue == pytest.approx(stats.f.sf(statistic * 10 / 22, 2, 10), rel=1e-4)
    assert "P>|t|" in str(fit.summary())


def test_absorbed_effects_within_the_clusters():
    fit = jwc.fit("y ~ x + z", data(), "poisson", absorb="unit", cluster="unit", small_sample=True)
    design = np.c_[data()[["x", "z"]], np.eye(CLUSTERS)[data()["unit"]]]
    assert_allclose(fit.cov_params(), jackknife(design, fit.predict().to_numpy())[:2, :2], rtol=1e-4)


def test_the_default_points_to_it():
    assert "small_sample=True" in str(jwc.fit("y ~ x", data(), "poisson", cluster="unit").summary())
    with pytest.warns(jwc.FitWarning, match="small_sample=True"):
        jwc.fit("y ~ x", data().query("unit > 5"), "poisson", cluster="unit")
    with pytest.raises(ValueError, match="needs cluster="):
        jwc.fit("y ~ x", data(), "poisson", small_sample=True)
