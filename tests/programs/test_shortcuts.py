"""The quicker forms that only large data reach."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jwc
from jwc._kernels.hermite import hermite_error, hermite_nodes
from tests.data import assert_is_maximum
from tests.reference import error, slope, weibull_counts, weibull_logpmf

MANY = 2**18


@jax.jit
def _value_and_slopes(count, rate, shape):
    def logpmf(step):
        return jwc.WeibullCount(rate * jnp.exp(step[0]), shape * jnp.exp(step[1])).logpmf(count)

    return logpmf(jnp.zeros(2)), jax.jacfwd(logpmf)(jnp.zeros(2))


@pytest.mark.slow
@pytest.mark.parametrize(("double", "limits"), [(True, (1e-9, 1e-6)), (False, (1e-4, 1e-3))])
def test_very_many_rows_with_one_shape_match_the_series(double, limits):
    rng = np.random.default_rng(0)
    count, rate = rng.integers(16, size=MANY) + 0.0, np.exp(rng.uniform(-1, 2, MANY))
    for shape in (0.3, 1.0, 1.7):
        with jax.enable_x64(double):
            value, slopes = jax.device_get(_value_and_slopes(count, rate, shape))
        for row in (0, 1, 2, rate.argmin(), rate.argmax()):

            def exact(a, b, row=row, shape=shape):
                return weibull_logpmf(int(count[row]), rate[row] * np.exp(a), shape * np.exp(b))

            assert error(value[row], exact(0, 0)) < limits[0]
            assert error(slopes[row], [slope(partial(exact, b=0), 0), slope(partial(exact, 0), 0)]) < limits[1]
    count[1:4], rate[4] = (-1, 0.5, np.nan), -1
    with jax.enable_x64(double):
        again = np.asarray(_value_and_slopes(count, rate, shape)[0])
    np.testing.assert_array_equal(again[1:5], [-np.inf, -np.inf, np.nan, np.nan])
    assert error(again[5:], value[5:]) < limits[0]


def test_the_short_rule_is_right_or_says_that_it_is_not(x64):
    power, spread = np.array([0.05, 0.3, 1, 4, 50, 1e4]), np.array([3, 1, 0.5, 0.5, 0.1, 0.01])

    def log_integrand(x):
        w = spread * x
        return power * (w - 2 * jnp.exp(w))

    x, log_weights = hermite_nodes(log_integrand, jnp.asarray(spread))
    terms = np.asarray(log_integrand(x) + log_weights)
    exact = special.gammaln(power) - power * np.log(2 * power) - np.log(spread)
    assert (hermite_error(special.softmax(terms, axis=0)) < 1).tolist() == [False, False, True, True, True, True]
    assert abs(special.logsumexp(terms, axis=0) - exact)[2:].max() < 1e-9


@pytest.mark.slow
def test_a_large_panel_too_skewed_for_the_short_rule():
    rng, unit = np.random.default_rng(0), np.arange(10_200) // 4
    y = rng.poisson(rng.gamma(0.3, 1 / 0.3, 2550)[unit])
    fit, totals = jwc.fit("y ~ 1", {"y": y}, "negbin", groups=unit), np.bincount(unit, y)
    split = stats.multinomial.logpmf(y.reshape(-1, 4), totals, [0.25] * 4).sum()
    assert_is_maximum(fit, lambda p: split + stats.nbinom.logpmf(totals, p[1], p[1] / (p[1] + 4 * np.exp(p[0]))).sum())


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_large_panel_against_slow_quadrature(x64):
    rng = np.random.default_rng(0)
    unit, x = np.arange(10_200) // 4, np.arange(10_200) % 2
    y = np.minimum(weibull_counts(rng, np.exp(0.4 * x) * rng.gamma(3, 1 / 3, 2550)[unit], 1.5), 15)
    fit = jwc.fit("y ~ x", {"y": y, "x": x}, "weibull-gamma", groups=unit)
    w = np.linspace(-16, 4, 201)
    patterns, copies = np.unique(y.reshape(-1, 4), axis=0, return_counts=True)

    def log_likelihood(p):
        rates = np.exp(p[0] + p[1] * np.arange(2)[:, None] + w)
        table = np.asarray(jwc.WeibullCount(rates, p[2]).logpmf(np.arange(16)[:, None, None]))
        units = table[patterns, x[:4]].sum(axis=1) + stats.loggamma.logpdf(w + np.log(p[3]), p[3])
        return copies @ (special.logsumexp(units, axis=1) + np.log(w[1] - w[0]))

    assert_is_maximum(fit, log_likelihood)
