"""Every member of `Fit`, at every boundary, against the limiting model written out with SciPy."""

import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from tempfile import TemporaryDirectory

import jax
import numpy as np
import pandas as pd
import pytest
from flint import ctx
from numpy.polynomial.polynomial import polyvander
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats

import jwc
from jwc._families import FAMILIES
from tests.reference import weibull_terms

ROWS, COUNTS, Z = 240, np.arange(150), stats.norm.isf(0.025)
X, TIME, GROUP = np.resize(np.linspace(-1, 1, 8), ROWS), np.resize([0.8, 1.0, 1.1], ROWS), np.arange(ROWS) // 4
DISTINCT = 24  # the rows repeat with this period
NEW = pd.DataFrame({"x": X, "t": TIME, "id": GROUP})[:DISTINCT]


# Each limiting law takes the rows' linear predictors and its own parameters, and gives probabilities by [row, count].


def poisson(eta):
    return stats.poisson.pmf(COUNTS, (np.exp(eta) * TIME[:DISTINCT])[:, None])


def geometric(eta):
    return stats.geom.pmf(COUNTS + 1, np.exp(-np.exp(eta))[:, None])


def continuation(eta):
    return stats.geom.pmf(COUNTS + 1, -np.expm1(eta)[:, None])


def log_series(eta):
    return stats.logser.pmf(COUNTS, special.expit(eta + np.log(TIME[:DISTINCT]))[:, None])


def mixed_geometric(eta, r):
    frailty, weights = special.roots_genlaguerre(80, r - 1)
    hazard = np.exp(eta)[:, None, None] * frailty / r
    return np.exp(COUNTS[:, None] * np.log(-np.expm1(-hazard)) - hazard) @ weights / weights.sum()


def mixed_geometric_moments(eta, r):
    """Its tail falls as a power, too slowly to add up."""
    once, twice = ((1 - k * np.exp(eta) / r) ** -r for k in (1, 2))
    return once - 1, 2 * twice - once - once**2


@cache
def _series(shape):
    """[power, count]. Larger counts have no weight at these rates."""
    with ctx.workprec(300):
        terms = np.array([[float(term) for term in weibull_terms(count, shape, 40)] for count in range(20)])
    return np.pad(terms.T, ((0, 0), (0, len(COUNTS) - 20)))


def weibull(eta, shape):
    return polyvander(np.exp(eta) * TIME[:DISTINCT] ** shape, 39) @ _series(shape)


def stationary_weibull(eta, shape):
    """P(N > n) is the integral of a fresh window's P(n) over the mean count."""
    mean = np.exp(eta) * TIME[:DISTINCT]
    powers = polyvander((mean * math.gamma(1 + 1 / shape)) ** shape, 39) / (shape * np.arange(40) + 1)
    return -np.diff(mean[:, None] * powers @ _series(shape), prepend=1)


def _underdispersed(rng):
    return rng.binomial(3, 0.4 * TIME * np.exp(0.3 * X))


def _overdispersed(rng):
    return rng.poisson(rng.gamma(0.3, 1 / 0.3, ROWS) * np.exp(0.3 * X - 0.6))


def _fewer_in_longer_windows(rng):
    return rng.poisson(rng.gamma(0.5, 2, ROWS) * np.exp(0.6 * X - 0.6) / TIME**2)


def _long_tailed(rng):
    return rng.geometric(np.exp(-np.exp(0.1 * X - 1) * rng.gamma(3, 1 / 3, ROWS))) - 1


def _mostly_ones(rng):
    return np.minimum(rng.zipf(2.7, ROWS), 15)


@dataclass(frozen=True, eq=False)
class Case:
    family: str
    limits: dict[str, float]
    law: Callable
    draw: Callable
    options: dict = field(default_factory=dict)
    seed: int = 0
    moments: Callable | None = None


