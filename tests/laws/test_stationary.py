"""Windows that open at a random moment."""

import json

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jwc
from tests.data import FORMULA, assert_is_maximum, assert_same_fit, covariates, design, fitted
from tests.reference import error, over_frailty, slope, weibull_logpmf

pytestmark = pytest.mark.usefixtures("x64")
GAPS = {
    "weibull": ({"shape": 1.7}, stats.weibull_min(1.7)),
    "gamma": ({"shape": 0.6}, stats.gamma(0.6)),
    "lognormal": ({"sigma": 0.7}, stats.lognorm(0.7)),
}


def long_process(rng, gaps, means):
    """Counts in windows of these means, cut far apart from one long run of gaps."""
    starts = np.cumsum(means + 12) - means
    events = np.cumsum(gaps.rvs(int(1.1 * starts[-1]) + 500, random_state=rng)) / gaps.mean()
    return np.searchsorted(events, starts + means) - np.searchsorted(events, starts)


def simulated(shape=1.7, r=None):
    rng = np.random.default_rng(0)
    data = covariates(rng, 600)
    mean = np.exp(0.6 + 0.3 * data["x"]) * data["t"] * (1 if r is None else rng.gamma(r, 1 / r, 600))
    return data.assign(y=long_process(rng, stats.weibull_min(shape), mean.to_numpy()))


@pytest.mark.parametrize(("count", "mean", "shape"), [(1, 0.4, 0.3), (3, 2.5, 1.0), (2, 2.2, 6.0), (8, 5.0, 1.6)])
def test_weibull_against_the_series_under_quadrature(count, mean, shape):
    z = (mean * special.gamma(1 + 1 / shape)) ** shape

    def integrand(u):
        return np.exp(-z * u**shape + weibull_logpmf(count - 1, z * (1 - u) ** shape, shape))

    exact = integrate.quad(integrand, 0, 1, epsabs=0, epsrel=1e-10)[0] * mean
    got = jwc.StationaryCount(mean / 2, time=2.0, shape=shape).logpmf([0, count])
    assert error(got, np.log([special.gammaincc(1 / shape, z), exact])) < 1e-9


@pytest.mark.parametrize("shape", [0.05, 0.8, 30.0])
@pytest.mark.parametrize("mean", [1e-9, 3.0, 400.0])
def test_gamma_against_second_differences_in_high_precision(shape, mean):
    counts, x = [0, 1, 2, 5, 380], mp.mpf(mean) * shape

    def overshoot(n, upper):
        a, ends = mp.mpf(shape) * n, (x, mp.inf) if upper else (0, x)
        if n <= 0:
            return 0 if upper else x
        return abs(x * mp.gammainc(a, *ends, regularized=True) - a * mp.gammainc(a + 1, *ends, regularized=True))

    with mp.workdps(60):
        sums = [sum(w * overshoot(n + k, n < mean) for k, w in ((-1, 1), (0, -2), (1, 1))) for n in counts]
        exact = [float(mp.log(value / shape)) for value in sums]
    assert error(jwc.StationaryCount(mean, "gamma", shape=shape).logpmf(counts), exact) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "r"),
    [
        *((name, None) for name in GAPS),
        ("weibull", 0.4),
        ("gamma", 3.0),
    ],
)
def test_every_method_against_a_long_process(name, r):
    (parameters, gaps), rng, counts = GAPS[name], np.random.default_rng(1), np.arange(150.0 if r else 30.0)
    law = jwc.StationaryCount(1.25, name, 2.0, r, **parameters)
    mass = np.asarray(law.pmf(counts))
    drawn = [long_process(rng, gaps, 2.5 * (np.ones(30_000) if r is None else rng.gamma(r, 1 / r, 30_000)))]
    drawn += [np.asarray(law.sample(jax.random.key(0), 30_000))] if (name, r) == ("weibull", None) else []
    for sample in drawn:
        expected = 30_000 * np.append(mass[:5], 1 - mass[:5].sum())
        assert stats.chisquare(np.bincount(np.minimum(sample, 5)), expected).pvalue > 1e-3
    moments = [mass.sum(), mass @ counts, law.mean(), law.var()]
    np.testing.assert_allclose(moments, [1, 2.5, 2.5, mass @ (counts - 2.5) ** 2], rtol=1e-6)
    np.testing.assert_allclose(law.cdf(counts[:3]), np.cumsum(mass[:3]), rtol=1e-7)
    assert law.ppf(0.5) == (np.cumsum(mass) < 0.5).sum()


@pytest.mark.parametrize(("mean", "shape", "r"), [(0.3, 0.4, 2.0), (6.0, 3.0, 0.8), (20.0, 1.5, 30.0)])
def test_a_frailty_multiplies_the_mean(mean, shape, r):
    def given(count):
        return lambda w: jwc.StationaryCount(mean * np.exp(w), shape=shape).logpmf(count)

    got = jwc.StationaryCount(mean, r=r, shape=shape).logpmf([0, 1, 9])
    assert error(got, [over_frailty(given(count), r) for count in (0, 1, 9)]) < 1e-8


