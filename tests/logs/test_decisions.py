"""Horizons, discounts and totals, against simulated futures."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from tests.logs.reference import futures, renewals

LOG = renewals(12, 1.6, 0.02, 30, trend=1.2, r=3.0)
HELD = {"Intercept": -3.9, "shape": 1.6, "r": 3.0, "trend": 1.2, "dropout:a": 1.5}


@cache
def fitted():
    options = {"trend": "power", "dropout": "mbg", "fixed": HELD | {"dropout:b": 12.0}}
    fit = jwc.fit_events("time ~ 1", LOG, groups="id", until=30, **options)
    return fit, futures(fit, LOG, 30, 20, draws=20_000)


def near(found, draws):
    return (abs(np.asarray(found) - draws.mean(axis=0)) < 4.5 * stats.sem(draws) + 1e-3).all()


def test_horizons():
    fit, times = fitted()
    table = fit.forecast(horizons=[5, 20])
    assert list(table) == [5, 20]
    np.testing.assert_allclose(table[5], fit.forecast(time=5), rtol=1e-6)
    assert near(table[20], (times <= 20).sum(axis=2))
    chances = fit.forecast(horizons=[5, 20], which="prob", counts=[0, 1])
    assert near(chances[20, 1], (times <= 20).sum(axis=2) == 1)


def test_discounts():
    fit, times = fitted()
    table = fit.forecast(horizons=[20, np.inf], discount=0.1)
    assert near(table[20], (np.exp(-0.1 * times) * (times <= 20)).sum(axis=2))
    assert near(table[np.inf], np.exp(-0.1 * times).sum(axis=2))
    assert fit.forecast(time=20, discount=0.1, total=True).item() == pytest.approx(table[20].sum())


def test_a_total():
    fit, times = fitted()
    totals, found = (times <= 20).sum(axis=(1, 2)), fit.forecast(time=20, which="count", total=True).loc["total"]
    assert near(found["estimate"], totals)
    assert found["se"] == pytest.approx(totals.std(), rel=0.025)
    np.testing.assert_allclose(found[["lower", "upper"]], np.quantile(totals, [0.025, 0.975]), atol=1)
    counts = np.quantile(totals, [0.1, 0.5, 0.9]).round()
    assert near(fit.forecast(time=20, which="cdf", counts=counts, total=True).iloc[0], totals[:, None] <= counts)


@pytest.mark.parametrize("copies", [1, 400])
def test_poisson_events_have_closed_forms(copies):
    fit = jwc.fit_events("time ~ 1", LOG.assign(n=copies), "poisson", groups="id", until=30, weights="n")
    rate, levels = np.exp(fit.params["Intercept"]), [0.001, 0.025, 0.5, 0.975]
    found = fit.forecast(time=4, which="quantile", q=levels, total=True)
    np.testing.assert_array_equal(found.iloc[0], stats.poisson.ppf(levels, 12 * copies * 4 * rate))
    np.testing.assert_allclose(fit.forecast(time=np.inf, discount=0.01), rate / 0.01, rtol=1e-6)
    np.testing.assert_allclose(fit.forecast(time=30, discount=0.01), -rate * np.expm1(-0.3) / 0.01, rtol=1e-6)


@pytest.mark.slow
def test_units_that_share_an_effect_widen_a_total():
    log = LOG.assign(site=LOG["id"] % 2)
    fit = jwc.fit_events("time ~ (1 | site)", log, "poisson", groups="id", until=30, fixed={"sd:site": 0.5})
    effects = np.linspace(-3, 3, 2001)
    rates, masses = np.exp(fit.params["Intercept"] + effects), []
    for _, own in log.groupby("site"):
        events, exposure = len(own) - 6, (30 - own.groupby("id")["time"].min()).sum()
        shares = stats.norm.pdf(effects, 0, 0.5) * stats.poisson.pmf(events, rates * exposure)
        masses.append(stats.poisson.pmf(np.arange(300)[:, None], 6 * 20 * rates) @ shares / shares.sum())
    total = stats.rv_discrete(values=(np.arange(599), np.convolve(*masses)))
    found = fit.forecast(time=20, which="count", total=True).iloc[0]
    np.testing.assert_allclose(found, [total.mean(), total.std(), *total.ppf([0.025, 0.975])], rtol=1e-4)


@pytest.mark.slow
def test_a_fine_resolution_forecasts_as_exact_times_do():
    exact = fitted()[0]
    options = {"trend": "power", "dropout": "mbg", "fixed": exact.params.to_dict()}
    rounded = jwc.fit_events("time ~ 1", LOG, groups="id", until=30, resolution=1e-4, **options)
    pd.testing.assert_frame_equal(rounded.posterior(), exact.posterior(), rtol=1e-3)
    pd.testing.assert_series_equal(rounded.forecast(time=20), exact.forecast(time=20), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": 1, "horizons": [2]}, "not both"),
        ({"horizons": [-1]}, "horizons must be"),
        ({"horizons": []}, "horizons must be"),
        ({"time": np.inf}, "unless there is a discount"),
        ({"time": 1, "discount": -0.1}, "discount must be"),
        ({"time": 1, "discount": 0.1, "which": "var"}, "only the mean"),
        ({"time": 1, "total": True, "which": "prob"}, "need counts="),
        ({"data": {"id": [0, 0]}, "time": 1, "total": True}, "one row for each unit"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(ValueError, match=message):
        fitted()[0].forecast(**options)
