"""Each wrapper, against the same change made to a table of probabilities."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jwc
from tests.pinned.laws import Weibull

COUNTS = np.arange(90)
RATES = np.array([0.4, 2.0, 6.0])
slow = pytest.mark.slow


def inflated(pmf, zero):
    return (1 - zero) * pmf + zero * (COUNTS == 0)


def truncated(pmf, least, most=np.inf):
    kept = pmf * ((least <= COUNTS) & (most >= COUNTS))
    return kept / kept.sum(axis=-1, keepdims=True)


def censored(pmf, limit):
    return np.where(limit == COUNTS, (pmf * (limit <= COUNTS)).sum(axis=-1, keepdims=True), pmf * (limit > COUNTS))


def poisson(rate):
    return jwc.Poisson(rate), stats.poisson.pmf(COUNTS, rate[..., None])


def negbin(rate):
    return jwc.NegativeBinomial(rate, 4.0), stats.nbinom.pmf(COUNTS, 4, 4 / (4 + rate[..., None]))


def weibull(rate):
    return jwc.WeibullCount(rate, 1.5), Weibull(1.5).fresh(COUNTS, rate[..., None] ** (1 / 1.5))


def cases(family):
    """By name: the distribution, and its [row, count] probabilities."""
    law, pmf = family(RATES)
    classes, in_classes = family(RATES[:, None] * [0.3, 1.0])
    shares, zeros, limits = np.array([0.25, 0.75]), np.array([0.0, 0.3, 0.9]), np.array([0, 3, np.inf])
    return {
        "inflated": (jwc.ZeroInflated(law, zeros), inflated(pmf, zeros[:, None])),
        "hurdle": (jwc.Hurdle(law, zeros), inflated(truncated(pmf, 1), zeros[:, None])),
        "from 2": (jwc.Truncated(law, 2), truncated(pmf, 2)),
        "from 1 to 4": (jwc.Truncated(law, 1, 4), truncated(pmf, 1, 4)),
        "censored": (jwc.Censored(law, limits), censored(pmf, limits[:, None])),
        "mixture": (jwc.Mixture(classes, shares), shares @ in_classes),
        "censored hurdle": (jwc.Censored(jwc.Hurdle(law, 0.2), 3), censored(inflated(truncated(pmf, 1), 0.2), 3)),
        "truncated censored": (jwc.Truncated(jwc.Censored(law, 4), 1), truncated(censored(pmf, 4), 1)),
        "inflated mixture": (jwc.ZeroInflated(jwc.Mixture(classes, shares), 0.1), inflated(shares @ in_classes, 0.1)),
        "truncated mixture": (jwc.Truncated(jwc.Mixture(classes, shares), 1, 7), truncated(shares @ in_classes, 1, 7)),
        "mixture of inflated": (
            jwc.Mixture(jwc.ZeroInflated(classes, np.array([0.5, 0.1])), shares),
            shares @ inflated(in_classes, np.array([[0.5], [0.1]])),
        ),
    }


NAMES = list(cases(negbin))


@pytest.mark.parametrize("family", [negbin, weibull])
@pytest.mark.parametrize("name", NAMES)
def test_scipys_methods(x64, family, name):
    law, pmf = cases(family)[name]
    counts, levels = COUNTS[:9, None], np.array([[0.05], [0.45], [0.97]])
    cdf, sf = np.cumsum(pmf, axis=1), np.cumsum(pmf[:, :0:-1], axis=1)[:, ::-1]
    for method, expected in {"pmf": pmf, "cdf": cdf, "sf": sf}.items():
        np.testing.assert_allclose(getattr(law, method)(counts), expected.T[:9], rtol=1e-7, atol=1e-14)
        np.testing.assert_allclose(np.exp(getattr(law, f"log{method}")(counts)), expected.T[:9], rtol=1e-7, atol=1e-14)
    np.testing.assert_allclose(law.mean(), pmf @ COUNTS, rtol=1e-7)
    np.testing.assert_allclose(law.var(), pmf @ COUNTS**2 - (pmf @ COUNTS) ** 2, rtol=1e-6, atol=1e-12)
    np.testing.assert_array_equal(law.ppf(levels), (cdf < levels[..., None]).sum(axis=-1))
    assert (law.logpmf(np.array([[-1], [0.5]])) == -np.inf).all()


@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (name != "hurdle")) for name in NAMES])
def test_traced_methods_and_draws_in_float32(name):
    law, pmf = cases(poisson)[name]
    found, mean = jax.jit(lambda law, counts: (law.pmf(counts), law.mean()))(law, COUNTS[:9, None])
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, pmf.T[:9], rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(mean, pmf @ COUNTS, rtol=1e-4)
    draws = np.asarray(law.sample(jax.random.key(0), 20_000))
    assert draws.shape == (20_000, 3) and draws.dtype.kind == "i"
    shares = (draws[..., None] == COUNTS).mean(axis=0)
    assert (abs(shares - pmf) <= 4.5 * np.sqrt(pmf * (1 - pmf) / 20_000) + 1e-4 * (pmf > 0)).all()


def test_an_empty_window_has_a_certain_zero(x64):
    empty = jwc.WeibullCount(2.0, 1.5, time=0.0)
    for law in jwc.ZeroInflated(empty, 0.3), jwc.Censored(empty, 2), jwc.Truncated(empty, 0, 3):
        assert (law.pmf(np.arange(2)).tolist(), law.mean()) == ([1, 0], 0)


def test_a_wrapper_is_pickled_with_what_it_wraps():
    law, pmf = cases(negbin)["truncated mixture"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(law)).pmf(2), pmf[:, 2], rtol=1e-5)


POISSON = jwc.Poisson(np.ones(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jwc.ZeroInflated(POISSON, 1.5), "zero must be between 0 and 1"),
        (lambda: jwc.Hurdle(POISSON, np.full(3, 0.5)), "do not broadcast"),
        (lambda: jwc.Censored(POISSON, 2.5), "limit must be a whole number"),
        (lambda: jwc.Truncated(POISSON, 3, 2), "max_count"),
        (lambda: jwc.Truncated(POISSON, np.ones(2)), "plain whole numbers"),
        (lambda: jwc.Mixture(POISSON, np.array([0.5, 0.4])), "add up to 1"),
        (lambda: jwc.Mixture(POISSON, np.full(3, 1 / 3)), "one for each class"),
        (lambda: jwc.Censored(stats.poisson(1), 2), "a jwc distribution of counts"),
        (lambda: jwc.ZeroInflated(jwc.Panel(POISSON, 1.0), 0.5), "a jwc distribution of counts"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_traced_bad_parameter_spoils_its_own_row_alone():
    def logpmf(zero):
        return jwc.ZeroInflated(POISSON, zero).logpmf(1)

    zero = np.array([0.5, 1.5])
    np.testing.assert_allclose(jax.jit(logpmf)(zero), [np.log(0.5) - 1, np.nan], rtol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda zero: logpmf(zero)[0])(zero), [-2, 0], rtol=1e-6)
