"""Latent classes, against mixtures written out with SciPy."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import jwc
from jwc._estimation.class_starts import labelled_as, reordered

from ..data import assert_is_maximum
from ..reference import weibull_counts

pytestmark = pytest.mark.usefixtures("x64")


@cache
def simulated():
    """Regular units, and a smaller share of bursty ones with a higher rate."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(600) // 5, "x": rng.normal(size=600), "z": rng.normal(size=120).repeat(5)})
    bursty = (rng.random(120).repeat(5) < 1 / (1 + np.exp(0.8 - data["z"]))).to_numpy()
    rate, ones = np.exp(0.3 * data["x"].to_numpy()), np.ones(600)
    return data.assign(
        y=np.where(bursty, weibull_counts(rng, 4 * rate, 0.7, ones), weibull_counts(rng, 6 * rate, 2.5, ones))
    )


@cache
def fitted():
    return jwc.fit("y ~ x", simulated(), groups="id", classes=2, membership="~ z", shared=["x"])


def laws(params, data):
    slope, *own, constant, in_z = params
    second = 1 / (1 + np.exp(-constant - in_z * data["z"].to_numpy()))
    return [jwc.WeibullCount(np.exp(own[i] + slope * data["x"].to_numpy()), own[i + 1]) for i in (0, 2)], np.array(
        [1 - second, second]
    )


def by_class(params, data):
    own, shares = laws(params, data)
    return np.log(shares[:, ::5]) + [
        np.asarray(law.logpmf(data["y"].to_numpy())).reshape(-1, 5).sum(axis=1) for law in own
    ]


def test_regular_and_bursty_units():
    fit, data = fitted(), simulated()
    names = [
        "x",
        "class1:Intercept",
        "class1:shape",
        "class2:Intercept",
        "class2:shape",
        "share2:Intercept",
        "share2:z",
    ]
    assert list(fit.params.index) == names
    assert_is_maximum(fit, lambda params: logsumexp(by_class(params, data), axis=0).sum())
    assert (abs(fit.params - [0.3, np.log(6), 2.5, np.log(4), 0.7, -0.8, 1]) < 3 * fit.bse).all()
    np.testing.assert_allclose(fit.shares, laws(fit.params, data)[1].mean(axis=1))
    assert fit.shares.is_monotonic_decreasing
    assert " starts reached this log-likelihood" in str(fit.summary())


def test_posterior_forecast_and_prediction(tmp_path):
    fit, data = fitted(), simulated()
    (own, shares), chances = laws(fit.params, data), by_class(fit.params, data)
    chances, means = np.exp(chances - logsumexp(chances, axis=0)), np.array([law.mean() for law in own])
    np.testing.assert_allclose(fit.posterior()[["class1", "class2"]].T, chances, atol=1e-8)
    np.testing.assert_allclose(fit.predict(), (shares * means).sum(axis=0), rtol=1e-7)
    np.testing.assert_allclose(
        fit.predict(which="cdf", counts=[2])[2], (shares * [law.cdf(2) for law in own]).sum(axis=0), rtol=1e-7
    )
    fit.save(tmp_path / "model.json")
    forecast = jwc.load(tmp_path / "model.json").forecast(data[:20], history=data)
    np.testing.assert_allclose(forecast, (chances.repeat(5, axis=1) * means).sum(axis=0)[:20], rtol=1e-6)
    totals = fit.simulate(data[:5], draws=2000).sum()
    variances = np.array([law.var() for law in own])[:, :5].sum(axis=1) + means[:, :5].sum(axis=1) ** 2
    assert totals.var() == pytest.approx(shares[:, 0] @ variances - (shares * means)[:, :5].sum() ** 2, rel=0.15)


