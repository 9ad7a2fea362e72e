import jax
import numpy as np
import pandas as pd
import pytest

import jwc
from tests.logs.reference import SPELLS, log_likelihoods, renewals, spells


def test_poisson_gaps_give_the_power_law_process():
    log = renewals(20, 1.0, 0.02, 50, trend=1.6)
    log["time"] -= log.groupby("id")["time"].transform("min")
    times = log["time"][(log["time"] > 0) & (log["time"] <= 40)]
    fit = jwc.fit_events("time ~ 1", log, "poisson", groups="id", until=40, trend="power")
    trend = len(times) / np.log(40 / times).sum()
    rate = len(times) / (20 * 40**trend)
    np.testing.assert_allclose(fit.params, [np.log(rate), trend], rtol=1e-7)
    np.testing.assert_allclose(fit.forecast(time=10), rate * (50**trend - 40**trend), rtol=1e-6)
    np.testing.assert_allclose(fit.predict({"id": [0]}, time=10), rate * 10**trend, rtol=1e-6)
    np.testing.assert_allclose(fit.posterior()["events_per_time"], rate * trend * 40 ** (trend - 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("truth", "shown", "lacking"),
    [
        (
            {"shape": 1.0, "rate": 0.02, "trend": 1.6},
            "a trend (events come ever faster).",
            "regular gaps or bursts, or",
        ),
        (
            {"shape": 2.0, "rate": 0.05, "r": 2.0},
            "regular gaps (an event delays the next), and unequal rates",
            "a trend.",
        ),
    ],
)
def test_the_summary_says_what_the_data_show(truth, shown, lacking):
    fit = jwc.fit_events("time ~ 1", renewals(60, until=40, **truth), groups="id", until=40, trend="power")
    text = " ".join(str(fit.summary()).split())
    assert f"The data show {shown}" in text
    assert f"There is no clear sign of {lacking}" in text


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.6, 1.0, 2.0])
def test_rounded_times_recover_the_shape_at_a_mean_gap_of_three_steps(shape, optimised):
    from math import gamma

    rate = (gamma(1 + 1 / shape) / 3) ** shape
    log = renewals(1500, shape, rate, 61)
    fit = jwc.fit_events("time ~ 1", log.assign(time=log["time"] // 1), "weibull", groups="id", until=60, resolution=1)
    assert fit.params["shape"] == pytest.approx(shape, abs=0.03)
    assert fit.params["Intercept"] == pytest.approx(np.log(rate), abs=0.06)


@pytest.mark.slow
def test_rounded_spells_with_a_trend_and_a_frailty():
    log = spells(step=1.0)
    fit = jwc.fit_events("stop ~ x", log, **SPELLS, trend="power", resolution=1)
    expected = log_likelihoods(log[log["id"] < 4], fit.params, "weibull", step=1.0)
    np.testing.assert_allclose(fit.loglikeobs()[expected.index], expected, atol=1e-5)


def test_exponential_gaps_are_geometric_in_whole_days():
    log = renewals(30, 1.0, 0.4, 41)
    days = log.assign(day=log["time"] // 1).drop_duplicates(["id", "day"]).groupby("id")["day"]
    share = (days.size() - 1).sum() / (40 - days.min()).sum()
    # The clocks change on 31 March, and the days are still whole.
    local = (pd.Timestamp("2024-03-10") + pd.to_timedelta(log["time"], "D")).dt.floor("6h")
    log["date"] = local.dt.tz_localize("Europe/Berlin")
    fit = jwc.fit_events("date ~ 1", log, "poisson", groups="id", until="2024-04-19", time_unit="W", resolution="D")
    assert np.exp(fit.params["Intercept"]) == pytest.approx(-7 * np.log1p(-share), rel=1e-7)
    assert (fit.simulate()["date"].dt.hour == 0).all()
    with pytest.raises(ValueError, match="differ in resolution"):
        with pytest.warns(jwc.FitWarning, match="resolution="):
            exact = jwc.fit_events("date ~ 1", log, "weibull", groups="id", until="2024-04-19", time_unit="W")
        exact.lr_test(fit)


@pytest.mark.parametrize("resolution", [0, -1, np.inf, "fortnight", "3", True])
def test_a_bad_resolution(resolution):
    with pytest.raises(ValueError, match="resolution must be"):
        jwc.fit_events("date ~ 1", {}, groups="id", until="2024-01-01", time_unit="D", resolution=resolution)


@pytest.mark.parametrize("shape", [0.4, 1.5, 6.0])
def test_a_rounded_gap_against_the_second_difference(shape, x64):
    import mpmath

    def beyond(y):
        return mpmath.gammainc(1 / mpmath.mpf(shape), (mpmath.mpf(y) / 3) ** shape) * 3 / shape

    steps = [1, 2, 3, 5]
    expected = [mpmath.log((beyond(k - 1) - 2 * beyond(k) + beyond(k + 1)) / (beyond(0) - beyond(1))) for k in steps]
    found = jwc.EventHistory(3.0**-shape, shape=shape, resolution=1.0).logpdf(np.array([*steps, 2.5])[:, None], 0.0)
    np.testing.assert_allclose(found, [*map(float, expected), -np.inf], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rounding", [{}, {"resolution": 0.5}])
def test_the_score_of_a_distributions_own_draws_is_zero(rounding, x64):
    def model(p):
        return jwc.EventHistory(p[0], shape=p[1], trend=p[2], dropout="bg", a=1.0, b=p[3], **rounding)

    truth = np.array([0.2, 1.4, 1.2, 8.0])
    draws = model(truth).sample(jax.random.key(0), 3000, time=10.0, max_events=24)
    scores = jax.jit(jax.jacfwd(lambda p: model(p).logpdf(*draws)))(truth)
    assert (abs(scores.mean(axis=0)) < 4 * scores.std(axis=0) / 3000**0.5).all()
