import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jwc
from tests.reference import error, slope, weibull_logpmf

pytestmark = pytest.mark.usefixtures("x64", "optimised")

ROWS = 1024
ALL_COUNTS = np.arange(100_001)


@jax.jit
def _value_and_slopes(count, log_rate, log_shape):
    def one(count, log_rate, log_shape):
        return jwc.WeibullCount(jnp.exp(log_rate), jnp.exp(log_shape)).logpmf(count)

    value, slopes = jax.vmap(jax.value_and_grad(one, (1, 2)))(count, log_rate, log_shape)
    return jnp.stack([value, *slopes])


def evaluate(count, rate, shape):
    """logpmf and its slopes in log rate and log shape, padded so that all calls share one program."""
    columns = np.broadcast_arrays(np.atleast_1d(count) + 0.0, np.log(rate), np.log(shape))
    padded = (np.pad(column, (0, ROWS - len(column)), "edge") for column in columns)
    return np.asarray(_value_and_slopes(*padded))[:, : len(columns[0])]


def rate_for(mean, shape):
    return (mean * math.gamma(1 + 1 / shape)) ** shape


POINTS = [
    (count, rate, shape)
    for shape, counts, rates in [
        (0.02, (1, 9, 40), (0.01, 1.0, 3.0)),
        (0.13, (2, 35), (1.0, 4.0)),
        (0.45, (1, 17, 33, 99), (0.2, 7.0)),
        (0.999, (3, 31, 32), (2.0, 45.0)),
        (1.3, (1, 12, 64), (0.5, 70.0)),
        (3.7, (1, 2, 5), (0.3, 60.0)),
        (10.0, (1, 2, 3), (0.7, 40.0)),
    ]
    for count in counts
    for rate in rates
]


def test_values_match_the_series_in_ball_arithmetic():
    assert error(evaluate(*np.transpose(POINTS))[0], [weibull_logpmf(*point) for point in POINTS]) < 1e-9


@pytest.mark.slow
def test_slopes_match_the_series():
    points = POINTS[::5]
    by_rate = [slope(lambda x, n=n, c=c: weibull_logpmf(n, math.exp(x), c), math.log(z)) for n, z, c in points]
    by_shape = [slope(lambda x, n=n, z=z: weibull_logpmf(n, z, math.exp(x)), math.log(c)) for n, z, c in points]
    assert error(evaluate(*np.transpose(points))[1:], [by_rate, by_shape]) < 1e-6


@pytest.mark.parametrize("shape", [0.001, 14.0, 40.0, 100.0])
def test_shapes_outside_the_domain(shape):
    points = [(count, rate, shape) for count in (1, 2) for rate in (0.4, 7.0)]
    assert error(evaluate(*np.transpose(points))[0], [weibull_logpmf(*point) for point in points]) < 1e-5


def test_reference_table(shared):
    table = pd.read_csv(shared / "reference" / "weibull_count.csv")
    got = evaluate(table["count"], table["rate"], table["shape"])
    for rows, of_value, of_slope in ((table["count"] <= 100, 1e-9, 1e-6), (table["count"] > 100, 1e-7, 1e-4)):
        assert error(got[0, rows], table["logpmf"][rows]) < of_value
        assert error(got[1:, rows], table[["dlog_rate", "dlog_shape"]][rows].T) < of_slope


@given(st.integers(0, 100_000), st.floats(-30, 30))
def test_shape_one_is_poisson(count, log_rate):
    rate = math.exp(log_rate)
    assert error(evaluate(count, rate, 1.0)[0], stats.poisson.logpmf(count, rate)) < 1e-9


@given(st.integers(0, 1000), st.floats(0.01, 50))
def test_a_vanishing_shape_is_geometric(count, rate):
    assert error(evaluate(count, rate, 1e-15)[0], -rate + count * math.log(-math.expm1(-rate))) < 1e-9


@pytest.mark.parametrize("count", [1, 20, 500])
@pytest.mark.parametrize("shape", [0.04, 0.55, 1.0, 2.0, 10.0])
def test_no_seam_between_panels(count, shape):
    got = evaluate(count, rate_for(count + 1, shape), shape * np.array([1 - 1e-13, 1 + 1e-13]))
    assert error(got[0, 0], got[0, 1]) < 1e-8
    assert error(got[1:, 0], got[1:, 1]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "mean"),
    [(0.02, 1e-30), (0.2, 100), (0.35, 5e4), (0.6, 5000), (0.95, 9e4), (1.5, 5000), (3, 300), (10, 9e4)],
)
def test_probabilities_sum_to_one_with_the_right_moments_and_no_mean_score(shape, mean):
    rate = rate_for(mean, shape)
    law = jwc.WeibullCount(rate, shape)
    log_mass, by_shape = jax.jvp(lambda c: jwc.WeibullCount(rate, c).logpmf(ALL_COUNTS), (float(shape),), (1.0,))
    mass = np.exp(log_mass)
    assert np.isfinite(log_mass).all()
    assert mass.sum() == pytest.approx(1, abs=1e-7 if mean <= 1000 else 1e-6)
    mass /= mass.sum()
    assert abs(mass @ by_shape) < 1e-6 * math.sqrt(mass @ by_shape**2)
    assert mass @ ALL_COUNTS == pytest.approx(float(law.mean()), rel=1e-7)
    assert mass @ (ALL_COUNTS - law.mean()) ** 2 == pytest.approx(float(law.var()), rel=1e-6)
    if mean >= 300:
        squared_variation = math.gamma(1 + 2 / shape) / math.gamma(1 + 1 / shape) ** 2 - 1
        assert law.mean() == pytest.approx(mean + (squared_variation - 1) / 2, rel=1e-10)


