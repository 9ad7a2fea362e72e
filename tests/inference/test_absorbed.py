"""What is said of fits with absorbed effects: their bias, their separation and their clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jwc
from jwc._estimation.effects import level_matrix
from tests.reference import weibull_counts


def panel(units, periods, seed=0, level=1.0, shape=1.0, r=None):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"u": np.repeat(np.arange(units), periods), "t": np.tile(np.arange(periods), units)})
    data["x"] = rng.normal(size=len(data))
    data["rate"] = np.exp(level + rng.normal(0, 0.4, units)[data["u"]] + 0.3 * data["x"])
    frailty = 1 if r is None else rng.gamma(r, 1 / r, len(data))
    return data.assign(y=weibull_counts(rng, data["rate"].to_numpy() * frailty, shape))


def glm(formula, data, **options):
    return smf.glm(formula, data, family=sm.families.Poisson()).fit(**options)


@pytest.mark.parametrize(
    ("family", "truth", "options"),
    [
        ("weibull", {"shape": 1.5}, {"absorb": "u"}),
        ("weibull", {"shape": 0.7}, {"absorb": ["u", "t"], "censored": 8}),
        ("negbin", {"r": 3.0}, {"absorb": "u"}),
    ],
)
def test_debiasing_finds_the_truth_at_ten_rows_a_level(family, truth, options):
    data, truth = panel(1500, 10, **truth), pd.Series({"x": 0.3} | truth)
    plain, fit = (jwc.fit("y ~ x", data, family, debias=debias, **options) for debias in (False, True))
    assert abs((plain.params - truth) / plain.bse).max() > 4
    assert fit.converged and abs((fit.params - truth) / fit.bse).max() < 2.5
    assert fit.llf == pytest.approx(fit.loglikeobs().sum()) and fit.llf < plain.llf
    assert "debias=True" in " ".join(str(plain.summary()).split()) and "corrected" in str(fit.summary())


@pytest.mark.parametrize(("periods", "r"), [(2, 8.0), (3, 0.5), (4, 2.0)])
def test_a_debiased_negative_binomial_with_very_few_rows_a_level(periods, r):
    fit = jwc.fit("y ~ x", panel(1200 // periods, periods, 1, level=2.0, r=r), "negbin", absorb="u", debias=True)
    assert fit.converged and abs((fit.params - [0.3, r]) / fit.bse).max() < 2.5


@pytest.mark.slow
def test_a_debiased_fit_is_kept_whole_and_refuses_what_needs_a_maximum(tmp_path):
    data = panel(100, 10, shape=1.5)
    plain, fit = (jwc.fit("y ~ x", data, absorb="u", debias=debias) for debias in (False, True))
    fit.save(tmp_path / "m.json")
    assert str(jwc.load(tmp_path / "m.json").summary()) == str(fit.summary())
    boot = fit.bootstrap(24)
    assert (
        boot.method == "parametric" and abs(boot.params["shape"].mean() - fit.params["shape"]) < 0.7 * fit.bse["shape"]
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).bootstrap(24).params, boot.params, rtol=2e-3)
    for biased in (lambda: plain.bootstrap(24, method="parametric"), lambda: fit.bootstrap(24, method="rows")):
        with pytest.warns(jwc.FitWarning, match="off centre"):
            biased()
    for call in (lambda: fit.conf_int(method="profile"), lambda: fit.lr_test(jwc.fit("y ~ 1", data))):
        with pytest.raises(ValueError, match="no maximum"):
            call()
    for options, cause in (({}, "needs absorb="), ({"absorb": "t", "pairs": data.index // 2}, "independent")):
        with pytest.raises(ValueError, match=cause):
            jwc.fit("y ~ x", data, debias=True, **options)


@pytest.mark.parametrize("factors", [["i", "j"], ["k", "i", "j"]])
def test_factors_that_separate_together(factors):
    rng = np.random.default_rng(2)
    data = pd.DataFrame([(i, j) for i in range(6) for j in range(6) if i < 3 or j >= 3] * 4, columns=["i", "j"])
    data = data.assign(x=rng.normal(size=len(data)), k=rng.integers(2, size=len(data)))
    within = (data["i"] < 3) == (data["j"] < 3)
    data["y"] = rng.poisson(np.exp(1 + 0.3 * data["x"])) * within
    with pytest.warns(jwc.FitWarning, match=f"Separation.* {(~within).sum()} rows"):
        fit = jwc.fit("y ~ x", data, "poisson", absorb=factors)
    # Within the blocks, one level of j in each is the reference.
    limit = glm("y ~ x + C(i) + C(j * (j != 3))" + " + k" * ("k" in factors), data[within])
    assert not fit.converged
    np.testing.assert_allclose([fit.params["x"], fit.bse["x"]], [limit.params["x"], limit.bse["x"]], rtol=1e-5)
    # Zeros in both directions hold the blocks together.
    both = pd.concat([data, data[~within].rename(columns={"i": "j", "j": "i"})], ignore_index=True)
    assert jwc.fit("y ~ x", both, "poisson", absorb=factors).converged


def test_effects_far_apart_are_no_separation():
    data = panel(20, 10).assign(window=lambda data: np.where(data["u"] == 0, 1e-7, 1.0))
    data.loc[15, ["y", "window"]] = 0, 1e-9
    assert jwc.fit("y ~ x", data, "poisson", absorb=["u", "t"], time="window").converged


def test_a_chain_of_firms_needs_few_iterations(monkeypatch):
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(900), 4)
    firm = worker // 6 + ((worker % 6 == 0) & (np.arange(3600) % 4 > 1))
    data = pd.DataFrame({"worker": worker, "firm": firm, "x": rng.normal(size=3600)})
    data["y"] = 1 + rng.poisson(np.exp(1 + 0.3 * data["x"]))
    monkeypatch.setattr(level_matrix, "_PLAIN_ITERATIONS", 10**6)
    expected = jwc.fit("y ~ x", data, "poisson", absorb=["worker", "firm"])
    monkeypatch.undo()
    monkeypatch.setattr(level_matrix, "_MOST_ITERATIONS", 22)
    fit = jwc.fit("y ~ x", data, "poisson", absorb=["worker", "firm"])
    assert fit.converged
    np.testing.assert_allclose([*fit.params, *fit.bse, fit.llf], [*expected.params, *expected.bse, expected.llf], 1e-7)


def test_a_negative_two_way_variance_is_nan_with_dummies_and_without():
    rng = np.random.default_rng(22)
    data = pd.MultiIndex.from_product([range(12), range(10)], names=["u", "t"]).to_frame(index=False)
    data = data.assign(x=rng.integers(2, size=120), y=rng.poisson(3, 120), z=rng.normal(size=120))
    peer = glm("y ~ x + C(u)", data, cov_type="cluster", cov_kwds={"groups": data[["u", "t"]].to_numpy()})
    assert peer.cov_params().loc["x", "x"] < 0
    for formula, absorb in (("y ~ x", "u"), ("y ~ x + C(u)", None)):
        with pytest.warns(jwc.FitWarning, match="negative variance"):
            fit = jwc.fit(formula, data, "poisson", absorb=absorb, cluster=["u", "t"])
        assert np.isnan([fit.bse["x"], fit.pvalues["x"], *fit.conf_int().loc["x"]]).all()
        with pytest.raises(ValueError, match="no standard error"):
            fit.wald_test("x = 0")
    with pytest.warns(jwc.FitWarning, match="negative variance"):
        errors = fit.predict_interval()["se"]
    design = peer.model.exog
    variance = np.einsum("ij,jk,ik->i", design, peer.cov_params(), design) * peer.fittedvalues**2
    np.testing.assert_allclose(errors**2, variance.where(variance > 0), rtol=1e-4)


@pytest.mark.parametrize("factors", [["u"], ["u", "t"]])
def test_nested_effects_and_levels_set_aside_leave_the_correction(factors):
    data = panel(60, 3).assign(region=lambda data: data["u"] // 2)
    data.loc[data["region"] >= 20, "y"] = 0
    kept = data[data.groupby("u")["y"].transform("sum") > 0]
    dummies = " + ".join(f"C({name})" for name in factors)
    peer = glm(
        f"y ~ x + {dummies}", kept, cov_type="cluster", cov_kwds={"groups": kept["region"], "use_correction": False}
    )
    # The parameters are the slope, one constant, and the effects that are not nested.
    correction = 20 / 19 * (len(kept) - 1) / (len(kept) - 2 * len(factors))
    fit = jwc.fit("y ~ x", data, "poisson", absorb=factors, cluster="region")
    assert fit.bse["x"] == pytest.approx(peer.bse["x"] * correction**0.5, rel=1e-5)
    assert "with 20 clusters" in " ".join(str(fit.summary()).split())


def test_predictions_cover_when_the_absorbed_factor_is_the_cluster():
    data = panel(200, 10)
    with pytest.warns(jwc.FitWarning, match="nested in the clusters"):
        found = jwc.fit("y ~ x", data, "poisson", absorb="u", cluster="u").predict_interval()
    assert 0.91 < data["rate"].between(found["lower"], found["upper"]).mean() < 0.98
    with pytest.warns(jwc.FitWarning, match="rest on one cluster"):
        jwc.fit("y ~ x + C(u)", data[:300], "poisson", cluster="u").predict_interval()


def test_the_summary_withholds_a_biased_test_of_the_shape():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.poisson(3, 600), "x": rng.normal(size=600), "store": np.arange(600) // 10})
    assert "no test of shape = 1" in str(jwc.fit("y ~ x", data, absorb="store").summary())
    assert "Wald test of shape = 1" in str(
        jwc.fit("y ~ x", data.assign(store=data.index % 3), absorb="store").summary()
    )
