import copy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import jwc
from tests.cli import samples
from tests.data import FORMULA, design, fitted, simulate


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def _words(ax):
    return " ".join(" ".join(text.get_text() for text in ax.texts).split())


def _band(ax):
    """The places along a filled band, and its two edges there."""
    edges = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    return edges.index.to_numpy(), edges.to_numpy()


def _bars(ax):
    return np.array(ax.collections[0].get_segments())


def _poisson_means(formula, data, new, alpha=0.05):
    """By statsmodels: [row, the mean and the ends of its interval]."""
    found = smf.poisson(formula, data, exposure=data["t"]).fit(disp=0).get_prediction(new, exposure=new["t"].to_numpy())
    return np.column_stack([found.predicted, found.conf_int(alpha=alpha)])


def test_the_rootograms_bars_hang_from_the_expected_frequencies():
    fit = fitted("poisson")[1]
    bars, table = jwc.plots.rootogram(fit, 4).patches, fit.frequencies(4)
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in bars], table["observed"])
    np.testing.assert_allclose([(bar.get_y() + bar.get_height()) ** 2 for bar in bars], table["expected"])


def test_the_qq_plot_of_a_right_model_is_near_the_diagonal():
    x, y = jwc.plots.qq(fitted("weibull")[1]).lines[-1].get_data()
    assert len(x) == 1500
    assert abs(x - y)[50:-50].max() < 0.2


def test_the_hazard_is_the_weibulls():
    fit = fitted("weibull")[1]
    gaps, hazard = jwc.plots.hazard(fit, {"x": 0.0, "g": "a", "t": 2.0}).lines[0].get_data()
    shape = fit.params["shape"]
    np.testing.assert_allclose(hazard, np.exp(fit.params["Intercept"]) * shape * gaps ** (shape - 1), rtol=1e-9)


def test_bootstrap_histograms_hold_every_replicate_even_at_infinite_r():
    figure = jwc.plots.bootstrap(fitted("negbin", 1.0)[1].bootstrap(20, chunk_size=1), ["x", "r"])
    assert [ax.get_xlabel() for ax in figure.axes] == ["x", "1 / r"]
    assert [sum(bar.get_height() for bar in ax.patches) for ax in figure.axes] == [20, 20]


def test_the_papers_figures_carry_the_exact_variances():
    labels = [ax.get_legend().get_texts()[0].get_text() for ax in jwc.plots.paper_figures().axes]
    assert labels == ["Weibull, variance 1.17", "Weibull, variance 3.63"]


def test_the_rootogram_clears_its_frame_and_names_the_whole_model():
    data = simulate()
    ax = jwc.plots.rootogram(jwc.fit(FORMULA, data, "poisson", hurdle="~ 1", max_count=15))
    assert ax.get_ylim()[0] < min(bar.get_y() for bar in ax.patches) - 0.5
    assert ax.get_title() == "hurdle truncated poisson"


def test_the_hazard_at_shape_0_is_explained():
    counts = np.random.default_rng(0).negative_binomial(0.3, 0.3, 1500)
    assert "shape = 0" in _words(jwc.plots.hazard(jwc.fit("y ~ 1", {"y": counts})))
    assert not _words(jwc.plots.hazard(fitted("weibull")[1]))


@pytest.mark.parametrize(("weight_type", "size"), [("frequency", 300), ("sampling", 100)])
def test_the_qq_band_is_that_of_sorted_normal_draws(weight_type, size):
    fit = jwc.fit("y ~ x", simulate(rows=100).assign(w=3), "poisson", weights="w", weight_type=weight_type)
    ax = jwc.plots.qq(fit)
    (along, edges), normal = _band(ax), ax.lines[-1].get_xdata()
    assert len(normal) == size
    draws = np.sort(np.random.default_rng(0).normal(size=(4000, size)))
    inside = (draws > np.interp(normal, along, edges[:, 0])) & (draws < np.interp(normal, along, edges[:, 1]))
    assert abs(inside.mean(axis=0) - 0.95).max() < 0.015


