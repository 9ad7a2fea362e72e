"""Which fits `lr_test` takes as nested, and its degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import jwc

RNG = np.random.default_rng(0)
ROW = np.arange(240)
DATA = pd.DataFrame({"x": RNG.normal(size=240), "z": RNG.normal(size=240), "window": RNG.uniform(0.5, 2, 240)})
DATA = DATA.assign(unit=ROW // 12, region=ROW // 48, week=ROW % 4, shift=RNG.integers(3, size=240), match=ROW // 2)
DATA["y"] = RNG.poisson(np.exp(1 + 0.3 * DATA["x"]))
# Two units have only zeros, and `local` varies in one of those alone.
SPARSE = DATA.assign(y=DATA["y"] * (DATA["unit"] > 1), local=DATA["z"] * (DATA["unit"] == 0))


def poisson(formula, data=DATA, **options):
    return jwc.fit(formula, data, "poisson", **options)


def by_dummies(large, small, data=DATA, offset=None):
    big, little = (
        smf.glm(formula, data, family=sm.families.Poisson(), offset=own).fit()
        for formula, own in ((large, None), (small, offset))
    )
    gain, df = 2 * (big.llf - little.llf), big.df_model - little.df_model
    return pytest.approx((gain, df, stats.chi2.sf(gain, df)), rel=1e-5)


def reloaded(fit, folder):
    fit.save(folder / "model.json")
    return jwc.load(folder / "model.json")


@pytest.mark.filterwarnings("ignore::jwc.FitWarning", "ignore:.*rank-deficient")
@pytest.mark.parametrize(
    ("terms", "large", "small"),
    [
        ("x", ["unit"], []),
        ("x", ["unit"], ["region"]),
        ("x + local", ["unit"], ["region"]),
        ("x", ["unit", "week"], ["week"]),
        ("x", ["unit", "region", "shift"], ["region", "shift"]),
    ],
)
def test_absorbed_factors_count_as_their_dummies(terms, large, small):
    formulas = [" + ".join([f"y ~ {terms}", *(f"C({name})" for name in own)]) for own in (large, small)]
    right = by_dummies(*formulas, SPARSE)
    for big in (poisson(f"y ~ {terms}", SPARSE, absorb=large), poisson(formulas[0], SPARSE)):
        for little in (poisson(f"y ~ {terms}", SPARSE, absorb=small or None), poisson(formulas[1], SPARSE)):
            assert big.lr_test(little) == right


def test_an_offset_that_the_larger_design_spans():
    right = by_dummies(
        "y ~ x + log_window", "y ~ x", DATA.assign(log_window=np.log(DATA["window"])), np.log(DATA.window)
    )
    large = poisson("y ~ x + np.log(window)")
    assert large.lr_test(poisson("y ~ x", time="window")) == right
    assert large.lr_test(poisson("y ~ x", offset=np.log(DATA["window"]))) == right
    held = poisson("y ~ x + z", fixed={"z": 0.1})
    assert poisson("y ~ x + z").lr_test(held) == by_dummies("y ~ x + z", "y ~ x", offset=0.1 * DATA["z"])


def test_a_window_is_an_offset_only_at_shape_1():
    offset = np.log(DATA["window"])
    large = jwc.fit("y ~ x + z", DATA, time="window")
    assert large.lr_test(poisson("y ~ x", offset=offset)).df == 2
    with pytest.raises(ValueError, match="windows, offsets"):
        large.lr_test(jwc.fit("y ~ x", DATA, offset=offset))


@pytest.mark.parametrize(
    ("large", "small", "message"),
    [
        ({}, {"time": "window"}, "windows, offsets"),
        ({"offset": "window"}, {}, "windows, offsets"),
        ({"time": "window"}, {"time": "window", "data": DATA.assign(window=DATA["window"] ** 2)}, "windows"),
        ({"fixed": {"x": 0.3}}, {}, "cannot make all"),
        ({"absorb": "unit"}, {"absorb": "week"}, "absorbs a factor"),
        ({"absorb": "unit"}, {"absorb": "unit", "data": DATA.assign(unit=DATA["week"])}, "absorbs a factor"),
        ({"formula": "y ~ x + z + week + unit"}, {"absorb": "week"}, "absorbs a factor"),
        ({}, {"formula": "y ~ I(1e9 + window)"}, "cannot make all"),
        ({"censored": 4}, {}, "censoring"),
    ],
)
def test_fits_that_are_refused(large, small, message):
    with pytest.raises(ValueError, match=message):
        poisson(**{"formula": "y ~ x + z"} | large).lr_test(poisson(**{"formula": "y ~ x"} | small))


def test_groups_are_compared_by_their_rows():
    large = jwc.fit("y ~ x + z", DATA, "negbin", groups="unit")
    assert large.lr_test(jwc.fit("y ~ x", DATA, "negbin", groups=100 - DATA["unit"])).df == 1
    with pytest.raises(ValueError, match="their groups differ"):
        large.lr_test(jwc.fit("y ~ x", DATA.assign(unit=ROW % 20), "negbin", groups="unit"))


def test_a_loaded_panel_reads_the_other_fits_rows(tmp_path):
    data = DATA.assign(y=DATA["y"] * (1 + DATA["unit"] % 2)).sample(frac=1, random_state=0)
    large, small = (jwc.fit(formula, data, "negbin", groups="unit") for formula in ("y ~ x + z", "y ~ I(2 * x)"))
    assert large.lr_test(reloaded(small, tmp_path))[:2] == pytest.approx((2 * (large.llf - small.llf), 1))


def test_rows_are_matched_by_their_labels():
    shuffled = DATA.sample(frac=1, random_state=0)
    assert poisson("y ~ x + z").lr_test(poisson("y ~ x", shuffled)) == by_dummies("y ~ x + z", "y ~ x")
    with pytest.raises(ValueError, match="different orders"):
        poisson("y ~ x + z").lr_test(poisson("y ~ x", shuffled.reset_index()))


def test_loaded_models(tmp_path):
    large, small = poisson("y ~ x", SPARSE, absorb="unit"), poisson("y ~ x", SPARSE, absorb="region")
    assert large.lr_test(reloaded(small, tmp_path)) == by_dummies("y ~ x + C(unit)", "y ~ x + C(region)", SPARSE)
    with pytest.raises(ValueError, match="different values"):
        large.lr_test(reloaded(poisson("y ~ x", SPARSE.assign(x=SPARSE["z"])), tmp_path))
    large = reloaded(large, tmp_path)
    assert large.lr_test(reloaded(poisson("y ~ x", SPARSE), tmp_path)) == by_dummies("y ~ x + C(unit)", "y ~ x", SPARSE)
    for other in (small, poisson("y ~ x", SPARSE, time="window"), poisson("y ~ z", SPARSE)):
        with pytest.raises(ValueError, match="without the rows"):
            large.lr_test(reloaded(other, tmp_path))


def test_a_warning_where_the_chi_square_law_fails():
    with pytest.warns(jwc.FitWarning, match="too few rows or events"):
        poisson("y ~ x", DATA.assign(y=DATA["y"] // 4), absorb="match").lr_test(
            poisson("y ~ x", DATA.assign(y=DATA["y"] // 4))
        )
    data = DATA.assign(y=np.random.default_rng(1).negative_binomial(3, 0.4, 240) * (ROW % 5 > 0))
    with pytest.warns(jwc.FitWarning, match="upper bound"):
        test = jwc.fit("y ~ x", data, "negbin", inflation="~ 1").lr_test(poisson("y ~ x", data))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean(), abs=0)
    with pytest.warns(jwc.FitWarning, match="mean nothing under the null"):
        poisson("y ~ x", data, inflation="~ x").lr_test(poisson("y ~ x", data))
    with pytest.warns(jwc.FitWarning, match="use wald_test"):
        poisson("y ~ x + z", cluster="unit").lr_test(poisson("y ~ x"))


def test_compare_gives_no_likelihood_ratio_p_values_under_clusters():
    with pytest.warns(jwc.FitWarning, match="independent"):
        table = jwc.compare("y ~ x", DATA, ["poisson", "negbin"], cluster="unit")
    assert table.tests["pvalue"].isna().tolist() == [True]
    assert "no verdict" in str(table)
