"""Absorbed effects, against the same fit with dummies."""

import gc
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jwc
from jwc._estimation import problem
from jwc._estimation.effects import level_matrix
from jwc._estimation.passes import chunks
from tests.data import simulate

RNG = np.random.default_rng(5)
DATA = simulate(1.3, 4.0, rows=600).assign(store=RNG.integers(12, size=600), match=np.arange(600) // 2)
DATA["y"] = DATA["y"] + RNG.poisson(DATA["store"] / 8)
DUMMIES = "y ~ x + C(store) + g"


def assert_like_dummies(fit, dummies):
    names = fit.params.index
    assert fit.converged
    np.testing.assert_allclose([fit.params, fit.bse], [dummies.params[names], dummies.bse[names]], rtol=2e-5)
    assert (fit.llf, fit.n_params) == (pytest.approx(dummies.llf, abs=1e-6), dummies.n_params)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {"cov_type": "robust"}),
        ("negbin", {"cluster": "id", "hurdle": "~ x"}),
        ("weibull", {"time": "t", "cluster": "id"}),
        ("weibull-gamma", {}),
        ("gamma", {"censored": 6}),
        ("negbin", {"groups": "match", "time": "t", "cov_type": "robust"}),
        ("poisson", {"pairs": "match"}),
    ],
)
def test_everything_equals_the_fit_with_dummies(family, options):
    fit = jwc.fit("y ~ x", DATA, family, absorb=["store", "g"], **options)
    dummies = jwc.fit(DUMMIES, DATA, family, **options)
    assert_like_dummies(fit, dummies)
    np.testing.assert_allclose(fit.effects["g"], [0, *dummies.params[["g[T.b]", "g[T.c]"]]], atol=1e-6)
    assert fit.effects["store"][0] == pytest.approx(dummies.params["Intercept"], abs=1e-6)
    np.testing.assert_allclose(fit.predict_interval(DATA[:4]), dummies.predict_interval(DATA[:4]), rtol=2e-5)


