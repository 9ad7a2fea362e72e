"""Labels that look like numbers."""

from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jwc._data.columns import codes, find_labels
from jwc._formulas import Formula, as_frame
from jwc._formulas.levels import encode

LONG = 2**60


@pytest.mark.parametrize(
    ("known", "label", "place"),
    [
        ([2, 1], "1", 1),
        ([2, 1], "1.0", 1),
        ([2.5, 1.1], "1.1", 1),
        ([False, True], "TRUE", 1),
        (["2", "1"], 1.0, 1),
        (["02", "01"], 1, 1),
        ([-LONG, -LONG - 1], str(-LONG - 1), 1),
        ([2, 1], "01", -1),
        ([2, 1000], "1e3", -1),
        ([2, 1000], "1_000", -1),
        ([2.5, 1.1], "1.10", -1),
        (["2", "1"], "01", -1),
        (["2", "1000"], "1e3", -1),
        ([2, LONG + 1], float(LONG), -1),
    ],
)
def test_text_is_a_number_only_in_its_plain_spelling(known, label, place):
    assert find_labels("group", pd.Index(known), pd.Index([label])).tolist() == [place]
    if place < 0:
        with pytest.raises(ValueError, match="unseen level"):
            encode(pd.Series([label]), known)
    else:
        assert encode(pd.Series([label]), known).tolist() == [place]


def test_a_number_with_two_spellings_is_refused():
    with pytest.raises(ValueError, match="could be any of '01', '1'"):
        find_labels("group", pd.Index(["01", "1"]), pd.Index([1]))


@pytest.mark.parametrize("table", [dict, pa.table, pl.DataFrame])
@pytest.mark.parametrize("kind", [int, Decimal])
def test_long_identifiers_stay_apart_beside_a_missing_one(table, kind):
    frame = as_frame(table({"id": [kind(LONG), kind(LONG + 1), None]}))
    assert codes("cluster", "id", frame, frame.index)[0].tolist() == [0, 1, -1]
    assert Formula("C(id)", ["id"]).learn(frame[:2])[0].levels == {"id": (LONG, LONG + 1)}
