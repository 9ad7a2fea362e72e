"""Reading a table from a file of any supported format."""

import gzip
import sys
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

from jwc._files.columnar import read_parquet
from jwc._files.decoding import decode
from jwc._files.delimited import read_delimited
from jwc._files.excel import read_excel
from jwc._files.messages import quote
from jwc._files.names import Request

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Excel workbook",
    b"<stata_dta>": "a Stata data set",
    b"$FL2": "an SPSS data set",
    b"RDX3\n": "an R workspace",
    b"X\n\x00\x00": "an R object",
    b"ARROW1": "an Arrow or Feather file",
    b"%PDF-": "a PDF document",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}


def read_table(
    source: str | Path,
    *,
    columns: Callable[[list[str]], Iterable[str]] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    factors: Iterable[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, Excel or Parquet, told apart by content. The source "-" is standard input.

    `columns` is given the header's names and returns those to read; the others are not checked. Columns in `factors`
    become categoricals of text. `sheet` is a name, or a number from 1. The index, named "line", is each row's line in
    the file; for Parquet it is named "row" and counts from 1.

    A file that is ambiguous or malformed raises `ValueError`, one that cannot be opened `OSError`, and a format whose
    optional package is absent `ImportError`.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {quote(str(decimal))}.")
    request = Request(columns, (factors,) if isinstance(factors, str) else tuple(factors), decimal)
    content = _load(source)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return read_excel(content, sheet, request)
    if sheet is not None:
        raise ValueError("--sheet is for Excel workbooks (.xlsx), and this file is not one.")
    if isinstance(content, Path) or _is_parquet(content):
        return read_parquet(content, request)
    for signature, kind in _UNSUPPORTED.items():
        if content.startswith(signature):
            raise ValueError(f"The file is {kind}, which cannot be read. Save it as CSV, .xlsx or Parquet.")
    return read_delimited(decode(content, encoding), delimiter, request)


def _is_parquet(head: bytes) -> bool:
    # A Thrift field marker follows the signature, which tells it from a column named PAR1.
    return head.startswith(b"PAR1\x15")


def _load(source: str | Path) -> bytes | Path:
    """Return the content, or the path of Parquet data, from which single columns can be read."""
    if str(source) == "-":
        data = sys.stdin.buffer.read()
    elif (path := Path(source)).is_dir():
        return path
    else:
        with path.open("rb") as stream:
            if path.is_file() and _is_parquet(stream.peek(5)):
                return path
            data = stream.read()
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"The gzip file is damaged or cut short: {error}") from error
