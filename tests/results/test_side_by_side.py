import pytest
import statsmodels.formula.api as smf

import jwc
from tests.data import FORMULA, fitted


def test_cells_are_those_of_statsmodels():
    data, fit = fitted("poisson")
    peer = smf.poisson(FORMULA, data, exposure=data["t"]).fit(disp=0)
    table = jwc.table({"small": jwc.fit("y ~ x", data, "poisson", time="t"), "large": fit})
    assert list(table.index) == ["Intercept", "x", "g[T.b]", "g[T.c]", "Observations", "Log-likelihood", "AIC"]
    assert table.loc["g[T.b]"].tolist() == ["", f"{peer.params['g[T.b]']:.3f} ({peer.bse['g[T.b]']:.3f})"]
    assert table["large"].iloc[-3:].tolist() == ["1,500", f"{peer.llf:.2f}", f"{peer.aic:.2f}"]
    lower, upper = peer.conf_int(0.1).loc["x"]
    intervals = jwc.table([fit], "interval", alpha=0.1, digits=2)
    assert intervals.loc["x", "(1)"] == f"{peer.params['x']:.2f} [{lower:.2f}, {upper:.2f}]"
    assert "g[T.b]" in table.to_html()


def test_notes_of_scales_and_rows():
    (data, poisson), weibull = fitted("poisson"), fitted("weibull")[1]
    table = jwc.table([poisson, weibull])
    assert table.iloc[-1].tolist() == ["log rate ratio", "log hazard ratio"]
    assert not any("rows" in label for label in table.index)
    other = jwc.fit(FORMULA, data.assign(y=data["y"] + (data.index == 0)), "poisson", time="t")
    assert jwc.table([poisson, other, poisson]).iloc[-1].tolist() == ["data 1", "data 2", "data 1"]
    negbin = jwc.table([poisson, fitted("negbin")[1]])
    assert (negbin.index[-1], negbin.loc["r", "(2)"]) == ("AIC", "inf (boundary)")


def test_a_tiny_coefficient_keeps_its_digits():
    data, fit = fitted("poisson")
    scaled = jwc.fit(FORMULA, data.assign(x=data["x"] * 1e6), "poisson", time="t")
    assert jwc.table(scaled).loc["x", "(1)"].startswith(f"{fit.params['x'] / 1e6:.1e} (")


@pytest.mark.parametrize(("fits", "error"), [({}, ValueError), ("fit", ValueError), ({"a": 3}, TypeError)])
def test_only_fits_are_taken(fits, error):
    with pytest.raises(error, match="fits"):
        jwc.table(fits)