CASES = {
    "negbin": Case("negbin", {"r": np.inf}, poisson, _underdispersed),
    "negbin groups": Case("negbin", {"r": np.inf}, poisson, _underdispersed, {"groups": "id"}),
    "negbin truncated": Case("negbin", {"r": 0}, log_series, _mostly_ones, {"min_count": 1}),
    "weibull": Case("weibull", {"shape": 0}, geometric, _overdispersed, seed=2),
    "gamma": Case("gamma", {"shape": 0}, continuation, _fewer_in_longer_windows),
    "burr": Case("burr", {"k": np.inf}, lambda eta, shape: weibull(shape * eta, shape), _underdispersed, seed=2),
    "weibull-gamma r": Case("weibull-gamma", {"r": np.inf}, weibull, _underdispersed, seed=2),
    "weibull-gamma groups": Case("weibull-gamma", {"r": np.inf}, weibull, _underdispersed, {"groups": "id"}),
    "weibull-gamma stationary": Case(
        "weibull-gamma", {"r": np.inf}, stationary_weibull, _underdispersed, {"stationary": True}
    ),
    "weibull-gamma shape": Case(
        "weibull-gamma", {"shape": 0}, mixed_geometric, _long_tailed, moments=mixed_geometric_moments
    ),
}
QUICK = {"negbin", "negbin groups", "negbin truncated", "weibull", "gamma"}


def slopes(function, at, step=1e-3):
    """By fourth-order differences, with the parameter on a new last axis."""

    def along(move):
        return 8 * (function(at + move) - function(at - move)) - function(at + 2 * move) + function(at - 2 * move)

    return np.stack([along(move) for move in step * np.eye(len(at))], axis=-1) / (12 * step)


class Limit:
    """A fit on a boundary, and what its limiting model gives. `theta` holds that model's parameters."""

    def __init__(self, name, held):
        case = CASES[name]
        self.case, self.held, self.grouped = case, held, "groups" in case.options
        self.y = case.draw(np.random.default_rng(case.seed))
        self.data = pd.DataFrame({"y": self.y, "x": X, "t": TIME, "id": GROUP})
        self.fit = self.refit(case.limits if held else {})
        self.free = [name for name in self.fit.params.index if name not in case.limits]
        self.scale = 1e-10 if case.law is continuation else 1.0
        self.theta = self.own(self.fit.params)
        self.covariance = np.linalg.inv(-self.bends(self.theta))

    def refit(self, fixed, formula="y ~ x"):
        return jwc.fit(formula, self.data, self.case.family, "t", fixed=fixed, **self.case.options)

    def own(self, params):
        theta = params.reindex(self.free, fill_value=0).to_numpy() * self.scale
        return theta - [math.log(params["r"]), 0] if self.case.law is log_series else theta

    def mass(self, theta, shift=0.0):
        return self.case.law(theta[0] + theta[1] * (X[:DISTINCT] + shift), *theta[2:])

    def moments(self, theta, shift=0.0):
        if self.case.moments:
            return self.case.moments(theta[0] + theta[1] * (X[:DISTINCT] + shift), *theta[2:])
        mass = self.mass(theta, shift)
        return mass @ COUNTS, mass @ COUNTS**2 - (mass @ COUNTS) ** 2

    def quantity(self, which, theta):
        if which in ("mean", "var"):
            return self.moments(theta)[which == "var"]
        mass = self.mass(theta)[:, :5]
        return {"prob": mass, "cdf": mass.cumsum(axis=1), "sf": 1 - mass.cumsum(axis=1)}[which]

    def quantile(self, level):
        return (self.mass(self.theta).cumsum(axis=1) < np.reshape(level, (-1, 1))).sum(axis=1)

    def log_likelihoods(self, theta):
        return np.log(self.mass(theta)[np.arange(ROWS) % DISTINCT, self.y])

    def score(self, theta, weights=1):
        return slopes(lambda at: (weights * self.log_likelihoods(at)).sum(), theta)

    def bends(self, theta):
        return slopes(self.score, theta)

    def errors(self, function):
        gradient = slopes(function, self.theta)
        return np.sqrt((gradient @ self.covariance * gradient).sum(axis=-1))

    def by_unit(self, values):
        """A group's total stands on its first row."""
        if not self.grouped:
            return values
        totals = np.zeros_like(values)
        totals[::4] = np.add.reduceat(values, np.arange(0, ROWS, 4))
        return totals


