import datetime
import decimal
import gzip
import sys

import pandas as pd
import pytest

from jwc._cli.files import read_table

openpyxl = pytest.importorskip("openpyxl")
arrow = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")

CSV = "y,x,g,day,flag\n1,1.125,a,2024-02-01,TRUE\n2,,b,2024-02-02,FALSE\n"
TABLE = {
    "y": [1, 2],
    "x": [1.125, None],
    "g": ["a", "b"],
    "day": [datetime.date(2024, 2, 1), datetime.date(2024, 2, 2)],
    "flag": [True, False],
}


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "book")
        return tmp_path / "book"

    return workbook


@pytest.mark.parametrize("factors", [[], list(TABLE)])
def test_formats_agree(tmp_path, workbook, factors):
    (tmp_path / "text").write_text(CSV)
    parquet.write_table(arrow.table(TABLE), tmp_path / "columns")
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "columns").read_bytes()))
    book = workbook(notes=[["Read me"]], data=[["Title"], [], list(TABLE), *zip(*TABLE.values(), strict=True)])
    expected = read_table(tmp_path / "text", factors=factors)
    for path, name, lines in [(book, "line", [4, 5]), ("columns", "row", [1, 2]), ("packed", "row", [1, 2])]:
        frame = read_table(tmp_path / path, factors=factors)
        pd.testing.assert_frame_equal(frame, expected.set_axis(pd.Index(lines, name=name)))


def test_choice_of_sheet(workbook):
    path = workbook(First=[["y", "x"], [1, 2]], Second=[["y", "x"], [3, 4]])
    with pytest.raises(ValueError, match=r"'First', 'Second'.*--sheet"):
        read_table(path)
    with pytest.raises(ValueError, match="no sheet 'third'"):
        read_table(path, sheet="third")
    assert read_table(path, sheet="second")["y"].tolist() == read_table(path, sheet="3")["y"].tolist() == [3]


def test_true_numbers_among_text_keep_their_value(workbook):
    path = workbook(data=[["y", "x"], [1, 1.125], [2, "2.500"]])
    assert read_table(path, decimal=",")["x"].tolist() == [1.125, 2500]


@pytest.mark.parametrize(("cell", "message"), [("=1+1", "no stored result"), ("#DIV/0!", "not a number")])
def test_excel_cells_without_a_value(workbook, cell, message):
    path = workbook(data=[["y", "x"], [1, 2], [2, cell]])
    with pytest.raises(ValueError, match=f"line 3, column 'x'.*{message}"):
        read_table(path)
    assert read_table(path, columns=lambda names: ["y"])["y"].tolist() == [1, 2]


def test_parquet_folder(tmp_path):
    parquet.write_to_dataset(arrow.table({"y": [1, 2], "g": ["a", "b"]}), tmp_path, partition_cols=["g"])
    assert read_table(tmp_path).to_dict("list") == {"y": [1, 2], "g": ["a", "b"]}


def test_parquet_types(tmp_path):
    levels = pd.Categorical(["low"], ["low", "high"])
    parquet.write_table(arrow.table({"x": [decimal.Decimal("0.3")], "g": levels, "list": [[1]]}), tmp_path / "t")
    frame = read_table(tmp_path / "t", columns=lambda names: names[:2])
    assert (frame["x"].tolist(), frame["g"].cat.categories.tolist()) == ([0.3], ["low", "high"])
    with pytest.raises(ValueError, match="column 'list'"):
        read_table(tmp_path / "t")


@pytest.mark.parametrize(("data", "kind"), [(b"PK\x03\x04cut", "Excel"), (b"PAR1\x15cut", "Parquet")])
def test_damaged_file(tmp_path, data, kind):
    (tmp_path / "t").write_bytes(data)
    with pytest.raises(ValueError, match=kind):
        read_table(tmp_path / "t")


def test_absent_package(tmp_path, monkeypatch, workbook):
    (tmp_path / "parquet").write_bytes(b"PAR1\x15")
    (tmp_path / "spss").write_bytes(b"$FL2")
    book = workbook(data=[["y"], [1]])
    for path, package in [(book, "openpyxl"), ("parquet", "pyarrow"), ("spss", "pyreadstat")]:
        monkeypatch.setitem(sys.modules, package, None)
        with pytest.raises(ImportError, match=rf"{package}.*jwc\[files\]"):
            read_table(tmp_path / path)
