"""Censoring, truncation, extra zeros, panels and pairs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP, TruncatedLFPoisson

import jwc
from tests.data import FORMULA, assert_is_maximum, covariates, design, simulate
from tests.reference import weibull_counts

COUNTS = np.arange(60)


def rate_of(frame, params):
    return np.exp(design(frame) @ np.asarray(params)[:4])


def assert_round_trip(fit, data, path):
    """The probabilities are a law with the predicted mean, and survive saving."""
    mass = fit.predict(data[:4], "prob", counts=COUNTS)
    np.testing.assert_allclose(mass.sum(axis=1), 1, atol=1e-8)
    np.testing.assert_allclose(mass @ COUNTS, fit.predict(data[:4]), rtol=1e-6)
    fit.save(path / "model.json")
    pd.testing.assert_frame_equal(jwc.load(path / "model.json").predict(data[:4], "prob", counts=COUNTS), mass)


def test_censored_and_truncated_weibull(x64, tmp_path):
    data = simulate().query("y >= 1")
    fit = jwc.fit(FORMULA, data, censored=3, min_count=1)

    def log_likelihood(p):
        law = jwc.WeibullCount(rate_of(data, p), p[4])
        mass = np.asarray(law.pmf(np.arange(3)[:, None]))
        cells = np.stack([*mass, 1 - mass.sum(axis=0)]) / (1 - mass[0])
        return np.log(cells[np.minimum(data["y"], 3), np.arange(len(data))]).sum()

    assert_is_maximum(fit, log_likelihood)
    flagged = jwc.fit(
        FORMULA, data.assign(y=np.minimum(data["y"], 3), more=data["y"] >= 3), censored="more", min_count=1
    )
    np.testing.assert_allclose(flagged.params, fit.params)
    assert fit.frequencies().index.tolist() == [1, 2, 3]
    assert fit.bootstrap(4).converged.all()
    assert_round_trip(fit, data, tmp_path)


def test_truncation_above_one(tmp_path):
    data = simulate(1.0).query("y >= 2")
    fit = jwc.fit(FORMULA, data, "poisson", min_count=2)
    assert_is_maximum(
        fit,
        lambda p: (stats.poisson.logpmf(data["y"], rate_of(data, p)) - stats.poisson.logsf(1, rate_of(data, p))).sum(),
    )
    assert_round_trip(fit, data, tmp_path)
    draws = fit.simulate(data[:1], 2000)
    assert draws.min(axis=None) == 2
    assert draws.mean(axis=None) == pytest.approx(fit.predict(data[:1]).item(), abs=0.1)


def _with_zeros(request, source):
    if source == "nmes":
        data = pd.read_csv(request.getfixturevalue("shared") / "data" / "nmes.csv")
        return data.assign(
            y=data["visits"], x=data["chronic"], g=data["health"].map({"average": "a", "excellent": "b", "poor": "c"})
        )
    data = simulate(1.0, r=4)
    return data.assign(y=data["y"] * (np.random.default_rng(1).random(len(data)) > special.expit(data["x"] - 1)))


@pytest.mark.parametrize(
    ("family", "source"), [("poisson", "simulated"), ("negbin", "simulated"), ("poisson", "nmes"), ("negbin", "nmes")]
)
@pytest.mark.parametrize("zeros", ["inflation", "hurdle"])
def test_extra_zeros_against_statsmodels(request, tmp_path, zeros, family, source):
    data = _with_zeros(request, source)
    fit, X, y = jwc.fit(FORMULA, data, family, **{zeros: "~ x"}), design(data), data["y"].to_numpy()
    if zeros == "inflation":
        peer = (sm.ZeroInflatedPoisson if family == "poisson" else sm.ZeroInflatedNegativeBinomialP)(y, X, X[:, :2])
        assert_is_maximum(fit, lambda p: peer.loglike(np.r_[p[-2:], p[:4], 1 / p[4:-2]]))
    else:
        zero = sm.Logit(y == 0, X[:, :2])
        peer = (TruncatedLFPoisson if family == "poisson" else TruncatedLFNegativeBinomialP)(y[y > 0], X[y > 0])
        assert_is_maximum(fit, lambda p: zero.loglike(p[-2:]) + peer.loglike(np.r_[p[:4], 1 / p[4:-2]]))
    if (family, source) == ("poisson", "simulated"):
        assert_round_trip(fit, data, tmp_path)
        np.testing.assert_allclose(fit.predict(which="zero"), special.expit(X[:, :2] @ fit.params[-2:]))
        boot = fit.bootstrap(40, method="parametric", chunk_size=1)
        assert (abs(boot.params.mean() - fit.params) < 0.7 * fit.bse).all()


def _panel(shape):
    rng = np.random.default_rng(0)
    data = covariates(rng, 250).assign(id=np.sort(rng.integers(60, size=250)))
    rate = np.exp(0.5 + 0.3 * data["x"]) * rng.gamma(3, 1 / 3, 60)[data["id"]]
    return data.assign(y=np.minimum(weibull_counts(rng, rate, shape, data["t"].to_numpy()), 15)).sample(
        frac=1, random_state=0
    )


def _poisson_gamma(y, mean, unit, r):
    sums = pd.DataFrame({"y": y, "mean": mean}).groupby(unit).sum()
    units = (
        special.gammaln(r + sums["y"]) - special.gammaln(r) + r * np.log(r) - (r + sums["y"]) * np.log(r + sums["mean"])
    )
    return units.sum() + (y * np.log(mean) - special.gammaln(y + 1)).sum()


@pytest.mark.slow
def test_the_poisson_gamma_panel_has_its_closed_forms(tmp_path):
    data = _panel(1.0)
    fit = jwc.fit(FORMULA, data, "negbin", time="t", groups="id")
    assert_is_maximum(fit, lambda p: _poisson_gamma(data["y"], rate_of(data, p) * data["t"], data["id"], p[4]))
    sums = data.assign(mean=rate_of(data, fit.params) * data["t"]).groupby("id")[["y", "mean"]].sum() + fit.params["r"]
    np.testing.assert_allclose(fit.posterior()["frailty"].sort_index(), sums["y"] / sums["mean"], rtol=1e-7)
    new = data[:3].assign(id=[*data["id"][:2], 999], t=2.0)
    size, scale = sums.reindex(new["id"], fill_value=fit.params["r"]).to_numpy().T
    exact = stats.nbinom(size, scale / (scale + 2 * rate_of(new, fit.params)))
    np.testing.assert_allclose(fit.forecast(new), exact.mean(), rtol=1e-7)
    np.testing.assert_allclose(fit.forecast(new, "prob", counts=[0, 4]).T, exact.pmf([[0], [4]]), rtol=1e-7)
    np.testing.assert_allclose(fit.forecast(new.astype({"id": str})), exact.mean(), rtol=1e-7)
    fit.save(tmp_path / "model.json")
    np.testing.assert_allclose(
        jwc.load(tmp_path / "model.json").forecast(new, "var", history=data), exact.var(), rtol=1e-7
    )
    boot = fit.bootstrap(3)
    assert boot.weights(1).groupby(data["id"]).nunique().eq(1).all()
    again = jwc.fit(FORMULA, data, "negbin", time="t", groups="id", weights=boot.weights(1))
    np.testing.assert_allclose(boot.params.loc[1], again.params, rtol=1e-4, atol=1e-5)
    totals = fit.simulate(data[:1].loc[[data.index[0]] * 2], 4000)
    mean = fit.predict(data[:1]).item()
    assert np.cov(totals)[0, 1] == pytest.approx(mean**2 / fit.params["r"], rel=0.3)


def test_a_forecast_keeps_its_groups_r():
    data = _panel(1.0).assign(kind=lambda frame: frame["id"] % 2)
    fit, new = jwc.fit("y ~ x", data, "negbin", time="t", groups="id", r="~ kind"), data[:1]
    own = data[data["id"] == new["id"].item()]
    r = np.exp(fit.params["r:Intercept"] + fit.params["r:kind"] * new["kind"].item())
    exact = fit.predict(new) * (r + own["y"].sum()) / (r + fit.predict(own).sum())
    np.testing.assert_allclose(fit.forecast(new), exact, rtol=1e-7)
    with pytest.raises(ValueError, match="differ from its history's"):
        fit.forecast(new.assign(kind=1 - new["kind"]))


@pytest.mark.slow
def test_the_weibull_panel_against_slow_quadrature(x64):
    data = _panel(1.7)
    fit = jwc.fit(FORMULA, data, "weibull-gamma", time="t", groups="id")
    w = np.linspace(-16, 3, 257)

    def log_likelihood(p):
        rows = jwc.WeibullCount(np.outer(rate_of(data, p), np.exp(w)), p[4], data[["t"]].to_numpy()).logpmf(
            data[["y"]].to_numpy()
        )
        units = pd.DataFrame(np.asarray(rows)).groupby(data["id"].to_numpy()).sum().to_numpy()
        return special.logsumexp(
            units + stats.loggamma.logpdf(w + np.log(p[5]), p[5]) + np.log(w[1] - w[0]), axis=1
        ).sum()

    assert_is_maximum(fit, log_likelihood)
    assert abs(fit.params["shape"] - 1.7) < 3 * fit.bse["shape"]


def test_the_epilepsy_panel(shared):
    data = pd.read_csv(shared / "data" / "epilepsy.csv")
    fit = jwc.fit("y ~ lbase + lage + trt", data, "negbin", groups="subject")
    X = np.column_stack([np.ones(len(data)), data["lbase"], data["lage"], data["trt"] != "placebo"])
    assert_is_maximum(fit, lambda p: _poisson_gamma(data["y"], np.exp(X @ p[:4]), data["subject"], p[4]))


def _frank(u, v, k):
    return -np.log1p(np.expm1(-k * u) * np.expm1(-k * v) / np.expm1(-k)) / k


def _rectangle(first, second, y, other, k):
    corners = [(-1) ** (i + j) * _frank(first.cdf(y - i), second.cdf(other - j), k) for i in (0, 1) for j in (0, 1)]
    return sum(corners)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.8])
def test_pairs(correlation):
    rng = np.random.default_rng(0)
    data = covariates(rng).assign(match=np.arange(1500) // 2)
    levels = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 750).ravel())
    data["y"] = stats.poisson.ppf(levels, np.exp(0.4 + 0.3 * data["x"]))
    fit, y = jwc.fit(FORMULA, data.sort_values("t"), "poisson", pairs="match"), data["y"].to_numpy()

    def log_likelihood(p):
        mean = rate_of(data, p)
        return np.log(_rectangle(stats.poisson(mean[::2]), stats.poisson(mean[1::2]), y[::2], y[1::2], p[4])).sum()

    assert_is_maximum(fit, log_likelihood)
    mean, counts = rate_of(data[:2], fit.params), np.arange(6)
    exact = _rectangle(*map(stats.poisson, mean), counts[:, None], counts, fit.params["dependence"])
    np.testing.assert_allclose(fit.predict_joint(data[:2], 5).loc[0], exact, atol=1e-11)
    draws = fit.simulate(data[:2], 4000).to_numpy()
    assert (draws == 0).all(axis=0).mean() == pytest.approx(exact[0, 0], abs=0.02)
    assert fit.bootstrap(2).converged.all()
    data.loc[5, "x"] = np.nan
    assert jwc.fit(FORMULA, data, "poisson", pairs="match").n_dropped == 2


def test_the_copula_is_smooth_through_independence_and_exact_in_the_tails(x64):
    import jax
    import mpmath as mp

    from jwc._kernels.copula import log_frank_rectangle

    u, p, v, q = 0.3, 0.2, 1 - 1e-9, 1e-40
    at = jax.jit(jax.value_and_grad(lambda k: log_frank_rectangle(u, np.log(p), v, np.log(q), k)))
    assert np.array(at(0.0)) == pytest.approx([np.log(p * q), (1 - 2 * u - p) * (1 - 2 * v) / 2])
    with mp.workdps(120):
        for k in (-35.0, 1e-7, 35.0):
            corners = [
                (-1) ** (i + j)
                * -mp.log1p(mp.expm1(-k * (u + i * mp.mpf(p))) * mp.expm1(-k * (v + j * mp.mpf(q))) / mp.expm1(-k))
                / k
                for i in (0, 1)
                for j in (0, 1)
            ]
            assert float(at(k)[0]) == pytest.approx(float(mp.log(sum(corners))), abs=1e-10)
