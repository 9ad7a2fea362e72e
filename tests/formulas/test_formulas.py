"""Formulas and their matrices, against formulaic, SciPy and values worked out by hand."""

import json
import math
import pickle
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from jwc._formulas import Design, Formula, products, required_names
from jwc._formulas.columns import quoted

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": rng.poisson(2, 60),
        "x": rng.uniform(1, 5, 60),
        "z": rng.normal(size=60),
        "k": rng.integers(1, 5, 60),
        "b": rng.random(60) < 0.5,
        "g": pd.Series(rng.choice(["a", "b", "c"], 60), dtype=object),
        "h": pd.Categorical(rng.choice(["lo", "hi"], 60), categories=["lo", "hi"]),
        "my x": rng.uniform(1, 2, 60),
    }
)
FORMULAS = [
    "1",
    "x + z + k + b + x",
    "g + x + h",
    "0 + x + g + h",
    "g * h * x",
    "g:h",
    "0 + g:h + x:z",
    "x:g + z",
    "g / x",
    "(x + z + h)**2 - x:z",
    "C(k) + C(b) + C(k // 2) + C(x > 3)",
    "C(g, Treatment('b')) * x",
    "C(g, contr.SAS) + C(k, contr.poly)",
    "C(g, Sum) * h + C(k, contr.helmert)",
    "0 + C(g, contr.diff) + C(k, contr.diff)",
    "C(g, levels=['c', 'a', 'b'])",
    "C(g, [[1, 0], [0, 2], [-1, -1]])",
    "scale(x) + center(z) + standardize(k) + scale(z, center=False)",
    "scale(np.log(x)):g + I(center(x) ** 2) + scale(center(z) ** 2)",
    "poly(x, 3) + poly(z, 2, raw=True) + poly(k)",
    "bs(x, df=5) + bs(z, knots=[0], degree=2):h + bs(k)",
    "bs(x, df=5, include_intercept=True)",
    "0 + bs(x, df=5, include_intercept=True) + g",
    "cr(x, df=4) + cc(z, df=4) + cr(k, df=3)",
    "cr(x, df=3, constraints='center') + cc(z, df=3, constraints='center')",
    "log(x) + np.sqrt(x) + I(x**2 - 1/x) + {z + 1} + np.round(z, 1) + np.clip(z, -1, 1)",
    "I((x > 2) & ~b) + I(g == 'a') + np.where(z > 0, np.log(x), 0) + np.isin(k, [1, 3])",
    "np.clip(z, 0, None) + np.clip(z, None, 1) + I(g.isin(['a', 'c'])) + I(z.abs() * np.pi)",
    "`my x` + np.log(`my x`) + Q('my x'):z",
]


def learn(text, frame=DATA, **context):
    return Formula(text, list(frame), context).learn(frame)


def reloaded(design):
    return Design.from_dict(json.loads(json.dumps(design.to_dict(), allow_nan=False, sort_keys=True)))


@pytest.mark.parametrize("text", FORMULAS)
def test_equals_formulaic_before_and_after_saving(text):
    design, matrix = learn(f"y ~ {text}")
    expected = formulaic.model_matrix(text, DATA, context={})
    assert design.columns == tuple(expected.columns)
    assert matrix.dtype == np.float64
    assert_allclose(matrix, expected.to_numpy(float), rtol=1e-12, atol=1e-13)
    for copy in (design, reloaded(design), pickle.loads(pickle.dumps(design))):
        assert copy == design
        assert copy.variables == design.variables
        assert_array_equal(copy.matrix(DATA), matrix)
        assert_allclose(copy.matrix(DATA.iloc[[7]]), matrix[[7]], atol=1e-14)
        assert copy.matrix(DATA.iloc[:0]).shape == (0, matrix.shape[1])


def test_transforms_on_new_rows():
    design, _ = learn("0 + scale(x) + bs(x, df=4)", pd.DataFrame({"x": [0.0, 1, 2, 3, 4]}))
    new = np.array([0.5, 3.5])
    spline = BSpline.design_matrix(new, [0, 0, 0, 0, 2, 4, 4, 4, 4], 3).toarray()[:, 1:]
    assert_allclose(reloaded(design).matrix(pd.DataFrame({"x": new})), np.c_[(new - 2) / 2.5**0.5, spline])


