"""Finding a factor's levels, and matching new values to them."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .columns import NUMERAL, kind_of_type, quoted
from .messages import row, shown

Level = str | int | float | bool

_PLAIN = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.0)?")


def as_level(value: Any) -> Level:
    """A value in a form that JSON can hold. Dates, intervals and the like become their text."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, datetime.date | np.datetime64):
        stamp = pd.Timestamp(value)
        return str(stamp if stamp.tz is None else stamp.tz_convert(None)).removesuffix(" 00:00:00")
    if kind_of_type(type(value)) != "number":
        return str(value)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Decimal) and value.is_finite() and abs(value) > 2**53 and value == int(value):
        return int(value)  # A float would drop an identifier's last digits.
    return value if isinstance(value, int) else float(value)


def _factorize(series: pd.Series) -> tuple[np.ndarray, list[Level]]:
    """Codes and distinct values, in order of appearance."""
    try:
        codes, distinct = series.factorize()
    except (TypeError, NotImplementedError):
        raise ValueError(f"Column {series.name!r} holds lists or other values that cannot be levels.") from None
    values = [as_level(value) for value in distinct.tolist()]
    infinite = [code for code, value in enumerate(values) if isinstance(value, float) and not np.isfinite(value)]
    if infinite or (codes < 0).any():
        first = np.isin(codes, [-1, *infinite]).argmax()
        raise ValueError(f"{series.name} is {series.iloc[first]} at {row(series.index, first)}, which is not a level.")
    return codes, values


class Census:
    """Collects the levels of one factor over batches of rows."""

    def __init__(self, guard: bool) -> None:
        """With `guard`, the user did not ask for a factor, and a column that looks numeric is refused."""
        self.guard = guard
        self.counts: dict[Level, int] = {}
        self.orders: list[list[Level]] = []
        self.first_word: str | None = None

    def add(self, series: pd.Series) -> None:
        codes, values = _factorize(series)
        for value, count in zip(values, np.bincount(codes).tolist(), strict=True):
            self.counts[value] = self.counts.get(value, 0) + count
        if isinstance(series.dtype, pd.CategoricalDtype):
            self.guard = False
            order = [as_level(value) for value in series.cat.categories]
            if order not in self.orders:
                self.orders.append(order)
        if self.guard and self.first_word is None:
            code = next((code for code, value in enumerate(values) if not _is_numeral(value)), None)
            if code is not None:
                self.first_word = f"{shown(values[code])} at {row(series.index, (codes == code).argmax())}"

    def levels(self, name: str) -> list[Level]:
        """The levels seen: in a categorical's own order, and otherwise sorted."""
        if self.guard:
            self._refuse_numerals(name)
        # Batches that each sorted their own categories say nothing about the order of the whole.
        if all(order == _sorted(order) for order in self.orders):
            return _sorted(list(self.counts))
        merged = dict.fromkeys(level for order in (*self.orders, self.counts) for level in order)
        return [level for level in merged if level in self.counts]

    def _refuse_numerals(self, name: str) -> None:
        numerals = [value for value in self.counts if _is_numeral(value)]
        most_rows = 2 * sum(self.counts[value] for value in numerals) > sum(self.counts.values())
        # A column that is mostly "n/a" still gives itself away by its distinct values.
        most_values = 3 * len(numerals) >= 2 * len(self.counts)
        if most_rows or most_values or any(not isinstance(value, str) for value in numerals):
            found = f"numbers or dates, but also {self.first_word}. Correct that value"
            if self.first_word is None:
                found = f"numbers as text, such as {next(filter(_is_text, numerals), numerals[0])!r}. Convert them"
            raise ValueError(f"Column {name!r} holds {found}, or write C({quoted(name)}) if it is a factor.")


def _is_text(value: Level) -> bool:
    return isinstance(value, str)


def _is_numeral(value: Level) -> bool:
    return not isinstance(value, str) or NUMERAL.fullmatch(value) is not None


def _sorted(levels: list[Level]) -> list[Level]:
    return sorted(levels, key=lambda level: (_is_text(level), level))


def encode(series: pd.Series, levels: Sequence[Level]) -> np.ndarray:
    """The position in `levels` of each value."""
    codes, values = _factorize(series)
    positions = {level: i for i, level in enumerate(levels)}
    found = [positions[value] if value in positions else _respelled(value, levels, series, codes == code)
             for code, value in enumerate(values)]  # fmt: skip
    return np.array(found, np.intp)[codes]


def respeller(levels: Iterable[Level]) -> Callable[[Level], list[int]]:
    """Finds the places of "1" for 1, and of 1 for "1": a file's column is text or numbers by the levels it holds.

    Text is a number only in that number's plain spelling, so "01" is not 1. A number has lost its spelling, so 1 may be
    either "1" or "01".
    """
    texts: dict[float | None, list[int]] = {}
    numbers: dict[Level | None, list[int]] = {}
    for place, level in enumerate(levels):
        if isinstance(level, str):
            texts.setdefault(_as_number(level), []).append(place)
        else:
            numbers.setdefault(level, []).append(place)
    return lambda value: numbers.get(plain_number(value), []) if isinstance(value, str) else texts.get(value, [])


def plain_number(text: str) -> float | None:
    """The number or truth value that a program would write as `text`, such as 1, 1.0, 2.5 or TRUE."""
    if _PLAIN.fullmatch(text):
        return _as_number(text.removesuffix(".0"))
    number = _as_number(text)
    return number if text.lower() in ("true", "false") or text == repr(number) else None


def _respelled(value: Level, levels: Sequence[Level], series: pd.Series, where: np.ndarray) -> int:
    matches = respeller(levels)(value)
    if len(matches) == 1:
        return matches[0]
    known = ", ".join(map(shown, levels[:12])) + (", ..." if len(levels) > 12 else "")
    raise ValueError(
        f"Column {series.name!r} has the unseen level {shown(value)} at {row(series.index, where.argmax())}. "
        f"The model's levels are {known}."
    )


def _as_number(text: str) -> float | None:
    try:
        # Long identifiers differ in digits that a float would drop.
        if text.removeprefix("-").isdigit():
            return int(text)
        number = float({"true": 1, "false": 0}.get(text.lower(), text))
    except ValueError:
        return None
    return None if np.isnan(number) else number
