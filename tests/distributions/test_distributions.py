"""What all distributions share."""

import pickle
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from tests.reference import error, slope, weibull_logpmf

LAWS = {
    "poisson": (jwc.Poisson, (2.5,)),
    "negbin": (jwc.NegativeBinomial, (2.5, 1.5)),
    "weibull": (jwc.WeibullCount, (2.5, 1.4)),
    "weibull-gamma": (jwc.WeibullGammaCount, (2.5, 1.4, 1.5)),
    "gamma": (jwc.GammaCount, (2.5, 1.4)),
}
each_law = pytest.mark.parametrize(("law", "values"), LAWS.values(), ids=LAWS)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_a_distribution_is_an_argument_like_any_other(self):
        counts = np.array([0, 3, 40])
        got = self.variant(lambda law, counts: law.logpmf(counts))(jwc.WeibullCount(2.5, 1.4), counts)
        assert got.dtype == jnp.float32
        assert error(got, [weibull_logpmf(int(n), 2.5, 1.4) for n in counts]) < 1e-5


@pytest.mark.slow
@each_law
def test_support_quantiles_and_draws(x64, law, values):
    d, counts = law(*values), np.arange(12.0)
    odd = np.array([-1, 2.5, np.inf, -np.inf, np.nan, 2, 0, 0, 0, 0, 0, 11])
    np.testing.assert_array_equal(d.logpmf(odd)[:5], [-np.inf] * 4 + [np.nan])
    np.testing.assert_array_equal(d.cdf(odd)[:5], [0, d.cdf(odd)[5], 1, 0, np.nan])
    np.testing.assert_allclose(d.cdf(counts), np.cumsum(d.pmf(counts)), rtol=1e-9)
    np.testing.assert_allclose(d.sf(counts) + d.cdf(counts), 1, rtol=1e-12)
    np.testing.assert_array_equal(d.ppf(d.cdf(counts)), counts)
    draws = np.asarray(d.sample(jax.random.key(1), (20_000,)))
    assert draws.dtype.kind == "i"
    expected = 20_000 * np.append(d.pmf(counts)[:6], d.sf(counts)[5])
    assert stats.chisquare(np.bincount(np.minimum(draws, 6)), expected).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "values"),
    [pytest.param(*law, id=name) for name, law in LAWS.items()],
)
def test_hessian_under_jit_and_vmap(x64, law, values):
    def one(logs, count):
        return law(*jnp.exp(logs)).logpmf(count)

    def gradient(logs, count):
        return (jax.grad(one)(logs, count),) * 2

    both = jax.jit(jax.vmap(jax.jacfwd(gradient, has_aux=True), (None, 0)))
    logs, counts = np.log(values), np.array([0, 4, 45])
    hessian = both(logs, counts)[0]
    for i, axis in enumerate(np.eye(len(logs))):
        assert (
            error(hessian[:, i], slope(lambda step, axis=axis: both(logs + step * axis, counts)[1], 0.0, 1e-3)) < 1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("weibull", "logsf"),
        ("weibull", "var"),
        ("weibull-gamma", "mean"),
        ("negbin", "logcdf"),
        ("gamma", "mean"),
    ],
)
def test_gradients_of_tails_and_moments(x64, name, method):
    law, values = LAWS[name]
    both = jax.jit(
        jax.value_and_grad(lambda logs: getattr(law(*jnp.exp(logs)), method)(*([3] if "log" in method else [])))
    )
    logs = np.log(values)
    exact = [slope(lambda step, axis=axis: both(logs + step * axis)[0], 0.0, 1e-3) for axis in np.eye(len(logs))]
    assert error(both(logs)[1], exact) < 1e-6


