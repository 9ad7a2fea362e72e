"""Fixed parameters, sampling weights, two-way clusters, and tests of hypotheses."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jwc
from tests.data import FORMULA, assert_is_maximum, assert_same_fit, design, fitted, simulate

DATA = simulate(1.0, r=3).assign(w=lambda d: 400.5 + 300 * d["x"] ** 2, week=lambda d: d.index % 31)
Y, X = DATA["y"].to_numpy(), design(DATA)


def test_a_fixed_coefficient_is_an_offset_and_a_fixed_shape_a_smaller_family(tmp_path):
    fit = jwc.fit(FORMULA, DATA, fixed={"x": 0.25, "shape": 1})
    plain, free = jwc.fit("y ~ g", DATA, "poisson", offset=0.25 * DATA["x"]), ["Intercept", "g[T.b]", "g[T.c]"]
    np.testing.assert_allclose([fit.params[free], fit.bse[free]], [plain.params, plain.bse], rtol=1e-6)
    assert (fit.aic, fit.params["x"], fit.bse.isna().sum()) == (pytest.approx(plain.aic), 0.25, 2)
    assert (fit.bootstrap(3).params[["x", "shape"]] == [0.25, 1]).all(axis=None)
    np.testing.assert_allclose(fit.conf_int(method="profile").loc[free], plain.conf_int(method="profile"), rtol=1e-5)
    fit.save(tmp_path / "m.json")
    assert str(jwc.load(tmp_path / "m.json").summary()) == str(fit.summary())
    for fixed, message in (({"shap": 2}, "Did you mean 'shape'"), ({"shape": -1}, "positive"), ([1], "a number")):
        with pytest.raises(ValueError, match=message):
            jwc.fit(FORMULA, DATA, fixed=fixed)


@pytest.mark.slow
def test_sampling_weights():
    fit = jwc.fit(FORMULA, DATA, "poisson", weights="w", weight_type="sampling")
    weighted, mean = X * DATA[["w"]].to_numpy(), fit.predict().to_numpy()
    influence = (weighted * (Y - mean)[:, None]) @ np.linalg.inv(weighted.T @ (X * mean[:, None]))
    np.testing.assert_allclose(fit.cov_params(), influence.T @ influence, rtol=1e-5)
    assert_same_fit(jwc.fit(FORMULA, DATA, "poisson", weights=DATA["w"] / 1e6, weight_type="sampling"), fit)
    assert (fit.nobs, np.isnan(fit.aic)) == (1500, True)
    for method in ("rows", "poisson"):
        np.testing.assert_allclose(fit.bootstrap(400, method=method).bse, fit.bse, rtol=0.15)
    with pytest.raises(ValueError, match="do not apply"):
        fit.lr_test(jwc.fit("y ~ x", DATA, "poisson", weights="w", weight_type="sampling"))
    assert "no verdict" in str(jwc.compare(FORMULA, DATA, ["poisson", "negbin"], weights="w", weight_type="sampling"))
    assert "sampling" in str(jwc.fit(FORMULA, DATA, "poisson", weights="w").summary())
    assert "sampling" not in str(jwc.fit(FORMULA, DATA, "poisson", weights="w", weight_type="frequency").summary())


def test_two_way_clusters():
    fit = jwc.fit(FORMULA, DATA, "poisson", cluster=["id", "week"])
    peer = sm.Poisson(Y, X).fit(disp=0, cov_type="cluster", cov_kwds={"groups": DATA[["id", "week"]].to_numpy()})
    np.testing.assert_allclose(fit.cov_params(), peer.cov_params(), rtol=1e-5)
    assert "300 and 31 clusters" in " ".join(str(fit.summary()).split())
    # Residuals in a chequerboard cancel within every row and column of it, and not within its cells.
    a, b = np.divmod(np.arange(144), 12)
    with pytest.warns(jwc.FitWarning, match="negative variance"):
        assert jwc.fit("y ~ 1", {"y": 1 + (a + b) % 2}, "poisson", cluster=[a, b]).bse.isna().all()


@pytest.mark.parametrize(
    ("hypothesis", "matrix", "value"),
    [
        ("g", [[0, 0, 1, 0], [0, 0, 0, 1]], [0, 0]),
        ("x = 0.3, g[T.b] = -2 * g[T.c]", [[0, 1, 0, 0], [0, 0, 1, 2]], [0.3, 0]),
        ([[0, 1, -1, 0], [0, 2, -2, 0]], [[0, 1, -1, 0]], [0]),
    ],
)
def test_wald_tests(hypothesis, matrix, value):
    peer = sm.Poisson(Y, X).fit(disp=0, cov_type="HC0").wald_test((np.array(matrix), np.array(value)), scalar=True)
    test = jwc.fit(FORMULA, DATA, "poisson", cov_type="robust").wald_test(hypothesis)
    assert test == pytest.approx((peer.statistic, len(matrix), peer.pvalue), rel=1e-4)


def test_hypotheses_that_are_refused():
    for hypothesis, message in (("z = 0", "no parameter"), ("x = 0, x = 1", "contradict"), ("r = 2", "boundary")):
        with pytest.raises(ValueError, match=message):
            fitted("negbin")[1].wald_test(hypothesis)


def test_likelihood_ratio_and_vuong_tests():
    data = simulate(1.0, r=25)
    small, poisson = (jwc.fit(formula, data, "poisson") for formula in ("y ~ x", FORMULA))
    negbin, weibull = (jwc.fit(FORMULA, data, family) for family in ("negbin", "weibull"))
    peers = [sm.Poisson(data["y"], design(data)[:, :size]).fit(disp=0) for size in (2, 4)]
    gain = 2 * (peers[1].llf - peers[0].llf)
    assert poisson.lr_test(small) == pytest.approx((gain, 2, stats.chi2.sf(gain, 2)), rel=1e-6)
    assert negbin.lr_test(poisson).pvalue == pytest.approx(stats.chi2.sf(2 * (negbin.llf - poisson.llf), 1) / 2)
    for other, message in ((jwc.fit("y ~ x", data[1:], "poisson"), "different rows"), (weibull, "not nested")):
        with pytest.raises(ValueError, match=message):
            negbin.lr_test(other)
    r, mean = negbin.params["r"], negbin.predict()
    np.testing.assert_allclose(negbin.loglikeobs(), stats.nbinom.logpmf(data["y"], r, r / (r + mean)), rtol=1e-9)
    differences = weibull.loglikeobs() - negbin.loglikeobs()
    z = differences.mean() / differences.std(ddof=0) * 1500**0.5
    assert jwc.vuong(weibull, negbin)[::2] == pytest.approx((z, 2 * stats.norm.sf(abs(z))))
    assert "Vuong" in str(jwc.compare(FORMULA, data, ["weibull", "negbin"]))


def test_ratios():
    peer, table = sm.Poisson(Y, X).fit(disp=0), jwc.fit(FORMULA, DATA, "poisson").ratios(0.1)
    np.testing.assert_allclose(table, np.exp(np.column_stack([peer.params, peer.conf_int(0.1)]))[1:], rtol=1e-6)
    assert (table.columns[0], fitted("weibull")[1].ratios().columns[0]) == ("rate ratio", "hazard ratio")


@pytest.mark.parametrize(("least", "most", "scale"), [(0, 3, 1), (1, 4, 1), (20, 60, 18)])
def test_upper_truncation(least, most, scale):
    data = DATA.assign(y=np.random.default_rng(0).poisson(scale * np.exp(0.8 + 0.4 * DATA["x"])))
    data, counts = data[data["y"].between(least, most)], np.arange(least, most + 1)
    fit = jwc.fit(FORMULA, data, "poisson", min_count=least, max_count=most)

    def mass(p):
        table = stats.poisson.pmf(counts, np.exp(design(data) @ p)[:, None])
        return table / table.sum(axis=1, keepdims=True)

    assert_is_maximum(fit, lambda p: np.log(mass(p)[np.arange(len(data)), data["y"] - least]).sum())
    table = mass(fit.params)
    np.testing.assert_allclose(fit.predict(which="var"), table @ counts**2 - (table @ counts) ** 2, rtol=1e-7)
    np.testing.assert_allclose(fit.predict(which="cdf", counts=counts), table.cumsum(axis=1), rtol=1e-6)
