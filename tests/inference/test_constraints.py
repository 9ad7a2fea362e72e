"""The forms of a Wald test's hypothesis, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jwc

RNG = np.random.default_rng(0)
NAMES = ["const", "x", "z", "xz", "e", "x-z", "a b", "I(x ** 2)", "g[T.1, 2]", "k=3", "2020"]
X = pd.DataFrame(RNG.normal(size=(300, len(NAMES))), columns=NAMES).assign(const=1.0)
Y = RNG.poisson(np.exp(0.5 + 0.3 * X["x"] + 0.2 * X["z"]))
ROWS = np.eye(len(NAMES))


@pytest.fixture(scope="module")
def fit():
    return jwc.fit_arrays(Y, X, "poisson")


@pytest.fixture(scope="module")
def peer():
    return sm.Poisson(Y, X).fit(disp=0)


@pytest.mark.parametrize(
    "hypothesis",
    [
        *("x = z = 0.3", "0.3 = x = z", "x = z = e = xz", "x = 0.3 = z, e", "(x = 0.3), (z = 0)", "x, z", "x + z"),
        *("x = 1e-3", "x = 3E-1", "e = 1e+0 * z", "x = .25", "x = 007 / 20", "x + 1 = z + 1.2", "x + 0.1"),
        *("-x = -0.3", "x = +0.3", "x - -z = 0.5", "2 * -x = z", "-(x - z) / 2 = 0.1", "x / 2 / 3 = 0.05"),
        *("x - z - e = 0", "x - (z - e) = 0", "(1 + 2) * (x - 0.1) = z * 2", "1 / 2 * x = 0.1"),
        *("x-z = 0.1", "x - z = 0.1", "a b = I(x ** 2)", "g[T.1, 2] = 0, k=3 = 0.1"),
        ["x = z = 0.3", "e"],
        {"x": 0.3, "a b": 0},
        {1: 0.3, -1: 0.1},
        ROWS[1],
        ROWS[1:3].tolist(),
        (ROWS[1], 0.3),
        (ROWS[1:3], [0.3, 0.1]),
        (ROWS[1:3], [[0.3], [0.1]]),
        (ROWS[1:3], None),
    ],
    ids=lambda hypothesis: hypothesis if isinstance(hypothesis, str) else type(hypothesis).__name__,
)
def test_a_hypothesis_means_what_it_does_in_statsmodels(fit, peer, hypothesis):
    right = peer.wald_test(hypothesis, scalar=True)
    assert fit.wald_test(hypothesis) == pytest.approx((right.statistic, right.df_denom, right.pvalue), rel=1e-5)


def test_forms_that_statsmodels_lacks(fit, peer):
    for hypothesis, same in (
        ("`2020` = `a b`", ROWS[-1] - ROWS[6]),
        (("x = 0.3", "z"), "x = 0.3, z"),
        (pd.DataFrame({"z": [1], "x": [-2]}), "z = 2 * x"),
    ):
        assert fit.wald_test(hypothesis).statistic == pytest.approx(peer.wald_test(same, scalar=True).statistic, 1e-5)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        *((text, "linear") for text in ("x * z = 0", "1 / x = 2", "x ** 2 = 1", "x ^ 2", "x > 0", "x z", "2(x)", "")),
        *((text, "no parameter") for text in ("y = 0", "2x = 1", "x = nan", "x = 1_0", "x = 0.3.1", {"y": 0})),
        ("x / 0 = 1", "divides by 0"),
        ("x = 1e999", "linear"),
        ("x = 0,3", "says nothing"),
        ("x = 0 = 1", "says nothing"),
        ("x = 2020", "both a number and a parameter"),
        ({"x": "a"}, "finite number"),
        (("x", 0.3), "a pair"),
        ((ROWS[1:3], [1, 2, 3]), "q must"),
        ((ROWS[1:3] * [[1], [0]], [0, 1]), "all 0"),
        (pd.Series(ROWS[1], NAMES[::-1]), "labelled"),
    ],
)
def test_hypotheses_that_cannot_be_read(fit, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        fit.wald_test(hypothesis)


@pytest.mark.parametrize(
    ("lines", "same"),
    [
        *((f"x = 0.3{gap}z = 0.1", "x = 0.3, z = 0.1") for gap in ("\n", "\r\n", "\r", "\n\n", ",\n")),
        ("\nx\n(z - e)\n", "x, z - e"),
        ("x = 0.3,\n-z = 0.1,\n", "x = 0.3, -z = 0.1"),
        *((text, "x - z = 0.1") for text in ("x -\nz = 0.1", "x\n  - z\n  = 0.1", "(x\n-z) =\n0.1")),
        ("x = z\n  + e\nxz = 0", "x = z + e, xz = 0"),
        ("x = (z\n- e) = 0.1", "x = z - e = 0.1"),
    ],
)
def test_a_hypothesis_on_several_lines(fit, lines, same):
    assert fit.wald_test(lines) == fit.wald_test(same)


@pytest.mark.parametrize(
    "lines",
    [
        *("x = 0\n-z = 0.2", "x = 0\r\n- z = 0.2", "x = 0\n+ (z) = 0.2", "(x = 0\n- z = 0.2)", "x = 0\n- z\n= 0.2"),
        *("x = 0\n-z", "x\n-z = 0.2", "x = 0\n\n- z"),
    ],
)
def test_a_line_that_may_start_an_equation_or_continue_one(fit, lines):
    with pytest.raises(ValueError, match="End the line before it with a comma"):
        fit.wald_test(lines)
