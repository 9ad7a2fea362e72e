import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jwc
from tests.data import FORMULA, design, fitted, simulate


def test_replicates_are_optima_of_their_resampled_rows_whatever_the_chunk_size():
    data, fit = fitted("weibull")
    boot = fit.bootstrap(300, seed=4)
    assert boot.converged.all()
    for replicate in (0, 7, 299):
        copies = boot.weights(replicate).astype(int)
        alone = jwc.fit(FORMULA, data.loc[copies.index.repeat(copies)], time="t")
        assert alone.nobs == len(data)
        assert (abs(alone.params - boot.params.loc[replicate]) < 1e-4 * fit.bse).all()
        assert boot.llf[replicate] == pytest.approx(alone.llf, abs=1e-6)
    np.testing.assert_allclose(fit.bootstrap(11, seed=4, chunk_size=1).params, boot.params[:11], rtol=1e-6)
    np.testing.assert_allclose(boot.bse, fit.bse, rtol=0.15)
    assert not np.allclose(fit.bootstrap(11, seed=5).params, boot.params[:11])


def test_replicates_reach_and_leave_the_boundary():
    data, fit = fitted("negbin", 1.0)
    boot = fit.bootstrap(40, chunk_size=1)
    on_boundary = np.isinf(boot.params["r"])
    assert boot.converged.all()
    for replicate in (on_boundary.idxmax(), on_boundary.idxmin()):
        alone = jwc.fit(FORMULA, data, "negbin", time="t", weights=boot.weights(replicate))
        assert alone.params.tolist() == pytest.approx(boot.params.loc[replicate].tolist(), rel=1e-4)
    assert 0 < on_boundary.sum() < 40
    assert (boot.bse["r"], boot.conf_int().loc["r", 1]) == (np.inf, np.inf)


def test_replicates_that_miss_a_rare_level_say_so():
    data = simulate().assign(rare=lambda d: d.index == d["y"].idxmax())
    with pytest.warns(jwc.FitWarning, match="replicates did not converge"):
        boot = jwc.fit("y ~ x + rare", data, "poisson").bootstrap(24)
    drawn = [boot.weights(i)[data["rare"]].item() > 0 for i in range(24)]
    assert boot.converged.tolist() == drawn
    assert set(boot.status) == {"CONVERGED", "UNBOUNDED"}
    assert np.isfinite(boot.bse).all()


def test_cluster_bootstrap_matches_the_cluster_sandwich():
    data = simulate(rows=300)
    data = data.loc[data.index.repeat(5)].rename_axis("person").reset_index()
    clustered = jwc.fit(FORMULA, data, "poisson", cluster="person")
    boot = clustered.bootstrap(400)
    assert boot.weights(0).groupby(data["person"]).nunique().eq(1).all()
    np.testing.assert_allclose(boot.bse, clustered.bse, rtol=0.15)
    later = jwc.fit(FORMULA, data, "poisson").bootstrap(8, cluster=data["person"])
    np.testing.assert_allclose(later.params, boot.params[:8], rtol=1e-6)


@pytest.mark.slow
def test_parametric_bootstrap_follows_the_model_and_not_the_data():
    _, fit = fitted("poisson", 3.0)
    np.testing.assert_allclose(fit.bootstrap(400, method="parametric").bse, fit.bse, rtol=0.15)
    assert (fit.bootstrap(100).bse < 0.7 * fit.bse).all()


def test_bootstrap_intervals_match_scipy():
    y = np.random.default_rng(0).negative_binomial(0.7, 0.2, 80)
    boot = jwc.fit("y ~ 1", {"y": y}, "poisson").bootstrap(2000)

    class Replicates:
        bootstrap_distribution = boot.params["Intercept"].to_numpy()

    for method in ("percentile", "basic", "bca"):
        peer = stats.bootstrap(
            (y,), lambda y, axis: np.log(y.mean(axis)), n_resamples=0, bootstrap_result=Replicates, method=method
        )
        np.testing.assert_allclose(
            boot.conf_int(method=method).iloc[0], peer.confidence_interval, atol=4e-3 if method == "bca" else 1e-9
        )
    assert "2,000 of 2,000" in str(boot.summary())


