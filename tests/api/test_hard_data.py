"""Data as it comes: the right result, or a message that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jwc
from tests.data import FORMULA, assert_same_fit, design, fitted, simulate

DATA = simulate()


def poisson(formula, data, **options):
    return jwc.fit(formula, data, "poisson", **options)


def changed(column, row, value):
    return DATA.assign(
        **{column: DATA[column].astype(object if isinstance(value, str) else float).mask(DATA.index == row, value)}
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed("y", 7, -1), {}, "count column 'y' must be a whole number.*row 7 is -1"),
        (changed("y", 8, 1.5), {}, "'y'.*row 8 is 1.5"),
        (changed("y", 9, np.inf), {}, "'y'.*row 9 is inf"),
        (changed("y", 9, "two"), {}, "'y' must hold numbers.*row 9 is 'two'"),
        (changed("y", 3, 100_001), {}, "up to 100,000.*row 3.*gamma families have no limit"),
        (changed("x", 4, np.inf), {}, "x.*row 4"),
        (changed("t", 5, -1), {"time": "t"}, "time column 't'.*row 5"),
        (changed("t", 5, 0).assign(y=2), {"time": "t"}, "time column 't' is 0.*row 5 is 2"),
        (changed("t", 6, np.inf), {"weights": "t"}, "weights column 't'.*row 6"),
        (changed("t", 6, -np.inf), {"offset": "t"}, "offset column 't'.*row 6"),
        (DATA, {"weights": np.ones(3)}, "weights has 3 rows.*1,500"),
        (DATA, {"weights": np.zeros(1500)}, "no rows are left"),
        (DATA, {"time": "tt"}, "no column 'tt'"),
        (DATA.drop(columns="x"), {}, "no column 'x'"),
        (DATA[:0], {}, "no rows"),
        (DATA, {"family": "weibul"}, "unknown family 'weibul'.*Did you mean 'weibull'"),
        (DATA.assign(y=0), {}, "all counts in 'y' are zero"),
        (DATA.assign(y=3), {}, "all counts in 'y' are equal"),
        (DATA.drop_duplicates("g"), {"family": "poisson"}, r"more columns \(4\) than there are rows \(3\)"),
        (DATA, {"r": "~ x"}, "weibull family has no r"),
        (DATA, {"family": "lognormal", "shape": "~ x"}, "has no shape"),
        (DATA, {"family": "burr", "shape": "~ x"}, "one shape for all rows"),
        (DATA, {"inflation": "~ 1", "hurdle": "~ 1"}, "choose one"),
        (DATA, {"inflation": "~ 1", "min_count": 1}, "has no zeros"),
        (DATA.assign(y=DATA["y"] + 1), {"hurdle": "~ 1"}, "no count in 'y' is zero"),
        (DATA, {"min_count": 1}, "at least min_count=1, but row"),
        (DATA, {"groups": "id"}, "weibull family has none"),
        (DATA, {"family": "negbin", "groups": "id", "hurdle": "~ 1"}, "cannot be combined"),
        (DATA, {"family": "negbin", "groups": "id", "weights": "t"}, "weights must be the same within"),
        (DATA, {"family": "negbin", "groups": "id", "r": "~ x"}, "covariates of r must be the same.*row 1 differs"),
        (DATA, {"cluster": ["id", "g", "t"]}, "cluster takes one column or two"),
        (DATA, {"family": "negbin", "r": "~ offset(t)"}, "pass offset="),
        (DATA, {"pairs": "id"}, "two rows, but 0 has 5"),
        (DATA, {"cov_type": "cluster"}, "go together"),
        (DATA, {"censored": 0}, "censored must be"),
        (DATA, {"distributed": True}, "initialize"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        jwc.fit(FORMULA, data, **options)


def test_mistakes_in_arrays_are_named():
    X = design(DATA)
    with pytest.raises(ValueError, match=r"has 10 rows.*1,500"):
        jwc.fit_arrays(DATA["y"][:10], X)
    X[12, 1] = -np.inf
    with pytest.raises(ValueError, match="'x1' must be finite, but row 12"):
        jwc.fit_arrays(DATA["y"], X)


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: d.to_dict("list"), pd.DataFrame.convert_dtypes]
)
def test_other_frames(convert):
    fit = poisson(FORMULA, convert(DATA), time="t")
    assert_same_fit(fit, fitted("poisson")[1])
    np.testing.assert_allclose(fit.predict(convert(DATA)), fit.predict())


@pytest.mark.parametrize(("shift", "scale"), [(1e5, 1), (0, 1e-8), (2000, 10), (1.7e9, 1e3), (0, 1e12)])
def test_covariates_of_any_size(shift, scale):
    plain, fit = fitted("weibull")[1], jwc.fit(FORMULA, DATA.assign(x=shift + scale * DATA["x"]), time="t")
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(
        scale * np.array([fit.params["x"], fit.bse["x"]]), [plain.params["x"], plain.bse["x"]], rtol=1e-6
    )


def test_dates_and_years():
    days = (1000 * DATA["x"]).round()
    dated = poisson("y ~ x", DATA.assign(x=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, unit="D")))
    plain = poisson("y ~ x", DATA.assign(x=days))
    assert dated.params["x"] == pytest.approx(plain.params["x"], rel=1e-8)
    assert dated.marginal_effects()["effect"]["x"] == pytest.approx(plain.marginal_effects()["effect"]["x"], rel=1e-6)
    cubic = "y ~ x + I(x**2) + I(x**3)"
    assert poisson(cubic, DATA.assign(x=2000 + 10 * DATA["x"])).llf == pytest.approx(poisson(cubic, DATA).llf, abs=1e-5)


def test_whole_floats_and_a_column_vector():
    fit = jwc.fit_arrays(DATA[["y"]].to_numpy(float), design(DATA), "poisson", time=DATA["t"])
    assert_same_fit(fit, fitted("poisson")[1])


def test_collinear_columns_are_named_and_left_out():
    with pytest.warns(jwc.FitWarning, match=r"twice \(collinear with Intercept, x\)"):
        fit = poisson("y ~ x + twice + g", DATA.assign(twice=2 * DATA["x"] + 1), time="t")
    plain = fitted("poisson")[1]
    assert (fit.aliased, fit.aic) == (["twice"], pytest.approx(plain.aic))
    assert np.isnan([fit.params["twice"], fit.bse["twice"]]).all()
    np.testing.assert_allclose(fit.predict(DATA.assign(twice=2 * DATA["x"] + 1)), plain.predict())


def test_an_empty_cell():
    data = DATA.assign(a=DATA["x"] > 0, b=DATA["t"] > 1).query("not (a and b)")
    with pytest.warns(jwc.FitWarning, match="empty cell"):
        fit = poisson("y ~ a * b", data)
    np.testing.assert_allclose(fit.predict(data), data.groupby(["a", "b"])["y"].transform("mean"))
    with pytest.warns(jwc.FitWarning, match="row 0 needs the coefficient"):
        fit.predict({"a": True, "b": True})


@pytest.mark.parametrize("family", ["poisson", "weibull"])
def test_separation(family):
    with pytest.warns(jwc.FitWarning, match=r"no finite estimate of d\. Separation"):
        fit = jwc.fit("y ~ d", {"y": [0, 0, 1, 3], "d": [1, 1, 0, 0]}, family)
    assert not fit.converged
    assert np.isnan(fit.bse["d"])
    with pytest.raises(ValueError, match="converged fit"):
        fit.bootstrap(5)


def test_separation_leaves_the_other_estimates_right():
    data = DATA.assign(y=DATA["y"] * (DATA["g"] != "c"))
    with pytest.warns(jwc.FitWarning, match=r"estimate of g\[T.c\]\. Separation"):
        fit = poisson(FORMULA, data)
    rest = poisson(FORMULA, data[data["g"] != "c"])
    np.testing.assert_allclose([fit.params[:3], fit.bse[:3]], [rest.params, rest.bse], rtol=1e-5)


@pytest.mark.parametrize("y", [[1, 1, 1, 4, 4, 4], [2, 3, 2, 3, 3, 2], [0, 1, 0, 1, 1, 0]])
def test_counts_too_regular_for_any_shape(y):
    with pytest.warns(jwc.FitWarning, match="did not converge.*shape"):
        fit = jwc.fit("y ~ d", {"y": y, "d": [0, 0, 0, 1, 1, 1]})
    assert not fit.converged


def test_equal_counts_have_a_poisson_fit():
    assert poisson("y ~ 1", DATA.assign(y=3)).params["Intercept"] == pytest.approx(np.log(3))


@pytest.mark.parametrize("index", [np.arange(1500)[::-1], np.zeros(1500), [f"r{i}" for i in range(1500)]])
def test_missing_values_are_dropped_and_counted_under_any_index(index):
    data = DATA.assign(w=1.0 + DATA.index % 3).astype({"y": float, "id": float})
    for row, column in enumerate(["y", "x", "g", "t", "w", "id"]):
        data.loc[10 * row, column] = np.nan
    clean = poisson(FORMULA, data.dropna(), time="t", weights="w", cluster="id")
    data = data.set_axis(index)
    fit = poisson(FORMULA, data, time=data["t"].to_numpy(), weights=data["w"], cluster="id")
    assert_same_fit(fit, clean)
    assert fit.n_dropped == 6
    assert "missing values: 6" in " ".join(str(fit.summary()).split())
    assert fit.predict().index.equals(data.dropna().index)


def test_a_series_is_aligned_by_its_labels():
    assert_same_fit(poisson(FORMULA, DATA, time=DATA["t"].sample(frac=1, random_state=0)), fitted("poisson")[1])


def test_zero_weights_and_empty_windows_add_nothing():
    extra = DATA[:20].assign(y=[0] * 10 + [14] * 10, t=[0] * 10 + [1] * 10, w=[1] * 10 + [0] * 10, g="new")
    fit = jwc.fit(FORMULA, pd.concat([extra, DATA.assign(w=1)]), time="t", weights="w")
    assert_same_fit(fit, fitted("weibull")[1])
    assert (fit.nobs, fit.n_dropped) == (1500, 0)


def test_a_level_that_only_the_faintest_weights_inform():
    data = DATA.sort_values("g").assign(w=np.geomspace(1, 1e-12, 1500))
    fit = poisson("y ~ g", data, weights="w")
    means = (data["y"] * data["w"]).groupby(data["g"]).sum() / data.groupby("g")["w"].sum()
    assert fit.converged
    np.testing.assert_allclose(fit.predict({"g": list("abc")}), means, rtol=1e-4)


def test_a_covariate_may_share_a_parameters_name():
    fit = jwc.fit("y ~ shape + g", DATA.rename(columns={"x": "shape"}), time="t")
    assert fit.params[["rate:shape", "shape"]].tolist() == pytest.approx(
        fitted("weibull")[1].params[["x", "shape"]].tolist()
    )


def test_later_changes_to_the_data_do_not_reach_the_fit():
    y, X = DATA["y"].to_numpy(float, copy=True), design(DATA)
    fit = jwc.fit_arrays(y, X, "poisson")
    before = fit.residuals()
    y[:], X[:] = 0, 0
    np.testing.assert_array_equal(fit.residuals(), before)
