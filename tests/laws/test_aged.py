"""Windows that open at a known age, against SciPy's quadrature over the first event."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm

import jwc

from ..data import assert_is_maximum

pytestmark = pytest.mark.usefixtures("x64")


def by_quadrature(count, rate, shape, time, age):
    def integrand(logit):
        wait, rest = time / (1 + np.exp(-logit)), time / (1 + np.exp(logit))
        gap = stats.weibull_min(shape, scale=rate ** (-1 / shape))
        others = np.asarray(jwc.WeibullCount(rate, shape, rest).logpmf(count - 1))
        return gap.logpdf(age + wait) - gap.logsf(age) + others + np.log(wait * rest / time)

    coarse = integrand(logits := np.linspace(-90, 40, 1301))
    lo, hi = logits[coarse > coarse.max() - 40][[0, -1]]
    logits, step = np.linspace(lo - 0.1, hi + 0.1, 4001, retstep=True)
    return np.logaddexp.reduce(integrand(logits)) + np.log(step)


@pytest.mark.parametrize(
    ("rate", "shape", "time", "age"),
    [(2, 0.3, 1, 1e-4), (20, 0.3, 2, 5), (3, 1.5, 1, 0.4), (1e8, 10, 1, 0.1), (2, 10, 3, 1.2)],
)
def test_weibull(rate, shape, time, age):
    counts = [1, 2, 7, 30, 100]
    law = jwc.WeibullCount(rate, shape, time, age=age)
    expected = [by_quadrature(count, rate, shape, time, age) for count in counts]
    np.testing.assert_allclose(law.logpmf(counts), expected, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(law.logpmf(0), -rate * ((age + time) ** shape - age**shape), rtol=1e-12)


def test_the_wait_so_far_updates_the_frailty():
    rate, shape, r, age, counts = 2.0, 1.7, 1.5, 0.8, np.array([0, 1, 3, 12])
    posterior = stats.gamma(r, scale=1 / (r + rate * age**shape))
    log_frailty = np.linspace(-18, 3, 211)
    given = np.asarray(jwc.WeibullCount(rate * np.exp(log_frailty)[:, None], shape, age=age).pmf(counts))
    expected = 0.1 * (posterior.pdf(np.exp(log_frailty)) * np.exp(log_frailty)) @ given
    np.testing.assert_allclose(jwc.WeibullGammaCount(rate, shape, r, age=age).pmf(counts), expected, rtol=1e-8)
    nb = stats.nbinom(r, 1 / (1 + rate / (r + rate * age)))
    np.testing.assert_allclose(jwc.NegativeBinomial(rate, r, age=age).pmf(counts), nb.pmf(counts), rtol=1e-10)
    np.testing.assert_allclose(jwc.Poisson(rate, age=age).pmf(counts), stats.poisson.pmf(counts, rate), rtol=1e-10)


def test_erlang_gaps_are_a_chain_of_phases():
    rate, age, phases = 5.0, 0.6, 3
    start = np.zeros(90)
    start[:phases] = stats.poisson.pmf(range(phases), rate * age) / stats.poisson.cdf(phases - 1, rate * age)
    mass = (start @ expm(rate * 2 * (np.eye(90, k=1) - np.eye(90)))).reshape(-1, phases).sum(axis=1)
    law, counts = jwc.GammaCount(rate, phases, 2.0, age=age), np.arange(30)
    np.testing.assert_allclose(law.pmf(counts[:12]), mass[:12], rtol=1e-8)
    np.testing.assert_allclose(law.cdf(counts[:12]), mass.cumsum()[:12], rtol=1e-8)
    np.testing.assert_allclose(
        [law.mean(), law.var()], [mass @ counts, mass @ counts**2 - (mass @ counts) ** 2], rtol=1e-8
    )
    assert law.ppf(0.5) == np.searchsorted(mass.cumsum(), 0.5)


def test_any_law_of_gaps():
    gap, age = stats.lognorm(0.6, scale=1 / 2), 0.3
    one = quad(lambda u: gap.pdf(age + u) * gap.sf(1 - u), 0, 1, epsabs=1e-13)[0] / gap.sf(age)
    law = jwc.RenewalCount(2.0, "lognormal", sigma=0.6, age=age)
    np.testing.assert_allclose(law.pmf([0, 1]), [gap.sf(age + 1) / gap.sf(age), one], rtol=1e-8)


def test_an_age_of_0_is_a_fresh_window():
    counts, fresh = np.arange(20), jwc.WeibullCount(3.0, 0.5)
    np.testing.assert_array_equal(jwc.WeibullCount(3.0, 0.5, age=0).logpmf(counts), fresh.logpmf(counts))
    assert len(jax.tree.leaves(jwc.WeibullCount(3.0, 0.5, age=0))) == len(jax.tree.leaves(fresh))
    np.testing.assert_allclose(
        jwc.WeibullCount(3.0, 0.5, age=np.zeros(20)).logpmf(counts), fresh.logpmf(counts), atol=1e-9
    )


@pytest.mark.parametrize("age", [-1, np.inf, np.nan])
def test_bad_ages(age):
    with pytest.raises(ValueError, match="age must be"):
        jwc.WeibullCount(1.0, 2.0, age=age)


@pytest.mark.slow
def test_slopes_under_jit_and_numpyro():
    from jwc.numpyro import WeibullCount

    counts, point = np.arange(6), np.array([3.0, 1.7, 1.2, 0.4])
    got = jax.jit(jax.grad(lambda x: WeibullCount(*x[:3], age=x[3]).log_prob(counts).sum()))(point)

    def total(x):
        return float(jwc.WeibullCount(*x[:3], age=x[3]).logpmf(counts).sum())

    np.testing.assert_allclose(got, [(total(point + h) - total(point - h)) / 2e-5 for h in 1e-5 * np.eye(4)], rtol=1e-6)


def test_a_fit_and_its_predictions():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=250), "hours": rng.exponential(0.6, 250) * (np.arange(250) > 20)})
    rate = np.exp(0.8 + 0.4 * data["x"].to_numpy())
    first = (data["hours"] ** 2 + rng.exponential(size=250) / rate) ** 0.5 - data["hours"]
    later = (rng.exponential(size=(30, 250)) / rate) ** 0.5
    data["y"] = (np.vstack([first, later]).cumsum(axis=0) <= 1).sum(axis=0)
    fit = jwc.fit("y ~ x", data, age="hours")

    hours = data["hours"].to_numpy()

    def law(params, age=hours):
        return jwc.WeibullCount(np.exp(params[0] + params[1] * data["x"].to_numpy()), params[2], age=age)

    assert_is_maximum(fit, lambda params: law(params).logpmf(data["y"].to_numpy()).sum(), errors=False)
    assert (abs(fit.params - [0.8, 0.4, 2]) < 3 * fit.bse).all()
    np.testing.assert_allclose(fit.predict(data), law(fit.params.to_numpy()).mean(), rtol=1e-7)
    fresh = jwc.fit("y ~ x", data)
    np.testing.assert_allclose(fresh.predict(data, age=0.5), law(fresh.params.to_numpy(), 0.5).mean(), rtol=1e-7)
    with pytest.raises(ValueError, match="no known age"):
        jwc.fit("y ~ x", data, age="hours", stationary=True)


def test_a_panels_forecast_takes_the_wait_as_news_of_the_frailty():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(300) // 3, "y": rng.poisson(rng.gamma(2, 1, 100).repeat(3))})
    fit = jwc.fit("y ~ 1", data, "negbin", groups="id")
    rate, r, totals = np.exp(fit.params["Intercept"]), fit.params["r"], data.groupby("id")["y"].sum()[:4]
    got = fit.forecast(pd.DataFrame({"id": range(4)}), time=2.0, age=1.5)
    np.testing.assert_allclose(got, 2 * rate * (r + totals) / (r + rate * (3 + 1.5)), rtol=1e-6)
