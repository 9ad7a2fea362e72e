import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy import special

import jwc
from jwc._cli.demo import WOMEN
from tests.reference import weibull_counts, weibull_logpmf


def model(x, y=None, seen=True, copies=1.0):
    beta = numpyro.sample("beta", dist.Normal(0, 5).expand([2]).to_event(1))
    concentration = numpyro.sample("concentration", dist.LogNormal(0, 1))
    with numpyro.plate("rows", len(x)), numpyro.handlers.mask(mask=seen), numpyro.handlers.scale(scale=copies):
        numpyro.sample("y", jwc.numpyro.WeibullCount(jnp.exp(beta[0] + beta[1] * x), concentration), obs=y)


def nuts(*arguments, **options):
    chain = MCMC(NUTS(model, dense_mass=True), num_warmup=300, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0), *arguments, **options)
    return chain.get_samples()


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 500)
    return x, weibull_counts(rng, np.exp(1 + 0.5 * x), 1.6)


@pytest.mark.slow
def test_nuts_recovers_simulated_parameters_and_predicts(rows):
    x, y = rows
    seen = np.arange(500) >= 20
    draws = nuts(x, np.where(seen, y, -1), seen)
    table = np.column_stack([draws["beta"], draws["concentration"]])
    assert (abs(table.mean(axis=0) - [1, 0.5, 1.6]) < 3 * table.std(axis=0)).all()
    assert table.std(axis=0).max() < 0.12
    predicted = Predictive(model, draws)(jax.random.key(1), x)["y"]
    assert predicted.shape == (1000, 500)
    assert (float(predicted.mean()), float(predicted.var())) == pytest.approx((y.mean(), y.var()), rel=0.06)


@pytest.mark.slow
def test_nuts_agrees_with_maximum_likelihood_on_the_fertility_frequencies():
    fit = jwc.fit("y ~ 1", {"y": range(12)}, weights=np.array(WOMEN))
    draws = nuts(np.zeros(12), np.arange(12), copies=np.array(WOMEN, float))
    table = np.column_stack([draws["beta"][:, 0], draws["concentration"]])
    assert (abs(table.mean(axis=0) - fit.params) < 0.2 * fit.bse).all()
    np.testing.assert_allclose(table.std(axis=0), fit.bse, rtol=0.12)


@pytest.mark.slow
def test_svi(rows):
    guide = autoguide.AutoDelta(model)
    found = SVI(model, guide, numpyro.optim.Adam(0.03), Trace_ELBO()).run(
        jax.random.key(0), 1000, *rows, progress_bar=False
    )
    best = jwc.fit("y ~ x", dict(zip("xy", rows, strict=True)))
    assert float(guide.median(found.params)["concentration"]) == pytest.approx(best.params["shape"], abs=0.02)


def test_the_adapters_are_numpyro_distributions():
    d = jwc.numpyro.WeibullGammaCount(np.ones((3, 1)), np.array([0.5, 2.0]), 4.0)
    assert (d.batch_shape, d.shape((5,))) == ((3, 2), (5, 3, 2))
    assert jax.tree.map(lambda x: 2 * x, d).r == 8
    assert float(jwc.numpyro.NegativeBinomial(3.0, 2.0).variance) == pytest.approx(7.5)
    assert float(jwc.numpyro.GammaCount(3.0, 1.0).log_prob(2)) == pytest.approx(
        float(dist.Poisson(3.0).log_prob(2)), abs=1e-5
    )
    got = jwc.numpyro.WeibullCount(2.0, 1.5, validate_args=False).log_prob(np.array([-1, 0.5, 3]))
    np.testing.assert_allclose(got, [-np.inf, -np.inf, weibull_logpmf(3, 2.0, 1.5)], rtol=1e-5)


def test_the_stationary_adapter_passes_through_jit():
    d = jwc.numpyro.StationaryCount(np.array([1.0, 3.0]), time=2.0, concentration=2.0)
    np.testing.assert_allclose(d.mean, [2, 6], rtol=1e-6)
    # With Rayleigh gaps, the chance of no event is erfc(m √π / 2).
    got = jax.jit(lambda d: d.log_prob(0))(d)
    np.testing.assert_allclose(got, np.log(special.erfc(np.array([2, 6]) * np.pi**0.5 / 2)), rtol=1e-5)
    with pytest.raises(ValueError, match=r"concentration|shape"):
        jwc.numpyro.StationaryCount(1.0, concentration=500.0, validate_args=True)