def test_the_qq_band_widens_with_unequal_sampling_weights():
    rng = np.random.default_rng(0)
    data = simulate(rows=400).assign(w=rng.lognormal(5, 0.8, 400))
    along, edges = _band(jwc.plots.qq(jwc.fit("y ~ x", data, "poisson", weights="w", weight_type="sampling")))
    medians = np.quantile(rng.normal(size=(400, 4000)), 0.5, axis=0, weights=data["w"], method="inverted_cdf")
    np.testing.assert_allclose(np.ptp(edges[abs(along).argmin()]), np.ptp(np.quantile(medians, [0.025, 0.975])), 0.08)


@pytest.fixture(scope="module")
def absorbed():
    data = simulate().assign(id=lambda d: d["id"] // 20, z=lambda d: d["id"] % 4)
    data["y"] *= data["id"] > 1
    with pytest.warns(jwc.FitWarning, match="absorbed"):
        return data, jwc.fit("y ~ x + z", data, "poisson", time="t", absorb="id")


def test_the_qq_plot_leaves_out_levels_that_were_set_aside(absorbed):
    ax = jwc.plots.qq(absorbed[1])
    assert len(ax.lines[-1].get_xdata()) == 1300
    assert "200 rows" in _words(ax)


def test_an_effect_is_statsmodels_prediction_at_typical_values():
    data, fit = fitted("poisson")
    typical = {"x": np.quantile(data["x"], 0.5, method="inverted_cdf"), "g": data["g"].mode()[0]}
    typical["t"] = np.quantile(data["t"], 0.5, method="inverted_cdf")
    ax = jwc.plots.effect(fit, "x", alpha=0.2)
    (x, edges), mean = _band(ax), ax.lines[0].get_ydata()
    assert (x[0], x[-1]) == (data["x"].min(), data["x"].max())
    expected = _poisson_means(FORMULA, data, pd.DataFrame(typical | {"x": x}), 0.2)
    np.testing.assert_allclose(np.column_stack([mean, edges]), expected, rtol=1e-6)
    assert _words(ax) == f"80% confidence interval. Held at t={typical['t']:.4g}, g={typical['g']}."

    ax = jwc.plots.effect(fit, "g")
    expected = _poisson_means(FORMULA, data, pd.DataFrame(typical | {"g": list("abc")}))
    np.testing.assert_allclose(np.column_stack([ax.lines[0].get_ydata(), _bars(ax)[..., 1]]), expected, rtol=1e-6)
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abc")


def test_an_effect_moves_a_window_that_is_the_covariate_and_follows_dates():
    data = simulate().assign(days=np.arange(1500.0), day=pd.date_range("2020", periods=1500))
    fit, formula = jwc.fit("y ~ t + day", data, "poisson", time="t"), "y ~ t + days"
    t, mean = jwc.plots.effect(fit, "t").lines[0].get_data()
    np.testing.assert_allclose(mean, _poisson_means(formula, data, pd.DataFrame({"t": t, "days": 749}))[:, 0], 1e-6)
    day, mean = jwc.plots.effect(fit, "day", data.assign(t=2.0)).lines[0].get_data()
    new = pd.DataFrame({"t": 2.0, "days": (day - data["day"][0].to_numpy()) / np.timedelta64(1, "D")})
    np.testing.assert_allclose(mean, _poisson_means(formula, data, new)[:, 0], rtol=1e-6)


def test_an_effect_of_arrays_moves_the_covariate_in_every_matrix_and_heeds_weights():
    data = simulate().assign(w=lambda d: np.where(d["g"] == "c", 4, 1))
    X = design(data)
    fit = jwc.fit_arrays(data["y"].to_numpy(), X, "poisson", weights=data["w"].to_numpy(), hurdle=X[:, :2])
    x, mean = jwc.plots.effect(fit, "x1").lines[0].get_data()
    b = fit.params
    rate, zero = np.exp(b["const"] + b["x1"] * x + b["x3"]), stats.logistic.cdf(b["zero:const"] + b["zero:x1"] * x)
    np.testing.assert_allclose(mean, (1 - zero) * rate / -np.expm1(-rate), rtol=1e-8)


def test_an_effect_with_absorbed_levels_is_that_of_dummies_and_loses_its_band_when_loaded(absorbed, tmp_path):
    data, fit = absorbed
    ax, kept = jwc.plots.effect(fit, "x"), data[data["id"] > 1]
    level, (x, edges) = fit.effects["id"][2:].sort_values().index[6], _band(ax)
    assert f"z={level % 4}, id={level}." in _words(ax)
    new = pd.DataFrame({"x": x, "id": level, "t": np.quantile(kept["t"], 0.5, method="inverted_cdf")})
    expected = _poisson_means("y ~ x + C(id)", kept, new)
    np.testing.assert_allclose(edges, expected[:, 1:], rtol=1e-5)

    fit.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="without data="):
        jwc.plots.effect(jwc.load(tmp_path / "fit.json"), "x")
    with pytest.warns(jwc.FitWarning, match="no confidence interval"):
        ax = jwc.plots.effect(jwc.load(tmp_path / "fit.json"), "x", data)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected[:, 0], rtol=1e-6)