@pytest.mark.parametrize("shape", [0.001, 0.3, 0.9, 1.0, 2.5, 3.4, 6.0, 10.0, 60.0])
def test_moments_of_short_and_middling_windows(shape):
    rates = np.array([1e-8, 0.3, 2.0, 5.0]) if shape < 0.5 else rate_for(np.array([0.1, 1.05, 7.5, 40.0]), shape)
    law, counts = jwc.WeibullCount(rates, float(shape)), ALL_COUNTS[:, None]
    mass = np.stack([jwc.WeibullCount(rate, shape).pmf(ALL_COUNTS) for rate in rates.tolist()], axis=1)
    mass /= mass.sum(axis=0)
    mean = (mass * counts).sum(axis=0)
    np.testing.assert_allclose(law.mean(), mean, rtol=1e-8)
    np.testing.assert_allclose(law.var(), (mass * (counts - mean) ** 2).sum(axis=0), rtol=1e-7)


def test_moments_are_not_cut_off_at_the_count_limit():
    assert jwc.WeibullCount(20.0, 1e-14).mean() == pytest.approx(math.expm1(20), rel=1e-9)
    assert jwc.WeibullCount(20.0, 1e-14).var() == pytest.approx(math.exp(20) * math.expm1(20), rel=1e-9)
    assert jwc.WeibullCount(2.93, 1.5).var() == pytest.approx(1.17317, abs=1e-5)
    assert jwc.WeibullCount(1.39, 0.5).var() == pytest.approx(3.63156, abs=1e-5)


@pytest.mark.parametrize(
    ("shape", "rate"), [(0.02, 3.0), (0.3, 9.0), (0.8, 1e-9), (0.8, 150.0), (1.0, 900.0), (3.0, 1e7), (10.0, 30.0)]
)
def test_both_tails_keep_their_relative_accuracy(shape, rate):
    law, counts = jwc.WeibullCount(rate, shape), np.array([0, 1, 2, 7, 31, 32, 150, 300, 1000])
    log_mass = np.asarray(law.logpmf(ALL_COUNTS))
    below, above = np.logaddexp.accumulate(log_mass)[counts], np.logaddexp.accumulate(log_mass[::-1])[::-1][counts + 1]
    assert error(law.logcdf(counts), below) < 1e-7
    assert error(law.logsf(counts), above) < 1e-7
    nearly_all = (above < -20) & (above > -600)
    np.testing.assert_allclose(law.logcdf(counts)[nearly_all], -np.exp(above[nearly_all]), rtol=1e-5)


def test_wild_parameters_give_finite_slopes_that_point_the_right_way():
    count, log_rate, shape = (
        x.ravel() for x in np.meshgrid([0, 1, 5, 50, 1e5], [-30, 30], [1e-3, 0.03, 0.5, 1, 7, 100])
    )
    got = evaluate(count, np.exp(log_rate), shape)
    assert np.isfinite(got).all()
    too_few = (log_rate > 0) & ((shape <= 1) | (count <= 50) & (shape <= 7) | (count == 0))
    assert (got[1, too_few] < 0).all()
    assert (got[1, (log_rate < 0) & (count > 0)] > 0).all()


def test_time_enters_through_the_shape():
    assert jwc.WeibullCount(0.7, 1.6, time=3.0).logpmf(4) == pytest.approx(
        weibull_logpmf(4, 0.7 * 3**1.6, 1.6), abs=1e-10
    )


@pytest.mark.slow
def test_hessian_at_shape_one():
    def exact(a, b):
        return weibull_logpmf(4, math.exp(a), math.exp(b))

    got = jax.hessian(lambda x: jwc.WeibullCount(*jnp.exp(x)).logpmf(4))(jnp.array([1.0, 0.0]))
    mixed = slope(lambda a: slope(lambda b: exact(a, b), 0.0, 1e-2), 1.0, 1e-2)
    twice = slope(lambda a: slope(lambda b: exact(1.0, b), a, 3e-3), 0.0, 3e-3)
    assert error(got, [[-math.e, mixed], [mixed, twice]]) < 1e-6


def test_log_alpha_follows_the_recursion():
    shape, size = 0.7, 9
    alpha = np.zeros((size, size))
    alpha[:, 0] = special.gamma(shape * np.arange(size) + 1) / special.factorial(np.arange(size))
    for n in range(size - 1):
        for j in range(n + 1, size):
            alpha[j, n + 1] = sum(alpha[m, n] * alpha[j - m, 0] for m in range(n, j))
    table = jwc.log_alpha(shape, size)
    np.testing.assert_allclose(np.exp(table), alpha, rtol=1e-12)
    assert (table[np.triu_indices(size, 1)] == -np.inf).all()
    by_shape = jax.grad(lambda c: jwc.log_alpha(c, size)[7, 3])(shape)
    assert by_shape == pytest.approx(slope(lambda c: float(jwc.log_alpha(c, size)[7, 3]), shape), rel=1e-8)
