"""Posteriors and forecasts from a log: new covariates, newer records, extreme units and one chance of leaving."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.stats import nbinom

import jwc

END = 52.0


@cache
def purchases(leaving=None):
    rng = np.random.default_rng(0)
    times = (5 * rng.exponential(size=(200, 80)) / rng.gamma(3, 1 / 3, (200, 1))).cumsum(axis=1)
    # Every chance of leaving is met exactly, so the units differ by less than chance would make them.
    last = np.full(200, 80) if leaving is None else 1 + stats.geom.ppf((np.arange(200) + 0.5) / 200, leaving).clip(2, 9)
    unit, order = np.nonzero((times <= END) & (np.arange(80) < last[:, None]))
    return pd.DataFrame({"id": unit, "t": times[unit, order], "x": unit % 2, "o": unit % 3 / 10})


def fitted(log, family, formula="t ~ 1", until=END, **options):
    return jwc.fit_events(formula, log, family, groups="id", until=until, **options)


def with_unit(times):
    return pd.concat([purchases(), pd.DataFrame({"id": 999, "t": times})])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("x", "offset"), [(1, 0.0), (0, 0.4), (np.nan, 0.0)])
def test_new_covariates_change_the_speed_of_the_open_gap_and_of_later_ones(x, offset):
    held, log = {"Intercept": -3.0, "x": 0.7, "shape": 2.0}, purchases()
    fit = fitted(log, "weibull", "t ~ x", offset="o", fixed=held)
    change, age = np.exp(0.7 * np.nan_to_num(x) + offset), END - log.loc[log["id"] == 0, "t"].max()
    expected = jwc.WeibullCount(np.exp(-3.0), 2.0, 6 * change**0.5, age=age).pmf(np.arange(4))
    found = fit.forecast(pd.DataFrame({"id": [0], "x": x, "o": offset}), "prob", time=6, counts=range(4))
    assert_allclose(found.iloc[0], expected, atol=1e-7)


def test_a_newer_log_needs_its_own_end():
    log = purchases()
    fit = fitted(log, "negbin", until=26)
    for call in (fit.posterior, fit.loglikeobs, lambda log: fit.forecast(history=log, time=1)):
        with pytest.warns(jwc.FitWarning, match=f"those {(log['t'] > 26).sum():,} events are left out"):
            call(log)
    later = fitted(log, "negbin", fixed=fit.params.to_dict())
    assert_allclose(fit.posterior(log, until=END), later.posterior())
    assert_allclose(fit.loglikeobs(log, until=END), later.loglikeobs())


def test_events_per_time_is_the_posterior_mean_of_one_over_the_mean_gap():
    rate, shape, r, log = 0.05, 1.7, 2.0, purchases()
    found = fitted(log, "weibull-gamma", fixed={"Intercept": np.log(rate), "shape": shape, "r": r}).posterior()
    gaps = np.diff(log.loc[log["id"] == 3, "t"], append=END)
    frailty = stats.gamma(r + len(gaps) - 1, scale=1 / (r + rate * (gaps**shape).sum()))
    expected = frailty.expect(lambda u: (rate * u) ** (1 / shape)) / special.gamma(1 + 1 / shape)
    assert found.loc[3, "events_per_time"] == pytest.approx(expected, rel=1e-7)
    exponential = fitted(log, "negbin").posterior()
    assert_allclose(exponential["events_per_time"], exponential["rate"])
    of_gamma = fitted(log, "gamma", fixed={"Intercept": 0.0, "shape": 4.0}).posterior()
    assert_allclose(of_gamma["events_per_time"], 0.25)


@pytest.mark.parametrize("shape", [9.0, 40.0])
def test_a_regular_buyer_who_has_long_been_silent(shape):
    times, held = np.array([0.0, 0.9, 2.0, 2.95]), {"Intercept": 0.0, "dropout:a": 1.0, "dropout:b": 3.0}
    log = pd.DataFrame({"id": np.repeat([0, 1], 4), "t": np.r_[times, 197 + times]})
    fit = fitted(log, "weibull", until=200, dropout="mbg", fixed=held | {"shape": shape})
    gone = stats.weibull_min.logpdf(np.diff(times), shape).sum() + special.betaln(2, 6) - special.betaln(1, 3)
    assert fit.loglikeobs()[0] == pytest.approx(gone, abs=1e-9)
    assert fit.posterior().loc[0, "alive"] == fit.forecast(time=3)[0] == 0


def test_heavy_buyers_have_the_closed_forms_of_exponential_gaps():
    log = with_unit(np.sort(np.random.default_rng(1).uniform(0, END, 2500)))
    times = log.groupby("id")["t"]
    rate, r, a, b, horizon = 0.2, 0.5, 0.6, 5.0, 156
    events, exposure, held = r + times.size() - 1, r / rate + END - times.min(), {"Intercept": np.log(rate), "r": r}
    fit, mean = fitted(log, "negbin", fixed=held), events * horizon / exposure
    assert mean[999] > 7000
    assert_allclose(fit.forecast(time=horizon), mean, rtol=1e-6)
    assert_allclose(fit.forecast(time=horizon, which="var"), mean + mean**2 / events, rtol=1e-4)
    fit = fitted(log, "negbin", dropout="bg", fixed=held | {"dropout:a": a, "dropout:b": b})
    later = np.arange(20_000)
    reaches = stats.nbinom.sf(later, events[999], exposure[999] / (exposure[999] + horizon))
    stays = np.exp(special.betaln(a, b + 2499 + later) - special.betaln(a, b + 2499))
    assert fit.forecast(time=horizon)[999] == pytest.approx(fit.posterior()["alive"][999] * reaches @ stays, rel=1e-6)


@pytest.mark.slow
def test_a_unit_beyond_the_familys_counts_does_not_stop_the_others():
    fit = fitted(purchases(), "poisson", offset="o", fixed={"Intercept": 0.0})
    with pytest.warns(jwc.FitWarning, match="1 of the forecasts cannot be computed"):
        found = fit.forecast(pd.DataFrame({"id": [0, 1], "o": [0.0, 12.0]}), "quantile", time=9, q=0.8)
    assert_allclose(found, [stats.poisson.ppf(0.8, 9), np.nan])


@pytest.mark.slow
def test_very_regular_gamma_gaps_with_dropout():
    shape, a, b, later = 400.0, 1.0, 8.0, np.arange(1, 40)
    held = {"Intercept": np.log(shape), "shape": shape, "dropout:a": a, "dropout:b": b}
    log = pd.DataFrame({"id": [0, 0, 0, 1, 1], "t": [0, 1.02, 2.0, 51.03, END]})
    found = fitted(log, "gamma", dropout="mbg", fixed=held).forecast(time=20.1)
    stays = np.exp(special.betaln(a, b + 1 + later) - special.betaln(a, b + 2))
    expected = (b + 1) / (a + b + 1) * stays @ stats.gamma.cdf(20.1 * shape, later * shape)
    assert_allclose(found, [0, expected], rtol=1e-6, atol=1e-12)


def one_chance(log, chance, log_rate):
    """The log-likelihood of Poisson units that may leave after each repeat event."""
    times, rate = log.groupby("id")["t"], np.exp(log_rate)
    gaps, whole, open_ = times.size() - 1, times.max() - times.min(), END - times.max()
    last = np.where(gaps > 0, np.exp(-rate * open_) + chance / (1 - chance), np.exp(-rate * open_))
    return (gaps * np.log(rate * (1 - chance)) - rate * whole + np.log(last)).sum()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_one_chance_of_leaving_is_a_boundary():
    log = purchases(0.25)
    fit = fitted(log, "poisson", dropout="bg")
    best = optimize.minimize(lambda x: -one_chance(log, *x), [0.2, -1.5], method="Nelder-Mead", tol=1e-9)
    a, b = fit.params[["dropout:a", "dropout:b"]]
    assert fit.converged and fit.boundary == "dropout:a = inf, dropout:b = inf"
    assert_allclose([a / (a + b), fit.params["Intercept"], fit.llf], [*best.x, -best.fun], rtol=1e-6)
    assert f"leaving after an event: {best.x[0]:.4g}" in " ".join(str(fit.summary()).split())
    held = fitted(log, "poisson", dropout="bg", fixed={"dropout:b": np.inf})
    assert_allclose([*held.params, held.bse["Intercept"]], [*fit.params, fit.bse["Intercept"]], rtol=1e-5)
    assert np.isfinite(fit.forecast(time=10)).all() and fit.bootstrap(4).converged.all()
    for name, (lower, upper) in fit.conf_int(method="profile")[1:].iterrows():
        at_end = fitted(log, "poisson", dropout="bg", fixed={name: lower})
        assert upper == np.inf and 2 * (fit.llf - at_end.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_a_log_in_which_no_unit_leaves_has_no_maximum():
    with pytest.warns(jwc.FitWarning, match="no unit seems to leave"):
        fit = fitted(pd.DataFrame({"id": np.arange(60) // 3, "t": np.tile([0, 20, 51.0], 20)}), "poisson", dropout="bg")
    assert not fit.converged and not fit.boundary


def test_a_forecast_of_no_units():
    assert fitted(purchases(), "poisson").forecast(pd.DataFrame({"id": []}), "count", time=1).shape == (0, 4)


def test_a_replicate_is_the_fit_with_one_weight_for_each_unit():
    log = purchases()
    boot = fitted(log, "negbin").bootstrap(2)
    weights = boot.weights(1)
    assert len(weights) == weights.sum() == log["id"].nunique()
    again = fitted(log.assign(w=log["id"].map(weights)), "negbin", weights="w")
    assert_allclose(boot.params.iloc[1], again.params, rtol=1e-5)


def test_calls_that_have_no_answer_name_the_cause():
    with pytest.raises(ValueError, match="weights of all the units are 0"):
        fitted(purchases().assign(w=0), "poisson", weights="w")
    with pytest.raises(ValueError, match=r"call forecast\(time="):
        fitted(purchases(), "poisson").predict(time=52)


def test_the_range_of_a_frequent_buyer_is_the_negative_binomials():
    rng = np.random.default_rng(0)
    times = rng.exponential(1 / rng.gamma(3, 2, (6, 1)), (6, 1500)).cumsum(axis=1)
    log = pd.DataFrame({"time": times[times < 50], "unit": np.nonzero(times < 50)[0]})
    fit = jwc.fit_events("time ~ 1", log, "negbin", groups="unit", until=50)
    rate, r, units = np.exp(fit.params["Intercept"]), fit.params["r"], log.groupby("unit")["time"]
    seen = r / rate + 50 - units.min()
    law = nbinom((r + units.size() - 1).to_numpy()[:, None], (seen / (seen + 60)).to_numpy()[:, None])
    levels = [0.001, 0.025, 0.5, 0.975]
    np.testing.assert_array_equal(fit.forecast(which="quantile", time=60, q=levels), law.ppf(levels))
    np.testing.assert_allclose(fit.forecast(which="sf", time=60, counts=[300, 500]), law.sf([300, 500]), rtol=1e-5)
