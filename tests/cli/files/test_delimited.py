import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest

from jwc._cli.files import delimited, match_name, read_table

HEADER = "y,x,town\n"
ROWS = "0,-1.5,Köln\n3,1234.25,São Paulo\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture(params=[1, 60], ids=["short", "long"])
def copies(request):
    """Short and long files take different parsers."""
    return request.param


@pytest.fixture
def column(read, copies):
    def column(cells, delimiter="\t", **options):
        text = f"id{delimiter}v\n" + "".join(f"1{delimiter}{cell}\n" for cell in cells) * copies
        return read(text, **options)["v"].iloc[: len(cells)]

    return column


def continental(text):
    return text.replace(",", ";").replace(".", ",")


SAVES = {
    "clean": lambda text: text,
    "gzip": lambda text: gzip.compress(text.encode()),
    **{name: lambda text, name=name: text.encode(name) for name in ["utf-8-sig", "utf-16", "utf-32"]},
    **{name: lambda text, name=name: text.encode(name) for name in ["utf-16-le", "utf-16-be", "utf-32-le"]},
    "windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "old mac": lambda text: text.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons": continental,
    "declared": lambda text: "sep=;\n" + continental(text),
    "thousands": lambda text: text.replace("1234", '"1,234').replace(".25", '.25"'),
    "continental thousands": lambda text: continental(text).replace("1234", "1.234"),
    "spaced thousands": lambda text: text.replace("1234", "1\u202f234"),
    "padded": lambda text: text.replace(",", "\u00a0 , "),
    "quoted": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "blank rows": lambda text: text.replace("\n", "\n\n"),
    "empty rows": lambda text: text.replace("\n", "\n,,\n"),
    "empty columns": lambda text: "".join(f",{line},,\n" for line in text.splitlines()),
    "title": lambda text: "Visits, by town\nExported,2024-01-01\n\n" + text,
    "title of equal width": lambda text: "Visits, by town, all years\n\n" + text,
    "padded title": lambda text: "Visits,,\n" + text,
    "comment": lambda text: "# one, two, three, four\n" + text,
    "unicode": lambda text: text.replace("-", "\u2212").replace("ö", "o\u0308"),
}


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_ways_to_save_give_one_frame(read, save, copies):
    expected = pd.DataFrame({"y": [0, 3] * copies, "x": [-1.5, 1234.25] * copies})
    expected["town"] = ["Köln", "São Paulo"] * copies
    pd.testing.assert_frame_equal(read(save(HEADER + ROWS * copies)).reset_index(drop=True), expected)


def test_a_clean_file_takes_the_c_parser_and_keeps_every_digit(read, monkeypatch):
    monkeypatch.delattr(delimited, "_read_rows")
    values = np.random.default_rng(0).normal(size=300).tolist()
    frame = read('Title\n"g","x"\n' + "".join(f'"a, ""b"" c",{value!r}\n' for value in values))
    assert frame["x"].tolist() == values
    assert frame.index.tolist() == list(range(3, 303))


def test_index_is_the_line(read):
    frame = read('Title\n\ny,note\n1,"two\nlines"\n\n2,b\n')
    assert (frame.index.name, frame.index.tolist()) == ("line", [4, 7])


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("y\n1\n2\n".encode("utf-16"))))
    assert read_table("-")["y"].tolist() == [1, 2]


