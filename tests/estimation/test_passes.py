"""Fits that read their rows from polynomials, against the distributions, which compute each row by itself."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats
from scipy.special import gammaln

import jwc
from tests.data import FORMULA, assert_is_maximum, covariates, design, simulate
from tests.reference import error, over_frailty, weibull_counts

ROWS = 17_000  # too many for the host


def test_curves_with_windows_censoring_and_weights(x64):
    data = simulate(rows=ROWS).assign(w=np.arange(ROWS) % 3)
    X, y = design(data), np.minimum(data["y"].to_numpy(), 4)
    fit = jwc.fit(FORMULA, data.assign(y=y), time="t", weights="w", censored=4)

    def log_likelihood(p):
        law = jwc.WeibullCount(np.exp(X @ p[:4]), p[4], data["t"].to_numpy())
        below = np.asarray(law.pmf(np.arange(4)[:, None]))
        return data["w"].to_numpy() @ np.log(np.vstack([below, 1 - below.sum(axis=0)])[y, np.arange(ROWS)])

    assert_is_maximum(fit, log_likelihood)


def test_a_law_too_curved_for_a_polynomial(x64):
    rng = np.random.default_rng(0)
    X = design(covariates(rng, ROWS))
    y = weibull_counts(rng, np.exp(X @ [6, 4, 0, 1]), 7)
    fit = jwc.fit_arrays(y, X)
    assert_is_maximum(fit, lambda p: jwc.WeibullCount(np.exp(X @ p[:4]), p[4]).logpmf(y).sum())


@pytest.mark.parametrize("family", ["weibull", "weibull-gamma"])
def test_replicates_are_the_fits_with_their_weights(family):
    data = simulate(r=3, rows=ROWS)
    boot = jwc.fit(FORMULA, data, family, time="t").bootstrap(6, seed=2)
    again = jwc.fit(FORMULA, data, family, time="t", weights=np.asarray(boot.weights(5)))
    assert abs((boot.params.loc[5] - again.params) / again.bse).max() < 1e-4


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_panel_with_windows_censoring_and_a_formula_for_r(x64):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(400), rng.integers(4, 9, 400))
    x, t, kind = np.arange(len(unit)) % 2, 1 + np.arange(len(unit)) % 3 / 2, np.arange(400) % 2
    y = np.minimum(weibull_counts(rng, np.exp(0.4 * x) * rng.gamma(3, 1 / 3, 400)[unit], 1.5, t), 5)
    data = {"y": y, "x": x, "t": t, "kind": kind[unit]}
    fit = jwc.fit("y ~ x", data, "weibull-gamma", groups=unit, time="t", censored=5, r="~ kind")
    w, heads = np.linspace(-10, 3.5, 136), np.flatnonzero(np.diff(unit, prepend=-1))

    def log_likelihood(p):
        rates = np.exp(p[0] + p[1] * (np.arange(6) % 2)[:, None] + w)
        law, r = jwc.WeibullCount(rates, p[2], t[:6, None]), np.exp(p[3] + p[4] * kind)[:, None]
        table = np.concatenate([law.logpmf(np.arange(5)[:, None, None]), law.logsf(4)[None]])
        units = np.add.reduceat(table[y, np.arange(len(y)) % 6], heads) + stats.loggamma.logpdf(w + np.log(r), r)
        return (special.logsumexp(units, axis=1) + np.log(w[1] - w[0])).sum()

    assert_is_maximum(fit, log_likelihood)


@pytest.mark.parametrize(("shape", "r"), [(0.6, 0.8), (1.8, 3), (1.8, 350), (1.3, 2000)])
def test_a_fits_frailty_rules_match_slow_quadrature(x64, shape, r):
    data = simulate(r=3)
    fit = jwc.fit(FORMULA, data, "weibull-gamma", fixed={"shape": shape, "r": r})
    rows, rates = data["y"].drop_duplicates().index, np.exp(design(data) @ fit.params.to_numpy()[:4])
    exact = [
        over_frailty(lambda w, i=i: jwc.WeibullCount(rates[i] * np.exp(w), shape).logpmf(data["y"][i]), r) for i in rows
    ]
    assert error(np.asarray(fit.loglikeobs())[rows], exact) < 1e-9
    assert abs(fit.llf - jwc.WeibullGammaCount(rates, shape, r).logpmf(data["y"].to_numpy()).sum()) < 1e-6


def _many_rows(rows=60000):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    return weibull_counts(rng, np.exp(X @ [1, 0.3]), 1.4), X


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [None, 30000, 400])
def test_replicates_of_many_rows_are_the_fits_with_their_weights(clusters):
    y, X = _many_rows()
    boot = jwc.fit_arrays(y, X, cluster=clusters and np.arange(len(y)) % clusters).bootstrap(4, seed=1)
    assert boot.converged.all()
    for replicate in range(4):
        again = jwc.fit_arrays(y, X, weights=np.asarray(boot.weights(replicate)))
        np.testing.assert_allclose(boot.params.loc[replicate], again.params, rtol=0, atol=2e-6)
        assert abs(boot.llf[replicate] - again.llf) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True])
def test_a_large_bootstrap_sees_a_level_that_it_loses(clustered):
    y, X = _many_rows(50000)
    unit = np.arange(len(y)) // (100 if clustered else 1)
    rare = unit == unit[np.argmax(y == 2)]
    fit = jwc.fit_arrays(y, np.column_stack([X, rare]), cluster=unit if clustered else None)
    with pytest.warns(UserWarning, match="miss a level"):
        boot = fit.bootstrap(8)
    lost = [not np.asarray(boot.weights(replicate))[rare].any() for replicate in range(8)]
    assert boot.params.iloc[:, 2].isna().tolist() == lost


@pytest.mark.parametrize(
    ("shape", "r", "cap", "stationary"),
    [(0.6, 0.8, 3, False), (1.8, 3, 6, False), (9, 0.1, 2, False), (1.3, 2000, 4, False), (1.8, 3, 4, True)],
)
def test_a_censored_row_under_a_frailty_is_what_the_lower_counts_leave(x64, shape, r, cap, stationary):
    data = simulate(r=3)
    options = {"fixed": {"shape": shape, "r": r}, "censored": cap, "stationary": stationary}
    fit, rows = jwc.fit(FORMULA, data, "weibull-gamma", **options), np.flatnonzero(data["y"] >= cap)[:8]
    rates = np.exp(design(data) @ fit.params.to_numpy()[:4])[rows]
    law = jwc.StationaryCount(rates, shape=shape, r=r) if stationary else jwc.WeibullGammaCount(rates, shape, r)
    exact = np.log1p(-np.asarray(law.pmf(np.arange(cap)[:, None])).sum(axis=0))
    assert fit.converged
    assert error(np.asarray(fit.loglikeobs())[rows], exact) < 1e-8


@pytest.mark.slow
def test_a_large_bootstrap_follows_a_frailtys_curved_ridge():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(200_000), rng.normal(size=200_000)])
    y = weibull_counts(rng, np.exp(X @ [1, 0.3]) * rng.gamma(4, 1 / 4, len(X)), 1.3)
    boot = jwc.fit_arrays(y, X, "weibull-gamma").bootstrap(4)
    for replicate in range(4):
        again = jwc.fit_arrays(y, X, "weibull-gamma", weights=np.asarray(boot.weights(replicate)))
        assert abs((boot.params.loc[replicate] - again.params) / again.bse).max() < 3e-4


def test_replicates_of_many_rows_share_their_first_slopes(monkeypatch):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(20_000), rng.normal(size=20_000)])
    y = rng.poisson(np.exp(X @ [0.5, 0.3]))
    monkeypatch.setattr("jwc._estimation.passes.routes.MANY_ROWS", 10_000)
    boot = jwc.fit_arrays(y, X, "poisson").bootstrap(3)
    theirs = sm.GLM(y, X, sm.families.Poisson(), freq_weights=boot.weights(2).to_numpy()).fit()
    np.testing.assert_allclose(boot.params.loc[2], theirs.params, rtol=1e-6)


@pytest.mark.slow
def test_the_short_rule_of_a_large_panel_gives_the_closed_form(monkeypatch):
    """Poisson rows that share a gamma frailty are a negative multinomial. Units with few events need the next rule."""
    rng, unit = np.random.default_rng(0), np.arange(1200) // 4
    X = np.column_stack([np.ones(1200), rng.normal(size=1200)])
    y = rng.poisson(np.exp(X @ [0.2, 0.5]) * rng.gamma(0.8, 1.25, 300)[unit])
    monkeypatch.setattr("jwc._likelihoods.grouped._MANY_ROWS", 1000)
    fit = jwc.fit_arrays(y, X, "negbin", groups=unit)
    assert fit._fitted.solved("").problem().likelihood.short
    mean, r = np.exp(X @ fit.params[:2]), fit.params["r"]
    events, expected = np.bincount(unit, y), np.bincount(unit, mean)
    of_units = gammaln(r + events) - gammaln(r) + r * np.log(r) - (r + events) * np.log(r + expected)
    assert fit.llf == pytest.approx(of_units.sum() + (y * np.log(mean) - gammaln(y + 1)).sum(), abs=1e-5)
