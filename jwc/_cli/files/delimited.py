"""CSV, TSV and their kin.

pandas' C parser reads a table in which every line is one full row. It pads short rows, ignores the surplus of long
ones and reports no line numbers, so any other table goes through the csv module.
"""

import io
import re
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._cli.files.cells import MISSING, type_column
from jwc._cli.files.header import SAMPLE_ROWS, Row, find_header, is_blank, refuse_totals, require_rows
from jwc._cli.files.names import Column, Request, tidy
from jwc._cli.files.numerals import Notation, decimal_marks
from jwc._cli.files.records import choose_delimiter, long_cells, split_rows
from jwc._files.messages import quote

# Before 3.1, pandas' default conversion can be wrong in the last digits. From 3.1 the option is deprecated.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_CHUNK_CELLS = 2**20


class _Body(NamedTuple):
    """The rows below the header. Each column is either a numeric array or still text."""

    lines: np.ndarray
    columns: list[Any]
    last: list[str]


@long_cells()
def read_delimited(text: str, delimiter: str | None, request: Request) -> pd.DataFrame:
    delimiter, text = choose_delimiter(text, delimiter)
    rows = split_rows(text, delimiter)
    sample = list(islice(rows, SAMPLE_ROWS))
    position = find_header(sample)
    header, first = sample[position], sample[position + 1 :]
    columns = request.select(header.cells, f"line {header.line}")
    require_rows(len(first), header)
    cells = (tidy(cell) for row in first for cell in row.cells)
    request.habits.note("delimiter", delimiter)
    notation = Notation.observe(cells, request.decimal, request.habits, delimiter if len(header.cells) > 1 else None)

    body = None
    if columns and len(sample) == SAMPLE_ROWS:
        body = _read_regular(text, delimiter, header, first, columns, notation)
    if body is None:
        body = _read_rows(chain(first, rows), delimiter, header, columns)

    index = pd.Index(body.lines, name="line")
    typed = {
        column.name: values if _is_numeric(values) else type_column(values, column, index, notation)
        for column, values in zip(columns, body.columns, strict=True)
    }
    frame = pd.DataFrame(typed, index=index)
    refuse_totals(frame, body.last)
    return frame


def _is_numeric(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "if"


def _read_rows(rows: Iterable[Row], delimiter: str, header: Row, columns: list[Column]) -> _Body:
    width = len(header.cells)
    named = max(position for position, name in enumerate(header.cells, 1) if tidy(name))
    lines: list[int] = []
    values: list[list[str]] = [[] for _ in columns]
    targets = [(cells.append, column.position) for cells, column in zip(values, columns, strict=True)]
    for line, cells in rows:
        if len(cells) != width and (len(cells) < named or not is_blank(cells[width:])):
            fix = "Add the missing cells or delete the line" if len(cells) < named else "Quote cells that hold one"
            raise ValueError(
                f"line {line} has {len(cells)} cell{'s' * (len(cells) > 1)}, but the header on line {header.line} has "
                f"{width}: {quote(delimiter.join(cells))}. The delimiter is taken to be {quote(delimiter)}. "
                f"{fix}, or give another with --delimiter."
            )
        lines.append(line)
        for append, position in targets:
            append(cells[position])
    return _Body(np.array(lines), values, cells)


def _read_regular(
    text: str, delimiter: str, header: Row, first: Sequence[Row], columns: list[Column], notation: Notation
) -> _Body | None:
    """Read with the C parser, or return None if some line is not exactly one row."""
    if not first or delimiter == " " or not delimiter.isascii():
        return None
    data = text.encode("utf-8", "surrogateescape").split(b"\n", first[0].line - 1)[-1]
    if not _is_regular(data, delimiter.encode(), len(header.cells)):
        return None

    def parse(positions: list[int], numeric: list[int]) -> dict[int, np.ndarray]:
        # pandas would warn of a column whose type changes between chunks of its own, so the chunks are joined here.
        with pd.read_csv(
            io.BytesIO(data),
            sep=delimiter,
            header=None,
            usecols=positions,
            dtype={position: object for position in positions if position not in numeric},
            keep_default_na=False,
            na_values={position: list(MISSING) for position in numeric},
            skipinitialspace=True,
            encoding_errors="surrogateescape",
            low_memory=False,
            chunksize=max(1, _CHUNK_CELLS // len(header.cells)),
            **_EXACT,
        ) as reader:
            chunks = list(reader)
        return {position: _joined([chunk[position].to_numpy() for chunk in chunks]) for position in positions}

    numeric = [column.position for column in columns if _looks_plain(column, first, notation)]
    try:
        parsed = parse([column.position for column in columns], numeric)
    except UnicodeError:
        # Undecoded bytes in a column that pandas types itself. The other reader names their line.
        return None
    # A surprise further down leaves a mix of numbers and text. Messages need the cells as they were written.
    surprises = [position for position in numeric if not _is_numeric(parsed[position])]
    if notation.resolve(".") != ".":
        surprises += [position for position in numeric if parsed[position].dtype.kind == "f"]
    if surprises:
        parsed |= parse(surprises, [])
    values = [parsed[column.position] for column in columns]
    last = next(split_rows(text[text.rfind("\n", 0, -1) + 1 :], delimiter), Row(0, [])).cells
    return _Body(np.arange(len(values[0])) + first[0].line, values, last)


def _joined(chunks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(chunks, dtype=None if all(map(_is_numeric, chunks)) else object)


def _looks_plain(column: Column, rows: Sequence[Row], notation: Notation) -> bool:
    cells = {row.cells[column.position] for row in rows} - MISSING
    foreign = "," if notation.resolve(".") == "." else ",."
    if column.is_factor or column.reading.needs_spellings:
        return False
    return all(decimal_marks(cell) and set(foreign).isdisjoint(cell) for cell in cells)


def _is_regular(data: bytes, delimiter: bytes, width: int) -> bool:
    """Tell whether each line is one row of `width` cells, and is not blank."""
    escaped = re.escape(delimiter)
    if re.search(rb'\n(?:[ \t"%b]|\xc2\xa0)*+\n' % escaped, data):
        return False
    # Zero bytes stay in, to fail the test: the C parser would cut a cell short at one.
    filler = bytes(set(range(256)) - set(delimiter + b'"\n\0'))
    skeleton = data.translate(None, filler).replace(b'""', b"")
    if b'"' in skeleton:
        # Some quotes enclose a delimiter. Remove the whole cells that are properly quoted; any other quote remains.
        quoted = rb'"(?<![^%b\n]")(?:[^"\n\0]++|"")*+"(?=[%b\n])' % (escaped, escaped)
        skeleton = re.sub(quoted, b"", data).translate(None, filler)
    return skeleton == (delimiter * (width - 1) + b"\n") * skeleton.count(b"\n")
