"""Numbers as people write them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jwc._cli.files.errors import CellError
from jwc._cli.files.habits import Habits
from jwc._files.messages import quote

_OTHER = {".": ",", ",": "."}
_SIGNS = str.maketrans("\u2212\u2013\u2011\u2019－＋．，％", "---'-+.,%")
_UNIT = re.compile(r"^([+-]?)([$€£¥₹]) ?| ?([$€£¥₹%])$")
_PLAIN = re.compile(r"[0-9eE.+\-]*")


def _grammar(mark: str) -> re.Pattern[str]:
    # Groups of two are the Indian style, as in 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}([{_OTHER[mark]} '])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:,\d\d)+,\d{{3}}(?!,)"
    return re.compile(rf"[+-]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I)


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER}


def _split_unit(text: str) -> tuple[str, str]:
    """Separate a number from its currency or per cent sign."""
    if not text.isascii():
        text = text.translate(_SIGNS)
    if match := _UNIT.search(text):
        return text[: match.start()] + (match[1] or "") + text[match.end() :], match[2] or match[3]
    return text, ""


def decimal_marks(text: str) -> str:
    """Return the decimal marks under which `text` is a number: both for 12 and 1,234, and none for a word."""
    digits = _split_unit(text)[0]
    return "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(digits))


@dataclass(frozen=True)
class Notation:
    """What is known about a file's decimal mark, and its other habits."""

    given: str | None
    usual: str = "."
    seen: frozenset[str] = frozenset()
    habits: Habits = field(default_factory=Habits)
    is_like_fitted: bool = False  # whether it is laid out as the file that a model was fitted to

    @classmethod
    def observe(
        cls, cells: Iterable[str], given: str | None, habits: Habits, delimiter: str | None = None
    ) -> "Notation":
        """A table of one column has no `delimiter`."""
        marks = (decimal_marks(cell) for cell in set(cells) if "." in cell or "," in cell)
        seen = frozenset(mark for mark in marks if len(mark) == 1)
        for mark in given or seen:
            habits.note("decimal", mark)
        is_like_fitted = delimiter in (None, habits.remembered.get("delimiter"))
        return cls(given, "," if delimiter == ";" else ".", seen, habits, is_like_fitted)

    def resolve(self, separator: str) -> str | None:
        """Return the decimal mark of a column whose values, like 1.234, all read either way, if the file settles it."""
        if self.given:
            return self.given
        if self.seen == {self.usual} or self.seen == {separator}:
            return next(iter(self.seen))
        if self.seen:
            return None
        remembered = self.habits.remembered.get("decimal")
        if separator == self.usual == "." and not (remembered and self.is_like_fitted):
            return "."
        return remembered


def parse_plain(values: Sequence[str], notation: Notation) -> np.ndarray | None:
    """Convert values without inspecting each one, if all are in the notation of programs."""
    joined = "".join(values)
    if notation.resolve(",") == "," and "." not in joined:
        values, joined = [value.replace(",", ".") for value in values], joined.replace(",", ".")
    elif "." in joined and notation.resolve(".") != ".":
        return None
    try:
        return _convert(values) if _PLAIN.fullmatch(joined) else None
    except ValueError:
        return None


def parse_numbers(values: Sequence[str], marks: Sequence[str], notation: Notation) -> np.ndarray:
    """Convert a column's distinct values, given the `decimal_marks` of each."""
    mark = _choose_mark(values, marks, notation)
    parts = [_split_unit(value) for value in values]
    unit = parts[0][1]
    for value, (_, other) in zip(values, parts, strict=True):
        if other != unit:
            raise CellError(value, f"is not in the same unit as {quote(values[0])}. Write the column in one unit.")
    table = str.maketrans(mark, ".", _OTHER[mark] + " '")
    numbers = _convert([digits.translate(table) for digits, _ in parts])
    return numbers / 100 if unit == "%" else numbers


def _choose_mark(values: Sequence[str], marks: Sequence[str], notation: Notation) -> str:
    witnesses = {mark: values[marks.index(mark)] for mark in _OTHER if mark in marks}
    if notation.given:
        if wrong := witnesses.get(_OTHER[notation.given]):
            raise CellError(wrong, f"is not a number with --decimal '{notation.given}'. Correct it, or the option.")
        return notation.given
    if len(witnesses) == 2:
        first, second = sorted(witnesses.values(), key=values.index)
        raise CellError(second, f"has another decimal mark than {quote(first)}. Write the column with one mark.")
    if witnesses:
        notation.habits.note("decimal", mark := next(iter(witnesses)))
        return mark
    doubtful = {mark: value for value in reversed(values) for mark in _OTHER if mark in value}
    for separator, value in doubtful.items():
        if len(doubtful) == 1 and (settled := notation.resolve(separator)):
            return settled
        raise CellError(
            value,
            f"is ambiguous: give --decimal '{separator}' if that is a decimal mark, "
            f"or --decimal '{_OTHER[separator]}' if it separates thousands.",
        )
    return "."


def _convert(values: Sequence[str]) -> np.ndarray:
    try:
        return np.fromiter(map(int, values), np.int64, len(values))
    except (ValueError, OverflowError):
        return np.fromiter(map(float, values), np.float64, len(values))
