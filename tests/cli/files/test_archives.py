import gzip
import io
import zipfile

import pandas as pd
import pytest

from jwc._cli.files import archives, read_table

CSV = b"y,x\n1,2\n3,4\n"
TABLE = {"y": [1, 3], "x": [2, 4]}


def zipped(members, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def with_header(data, offset, value):
    """Overwrite a field of the last member's entry in the directory."""
    start = data.rindex(b"PK\x01\x02") + offset
    return data[:start] + value + data[start + len(value) :]


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "t").write_bytes(data)
        return read_table(tmp_path / "t").to_dict("list")

    return read


@pytest.mark.parametrize(
    ("kind", "package"), [("csv", "csv"), ("excel", "openpyxl"), ("parquet", "pyarrow"), ("stata", "pyreadstat")]
)
def test_one_table_among_other_files(read, kind, package):
    pytest.importorskip(package)
    stream = io.BytesIO()
    getattr(pd.DataFrame(TABLE), f"to_{kind}")(stream, **{"write_index" if kind == "stata" else "index": False})
    others = ["a/", "__MACOSX/a/._table", "a/.DS_Store", "README.txt", "LICENSE", "a/codebook.csv", "paper.pdf"]
    assert read(zipped(dict.fromkeys(others, b"") | {"a/table": stream.getvalue()})) == TABLE


def test_gzip_inside_zip(read):
    assert read(zipped({"t.csv.gz": gzip.compress(CSV)})) == TABLE


ONE = zipped({"t.csv": CSV})
REFUSED = {
    "several tables: 'a.csv', 'licenses.csv'": zipped({"a.csv": CSV, "licenses.csv": CSV}),
    "no table, only 'README'": zipped({"README": CSV}),
    "no table": zipped({}),
    "encrypted": with_header(ONE, 8, b"\1"),
    "cut short": ONE[:-30],
    "damaged.*CRC": with_header(ONE, 24, b"\x08"),
    "Deflate": zipped({"t.csv": CSV}, zipfile.ZIP_BZIP2),
    "OpenDocument": zipped({"mimetype": b"", "content.xml": b""}),
    "nested": gzip.compress(gzip.compress(gzip.compress(ONE))),
}


@pytest.mark.parametrize(("message", "data"), REFUSED.items(), ids=REFUSED)
def test_refused(read, message, data):
    with pytest.raises(ValueError, match=message):
        read(data)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda data: gzip.compress(data[:600]) + gzip.compress(data[600:]),
        lambda data: zipped({"t.csv": data}),
        lambda data: zipped({"[Content_Types].xml": data[:600], "sheet.xml": data[600:]}),
    ],
)
def test_limit(read, monkeypatch, pack):
    monkeypatch.setattr(archives, "UNPACKED_LIMIT", 1000)
    with pytest.raises(ValueError, match="more than the limit"):
        read(pack(b"y\n" + b"1\n" * 500))