def test_every_parameter_broadcasts_with_strict_promotion(x64):
    rate, shape, time = np.array([[1.0], [3.0]]), np.array([0.6, 1.0, 2.2]), np.array([[[0.5]], [[2.0]]])
    with jax.numpy_rank_promotion("raise"):
        got = jwc.WeibullCount(rate, shape, time).logpmf(np.array([1, 2, 3]))
    exact = np.vectorize(weibull_logpmf)(np.array([1, 2, 3], dtype=object), rate * time**shape, shape)
    assert error(got, exact) < 1e-10
    assert jwc.Poisson(rate, time).sample(jax.random.key(0), (5,)).shape == (5, 2, 2, 1)
    assert jwc.NegativeBinomial(rate, shape).mean().shape == (2, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jwc.Poisson(-1.0), "rate must be finite and not negative"),
        (lambda: jwc.Poisson([1.0, np.nan]), r"rate .* nan at index \[1\]"),
        (lambda: jwc.Poisson(1.0, time=-2), "time must be"),
        (lambda: jwc.Poisson("3"), "rate must be real"),
        (lambda: jwc.Poisson(1e60), "in float32"),
        (lambda: jwc.WeibullCount(1.0, 0.0), "shape must be positive"),
        (lambda: jwc.WeibullCount(1.0, 101.0), "at most 100"),
        (lambda: jwc.NegativeBinomial(1.0, 0), "r must be positive"),
        (lambda: jwc.GammaCount([1.0, 2.0], [1.0, 2.0, 3.0]), "do not broadcast"),
        (lambda: jwc.WeibullCount(1.0, 1.0).logpmf(100_001), "up to 100,000.*GammaCount have no limit"),
        (lambda: jwc.WeibullCount(1e6, 1.0).sample(jax.random.key(0)), "limit of 100,000"),
        (lambda: jwc.Poisson(1.0).ppf(1.5), "q must be between"),
        (lambda: jwc.log_alpha(1.0, 0), "size must be"),
    ],
)
def test_concrete_mistakes_raise(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["negbin", "weibull", "weibull-gamma"])
def test_traced_mistakes_give_nan_and_masked_rows_leave_gradients_finite(name):
    law, values = LAWS[name]
    rate = jnp.array([2.5, -1, -jnp.inf, jnp.nan, jnp.inf, 2.5, 2.5, 3e38, 2.5])
    count = jnp.array([3, 3, 3, 3, 3, -1, jnp.nan, 3, 0])
    time = jnp.array([1, 1, 1, 1, 1, 1, 1, 1e3, 0])

    def first_row(others, rate):
        rows = law(rate, *others, time=time).logpmf(count + 0 * rate[0])
        return jnp.where(jnp.arange(9) == 0, rows, 0).sum(), rows

    gradients, rows = jax.jit(jax.grad(first_row, (0, 1), has_aux=True))(values[1:], rate)
    chex.assert_tree_all_finite(gradients)
    assert np.isnan(rows[1:5]).all()
    assert (rows[5], rows[8]) == (-np.inf, 0)


@pytest.mark.parametrize(
    ("name", "law"), [("weibull_count", jwc.WeibullCount), ("weibull_gamma_count", jwc.WeibullGammaCount)]
)
def test_float32_on_the_reference_tables(shared, name, law):
    table = pd.read_csv(shared / "reference" / f"{name}.csv").query("count <= 100")
    values = [jnp.asarray(table[column].to_numpy()) for column in ("rate", "shape", "r") if column in table]
    got, pull_back = jax.vjp(lambda *values: law(*values).logpmf(table["count"].to_numpy()), *values)
    assert got.dtype == jnp.float32
    assert error(got[table["count"].to_numpy() <= 30], table["logpmf"][table["count"] <= 30]) < 1e-4
    assert error(got, table["logpmf"]) < 1e-3
    chex.assert_tree_all_finite(pull_back(jnp.ones_like(got)))


@pytest.mark.slow
@each_law
def test_float32_with_wild_parameters(law, values):
    grid = np.meshgrid([0, 1, 9, 30], np.exp([-30, -2, 2, 30]), *[[1e-3, 0.3, 1, 4, 100]] * (len(values) - 1))
    count, *values = (x.ravel() for x in grid)
    got, pull_back = jax.vjp(
        lambda *logs: law(*map(jnp.exp, logs)).logpmf(count), *(jnp.log(x * 0.999) for x in values)
    )
    chex.assert_tree_all_finite((got, pull_back(jnp.ones_like(got))))
    with jax.enable_x64(True):
        assert error(got, law(*(x * 0.999 for x in values)).logpmf(count)) < 1e-3


def test_distributions_are_immutable_and_pickle():
    d = jwc.WeibullGammaCount(2.0, 1.5, 3.0)
    with pytest.raises(AttributeError, match="immutable"):
        d.rate = 3.0
    assert repr(pickle.loads(pickle.dumps(d))) == "WeibullGammaCount(rate=2.0, shape=1.5, r=3.0, time=1.0)"


def test_importing_changes_no_setting():
    script = "import jax; before = dict(jax.config.values); import jwc; [getattr(jwc, n) for n in jwc.__all__]; "
    subprocess.run(
        [sys.executable, "-c", script + "assert all(jax.config.values[k] == v for k, v in before.items())"], check=True
    )