def test_sides_and_dot():
    formula = Formula("Q('y') ~ . - `my x` - g", list(DATA))
    assert (formula.response, formula.response_variables) == ("Q('y')", ("y",))
    assert formula.variables == ("x", "z", "k", "b", "h")
    assert Formula("y ~ .", ["a b", "y", "c"]).variables == ("a b", "c")
    assert Formula("~ x", ["x"]).response is Formula("x", ["x"]).response is None
    frame = pd.DataFrame({"a": [1, None, 3], "b": [1, 1, 1]}, index=[5, 5, 2])
    values = Formula("I(a + b) ~ 1", list(frame)).response_values(frame)
    assert_array_equal(values, [2, np.nan, 4])
    assert values.index.equals(frame.index)


@pytest.mark.parametrize("name", ["class", "a (b", "it's", "a~b", "Sepal.Length", "µg", "scale", "np", "a`b", "1", "C"])
def test_awkward_names(name):
    frame = pd.DataFrame({"y": [1, 2], name: [1.0, math.e]})
    text = "y ~ {0} + log({0}) + np.square({0})".format(quoted(name))
    assert required_names(text) == ["y", name]
    design, _ = learn(text, frame)
    assert_allclose(reloaded(design).matrix(frame), [[1, 1, 0, 1], [1, math.e, 1, math.e**2]])


def test_required_names():
    text = "y ~ log(x) + C(g, Treatment('x'), levels=['x']) + C(h, Sum) + bs(df, df=4) + I(a.b > 1e3) + w.clip(0) + ."
    assert required_names(text) == ["y", "x", "g", "h", "df", "a.b", "w"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ X", "no column 'X'. Did you mean 'x'"),
        ("y ~ log(`my  x`)", "Did you mean 'my x'"),
        ("y ~ . - gg", "no column 'gg'"),
        ("y ~ scael(x)", "no function 'scael'. Did you mean 'scale'"),
        ("y ~ x +", "Bad syntax"),
        ("y ~ I(x +)", "Bad syntax"),
        ("y ~ x | z", "Bad syntax"),
        ("y ~ x ~ z", "more than one"),
        ("y ~", "no right side"),
        ("y + k ~ x", "one column"),
        ("y - 1 ~ x", "one column"),
        ("y ~ I(x ^ 2)", "power is written"),
        ("y ~ I(x * 9**9**9)", "too large"),
        ("y ~ I(k == 'a')", "compared with"),
        ("y ~ log(g)", "Column 'g' must hold numbers"),
        ("y ~ poly(k, 4)", "distinct values"),
        ("y ~ cr(x, df=2)", "straight line"),
        ("y ~ bs(x, dof=4)", "bs takes"),
        ("y ~ scale(0 * x + 0.1)", "constant"),
        ("y ~ C(g, Treatment('q'))", "contrasts of"),
        ("y ~ C(g, levels=['a', 'b'])", "unseen level 'c'"),
    ],
)
def test_bad_formulas(text, message):
    with pytest.raises(ValueError, match=message):
        learn(text)


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "np.mean(x)", "lag(x)", "demean(x)", "cap(x)", "I(x / max(x))", "I(x * w)", "pd.cut(x, 3)"],
)
def test_terms_that_depend_on_other_rows(term):
    context = {"demean": lambda x: x - x.mean(), "cap": lambda x: x.clip(upper=x.quantile(0.99)), "pd": pd}
    with pytest.raises(ValueError, match=r"other rows.*center\(x\)"):
        learn(term, **context, w=np.arange(60.0))


def twice(x):
    return 2 * x


def test_own_functions_work_and_pickle_but_do_not_save():
    design, matrix = learn("0 + twice(center(x)) + pd.cut(x, [0, 3, 9])", twice=twice, pd=pd)
    assert_allclose(matrix, np.c_[2 * (DATA.x - DATA.x.mean()), DATA.x <= 3, DATA.x > 3])
    assert_array_equal(pickle.loads(pickle.dumps(design)).matrix(DATA[:1]), matrix[:1])
    with pytest.raises(ValueError, match=r"Cannot save the term twice\(center\(x\)\)"):
        design.to_dict()
    assert_allclose(learn("0 + scale(x)", scale=twice)[1][:, 0], 2 * DATA.x)


def test_constants_from_the_context_are_saved():
    context = {"c": -2, "cuts": np.array([2.0, 3.0]), "ref": "b", "numpy": np, "log": math.log, "x": 0, "C": 1}
    design, matrix = learn("I(c**k) + bs(x, knots=cuts) + C(g, Treatment(ref)) + numpy.exp(x) + log(x)", **context)
    expected = learn("I((-2)**k) + bs(x, knots=[2, 3]) + C(g, Treatment('b')) + exp(x) + log(x)")[1]
    assert_array_equal(matrix, expected)
    assert_array_equal(matrix[:, 1], (-2.0) ** DATA.k)
    assert_array_equal(reloaded(design).matrix(DATA), expected)
    assert design.levels == {"g": ("b", "a", "c")}


