"""Logs with starts and statuses: their likelihood, their layouts and their faults."""

import numpy as np
import pandas as pd
import pytest

import jwc
from tests.logs.reference import SPELLS, log_likelihoods, renewals, spells

LOG = spells()


def fit(log=LOG, formula="stop ~ x", family="weibull-gamma", **options):
    return jwc.fit_events(formula, log, family, **SPELLS | {"trend": "power"} | options)


@pytest.mark.parametrize("family", ["weibull-gamma", pytest.param("gamma", marks=pytest.mark.slow)])
def test_covariates_that_change_within_a_gap_and_time_out_of_risk(family):
    found = fit(family=family)
    expected = log_likelihoods(LOG[LOG["id"] < 7], found.params, family)
    np.testing.assert_allclose(found.loglikeobs()[expected.index], expected, atol=1e-6)
    assert found.converged
    assert found.loglikeobs().sum() == pytest.approx(found.llf, abs=1e-8)
    assert float(found.log_likelihood(found.params).sum()) == pytest.approx(found.llf, rel=1e-5)


def test_splitting_a_spell_or_shuffling_the_rows_changes_nothing():
    middle = (LOG["start"] + LOG["stop"]) / 2
    split = pd.concat([LOG.assign(stop=middle, status=False), LOG.assign(start=middle, status=LOG["status"] > 0)])
    np.testing.assert_allclose(fit(split.sample(frac=1, random_state=0)).params, fit().params, rtol=1e-7)


def test_three_layouts_of_one_log():
    events = renewals(40, 1.4, 0.05, 30)
    first = events.groupby("id")["time"].transform("min")
    later = events.assign(entry=first, status=1)[events["time"] > first]
    ends = events.assign(entry=first, status=0, time=30.0).drop_duplicates("id")
    with_ends = pd.concat([later, ends]).sort_values(["id", "time"])
    intervals = with_ends.assign(entry=with_ends.groupby("id")["time"].shift().fillna(with_ends["entry"]))
    no_status = pd.concat([later, ends[~ends["id"].isin(later["id"])].assign(time=np.nan)])
    plain = jwc.fit_events("time ~ 1", events, "weibull", groups="id", until=30)
    for log, options in [
        (with_ends, {"event": "status"}),
        (intervals, {"event": "status"}),
        (no_status, {"until": 30}),
    ]:
        found = jwc.fit_events("time ~ 1", log, "weibull", groups="id", start="entry", **options)
        assert (found.nobs, found.llf) == (40, pytest.approx(plain.llf, abs=1e-8))


def test_until_cuts_spells():
    cut = LOG[LOG["start"] < 20]
    cut = cut.assign(status=cut["status"] * (cut["stop"] <= 20), stop=cut["stop"].clip(upper=20))
    assert fit(until=20).llf == pytest.approx(fit(cut).llf, abs=1e-8)


def test_dates():
    dates = {
        name: pd.Timestamp("2024-03-01", tz="Europe/Berlin") + pd.to_timedelta(LOG[name], "D")
        for name in ("start", "stop")
    }
    np.testing.assert_allclose(fit(LOG.assign(**dates), time_unit="D").params, fit().params, rtol=1e-6)


def test_survreg_on_the_trial(shared):
    trial = pd.read_csv(shared / "data" / "cgd.csv")
    found = jwc.fit_events("tstop ~ treat", trial, "weibull", groups="id", start="tstart", event="status")
    assert (found.nobs, found.llf) == (128, pytest.approx(-537.466, abs=5e-4))
    assert [found.ratios().iloc[0, 0], found.params["shape"]] == pytest.approx([0.357, 0.906], abs=5e-4)


def test_nested_fits_whose_rows_differ():
    whole, no_x, no_trend = fit(), fit(formula="stop ~ 1"), fit(trend=None)
    for smaller in (no_x, no_trend):
        test = whole.lr_test(smaller)
        assert (test.df, test.statistic) == (1, pytest.approx(2 * (whole.llf - smaller.llf)))
    differences = no_x.loglikeobs() - no_trend.loglikeobs()
    assert jwc.vuong(no_x, no_trend).statistic == pytest.approx(differences.mean() / differences.sem(), rel=0.03)
    with pytest.raises(ValueError, match="different rows"):
        whole.lr_test(fit(until=30, trend=None))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 10, 1), (5, 20, 0)], "unit 'b'.*overlap"),
        ([(0, 10, 1), (30, 20, 0)], "unit 'b'.*stops before its start"),
        ([(0, 0, 1), (0, 20, 0)], "unit 'b'.*very start"),
        ([(0, 5, 0), (8, 8, 1), (8, 20, 0)], "unit 'b'.*very start"),
        ([(0, 10, 3), (10, 20, 0)], "unit 'b' has 3$"),
        ([(0, 10, "dead"), (10, 20, 0)], "unit 'b' has 'dead'"),
    ],
)
def test_faults_name_the_unit(rows, message):
    log = pd.DataFrame([(0, 4, 1), (4, 9, 0), *rows], columns=["start", "stop", "status"])
    with pytest.raises(ValueError, match=message):
        fit(log.assign(id=["a"] * 2 + ["b"] * len(rows)), "stop ~ 1")


def test_other_bad_input():
    with pytest.raises(ValueError, match=r"R's survival.*subtract 1"):
        fit(LOG.assign(status=LOG["status"] + 1))
    with pytest.raises(ValueError, match="With event=, rows are spells"):
        jwc.fit_events("stop ~ x", LOG, groups="id", until=40)
    with pytest.raises(ValueError, match="weights belongs to the unit"):
        fit(weights="stop")
    with pytest.raises(ValueError, match=r"until=.*event="):
        jwc.fit_events("stop ~ 1", LOG, groups="id", start=0)
    with pytest.raises(ValueError, match="one rate for its whole record"):
        fit().distribution()


def test_a_missing_value_leaves_out_its_whole_unit():
    with pytest.warns(jwc.FitWarning, match=f"rows left out.*: {(LOG['id'] == 0).sum()}$"):
        found = fit(LOG.assign(x=LOG["x"].mask(LOG.index == 1)))
    assert found.llf == pytest.approx(fit(LOG[LOG["id"] > 0]).llf)
