"""Splitting text into rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice

from jwc._cli.files.header import SAMPLE_ROWS, Row, is_blank
from jwc._cli.files.numerals import decimal_marks
from jwc._files.messages import quote

_LINE = re.compile(r".*\n")
_DECLARATION = re.compile(r'"?sep=(.)"?[,; \t]*(?=\n)', re.I)
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@contextmanager
def long_cells() -> Iterator[None]:
    """Lift the csv module's limit on a cell's length, which has no setting for one reader."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def split_rows(text: str, delimiter: str, *, check: bool = True) -> Iterator[Row]:
    """Yield the rows that are not blank, each with the line on which it starts."""
    pending: list[str] = []

    def lines() -> Iterator[str]:
        # The extra line makes a quote that is left open on the last line span two, like any other.
        for line in chain((match[0] for match in _LINE.finditer(text)), ["\n"]):
            pending.append(line)
            yield line

    number = 1
    for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
        if check and len(pending) > 1:
            _check_quotes(pending, delimiter, number)
        if not is_blank(cells):
            yield Row(number, cells)
        number += len(pending)
        pending.clear()


def _check_quotes(lines: list[str], delimiter: str, number: int) -> None:
    """Hold a row of several lines to the strict rules, because a stray quote silently swallows the rows below it."""
    unpadded = (re.sub(rf'" +(?=[\n{re.escape(delimiter)}])', '"', line) for line in lines)
    try:
        list(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise ValueError(
            f"line {number}: a quotation mark in {quote(lines[0].strip())} is never closed. Close it or remove it."
        ) from None


def choose_delimiter(text: str, given: str | None) -> tuple[str, str]:
    """Return the delimiter, and the text with any `sep=;` line left blank so that line numbers hold."""
    if declared := _DECLARATION.match(text):
        text = text[declared.end() :]
        given = given or declared[1]
    if given is None:
        return _detect(text), text
    delimiter = _SPELLED.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {quote(given)}.")
    return delimiter, text


def _detect(text: str) -> str:
    """Return the delimiter that gives most rows one width. csv.Sniffer is misled by titles and decimal commas."""
    head = text[:1_000_000]
    # The comma loses a tie, since it also turns up inside names and numbers.
    shares = {delimiter: _agreement(head, delimiter) for delimiter in "\t;,|" if delimiter in head}
    if any(shares.values()):
        return max(shares, key=shares.__getitem__)
    # Spaces also part the words of a single column, so they need full agreement and a number to show for it.
    if _agreement(head, " ") == 1 and any(any(map(decimal_marks, row.cells)) for row in _sample(head, " ")):
        return " "
    return ","


def _sample(text: str, delimiter: str) -> list[Row]:
    return list(islice(split_rows(text, delimiter, check=False), SAMPLE_ROWS))


def _agreement(text: str, delimiter: str) -> float:
    widths = Counter(len(row.cells) for row in _sample(text, delimiter))
    total = widths.total()
    if 2 * widths.pop(1, 0) > total or not widths:
        return 0.0
    return max(widths.values()) / total