def test_missing_values_and_other_dtypes_at_prediction():
    design, _ = learn("x + g + C(k)")
    new = pd.DataFrame({"x": [2, None, 3], "g": pd.Categorical(["c", "new", "a"]), "k": [4.0, 1, 2]}, index=[0, 0, 0])
    expected = [[1, 2, 0, 1, 0, 0, 1], [np.nan] * 7, [1, 3, 0, 0, 1, 0, 0]]
    assert_array_equal(design.matrix(new), expected)
    assert_array_equal(design.matrix(new.assign(k=["4", "1", "2"])), expected)
    assert np.isnan(design.matrix(new.assign(x=None))).all()


@pytest.mark.parametrize(
    ("text", "change", "message"),
    [
        ("g", {"g": ["a", "q"]}, "'g' has the unseen level 'q' at line 9"),
        ("x", {"x": ["1", "two"]}, "'x' must hold numbers, but has the text 'two' at line 9"),
        ("x", {"x": pd.to_datetime(["2020-01-01"] * 2)}, "'x' must hold numbers"),
        ("x", {"x": [1, np.inf]}, "term x is inf at line 9"),
        ("log(x)", {"x": [1, 0]}, r"term log\(x\) is -inf at line 9"),
        ("bs(x, df=4)", {"x": [2, 70]}, "70.0 from column 'x' at line 9 is outside"),
        ("cr(x, df=4)", {"x": [2, 70]}, "70.0 from column 'x' at line 9 is outside"),
        ("x", {"X": [1, 2]}, "no column 'x'"),
    ],
)
def test_bad_new_rows(text, change, message):
    with pytest.raises(ValueError, match=message):
        learn(text)[0].matrix(pd.DataFrame(change, index=pd.Index([8, 9], name="line")))


def test_designs_too_large_for_memory(monkeypatch):
    monkeypatch.setattr(products, "memory", lambda: 10**8)
    frame = pd.DataFrame({"id": np.arange(9000), "a": np.arange(9000) % 100, "b": np.arange(9000) // 90})
    with pytest.raises(ValueError, match=r"C\(id\) makes 8,999 columns"):
        learn("C(id)", frame)
    with pytest.raises(ValueError, match=r"C\(a\):C\(b\) makes 9,801 columns"):
        learn("C(a) * C(b)", frame)


def test_many_rows():
    values = rng.normal(size=(40_000, 2))
    frame = pd.DataFrame(values, columns=["a", "b"], copy=False)
    assert_array_equal(learn("0 + a * b", frame)[1], np.c_[values, values.prod(axis=1)])
    with pytest.raises(ValueError, match="term b is inf at row 39000"):
        learn("a + b", frame.assign(b=np.where(frame.index < 39_000, 0, np.inf)))


def test_batches():
    ordered = DATA.sort_values(["g", "k"], ascending=False)
    read = []

    def batches():
        for start in (60, *range(0, 60, 7)):
            read.append(start)
            yield ordered[start : start + 7]

    def from_batches(text):
        read.clear()
        return Formula(text, list(DATA)).learn_batches(batches)

    text = "g * h + C(k) + bs(x, knots=[3], lower_bound=0, upper_bound=5)"
    assert from_batches(text).to_dict() == learn(text)[0].to_dict()
    text = "scale(x) + scale(center(z) ** 2)"
    assert_allclose(from_batches(text).matrix(DATA), learn(text)[1], atol=1e-13)
    from_batches("x + log(k)")
    assert read == [60, 0]
    from_batches("1")
    assert read == []
    with pytest.raises(ValueError, match="cannot be learnt in batches"):
        from_batches("poly(x, 2)")


def test_plain_sums_do_not_import_formulaic():
    code = """
import sys
sys.modules["formulaic"] = sys.modules["pyarrow"] = None
import polars as pl
from jwc._formulas.columns import quoted
from jwc._formulas import Formula, as_frame
frame = as_frame(pl.DataFrame({"y": [1, 2], "x": [3, 4], "g": ["a", "b"]}))
assert Formula("y ~ x + g", list(frame)).learn(frame)[1].tolist() == [[1, 3, 0], [1, 4, 1]]
"""
    subprocess.run([sys.executable, "-c", code], check=True)
