"""Random effects do not depend on how their covariates and their levels are written."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jwc


@cache
def plots():
    rng, rows = np.random.default_rng(0), np.arange(480)
    data = pd.DataFrame({"site": rows // 40, "plot": rows // 8 % 5, "x": rows % 8 - 3.5})
    effect = rng.normal(0, 0.4, 12)[data["site"]] + rng.normal(0, 0.3, 60)[rows // 8]
    return data.assign(y=rng.poisson(np.exp(1.5 + effect + rng.normal(0, 0.15, 12)[data["site"]] * data["x"])))


@cache
def with_slope(origin=0.0, unit=1.0, bar="|", nodes=1):
    data = plots().assign(x=lambda d: origin + unit * d["x"])
    return jwc.fit(f"y ~ x + (1 + x {bar} site)", data, "poisson", nodes=nodes)


@pytest.mark.parametrize("nodes", [1, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("origin", "unit"), [(2013.5, 1), (0, 1e-6), (0, 1e7), (1.7e9, 3600)])
def test_a_slope_takes_any_origin_and_unit(origin, unit, nodes, tmp_path):
    fit, centred = with_slope(origin, unit, nodes=nodes), with_slope(nodes=nodes)
    assert fit.converged and not fit.boundary and fit.llf == pytest.approx(centred.llf, abs=1e-6)
    for name in ("x", "sd:site:x"):
        assert_allclose(
            [fit.params[name] * unit, fit.bse[name] * unit], [centred.params[name], centred.bse[name]], 1e-4
        )
    effects, expected = fit.random_effects["site"], centred.random_effects["site"]
    assert_allclose(effects[["x", "sd:x"]] * unit, expected[["x", "sd:x"]], atol=1e-6)
    assert_allclose(effects["Intercept"] + origin * effects["x"], expected["Intercept"], atol=1e-5)
    new = plots()[::50]
    moved = new.assign(x=origin + unit * new["x"])
    fit.save(tmp_path / "model.json")
    assert_allclose(jwc.load(tmp_path / "model.json").predict_interval(moved), centred.predict_interval(new), 1e-3)
    assert_allclose(pickle.loads(pickle.dumps(fit)).forecast(moved), centred.forecast(new), rtol=1e-5)


def test_an_uncorrelated_slope_takes_any_unit():
    assert with_slope(0, 1e-6, "||").llf == pytest.approx(with_slope(0, 1, "||").llf, abs=1e-6)


def test_a_held_deviation_is_that_of_the_term_as_written():
    fit = with_slope(2.0)
    held = jwc.fit(
        "y ~ x + (1 + x | site)",
        plots().eval("x = x + 2"),
        "poisson",
        nodes=1,
        fixed={"sd:site": fit.params["sd:site"]},
    )
    assert_allclose(held.params, fit.params, atol=1e-4)


@pytest.mark.parametrize("kind", [float, str, "Int8", "category"])
def test_a_nested_level_is_known_in_any_type(kind):
    fit, new = jwc.fit("y ~ 1 + (1 | site/plot)", plots(), "poisson"), plots()[::8]
    assert_allclose(fit.forecast(new.astype({"site": kind, "plot": kind})), fit.forecast(new))
    assert fit.forecast(new).nunique() > 40 and "3:2" in fit.random_effects["site:plot"].index


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("terms", ["(1 | site) + (1 | place)", "(1 | site/place)"])
def test_two_names_for_one_factor(terms):
    with pytest.warns(jwc.FitWarning, match="group the rows in the same way"):
        jwc.fit(f"y ~ {terms}", plots().assign(place=lambda d: "place " + d["site"].astype(str)), "poisson")


def test_more_nodes_than_there_are():
    with pytest.warns(jwc.FitWarning, match="so the fit uses 161"):
        fit = jwc.fit("y ~ (1 | site)", plots()[::10], "poisson", nodes=1000)
    assert "with 161 nodes" in " ".join(str(fit.summary()).split())
    assert fit.loglikeobs().sum() == pytest.approx(jwc.fit("y ~ (1 | site)", plots()[::10], "poisson").llf, abs=1e-3)


def test_a_likelihood_whose_nodes_run_out_says_so():
    fit = jwc.fit("y ~ (1 | site)", plots()[::10], "poisson", fixed={"Intercept": 0.0, "sd:site": 40.0})
    with pytest.warns(jwc.FitWarning, match="has not settled"):
        fit.loglikeobs(pd.DataFrame({"site": range(50), "y": 0}))


def test_refusals_are_quick_and_plain():
    with pytest.raises(ValueError, match="only one level, 0, so"):
        jwc.fit("y ~ (1 | site)", plots()[:40], "poisson")
    with pytest.raises(ValueError, match="too many to fit"):
        jwc.fit("y ~ x", plots(), "poisson", classes=10**9)


@pytest.mark.parametrize("spline", ["cr", "cc"])
def test_a_spline_with_its_own_constant_is_told_what_to_write(spline):
    with pytest.warns(jwc.FitWarning, match=rf'{spline}\(x, df=4, constraints="center"\)'):
        jwc.fit(f"y ~ {spline}(x, df=4)", plots(), "poisson")
    assert not jwc.fit(f'y ~ {spline}(x, df=4, constraints="center")', plots(), "poisson").aliased
