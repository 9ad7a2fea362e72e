"""Column names: tidying, matching, and choosing the columns to read."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from jwc._cli.files.decoding import as_western, encoding_advice, is_undecoded
from jwc._cli.files.habits import Habits
from jwc._cli.files.uses import Reading, Use
from jwc._files.messages import listing, quote

_LOOKALIKES = str.maketrans("\u00a0\u2007\u2009\u202f", "    ", "\ufeff\u200b\u2060")


def tidy(text: str) -> str:
    """Remove the differences that nobody can see: outer spaces, kinds of space, and Unicode normal form."""
    text = text.rstrip("\0")  # The padding of fixed-width exports.
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_LOOKALIKES)).strip().strip("\u200e\u200f")


def _loose(name: str) -> str:
    return re.sub(r"\s+", "_", tidy(tidy(name).casefold()))


def match_name(name: str, names: Iterable[str]) -> str | None:
    """Return `name` if it is among `names`, else the one that differs only in case, normal form, or space for "_".

    >>> match_name("age_marriage", ["Age Marriage", "children"])
    'Age Marriage'
    """
    known = list(dict.fromkeys(names))
    if name in known:
        return name
    for key in (tidy, _loose):
        wanted = key(name)
        found = [other for other in known if key(other) == wanted]
        if len(found) > 1:
            raise ValueError(f"{quote(name)} could mean any of {listing(found)}. Spell it as the file does.")
        if found:
            return found[0]
    return None


@dataclass(frozen=True)
class Column:
    name: str
    position: int
    is_factor: bool
    is_number: bool
    reading: Reading
    guessed_encoding: str | None


@dataclass(frozen=True)
class Request:
    """What the caller wants from a table, whatever its format."""

    columns: Callable[[list[str]], Iterable[str]] | None
    factors: tuple[str, ...]
    numbers: tuple[str, ...]
    readings: Mapping[str, Reading]
    decimal: str | None
    habits: Habits
    guessed_encoding: str | None = None

    def select(self, header: Sequence[str], where: str) -> list[Column]:
        """Return the columns to read, in the file's order. Those without a name cannot be asked for."""
        # The guess at a code page lets a name be found, so that the error is about its encoding and not its absence.
        names = [" ".join(tidy(as_western(cell)).split()) for cell in header]
        known = [name for name in dict.fromkeys(names) if name]
        try:
            wanted = set(known) if self.columns is None else _find_all(self.columns(list(known)), known)
            factors = _find_all(self.factors, known)
        except ValueError as error:
            if undecoded := next(filter(is_undecoded, header), None):
                raise ValueError(f"{error} The name {quote(undecoded)} {encoding_advice(undecoded)}") from error
            raise
        numbers = {match_name(name, known) for name in self.numbers}
        readings = {match_name(name, known): reading for name, reading in self.readings.items()}
        chosen: dict[str, Column] = {}
        for position, (name, cell) in enumerate(zip(names, header, strict=True)):
            if name not in wanted:
                continue
            if is_undecoded(cell):
                raise ValueError(f"{where}: the name {quote(cell)} {encoding_advice(cell)}")
            if name in chosen:
                raise ValueError(
                    f"{where}: columns {chosen[name].position + 1} and {position + 1} are both named {quote(name)}. "
                    "Rename one of them."
                )
            reading = readings.get(name, Reading())
            is_factor, is_number = name in factors, name in numbers or reading.use is Use.MOMENT
            if reading.use in (Use.SAVED_TEXT, Use.SAVED_NUMBER):
                is_factor, is_number = reading.use is Use.SAVED_TEXT, reading.use is Use.SAVED_NUMBER
            chosen[name] = Column(name, position, is_factor, is_number, reading, self.guessed_encoding)
        return list(chosen.values())


def _find_all(wanted: Iterable[str], names: list[str]) -> set[str]:
    found = set()
    for name in wanted:
        match = match_name(name, names)
        if match is None:
            raise ValueError(f"There is no column {quote(name)}. The columns are {listing(names)}.")
        found.add(match)
    return found
