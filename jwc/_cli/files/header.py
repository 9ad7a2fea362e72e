"""Finding the table among a file's rows: below any title, and without a row of totals."""

import re
from collections.abc import Sequence
from statistics import median_low
from typing import NamedTuple

import numpy as np
import pandas as pd

from jwc._cli.files.cells import is_gap
from jwc._cli.files.dates import is_date
from jwc._cli.files.names import tidy
from jwc._cli.files.numerals import decimal_marks
from jwc._files.messages import listing, quote

SAMPLE_ROWS = 100
_TOTAL = re.compile(r"(?:(?:grand )?totals?|totale|totaal|sum|summe|somme|suma|gesamt):?", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_blank(cells: Sequence[str]) -> bool:
    return not tidy("".join(cells))


def find_header(rows: Sequence[Row]) -> int:
    """Return the position of the header among a file's first rows, none of which is blank."""
    if not rows:
        raise ValueError("The file is empty.")
    filled = [[text for cell in row.cells if (text := tidy(cell))] for row in rows]
    # R and pandas leave the name of their index column empty.
    widths = [len(cells) + (not tidy(row.cells[0])) for row, cells in zip(rows, filled, strict=True)]
    usual = median_low(widths[len(rows) // 2 :])
    wide = [position for position, width in enumerate(widths) if 2 * width > usual]

    header = wide[0]
    candidates: list[int] = []
    for position in wide:
        if not any(decimal_marks(cell) or is_date(cell) or is_gap(cell) for cell in filled[position]):
            candidates.append(position)
        elif candidates and widths[position] >= usual:
            header = max(candidates, key=lambda candidate: _merit(rows, candidate, position))
            break
        elif position - wide[0] > 10:
            break
    if all(map(decimal_marks, filled[header])):
        raise ValueError(
            f"line {rows[header].line} holds numbers ({listing(filled[header], 3)}) where the columns' names should "
            "be. Add a header, or give the right --delimiter."
        )
    return header


def _merit(rows: Sequence[Row], candidate: int, data: int) -> tuple[bool, int, bool]:
    """Rank a row of words as the header: it fits the data, names most columns, and is set off from a title."""
    line, cells = rows[candidate]
    named = sum(bool(tidy(name)) for name in cells[: len(rows[data].cells)])
    set_off = candidate > 0 and (rows[candidate - 1].line < line - 1 or rows[candidate - 1].cells[0].startswith("#"))
    return is_blank(cells[len(rows[data].cells) :]), named, set_off


def require_rows(count: int, header: Row) -> None:
    if not count:
        raise ValueError(f"There are no rows below the header on line {header.line}.")


def refuse_totals(frame: pd.DataFrame, last: Sequence[str]) -> None:
    """Stop if the last row, whose cells are `last`, sums the others: a fit would take it for one huge observation."""
    label = next(filter(_TOTAL.fullmatch, map(tidy, last)), None)
    if label is None or len(frame) < 3:
        return
    for name, values in frame.select_dtypes("number").items():
        if values.iloc[-1] != 0 and np.isclose(values.iloc[-1], values.iloc[:-1].sum(), rtol=1e-3):
            raise ValueError(
                f"line {frame.index[-1]}, {quote(label)}, holds the sum of column {quote(str(name))} "
                "and is not an observation. Delete that row."
            )
