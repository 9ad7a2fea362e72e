"""Normal random effects, against sums over a fine grid and against Laplace's formula with dense matrices."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import jwc

from ..data import assert_is_maximum
from ..reference import weibull_counts

pytestmark = pytest.mark.usefixtures("x64")
GRID = np.linspace(-8, 8, 321)
LOG_WEIGHTS = stats.norm.logpdf(GRID) + np.log(0.05)


@cache
def simulated(rows=2, groups=80, sd=1.5, slope=0.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(rows * groups) // rows, "x": rng.normal(size=rows * groups)})
    data["h"], u = rng.integers(6, size=len(data)), rng.normal(size=(2, groups))[:, data["g"]]
    rate = np.exp(
        0.3 + 0.3 * data["x"] + sd * u[0] + slope * (0.5 * u[0] + u[1]) * data["x"] + 0.15 * data["h"] * (slope > 0)
    )
    return data.assign(y=weibull_counts(rng, rate.to_numpy(), 1.5, np.ones(len(data))))


@cache
def fitted():
    return jwc.fit("y ~ x + (1 | g)", simulated())


def at_grid(params, data):
    return jwc.WeibullCount(np.exp(params[0] + params[1] * data["x"].to_numpy()[:, None] + params[3] * GRID), params[2])


def by_group(params, data):
    """[group, point of the grid]"""
    rows = np.asarray(at_grid(params, data).logpmf(data["y"].to_numpy()[:, None]))
    return pd.DataFrame(rows).groupby(data["g"].to_numpy()).sum().to_numpy() + LOG_WEIGHTS


@pytest.mark.slow
def test_two_rows_a_group_and_a_large_deviation():
    fit = fitted()
    assert fit.llf == pytest.approx(logsumexp(by_group(fit.params.to_numpy(), simulated()), axis=1).sum(), abs=1e-3)
    assert_is_maximum(
        jwc.fit("y ~ x + (1 | g)", simulated(), nodes=69),
        lambda params: logsumexp(by_group(params, simulated()), axis=1).sum(),
    )
    assert "adaptive quadrature" in str(fit.summary())
    assert fit.loglikeobs().sum() == pytest.approx(fit.llf, abs=1e-6)


@pytest.mark.slow
def test_predictions_average_over_the_effects_and_forecasts_over_their_posterior():
    fit, new = fitted(), pd.DataFrame({"x": [0.5, -1.0, 0.0], "g": [3, 10, 999]})
    law, posterior = at_grid(fit.params.to_numpy(), new), by_group(fit.params.to_numpy(), simulated())[[3, 10]]
    posterior = np.exp(np.vstack([posterior - logsumexp(posterior, axis=1, keepdims=True), LOG_WEIGHTS]))
    means, zeros, prior = np.asarray(law.mean()), np.asarray(law.pmf(0)), np.exp(LOG_WEIGHTS)
    np.testing.assert_allclose(fit.predict(new[["x"]]), means @ prior, rtol=1e-7)
    np.testing.assert_allclose(fit.predict(new, "prob", counts=[0])[0], zeros @ prior, rtol=1e-7)
    np.testing.assert_allclose(
        fit.predict(new, "var"), (np.asarray(law.var()) + means**2) @ prior - (means @ prior) ** 2, rtol=1e-6
    )
    np.testing.assert_allclose(fit.forecast(new), (means * posterior).sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(fit.forecast(new, "prob", counts=[0])[0], (zeros * posterior).sum(axis=1), rtol=1e-5)
    assert stats.kstest(fit.residuals("quantile")[::2], "norm").pvalue > 0.01
    draws = fit.simulate(new.assign(g=[1, 1, 2]), draws=2000).T.corr("spearman")
    assert draws[0][1] > 0.5
    assert abs(draws[0][2]) < 0.08


def root_of(sd, cor, other):
    return np.array([[sd, 0], [cor * other, other * np.sqrt(1 - cor**2)]])


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_correlated_slope():
    data = simulated(6, 40, 0.6, 0.4)
    fit, (a, b) = (
        jwc.fit("y ~ x + (1 + x | g)", data, "poisson", nodes=17),
        np.reshape(np.meshgrid(GRID[::4], GRID[::4]), (2, -1)),
    )
    x = data["x"].to_numpy()[:, None]

    def log_likelihood(params):
        u = root_of(*params[2:]) @ [a, b]
        log_mean = params[0] + u[0] + (params[1] + u[1]) * x
        rows = (data["y"].to_numpy()[:, None] * log_mean - np.exp(log_mean)).reshape(40, 6, -1).sum(axis=1)
        constant = stats.poisson.logpmf(data["y"], 1).sum() + len(data)
        return logsumexp(rows - (a * a + b * b) / 2 + np.log(0.04 / (2 * np.pi)), axis=1).sum() + constant

    assert list(fit.params.index[2:]) == ["sd:g", "cor:g:Intercept:x", "sd:g:x"]
    assert_is_maximum(fit, log_likelihood, errors=False)
    for end in fit.conf_int(method="profile", params="sd:g:x").iloc[0]:
        bounds = [(None, None)] * 3 + [(-1, 1)]
        best = minimize(lambda p, end=end: -log_likelihood([*p, end]), fit.params[:4], bounds=bounds, method="SLSQP")
        assert 2 * (fit.llf + best.fun) == pytest.approx(1.959964**2, abs=5e-3)
    # The mean over the effects has a closed form, and so has its error.
    at, params, covariance = np.array([1, 0.7]), fit.params.to_numpy(), fit.cov_params().to_numpy()

    def mean(params):
        return np.exp(at @ params[:2] + ((at @ root_of(*params[2:])) ** 2).sum() / 2)

    slopes = np.array([mean(params + h) - mean(params - h) for h in 1e-6 * np.eye(5)]) / 2e-6
    got = fit.predict_interval({"x": 0.7}).iloc[0]
    np.testing.assert_allclose(
        got[["estimate", "se"]], [mean(params), np.sqrt(slopes @ covariance @ slopes)], rtol=1e-5
    )
    smaller = jwc.fit("y ~ x + (1 | g)", data, "poisson")
    statistic, df, pvalue = fit.lr_test(smaller)
    assert (df, pvalue) == (2, pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean()))


def laplace(data, params, loadings):
    """For Poisson rows: the log-likelihood, and the mode and covariance of the standard normal effects."""
    y, eta, u = data["y"].to_numpy(), params[0] + params[1] * data["x"].to_numpy(), np.zeros(loadings.shape[1])
    for _ in range(30):
        mean = np.exp(eta + loadings @ u)
        curvature = (loadings.T * mean) @ loadings + np.eye(len(u))
        u += np.clip(np.linalg.solve(curvature, loadings.T @ (y - mean) - u), -1, 1)
    return (
        stats.poisson.logpmf(y, mean).sum() - u @ u / 2 - np.linalg.slogdet(curvature)[1] / 2,
        u,
        np.linalg.inv(curvature),
    )


def test_crossed_factors_by_laplace(tmp_path):
    data = simulated(6, 40, 0.6, 0.4)
    fit, g, h = jwc.fit("y ~ x + (1 + x | g) + (1 | h)", data, "poisson"), np.eye(40)[data["g"]], np.eye(6)[data["h"]]

    x = data[["x"]].to_numpy()

    def loadings(params, g=g, h=h, x=x):
        root = root_of(*params[2:5])
        return np.hstack([g * (root[0, 0] + root[1, 0] * x), g * root[1, 1] * x, h * params[5]])

    assert_is_maximum(fit, lambda params: laplace(data, params, loadings(params))[0])
    params = fit.params.to_numpy()
    _, u, covariance = laplace(data, params, loadings(params))
    slopes = loadings(params, np.eye(40), np.zeros((40, 6)), 1) - loadings(params, np.eye(40), np.zeros((40, 6)), 0)
    table = fit.random_effects["g"]
    np.testing.assert_allclose(
        [table["x"], table["sd:x"]], [slopes @ u, np.sqrt(np.diag(slopes @ covariance @ slopes.T))], atol=1e-6
    )
    own = loadings(params)[:3]
    expected = np.exp(params[0] + params[1] * data["x"][:3] + own @ u + np.diag(own @ covariance @ own.T) / 2)
    np.testing.assert_allclose(fit.forecast(data[:3]), expected, rtol=1e-6)
    fit.save(tmp_path / "model.json")
    for kept in (jwc.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(kept.random_effects["g"], table)
        np.testing.assert_allclose(kept.forecast(data[:3], history=data), expected, rtol=1e-6)
    assert "Laplace" in str(fit.summary())
    assert fit.bootstrap(2).method == "parametric"


def test_notations_that_mean_the_same():
    data = simulated(6, 40, 0.6, 0.4).assign(school=lambda d: d["g"] // 5, room=lambda d: d["g"] % 5)
    for one, other in [("(1 | school/room)", "(1 | school) + (1 | g)"), ("(x || g)", "(1 | g) + (0 + x | g)")]:
        fits = [jwc.fit(f"y ~ {terms} + x", data, "poisson") for terms in (one, other)]
        np.testing.assert_allclose([*fits[0].params, fits[0].llf], [*fits[1].params, fits[1].llf], atol=1e-5)


def test_boundaries():
    data = pd.DataFrame(
        {"y": np.tile([1, 2, 3, 0, 4], 20), "g": np.arange(100) // 5, "x": np.tile([0.0, 1, 2, -1, 1], 20)}
    )
    plain = jwc.fit("y ~ x", data, "poisson")
    for terms, nodes in (("1", None), ("1", 1), ("1 + x", None)):
        fit = jwc.fit(f"y ~ x + ({terms} | g)", data, "poisson", nodes=nodes)
        assert fit.converged
        assert fit.boundary.startswith("sd:g = 0")
        assert "boundary sd:g = 0" in str(fit.summary())
        np.testing.assert_allclose([fit.params[:2], fit.bse[:2]], [plain.params, plain.bse], rtol=1e-4)
        np.testing.assert_allclose(fit.predict_interval(data[:2]), plain.predict_interval(data[:2]), rtol=1e-4)
    fit = jwc.fit("y ~ x + (1 | g)", data, "poisson")
    assert fit.lr_test(plain).pvalue == 1
    lower, upper = fit.conf_int(method="profile", params="sd:g").iloc[0]
    held = jwc.fit("y ~ x + (1 | g)", data, "poisson", fixed={"sd:g": upper})
    assert (lower, 2 * (fit.llf - held.llf)) == (0, pytest.approx(1.959964**2, abs=2e-3))
    data["y"] = np.round(np.exp(1 + np.linspace(-1, 1, 20)[data["g"]] * (0.5 + 0.3 * data["x"])))
    fit = jwc.fit("y ~ x + (1 + x | g)", data, "poisson")
    assert (fit.converged, fit.boundary) == (True, "cor:g:Intercept:x = 1")


@pytest.mark.slow
def test_zeros_censoring_and_a_rows_own_frailty():
    data = simulated(6, 40, 0.9).assign(y=lambda d: d["y"] * (1 + d.index % 3) * (d.index % 5 > 0))
    fit, y = (
        jwc.fit("y ~ x + (1 | g)", data, "negbin", inflation="~ 1", censored=9, nodes=27),
        np.minimum(data[["y"]].to_numpy(), 9),
    )

    def log_likelihood(params):
        mean, zero = (
            np.exp(params[0] + params[1] * data[["x"]].to_numpy() + params[4] * GRID[::4]),
            1 / (1 + np.exp(-params[3])),
        )
        law = stats.nbinom(params[2], params[2] / (params[2] + mean))
        rows = np.log((1 - zero) * np.where(y == 9, law.sf(8), law.pmf(y)) + zero * (y == 0))
        return logsumexp(rows.reshape(40, 6, -1).sum(axis=1) + LOG_WEIGHTS[::4] + np.log(4), axis=1).sum()

    assert_is_maximum(fit, log_likelihood, errors=False)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | one)", {}, "only one level"),
        ("y ~ x + (1 | site)", {}, "site"),
        ("y ~ x + (one | g)", {}, "one is constant"),
        ("y ~ x * (1 | g)", {}, "term of its own"),
        ("y ~ (1 | g) + (x | g)", {}, "twice"),
        ("y ~ (1 | g + h)", {}, "followed by a column"),
        ("y ~ (1 | g)", {"groups": "g"}, "groups="),
        ("y ~ (1 | g)", {"weights": "one"}, "weights="),
        ("y ~ (1 | g)", {"classes": 2}, "choose one"),
        ("y ~ (1 | g) + (1 | h)", {"nodes": 5}, "one grouping factor"),
        ("y ~ (1 | g) + (1 | h)", {"cluster": "g"}, "no robust"),
        ("y ~ (x | g)", {"fixed": {"sd:g:x": 1}}, "cannot hold sd:g:x"),
        ("y ~ x", {"nodes": 1}, "has none"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jwc.fit(formula, simulated().assign(one=1, word=["a", "b"] * 80), "poisson", **options)


def test_rows_with_no_label_are_left_out_with_a_warning():
    data = simulated()
    with pytest.warns(jwc.FitWarning, match="label of g is missing: 2, from row 0"):
        fit = jwc.fit("y ~ x + (1 | g)", data.assign(g=data["g"].where(data["g"] > 0)), "poisson")
    assert (fit.n_dropped, fit.llf) == (2, pytest.approx(jwc.fit("y ~ x + (1 | g)", data[2:], "poisson").llf))


def test_too_many_levels_are_refused():
    data = pd.DataFrame({"y": np.arange(10_000) % 3, "a": np.arange(10_000) // 2})
    data["b"] = np.arange(1, 10_001) // 2 % 4500  # each level of a joins two of b, and so all are connected
    with pytest.raises(ValueError, match="4,500 random effects, and the limit is 4,000"):
        jwc.fit("y ~ (1 | a) + (1 | b)", data)


def test_each_outer_level_of_nested_effects_is_a_block_of_its_own():
    """So 1,100 copies of four outer levels have the likelihood of those four, 1,100 times."""
    row, held = np.arange(16), {"Intercept": 0.3, "sd:a": 0.5, "sd:a:b": 0.4}
    data = pd.DataFrame({"y": row * 7 % 5, "a": row // 4, "b": row // 2})
    copies = pd.concat([data] * 1100, ignore_index=True).assign(a=np.arange(17_600) // 4)
    few, many = (jwc.fit("y ~ (1 | a/b)", own, "poisson", fixed=held) for own in (data, copies))
    assert many.llf == pytest.approx(1100 * few.llf, rel=1e-9)


def test_lme4_and_glmmtmb(shared):
    for case in json.loads((shared / "reference" / "mixed_fits.json").read_text())["mixed"]:
        fit = jwc.fit(case["formula"], pd.read_csv(shared / "data" / case["data"]), case["family"], nodes=case["nodes"])
        expected = case.get("params", {})
        np.testing.assert_allclose(
            [fit.llf, *fit.params[list(expected)]], [case["llf"], *expected.values()], rtol=0, atol=1e-3
        )