STEPS = jnp.array([[0, 1, 2], [3, 0, 1], [1, 4, 0]])
UNITS = jnp.array([0.5, 1.0, 2.0])
SCANNED = {
    "an age for each step": lambda module, step: module.NegativeBinomial(UNITS, 2.0, age=step),
    "one age": lambda module, step: module.NegativeBinomial(step * UNITS, 2.0, age=0.7),
    "an age for each unit": lambda module, step: module.NegativeBinomial(step, 2.0, age=UNITS),
    "an age alone": lambda module, step: module.NegativeBinomial(1.0, 2.0, age=step),
    "a stationary rate": lambda module, step: module.StationaryCount(step, shape=1.5),
    "a stationary shape": lambda module, step: module.StationaryCount(UNITS, shape=step),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("stationary" in name)) for name in SCANNED]
)
def test_parameters_keep_their_axes_under_scan_and_a_plate(name):
    def model():
        def week(step, seen):
            with numpyro.plate("units", 3):
                numpyro.sample("y", SCANNED[name](jwc.numpyro, step), obs=seen)
            return 1.5 * step, None

        scan(week, 1.0, STEPS)

    expected = SCANNED[name](jwc, jnp.array([[1.0], [1.5], [2.25]])).logpmf(STEPS).sum()
    assert log_density(numpyro.handlers.seed(model, 0), (), {}, {})[0] == pytest.approx(float(expected), rel=1e-5)


def test_a_wrapped_count_has_numpyros_methods():
    law = jwc.numpyro.wrap(jwc.ZeroInflated(jwc.Poisson(UNITS), 0.3))
    theirs = dist.ZeroInflatedPoisson(0.3, UNITS)
    assert (law.batch_shape, law.event_shape, law.sample(jax.random.key(0), (2,)).shape) == ((3,), (), (2, 3))
    np.testing.assert_allclose(law.log_prob(STEPS), theirs.log_prob(STEPS), rtol=1e-5)
    np.testing.assert_allclose([law.mean, law.variance], [theirs.mean, theirs.variance], rtol=1e-5)
    with pytest.raises(TypeError, match="takes a jwc distribution"):
        jwc.numpyro.wrap(theirs)


WRAPPED = {
    "counts": (lambda step: jwc.Hurdle(jwc.Poisson(step * UNITS), 0.3), STEPS),
    "the same in all units": (lambda step: jwc.Hurdle(jwc.Poisson(step), 0.3), STEPS),
    "panels": (
        lambda step: jwc.Panel(jwc.Poisson(step * UNITS[:, None] * jnp.ones(3)), None),
        STEPS[..., None] + STEPS,
    ),
    "histories": (lambda step: jwc.EventHistory(step * UNITS, shape=1.5), 0.5 + STEPS[..., None] + jnp.arange(4)),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_wrapped_distributions_under_scan_and_a_plate(name):
    make, values = WRAPPED[name]

    def model(seen=None):
        def week(step, seen):
            with numpyro.plate("units", 3):
                numpyro.sample("y", jwc.numpyro.wrap(make(step), max_events=3, time=0.01), obs=seen)
            return 1.5 * step, None

        scan(week, 1.0, seen, length=3)

    def log_prob(law, value):
        return law.logpdf(value[:, :-1], value[:, -1]) if name == "histories" else law.logpmf(value)

    expected = sum(log_prob(make(1.5**week), values[week]).sum() for week in range(3))
    assert log_density(numpyro.handlers.seed(model, 0), (values,), {}, {})[0] == pytest.approx(
        float(expected), rel=1e-5
    )
    assert Predictive(model, num_samples=2)(jax.random.key(0))["y"].shape == (2, *values.shape)


def customers(seen=None):
    rate, shape, r = numpyro.sample("parameters", dist.LogNormal(0, 1).expand([3]).to_event(1))
    with numpyro.plate("customers", 400):
        law = jwc.EventHistory(rate, r=r, shape=shape)
        numpyro.sample("gaps", jwc.numpyro.wrap(law, time=4.0, max_events=30), obs=seen)


@pytest.mark.slow
def test_nuts_and_svi_recover_the_parameters_of_predicted_histories():
    truth, key = np.array([0.8, 1.7, 3.0]), jax.random.key(0)
    (seen,) = Predictive(customers, {"parameters": truth[None]})(key)["gaps"]
    chain = MCMC(NUTS(customers), num_warmup=150, num_samples=300, progress_bar=False)
    chain.run(key, seen)
    draws = chain.get_samples()["parameters"]
    assert (abs(draws.mean(axis=0) - truth) < 3 * draws.std(axis=0)).all() and (draws.std(axis=0) < truth / 4).all()
    guide = autoguide.AutoDelta(customers)
    found = SVI(customers, guide, numpyro.optim.Adam(0.03), Trace_ELBO()).run(key, 600, seen, progress_bar=False)
    assert (abs(guide.median(found.params)["parameters"] - draws.mean(axis=0)) < draws.std(axis=0)).all()
