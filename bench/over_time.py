"""Sequences of windows, and logs of events."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

import jwc

from .tools import Line, Skipped, data_file, race, regression, require, require_near, timed

PANEL = {"formula": "y ~ x", "family": "weibull-gamma", "groups": "unit", "stationary": True}
COVERAGE_SAMPLES = 10


def adjacent_windows(seed: int, shape: float, units: int = 2000, windows: int = 8) -> pd.DataFrame:
    """Of stationary processes with a mean near 0.3, r = 3, and a covariate that changes. Gaps are drawn one by one."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(units, windows))
    speeds = 0.3 * np.exp(0.3 * x) * rng.gamma(3, 1 / 3, (units, 1)) * math.gamma(1 + 1 / shape)
    ends, seen = speeds.cumsum(axis=1), np.zeros((units, windows))
    event = rng.gamma(1 + 1 / shape, size=units) ** (1 / shape) * rng.random(units)
    while (event < ends[:, -1]).any():
        seen += event[:, None] < ends
        event += rng.weibull(shape, units)
    unit, start = np.divmod(np.arange(x.size), windows)
    return pd.DataFrame({"y": np.diff(seen, prepend=0).ravel(), "x": x.ravel(), "unit": unit, "start": start})


def _sequence(data: pd.DataFrame) -> jwc.Fit:
    return jwc.fit(data=data, window_start="start", **PANEL)


def sequences() -> Iterator[Line]:
    for shape in (2.0, 0.6):

        def checked(data: pd.DataFrame, shape: float = shape) -> None:
            require_near(_sequence(data), [math.log(0.3), 0.3, shape, 3])

        def panel(data: pd.DataFrame) -> jwc.Fit:
            return jwc.fit(data=data, **PANEL)

        ours, theirs = race(lambda seed, shape=shape: adjacent_windows(seed, shape), checked, panel, repeats=2)
        yield Line(f"Sequences, 2,000 units of 8 windows, shape {shape:g}", ours, "the panel fit", theirs, 20)
    for units, windows in ((8000, 8), (2000, 32)):
        seconds = timed(lambda sizes=(units, windows): _sequence(adjacent_windows(0, 0.6, *sizes)))[0]
        yield Line(f"The same, {units:,} units of {windows} windows", seconds, "2,000 units of 8", ours, 4.4)


def sequence_coverage() -> Iterator[Line]:
    for shape in (2.0, 0.6):
        truth = pd.Series({"shape": shape, "r": 3.0})
        seconds, fits = timed(
            lambda shape=shape: [_sequence(adjacent_windows(i, shape)) for i in range(COVERAGE_SAMPLES)]
        )
        ends = [fit.conf_int().loc[truth.index] for fit in fits]
        covered, mean = (
            sum((own[0] < truth) & (truth < own[1]) for own in ends),
            sum(x.params for x in fits) / len(fits),
        )
        note = "; ".join(
            f"{name}: mean {mean[name]:.3f}, covered in {covered[name]} of {len(fits)}" for name in truth.index
        )
        yield Line(
            f"95% intervals of a sequence fit, shape {shape:g} and r = 3", seconds / len(fits), "", None, None, note
        )


def event_log(seed: int, units: int) -> pd.DataFrame:
    """About ten events of each unit by the time 52, in order: shape 1.6, r = 2, and a Beta(1, 20) chance of leaving."""
    rng, parts = np.random.default_rng(seed), []
    x, unit, moment = rng.normal(size=units), np.arange(units), rng.uniform(0, 26, units)
    rate, leaving = np.exp(-1.6 + 0.3 * x) * rng.gamma(2, 0.5, units), rng.beta(1, 20, units)
    while len(unit):
        parts.append(pd.DataFrame({"unit": unit, "time": moment, "x": x[unit]}))
        moment = moment + (rng.exponential(size=len(unit)) / rate[unit]) ** (1 / 1.6)
        going = (moment <= 52) & (rng.random(len(unit)) > leaving[unit])
        unit, moment = unit[going], moment[going]
    return pd.concat(parts).sort_values("unit", kind="stable", ignore_index=True)


def events() -> Iterator[Line]:
    import statsmodels.api as sm

    def ours(given: tuple) -> None:
        fit = jwc.fit_events("time ~ x", given[0], groups="unit", until=52, dropout="mbg")
        require_near(fit, [-1.6, 0.3, 1.6, 2, 1, 20])

    def theirs(given: tuple) -> None:
        sm.Poisson(*given[1][:2]).fit(disp=0)

    size = len(event_log(0, 10**6))
    times = race(lambda seed: (event_log(seed, 10**6), regression(seed, 10**6)), ours, theirs, repeats=2)
    yield Line("1e7 events of 1e6 units", times[0], "statsmodels Poisson, 1e6 rows", times[1], 3, f"{size:,} events")


def ranges() -> Iterator[Line]:
    rng = np.random.default_rng(0)
    times = np.cumsum((rng.exponential(size=(20, 3000)) / rng.gamma(4, 3, (20, 1))) ** (1 / 1.4), axis=1)
    log = pd.DataFrame({"time": times[times < 52], "unit": np.nonzero(times < 52)[0]})
    fit = jwc.fit_events("time ~ 1", log, groups="unit", until=52)
    found = race(
        lambda seed: 52 + seed, lambda t: fit.forecast(time=t, which="count"), lambda t: fit.forecast(time=t), repeats=1
    )
    yield Line("The range of the next 300 events of 20 frequent buyers", found[0], "their means", found[1], 5)


def lifetimes() -> Iterator[Line]:
    try:
        from lifetimes import BetaGeoFitter
        from lifetimes.utils import summary_data_from_transaction_data
    except ImportError as error:
        raise Skipped("lifetimes is not installed") from error

    made = event_log(0, 100_000).assign(
        date=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta((7 * d["time"]).round(), "D")
    )
    cdnow = pd.read_csv(data_file("cdnow.csv"), parse_dates=["date"]).rename(columns={"customer": "unit"})
    for name, log, until in (("CDNOW", cdnow, "1997-09-30"), ("100,000 units", made, "2020-12-30")):
        found = {}

        def ours(log: pd.DataFrame, until: str = until, found: dict = found) -> None:
            fit = jwc.fit_events("date ~ 1", log, "negbin", groups="unit", until=until, time_unit="W", dropout="bg")
            found["jwc"] = fit.params["r"]

        def theirs(log: pd.DataFrame, until: str = until, found: dict = found) -> None:
            own = summary_data_from_transaction_data(
                log, "unit", "date", observation_period_end=until, freq_multiplier=7
            )
            found["lifetimes"] = BetaGeoFitter().fit(own["frequency"], own["recency"], own["T"]).params_["r"]

        times = race(lambda _, log=log: log, ours, theirs, repeats=3)
        require(abs(found["jwc"] / found["lifetimes"] - 1) < 1e-3, f"the two should agree on r: {found}")
        yield Line(f"BG/NBD from a log, {name}", times[0], "lifetimes", times[1], 1)


CASES = {
    "sequences": sequences,
    "sequence-coverage": sequence_coverage,
    "events": events,
    "ranges": ranges,
    "lifetimes": lifetimes,
}
