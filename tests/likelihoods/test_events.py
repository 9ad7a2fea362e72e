"""Logs of events, against the likelihood written out gap by gap, and against simulated futures."""

import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import betaln, gammaln

import jwc

from ..data import assert_is_maximum, assert_same_fit

UNTIL = 30.0


@cache
def log():
    rng, rows = np.random.default_rng(0), []
    for unit in range(300):
        x, moment, leaving = rng.normal(), rng.uniform(0, 25), rng.beta(1, 8)
        rate = np.exp(-1 + 0.4 * x) * rng.gamma(2, 0.5)
        while moment < 40:
            rows.append({"id": unit, "x": x, "at": moment})
            moment += (rng.exponential() / rate) ** (1 / 1.6) + 100 * (rng.random() < leaving)
    return pd.DataFrame(rows)


@cache
def histories():
    seen = log()[log()["at"] <= UNTIL].groupby("id")
    return [(rows["x"].iloc[0], np.diff(rows["at"]), UNTIL - rows["at"].max()) for _, rows in seen]


def parts(params, dropout):
    """[unit, alive or gone]"""
    (constant, slope, shape, r), found = params[:4], []
    for x, gaps, open_ in histories():
        rate, n = np.exp(constant + slope * x), len(gaps)
        base = n * np.log(shape * rate / r) + (shape - 1) * np.log(gaps).sum() + gammaln(r + n) - gammaln(r)
        alive, gone = (base - (r + n) * np.log1p(rate * ((gaps**shape).sum() + o**shape) / r) for o in (open_, 0))
        a, b, k = *(params[4:] if dropout else (1, 1)), n + (dropout == "mbg") if dropout else 0
        gone += betaln(a + 1, b + k - 1) - betaln(a, b) if k else -np.inf
        found.append([alive + betaln(a, b + k) - betaln(a, b), gone])
    return np.array(found)


@cache
def fitted(dropout="mbg"):
    return jwc.fit_events("at ~ x", log(), "weibull-gamma", groups="id", until=UNTIL, dropout=dropout)


@pytest.mark.parametrize("dropout", [None, "bg", "mbg"])
def test_a_fit_is_the_maximum(dropout):
    fit = fitted(dropout)
    assert_is_maximum(
        fit, lambda params: np.logaddexp.reduce(parts(params, dropout), axis=1).sum(), errors=dropout is None
    )
    own = parts(fit.params.to_numpy(), dropout)
    np.testing.assert_allclose(fit.posterior()["alive"], 1 / (1 + np.exp(own[:, 1] - own[:, 0])), rtol=1e-9)
    np.testing.assert_allclose(fit.loglikeobs(), np.logaddexp.reduce(own, axis=1), rtol=1e-9)
    assert fit.nobs == 300


@pytest.mark.parametrize(
    ("family", "law"), [("gamma", stats.gamma), pytest.param("lognormal", stats.lognorm, marks=pytest.mark.slow)]
)
def test_other_gaps(family, law):
    def log_likelihood(params):
        x, gaps, open_ = zip(*histories(), strict=True)
        scale = np.exp(-params[0] - params[1] * np.array(x))
        whole = law.logpdf(np.concatenate(gaps), params[2], scale=scale.repeat(list(map(len, gaps))))
        return whole.sum() + law.logsf(open_, params[2], scale=scale).sum()

    fit = jwc.fit_events("at ~ x", log(), family, groups="id", until=UNTIL)
    assert_is_maximum(fit, log_likelihood)
    new, (constant, _, own) = pd.DataFrame({"x": [0.0]}), fit.params
    with jax.enable_x64(True):
        count = (
            jwc.GammaCount(np.exp(constant), own, 8.0)
            if family == "gamma"
            else jwc.RenewalCount(np.exp(constant), family, 8.0, sigma=own)
        )
        assert fit.predict(new, time=8.0).item() == pytest.approx(float(count.mean()), rel=1e-6)


def test_a_forecast_matches_simulated_futures():
    fit, rng, size = fitted(), np.random.default_rng(1), 200_000
    constant, slope, shape, r, a, b = fit.params
    mean, variance, mass = (
        fit.forecast(time=10, which=which, counts=range(3) if which == "prob" else None)
        for which in ("mean", "var", "prob")
    )
    ends = fit.forecast(pd.DataFrame({"id": range(4), "x": np.nan}), "quantile", time=10, q=[0.6, 0.9])
    for unit, (x, gaps, open_) in enumerate(histories()[:4]):
        rate = np.exp(constant + slope * x)
        rate = rate * rng.gamma(r + len(gaps), 1 / (r + rate * ((gaps**shape).sum() + open_**shape)), size)
        here, leaving = rng.random(size) < fit.posterior()["alive"][unit], rng.beta(a, b + len(gaps) + 1, size)
        moment, count = (open_**shape + rng.exponential(size=size) / rate) ** (1 / shape) - open_, np.zeros(size)
        while (here := here & (moment <= 10)).any():
            count += here
            moment, here = (
                moment + (rng.exponential(size=size) / rate) ** (1 / shape),
                here & (rng.random(size) > leaving),
            )
        for got, values in [
            (mean[unit], count),
            (variance[unit], (count - count.mean()) ** 2),
            *((mass[n][unit], count == n) for n in range(3)),
        ]:
            assert abs(got - values.mean()) < 4.5 * values.std() / size**0.5 + 2e-5
        np.testing.assert_array_equal(ends.iloc[unit], np.quantile(count, [0.6, 0.9], method="inverted_cdf"))


