import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from tests.reference import error, over_frailty, slope, weibull_logpmf

pytestmark = pytest.mark.usefixtures("x64")

ROWS = 512


@jax.jit
def _value_and_slopes(count, *logs):
    def total(*logs):
        values = jwc.WeibullGammaCount(*map(jnp.exp, logs)).logpmf(count)
        return values.sum(), values

    slopes, values = jax.grad(total, (0, 1, 2), has_aux=True)(*logs)
    return jnp.stack([values, *slopes])


def evaluate(count, rate, shape, r):
    columns = np.broadcast_arrays(np.atleast_1d(count) + 0.0, np.log(rate), np.log(shape), np.log(r))
    padded = (np.pad(column, (0, ROWS - len(column)), "edge") for column in columns)
    return np.asarray(_value_and_slopes(*padded))[:, : len(columns[0])]


@pytest.mark.slow
def test_values_and_slopes_match_the_series_where_it_converges():
    points = [(0, 0.3, 0.4, 0.9), (2, 0.05, 0.4, 0.3), (5, 2.0, 1.6, 7.0), (9, 4.0, 0.8, 1e5), (3, 0.02, 6.0, 0.05)]
    exact = [
        [weibull_logpmf(n, *rest)]
        + [slope(lambda x, i=i, n=n, p=rest: weibull_logpmf(n, *(p * np.exp(x * np.eye(3)[i]))), 0.0) for i in range(3)]
        for n, *rest in points
    ]
    got = evaluate(*np.transpose(points))
    assert error(got[0], np.transpose(exact)[0]) < 1e-9
    assert error(got[1:], np.transpose(exact)[1:]) < 1e-6


@pytest.mark.slow
def test_values_match_slow_quadrature_where_the_series_diverges():
    points = [
        (count, rate, shape, r)
        for count in (1, 7, 100, 1000)
        for shape in (0.02, 0.3, 0.8, 3.0, 10.0)
        for rate, r in ((500.0, 0.1), (3.0, 0.05), (40.0, 2.0), (1e6, 300.0))
    ]

    weibull = jax.jit(jwc.WeibullCount.logpmf)

    def exact(count, rate, shape, r):
        def given_frailty(w):
            return weibull(jwc.WeibullCount(rate * np.exp(w), shape), count)

        return over_frailty(given_frailty, r, lo=-45, hi=9 + math.log1p(count / r))

    assert error(evaluate(*np.transpose(points))[0], [exact(*point) for point in points]) < 1e-9


def test_reference_table(shared):
    table = pd.read_csv(shared / "reference" / "weibull_gamma_count.csv")
    got = evaluate(*(table[name] for name in ("count", "rate", "shape", "r")))
    assert error(got[0], table["logpmf"]) < 1e-9
    assert error(got[1:], table[["dlog_rate", "dlog_shape", "dlog_r"]].T) < 1e-6


def test_shape_one_is_negative_binomial_and_infinite_r_is_weibull():
    count, rate, r = (x.ravel() for x in np.meshgrid([0, 1, 30, 1000, 1e5], [1e-3, 5, 500, 1e5], [0.05, 1, 1e4]))
    assert error(evaluate(count, rate, 1.0, r)[0], stats.nbinom.logpmf(count, r, r / (r + rate))) < 1e-9
    got = evaluate(4, 3.0, 1.7, np.array([1e16, 1e100, 1e300]))
    assert error(got[0], weibull_logpmf(4, 3.0, 1.7)) < 1e-10
    assert abs(got[3]).max() < 1e-10
    assert jwc.WeibullGammaCount(3.0, 1.7, np.inf).logpmf(4) == pytest.approx(weibull_logpmf(4, 3.0, 1.7), abs=1e-10)


def test_wild_parameters_give_finite_values_and_slopes():
    grid = np.meshgrid([0, 1, 6, 90], np.exp([-30, 0, 30]), [1e-3, 0.05, 0.6, 1, 9, 99.9], [1e-3, 0.05, 3, 1e8])
    count, rate, shape, r = (x.ravel() for x in grid)
    got = evaluate(count, rate, shape, r)
    assert np.isfinite(got).all()
    assert (got[1, (rate < 1e-9) & (count > 0)] > 0).all()
    assert (got[1, (rate > 1e9) & (shape <= 1)] < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "shape", "r"),
    [(500.0, 1.5, 0.1), (2.0, 0.6, 0.7), (40.0, 4.0, 0.05), (3.0, 0.1, 50.0), (1e5, 10.0, 3.0), (9.0, 1.2, 1e9)],
)
def test_sums_moments_and_tails(rate, shape, r):
    law, counts = jwc.WeibullGammaCount(rate, shape, r), np.arange(8192)
    mass = np.asarray(law.pmf(counts))
    assert mass.sum() == pytest.approx(1, abs=1e-8)
    assert mass @ counts == pytest.approx(float(law.mean()), rel=1e-7)
    assert mass @ (counts - law.mean()) ** 2 == pytest.approx(float(law.var()), rel=1e-6)
    some, log_mass = np.array([0, 1, 5, 40, 300]), np.asarray(law.logpmf(counts))
    assert error(law.logcdf(some), np.logaddexp.accumulate(log_mass)[some]) < 1e-8
    assert error(law.logsf(some), np.logaddexp.accumulate(log_mass[::-1])[::-1][some + 1]) < 1e-7


@pytest.mark.slow
def test_moments_with_a_tail_far_beyond_the_count_limit():
    rate, shape, r = 500.0, 0.25, 0.1
    mean = over_frailty(lambda w: np.log(jwc.WeibullCount(rate * np.exp(w), shape).mean()), r)
    assert jwc.WeibullGammaCount(rate, shape, r).mean() == pytest.approx(math.exp(mean), rel=1e-9)
    assert jwc.WeibullGammaCount(rate, 1.0, r).var() == pytest.approx(rate + rate**2 / r, rel=1e-9)
