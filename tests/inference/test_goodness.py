"""The chi-square test of the frequencies, against its formula with SciPy's probabilities."""

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import jwc

RNG = np.random.default_rng(3)
X = RNG.normal(size=300)
MEAN = np.exp(0.6 + 0.4 * X)
POISSON, SPREAD = RNG.poisson(MEAN), RNG.poisson(MEAN * RNG.gamma(0.7, 1 / 0.7, 300))
COUNTS = np.arange(400)


def mass(params, x, options):
    """[row, count]"""
    mean = np.exp(params["Intercept"] + params["x"] * x)[:, None]
    r = params.get("r", np.inf)
    table = stats.poisson.pmf(COUNTS, mean) if np.isinf(r) else stats.nbinom.pmf(COUNTS, r, r / (r + mean))
    table = table * (options.get("min_count", 0) <= COUNTS) * (options.get("max_count", np.inf) >= COUNTS)
    table /= table.sum(axis=1, keepdims=True)
    zero = special.expit(params.get("zero:Intercept", -np.inf))
    table = (1 - zero) * table + zero * (COUNTS == 0)
    return np.add.reduceat(table, COUNTS[: options.get("censored", len(COUNTS)) + 1], axis=1)


@pytest.mark.parametrize(
    ("y", "family", "options", "max_count"),
    [
        (POISSON, "poisson", {}, None),
        (SPREAD, "negbin", {}, None),
        (SPREAD, "negbin", {}, 5),
        (SPREAD, "negbin", {"fixed": {"x": 0.4}}, 60),
        (POISSON, "poisson", {"censored": 4}, None),
        (POISSON, "poisson", {"censored": 30}, None),
        (POISSON, "poisson", {"min_count": 1, "max_count": 5}, None),
        (POISSON * (np.arange(300) % 4 > 0), "poisson", {"inflation": "~ 1"}, None),
        (RNG.binomial(6, MEAN / MEAN.max() / 2 + 0.2), "negbin", {}, None),  # on the boundary r = inf
    ],
)
def test_the_statistic_has_the_information_of_every_count(y, family, options, max_count):
    seen = (y >= options.get("min_count", 0)) & (y <= options.get("max_count", np.inf))
    x, y = X[seen], y[seen]
    fit = jwc.fit("y ~ x", {"x": x, "y": y}, family, **options)
    test, free = fit.goodness_of_fit(max_count), fit.bse.dropna().index
    starts, table = test.cells.index.to_numpy(), mass(fit.params, x, options)

    def flat(values):
        return mass(dict(fit.params) | dict(zip(free, values, strict=True)), x, options).ravel()

    slopes = approx_fprime(fit.params[free].to_numpy(), flat, centered=True).reshape(*table.shape, -1)
    information = np.einsum("rki,rkj,rk->ij", slopes, slopes, 1 / np.maximum(table, 1e-200))
    chances, moves = np.add.reduceat(table, starts, axis=1), np.add.reduceat(slopes, starts, axis=1).sum(axis=0)
    expected = chances.sum(axis=0)
    variance = np.diag(expected) - chances.T @ chances - moves @ np.linalg.solve(information, moves.T)
    scaled = (np.histogram(y, [*starts, np.inf])[0] - expected) / np.sqrt(expected)
    inverse = np.linalg.pinv(variance / np.sqrt(np.outer(expected, expected)), rcond=1e-3, hermitian=True)
    assert test.statistic == pytest.approx(scaled @ inverse @ scaled, rel=1e-4)


def test_clusters_of_copies_tell_no_more_than_their_rows():
    """Without the correction, five copies of each row would make the statistic five times as large."""
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(60):
        data = {"x": X.repeat(5), "y": rng.poisson(MEAN).repeat(5)}
        fit = jwc.fit("y ~ x", data, "poisson", cluster=np.arange(1500) // 5)
        pvalues.append(fit.goodness_of_fit(6).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    assert (
        jwc.fit("y ~ x", {"x": X, "y": SPREAD}, "poisson", cluster=np.arange(300) // 5).goodness_of_fit().pvalue < 0.01
    )


def test_too_few_clusters_are_refused():
    with pytest.warns(jwc.FitWarning, match="only 4 clusters"):
        fit = jwc.fit("y ~ x", {"x": X, "y": POISSON}, "poisson", cluster=np.arange(300) % 4)
    with pytest.raises(ValueError, match="10 clusters or more"):
        fit.goodness_of_fit()