def test_an_effect_that_cannot_be_drawn_is_refused(absorbed):
    data, fit = absorbed
    for variable, rows, message in (
        ("z", None, "its own effect is unknown"),
        ("id", None, "fit.effects"),
        ("xx", None, "covariate"),
        ("x", data.assign(x=1.0), "one value"),
        ("x", data.assign(t=np.nan), "no row is usable"),
    ):
        with pytest.raises(ValueError, match=message):
            jwc.plots.effect(fit, variable, rows)
    assert not plt.get_fignums()


def test_the_forest_plot_has_statsmodels_rate_ratios():
    data, fit = fitted("poisson")
    ax, expected = jwc.plots.ratios(fit, 0.1), smf.poisson(FORMULA, data, exposure=data["t"]).fit(disp=0)
    names = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), np.exp(expected.params[names]), rtol=1e-6)
    np.testing.assert_allclose(_bars(ax)[..., 0], np.exp(expected.conf_int(0.1).loc[names]), rtol=1e-6)
    assert (len(names), ax.get_xscale(), ax.lines[0].get_xdata()[0]) == (3, "log", 1)
    assert jwc.plots.ratios(fitted("weibull")[1]).get_xlabel().startswith("hazard ratio")
    with pytest.raises(ValueError, match="no covariates"):
        jwc.plots.ratios(jwc.fit("y ~ 1", data, "poisson"))


def test_fixed_aliased_and_partly_estimated_parameters_are_marked():
    data = simulate(rows=200).assign(twice=lambda d: 2 * d["x"], rare=lambda d: d.index == d["y"].argmax())
    with pytest.warns(jwc.FitWarning):
        fit = jwc.fit("y ~ x + twice + t + rare", data, "poisson", fixed={"t": 1.0})
        boot = fit.bootstrap(20, chunk_size=1)
    names = [label.get_text() for label in jwc.plots.ratios(fit).get_yticklabels()]
    assert names == ["x", "twice (aliased)", "t (fixed)", "rare"]
    figure, seen = jwc.plots.bootstrap(boot), sum(boot.weights(i)[data["y"].argmax()] > 0 for i in range(20))
    assert [ax.get_xlabel() for ax in figure.axes] == ["Intercept", "x", "rare"]
    assert [ax.get_title() for ax in figure.axes] == ["", "", f"{seen} of 20 replicates"]
    assert len(figure.legends[0].get_texts()) == 3
    words = [_words(ax) for ax in jwc.plots.bootstrap(boot, ["t", "twice"]).axes]
    assert words == ["fixed at 1", "no replicate has an estimate"]
    with pytest.raises(ValueError, match="parameter"):
        jwc.plots.bootstrap(boot, ["shape"])


def test_the_caterpillar_shows_each_levels_mode_in_order():
    fit = samples.fitted("mixed")
    for term, ax in (("Intercept", jwc.plots.random_effects(fit)), ("x", jwc.plots.random_effects(fit, "site", "x"))):
        table = fit.random_effects["site"].sort_values(term)
        assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
        np.testing.assert_allclose(ax.lines[0].get_xdata(), table[term])
        np.testing.assert_allclose(_bars(ax)[..., 0].T, stats.norm.interval(0.95, table[term], table[f"sd:{term}"]))
    for arguments, words in (
        ((fit, "sit"), "site"),
        ((fit, "site", "sd:x"), "term"),
        (fitted("poisson")[1:], "no ran"),
    ):
        with pytest.raises(ValueError, match=words):
            jwc.plots.random_effects(*arguments)