def test_large_counts_and_shape_one():
    counts = np.arange(97_000, 100_001)
    mass = np.asarray(jwc.StationaryCount(98_500.0, shape=2.0).pmf(counts))
    np.testing.assert_allclose([mass.sum(), mass @ counts], [1, 98_500], rtol=1e-6)
    assert error(jwc.StationaryCount(3.0, shape=1.0).logpmf(np.arange(60)), stats.poisson.logpmf(range(60), 3)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(("double", "limit"), [(True, 1e-7), (False, 1e-4)])
def test_a_shape_for_each_row_under_jit_vmap_and_grad(double, limit):
    counts, logs = np.array([0, 1, 4, 0]), np.log([[2.0, 0.5], [0.1, 1.5], [3.0, 4.0], [1e-6, 2.0]])

    def exact(a, b):
        return np.asarray(jwc.StationaryCount(np.exp(logs[:, 0] + a), shape=np.exp(logs[:, 1] + b)).logpmf(counts))

    def total(x):
        rows = jwc.StationaryCount(jnp.exp(x[:, 0]), shape=jnp.exp(x[:, 1])).logpmf(counts)
        return rows.sum(), rows

    with jax.enable_x64(double):
        slopes, values = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(logs[None])
    assert error(values[0], exact(0, 0)) < limit
    assert error(slopes[0].T, [slope(lambda a: exact(a, 0), 0.0), slope(lambda b: exact(0, b), 0.0)]) < 10 * limit


def test_what_is_refused():
    with pytest.raises(ValueError, match="finite mean"):
        jwc.StationaryCount(1.0, "burr", shape=1.0, k=0.9)
    with pytest.raises(ValueError, match=r"shape must be from 0\.012"):
        jwc.StationaryCount(1.0, shape=0.001)
    with pytest.raises(TypeError, match=r"time=.*stationary=True"):
        jwc.fit("y ~ 1", {"y": [1, 2]}, exposure=[1, 2])


@pytest.mark.slow
@pytest.mark.parametrize(("family", "r"), [("weibull", None), ("weibull-gamma", 3.0), ("gamma", None)])
def test_fits(family, r, tmp_path):
    data = simulated(r=r)
    fit, gaps = jwc.fit(FORMULA, data, family, time="t", stationary=True), family.partition("-")[0]

    def log_likelihood(p):
        law = jwc.StationaryCount(np.exp(design(data) @ p[:4]), gaps, data["t"], p[5] if r else None, shape=p[4])
        return law.logpmf(data["y"]).sum()

    assert_is_maximum(fit, log_likelihood, errors=r is None)
    assert abs(fit.params["x"] - 0.3) < 3 * fit.bse["x"]
    np.testing.assert_allclose(fit.predict(), np.exp(design(data) @ fit.params[:4]) * data["t"], rtol=1e-12)
    assert "mean ratio" in str(fit.summary())
    assert fit.bootstrap(3).converged.all()
    fit.save(tmp_path / "m.json")
    assert jwc.load(tmp_path / "m.json").loglikeobs(data).sum() == pytest.approx(fit.llf, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"censored": 4},
        {"hurdle": "~ 1"},
        pytest.param({"pairs": "match"}, marks=pytest.mark.slow),
        {"groups": "id"},
        {"max_count": 15, "absorb": "g"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_at_shape_one_every_extension_is_the_ordinary_model(options):
    data, family = simulated(0.8, 4.0).assign(match=np.arange(600) // 2), "weibull" + "-gamma" * ("groups" in options)
    fit = jwc.fit("y ~ x", data, family, "t", stationary=True, fixed={"shape": 1}, **options)
    plain = jwc.fit("y ~ x", data, "negbin" if "groups" in options else "poisson", "t", **options)
    np.testing.assert_allclose([fit.params.drop("shape"), fit.bse.drop("shape")], [plain.params, plain.bse], rtol=1e-5)
    assert jwc.fit("y ~ x", data, family, "t", stationary=True, **options).llf > fit.llf


def test_exponential_gaps_do_not_change():
    data, plain = fitted("poisson")
    assert_same_fit(jwc.fit(FORMULA, data, "poisson", time="t", stationary=True), plain, 1e-12)


@pytest.mark.slow
def test_the_reference_table(shared):
    table = pd.read_csv(shared / "reference" / "stationary_weibull.csv")

    def logpmf(step):
        rate, shape = table["rate"].to_numpy() * jnp.exp(step[0]), table["shape"].to_numpy() * jnp.exp(step[1])
        return (jwc.StationaryCount(rate, shape=shape).logpmf(table["count"].to_numpy()),) * 2

    slopes, values = jax.jit(jax.jacfwd(logpmf, has_aux=True))(np.zeros(2))
    assert error([values, logpmf(np.zeros(2))[0]], table["logpmf"]) < 1e-9
    assert error(slopes, table[["dlog_rate", "dlog_shape"]]) < 1e-6


@pytest.mark.parametrize("case", range(5))
def test_reference_fits(shared, case):
    case = json.loads((shared / "reference" / "stationary_fits.json").read_text())[case]
    fit = jwc.fit(case["formula"], pd.read_csv(shared / "data" / case["data"]), time=case.get("time"), stationary=True)
    assert fit.llf == pytest.approx(case["llf"], abs=1e-5)
    np.testing.assert_allclose(fit.bse, pd.Series(case["bse"]), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("gaps", "law"), [("weibull", stats.weibull_min(3)), ("gamma", stats.gamma(3))])
def test_the_variance_of_a_long_window_in_float32(gaps, law):
    """It tends to the mean times the gaps' squared coefficient of variation."""
    with jax.enable_x64(False):
        found = jax.jit(lambda mean: jwc.StationaryCount(mean, gaps, shape=3.0).var() / mean)(np.float32([1e4, 1e6]))
    np.testing.assert_allclose(found, law.var() / law.mean() ** 2, rtol=2e-3)
