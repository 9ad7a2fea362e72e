"""What a log's fit says of rounded times and of a trend."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest

import jwc


def renewals(shape, mean, units=400, seed=0):
    times = mean * np.random.default_rng(seed).weibull(shape, (units, 25)).cumsum(axis=1)
    return pd.DataFrame({"id": np.arange(units).repeat(25), "t": times.ravel()})


def fitted(log, family="weibull", **options):
    return jwc.fit_events("t ~ 1", log, family, groups="id", until=log["t"].max(), **options)


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(("shape", "steps"), [(1.0, 7), (0.6, 20), (8.0, 5)])
@pytest.mark.parametrize("step", [1, 1 / 7, 3600])
def test_a_coarse_grid_gives_a_warning_and_no_verdict(shape, steps, step):
    log = renewals(shape, steps).assign(t=lambda d: (d["t"] // 1 + 0.37) * step)
    with pytest.warns(jwc.FitWarning, match=f"grid with a step of {step:.3g}".replace("+", r"\+")):
        fit = fitted(log)
    assert "no test of shape = 1" in words(fit)


def test_the_first_days_of_months_are_a_grid():
    months = np.datetime64("2000-01") + (renewals(1.0, 4)["t"] // 1).to_numpy(int)
    with pytest.warns(jwc.FitWarning, match="grid"):
        fitted(renewals(1.0, 4).assign(t=months.astype("M8[s]")), time_unit="D")


@pytest.mark.parametrize("shape", [0.5, 1.0, 30.0])
@pytest.mark.parametrize("decimals", [4, 15])
def test_fine_times_get_their_verdict(shape, decimals):
    text = words(fitted(renewals(shape, 20.0, units=40, seed=1).round(decimals)))
    assert "grid" not in text and "Wald test of shape = 1" in text


def test_a_family_with_no_shape_only_notes_the_grid():
    assert "grid with a step of 1," in words(fitted(renewals(1.0, 7).round(), "poisson"))


def test_the_trend_statistic_is_standardised_over_all_orders_of_the_gaps():
    units = [1.0, 2.5, 0.4, 0.7], [30.0, 11.0, 12.5]

    def slope(orders):
        return -sum(np.arange(len(gaps)) @ (gaps / np.mean(gaps) - 1) for gaps in orders)

    expected = slope(units) / np.std([slope(orders) for orders in product(*map(permutations, units))])
    log = pd.concat(pd.DataFrame({"id": unit, "t": np.cumsum([0, *gaps])}) for unit, gaps in enumerate(units))
    assert f"test of trend: z = {expected:.2f}," in words(fitted(log))


@pytest.mark.parametrize(("power", "direction"), [(3.0, "faster"), (0.5, "slower")])
def test_a_trend_leaves_the_shape_with_no_verdict(power, direction):
    times = np.random.default_rng(2).uniform(size=480) ** (1 / power)
    text = words(fitted(pd.DataFrame({"id": np.arange(8).repeat(60), "t": times})))
    assert f"events come ever {direction}." in text and "no test of shape = 1" in text
    assert "hazard falls" not in text