def every_row(values):
    return np.concatenate([values] * (ROWS // DISTINCT))


@cache
def limit_of(name, held):
    return Limit(name, held)


CHECKS = {}


def covers(*members):
    def register(check):
        CHECKS[check] = members
        return check

    return register


@covers("family", "converged", "status", "boundary", "params", "llf", "aic", "bic", "n_params", "nobs", "n_dropped")
def estimates(limit):
    fit, ((name, value),) = limit.fit, limit.case.limits.items()
    assert (fit.family, fit.converged, fit.status) == (limit.case.family, True, jwc.Status.CONVERGED)
    assert fit.boundary == ("" if limit.held else f"{name} = {value}")
    assert fit.params[name] == pytest.approx(value, abs=1.01e-10)
    score, llf = limit.score(limit.theta), limit.log_likelihoods(limit.theta).sum()
    assert score @ limit.covariance @ score < 1e-8
    size = len(fit.params) - limit.held
    assert (fit.n_params, fit.nobs, fit.n_dropped) == (size, ROWS, 0)
    assert_allclose([fit.llf, fit.aic, fit.bic], [llf, 2 * size - 2 * llf, size * math.log(ROWS) - 2 * llf], rtol=1e-8)


@covers("aliased", "effects", "random_effects", "shares", "cov_type", "weight_type", "diagnostics", "summary")
def description(limit):
    fit, summary = limit.fit, limit.fit.summary()
    assert (fit.aliased, fit.effects, fit.cov_type, fit.weight_type) == ([], {}, "nonrobust", "frequency")
    assert (fit.random_effects, fit.shares.tolist()) == ({}, [1])
    assert fit.diagnostics.steps > 0
    for text in (summary.as_text(), summary.as_html()):
        assert ("Fixed" if limit.held else fit.boundary) in " ".join(text.split())
        assert f"{limit.theta[1]:.4f}"[:-2] in text
        assert "nan" not in text.lower().split()


@covers("bse", "cov_params", "tvalues", "pvalues", "conf_int", "ratios", "wald_test")
def wald(limit):
    fit, free, errors = limit.fit, limit.free, np.sqrt(np.diag(limit.covariance))
    assert_allclose(fit.bse[free] * limit.scale, errors, rtol=1e-5)
    covariance = fit.cov_params().loc[free, free] * limit.scale**2
    assert_allclose(covariance / np.outer(errors, errors), limit.covariance / np.outer(errors, errors), atol=1e-5)
    for table in (fit.bse, fit.cov_params(), fit.tvalues, fit.pvalues, fit.conf_int()):
        assert np.isnan(table.drop(free).to_numpy()).all()
    z, ends = limit.theta[1] / errors[1], limit.theta[1] + errors[1] * np.array([0, -Z, Z])
    assert_allclose([fit.tvalues["x"], fit.pvalues["x"]], [z, 2 * stats.norm.sf(abs(z))], rtol=1e-3)
    assert_allclose(fit.conf_int().loc["x"] * limit.scale, ends[1:], atol=1e-5)
    assert_allclose(fit.ratios().loc["x"], np.exp(ends), rtol=1e-5)
    assert_allclose(fit.wald_test("x = 0"), [z * z, 1, stats.chi2.sf(z * z, 1)], rtol=1e-3)


@covers("conf_int")
def profile(limit):
    """An end is where the best fit that holds the parameter there has lost Z² / 2."""
    fit, ((name, value),) = limit.fit, limit.case.limits.items()
    table, held = fit.conf_int(method="profile", params=["x", name]), limit.case.limits if limit.held else {}
    assert table.loc["x", 0] < fit.params["x"] < table.loc["x", 1]
    ends = [{"x": end} for end in table.loc["x"]]
    if limit.case.law is continuation and not limit.held:
        assert ends.pop() == {"x": np.inf}  # it grows as 1/shape
    if limit.held:
        assert table.loc[name].isna().all()
    else:
        near, far = table.loc[name][:: -1 if value else 1]
        assert near == pytest.approx(value, abs=1.01e-10)
        ends.append({name: far})
    for end in ends:
        assert 2 * (fit.llf - limit.refit(held | end).llf) == pytest.approx(Z * Z, abs=1e-3), end


@covers("lr_test")
def likelihood_ratio(limit):
    smaller = limit.refit(limit.case.limits, "y ~ 1")
    theta = limit.own(smaller.params)
    assert abs(np.delete(limit.score(theta), 1)).max() < 1e-3
    gain = 2 * (limit.log_likelihoods(limit.theta) - limit.log_likelihoods(theta)).sum()
    df = [1, 2] if not limit.held else [1]
    assert_allclose(limit.fit.lr_test(smaller), [gain, df[-1], stats.chi2.sf(gain, df).mean()], rtol=1e-5)
    if len(df) == 2:
        assert_allclose(limit.fit.lr_test(limit.refit(limit.case.limits)), [0, 1, 1], atol=1e-6)


@covers("loglikeobs", "influence")
def rows(limit):
    for data in (None, limit.data):
        assert_allclose(limit.fit.loglikeobs(data), limit.by_unit(limit.log_likelihoods(limit.theta)), rtol=1e-7)
    influence, expected = limit.fit.influence(), slopes(limit.log_likelihoods, limit.theta) @ limit.covariance
    assert_allclose(influence[limit.free] * limit.scale, limit.by_unit(expected), rtol=1e-4, atol=1e-6)
    assert influence.drop(columns=limit.free).isna().all(axis=None)


@covers("predict", "fittedvalues")
def predictions(limit):
    fit = limit.fit
    assert_allclose(fit.fittedvalues, every_row(limit.quantity("mean", limit.theta)), rtol=1e-7)
    assert_allclose(fit.predict(NEW, "var"), limit.quantity("var", limit.theta), rtol=1e-7)
    assert_allclose(fit.predict(NEW, "rate"), np.exp(fit.params["Intercept"] + fit.params["x"] * NEW["x"]))
    for which in ("prob", "cdf", "sf"):
        assert_allclose(fit.predict(NEW, which, counts=range(5)), limit.quantity(which, limit.theta), atol=1e-8)
    levels = [0.01, 0.5, 0.9, 0.999]
    assert_array_equal(fit.predict(NEW, "quantile", q=levels).T, [limit.quantile(level) for level in levels])


@covers("predict_interval")
def intervals(limit):
    for which in ("mean", "var", "prob", "cdf", "sf"):
        chance = which not in ("mean", "var")
        table = limit.fit.predict_interval(NEW, which, counts=[1, 2] if chance else None)

        def quantity(theta, which=which, chance=chance):
            return limit.quantity(which, theta)[:, 1:3].ravel() if chance else limit.quantity(which, theta)

        value, error = quantity(limit.theta), limit.errors(quantity)
        reach = np.array([[-Z], [Z]]) * error / value
        ends = special.expit(special.logit(value) + reach / (1 - value)) if chance else value * np.exp(reach)
        assert_allclose(table.T, [value, error, *ends], rtol=1e-4, err_msg=which)


@covers("predict_interval")
def ranges(limit):
    table, (mean, variance) = limit.fit.predict_interval(NEW, "count"), limit.moments(limit.theta)
    spread = np.sqrt(variance + limit.errors(lambda theta: limit.moments(theta)[0]) ** 2)
    assert_allclose(table[["estimate", "se"]].T, [mean, spread], rtol=1e-5)
    # The estimates' error widens the range a little.
    assert table["lower"].between(limit.quantile(0.01), limit.quantile(0.025)).all()
    assert table["upper"].between(limit.quantile(0.975), limit.quantile(0.99)).all()

    table, value = limit.fit.predict_interval(NEW, "quantile", q=0.9), limit.quantile(0.9)
    assert_array_equal(table["estimate"], value)
    gradients = slopes(lambda theta: limit.mass(theta).cumsum(axis=1)[np.arange(DISTINCT), value], limit.theta)
    for row, gradient in enumerate(gradients):
        step = Z * limit.covariance @ gradient / np.sqrt(gradient @ limit.covariance @ gradient)
        ends = [(limit.mass(limit.theta + move)[row].cumsum() < 0.9).sum() for move in (step, -step)]
        # Where the parameters move in a straight line depends on their scale, which can shift an end by one count.
        assert_allclose(table.loc[row, ["lower", "upper"]], ends, atol=len(step) > 2)


@covers("marginal_effects")
def effects(limit):
    def effect(theta):
        return slopes(lambda shift: limit.moments(theta, shift)[0].mean(), np.zeros(1))[0]

    found = limit.fit.marginal_effects().loc["x", ["effect", "se"]]
    assert_allclose(found, [effect(limit.theta), limit.errors(effect)], rtol=1e-4)


@covers("means", "contrasts")
def means(limit):
    def at(theta):
        return np.array([limit.moments(theta, value - X[:DISTINCT])[0].mean() for value in (0, 1)])

    def ratio(theta):
        return at(theta)[1:] / at(theta)[0]

    for method, function in ((limit.fit.means, at), (limit.fit.contrasts, ratio)):
        found = method("x", values=[0, 1])[["estimate", "se"]].T
        assert_allclose(found, [function(limit.theta), limit.errors(function)], rtol=1e-4)


@covers("residuals")
def residuals(limit):
    fit, y, (mean, variance) = limit.fit, limit.y, map(every_row, limit.moments(limit.theta))
    assert_allclose(fit.residuals("response"), y - mean, atol=1e-7)
    assert_allclose(fit.residuals("pearson"), (y - mean) / np.sqrt(variance), atol=1e-7)
    mass, own = every_row(limit.mass(limit.theta)), (np.arange(ROWS), y)
    levels = mass.cumsum(axis=1)[own] - mass[own] * (1 - np.random.default_rng(3).random(ROWS))
    for conditional in (False, True):
        assert_allclose(stats.norm.cdf(fit.residuals("quantile", 3, conditional)), levels, atol=1e-8)


@covers("frequencies", "goodness_of_fit")
def frequencies(limit):
    least, mass = limit.case.options.get("min_count", 0), every_row(limit.mass(limit.theta))
    expected = np.append(mass.sum(axis=0)[least:3], ROWS - mass[:, :3].sum())
    assert_allclose(limit.fit.frequencies(3).T, [np.bincount(np.minimum(limit.y, 3))[least:], expected], rtol=1e-7)
    if limit.grouped:
        with pytest.raises(ValueError, match="needs independent rows"):
            limit.fit.goodness_of_fit()
        return
    test = limit.fit.goodness_of_fit()
    starts, moves = test.cells.index.to_numpy(), every_row(slopes(limit.mass, limit.theta))
    information = np.einsum("rni,rnj,rn->ij", moves, moves, (mass > 1e-14) / np.maximum(mass, 1e-14))
    chances, pull = (np.add.reduceat(x, starts, axis=1) for x in (mass, moves))
    differences = np.add.reduceat(np.bincount(limit.y), starts) - chances.sum(axis=0)
    variance = np.diag(chances.sum(axis=0)) - chances.T @ chances
    variance -= pull.sum(axis=0) @ np.linalg.solve(information, pull.sum(axis=0).T)
    # A direction that estimation leaves with under a thousandth of its variance is not tested.
    root = np.sqrt(chances.sum(axis=0))
    inverse, df = linalg.pinvh(variance / np.outer(root, root), atol=1e-3, return_rank=True)
    statistic = (differences / root) @ inverse @ (differences / root)
    assert_allclose(test[:3], [statistic, df, stats.chi2.sf(statistic, df)], rtol=1e-3)


@covers("simulate")
def draws(limit):
    counts, mass = limit.fit.simulate(draws=8, seed=1).to_numpy().ravel(), limit.mass(limit.theta).mean(axis=0)
    least = limit.case.options.get("min_count", 0)
    expected = np.append(mass[least:4], 1 - mass[:4].sum()) * len(counts)
    assert counts.min() == least
    assert stats.chisquare(np.bincount(np.minimum(counts, 4), minlength=5)[least:], expected).pvalue > 1e-3


@covers("bootstrap")
def bootstrap(limit):
    boot, ((name, value),) = limit.fit.bootstrap(4), limit.case.limits.items()
    assert boot.converged.all()
    stayed = np.isclose(boot.params[name], value, atol=1.01e-10)
    assert stayed.all() if limit.held else stayed.any()
    for replicate in np.flatnonzero(stayed):
        theta, weights = limit.own(boot.params.loc[replicate]), np.asarray(boot.weights(replicate))
        score = limit.score(theta, weights)
        assert score @ limit.covariance @ score < 1e-7
        assert boot.llf[replicate] == pytest.approx(weights @ limit.log_likelihoods(theta), rel=1e-8)


@covers("posterior", "forecast", "predict_joint", "holdout")
def units(limit):
    """With no frailty, a group's history says nothing."""
    fit, (mean, variance) = limit.fit, limit.moments(limit.theta)
    with pytest.raises(ValueError, match="needs a fit with pairs="):
        fit.predict_joint()
    with pytest.raises(ValueError, match="log"):
        fit.holdout(NEW)
    if not limit.grouped:
        for call in (fit.posterior, lambda: fit.forecast(NEW)):
            with pytest.raises(ValueError, match="needs a fit with groups="):
                call()
        return
    rate = np.exp(limit.theta[0] + limit.theta[1] * X)
    assert_allclose(fit.posterior(), [[1, 0, own.mean()] for own in rate.reshape(-1, 4)], atol=1e-6)
    for which, expected in {"mean": mean, "var": variance, "rate": rate[:DISTINCT]}.items():
        assert_allclose(fit.forecast(NEW, which), expected, rtol=1e-7)
    assert_allclose(fit.forecast(NEW, "prob", counts=range(5)), limit.quantity("prob", limit.theta), atol=1e-8)
    expected = [mean, np.sqrt(variance), limit.quantile(0.025), limit.quantile(0.975)]
    assert_allclose(fit.forecast(NEW, "count").T, expected, rtol=1e-7)


@covers("log_likelihood", "distribution")
def in_jax(limit):
    fit, counts = limit.fit, limit.y.reshape(-1, 4) if limit.grouped else limit.y
    with jax.enable_x64(True):
        found = [np.asarray(own) for own in (fit.log_likelihood(fit.params), fit.distribution().logpmf(counts))]
    expected = limit.log_likelihoods(limit.theta).reshape(len(counts), -1).sum(axis=1)
    assert_allclose(found, [expected, expected], atol=1e-6)


@covers("save")
def copies(limit):
    with TemporaryDirectory() as folder:
        limit.fit.save(f"{folder}/model.json")
        loaded = jwc.load(f"{folder}/model.json")
    for copy in (loaded, pickle.loads(pickle.dumps(limit.fit))):
        assert copy.boundary == limit.fit.boundary
        assert_array_equal([copy.params, copy.bse], [limit.fit.params, limit.fit.bse])
        assert_allclose(copy.predict(NEW, "sf", counts=range(5)), limit.quantity("sf", limit.theta), atol=1e-8)


def _crossings():
    for name in CASES:
        for held in (False, True):
            for check in CHECKS:
                # Draws and replicates compile a large program for each model.
                quick = name in QUICK and check is not bootstrap and (check is not draws or name == "negbin")
                label = f"{name}-{'fixed' if held else 'found'}-{check.__name__}"
                yield pytest.param(name, held, check, id=label, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "held", "check"), list(_crossings()))
def test_a_fit_on_a_boundary_is_the_limiting_model(name, held, check):
    check(limit_of(name, held))


@pytest.mark.slow
def test_a_coefficient_that_the_geometric_limit_can_do_without_has_no_ends():
    limit = limit_of("weibull", False)
    fit = jwc.fit("y ~ x", limit.data.assign(x=np.resize([0, 1, 1, 0, 0], ROWS)), "gamma")
    without = stats.geom.logpmf(limit.y + 1, 1 / (1 + limit.y.mean())).sum()
    assert 2 * (fit.llf - without) < Z * Z
    assert_array_equal(fit.conf_int(method="profile", params="x"), [[-np.inf, np.inf]])


@pytest.mark.slow
def test_pairs_with_no_frailty_have_the_poisson_grids():
    data = limit_of("negbin", False).data.assign(pair=np.arange(ROWS) // 2)
    fit, simpler = (jwc.fit("y ~ x", data, family, "t", pairs="pair") for family in ("negbin", "poisson"))
    assert fit.boundary == "r = inf"
    assert_allclose(fit.predict_joint(), simpler.predict_joint(), rtol=1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "law",
    [jwc.NegativeBinomial, pytest.param(partial(jwc.WeibullGammaCount, shape=1.0), marks=pytest.mark.slow)],
    ids=["negbin", "weibull-gamma"],
)
def test_a_distribution_with_no_frailty_is_poisson_at_any_rate(law):
    rates, counts = np.array([[1e-300], [1e-3], [2], [900], [1e15], [1e100], [1e300]]), np.array([0, 1, 3, 40, 900])
    for method, rows, arguments in [
        ("logpmf", 6, [counts]),
        *((tail, 7, [counts]) for tail in ("cdf", "sf")),
        ("ppf", 4, [np.array([0.01, 0.5, 0.99])]),
    ]:
        got, expected = (
            getattr(x, method)(*arguments) for x in (law(rates[:rows], r=np.inf), stats.poisson(rates[:rows]))
        )
        assert_allclose(got, expected, rtol=1e-7, atol=1e-300, err_msg=method)
    assert_allclose([law(rates, r=np.inf).mean(), law(rates, r=np.inf).var()], [rates, rates], rtol=1e-7)


def test_every_member_is_covered():
    public = {name for name in dir(limit_of("negbin", False).fit) if not name.startswith("_")}
    assert public == set().union(*CHECKS.values())


def test_every_boundary_is_covered():
    limits = {
        (family.name, parameter.name, float(parameter.link.boundary))
        for family in FAMILIES.values()
        for parameter in family.parameters
        if parameter.link.boundary
    }
    assert limits <= {(case.family, *limit) for case in CASES.values() for limit in case.limits.items()}
