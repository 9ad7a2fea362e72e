import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jwc
from tests.reference import error

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(60):
        yield


def log_negbin(n, mean, r):
    n, mean, r = map(mp.mpf, (n, mean, r))
    return (
        mp.loggamma(n + r)
        - mp.loggamma(r)
        - mp.loggamma(n + 1)
        + n * mp.log(mean / (mean + r))
        - r * mp.log1p(mean / r)
    )


def tail(a, x, lower):
    if a == 0:
        return mp.mpf(lower)
    return mp.gammainc(a, 0, x, regularized=True) if lower else mp.gammainc(a, x, mp.inf, regularized=True)


def log_gamma_count(n, x, a):
    a, lower = mp.mpf(a), x < a * n
    return mp.log(abs(tail(a * n, x, lower) - tail(a * (n + 1), x, lower)))


def test_poisson_at_any_count():
    points = [(0, 1e-9), (3, 2.5), (40, 1e-3), (1000, 900.0), (10**12, 1e12 + 1e6), (2, 1e200)]
    count, rate = np.transpose(points).astype(float)
    exact = [n * mp.log(mean) - mean - mp.loggamma(n + 1) for n, mean in points]
    assert error(jwc.Poisson(rate).logpmf(count), exact) < 1e-9


def test_poisson_tails():
    points = [(0, 1e-30), (0, 800.0), (3, 2.5), (400, 1.0), (5, 5000.0), (10**4, 1e4), (10**4, 9000.0)]
    count, rate = np.transpose(points)
    assert error(jwc.Poisson(rate).logcdf(count), [mp.log(tail(n + 1, x, False)) for n, x in points]) < 1e-12
    assert error(jwc.Poisson(rate).logsf(count), [mp.log(tail(n + 1, x, True)) for n, x in points]) < 1e-12


def test_negative_binomial_for_any_r():
    points = [
        (n, mean, r) for n in (0, 1, 17, 10**6) for mean in (1e-6, 3.0, 1e6) for r in (1e-4, 0.05, 2.0, 1e7, 1e16)
    ]
    count, rate, r = np.transpose(points)
    assert error(jwc.NegativeBinomial(rate, r).logpmf(count), [log_negbin(*point) for point in points]) < 1e-11
    by_r = r * jax.grad(lambda r: jwc.NegativeBinomial(rate, r).logpmf(count).sum())(r)
    exact = [mp.diff(lambda x, n=n, mean=mean: log_negbin(n, mean, mp.exp(x)), mp.log(r)) for n, mean, r in points]
    assert error(by_r, exact) < 1e-8
    assert (
        error(jwc.NegativeBinomial(rate, np.full_like(r, np.inf)).logpmf(count), jwc.Poisson(rate).logpmf(count))
        < 1e-11
    )


def test_negative_binomial_tails():
    points = [
        (n, mean, r) for n in (0, 1, 17, 900) for mean in (1e-6, 3.0, 500.0, 1e9) for r in (1e-3, 0.05, 2.0, 300.0)
    ]
    count, rate, r = np.transpose(points)
    below = [mp.log(mp.betainc(r, n + 1, 0, r / (r + mp.mpf(mean)), regularized=True)) for n, mean, r in points]
    above = [mp.log(mp.betainc(n + 1, r, 0, mean / (r + mp.mpf(mean)), regularized=True)) for n, mean, r in points]
    assert error(jwc.NegativeBinomial(rate, r).logcdf(count), below) < 1e-9
    assert error(jwc.NegativeBinomial(rate, r).logsf(count), above) < 1e-9
    assert (
        error(
            jwc.NegativeBinomial(rate, np.full_like(r, 1e16)).logsf(count)[rate < 1e3],
            jwc.Poisson(rate).logsf(count)[rate < 1e3],
        )
        < 1e-9
    )


def test_gamma_count_values_and_slopes():
    points = [
        (n, x, a) for n in (0, 1, 6, 300) for x in (1e-12, 0.7, 1.5, 9.0, 600.0, 1e18) for a in (0.02, 0.6, 1.0, 10.0)
    ]
    count, rate, shape = np.transpose(points)
    assert error(jwc.GammaCount(rate, shape).logpmf(count), [log_gamma_count(*point) for point in points]) < 1e-10
    by_rate, by_shape = jax.grad(lambda *p: jwc.GammaCount(*p).logpmf(count).sum(), (0, 1))(rate, shape)
    some = [i for i, point in enumerate(points) if point[1] < 1e3][::3]
    for i in some:
        n, x, a = points[i]
        assert (
            error(by_rate[i] * x, x * mp.diff(lambda x, n=n, a=a: log_gamma_count(n, x, a), x, h=mp.mpf(x) * 1e-12))
            < 1e-7
        )
        assert error(by_shape[i], mp.diff(lambda a, n=n, x=x: log_gamma_count(n, x, a), a, h=1e-12)) < 1e-7


def test_gamma_count_has_no_limit():
    assert jwc.GammaCount(1e7, 1.0).logpmf(10**7 + 3000) == pytest.approx(
        stats.poisson.logpmf(10**7 + 3000, 1e7), abs=1e-7
    )


@pytest.mark.parametrize("shape", [0.02, 0.7, 4.0, 10.0])
def test_gamma_count_moments(shape):
    rate, counts = np.array([1e-5, 1.0, 29.0, 31.0, 170.0]), np.arange(16_000)[:, None]
    law = jwc.GammaCount(rate, shape)
    mass = np.asarray(law.pmf(counts))
    np.testing.assert_allclose(law.mean(), (mass * counts).sum(axis=0), rtol=1e-9)
    np.testing.assert_allclose(law.var(), (mass * (counts - law.mean()[None]) ** 2).sum(axis=0), rtol=1e-8)


def test_quantiles_match_scipy():
    q = np.array([0, 1e-300, 1e-9, 0.2, 0.5, 0.97, 1 - 1e-12, 1])
    np.testing.assert_array_equal(jwc.Poisson(900.0).ppf(q), stats.poisson.ppf(q, 900.0))
    np.testing.assert_array_equal(jwc.NegativeBinomial(9.0, 0.5).ppf(q), stats.nbinom.ppf(q, 0.5, 0.5 / 9.5))


def test_large_poisson_draws_have_the_right_variance():
    draws = np.asarray(jwc.Poisson(1e9).sample(jax.random.key(0), 2000))
    assert stats.kstest((draws - 1e9) / 1e9**0.5, "norm").pvalue > 1e-3
