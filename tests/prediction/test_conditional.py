import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from jwc._prediction.conditional import given_draw
from jwc._programs.host import hosted
from tests.data import fitted


def levels(kind, seed=0, rows=1500):
    """Few counts for each level, so that the posteriors are wide and skew. The rows are in no order."""
    rng = np.random.default_rng(seed)
    g, h, x = rng.permutation(rows) // 5, rng.integers(12, size=rows), rng.normal(size=rows)
    shift = {
        "normal": rng.normal(0, 1, rows)[g],
        "crossed": rng.normal(0, 1, rows)[g] + rng.normal(0, 0.7, 12)[h],
        "frailty": np.log(rng.gamma(1.5, 1 / 1.5, rows))[g],
        "classes": rng.choice([-1, 1], rows)[g],
        "lone": rng.choice([-1, 1], rows),
    }[kind]
    return pd.DataFrame({"y": rng.poisson(np.exp(0.5 + 0.3 * x + shift)), "x": x, "g": g, "h": h})


@hosted
def drawn(fit, seed):
    """Each row's log-rate and mean, given a draw."""
    margins = fit._own("")[0]
    given = given_draw(margins, fit._fitted.rows(""), np.arange(len(margins)), seed)
    return given.predictors["rate"], given.at("mean")[0]


MODELS = {
    "normal": ("y ~ x + (1 | g)", "poisson", {}),
    "crossed": ("y ~ x + (1 | g) + (1 | h)", "poisson", {}),
    "frailty": ("y ~ x", "negbin", {"groups": "g"}),
    "classes": ("y ~ x", "poisson", {"groups": "g", "classes": 2}),
    "lone": ("y ~ x", "poisson", {"classes": 2}),
}


@pytest.mark.parametrize("kind", MODELS)
def test_residuals_are_independent_normals(kind):
    formula, family, options = MODELS[kind]
    data = levels(kind)
    fit = jwc.fit(formula, data, family, **options)
    scores = pd.concat([fit.residuals("quantile", seed, conditional=True) for seed in range(4)], axis=1)
    assert stats.shapiro(scores.iloc[:, 0]).pvalue > 0.001
    assert scores.std().mean() == pytest.approx(1, abs=0.05)
    # Five independent scores have a mean whose variance is 1/5.
    assert 5 * scores.groupby(data["g"]).mean().var().mean() == pytest.approx(1, abs=0.15)
    if kind != "lone":
        assert 5 * fit.residuals("quantile").groupby(data["g"]).mean().var() > 2
    pd.testing.assert_series_equal(fit.residuals("quantile", 3, conditional=True), scores.iloc[:, 3])


def test_draws_follow_the_posterior_where_it_is_skew():
    """Against a sum on a grid, in the levels that have only zeros. The normal law at the mode misses their mean."""
    data = levels("normal").assign(x=0.0)
    data["y"] *= data["g"] % 2
    fit = jwc.fit("y ~ 1 + (1 | g)", data, "poisson")
    zeros = (data.groupby("g")["y"].transform("sum") == 0) & ~data["g"].duplicated()
    draws = [drawn(fit, seed)[0] for seed in range(30)]
    grid = np.linspace(-20, 5, 5001)
    density = stats.norm.pdf(grid, *fit.params) * np.exp(-5 * np.exp(grid))
    mean = np.average(grid, weights=density)
    assert abs(grid[density.argmax()] - mean) > 0.3
    assert np.array(draws)[:, zeros].mean() == pytest.approx(mean, abs=0.07)


@pytest.mark.slow
def test_a_test_of_normality_holds_its_size():
    rejected = 0
    for seed in range(40):
        rng, g = np.random.default_rng(seed), np.arange(600) // 50
        data = pd.DataFrame({"y": rng.poisson(np.exp(1 + rng.normal(size=12)[g])), "g": g})
        fit = jwc.fit("y ~ 1 + (1 | g)", data, "poisson", nodes=1)
        rejected += stats.shapiro(fit.residuals("quantile", seed, conditional=True)).pvalue < 0.05
    assert rejected <= stats.binom.isf(0.01, 40, 0.05)


def test_a_truncated_class_keeps_its_r():
    rng = np.random.default_rng(1)
    y = rng.poisson(rng.choice([3, 60], 4000) * rng.gamma(2, 1 / 2, 4000))
    data = pd.DataFrame({"y": y[y > 0]})
    fit = jwc.fit("y ~ 1", data, "negbin", classes=2, min_count=1, fixed={"class1:r": 0.5, "class2:r": 0.5})
    log_rate, mean = drawn(fit, 0)
    law = stats.nbinom(0.5, 0.5 / (0.5 + np.exp(log_rate)))
    np.testing.assert_allclose(mean, law.mean() / law.sf(0), rtol=1e-6)


def test_a_frequency_table_is_drawn_row_by_row():
    import matplotlib.pyplot as plt

    table = levels("lone")["y"].value_counts().reset_index()
    fit = jwc.fit("y ~ 1", table, "poisson", weights="count", classes=2)
    points = jwc.plots.qq(fit, conditional=True).lines[-1].get_ydata()
    assert (len(points), points.std()) == (1500, pytest.approx(1, abs=0.12))
    weighted = jwc.fit("y ~ x", levels("frailty").assign(w=2), "negbin", groups="g", weights="w")
    points = jwc.plots.qq(weighted, conditional=True).lines[-1].get_ydata()
    assert (len(points), points.std()) == (3000, pytest.approx(1, abs=0.06))
    plt.close("all")


def test_independent_rows_have_nothing_to_draw():
    fit = fitted("weibull")[1]
    pd.testing.assert_series_equal(fit.residuals("quantile", conditional=True), fit.residuals("quantile"))
