"""Logs of events. A unit has x whole gaps g and an open one o, and its clock has the speed s, given its frailty.

After each of k events it may leave, with a chance p ~ Beta(a, b). "bg" has k = x, "mbg" has k = x + 1, and k is 0
without dropout. With Q(k) = E (1 − p)^k, its likelihood is the average over the frailty of

    Π s f(sg) · [S(so) Q(k) + Q(k − 1) − Q(k)].

The first term is for a unit that is alive, and the second, which is absent at k = 0, for one that has left. A living
unit has n more events or more if its gaps allow that many in the window, and if it stays after the first n − 1:

    P(N ≥ n) = P(alive) · P(n or more renewals | the age o) · Q(k + n − 1) / Q(k).
"""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jwc

from .harness import COUNTS, Case, as_histories, assert_close, assert_law, assert_table, normalised, product_by_unit
from .laws import draw_frailties, frailty_grid, frailty_table, gaps_of, rates

UNITS, UNTIL, LATER = 200, 10.0, 13.0
TRUTH = {"Intercept": -0.6, "x": 0.4, "shape": 1.6}


def units_of(log, until):
    """A row for each unit, with its number of whole gaps and its open gap."""
    seen = log[log["at"] <= until].groupby("id")
    return pd.DataFrame({"x": seen["x"].first(), "gaps": seen.size() - 1, "open": until - seen["at"].max()})


class Log(Case):
    family: str
    dropout = None
    truth: ClassVar[dict] = TRUTH

    def chances_to_leave(self, gaps):
        return {None: 0 * gaps, "bg": gaps, "mbg": gaps + 1}[self.dropout]

    def staying(self, params, chances):
        """Q(k) = B(a, b + k) / B(a, b)"""
        if self.dropout is None:
            return np.ones(np.shape(chances))
        a, b = params["dropout:a"], params["dropout:b"]
        return np.exp(special.betaln(a, b + chances) - special.betaln(a, b))

    def speeds(self, params, rows):
        """[row, frailty]"""
        return gaps_of(self.family, params).speed(rates(params, rows)[:, None] * frailty_grid(params)[0])

    def whole_gaps(self, params, log, until):
        """[unit, frailty]: the frailty's weight times Π s f(sg)."""
        seen = log[log["at"] <= until]
        gap, speed = seen.groupby("id")[["at"]].diff().to_numpy(), self.speeds(params, seen)
        density = np.where(np.isnan(gap), 1, speed * gaps_of(self.family, params).pdf(speed * gap))
        return frailty_grid(params)[1] * product_by_unit(density, seen["id"])

    def alive_and_gone(self, params, log, until=UNTIL):
        """The likelihood's two terms, each as [unit, frailty]."""
        units, whole = units_of(log, until), self.whole_gaps(params, log, until)
        chances = self.chances_to_leave(units[["gaps"]].to_numpy())
        waiting = gaps_of(self.family, params).sf(self.speeds(params, units) * units[["open"]].to_numpy())
        leaving = self.staying(params, np.maximum(chances - 1, 0)) - self.staying(params, chances)
        return whole * waiting * self.staying(params, chances), whole * leaving

    def log_likelihoods(self, params, data):
        alive, gone = self.alive_and_gone(params, data)
        return pd.Series(np.log((alive + gone).sum(axis=1)))

    def posterior(self, params, log, until):
        """Only the columns that mean something in this model."""
        alive, gone = self.alive_and_gone(params, log, until)
        table = frailty_table(frailty_grid(params)[0], normalised(alive + gone))
        table["rate"] = table["frailty"] * rates(params, units_of(log, until))
        if "r" not in params:
            table = table.drop(columns=["frailty", "frailty_sd"])
        if self.dropout:
            table["alive"] = alive.sum(axis=1) / (alive + gone).sum(axis=1)
        return table

    def forecast(self, params, log, until, rows):
        """[row, count], for the time `t` of each row's unit."""
        units, gaps = units_of(log, until).loc[rows["id"]], gaps_of(self.family, params)
        likelihood = sum(self.alive_and_gone(params, log, until)).sum(axis=1)[rows["id"]]
        whole = self.whole_gaps(params, log, until)[rows["id"]] / likelihood[:, None]
        speed = self.speeds(params, units)[:, None]
        time, age = rows["t"].to_numpy()[:, None, None] * speed, units["open"].to_numpy()[:, None, None] * speed
        renewals = np.einsum("rcf,rf->rc", gaps.aged(COUNTS[1:, None], time, age), whole)
        or_more = renewals[:, ::-1].cumsum(axis=1)[:, ::-1]
        chances = self.chances_to_leave(units[["gaps"]].to_numpy())
        reach = or_more * self.staying(params, chances + COUNTS[1:] - 1)
        return -np.diff(reach, prepend=1, append=0)

    def simulate(self, rng):
        """Units start at different times, and the log runs on after `UNTIL`."""
        gaps, rows = gaps_of(self.family, self.truth), []
        for unit, frailty in enumerate(draw_frailties(rng, self.truth, UNITS)):
            x, moment, leaving = rng.uniform(-1, 1), rng.uniform(0, 5), rng.beta(0.7, 2.5) if self.dropout else 0
            speed = gaps.speed(frailty * np.exp(self.truth["Intercept"] + self.truth["x"] * x))
            may_leave = self.dropout == "mbg"
            while moment < LATER:
                rows.append({"id": unit, "x": x, "at": moment})
                if may_leave and rng.random() < leaving:
                    break
                moment, may_leave = moment + gaps.draw(rng, None) / speed, True
        return pd.DataFrame(rows)

    def fit_to(self, data):
        return jwc.fit_events("at ~ x", data, self.family, groups="id", until=UNTIL, dropout=self.dropout)

    def arrays(self, data):
        return as_histories(data, UNTIL, data["id"])

    def some_units(self, log, until):
        """Those with the fewest and the most gaps, and with the shortest and the longest open gap."""
        units = units_of(log, until)
        chosen = [units["gaps"].idxmin(), units["gaps"].idxmax(), units["open"].idxmin(), units["open"].idxmax()]
        return units.loc[chosen, ["x"]].reset_index().assign(t=[3.0, 1.5, 2.0, 4.0])

    def test_posterior(self, fit, params, data):
        assert_table(fit.posterior(), self.posterior(params, data, UNTIL), self.prediction_tolerance)

    def test_forecasts(self, fit, params, data):
        rows = self.some_units(data, UNTIL)
        assert_law(fit.forecast, rows, self.forecast(params, data, UNTIL, rows), self.prediction_tolerance, time="t")

    def test_a_later_log(self, fit, params, data):
        assert_table(fit.posterior(data, until=LATER), self.posterior(params, data, LATER), self.prediction_tolerance)
        rows = self.some_units(data, LATER)
        expected = self.forecast(params, data, LATER, rows) @ COUNTS
        got = fit.forecast(rows, time="t", history=data, until=LATER)
        assert_close(got, expected, rtol=self.prediction_tolerance)

    def test_a_new_unit_has_just_had_its_first_event(self, fit, params):
        rows = pd.DataFrame({"id": [0, 1], "x": [-0.5, 0.7], "at": UNTIL, "t": [3.0, 1.0]})
        pmf = self.forecast(params, rows, UNTIL, rows)
        assert_law(fit.predict, rows[["x", "t"]], pmf, self.prediction_tolerance, time="t")
        got = fit.forecast(rows.assign(id=[UNITS, UNITS + 1]), time="t")
        assert_close(got, pmf @ COUNTS, rtol=self.prediction_tolerance)