@pytest.mark.filterwarnings("ignore:The absorbed effects bias these replicates")
@pytest.mark.parametrize("merged_from", [100, 10**6])
@pytest.mark.parametrize(
    ("family", "options"),
    [("weibull", {"cluster": "id"}), pytest.param("negbin", {"groups": "match"}, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_many_chunks_sorted_by_level_give_the_same_fit(monkeypatch, merged_from, family, options):
    data = DATA.assign(day=DATA.index % 7)
    dummies = jwc.fit(DUMMIES + " + C(day)", data, family, **options)
    replicates = [dummies.bootstrap(2, method=method).params for method in ("poisson", "parametric")]
    choose = problem.choose_route
    monkeypatch.setattr(problem, "choose_route", lambda work: replace(choose(work), chunk_rows=170))
    monkeypatch.setattr(chunks, "_MANY_LEVELS", 4)
    monkeypatch.setattr(level_matrix, "_THREADS_FROM", 0 if family == "weibull" else np.inf)
    monkeypatch.setattr(level_matrix, "_MERGED_FROM", merged_from)
    fit = jwc.fit("y ~ x", data, family, absorb=["g", "store", "day"], **options)
    assert_like_dummies(fit, dummies)
    for method, expected in zip(("poisson", "parametric"), replicates, strict=True):
        found = fit.bootstrap(2, method=method).params
        # Near the Poisson the likelihood is flat in r, and what the data determine is the variance, 1 / r.
        powers = np.where(found.columns == "r", -1, 1)
        np.testing.assert_allclose(found**powers, expected[found.columns] ** powers, atol=2e-5)


def test_a_fit_frees_its_chunks_without_the_garbage_collector():
    def held():
        return sum(type(thing) is chunks.Chunk for thing in gc.get_objects())

    jwc.fit("y ~ x", DATA, absorb="store")
    gc.collect()
    gc.disable()
    try:
        before = held()
        jwc.fit("y ~ x", DATA, absorb="store")
        assert held() == before
    finally:
        gc.enable()


@pytest.mark.slow
def test_the_bootstrap_saving_and_pickling(tmp_path):
    fit, dummies = jwc.fit("y ~ x", DATA, absorb=["store", "g"]), jwc.fit(DUMMIES, DATA)
    boot = fit.bootstrap(4, method="poisson").params
    np.testing.assert_allclose(boot, dummies.bootstrap(4, method="poisson").params[boot.columns], atol=1e-5)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).bootstrap(4, method="poisson").params, boot, atol=1e-5)
    np.testing.assert_allclose(fit.marginal_effects().loc["x"], dummies.marginal_effects().loc["x"], rtol=1e-4)
    fit.save(tmp_path / "m.json")
    loaded = jwc.load(tmp_path / "m.json")
    np.testing.assert_allclose(loaded.predict(DATA), dummies.predict(), rtol=1e-6)
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(ValueError, match="level 99 of store"):
        loaded.predict(DATA.assign(store=99))


def test_a_level_of_zeros_is_set_aside_and_an_absorbed_covariate_is_aliased():
    data = DATA.assign(y=DATA["y"] * (DATA["store"] != 3), size=1.7e9 + DATA["store"] ** 2)
    with pytest.warns(jwc.FitWarning, match=r"size \(absorbed"):
        fit = jwc.fit("y ~ size + x", data, absorb=["store", "g"])
    rest = jwc.fit(DUMMIES, data[data["store"] != 3])
    np.testing.assert_allclose(fit.bse[["x", "shape"]], rest.bse[["x", "shape"]], rtol=1e-5)
    assert (fit.bic, fit.aliased, fit.effects["store"][3]) == (pytest.approx(rest.bic), ["size"], -np.inf)
    assert (fit.predict()[data["store"] == 3] == 0).all()
    assert all(words in " ".join(str(fit.summary()).split()) for words in ("set aside: 1,", "biased"))


@pytest.mark.parametrize("factors", [["store", "week"], ["store", "week", "sum"]])
def test_the_free_effects_are_counted_when_levels_are_disconnected_or_dependent(factors):
    data = DATA.assign(week=DATA["store"] // 6 * 10 + DATA.index % 3)
    data["sum"] = data["week"] + data["store"]
    fit = jwc.fit("y ~ x", data, "poisson", absorb=factors)
    assert fit.n_params == 1 + np.linalg.matrix_rank(pd.get_dummies(data[factors].astype(str)).to_numpy(float))
    with pytest.raises(ValueError, match="no chain"):
        fit.predict(data[data["store"] == 0].assign(week=10))


@pytest.mark.slow
def test_from_disk_and_from_arrays(tmp_path):
    DATA.sort_values("store").to_parquet(tmp_path / "d.parquet")
    dummies = jwc.fit(DUMMIES, DATA, cluster="id")
    assert_like_dummies(jwc.fit("y ~ x", tmp_path, absorb=["store", "g"], cluster="id", batch_rows=250), dummies)
    arrays = jwc.fit_arrays(DATA["y"], DATA[["x"]], absorb=DATA[["store", "g"]], cluster=DATA["id"], devices="all")
    assert_like_dummies(arrays, dummies)


def test_hundreds_of_dummies_suggest_absorb():
    with pytest.warns(jwc.FitWarning, match="absorb='level'"):
        jwc.fit("y ~ C(level)", DATA.assign(y=DATA["y"] + 1, level=DATA.index % 200), "poisson")


def test_a_likelihood_ratio_test_needs_the_smaller_fits_columns():
    data = DATA.assign(z=RNG.normal(size=600), size=DATA["store"] ** 2, double=2 * DATA["x"] + DATA["store"])
    large, dummies = jwc.fit("y ~ x", data, absorb=["store", "g"]), jwc.fit(DUMMIES, data)
    for formula in ("y ~ size + g", "y ~ double"):
        small = jwc.fit(formula, data)
        assert large.lr_test(small) == pytest.approx(dummies.lr_test(small), rel=1e-6)
    for small in (jwc.fit("y ~ z", data), jwc.fit("y ~ z", data, absorb="g"), jwc.fit("y ~ x", data.assign(x=data.z))):
        for fit in (large, dummies):
            with pytest.raises(ValueError, match="not nested"):
                fit.lr_test(small)