def test_unused_columns_are_not_checked(read, copies):
    text = "Home Goals,z,z,day\n" + "1,2,a,01/02/2024\n2,oops,b,x\n" * copies
    text = text.replace("oops", "oo\0ps", 1)
    assert read(text, columns=lambda names: ["home_goals"]).to_dict("list") == {"Home Goals": [1, 2] * copies}
    assert read(text, columns=lambda names: []).shape == (2 * copies, 0)


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        ("1,oops,a\n", "column 'x': 'oops' is not a number.*--factor 'x'"),
        ("1,2\0x,a\n", "column 'x'.*is not a number"),
        ("1,2\n", "has 2 cells"),
        ("1,2,5,a\n", "has 4 cells"),
        ('1,2,"a\n1,2,b\n', "never closed"),
        ('1,2,"a\n', "never closed"),
    ],
)
def test_a_fault_is_reported_with_its_line(read, copies, tail, message):
    with pytest.raises(ValueError, match=rf"line {2 + 2 * copies}\b.*{message}"):
        read(HEADER + ROWS * copies + tail)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("\n", {}, "empty"),
        ("y,x\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "Add a header"),
        ("y,y\n1,2\n", {}, "columns 1 and 2 are both named 'y'"),
        ("g,y\na,1\nb,2\nTotal,3\n", {}, "line 4, 'Total'"),
        ("y\n1\n", {"factors": ["g"]}, "no column 'g'"),
        ("y\n1\n", {"encoding": "nonsense"}, "--encoding"),
        ("y\n1\n", {"delimiter": "ab"}, "--delimiter"),
        ("y\n1\n", {"decimal": ";"}, "--decimal"),
        ("y\n1\n", {"sheet": "a"}, "--sheet"),
        ("y;x\n1;2,5\n", {"decimal": "."}, "'2,5' is not a number with --decimal"),
        (b"\xd0\xcf\x11\xe0", {}, r"\.xls"),
        (b"\x1f\x8b\x08", {}, "gzip"),
        (b"\x89PNG\0\0\0\0\1", {}, "zero bytes"),
    ],
)
def test_refused_files(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1", "NA", "", "n/a", ".", "-", "#N/A"], {}, [1] + [np.nan] * 6),
        (["1,234", "1,234,567"], {}, [1234, 1234567]),
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1,234", "5"], {"decimal": "."}, [1234, 5]),
        (["1.234", "5"], {"decimal": ","}, [1234, 5]),
        (["1.234", "5"], {}, [1.234, 5]),
        (["1'234.5", "１２．５", "1e3", "-inf"], {}, [1234.5, 12.5, 1000, -np.inf]),
        (["$1,200.50", "-$3"], {}, [1200.5, -3]),
        (["12.5%", "50 %"], {}, [0.125, 0.5]),
        (["1" + "0" * 20, "1"], {}, [1e20, 1]),
        (["TRUE", "false"], {}, [True, False]),
        (["TRUE", "NA", "FALSE"], {}, [1, np.nan, 0]),
        (["2024-02-01", "NA", "2024-02-01T10:30"], {}, ["2024-02-01", "NaT", "2024-02-01T10:30"]),
        (["2024-02-01T10:30+02:00"], {}, ["2024-02-01T08:30"]),
        (["01/02/2024", "13/02/2024"], {}, ["2024-02-01", "2024-02-13"]),
        (["01/02/2024", "2/13/2024", "3 Mar 2024"], {}, ["2024-01-02", "2024-02-13", "2024-03-03"]),
    ],
)
def test_values(column, cells, options, expected):
    expected = np.array(expected, "datetime64[us]" if isinstance(expected[0], str) else None)
    np.testing.assert_array_equal(column(cells, **options).to_numpy(), expected, strict=True)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["5", "1,234"], {}, "'1,234' is ambiguous.*--decimal"),
        (["5", "1.234"], {"delimiter": ";"}, "'1.234' is ambiguous.*--decimal"),
        (["1.5", "2,5"], {}, "another decimal mark"),
        (["5%", "6"], {}, "same unit"),
        (["1", "None", "2"], {}, "not a number"),
        (["1", "\x1b[2J"], {}, r"'\\x1b\[2J' is not a number"),
        (["2024-01-01", "01/02/2024"], {}, "ambiguous date"),
        (["2024-01-01", "13/02/24"], {}, "two digits"),
        (["2024-01-01", "2024-13-01"], {}, "calendar"),
        (["2024-01-01", "soon"], {}, "not a date"),
        (["13/01/2024", "01/13/2024"], {}, "month first"),
        (["ZA", "NA"], {}, "--factor 'v'"),
        (["male", "Male"], {}, "another spelling"),
    ],
)
def test_refused_values(column, cells, options, message):
    with pytest.raises(ValueError, match=f"line 3, column 'v'.*{message}"):
        column(cells, **options)


def test_levels(column):
    levels = ["1960-64", "None", "Na", "-", "10 mg"]
    assert column(levels).tolist() == levels
    assert column(["low", "NA", ""]).isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("cells", "levels"),
    [(["10", "9", "NA", "."], ["9", "10"]), (["01", "3+"], ["01", "3+"]), (["ZA", "NA", ""], ["NA", "ZA"])],
)
def test_factors(column, cells, levels):
    assert column(cells, factors=["V"]).cat.categories.tolist() == levels


def test_other_columns_settle_the_decimal_mark(read, copies):
    assert read("a;b\n" + "1.234;0,5\n" * copies)["a"].iloc[0] == 1234


def test_match_name():
    assert match_name("a", ["A", "a"]) == "a"
    assert match_name("âge_moyen", ["A\u0302ge Moyen", "age_moyen"]) == "A\u0302ge Moyen"
    assert match_name("b", ["a"]) is None
    with pytest.raises(ValueError, match="'AB', 'Ab'"):
        match_name("ab", ["AB", "Ab"])


@pytest.mark.parametrize(("late", "expected"), [("2.5", 2.5), ("$5", None), ("TRUE", None), ("1 234", 1234)])
def test_a_type_that_changes_between_chunks(read, monkeypatch, late, expected):
    monkeypatch.setattr(delimited, "_CHUNK_CELLS", 200)
    text = "y,x\n" + "1,2\n" * 200 + f"1,{late}\n"
    if expected is None:
        with pytest.raises(ValueError, match="line 202, column 'x'"):
            read(text)
    else:
        assert read(text)["x"].tolist() == [2] * 200 + [expected]
