"""Windows of one process. Erlang gaps are a chain of phases, which gives exact values for any record."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import dblquad
from scipy.linalg import expm

import jwc
from jwc._estimation.data.rows import Rows
from jwc._estimation.passes.estimates import estimates
from jwc._families.model import Model
from jwc._programs.host import on_the_host

from ..data import assert_is_maximum

pytestmark = pytest.mark.usefixtures("x64")
PHASES = 2


def log_likelihoods(family, counts, time, rate, extras, hole=0.0, age=None, stationary=False):
    """Of [unit, window], at these parameters."""
    counts = np.asarray(counts, float)
    model = Model(family, units="groups", sequence=True, stationary=stationary, aged=age is not None)
    first = np.arange(counts.shape[1]) == 0
    given = {"count": counts, "log_time": np.log(time), "hole": hole, "first": 1.0 * first, "offset": 0, "weight": 1}
    columns = {
        name: (x + 0 * counts).ravel() for name, x in (given | ({} if age is None else {"age": age * first})).items()
    }
    predictors = [np.asarray(link.inverse(np.float64(x))) for link, x in zip(model.links, extras, strict=True)]
    values = np.zeros(counts.size)
    with on_the_host():
        rows = Rows(columns, ())
        for part in estimates(model.likelihood(), rows, [(np.log(rate) + 0 * counts).ravel(), *predictors]):
            values[part.places] = part.values
    return values[:: counts.shape[1]]


def through_phases(state, counts, clock):
    """The chances of each phase, and of the counts. A count of NaN is unseen."""
    turn = np.roll(np.eye(PHASES), 1, axis=1) - np.eye(PHASES)
    moves = np.arange(PHASES) - np.arange(PHASES)[:, None]
    for count, time in zip(counts, clock, strict=True):
        state = state @ (expm(time * turn) if np.isnan(count) else stats.poisson.pmf(PHASES * count + moves, time))
    return state


def at_age(clock):
    return stats.poisson.pmf(range(PHASES), clock) / stats.poisson.cdf(PHASES - 1, clock)


@cache
def erlang_data():
    """Unequal, unsorted windows with holes and a covariate that changes. Each unit starts at an age."""
    rng, rows = np.random.default_rng(0), []
    for unit in range(40):
        age, start = rng.exponential(0.5), float(rng.integers(10))
        phase = None
        for window in range(5):
            x, time, hole = rng.normal(), rng.choice([0.5, 1.0]), 0.75 * (window > 0 and rng.random() < 0.3)
            rate = np.exp(0.5 + 0.4 * x)
            phase = rng.choice(PHASES, p=at_age(rate * age)) if phase is None else phase
            count, phase = divmod((phase + rng.poisson(rate * hole)) % PHASES + rng.poisson(rate * time), PHASES)
            rows.append({"id": f"u{unit}", "start": start + hole, "t": time, "x": x, "y": count, "age": age})
            start += hole + time
    return pd.DataFrame(rows).sample(frac=1, random_state=0)


def erlang_state(rows, params):
    rows = rows.sort_values("start")
    rate, ends = np.exp(params[0] + params[1] * rows["x"].to_numpy()), (rows["start"] + rows["t"]).to_numpy()
    holes = rows["start"].to_numpy() - np.append(rows["start"].iloc[0], ends[:-1])
    counts = np.column_stack([np.nan * rate, rows["y"]]).ravel()
    return through_phases(
        at_age(rate[0] * rows["age"].iloc[0]), counts, (np.column_stack([holes, rows["t"]]) * rate[:, None]).ravel()
    )


SETTINGS = {"time": "t", "groups": "id", "window_start": "start", "age": "age", "fixed": {"shape": PHASES}}


@cache
def erlang_fit():
    return jwc.fit("y ~ x", erlang_data(), "gamma", **SETTINGS)


@pytest.mark.slow
def test_a_fit_is_the_maximum_of_the_exact_likelihood():
    fit, units = erlang_fit(), [rows for _, rows in erlang_data().groupby("id")]

    def exact(params):
        return sum(np.log(erlang_state(rows, params).sum()) for rows in units)

    class Free:
        converged, llf, params, cov_params = (
            fit.converged,
            fit.llf,
            fit.params[:2],
            lambda: fit.cov_params().iloc[:2, :2],
        )

    assert_is_maximum(Free, exact)
    assert fit.loglikeobs().sum() == pytest.approx(fit.llf, abs=1e-5)
    assert fit.diagnostics.engine == "jax"


@pytest.mark.slow
def test_a_forecast_uses_the_gap_in_progress(tmp_path):
    fit, data = erlang_fit(), erlang_data()
    rows, params = data[data["id"] == "u3"], fit.params.to_numpy()
    end, state = (rows["start"] + rows["t"]).max(), erlang_state(rows, params)
    new = pd.DataFrame({"id": "u3", "start": [end + 0.5, end + 1.5], "t": 1.0, "x": [0.3, -1.0]})
    rates, counts = np.exp(params[0] + params[1] * new["x"].to_numpy()), np.arange(14)
    delays = 0.5 * rates[0], 1.5 * rates[0]
    mass = (
        np.array(
            [
                [through_phases(state, [np.nan, n], [delay, rate]).sum() for n in counts]
                for delay, rate in zip(delays, rates, strict=True)
            ]
        )
        / state.sum()
    )
    np.testing.assert_allclose(fit.forecast(new, "prob", counts=range(4)), mass[:, :4], rtol=1e-5)
    np.testing.assert_allclose(fit.forecast(new), mass @ counts, rtol=1e-5)
    np.testing.assert_allclose(fit.forecast(new, "var"), mass @ counts**2 - (mass @ counts) ** 2, rtol=1e-4)
    np.testing.assert_allclose(fit.forecast(new, "sf", counts=[1]).to_numpy()[:, 0], mass[:, 2:].sum(axis=1), rtol=1e-5)
    fit.save(tmp_path / "model.json")
    np.testing.assert_allclose(jwc.load(tmp_path / "model.json").forecast(new, history=data), mass @ counts, rtol=1e-5)
    assert pickle.loads(pickle.dumps(fit)).forecast(time=1.0)["u3"] == pytest.approx(fit.forecast(time=1.0)["u3"])
    with pytest.raises(ValueError, match="'u3' starts before its record ends"):
        fit.forecast(new.assign(start=end - 0.25))


@pytest.mark.slow
def test_predictions_and_draws_follow_the_process_from_its_start():
    fit, data = erlang_fit(), erlang_data()
    rows = data[data["id"] == "u5"].sort_values("start")
    unseen = [rows.iloc[:place].assign(y=[np.nan] * (place - 1) + [0]) for place in range(1, 6)]
    expected = [erlang_state(own, fit.params.to_numpy()).sum() for own in unseen]
    np.testing.assert_allclose(fit.predict(rows, "prob", counts=[0])[0], expected, rtol=1e-5)
    np.testing.assert_allclose((fit.simulate(rows, draws=3000) == 0).mean(axis=1), expected, atol=0.03)
    np.testing.assert_allclose(fit.predict()[rows.index], fit.predict(rows), rtol=1e-5)
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01


@pytest.mark.slow
def test_a_later_window_is_predicted_from_the_start_of_its_process():
    fit, rows = erlang_fit(), erlang_data().query("id == 'u5'").sort_values("start")
    expected = erlang_state(rows.assign(y=[np.nan] * 4 + [0]), fit.params.to_numpy()).sum()
    assert fit.predict(rows, "prob", counts=[0]).iloc[-1, 0] == pytest.approx(expected, rel=1e-5)
    assert (fit.simulate(rows, draws=2000).iloc[-1] == 0).mean() == pytest.approx(expected, abs=0.035)


@pytest.mark.slow
def test_a_missing_count_is_a_hole_even_in_the_first_window():
    data = erlang_data().sort_values(["id", "start"]).astype({"y": float})
    data.iloc[[0, 7, 8, 14], data.columns.get_loc("y")] = np.nan
    # A hole passes at the speed of the row that follows it.
    data["x"] = data["x"].mask(data["y"].isna()).groupby(data["id"]).bfill().fillna(0)
    fit = erlang_fit()
    expected = sum(np.log(erlang_state(rows, fit.params.to_numpy()).sum()) for _, rows in data[:20].groupby("id"))
    assert fit.loglikeobs(data[:20]).sum() == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_dates_count_in_their_unit():
    data, fit = erlang_data(), erlang_fit()
    dates = (pd.Timestamp("2024-03-01") + pd.to_timedelta(28 * data["start"] / 4, "D")).dt.tz_localize("Europe/Berlin")
    held = SETTINGS | {"fixed": fit.params.to_dict()}
    assert jwc.fit("y ~ x", data.assign(start=dates), "gamma", time_unit="W", **held).llf == pytest.approx(
        fit.llf, abs=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": 2.0}, "the windows of 'u\\d+' overlap"),
        ({"groups": None}, "needs groups="),
        ({"inflation": "~ 1"}, "extra zero"),
        ({"censored": 3}, "exact count"),
        ({"absorb": "id"}, "absorb="),
        ({"time_unit": "W"}, "is for dates"),
        ({"stationary": True}, "no known age"),
        ({"shape": "~ x", "fixed": None}, "one law of gaps"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        jwc.fit("y ~ x", erlang_data(), "gamma", **SETTINGS | changes)


@pytest.mark.slow
def test_a_stationary_frailty_and_the_splits_of_a_total():
    splits = [[k, 3 - k] for k in range(4)] + [[0, 0]]
    got = log_likelihoods("weibull-gamma", splits, np.array([0.4, 0.7]), 1.5, (1.6, 3.0), stationary=True)
    whole = jwc.StationaryCount(1.5, time=1.1, shape=1.6, r=3.0).logpmf([3, 0])
    np.testing.assert_allclose([np.logaddexp.reduce(got[:4]), got[4]], whole, atol=1e-5)


@pytest.mark.slow
def test_two_events_are_a_double_integral():
    gap = stats.weibull_min(0.6)
    # In the square root of each event's distance from the edge between the windows, the integrand is bounded.
    exact = dblquad(
        lambda a, b: 4 * a * b * gap.pdf(1.2 - a * a) * gap.pdf(a * a + b * b) * gap.sf(1 - b * b),
        0,
        1,
        0,
        1,
        epsrel=1e-7,
    )[0]
    got = log_likelihoods("weibull", [[1, 1]], 1.0, 1.0, (0.6,), age=0.2)
    assert got == pytest.approx(np.log(exact / gap.sf(0.2)), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.4, 0.7, 2.0, 5.0])
@pytest.mark.parametrize("total", [2, 12, 50])
def test_weibull_over_its_whole_range(shape, total):
    for mean in (total / 2, total * 1.3):
        splits, rate = np.array([[k, total - k] for k in range(total + 1)]), mean**shape
        got = log_likelihoods("weibull", splits, np.array([0.3, 0.7]), rate, (shape,))
        whole = float(jwc.WeibullCount(rate, shape).logpmf(total))
        assert np.logaddexp.reduce(got[~np.isnan(got)]) == pytest.approx(whole, abs=1e-5)
        alone = log_likelihoods("weibull", splits[:, :1], 1.0, rate, (shape,), age=0.5 / mean)
        exact = np.asarray(jwc.WeibullCount(rate, shape, age=0.5 / mean).logpmf(splits[:, 0]))
        # It may decline a count that is all but impossible.
        vouched = ~np.isnan(alone) | (exact > -60)
        np.testing.assert_allclose(alone[vouched], exact[vouched], atol=1e-5, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.4, 5.0])
def test_holes_are_windows_summed_over_their_counts(shape):
    records = [[1, a, 0, b, 0, 1] for a in range(16) for b in range(16)]
    seen = log_likelihoods("weibull", records, 0.6, 1.0, (shape,))
    got = log_likelihoods("weibull", [[1, 0, 0, 1]], 0.6, 1.0, (shape,), hole=np.array([0, 0.6, 0.6, 0]))
    assert got == pytest.approx(np.logaddexp.reduce(seen), abs=1e-5)


@pytest.mark.slow
def test_exponential_gaps_make_todays_panel():
    data = erlang_data().assign(y=lambda d: d["y"] * (1 + d["id"].str[-1].astype(int) % 3))
    panel, sequence = (jwc.fit("y ~ x", data, "negbin", "t", groups="id", window_start=own) for own in (None, "start"))
    np.testing.assert_allclose([*sequence.params, sequence.llf], [*panel.params, panel.llf], atol=1e-4)
    np.testing.assert_allclose(sequence.bse, panel.bse, rtol=1e-3)
    np.testing.assert_allclose(sequence.posterior(), panel.posterior(), rtol=1e-4)
    np.testing.assert_allclose(sequence.bootstrap(3).params, panel.bootstrap(3).params, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("stationary", [False, True])
def test_gaps_that_need_the_convolution(stationary):
    got = log_likelihoods(
        "lognormal", [[k, 4 - k] for k in range(5)], np.array([0.4, 0.6]), 3.0, (0.7,), stationary=stationary
    )
    whole = (jwc.StationaryCount if stationary else jwc.RenewalCount)(3.0, "lognormal", sigma=0.7)
    assert np.logaddexp.reduce(got) == pytest.approx(float(whole.logpmf(4)), abs=1e-5)
    seen = log_likelihoods("lognormal", [[1, k, 2] for k in range(14)], 0.5, 3.0, (0.7,), stationary=stationary)
    holed = log_likelihoods("lognormal", [[1, 2]], 0.5, 3.0, (0.7,), np.array([0, 0.5]), stationary=stationary)
    assert holed == pytest.approx(np.logaddexp.reduce(seen), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "mean", "count"), [(4.0, 8.0, 1), (3.0, 2.0, 30), (5.0, 12.0, 5)])
def test_a_count_that_is_all_but_impossible_has_its_likelihood(shape, mean, count):
    expected = float(jwc.WeibullCount(mean**shape, shape).logpmf(count))
    assert expected < -60
    assert log_likelihoods("weibull", [[count]], 1.0, mean**shape, (shape,)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_forecast_of_very_many_events_is_refused_at_once():
    with pytest.raises(ValueError, match="followed for up to 3,000"):
        erlang_fit().forecast(time=1e4)


def test_a_sequence_with_no_rows():
    with pytest.raises(ValueError, match="no rows"):
        jwc.fit("y ~ x", erlang_data()[:0], "gamma", **SETTINGS)
