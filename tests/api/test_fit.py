import json

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import jwc
from tests.data import FORMULA, TRUTH, assert_is_maximum, assert_same_fit, covariates, design, fitted, simulate
from tests.reference import weibull_counts, weibull_gamma_logpmf


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_against_statsmodels(family, cov_type):
    data = simulate(1.0, r=3)
    cluster = {"cluster": "id"} if cov_type == "cluster" else {}
    fit = jwc.fit(FORMULA, data, family, time="t", offset=data["x"] ** 2 / 9, cov_type=cov_type, **cluster)
    model = sm.Poisson if family == "poisson" else sm.NegativeBinomial
    peer = model(
        data["y"].to_numpy(), design(data), exposure=data["t"].to_numpy(), offset=data["x"].to_numpy() ** 2 / 9
    )
    start = peer.fit(disp=0).params
    peer = peer.fit(
        start, method="newton", disp=0, cov_type=cov_type, **({"cov_kwds": {"groups": data["id"]}} if cluster else {})
    )
    params, bse = peer.params.copy(), peer.bse.copy()
    params[4:], bse[4:] = 1 / params[4:], bse[4:] / params[4:] ** 2
    np.testing.assert_allclose(fit.params, params, rtol=1e-7)
    np.testing.assert_allclose(fit.bse, bse, rtol=1e-5)
    np.testing.assert_allclose([fit.llf, fit.aic, fit.bic], [peer.llf, peer.aic, peer.bic], rtol=1e-10)
    np.testing.assert_allclose(fit.conf_int(0.1)[:4], peer.conf_int(0.1)[:4], rtol=1e-5)
    np.testing.assert_allclose(fit.pvalues[:4], peer.pvalues[:4], rtol=1e-3)


def test_weibull(x64):
    data, fit = fitted("weibull")
    assert (abs(fit.params - pd.Series(TRUTH | {"shape": 1.5})) < 3 * fit.bse).all()
    assert_is_maximum(
        fit, lambda p: jwc.WeibullCount(np.exp(design(data) @ p[:4]), p[4], data["t"]).logpmf(data["y"]).sum()
    )


@pytest.mark.slow
def test_weibull_gamma(x64):
    data, fit = fitted("weibull-gamma", 2.5, 1.0)
    assert (abs(fit.params - pd.Series(TRUTH | {"shape": 2.5, "r": 1.0})) < 3 * fit.bse).all()
    assert_is_maximum(
        fit, lambda p: jwc.WeibullGammaCount(np.exp(design(data) @ p[:4]), *p[4:], data["t"]).logpmf(data["y"]).sum()
    )


def test_gamma():
    data, fit = fitted("gamma")

    def log_likelihood(p):
        x, y = np.exp(design(data) @ p[:4]) * data["t"], data["y"]
        return np.log(np.where(y > 0, special.gammainc(p[4] * y, x), 1) - special.gammainc(p[4] * (y + 1), x)).sum()

    assert_is_maximum(fit, log_likelihood)


def test_infinite_r_is_the_nested_fit():
    fit, poisson = fitted("negbin")[1], fitted("poisson")[1]
    assert (fit.converged, fit.boundary, fit.params["r"]) == (True, "r = inf", np.inf)
    assert fit.llf == pytest.approx(poisson.llf, abs=1e-8)
    np.testing.assert_allclose(fit.bse, [*poisson.bse, np.nan], rtol=1e-6)
    assert "boundary r = inf" in str(fit.summary())


def _beyond_geometric():
    rng = np.random.default_rng(3)
    data = covariates(rng)
    return data.assign(
        y=np.minimum(rng.poisson(rng.gamma(0.3, 1 / 0.3, len(data)) * np.exp(0.3 * data["x"] - 0.3)), 15)
    )


