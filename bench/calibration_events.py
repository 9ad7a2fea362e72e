"""The tests and intervals of a fit to a log of events, and the size of its summary's test of trend."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jwc

from .measures import ALPHA, Measure, bootstrap, rejected, rejected_in_summary, share_inside, wald_interval
from .samples import SLOPE
from .tally import Suite

UNTIL, HORIZON = 52.0, 26.0  # the end of the record, and the length of the forecast that follows
_LEAVING = (1.0, 6.0)  # the beta law of a unit's chance of leaving


@dataclass(frozen=True)
class Log:
    """Renewal processes with Weibull gaps. Each unit's first event falls in the first half of the record."""

    units: int = 200
    gaps: float = 6.0  # about so many fit in the record of a typical unit that stays
    shape: float = 1.5
    r: float | None = None
    dropout: str | None = None
    every: int = 1

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """A row for each event up to UNTIL + HORIZON. x and w have the same slope, and z has no effect."""
        covariates = pd.DataFrame(rng.uniform(-1, 1, (self.units, 3)), columns=["x", "w", "z"])
        mean_gap = 0.75 * UNTIL / self.gaps
        typical_rate = (math.gamma(1 + 1 / self.shape) / mean_gap) ** self.shape
        rate = typical_rate * np.exp(SLOPE * (covariates["x"] + covariates["w"]).to_numpy())
        if self.r:
            rate *= rng.gamma(self.r, 1 / self.r, self.units)
        leaving = rng.beta(*_LEAVING, self.units) if self.dropout else np.zeros(self.units)

        unit, time = np.arange(self.units), rng.uniform(0, UNTIL / 2, self.units)
        units, times = [], []
        while len(unit):
            may_leave = self.dropout == "mbg" or len(units) > 0
            units.append(unit)
            times.append(time)
            left = may_leave & (rng.random(len(unit)) < leaving[unit])
            time = time + (rng.exponential(size=len(unit)) / rate[unit]) ** (1 / self.shape)
            going = ~left & (time <= UNTIL + HORIZON)
            unit, time = unit[going], time[going]
        events = pd.DataFrame({"unit": np.concatenate(units), "time": np.concatenate(times)})
        return events.join(covariates, on="unit")

    def fit(self, events: pd.DataFrame, formula: str = "time ~ x + w + z") -> jwc.Fit:
        family = "weibull-gamma" if self.r else "weibull"
        return jwc.fit_events(formula, _recorded(events), family, groups="unit", until=UNTIL, dropout=self.dropout)


def _recorded(events: pd.DataFrame) -> pd.DataFrame:
    return events[events["time"] <= UNTIL]


CASES = {
    "plain": Log(),
    "frailty": Log(r=3.0),
    "frailty, bg": Log(units=500, r=3.0, dropout="bg"),
    "frailty, mbg": Log(units=500, r=3.0, dropout="mbg"),
}

TREND_CASES = {
    "plain": Log(),
    "frailty": Log(r=1.0),
    "dropout": Log(r=3.0, dropout="mbg"),
    "bursts": Log(shape=0.5, r=3.0),
    "short records": Log(gaps=1.5, r=3.0),
    "5 long records": Log(units=5, gaps=100, r=3.0),
    "5 long records, bursts": Log(units=5, gaps=100, shape=0.5),
    "1 record, bursts": Log(units=1, gaps=20, shape=0.5),
}


@dataclass
class Sample:
    case: Log
    seed: int

    @cached_property
    def events(self) -> pd.DataFrame:
        return self.case.draw(np.random.default_rng([self.seed, 0]))

    @cached_property
    def fit(self) -> jwc.Fit:
        return self.case.fit(self.events)

    @property
    def truth(self) -> dict[str, float]:
        values = {"x": SLOPE, "shape": self.case.shape}
        if self.case.r:
            values["r"] = self.case.r
        return values


class TrendSample(Sample):
    @cached_property
    def fit(self) -> jwc.Fit:
        """The test of trend reads only the gaps, so the cheapest model serves."""
        return jwc.fit_events("time ~ 1", _recorded(self.events), "poisson", groups="unit", until=UNTIL)


def wald(sample: Sample) -> dict[str, float]:
    return {"Wald": rejected(sample.fit.wald_test(f"x = w = {SLOPE}").pvalue)}


def lr(sample: Sample) -> dict[str, float]:
    smaller = sample.case.fit(sample.events, "time ~ x + w")
    return {"LR": rejected(sample.fit.lr_test(smaller).pvalue)}


def summary_shape(sample: Sample) -> dict[str, float]:
    case = replace(sample.case, shape=1.0)
    events = case.draw(np.random.default_rng([sample.seed, 2]))
    return {"Summary's shape": rejected_in_summary(case.fit(events))}


def trend(sample: Sample) -> dict[str, float]:
    z = sample.fit._record.trend_statistic
    return {"Trend": np.nan if z is None else rejected(2 * ndtr(-abs(z)))}


def forecast_count(sample: Sample) -> dict[str, float]:
    ends = sample.fit.forecast(which="count", time=HORIZON, alpha=ALPHA)
    later = sample.events[sample.events["time"] > UNTIL]
    counts = np.bincount(later["unit"], minlength=sample.case.units)
    return {"Forecast count": share_inside(ends, counts[ends.index])}


MEASURES = [
    *(Measure(run, ALPHA) for run in (wald, lr, summary_shape)),
    Measure(wald_interval, 1 - ALPHA),
    Measure(bootstrap, 1 - ALPHA, every=5),
    Measure(forecast_count, 1 - ALPHA, every=5, at_least=True),
]

SUITE = Suite(CASES, Sample, MEASURES)
TREND_SUITE = Suite(TREND_CASES, TrendSample, [Measure(trend, ALPHA)])