def test_a_caterpillar_of_many_levels_shows_their_ranks():
    fit = copy.copy(samples.fitted("mixed"))
    fit.random_effects = {"site": pd.DataFrame({"Intercept": np.linspace(1, -1, 5000), "sd:Intercept": 0.3})}
    ax = jwc.plots.random_effects(fit)
    assert len(_bars(ax)) == 5000 and len(ax.get_yticks()) < 12 and "5,000 levels" in ax.get_ylabel()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["aged", "sequence", "events", "mixed"])
def test_the_hazard_needs_only_the_law_of_the_gaps(kind):
    fit = samples.fitted(kind)
    rate, shape = np.exp(fit.params["Intercept"]), fit.params.get("shape", 1)
    gaps, hazard = jwc.plots.hazard(fit, {"x": [0.0], "channel": ["shop"]}).lines[0].get_data()
    np.testing.assert_allclose(hazard, rate * shape * gaps ** (shape - 1), 1e-6)
    assert np.isfinite(jwc.plots.hazard(fit).lines[0].get_ydata()).all()
    if kind == "events":  # which have no window to end the axis
        assert stats.weibull_min.cdf(gaps[-1], shape, scale=rate ** (-1 / shape)) == pytest.approx(0.92, abs=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("few_starts")
def test_each_class_has_its_own_hazard():
    fit = jwc.fit("y ~ x", samples.sites(), "weibull", groups="site", classes=2, shared="x")
    for name, line in zip(fit.shares.index, jwc.plots.hazard(fit, {"x": [1.0]}).lines, strict=True):
        rate, shape = np.exp(fit.params[f"{name}:Intercept"] + fit.params["x"]), fit.params[f"{name}:shape"]
        np.testing.assert_allclose(line.get_ydata(), rate * shape * line.get_xdata() ** (shape - 1), 1e-6)
    assert jwc.plots.hazard(fit).lines[1].get_label() == f"class 2 ({fit.shares['class2']:.0%})"


@pytest.mark.parametrize("kind", ["aged", pytest.param("sequence", marks=pytest.mark.slow), "mixed", "classes"])
def test_the_plots_of_counts_take_every_kind_of_window(kind):
    fit = samples.fitted(kind)
    x, mean = jwc.plots.effect(fit, "x").lines[0].get_data()
    age = np.sort(samples.sites()["waited"])[79] if kind == "aged" else None
    np.testing.assert_allclose(mean, fit.predict({"x": x}, age=age))
    assert len(jwc.plots.qq(fit).lines[1].get_ydata()) == fit.nobs
    assert sum(bar.get_height() ** 2 for bar in jwc.plots.rootogram(fit).patches) == pytest.approx(fit.nobs)
    assert jwc.plots.ratios(fit).lines[1].get_xdata() == pytest.approx(np.exp(fit.params["x"]))


def test_the_plots_of_counts_refuse_a_log_of_events():
    fit = samples.fitted("events")
    for plot in (jwc.plots.rootogram, lambda fit: jwc.plots.effect(fit, "channel")):
        with pytest.raises(ValueError, match="log of events: draw qq"):
            plot(fit)
    assert not plt.get_fignums() and len(_bars(jwc.plots.ratios(fit))) == 1


@pytest.mark.slow
def test_the_purchases_example_forecasts_better_with_weibull_gaps(shared, tmp_path, capsys):
    from examples import purchases

    purchases.main(shared / "data" / "grocery.csv", tmp_path / "plot.png")
    rows = {line.split()[0]: line.split()[-1] for line in capsys.readouterr().out.splitlines() if line}
    # These are the errors with exact times. A day is short beside the gaps, so rounding moves them little.
    assert [float(rows[family]) for family in purchases.FAMILIES] == pytest.approx([1.513, 1.370], abs=0.005)
    assert plt.imread(tmp_path / "plot.png").ndim == 3