def test_shape_zero_is_the_geometric_fit():
    data = _beyond_geometric()
    fit = jwc.fit(FORMULA, data, "weibull")
    assert (fit.converged, fit.boundary, fit.params["shape"]) == (True, "shape = 0", 0)

    class Coefficients:
        params, llf, converged = fit.params[:4], fit.llf, True

        def cov_params(self):
            return fit.cov_params().iloc[:4, :4]

    assert_is_maximum(
        Coefficients(), lambda p: stats.geom.logpmf(data["y"] + 1, np.exp(-np.exp(design(data) @ p))).sum()
    )
    np.testing.assert_allclose(fit.predict(), np.expm1(fit.predict(which="rate")), rtol=1e-9)


def test_gamma_shape_zero_has_the_geometric_likelihood():
    data = _beyond_geometric()
    fit = jwc.fit("y ~ 1", data, "gamma")
    assert (fit.converged, fit.boundary) == (True, "shape = 0")
    assert fit.llf == pytest.approx(stats.geom.logpmf(data["y"] + 1, 1 / (1 + data["y"].mean())).sum(), abs=1e-5)


@pytest.mark.parametrize(
    ("shape", "r", "seed"), [(1, None, 1), (0.7, None, 2), (1, 2, 3), (4.4, 0.45, 4), (2, None, 5), (0.5, 5, 6)]
)
def test_weibull_gamma_is_never_below_a_family_that_it_nests(shape, r, seed):
    data = simulate(shape, r, seed)
    full, *nested = (jwc.fit(FORMULA, data, family, time="t") for family in ("weibull-gamma", "weibull", "negbin"))
    assert full.converged
    assert full.llf > max(fit.llf for fit in nested) - 1e-5


def test_weights_are_frequencies():
    data = simulate(rows=600).assign(w=np.arange(600) % 4)
    weighted = jwc.fit(FORMULA, data, weights="w", cov_type="robust")
    copies = jwc.fit(FORMULA, data.loc[data.index.repeat(data["w"])], cov_type="robust")
    assert_same_fit(weighted, copies)
    assert (weighted.nobs, weighted.bic) == (900, pytest.approx(copies.bic))
    np.testing.assert_allclose(weighted.bootstrap(8).params, copies.bootstrap(8).params, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_the_weights_moves_only_the_errors(scale):
    data, plain = fitted("weibull")
    fit = jwc.fit(FORMULA, data, time="t", weights=np.full(len(data), scale))
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-7)
    np.testing.assert_allclose(fit.bse * scale**0.5, plain.bse, rtol=1e-5)


def test_arrays_give_the_same_fit_with_no_new_program_and_no_change_of_setting():
    data, fit = fitted("weibull")
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    arrays = jwc.fit_arrays(data["y"].to_numpy(), design(data), time=data["t"].to_numpy())
    jwc.fit(FORMULA, data[:777], time="t")
    assert not [event for event in compiled if "compile" in event]
    assert_same_fit(arrays, fit)
    assert list(arrays.params.index) == ["const", "x1", "x2", "x3", "shape"]
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("shape", [0.6, 2.5])
def test_counts_in_the_thousands(shape):
    rng = np.random.default_rng(0)
    data = covariates(rng, 400)
    log_rate = shape * (np.log(5000) + special.gammaln(1 + 1 / shape) + 0.2 * data["x"])
    fit = jwc.fit(FORMULA, data.assign(y=weibull_counts(rng, np.exp(log_rate), shape)))
    assert fit.converged
    assert abs(fit.params["shape"] - shape) < 3 * fit.bse["shape"]
    assert fit.params["x"] / fit.params["shape"] == pytest.approx(0.2, abs=0.005)


