"""The paper's α series as a method."""

import jax
import numpy as np
import pandas as pd
import pytest

import jwc
from jwc._laws import weibull
from tests.data import FORMULA, assert_same_fit, fitted
from tests.reference import error, weibull_logpmf

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
def test_a_traced_value_is_right_or_nan():
    traced = jax.jit(lambda rate, shape, r, n: jwc.WeibullGammaCount(rate, shape, r, method="series").logpmf(n))
    rate, counts = np.geomspace(0.01, 40, 30)[:, None], np.array([0, 1, 3, 8, 25, 40])
    for shape in (0.1, 0.7, 1.0, 2.0, 9.0):
        for r in (1.5, 20.0, np.inf):
            got = np.asarray(traced(rate, shape, r, counts))
            assert abs(got - jwc.WeibullGammaCount(rate, shape, r).logpmf(counts))[~np.isnan(got)].max() < 1e-8
            assert np.isfinite(got[0, :3]).all()
            assert np.isnan(got[-1, 0])


def test_it_needs_no_table(monkeypatch):
    def refuse(*_):
        raise LookupError("a table was read")

    # These are called every time, where the functions that read the files are behind caches.
    for name in ("weibull_lookup", "weibull_log_moments", "load_table", "load_surface"):
        monkeypatch.setattr(weibull, name, refuse)
    by_table = jwc.WeibullCount(2.93, 1.5, method="table")
    for call in (lambda: by_table.logpmf(2), lambda: by_table.cdf(2), by_table.var):
        with pytest.raises(LookupError, match="a table was read"):
            call()
    law, counts = jwc.WeibullCount(2.93, 1.5, method="series"), np.arange(25)
    exact = np.array([weibull_logpmf(int(n), 2.93, 1.5) for n in counts])
    assert error(law.logpmf(counts), exact) < 1e-10
    np.testing.assert_allclose(law.cdf(2), np.exp(exact[:3]).sum(), rtol=1e-9)
    np.testing.assert_allclose(law.var(), np.exp(exact) @ counts**2 - (np.exp(exact) @ counts) ** 2, rtol=1e-8)


def test_a_fit_and_its_bootstrap_reach_the_tables_optimum():
    data, table = fitted("weibull")
    fit = jwc.fit(FORMULA, data, time="t", method="series")
    assert_same_fit(fit, table)
    np.testing.assert_allclose(fit.bootstrap(3).params, table.bootstrap(3).params, atol=1e-6)


def test_refusals_name_the_default_method():
    with pytest.raises(ValueError, match=r'diverges.*method="table"'):
        jwc.WeibullGammaCount(6.0, 1.5, 3.9, method="series").pmf(2)
    with pytest.raises(ValueError, match=r'method="table"'):
        jwc.fit("y ~ 1", {"y": [30, 35, 41, 28]}, method="series")
    with pytest.raises(ValueError, match="is for the weibull"):
        jwc.fit("y ~ 1", {"y": [1, 2]}, "gamma", method="series")


def test_the_papers_regression(shared):
    data = pd.read_csv(shared / "data" / "fertility.csv")
    fit = jwc.fit("children ~ .", data, method="series")
    assert fit.llf == pytest.approx(-2077.021612, abs=1e-5)
    assert fit.bootstrap(30).converged.all()
