"""Tables and columns as they come."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from jwc._formulas import Formula, as_frame, column_names

DAYS = [dt.date(1970, 1, 2), dt.date(1971, 1, 1)]
TABLE = {"x": [1.5, 2.5], "g": ["b", "a"], "d": DAYS, "unused": [0, 0]}


def learn(values, text="0 + v"):
    frame = pd.DataFrame({"v": values})
    return Formula(text, ["v"]).learn(frame)


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        TABLE | {"x": np.array([[1.5], [2.5]])},
        pd.DataFrame(TABLE, index=["r", "r"]),
        pl.DataFrame(TABLE),
        pl.DataFrame(TABLE).cast({"g": pl.Categorical, "x": pl.Decimal(5, 1)}).lazy(),
        pa.table(TABLE),
        pa.record_batch(TABLE),
        pa.table(TABLE).to_pandas(types_mapper=pd.ArrowDtype),
        np.array(
            list(zip(*TABLE.values(), strict=True)), [("x", ">f8"), ("g", "S1"), ("d", "M8[D]"), ("unused", "i4")]
        ),
    ],
)
def test_tables(data):
    assert column_names(data) == list(TABLE)
    formula = Formula("x + g + d", column_names(data))
    frame = as_frame(data, formula.variables)
    assert list(frame) == ["x", "g", "d"]
    assert_array_equal(formula.learn(frame)[1], [[1, 1.5, 1, 1], [1, 2.5, 0, 365]])
    assert as_frame(data, []).shape == (2, 0)


def test_bad_tables():
    frame = pd.DataFrame([[1, 2, 3]], columns=["a", "a", 7], index=["r"])
    assert as_frame(frame, ["7"]).to_dict() == {"7": {"r": 3}}
    for data, message in [
        (frame, "more than one column named 'a'"),
        ({"b": [1]}, "no column 'a'"),
        ({"a": [1], "7": [1, 2]}, "differ in length"),
        ({"a": np.ones((2, 2)), "7": [1, 2]}, "one value a row"),
        ({"a": pd.Series([1]), "7": pd.Series([1], index=[4])}, "different indexes"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_frame(data, ["a", "7"])
    with pytest.raises(TypeError, match="not ndarray"):
        as_frame(np.ones((2, 2)))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.Series([1, 2.5], dtype=object), [1, 2.5]),
        ([Decimal("1.5"), Decimal(2)], [1.5, 2]),
        (pd.Series([True, False], dtype=object), [1, 0]),
        (pd.array([True, False], dtype="boolean"), [1, 0]),
        (pd.array([1, 2], dtype="Int8"), [1, 2]),
        (pd.array([1, 2], dtype="float32[pyarrow]"), [1, 2]),
        (pd.arrays.SparseArray([0, 2]), [0, 2]),
        (DAYS, [1, 365]),
        (["1970-01-02", "1971-01-01 12:00"], [1, 365.5]),
        (pd.to_datetime(["1970-01-02 06:00+06:00"]), [1]),
        (pd.Series([dt.datetime(1970, 1, 2, 12, tzinfo=dt.UTC), DAYS[1]], dtype=object), [1.5, 365]),
        (pd.PeriodIndex(["1970-02"], freq="M"), [31]),
        (pd.to_timedelta([36], unit="h"), [1.5]),
        (pd.Series([dt.timedelta(hours=6)], dtype=object), [0.25]),
    ],
)
def test_numeric_columns(values, expected):
    design, matrix = learn(values)
    assert design.columns == ("v",)
    assert_array_equal(matrix[:, 0], expected)
    gap = pd.DataFrame({"v": values}).reindex([0, 99])
    assert_array_equal(design.matrix(gap)[:, 0], [expected[0], np.nan])


def test_dates_in_expressions_and_as_levels():
    assert_array_equal(learn(DAYS, "0 + I(v > '1970-06-01') + center(v)")[1], [[0, -182], [1, 182]])
    design, _ = learn(pd.to_datetime(DAYS), "C(v)")
    assert_array_equal(design.matrix(pd.DataFrame({"v": DAYS[1:]})), [[1, 1]])


def test_small_integers_do_not_overflow():
    assert_array_equal(learn(np.array([100], np.int8), "0 + I(v * v)")[1], [[10_000]])


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (pd.array(["z", "a"], dtype="string"), ("a", "z")),
        (pd.Categorical(["a", "z"], categories=["z", "m", "a"]), ("z", "a")),
        (pd.Categorical([2, 1]), (1, 2)),
        (pd.Categorical(["2", "1"]), ("1", "2")),
        (as_frame(pl.DataFrame({"v": ["a", "z"]}, schema={"v": pl.Enum(["z", "m", "a"])}))["v"], ("z", "a")),
        (pd.arrays.ArrowExtensionArray(pa.array(["z", "a"]).dictionary_encode()), ("z", "a")),
        (["1960-64", "1965-69"], ("1960-64", "1965-69")),
        (["none", "1", "many"], ("1", "many", "none")),
    ],
)
def test_factor_columns(values, levels):
    assert learn(values)[0].levels == {"v": levels}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2.5, "n/a", 4], "'n/a' at row 2"),
        (["1", "2.5", "n/a", "4"], "'n/a' at row 2"),
        (["?", "?", "?", "1,5", "2,5"], "'\\?' at row 0"),
        (["2020-01-01", "2020-01-02", "soon"], "'soon' at row 2"),
        (["soon", "2020-01-01", "2020-01-02"], "'soon' at row 0"),
        (["1", "2"], "numbers as text"),
    ],
)
def test_stray_words(values, message):
    with pytest.raises(ValueError, match=message + r".*C\(v\)"):
        learn(values)
    assert len(learn(values, "C(v)")[0].levels["v"]) == len(set(values))
