"""Writing results as CSV."""

import csv
import re
from typing import Any, TextIO

import numpy as np
import pandas as pd

from jwc._text import printable

# A spreadsheet set to a language with decimal commas starts a new cell at each semicolon.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[=+\-@＝＋－＠])')
_NEGATIVE = re.compile(r"-[0-9]*[.,]?[0-9]+(?:[eE][+-]?[0-9]+)?")
_CHUNK_ROWS = 50_000


def write_csv(frame: pd.DataFrame, stream: TextIO) -> None:
    """Write the columns, without the index, so that neither a spreadsheet nor a terminal acts on users' text."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, frame.columns))
    for start in range(0, len(frame), _CHUNK_ROWS):
        chunk = frame.iloc[start : start + _CHUNK_ROWS]
        writer.writerows(zip(*(_cells(values) for _, values in chunk.items()), strict=True))


def _cells(values: pd.Series) -> list[Any]:
    if values.dtype.kind in "Mm":
        return values.astype(str).where(values.notna(), "").tolist()
    if values.dtype.kind in "biuf":
        return values.astype(object).where(values.notna(), "").tolist()
    return [_cell(value) for value in values]


def _cell(value: Any) -> Any:
    if pd.isna(value) is True:
        return ""
    if pd.api.types.is_number(value) or isinstance(value, np.bool_):
        return value
    if isinstance(value, str) and _NEGATIVE.fullmatch(value):
        return value
    return _FORMULA.sub("'", printable(value))
