"""Dates in logs and in sequences, on every kind of table."""

import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import jwc

ZONE = "Europe/Berlin"  # whose clocks go forward on 31 March 2024
HOURS = np.array([0, 30, 55, 100, 130, 170.0])
EVENTS = pd.Series(pd.Timestamp("2024-03-28 05:00", tz=ZONE) + pd.to_timedelta(HOURS, "h"))
TABLES = {
    "pandas": lambda frame: frame,
    "polars": polars.from_pandas,
    "lazy polars": lambda frame: polars.from_pandas(frame).lazy(),
    "arrow": pyarrow.Table.from_pandas,
    "arrow in pandas": lambda frame: pyarrow.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda frame: {name: frame[name].array for name in frame},
    "objects": lambda frame: frame.astype({"t": object}),
    "categories": lambda frame: frame.astype({"t": "category"}),
    "text": lambda frame: frame.assign(t=[date.isoformat() for date in frame["t"]]),
    "text with a space": lambda frame: frame.assign(t=list(map(str, frame["t"]))),
}


def poisson_log(table, until, time_unit="h"):
    return jwc.fit_events("t ~ 1", table, "poisson", groups="id", until=until, time_unit=time_unit)


def poisson_llf(gaps, time):
    return gaps * np.log(gaps / time) - gaps


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("until", ["2024-04-04", "2024-04-03T22:00Z", pd.Timestamp("2024-04-04 07:00+09:00")])
def test_a_log_ends_at_midnight_in_its_own_zone(kind, until):
    fit = poisson_log(TABLES[kind](pd.DataFrame({"id": 1, "t": EVENTS})), until)
    assert fit.llf == pytest.approx(poisson_llf(4, 7 * 24 - 5 - 1))


def test_a_log_in_a_parquet_file_keeps_its_zone(tmp_path):
    pd.DataFrame({"id": 1, "t": EVENTS}).to_parquet(tmp_path / "log.parquet")
    assert poisson_log(tmp_path / "log.parquet", "2024-04-04").llf == pytest.approx(poisson_llf(4, 162))


def test_a_saved_model_ends_a_history_at_the_same_instant(tmp_path):
    log = pd.DataFrame({"id": 1, "t": EVENTS[:5]})
    poisson_log(log, "2024-04-04").save(tmp_path / "model.json")
    elsewhere = log.assign(t=log["t"].dt.tz_convert("Asia/Tokyo"))
    assert jwc.load(tmp_path / "model.json").loglikeobs(elsewhere).sum() == pytest.approx(poisson_llf(4, 162))


@pytest.mark.parametrize(("time_unit", "days"), [("Y", 365.2425), ("Q", 91.310625), ("M", 30.436875), ("W", 7)])
def test_a_logs_gaps_are_elapsed_time_in_every_unit(time_unit, days):
    elapsed = 7 * np.random.default_rng(0).weibull(30, 200).cumsum()
    log = pd.DataFrame({"id": 1, "t": pd.Timestamp("2024-01-01") + pd.to_timedelta(elapsed, "D")})
    of_dates = jwc.fit_events("t ~ 1", log, "weibull", groups="id", until=log["t"].max(), time_unit=time_unit)
    of_numbers = jwc.fit_events(
        "t ~ 1", log.assign(t=elapsed / days), "weibull", groups="id", until=1e-9 + elapsed[-1] / days
    )
    assert_allclose(of_dates.params, of_numbers.params, rtol=1e-6)


@pytest.mark.parametrize("in_column", [False, True])
def test_a_period_as_until_is_its_end(in_column):
    log = pd.DataFrame({"id": 1, "t": pd.to_datetime(["2024-01-01", "2024-02-10", "2024-05-10"])})
    quarter = pd.Period("2024Q2")
    fit = poisson_log(log.assign(end=quarter), "end" if in_column else quarter, "D")
    assert fit.llf == pytest.approx(poisson_llf(2, 182))


@pytest.mark.parametrize("until", [np.nan, np.inf, pd.NaT])
def test_an_end_that_is_no_time(until):
    with pytest.raises(ValueError, match="until is"):
        poisson_log(pd.DataFrame({"id": 1, "t": HOURS}), until, None)


DAYS = pd.date_range("2024-03-27", periods=9, tz=ZONE)
WINDOWS = pd.DataFrame({"id": 1, "t": DAYS[:8], "y": [0, 1, 0, 0, 1, 0, 0, 1]})
SETTINGS = {"groups": "id", "window_start": "t", "fixed": {"shape": 2, "Intercept": 0}}


@pytest.fixture(scope="module")
def numbered():
    return jwc.fit("y ~ 1", WINDOWS.assign(t=range(8)), "gamma", **SETTINGS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", TABLES)
def test_days_follow_each_other_when_the_clocks_change(kind, numbered):
    fit = jwc.fit("y ~ 1", TABLES[kind](WINDOWS), "gamma", time_unit="D", **SETTINGS)
    assert fit.llf == pytest.approx(numbered.llf, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("zone", [ZONE, "Asia/Tokyo", "UTC"])
@pytest.mark.parametrize("kind", ["pandas", "polars", "text"])
def test_a_new_window_may_be_written_in_any_zone(kind, zone, numbered, tmp_path):
    fit = jwc.fit("y ~ 1", TABLES[kind](WINDOWS), "gamma", time_unit="D", **SETTINGS)
    new, expected = TABLES[kind](pd.DataFrame({"id": 1, "t": DAYS[8:].tz_convert(zone)})), numbered.forecast(time=1)
    fit.save(tmp_path / "model.json")
    assert_allclose(pickle.loads(pickle.dumps(fit)).forecast(new), expected)
    assert_allclose(jwc.load(tmp_path / "model.json").forecast(new, history=WINDOWS), expected)


@pytest.mark.parametrize("day", [1, 15, 29, 31])
@pytest.mark.parametrize(("time_unit", "months"), [("M", 1), ("Q", 3), ("Y", 12)])
def test_calendar_windows_may_open_on_any_day(day, time_unit, months, numbered):
    starts = [pd.Timestamp(2023, 1, day, 9) + pd.DateOffset(months=months * step) for step in range(8)]
    fit = jwc.fit("y ~ 1", WINDOWS.assign(t=starts), "gamma", time_unit=time_unit, **SETTINGS)
    assert fit.llf == pytest.approx(numbered.llf, abs=1e-9)


def test_an_overlap_names_the_unit_plainly():
    with pytest.raises(ValueError, match="the windows of 1 overlap"):
        jwc.fit("y ~ 1", WINDOWS, "gamma", time_unit="W", **SETTINGS)
