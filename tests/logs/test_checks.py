"""Simulated logs, residuals, holdouts, plots and comparisons; and all of it saved, and on the command line."""

import io
import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from jwc._cli import main
from tests.logs.reference import SPELLS, renewals, spells

EVENTS = renewals(40, 1.5, 0.05, 60, r=3.0)


@cache
def of_spells(units=30):
    return jwc.fit_events("stop ~ x", spells(units), **SPELLS, trend="power")


@cache
def of_events():
    return jwc.fit_events("time ~ 1", EVENTS, groups="id", until=40)


def test_a_simulated_log_keeps_the_layout_and_gives_back_the_estimates():
    fit, log = of_spells(600), spells(600)
    drawn = fit.simulate(seed=1)
    assert set(drawn) == set(log)
    exposures = [(own["stop"] - own["start"]).groupby([own["id"], own["x"]]).sum() for own in (drawn, log)]
    pd.testing.assert_series_equal(*exposures)
    again = jwc.fit_events("stop ~ x", drawn, **SPELLS, trend="power")
    assert (abs(again.params - fit.params) < 4 * fit.bse).all()
    pd.testing.assert_frame_equal(fit.simulate(draws=2, seed=1).loc[0].reset_index(drop=True), drawn)


def test_simulated_units_leave_as_the_forecast_says():
    held = {"Intercept": -3.0, "shape": 1.5, "r": 3.0, "dropout:a": 1.0, "dropout:b": 3.0}
    log = pd.DataFrame({"id": [0, 0], "time": [0.0, 5.0]})
    for dropout in ("bg", "mbg"):
        fit = jwc.fit_events("time ~ 1", log, groups="id", until=40, dropout=dropout, fixed=held)
        counts = fit.simulate(pd.DataFrame({"id": range(5000), "time": 0.0})).groupby("id").size() - 1
        assert abs(counts.mean() - fit.predict({"id": [0]}, time=40).item()) < 4 * counts.sem()


def test_the_parametric_bootstrap_agrees_with_the_information():
    fit = of_spells(600)
    boot = fit.bootstrap(30, method="parametric")
    assert boot.converged.all()
    np.testing.assert_allclose(boot.bse, fit.bse, rtol=0.45)
    pd.testing.assert_frame_equal(fit.bootstrap(2, method="parametric").params, boot.params[:2])


def test_residuals_are_the_gaps_predictive_chances():
    fit = of_events()
    (intercept, shape, r), found = fit.params, fit.residuals("quantile")
    times = EVENTS["time"][(EVENTS["id"] == 3) & (EVENTS["time"] <= 40)]
    hazards = np.exp(intercept) * np.diff(times, append=40) ** shape
    before = np.cumsum(hazards) - hazards
    expected = stats.norm.isf(((r + before) / (r + before + hazards)) ** (r + np.arange(len(hazards))))
    np.testing.assert_allclose(found[3][:-1], expected[:-1], atol=1e-8)
    assert found[3].iloc[-1] > expected[-1]
    assert len(found) == (EVENTS["time"] <= 40).sum()


