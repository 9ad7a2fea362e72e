import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import jwc
from tests.data import FORMULA, design, fitted, simulate

NEW = pd.DataFrame({"x": [-1.0, 0.5], "g": ["c", "c"], "t": [0.4, 2.0]}, index=["p", "q"])


def law_of(params, frame):
    return jwc.WeibullCount(np.exp(design(frame) @ params[:4]), params[4], frame["t"].to_numpy())


def test_each_kind_of_prediction(x64):
    data, fit = fitted("weibull")
    law = law_of(fit.params.to_numpy(), NEW)
    for which, expected in (("mean", law.mean()), ("var", law.var()), ("rate", law.rate)):
        np.testing.assert_allclose(fit.predict(NEW, which), expected, rtol=1e-10)
    np.testing.assert_allclose(fit.predict(NEW, "prob").T, law.pmf(np.arange(data["y"].max() + 1)[:, None]), rtol=1e-10)
    np.testing.assert_allclose(fit.predict(NEW, "sf", counts=2)[2], law.sf(2), rtol=1e-9)
    np.testing.assert_array_equal(
        fit.predict(NEW, "quantile", q=0.9), (fit.predict(NEW, "prob").cumsum(axis=1) < 0.9).sum(axis=1)
    )
    np.testing.assert_allclose(fit.predict(NEW.drop(columns="t"), time=NEW["t"]), law.mean(), rtol=1e-10)
    pd.testing.assert_series_equal(fit.predict(data), fit.fittedvalues)


