"""The limits of a model, and the edges of a law."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from scipy import optimize, special, stats

import jwc
from tests.data import covariates, simulate
from tests.reference import error


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.slow
@pytest.mark.parametrize("hurdle", [False, True])
def test_the_log_series_limit_is_a_boundary(hurdle):
    rng = np.random.default_rng(4)
    x, y = rng.normal(size=400), np.minimum(rng.zipf(2.3, 400), 70)

    def loss(b):
        return -stats.logser.logpmf(y, special.expit(b[0] + b[1] * x)).sum()

    best, zeros = optimize.minimize(loss, [1.0, 0.0]), np.zeros(100 * hurdle)
    options = {"hurdle": "~ 1"} if hurdle else {"min_count": 1}
    fit = jwc.fit("y ~ x", {"y": np.append(y, zeros), "x": np.append(x, zeros)}, "negbin", **options)
    assert (fit.converged, fit.boundary) == (True, "r = 0")
    assert fit.llf == pytest.approx(hurdle * (100 * np.log(0.2) + 400 * np.log(0.8)) - best.fun, abs=1e-5)
    bend = np.array(
        [[loss(best.x + 1e-3 * (a + b)) - loss(best.x + 1e-3 * (a - b)) for a in np.eye(2)] for b in np.eye(2)]
    )
    bend -= np.array(
        [[loss(best.x - 1e-3 * (a - b)) - loss(best.x - 1e-3 * (a + b)) for a in np.eye(2)] for b in np.eye(2)]
    )
    assert fit.bse["x"] == pytest.approx(np.linalg.inv(bend / 4e-6)[1, 1] ** 0.5, rel=1e-3)
    assert f"{best.x[0]:.3f}"[:-1] in words(fit)
    assert fit.bootstrap(10).converged.all()
    assert fit.conf_int(method="profile", params="r").iloc[0, 0] == 0


def _very_dispersed():
    rng = np.random.default_rng(3)
    data = covariates(rng, 500)
    return data.assign(y=rng.poisson(rng.gamma(0.25, 4, 500) * np.exp(0.3 * data["x"] - 0.3)))


def test_gamma_gaps_at_shape_zero_show_the_geometric_model():
    data = _very_dispersed()
    fit = jwc.fit("y ~ x", data, "gamma")
    best = optimize.minimize(
        lambda b: -stats.geom.logpmf(data["y"] + 1, -np.expm1(b[0] + b[1] * data["x"])).sum(),
        [-1, 0],
        method="Nelder-Mead",
    )
    assert fit.ratios().loc["x", "continuation ratio"] == pytest.approx(np.exp(best.x[1]), rel=1e-3)
    assert "e+" not in words(fit)
    assert "try the negbin" in words(fit)


def test_a_regressed_shape_that_runs_to_zero_is_no_maximum():
    with pytest.warns(jwc.FitWarning, match="shape tends to a limit"):
        assert not jwc.fit("y ~ x", _very_dispersed(), shape="~ g").converged


def test_a_ridge_that_rises_for_ever(shared):
    data = pd.read_csv(shared / "data" / "affairs.csv")
    with pytest.warns(jwc.FitWarning, match="along a ridge.*negbin"):
        table = jwc.compare("affairs ~ .", data, ["poisson", "negbin", "weibull", "weibull-gamma"])
    assert table.index[-1] == "weibull-gamma"
    assert "lower bound" in table.verdict
    assert "fits the frequencies badly" in table.verdict
    assert "nan" not in str(table)


@pytest.mark.parametrize("seed", [3, 11])
def test_extra_zeros_reach_the_best_of_many_starts(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=240).round(2)
    y = rng.negative_binomial(0.7, 0.7 / (0.7 + np.exp(0.6 + 0.5 * x))) * (rng.uniform(size=240) > 0.12)

    def loss(p):
        r, zero = np.exp(p[2]), special.expit(p[3] + p[4] * x)
        return -np.log(zero * (y == 0) + (1 - zero) * stats.nbinom.pmf(y, r, r / (r + np.exp(p[0] + p[1] * x)))).sum()

    bounds = [(-3, 3)] * 3 + [(-12, 4), (-6, 6)]
    ends = [optimize.minimize(loss, [0.5, 0.5, 0, -4, slope], bounds=bounds) for slope in (-3, 0, 3)]
    inside = [end.fun for end in ends if end.x[3] > -12 and abs(end.x[4]) < 6]
    assert jwc.fit("y ~ x", {"y": y, "x": x}, "negbin", inflation="~ x").llf > -min(inside) - 1e-5


@pytest.mark.parametrize(("mean", "rows"), [(3, 200), pytest.param(2000, 6, marks=pytest.mark.slow)])
def test_the_range_of_a_new_count_holds_it(mean, rows):
    rng, held = np.random.default_rng(0), []
    for _ in range(60):
        fit = jwc.fit("y ~ 1", {"y": rng.poisson(mean, rows)}, "poisson")
        lower, upper = fit.predict_interval({"y": [0]}, "count", 0.1).iloc[0][["lower", "upper"]]
        held.append(stats.poisson.cdf(upper, mean) - stats.poisson.cdf(lower - 1, mean))
    assert 0.89 < np.mean(held) < (0.98 if mean < 10 else 0.92)


def test_the_range_of_a_forecast_is_the_posteriors():
    data = simulate(1.0, 2.0, rows=200)
    fit, own = jwc.fit("y ~ 1", data, "negbin", groups="id"), data[data["id"] == 7]
    size, scale = fit.params["r"] + own["y"].sum(), fit.params["r"] / np.exp(fit.params["Intercept"]) + len(own)
    exact = stats.nbinom(size, scale / (scale + 1))
    np.testing.assert_allclose(
        fit.forecast(own[:1], "count").iloc[0], [exact.mean(), exact.std(), *exact.interval(0.95)]
    )


@pytest.mark.parametrize(("least", "rate"), [(10, 0.9), (1, 1e-9), (40, 5.0)])
def test_moments_far_above_the_rate(least, rate):
    y, counts = least + np.arange(60) % 3, np.arange(80)
    fit = jwc.fit("y ~ 1", {"y": y, "o": 0 * y}, "poisson", offset="o", min_count=least)
    mass, new = special.softmax(stats.poisson.logpmf(least + counts, rate)), {"o": np.log(rate) - fit.params.iloc[0]}
    exact = least + mass @ counts, mass @ (counts - mass @ counts) ** 2
    assert [fit.predict(new, which).item() for which in ("mean", "var")] == pytest.approx(exact, rel=1e-8, abs=0)


def test_a_rate_of_zero():
    np.testing.assert_array_equal(jwc.GammaCount(0.0, 0.5).pmf([0, 1]), [1, 0])
    assert (jwc.WeibullGammaCount(0, 1.5, 2.0).mean(), jwc.Poisson(0.0).cdf(0)) == (0, 1)
    assert jax.grad(lambda rate: jwc.NegativeBinomial(rate, 2.0, time=3.0).logpmf(0))(0.0) == pytest.approx(-3)


def test_float32_warns_at_large_counts_and_draws_them():
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        jwc.WeibullCount(3e4, 1.0).logpmf(30_000)
    draws = np.asarray(jwc.Poisson(5e7).sample(jax.random.key(0), 4000), float)
    assert stats.kstest((draws - draws.mean()) / 5e7**0.5, "norm").pvalue > 0.01
    assert draws.mean() == pytest.approx(5e7, rel=1e-5)


def test_a_count_within_rounding_is_whole():
    assert jwc.Poisson(2.0).pmf(0.1 * 3 * 10) == jwc.Poisson(2.0).pmf(3)
    assert jwc.fit("y ~ 1", {"y": [0.3 / 0.1, 1]}, "poisson").params.item() == pytest.approx(np.log(2))
    with pytest.raises(ValueError, match=r"is 2\.000000001"):
        jwc.fit("y ~ 1", {"y": [2.000000001, 1]}, "poisson")


def test_a_replicate_lacks_only_what_it_cannot_estimate():
    fit = jwc.fit("y ~ x + C(k)", simulate(1.0).assign(k=np.arange(1500) % 25), "poisson", cluster="k")
    with pytest.warns(jwc.FitWarning, match="other estimates are used"):
        boot = fit.bootstrap(100)
    assert boot.bse["x"] == pytest.approx(fit.bse["x"], rel=0.25)
    assert boot.params["Intercept"].notna().tolist() == [boot.weights(i)[0] > 0 for i in range(100)]
    with pytest.warns(jwc.FitWarning, match="only 3 clusters"):
        jwc.fit("y ~ x", simulate(), "poisson", cluster="g")


@pytest.mark.slow
@pytest.mark.parametrize("explicit", [False, True])
def test_distributions_on_the_callers_mesh(explicit):
    rows, split = 33_000, PartitionSpec("rows")
    rate, count, key = np.linspace(0.5, 3, rows), np.arange(rows) % 5, jax.random.key(0)
    mesh = jax.make_mesh((2,), ("rows",)) if explicit else jax.sharding.Mesh(jax.devices(), ("rows",))

    def work(rate, count):
        law = jwc.WeibullCount(rate, 1.4) if explicit else jwc.WeibullGammaCount(rate, 1.4, 3.0)
        return law.logpmf(count).sum(), (law.logpmf(count), law.sample(key))

    function = jax.grad(work, has_aux=True)
    function = function if explicit else jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split)
    with jax.set_mesh(mesh):
        arguments = jax.device_put((rate, count), NamedSharding(mesh, split))
        program = jax.jit(function).lower(*arguments).compile()
        slopes, (values, draws) = jax.device_get(program(*arguments))
    assert "all-gather" not in program.as_text()
    with jax.enable_x64(True):
        law = jwc.WeibullGammaCount(rate[::99] * np.array([[1], [1.0001]]), 1.4, np.inf if explicit else 3.0)
        exact, means = np.asarray(law.logpmf(count[::99])), law.mean()
    assert error([values[::99], slopes[::99]], [exact[0], (exact[1] - exact[0]) / (1e-4 * rate[::99])]) < 1e-3
    assert draws.mean() == pytest.approx(np.asarray(means).mean(), abs=0.06)
