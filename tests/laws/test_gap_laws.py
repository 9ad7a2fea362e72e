import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaincc
from scipy import stats

import jwc
from tests.data import FORMULA, assert_same_fit, covariates, fitted
from tests.reference import count_gaps, error, one_event, slope

pytestmark = pytest.mark.usefixtures("x64")

WEIBULL = jwc.GapLaw(lambda t, shape: -(t**shape), {"shape": 1.0}, name="my weibull")
GAMMA = jwc.GapLaw(lambda t, shape: jnp.log(gammaincc(shape, t)), {"shape": 1.0})
COUNTS, RATES = np.arange(30)[:, None], np.array([0.4, 3.0, 12.0])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.3, 1.0, 2.5])
def test_weibull_gaps_match_their_own_law(shape):
    assert (
        error(
            jwc.RenewalCount(RATES, WEIBULL, shape=shape).logpmf(COUNTS),
            jwc.WeibullCount(RATES**shape, shape).logpmf(COUNTS),
        )
        < 1e-7
    )


@pytest.mark.slow
def test_gamma_gaps_match_their_own_law():
    for shape in (0.3, 1.0, 2.5):
        general, own = jwc.RenewalCount(RATES, GAMMA, shape=shape), jwc.GammaCount(RATES, shape)
        assert error(general.logpmf(COUNTS), own.logpmf(COUNTS)) < 1e-7
    got = jax.grad(lambda shape: jwc.RenewalCount(3.0, GAMMA, shape=shape).logpmf(4))(1.4)
    assert error(got, slope(lambda shape: jwc.GammaCount(3.0, shape).logpmf(4), 1.4)) < 1e-6


@pytest.mark.slow
def test_tails_moments_and_gradients():
    general, own = jwc.RenewalCount(RATES, WEIBULL, shape=1.4), jwc.WeibullCount(RATES**1.4, 1.4)
    assert error(general.logsf(COUNTS), own.logsf(COUNTS)) < 1e-7
    assert error(general.logcdf(COUNTS), own.logcdf(COUNTS)) < 1e-7
    assert error([general.mean(), general.var()], [own.mean(), own.var()]) < 1e-7
    got = jax.grad(lambda shape: jwc.RenewalCount(3.0, WEIBULL, shape=shape).logpmf(4))(1.4)
    assert error(got, slope(lambda shape: jwc.WeibullCount(3.0**shape, shape).logpmf(4), 1.4)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters", "gaps"),
    [
        ("lognormal", {"sigma": 0.3}, stats.lognorm(0.3)),
        ("lognormal", {"sigma": 1.5}, stats.lognorm(1.5)),
        ("burr", {"shape": 2.0, "k": 0.7}, stats.burr12(2, 0.7, scale=0.7**0.5)),
        ("burr", {"shape": 0.8, "k": np.inf}, stats.weibull_min(0.8)),
        ("gengamma", {"sigma": 0.8, "q": 0.5}, stats.gengamma(4, 0.625, scale=0.25**1.6)),
        ("gengamma", {"sigma": 0.8, "q": -0.5}, stats.gengamma(4, -0.625, scale=0.25**-1.6)),
        ("gengamma", {"sigma": 0.8, "q": 0.0}, stats.lognorm(0.8)),
    ],
)
def test_built_in_gap_laws_against_quadrature_and_simulation(name, parameters, gaps):
    mass = np.asarray(jwc.RenewalCount(RATES, name, **parameters).pmf(COUNTS))[:, 1]
    np.testing.assert_allclose(mass[:2], [gaps.sf(3), one_event(gaps.pdf, gaps.sf, 3)], rtol=1e-7)
    rng = np.random.default_rng(0)
    counts = count_gaps(lambda: gaps.rvs(50_000, random_state=rng), np.full(50_000, 3.0))
    assert abs(np.bincount(counts, minlength=30)[:30] / 50_000 - mass).max() < 0.008


def test_a_value_that_cannot_be_vouched_for_is_an_error():
    with pytest.raises(ValueError, match="no accurate answer"):
        jwc.RenewalCount(RATES, "lognormal", sigma=1e-4).logpmf(COUNTS)
    with pytest.raises(ValueError, match="must be scalars"):
        jwc.RenewalCount(RATES, "lognormal", sigma=RATES).logpmf(1)
    with pytest.raises(ValueError, match=r"take the parameters \['sigma'\]"):
        jwc.RenewalCount(1.0, "lognormal", shape=1.0)


@pytest.mark.slow
def test_a_users_law_fits_and_saves(tmp_path):
    data, own = fitted("weibull")
    fit = jwc.fit(FORMULA, data, WEIBULL, time="t")
    assert fit.llf == pytest.approx(own.llf, abs=1e-5)
    np.testing.assert_allclose(fit.params[:4] * fit.params["shape"], own.params[:4], rtol=1e-5)
    assert fit.bse["shape"] == pytest.approx(own.bse["shape"], rel=1e-4)
    fit.save(tmp_path / "model.json")
    with pytest.raises(ValueError, match=r"'my weibull'.*family="):
        jwc.load(tmp_path / "model.json")
    loaded = jwc.load(tmp_path / "model.json", WEIBULL)
    assert_same_fit(loaded, fit)
    np.testing.assert_allclose(loaded.predict(data[:5]), own.predict(data[:5]), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "truth"), [pytest.param("gengamma", [0.6, 0.0], marks=pytest.mark.slow), ("burr", [2.5, 1.0])]
)
@pytest.mark.slow
def test_built_in_gap_laws_recover_their_parameters(family, truth):
    rng = np.random.default_rng(1)
    data = covariates(rng)
    gaps = stats.lognorm(0.6) if family == "gengamma" else stats.fisk(2.5)
    data["y"] = count_gaps(lambda: gaps.rvs(len(data), random_state=rng), np.exp(0.8 + 0.5 * data["x"].to_numpy()))
    fit = jwc.fit(FORMULA, data, family)
    assert fit.converged
    assert (abs(fit.params - [0.8, 0.5, 0, 0, *truth]) < 3 * fit.bse).all()
