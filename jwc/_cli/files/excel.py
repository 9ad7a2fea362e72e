"""Excel workbooks."""

import datetime
import io
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jwc._cli.files.cells import type_column
from jwc._cli.files.header import SAMPLE_ROWS, Row, find_header, is_blank, refuse_totals, require_rows
from jwc._cli.files.names import Column, Request, match_name, tidy
from jwc._cli.files.numerals import Notation
from jwc._files.messages import import_extra, listing, quote
from jwc._text import printable

_Sheet = dict[int, list[Any]]


def read_excel(data: bytes, sheet: str | int | None, request: Request) -> pd.DataFrame:
    with _open(data, data_only=True) as book:
        titles = [page.title for page in book.worksheets]
        shown = [page.title for page in book.worksheets if page.sheet_state == "visible"]
        tables = shown if len(shown) == 1 else [title for title in shown if _holds_table(book[title])]
    title = _choose_sheet(titles, tables or shown, sheet)
    with _open(data, data_only=True) as book:
        values, unset = _read_values(book[title])

    width = max(map(len, values.values()), default=0)
    for cells in values.values():
        cells += [None] * (width - len(cells))
    texts = (Row(line, [_spell(value) for value in cells]) for line, cells in values.items())
    rows = [row for row in texts if not is_blank(row.cells)]
    position = find_header(rows[:SAMPLE_ROWS])
    header, body = rows[position], rows[position + 1 :]
    columns = request.select(header.cells, f"line {header.line}")
    require_rows(len(body), header)
    _refuse_uncomputed(data, title, [column for column in columns if column.position in unset], unset, header.line)

    index = pd.Index([row.line for row in body], name="line")
    written = (tidy(value) for row in body[:SAMPLE_ROWS] for value in values[row.line] if isinstance(value, str))
    notation = Notation.observe(written, request.decimal, request.habits)
    typed = {
        column.name: _type([values[row.line][column.position] for row in body], column, index, notation)
        for column in columns
    }
    frame = pd.DataFrame(typed, index=index)
    refuse_totals(frame, body[-1].cells)
    return frame


@contextmanager
def _open(data: bytes, *, data_only: bool) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "Excel files")
    try:
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)) as book:
            for page in book.worksheets:
                # Some programs record a wrong size, and the rows beyond it would be lost.
                page.reset_dimensions()
            yield book
    # A damaged workbook raises whatever the zip, XML or cell parser under openpyxl happens to meet.
    except Exception as error:
        raise ValueError(
            f"The file is a zip archive but not a readable Excel workbook ({printable(error)}). "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from error


def _holds_table(page: Any) -> bool:
    """Tell a table from an empty sheet or a page of notes."""
    counts = (sum(value is not None for value in row) for row in page.iter_rows(values_only=True))
    return sum(count > 1 for count in islice(filter(None, counts), SAMPLE_ROWS)) > 1


def _choose_sheet(titles: list[str], likely: list[str], sheet: str | int | None) -> str:
    if sheet is None:
        if len(likely) != 1:
            raise ValueError(f"The workbook has the sheets {listing(titles)}. Choose one with --sheet.")
        return likely[0]
    if isinstance(sheet, str) and (title := match_name(sheet, titles)):
        return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise ValueError(f"There is no sheet {quote(str(sheet))}. Give --sheet one of {listing(titles)}, or its number.")


def _read_values(page: Any) -> tuple[_Sheet, dict[int, set[int]]]:
    """Return the values by line, and by column the lines whose cell exists without a value, as a formula's may."""
    values: _Sheet = {}
    unset: dict[int, set[int]] = {}
    for line, row in enumerate(page.iter_rows(), 1):
        cells = [cell.value for cell in row]
        for position, cell in enumerate(row):
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                unset.setdefault(position, set()).add(line)
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            values[line] = cells
    return values, unset


def _refuse_uncomputed(data: bytes, title: str, columns: list[Column], unset: dict[int, set[int]], top: int) -> None:
    """Stop at a formula that a program wrote and no spreadsheet has computed: it would pass for a missing value."""
    if not columns:
        return
    with _open(data, data_only=False) as book:
        formulas = (
            (line, column.name)
            for line, row in enumerate(book[title].iter_rows(min_row=top + 1), top + 1)
            for column in columns
            if line in unset[column.position] and row[column.position].data_type == "f"
        )
        found = next(formulas, None)
    if found:
        raise ValueError(
            f"line {found[0]}, column {quote(found[1])}: the formula has no stored result. "
            "Open the workbook in a spreadsheet and save it again."
        )


def _type(values: list[Any], column: Column, index: pd.Index, notation: Notation) -> Any:
    if column.is_factor:
        return type_column([_spell(value) for value in values], column, index, notation)
    kinds = set(map(type, values))
    has_long = any(type(value) is int and abs(value) >= 2**53 for value in values)
    if kinds <= {int, float, type(None)} and not (has_long and column.reading.needs_spellings):
        numbers = np.array(values, dtype=float)
        return numbers.astype(np.int64) if kinds == {int} and not has_long else numbers
    if column.reading.keeps_text:
        cells = [_spell(value) for value in values]
        own = Notation(".", habits=notation.habits) if float in kinds else notation
        return type_column(cells, column, index, own, is_text=kinds.isdisjoint({int, float}))
    # Among cells of text, a true number is spelled so that its decimal mark cannot pass for a thousands separator.
    mark = notation.given or "."
    cells = [_unambiguous(value).replace(".", mark) if type(value) is float else _spell(value) for value in values]
    return type_column(cells, column, index, notation)


def _unambiguous(number: float) -> str:
    text = repr(number)
    return text + "0" if text[-4:-3] == "." else text


def _spell(value: Any) -> str:
    """Return a cell as a CSV file would hold it."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
