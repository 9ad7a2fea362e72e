"""The expected values are glmmTMB's, which uses Laplace's approximation."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jwc


def sites():
    rng = np.random.default_rng(4)
    site, season = np.arange(720) // 18, np.arange(720) % 3
    effects = rng.multivariate_normal([0, 0, 0], [[0.3, 0.1, 0], [0.1, 0.2, -0.1], [0, -0.1, 0.4]], 40)
    treated, x = rng.random(720) < 0.5, rng.normal(size=720)
    log_rate = 1 + 0.3 * x + effects[site, season] + treated * rng.normal(0.3, 0.4, 40)[site]
    table = pd.DataFrame({"y": rng.poisson(np.exp(log_rate)), "x": x, "site": site})
    return table.assign(season=np.array(["fall", "spring", "winter"])[season], treatment=np.where(treated, "b", "a"))


@pytest.mark.parametrize(
    ("formula", "llf", "deviations", "correlation"),
    [
        ("y ~ x + treatment + (1 + treatment | site)", -1756.49921, [0.369122, 0.448842], -0.045302),
        ("y ~ x + (0 + season | site)", -1665.52790, [0.719673, 0.527967, 0.612104], 0.566593),
        ("y ~ x + (1 + season + treatment | site)", -1563.80776, [0.709067, 0.594864, 0.947584, 0.564766], -0.72454),
        ("y ~ x + (1 | site) + (0 + treatment:x | site)", -1830.61548, [0.432046, 0.175105, 0.291596], 0.008614),
    ],
)
def test_factors_are_coded_as_in_glmmtmb(formula, llf, deviations, correlation):
    fit = jwc.fit(formula, sites(), "poisson", nodes=1)
    assert fit.llf == pytest.approx(llf, abs=1e-4)
    np.testing.assert_allclose(fit.params.filter(like="sd:"), deviations, atol=1e-4)
    assert fit.params.filter(like="cor:").iloc[0] == pytest.approx(correlation, abs=1e-4)


def test_a_factor_is_its_dummies_everywhere(tmp_path):
    data = sites().assign(b=lambda table: 1.0 * (table["treatment"] == "b"))
    fit, dummies = (jwc.fit(f"y ~ x + (1 + {name} | site)", data, "poisson") for name in ("treatment", "b"))
    assert list(fit.params.index[2:]) == ["sd:site", "cor:site:Intercept:treatment[T.b]", "sd:site:treatment[T.b]"]
    np.testing.assert_allclose(fit.bse, dummies.bse, rtol=1e-5)
    np.testing.assert_allclose(fit.random_effects["site"], dummies.random_effects["site"], atol=1e-6)
    new = data[data["treatment"] == "b"].head()
    np.testing.assert_allclose(fit.forecast(new), dummies.forecast(new), rtol=1e-6)
    fit.save(tmp_path / "model.json")
    for kept in (jwc.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(kept.predict_interval(new), dummies.predict_interval(new), rtol=1e-5)
    small = jwc.fit("y ~ x + (1 | site)", data, "poisson")
    assert fit.lr_test(small).pvalue == pytest.approx(dummies.lr_test(small).pvalue, rel=1e-4)


def test_columns_beyond_quadrature_take_laplace():
    formula = "y ~ x + (1 + season + treatment | site)"
    assert jwc.fit(formula, sites(), "poisson").llf == pytest.approx(-1563.80776, abs=1e-4)
    with pytest.raises(ValueError, match="up to 3 terms"):
        jwc.fit(formula, sites(), "poisson", nodes=25)


def test_an_intercept_beside_all_of_a_factors_levels_is_pointed_out():
    with pytest.warns(jwc.FitWarning) as caught:
        fit = jwc.fit("y ~ x + treatment + (1 + treatment || site)", sites(), "poisson", nodes=1)
    assert any("arbitrary" in str(warning.message) for warning in caught)
    assert fit.llf == pytest.approx(-1756.49921, abs=1e-4)
