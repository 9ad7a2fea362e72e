from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from jwc._cli.files import read_table

readstat = pytest.importorskip("pyreadstat")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=["dta 114", "dta 117", "dta 118", "sav", "zsav"])
def column(request, tmp_path):
    def column(values, labels, **options):
        frame, path = pd.DataFrame({"v": values}), tmp_path / "t"
        if request.param.startswith("dta"):
            frame.to_stata(path, write_index=False, value_labels={"v": labels}, version=int(request.param[4:]))
        else:
            readstat.write_sav(frame, path, variable_value_labels={"v": labels}, compress=request.param == "zsav")
        return read_table(path, **options)["v"]

    return column


def test_labels_are_levels_in_the_order_of_their_codes(column):
    values = column([10, 2, np.nan, 1], {10: "high", 2: "mid", 1: "low", 7: "unused"})
    pd.testing.assert_extension_array_equal(
        values.array, pd.Categorical(["high", "mid", None, "low"], ["low", "mid", "high"])
    )


def test_codes_are_never_merged(column):
    assert column([1, 2, 3], {1: "other", 2: "other", 3: "a"}).tolist() == ["other (1)", "other (2)", "a"]
    assert column([1, 2], {1: "2"}, factors=["v"]).tolist() == ["2 (1)", "2 (2)"]


def test_a_count_stays_a_number(column):
    assert column([0, 5], {0: "none", 5: "5 or more"}, numbers=["V", "absent"]).tolist() == [0, 5]
    assert column([0, 1, 2], {0: "0", 1: "1", 2: "2 or more"}).tolist() == [0, 1, 2]
    with pytest.warns(UserWarning, match="2 is labelled '3 to 5'"):
        column([0, 2], {0: "none", 2: "3 to 5"}, numbers=["v"])


def test_partly_labelled(column):
    with pytest.warns(UserWarning, match="99 is labelled 'refused'.*--factor"):
        assert column([30, 99], {99: "refused"}).tolist() == [30, 99]
    assert column([30, 99], {99: "refused"}, factors=["v"]).tolist() == ["30", "refused"]
    assert column([30.5, 40], {99: "refused"}).tolist() == [30.5, 40]


def test_missing_codes(tmp_path):
    frame = pd.DataFrame({"y": [1, 98, 99], "g": [1, 9, 1], "s": ["m", "x", "f"]})
    labels = {"g": {1: "yes", 9: "refused"}, "s": {"m": "male", "f": "female"}}
    missing = {"y": [{"lo": 98, "hi": 99}], "g": [9], "s": ["x"]}
    readstat.write_sav(frame, tmp_path / "spss", variable_value_labels=labels, missing_ranges=missing)
    found = read_table(tmp_path / "spss").astype(object).fillna("-").to_dict("list")
    assert found == {"y": [1, "-", "-"], "g": ["yes", "-", "yes"], "s": ["male", "-", "female"]}

    frame, labels = pd.DataFrame({"g": [1, "a", "z"]}), {"g": {1: "yes", "a": "refused"}}
    readstat.write_dta(frame, tmp_path / "stata", variable_value_labels=labels, missing_user_values={"g": ["a", "z"]})
    assert read_table(tmp_path / "stata")["g"].astype(object).fillna("-").tolist() == ["yes", "-", "-"]


def test_dates(tmp_path):
    day, moment = datetime(2024, 2, 1), datetime(1955, 2, 1, 10, 30, 7)
    frame = pd.DataFrame({"day": [day, None], "moment": [moment, None]}).astype("M8[us]")
    frame.to_stata(tmp_path / "stata", write_index=False, convert_dates={"day": "td", "moment": "tc"})
    readstat.write_sav(frame, tmp_path / "spss", variable_format={"day": "EDATE10"})
    for name in ("stata", "spss"):
        pd.testing.assert_frame_equal(read_table(tmp_path / name).reset_index(drop=True), frame)
        assert read_table(tmp_path / name, factors=["day"])["day"].cat.categories.tolist() == ["2024-02-01"]
    readstat.write_dta(pd.DataFrame({"day": [366]}), tmp_path / "own", variable_format={"day": "%tdDD/NN/CCYY"})
    assert read_table(tmp_path / "own")["day"].tolist() == [datetime(1961, 1, 1)]


@pytest.mark.parametrize("version", [114, 117])
def test_old_stata_does_not_name_its_encoding(tmp_path, version):
    pd.DataFrame({"town": ["Köln"]}).to_stata(tmp_path / "t", write_index=False, version=version)
    with pytest.warns(UserWarning, match="cp1252.*--encoding"):
        assert read_table(tmp_path / "t")["town"].tolist() == ["Köln"]
    assert read_table(tmp_path / "t", encoding="cp1251")["town"].tolist() == ["Kцln"]


@pytest.mark.parametrize("write", [readstat.write_dta, readstat.write_sav])
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.9])
def test_a_file_cut_short(tmp_path, write, kept):
    path = tmp_path / "t"
    write(pd.DataFrame({"y": np.arange(1000.0)}), path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut short"):
        read_table(path)