def test_odd_rows():
    fit = fitted("weibull")[1]
    assert (
        fit.predict(NEW.iloc[1]).item()
        == fit.predict({"x": 0.5, "g": "c", "t": 2}).item()
        == pytest.approx(fit.predict(NEW)["q"])
    )
    np.testing.assert_array_equal(fit.predict(NEW.assign(x=[np.nan, 1], t=[1, 0])), [np.nan, 0])
    assert fit.predict(NEW.assign(t=0), "prob").iloc[0, :2].tolist() == [1, 0]
    assert fit.predict(NEW[:0]).empty
    for frame, message in (
        (NEW.assign(g="z"), "'z'"),
        (NEW.drop(columns="t"), "no column 't'"),
        (NEW.assign(t=-1), "row 'p'"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.predict(frame)
    with pytest.raises(ValueError, match="which must be"):
        fit.predict(NEW, "median")


@pytest.mark.parametrize("term", ["scale(x)", "poly(x, 2)", "bs(x, df=3)"])
def test_transforms_and_offsets_keep_their_state(term):
    data = simulate()
    fit = jwc.fit(f"y ~ {term}", data, "poisson", offset="t")
    np.testing.assert_allclose(fit.predict(data[["x", "t"]][:3]), fit.predict()[:3], rtol=1e-12)


def test_a_fit_of_arrays_predicts_from_arrays():
    data, fit = fitted("poisson")
    arrays = jwc.fit_arrays(data["y"], design(data), "poisson", time=data["t"].to_numpy())
    np.testing.assert_allclose(arrays.predict(design(NEW), time=NEW["t"].to_numpy()), fit.predict(NEW))
    with pytest.raises(ValueError, match="pass time="):
        arrays.predict(design(NEW))


def test_poisson_intervals_effects_and_residuals_match_statsmodels():
    data = simulate()
    fit, peer = jwc.fit_arrays(data["y"], design(data), "poisson"), sm.Poisson(data["y"], design(data)).fit(disp=0)
    np.testing.assert_allclose(
        fit.predict_interval(design(NEW)), peer.get_prediction(design(NEW)).summary_frame(), rtol=1e-5
    )
    effects = peer.get_margeff(dummy=True)
    np.testing.assert_allclose(
        fit.marginal_effects(dummy=True)[["effect", "se"]].T, [effects.margeff, effects.margeff_se], rtol=1e-5
    )
    np.testing.assert_allclose(fit.residuals(), peer.resid_pearson, atol=1e-7)


def test_weibull_intervals_and_effects_follow_the_delta_method(x64):
    data, fit = fitted("weibull")

    def check(function, estimate, error):
        params = fit.params.to_numpy()
        gradient = approx_fprime(params, lambda p: float(function(p)), centered=True, epsilon=1e-4)
        assert (estimate, error) == pytest.approx(
            (float(function(params)), np.sqrt(gradient @ fit.cov_params() @ gradient)), rel=1e-4
        )

    def mean(p, **changes):
        return np.mean(law_of(p, data.assign(**changes)).mean())

    check(lambda p: law_of(p, NEW).mean()[1], *fit.predict_interval(NEW).loc["q", ["estimate", "se"]])
    check(
        lambda p: law_of(p, NEW).pmf(3)[1],
        *fit.predict_interval(NEW, "prob", counts=[3]).loc[("q", 3), ["estimate", "se"]],
    )
    effects = fit.marginal_effects()[["effect", "se"]]
    check(lambda p: (mean(p, x=data["x"] + 1e-3) - mean(p, x=data["x"] - 1e-3)) / 2e-3, *effects.loc["x"])
    check(lambda p: mean(p, g="c") - mean(p, g="a"), *effects.loc["g[T.c]"])


def _incomes():
    rng = np.random.default_rng(0)
    data = simulate().assign(k=rng.integers(4, size=1500), pay=np.exp(rng.normal(8, 3, 1500)))
    return data.assign(pay=data["pay"].mask(data.index % 9 == 0, 0), day=pd.date_range("2020", periods=1500))


@pytest.mark.parametrize(
    ("term", "name", "exact"),
    [
        ("log1p(pay)", "pay", lambda b, data: b / (1 + data["pay"])),
        ("I(k**3)", "k", lambda b, data: 3 * b * data["k"] ** 2),
        ("np.maximum(k, 2)", "k", lambda b, data: b * np.heaviside(data["k"] - 2, 0.5)),
        ("log(t)", "t", lambda b, data: (b + 1) / data["t"]),
        ("day", "day", lambda b, data: b),
    ],
)
def test_effects_follow_the_chain_rule_through_terms_and_the_window(term, name, exact):
    data = _incomes()
    fit = jwc.fit(f"y ~ {term}", data, "poisson", time="t")
    expected = np.mean(exact(fit.params.iloc[1], data) * fit.predict())
    assert fit.marginal_effects().loc[name, "effect"] == pytest.approx(expected, rel=3e-5)


@pytest.mark.parametrize("term", ["I(k > 0)", "I(k > 1)", "C(k > 1.5)", "I(k == 2)", "sqrt(k)", "k + I(k > 1)"])
def test_a_variable_with_no_slope_has_no_effect(term):
    fit = jwc.fit(f"y ~ x + {term}", _incomes(), "poisson")
    with pytest.warns(jwc.FitWarning, match="effect of k is NaN"):
        effects = fit.marginal_effects()
    assert effects.loc["k"].isna().all()
    assert effects.loc["x", "effect"] == pytest.approx(fit.params["x"] * fit.predict().mean())


def test_an_aliased_variable_has_no_effect():
    data = simulate()
    with pytest.warns(jwc.FitWarning, match="Aliased"):
        fit = jwc.fit("y ~ x + twice", data.assign(twice=2 * data["x"]), "poisson")
    with pytest.warns(jwc.FitWarning, match="effect of twice is NaN"):
        assert fit.marginal_effects().loc["twice"].isna().all()


def test_a_quantiles_interval_is_the_quantile_at_the_ends_of_the_means():
    fit = fitted("poisson")[1]
    means, got = fit.predict_interval(NEW, time=100), fit.predict_interval(NEW, "quantile", time=100, q=0.8)
    np.testing.assert_array_equal(
        got[["estimate", "lower", "upper"]], stats.poisson.ppf(0.8, means[["estimate", "lower", "upper"]])
    )


def test_interpolated_predictions_match_the_distribution(x64):
    data, fit = fitted("weibull-gamma", 2.5, 1.0)
    law = jwc.WeibullGammaCount(fit.predict(which="rate").to_numpy(), *fit.params[4:], data["t"])
    np.testing.assert_allclose(fit.predict(which="prob", counts=[3])[3], law.pmf(data["y"] * 0 + 3), rtol=1e-7)
    np.testing.assert_allclose(
        fit.predict()[:1],
        jwc.WeibullGammaCount(law.rate[0].item(), *fit.params[4:], data["t"][0].item()).mean(),
        rtol=1e-7,
    )


def test_simulation():
    fit = fitted("weibull")[1]
    draws = fit.simulate(NEW, 4000, seed=1)
    assert (abs(draws.mean(axis=1) - fit.predict(NEW)) < 4 * np.sqrt(fit.predict(NEW, "var") / 4000)).all()
    pd.testing.assert_frame_equal(draws, fit.simulate(NEW, 4000, seed=1))


def test_quantile_residuals_are_normal_only_under_the_right_model():
    assert stats.kstest(fitted("weibull")[1].residuals("quantile"), "norm").pvalue > 0.01
    assert stats.kstest(fitted("poisson")[1].residuals("quantile"), "norm").pvalue < 1e-6


def test_quantile_residuals_of_far_outliers_are_finite():
    y = np.append(np.random.default_rng(0).poisson(300, 200), [30, 700])
    residuals = jwc.fit("y ~ 1", {"y": y}, "poisson").residuals("quantile").to_numpy()[-2:]
    exact = stats.norm.ppf(stats.poisson.cdf(30, y.mean())), stats.norm.isf(stats.poisson.sf(699, y.mean()))
    np.testing.assert_allclose(residuals, exact, atol=0.5)


def test_frequencies():
    data, fit = fitted("poisson")
    table, mean = fit.frequencies(4), fit.predict().to_numpy()
    np.testing.assert_array_equal(table["observed"], np.bincount(np.minimum(data["y"], 4)))
    np.testing.assert_allclose(
        table["expected"],
        [*stats.poisson.pmf(np.arange(4)[:, None], mean).sum(axis=1), stats.poisson.sf(3, mean).sum()],
    )


@pytest.mark.slow
def test_the_chi_square_test_keeps_its_level_and_has_power():
    rng, data = np.random.default_rng(0), simulate(rows=400)
    tests = [
        jwc.fit(FORMULA, data.assign(y=rng.poisson(np.exp(0.4 + 0.4 * data["x"]))), "poisson").goodness_of_fit()
        for _ in range(200)
    ]
    assert stats.kstest([test.pvalue for test in tests], "uniform").pvalue > 0.01
    assert fitted("poisson")[1].goodness_of_fit().pvalue < 1e-9
    assert fitted("weibull")[1].goodness_of_fit().pvalue > 0.01