def test_a_regression_on_the_shape_equals_separate_fits():
    data = pd.concat([simulate(0.8, seed=1, rows=700).assign(h=0), simulate(2.0, seed=2, rows=700).assign(h=1)])
    fit = jwc.fit("y ~ x * h", data, time="t", shape="~ h")
    parts = [jwc.fit("y ~ x", data[data["h"] == h], time="t") for h in (0, 1)]
    assert fit.llf == pytest.approx(parts[0].llf + parts[1].llf, abs=1e-7)
    np.testing.assert_allclose(
        np.exp(fit.params[["shape:Intercept", "shape:h"]].cumsum()), [p.params["shape"] for p in parts], rtol=1e-6
    )
    assert fit.bse["shape:Intercept"] == pytest.approx(parts[0].bse["shape"] / parts[0].params["shape"], rel=1e-5)
    np.testing.assert_allclose(
        fit.predict(which="prob", counts=[2]),
        pd.concat([p.predict(which="prob", counts=[2]) for p in parts]),
        rtol=1e-5,
    )
    assert "log(shape)" in str(fit.summary())
    assert fit.bootstrap(3, chunk_size=1).converged.all()


def test_a_regression_on_r_equals_separate_fits():
    data = pd.concat([simulate(1, 1, seed=1, rows=700).assign(h=0), simulate(1, 5, seed=2, rows=700).assign(h=1)])
    fit = jwc.fit("y ~ x * h", data, "negbin", r="~ h")
    parts = [jwc.fit("y ~ x", data[data["h"] == h], "negbin") for h in (0, 1)]
    np.testing.assert_allclose(
        np.exp(fit.params[["r:Intercept", "r:h"]].cumsum()), [p.params["r"] for p in parts], rtol=1e-6
    )
    np.testing.assert_allclose(fit.predict(which="var"), pd.concat([p.predict(which="var") for p in parts]), rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "negbin", "gamma", "weibull", "weibull-gamma"])
@pytest.mark.parametrize("case", range(5))
def test_reference_fits(shared, case, family):
    case = json.loads((shared / "reference" / "fits.json").read_text())[case]
    fit = jwc.fit(case["formula"], pd.read_csv(shared / "data" / case["data"]), family, time=case.get("time"))
    expected = case["fits"][family]
    assert (fit.converged, fit.nobs) == (True, case["nobs"])
    if (case["data"], family) == ("football.csv", "weibull-gamma"):
        # The reference has the peak at r = inf. There is a higher one, which the series and SciPy's quadrature confirm.
        counts = pd.read_csv(shared / "data" / case["data"])["away_goals"].value_counts()
        rate, shape, r = np.exp(fit.params["Intercept"]), *fit.params[1:]
        assert fit.llf > expected["llf"] + 0.02
        assert fit.llf == pytest.approx(counts @ weibull_gamma_logpmf(counts.index, rate, shape, r), abs=1e-6)
        return
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-4)
    assert fit.boundary == expected.get("boundary", "")
    rises_for_ever = (case["data"], family) == ("ships.csv", "weibull-gamma")
    assert ("found no maximum" in " ".join(str(fit.summary()).split())) == rises_for_ever
    if "params" in expected:
        assert (abs(fit.params - pd.Series(expected["params"])) < 0.01 * fit.bse).all()
        np.testing.assert_allclose(fit.bse, pd.Series(expected["bse"]), rtol=0.005)


@pytest.mark.parametrize(("seed", "mean", "shape", "r"), [(0, 8, 3.5, 1), (1, 25, 3.5, 2)])
def test_weibull_gamma_finds_the_far_peak_of_its_ridge(x64, seed, mean, shape, r):
    """These counts are nearly as dispersed as the Poisson's, and the likelihood has a lower peak there."""
    rng, rate = np.random.default_rng(seed), (mean * special.gamma(1 + 1 / shape)) ** shape
    y = weibull_counts(rng, rate * rng.gamma(r, 1 / r, 3000), shape)
    fit = jwc.fit("y ~ 1", {"y": y}, "weibull-gamma")
    truth = jwc.WeibullGammaCount(rate, shape, r).logpmf(np.arange(64))[y].sum()
    assert fit.llf > truth > jwc.fit("y ~ 1", {"y": y}).llf