def test_a_messy_log_gives_the_same_fit_and_says_what_it_left_out():
    tidy = log().assign(at=lambda d: d["at"].round())
    expected = jwc.fit_events("at ~ x", tidy.drop_duplicates(), "negbin", groups="id", until=UNTIL, dropout="bg")
    messy = pd.concat(
        [tidy, tidy[:50], pd.DataFrame({"id": [999, 3], "x": [0.0, np.nan], "at": [35, np.nan]})], ignore_index=True
    )
    messy["at"] = (pd.Timestamp("2024-03-20", tz="UTC") + pd.to_timedelta(messy["at"], "D")).dt.tz_convert(
        "America/Chicago"
    )
    messy = messy.assign(end=pd.Timestamp("2024-04-19", tz="UTC")).sample(frac=1, random_state=0)
    with pytest.warns(jwc.FitWarning, match="is missing: 1"):
        fit = jwc.fit_events("at ~ x", messy, "negbin", groups="id", until="end", time_unit="D", dropout="bg")
    assert_same_fit(fit, expected)
    seen, words = pd.concat([tidy, tidy[:50]]).query("at <= 30"), " ".join(str(fit.summary()).split())
    assert f"at the same time: {seen.duplicated().sum()}." in words
    assert (
        f"until: {(pd.concat([tidy, tidy[:50]])['at'] > 30).sum() + 1}. Units left out, with no earlier one: 1."
        in words
    )


def test_a_saved_model_forecasts_from_a_log(tmp_path):
    fit = fitted()
    fit.save(tmp_path / "model.json")
    loaded = jwc.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.posterior(log().query("at <= 30")), fit.posterior())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).posterior(), fit.posterior())
    assert (loaded.posterior(log(), until=40)["alive"] != fit.posterior()["alive"]).all()


def test_weights_errors_and_tests():
    fit, twice = fitted(), jwc.fit_events("at ~ x", log(), groups="id", until=UNTIL, dropout="mbg", weights=2.0)
    np.testing.assert_allclose([twice.params, twice.bse * 2**0.5], [fit.params, fit.bse], rtol=1e-5)
    robust = jwc.fit_events("at ~ x", log(), groups="id", until=UNTIL, dropout="mbg", cov_type="robust")
    np.testing.assert_allclose(robust.bse[:4], fit.bse[:4], rtol=0.25)
    exponential = jwc.fit_events("at ~ x", log(), "negbin", groups="id", until=UNTIL, dropout="mbg")
    assert fit.lr_test(exponential)[:2] == (pytest.approx(2 * (fit.llf - exponential.llf)), 1)
    assert jwc.vuong(fit, fitted("bg")).statistic > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"until": "2024-01-01"}, "both be dates"),
        ({"until": "finish"}, "neither a column"),
        ({"until": -1}, "no events are left"),
        ({"time_unit": "W"}, "is for dates"),
        ({"dropout": "pareto"}, "dropout"),
        ({"formula": "at ~ I(at > 5)"}, "belongs to the unit"),
        ({"formula": "np.log(at) ~ x"}, "left side"),
        ({"groups": "customer"}, "customer"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        jwc.fit_events(**{"formula": "at ~ x", "data": log(), "groups": "id", "until": UNTIL} | changes)


def test_the_published_fits(shared):
    settings = {"groups": "customer", "time_unit": "W"}
    fit = jwc.fit_events(
        "date ~ 1", pd.read_csv(shared / "data" / "cdnow.csv"), "negbin", until="1997-09-30", dropout="bg", **settings
    )
    assert fit.llf == pytest.approx(-9582.43, abs=0.005)
    np.testing.assert_allclose(fit.params[["r", "dropout:a", "dropout:b"]], [0.243, 0.793, 2.426], atol=5e-4)
    grocery = pd.read_csv(shared / "data" / "grocery.csv")
    with pytest.warns(jwc.FitWarning, match="grid with a step of 0.143 W"):
        fit = jwc.fit_events("date ~ 1", grocery, until="2006-12-31", dropout="mbg", **settings)
    forecast, actual = (
        fit.forecast(time=52),
        grocery[grocery["date"] > "2006-12-31"].drop_duplicates()["customer"].value_counts(),
    )
    assert fit.llf == pytest.approx(-15032.33, abs=0.005)
    assert abs(forecast - actual.reindex(forecast.index, fill_value=0)).mean() == pytest.approx(1.370, abs=5e-4)