def test_progress_is_shown_on_request_only(capsys):
    fit = fitted("poisson")[1]
    fit.bootstrap(8)
    assert not capsys.readouterr().err
    fit.bootstrap(8, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


def test_profile_intervals(x64):
    data, fit = fitted("weibull")
    ends, drop = fit.conf_int(method="profile", params=["x", "shape"]), stats.chi2.ppf(0.95, 1) / 2
    for end in ends.loc["x"]:
        assert fit.llf - jwc.fit("y ~ g", data, time="t", offset=end * data["x"]).llf == pytest.approx(drop, abs=1e-4)
    for end in ends.loc["shape"]:

        def loss(p, end=end):
            return -float(jwc.WeibullCount(np.exp(design(data) @ p), end, data["t"]).logpmf(data["y"]).sum())

        assert fit.llf + optimize.minimize(loss, fit.params[:4], tol=1e-3).fun == pytest.approx(drop, abs=1e-3)
    assert (ends[0] < fit.params[ends.index]).all()
    assert (ends[1] > fit.params[ends.index]).all()


def test_the_profile_of_r_reaches_its_boundary():
    data, fit = fitted("negbin")
    lower, upper = fit.conf_int(method="profile", params="r").iloc[0]
    peer = sm.GLM(data["y"], design(data), sm.families.NegativeBinomial(alpha=1 / lower), exposure=data["t"]).fit()
    assert upper == np.inf
    assert fit.llf - peer.llf == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-4)


def test_influence_is_the_slope_in_a_rows_weight():
    data, fit = fitted("weibull")
    moved = [jwc.fit(FORMULA, data, time="t", weights=1 + step * (data.index == 5)).params for step in (0.01, -0.01)]
    np.testing.assert_allclose(fit.influence().loc[5], (moved[0] - moved[1]) / 0.02, rtol=1e-4)


def test_summary():
    data, fit = fitted("weibull")
    text = " ".join(str(fit.summary()).split())
    assert f"{np.exp(fit.params['x']):.4f}" in text
    assert all(words in text for words in ("hazard ratio", "test of shape = 1", "underdispersed"))
    hostile = jwc.fit(FORMULA, data.replace({"b": "b<script>\x1b[31m[bold]"}), "poisson").summary()
    assert "<script>" not in hostile._repr_html_()
    assert "&lt;script&gt;" in hostile._repr_html_()
    assert "\x1b" not in str(hostile)
    assert "[bold]" in str(hostile)


@pytest.mark.parametrize(
    ("shape", "r", "verdict"),
    [
        (2.5, 1.0, "It is both"),
        (1.5, None, "It is just Weibull"),
        (1, 1.5, "It is heterogeneity"),
        (1, None, "It is neither"),
        (1, 20, "cannot tell"),
    ],
)
def test_compare_answers_the_papers_question(shape, r, verdict):
    table = jwc.compare(FORMULA, simulate(shape, r), time="t")
    assert verdict in table.verdict
    assert table["aic"].is_monotonic_increasing
    assert len(table) == 5
    tests = table.tests.set_index(["null", "alternative"])
    gain = {name: 2 * (fit.llf - table.fits["poisson"].llf) for name, fit in table.fits.items()}
    assert tests.loc[("poisson", "weibull"), "pvalue"] == pytest.approx(stats.chi2.sf(gain["weibull"], 1))
    halved = 1 if table.fits["negbin"].boundary else stats.chi2.sf(gain["negbin"], 1) / 2
    assert tests.loc[("poisson", "negbin"), "pvalue"] == pytest.approx(halved)
    assert verdict in " ".join(str(table).split())
    assert type(table[["aic"]]) is pd.DataFrame