@pytest.mark.slow
class TestBursts(Log):
    family = "weibull"
    truth: ClassVar = TRUTH | {"shape": 0.7}


@pytest.mark.slow
class TestWeibullGapsWithBg(Log):
    family = "weibull"
    dropout = "bg"


@pytest.mark.slow
class TestGammaGaps(Log):
    family = "gamma"
    truth: ClassVar = TRUTH | {"Intercept": 0.4, "shape": 2.5}


@pytest.mark.slow
class TestGammaGapsWithMbg(TestGammaGaps):
    dropout = "mbg"


class WithFrailty(Log):
    family = "weibull-gamma"
    truth: ClassVar = TRUTH | {"r": 3.0}


@pytest.mark.slow
class TestFrailty(WithFrailty):
    pass


class TestFrailtyWithBg(WithFrailty):
    dropout = "bg"


@pytest.mark.slow
class TestFrailtyWithMbg(WithFrailty):
    dropout = "mbg"


@pytest.mark.slow
class TestBgNbd(Log):
    family = "negbin"
    dropout = "bg"
    truth: ClassVar = TRUTH | {"r": 3.0}

    def test_every_units_mean_has_the_closed_form(self, fit, params, data):
        """For a unit of the age T, with α = r / λ, z = t / (α + T + t) and c = a + b + x − 1, it is

        P(alive) · c / (a − 1) · [1 − (1 − z)^(r + x) ₂F₁(r + x, b + x; c; z)].
        """
        units, time = units_of(data, UNTIL), 6.0
        r, a, b, x = params["r"], params["dropout:a"], params["dropout:b"], units["gaps"]
        z = time / (r / rates(params, units) + UNTIL - data.groupby("id")["at"].min() + time)
        c = a + b + x - 1
        if_alive = c / (a - 1) * (1 - (1 - z) ** (r + x) * special.hyp2f1(r + x, b + x, c, z))
        expected = self.posterior(params, data, UNTIL)["alive"] * if_alive
        assert_close(fit.forecast(time=time), expected, rtol=self.prediction_tolerance)