def test_residuals_are_normal_only_if_the_model_is_right():
    assert stats.kstest(of_spells(600).residuals("quantile"), "norm").pvalue > 0.01
    wrong = jwc.fit_events("stop ~ x", spells(600), **SPELLS, trend="power", fixed={"shape": 0.7})
    assert stats.kstest(wrong.residuals("quantile"), "norm").pvalue < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("time ~ 1", {"family": "weibull", "classes": 2, "trend": "power"}),
        ("time ~ (1 | site)", {"family": "lognormal"}),
        ("time ~ 1", {"family": "weibull", "resolution": 2, "dropout": "mbg"}),
    ],
)
def test_a_models_own_logs_have_normal_residuals(formula, options, few_starts):
    log = renewals(300, 1.5, 0.05, 60, r=2.0)
    log = log[log["time"] < np.random.default_rng(0).exponential(80, 300)[log["id"]] + 1].assign(site=log["id"] // 2)
    given = {"groups": "id", "until": 60} | options
    fit = jwc.fit_events(formula, jwc.fit_events(formula, log, **given).simulate(), **given)
    residuals = fit.residuals("quantile")
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert abs(residuals.corr(residuals.groupby("id").shift())) < 0.08


@pytest.mark.parametrize("log", [EVENTS, EVENTS[EVENTS["time"] > 40]], ids=["whole", "later"])
def test_holdout(log):
    fit = of_events()
    table = fit.holdout(log, until=55)
    assert list(table) == ["events", "forecast", "actual"]
    np.testing.assert_array_equal(table["events"], (EVENTS["time"] <= 40).groupby(EVENTS["id"]).sum() - 1)
    np.testing.assert_array_equal(table["actual"], EVENTS["time"].between(40, 55).groupby(EVENTS["id"]).sum())
    np.testing.assert_allclose(table["forecast"], fit.forecast(time=15), rtol=1e-7)


def test_a_holdout_of_spells_follows_each_units_time_at_risk():
    log = spells()
    fit = jwc.fit_events("stop ~ 1", log, "poisson", **SPELLS, until=9, trend="power")
    origin, trend = log.groupby("id")["start"].transform("min"), fit.params["trend"]
    clock = (log["stop"].clip(lower=9) - origin) ** trend - (log["start"].clip(lower=9) - origin) ** trend
    table = fit.holdout(log)
    np.testing.assert_allclose(
        table["forecast"], np.exp(fit.params["Intercept"]) * clock.groupby(log["id"]).sum(), 1e-6
    )
    np.testing.assert_array_equal(table["actual"], (log["status"] * (log["stop"] > 9)).groupby(log["id"]).sum())


def test_plots():
    fit = of_events()
    observed, fitted = jwc.plots.cumulative(fit, EVENTS, until=60).lines
    place = np.searchsorted(observed.get_xdata(), 50)
    time, ages = observed.get_xdata()[place], EVENTS["time"] - EVENTS.groupby("id")["time"].transform("min")
    assert observed.get_ydata()[place] == pytest.approx(ages.between(0, time, "right").sum() / 40)
    assert fitted.get_ydata()[place] == pytest.approx(fit.predict({"id": [0]}, time=time).item(), rel=0.02)
    np.testing.assert_allclose(jwc.plots.qq(fit).lines[-1].get_ydata(), np.sort(fit.residuals("quantile")))


def test_compare_takes_a_log():
    table = jwc.compare("time ~ 1", EVENTS, ["poisson", "negbin", "weibull", "weibull-gamma"], groups="id", until=40)
    assert table.verdict.startswith("It is both")
    assert table.loc["weibull-gamma", "llf"] == pytest.approx(of_events().llf)


def test_saved_and_pickled(tmp_path):
    fit = of_spells()
    fit.save(tmp_path / "model.json")
    loaded = jwc.load(tmp_path / "model.json")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_series_equal(loaded.forecast(history=spells(), time=5), fit.forecast(time=5))
    pd.testing.assert_frame_equal(loaded.simulate(spells()), pickle.loads(pickle.dumps(fit)).simulate())


def test_the_command_line(tmp_path, capsys):
    def run(*arguments):
        assert main(list(map(str, arguments))) == 0
        return capsys.readouterr().out

    def table(*arguments):
        return pd.read_csv(io.StringIO(run("predict", model, data, *arguments)))

    fit, data, model = of_spells(), tmp_path / "log.csv", tmp_path / "model.json"
    spells().to_csv(data, index=False)
    given = data, "stop ~ x", "--groups", "id", "--start", "start", "--event", "status", "--trend", "power", "--json"
    assert json.loads(run("fit", *given, "--family", "weibull-gamma", "--save", model))["llf"] == pytest.approx(fit.llf)
    assert json.loads(run("compare", *given, "--family", "weibull-gamma"))["families"][0]["llf"] == pytest.approx(
        fit.llf
    )
    np.testing.assert_allclose(table("--horizons", "2,5")[["2", "5"]], fit.forecast(horizons=[2, 5]), rtol=1e-5)
    total = fit.forecast(time=np.inf, discount=0.2, total=True)
    np.testing.assert_allclose(table("--time", "inf", "--discount", 0.2, "--total")["mean"], total, rtol=1e-5)
    np.testing.assert_allclose(table("--which", "residuals")["quantile"], fit.residuals("quantile"), atol=1e-4)
    np.testing.assert_allclose(table("--which", "simulate")["stop"], fit.simulate()["stop"], rtol=1e-4)
    run("fit", *given, "--family", "poisson", "--until", 20, "--save", model)
    assert table("--which", "holdout")["actual"].sum() == (spells()["status"] * (spells()["stop"] > 20)).sum()
