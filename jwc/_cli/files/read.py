"""Reading a table from a file of any supported format."""

import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import pandas as pd

from jwc._cli.files.archives import ZIP_SIGNATURES, unpack
from jwc._cli.files.columnar import read_parquet
from jwc._cli.files.excel import read_excel
from jwc._cli.files.habits import Habits
from jwc._cli.files.names import Request
from jwc._cli.files.statistical import is_statistical, read_statistical
from jwc._cli.files.text import read_text
from jwc._cli.files.uses import Reading
from jwc._files.messages import quote

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"RDX3\n": "an R workspace",
    b"X\n\x00\x00": "an R object",
    b"ARROW1": "an Arrow or Feather file",
    b"%PDF-": "a PDF document",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}


def read_table(
    source: str | Path | bytes,
    *,
    columns: Callable[[list[str]], Iterable[str]] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    factors: Iterable[str] = (),
    numbers: Iterable[str] = (),
    readings: Mapping[str, Reading] | None = None,
    habits: Habits | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata or SPSS, plain or in gzip or zip.

    `source` is a path, "-" for standard input, or a file's content.

    `columns` is given the header's names and returns those to read; the others are not checked. It may be called
    twice. Columns in `factors` become categoricals of text. Those in `numbers`, if present, keep their codes in spite
    of Stata's or SPSS's value labels. `readings` says what other columns are for; a saved model's reading overrides
    `factors` and `numbers`. `sheet` is a name, or a number from 1. The index, named "line", is each row's line in the
    file; for Parquet, Stata and SPSS it is named "row" and counts from 1. `habits` settles the
    decimal mark and the order of day and month where the file does not, and notes them where it does.

    A file that is ambiguous or malformed raises `ValueError`, one that cannot be opened `OSError`, and a format whose
    optional package is absent `ImportError`. A guess, such as that of an encoding, gives a `UserWarning`.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {quote(str(decimal))}.")
    request = Request(columns, _names(factors), _names(numbers), readings or {}, decimal, habits or Habits())
    content = _load(source)
    if isinstance(content, bytes) and content.startswith(ZIP_SIGNATURES):
        return read_excel(content, sheet, request)
    if sheet is not None:
        raise ValueError("--sheet is for Excel workbooks (.xlsx), and this file is not one.")
    if isinstance(content, Path) or _is_parquet(content):
        return read_parquet(content, request)
    if is_statistical(content):
        return read_statistical(content, encoding, request)
    for signature, kind in _UNSUPPORTED.items():
        if content.startswith(signature):
            raise ValueError(f"The file is {kind}, which cannot be read. Save it as CSV, .xlsx or Parquet.")
    return read_text(content, encoding, delimiter, request)


def _names(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _is_parquet(head: bytes) -> bool:
    # A Thrift field marker follows the signature, which tells it from a column named PAR1.
    return head.startswith(b"PAR1\x15")


def _load(source: str | Path | bytes) -> bytes | Path:
    """Return the content, or the path of Parquet data, from which single columns can be read."""
    if isinstance(source, bytes):
        data = source
    elif str(source) == "-":
        data = sys.stdin.buffer.read()
    elif (path := Path(source)).is_dir():
        return path
    else:
        with path.open("rb") as stream:
            if path.is_file() and _is_parquet(stream.peek(5)):
                return path
            data = stream.read()
    return unpack(data)
