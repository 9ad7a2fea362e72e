import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.base.model import Results
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.numdiff import approx_fprime

import jwc
from jwc._cli import main
from jwc._results.training import Fitted
from tests.data import fitted, simulate

DATA = simulate().assign(h=np.tile(["u", "v", "v"], 500), w=np.tile([1, 2, 0, 3], 375), d=np.tile([0, 1], 750))
FORMULA = "y ~ g * h + x + I(x**2) + d"


def peer_means(peer, data, variable, values, weights=None):
    """The means as a function of statsmodels' coefficients, from its own predictions."""
    moved = [data.assign(**{variable: value}) for value in values]

    def means(params):
        at = Results(peer.model, params)
        return np.array([np.average(at.predict(own, exposure=own["t"]), weights=weights) for own in moved])

    return means


def delta(peer, function):
    slopes = np.atleast_2d(approx_fprime(peer.params.to_numpy(), function, centered=True))
    return function(peer.params.to_numpy()), np.sqrt(np.diag(slopes @ peer.cov_params().to_numpy() @ slopes.T))


def poisson_pair(**options):
    peer = smf.poisson(FORMULA, DATA, exposure=DATA["t"]).fit(disp=0, **options)
    return peer, jwc.fit(FORMULA, DATA, "poisson", time="t", cov_type="robust" if options else None)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}])
@pytest.mark.parametrize(("variable", "values"), [("g", None), ("x", [-1.0, 0.5]), ("d", None)])
def test_poisson_means_match_statsmodels(options, variable, values):
    peer, fit = poisson_pair(**options)
    table = fit.means(variable, values=values)
    assert (table.index.name, list(table.index)) == (variable, values or sorted(set(DATA[variable])))
    estimate, error = delta(peer, peer_means(peer, DATA, variable, table.index))
    np.testing.assert_allclose(table["estimate"], estimate, rtol=1e-6)
    np.testing.assert_allclose(table["se"], error, rtol=1e-3 if options else 1e-5)
    np.testing.assert_allclose(table["upper"], estimate * np.exp(1.959964 * table["se"] / estimate), rtol=1e-6)


@pytest.mark.parametrize(("scale", "link"), [("ratio", np.log), ("difference", np.positive)])
@pytest.mark.parametrize("adjust", ["holm", "bonferroni", "none"])
def test_contrasts_within_groups_match_statsmodels(scale, link, adjust):
    peer, fit = poisson_pair()
    table = fit.contrasts("g", by="h", scale=scale, adjust=adjust)
    assert list(table.index) == [(a, b, h) for h in "uv" for a, b in ("ba", "ca", "cb")]
    assert table.index.names == ["g", "against", "h"]
    groups = [peer_means(peer, DATA[DATA["h"] == h], "g", "abc") for h in "uv"]
    pairs = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
    value, error = delta(peer, lambda params: np.concatenate([pairs @ link(own(params)) for own in groups]))
    np.testing.assert_allclose(link(table["estimate"]), value, rtol=1e-5)
    np.testing.assert_allclose(link(table["lower"]), value - 1.959964 * error, rtol=1e-4)
    raw = 2 * stats.norm.sf(abs(value / error))
    expected = raw if adjust == "none" else multipletests(raw, method=adjust)[1]
    np.testing.assert_allclose(table["pvalue"], expected, rtol=1e-3)
    assert (adjust if adjust != "none" else "unadjusted") in str(table).lower()
    against = fit.contrasts("g", by="h", against="b", scale=scale)
    np.testing.assert_allclose(link(against.loc[("a", "b", "v"), "estimate"]), -value[3], rtol=1e-5)


def test_weights_count_as_rows():
    weighted = jwc.fit(FORMULA, DATA, "poisson", time="t", weights="w")
    repeated = jwc.fit(FORMULA, DATA.loc[DATA.index.repeat(DATA["w"])], "poisson", time="t")
    pd.testing.assert_frame_equal(weighted.means("g", by=["h", "d"]), repeated.means("g", by=["h", "d"]), rtol=1e-5)


def test_absorbed_effects_give_the_means_of_dummies():
    absorbed = jwc.fit("y ~ x + d", DATA, "poisson", time="t", absorb="g")
    dummies = jwc.fit("y ~ x + d + g", DATA, "poisson", time="t")
    pd.testing.assert_frame_equal(absorbed.means("d", by="g"), dummies.means("d", by="g"), rtol=1e-5)
    with pytest.raises(ValueError, match="absorbed"):
        absorbed.means("g")