def test_rows_with_classes_of_their_own():
    data = simulated()
    fit = jwc.fit("y ~ x", data, "poisson", classes=2)

    def log_likelihood(params):
        rows = [stats.poisson.logpmf(data["y"], np.exp(params[i] + params[i + 1] * data["x"])) for i in (0, 2)]
        return (np.logaddexp(rows[0], rows[1] + params[4]) - np.logaddexp(0, params[4])).sum()

    assert_is_maximum(fit, log_likelihood)
    assert fit.posterior().index.equals(data.index)
    np.testing.assert_allclose(fit.posterior().mean(), fit.shares, atol=1e-7)
    arrays = jwc.fit_arrays(data["y"], np.column_stack([np.ones(600), data["x"]]), "poisson", classes=2)
    np.testing.assert_allclose(arrays.params, fit.params, atol=1e-6)
    with pytest.raises(ValueError, match="BIC"):
        fit.lr_test(jwc.fit("y ~ x", data, "poisson"))
    assert fit.lr_test(jwc.fit("y ~ x", data, "poisson", classes=2, shared="x")).df == 1
    boot = fit.bootstrap(20)
    assert (boot.params["class1:Intercept"] < boot.params["class2:Intercept"]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("few_starts")
def test_a_group_shares_its_frailty_too():
    rng = np.random.default_rng(2)
    rate = np.where(np.arange(150) % 3, 1, 15) * rng.gamma(6, 1 / 6, 150)
    data = pd.DataFrame({"id": np.arange(450) // 3, "y": rng.poisson(rate.repeat(3))})
    y = data["y"].to_numpy().reshape(-1, 3)

    def log_likelihood(params):
        (r, *log_rates, odds), total = params, y.sum(axis=1)
        split = gammaln(total + 1) - gammaln(y + 1).sum(axis=1) - total * np.log(3)
        own = [stats.nbinom.logpmf(total, r, r / (r + 3 * np.exp(x))) + split for x in log_rates]
        return (np.logaddexp(own[0], own[1] + odds) - np.logaddexp(0, odds)).sum()

    assert_is_maximum(jwc.fit("y ~ 1", data, "negbin", groups="id", classes=2, shared="r"), log_likelihood)


def test_a_replicate_whose_classes_have_changed_places_is_put_back():
    solved = fitted()._fitted.solved("a test")
    coordinates, best = solved.problem().coordinates, solved.point.optimum
    swapped = reordered(coordinates, best.theta, np.array([1, 0]))
    np.testing.assert_allclose(
        coordinates.report(swapped), fitted().params.iloc[[0, 3, 4, 1, 2, 5, 6]] * [1, 1, 1, 1, 1, -1, -1]
    )
    np.testing.assert_allclose(
        labelled_as(coordinates, swapped, best.theta, np.linalg.norm(best.whitener, axis=1)), best.theta
    )


@pytest.mark.slow
@pytest.mark.usefixtures("few_starts")
def test_a_plain_name_is_held_in_every_class():
    held = jwc.fit("y ~ x", simulated(), groups="id", classes=2, fixed={"shape": 1})
    assert held.llf == pytest.approx(jwc.fit("y ~ x", simulated(), "poisson", groups="id", classes=2).llf)


def test_classes_that_merge_or_empty_are_reported():
    with pytest.warns(jwc.FitWarning, match="merged|empt"):
        jwc.fit("y ~ 1", pd.DataFrame({"y": np.tile([2, 3, 4, 3], 25)}), "poisson", classes=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jwc.FitWarning")
def test_compare_says_what_makes_the_spread():
    table = jwc.compare("y ~ x", simulated(), ["poisson", "weibull"], groups="id", classes=[1, 2], shared=["x"])
    assert table.index[0] == "weibull, 2 classes"
    assert table.tests.set_index("alternative")["df"].to_dict() == {"weibull": 1, "weibull, 2 classes": 2}
    assert table.verdict.startswith("It is both")
    assert "2 classes (BIC" in table.verdict
    assert "normal random effects (p <" in jwc.compare("y ~ x + (1 | id)", simulated(), ["poisson", "weibull"]).verdict


@pytest.mark.filterwarnings("ignore::jwc.FitWarning")
@pytest.mark.slow
def test_compare_does_not_take_a_frailty_for_irregular_gaps():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(400) // 10})
    data["y"] = rng.poisson(rng.gamma(2, 1, 400) * np.exp(rng.normal(0, 0.6, 40))[data["id"]])
    verdict = jwc.compare("y ~ (1 | id)", data, ["poisson", "negbin", "weibull"]).verdict
    assert verdict.startswith("Rates are unequal, but the data cannot tell irregular gaps from a gamma frailty")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": 121, "groups": "id"}, "more than the number of units"),
        ({"classes": 0}, "classes"),
        ({"classes": 2, "shared": ["price"]}, "price"),
        ({"classes": 2, "shared": ["x", "Intercept", "shape"]}, "could not differ"),
        ({"classes": 2, "groups": "id", "membership": "~ x"}, "one class"),
        ({"classes": 2, "shape": "~ x"}, "shared="),
        ({"membership": "~ x"}, "needs classes="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jwc.fit("y ~ x", simulated(), **options)


@pytest.mark.parametrize(
    "number", [1, 6, *(pytest.param(number, marks=pytest.mark.slow) for number in (0, 2, 3, 4, 5))]
)
@pytest.mark.usefixtures("optimised")
def test_flexmix(shared, number):
    case = json.loads((shared / "reference" / "mixed_fits.json").read_text())["classes"][number]
    options = {name: case[name] for name in ("classes", "groups", "shared") if name in case}
    assert (
        jwc.fit(case["formula"], pd.read_csv(shared / "data" / case["data"]), "poisson", **options).llf
        > case["llf"] - 1e-4
    )