def varied(seed=2):
    rng = np.random.default_rng(seed)
    frame = DATA.assign(site=np.arange(1500) // 15)
    rate = np.exp(0.6 + 0.3 * frame["x"] + 0.4 * frame["d"])
    return frame.assign(
        zeros=frame["y"] * (rng.random(1500) < 0.5 + 0.15 * frame["d"]),
        classes=rng.poisson(rate * rng.choice([0.4, 3], 1500)),
        mixed=rng.poisson(rate * np.exp(rng.normal(0, 0.5, 100))[frame["site"]]),
    )


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x + d", "weibull", {"shape": "~ d"}),
        ("zeros ~ x + d", "poisson", {"inflation": "~ d"}),
        ("classes ~ x + d", "poisson", {"classes": 2}),
        pytest.param("mixed ~ x + d + (1 | site)", "poisson", {}, marks=pytest.mark.slow),
    ],
)
def test_errors_match_the_bootstrap(formula, family, options):
    data = varied()
    fit = jwc.fit(formula, data, family, **options)
    draws = fit.bootstrap(200, seed=1).params.dropna().to_numpy()
    moved = [data.assign(d=value) for value in (0, 1)]
    record, means = fit._record, []
    for values in draws:
        at = jwc.Fit(Fitted(replace(record, values=values, factored=None)))
        means.append([at.predict(own).mean() for own in moved])
    table, ratio = fit.means("d"), fit.contrasts("d")
    np.testing.assert_allclose(table["estimate"], [fit.predict(own).mean() for own in moved], rtol=1e-9)
    # The deviation of 200 replicates has an error of 5%.
    np.testing.assert_allclose(table["se"], np.std(means, axis=0), rtol=0.2)
    np.testing.assert_allclose(ratio["se"], np.std([b / a for a, b in means]), rtol=0.2)


def test_a_mean_that_needs_an_aliased_coefficient_is_nan():
    data = DATA[(DATA["g"] != "c") | (DATA["h"] == "u")]
    with pytest.warns(jwc.FitWarning):
        fit = jwc.fit("y ~ g * h", data, "poisson")
    with pytest.warns(jwc.FitWarning, match="aliased"):
        table, contrasts = fit.means("g", by="h"), fit.contrasts("g", by="h", scale="difference")
    expected = data.groupby(["g", "h"])["y"].mean().reindex(table.index)
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-6)
    assert table.loc[("c", "v")].isna().all()
    assert contrasts.isna().all(axis=1).tolist() == [False] * 4 + [True] * 2


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.filterwarnings("ignore::jwc.FitWarning")
def test_a_level_of_zeros_has_no_error_and_leaves_the_others(level):
    data = DATA.assign(y=DATA["y"] * (DATA["g"] != level))
    fit = jwc.fit("y ~ g", data, "poisson")
    with pytest.warns(jwc.FitWarning, match="runs to 0"):
        table = fit.means("g")
    groups = data.groupby("g")["y"]
    np.testing.assert_allclose(table["estimate"], groups.mean(), rtol=1e-6)
    expected = np.sqrt(groups.mean() / groups.size()).replace(0, np.nan)
    np.testing.assert_allclose(table["se"], expected, rtol=1e-4)
    assert fit.contrasts("g")["pvalue"].isna().sum() == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "z"}, "z"),
        ({"variable": "x"}, "values="),
        ({"variable": "x", "values": [1, 1]}, "different"),
        ({"variable": "x", "values": [1, np.nan]}, "missing"),
        ({"variable": "x", "values": 1}, "two values"),
        ({"variable": "t", "values": [-1, 1]}, "negative"),
        ({"variable": "g", "values": ["a", "q"]}, "q"),
        ({"variable": "g", "by": "g"}, "both"),
        ({"variable": "g", "by": "nothing"}, "nothing"),
        ({"variable": "g", "against": "q"}, "against"),
        ({"variable": "g", "scale": "odds"}, "scale"),
        ({"variable": "g", "adjust": "tukey"}, "adjust"),
    ],
)
def test_bad_questions(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted("weibull")[1].contrasts(**arguments)


def test_the_plot_draws_the_table():
    import matplotlib.pyplot as plt

    fit = poisson_pair()[1]
    ax, table = jwc.plots.means(fit, "g", by="h"), fit.means("g", by="h")
    np.testing.assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines]), table["estimate"])
    assert [text.get_text() for text in (*ax.get_xticklabels(), *ax.get_legend().get_texts())] == list("abcuv")
    assert len(jwc.plots.means(fit, "x", values=[0, 1]).lines) == 1
    plt.close("all")


def test_the_command_line(tmp_path, capsys):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    fit, start = poisson_pair()[1], ["fit", str(tmp_path / "data.csv"), FORMULA, "--family", "poisson", "--time", "t"]
    asked = ["--means", "g", "--contrasts", "g", "--within", "h", "--against", "b"]
    assert main([*start, *asked, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["contrasts"][0]["at"] == {"g": "a", "against": "b", "h": "u"}
    assert [row["se"] for row in found["means"]] == pytest.approx(list(fit.means("g", by="h")["se"]))
    assert [row["pvalue"] for row in found["contrasts"]] == pytest.approx(list(fit.contrasts("g", "h", "b")["pvalue"]))
    assert main([*start, "--contrasts", "x", "--values", "-1", "1", "--differences"]) == 0
    expected = fit.contrasts("x", values=[-1, 1], scale="difference")["estimate"].iloc[0]
    assert f"{expected:.4f}" in capsys.readouterr().out.split("Holm")[1]
    assert main([*start, "--within", "h"]) != 0
    assert "--means" in capsys.readouterr().err
