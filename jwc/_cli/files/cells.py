"""Giving a column of text its type: numbers, dates, truth values or levels."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jwc._cli.files.codes import are_codes, is_padded, merged_pair, respellings
from jwc._cli.files.dates import is_date, parse_dates, with_zone
from jwc._cli.files.decoding import encoding_advice, is_undecoded
from jwc._cli.files.errors import CellError
from jwc._cli.files.legacy import refuse_doubtful_levels
from jwc._cli.files.names import Column, tidy
from jwc._cli.files.numerals import Notation, decimal_marks, parse_numbers, parse_plain
from jwc._cli.files.uses import Use
from jwc._files.messages import quote

# What programs write for a missing value. Case counts among levels, where Na is sodium and Nan is a name.
MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "#NA", "NaN", "nan", "NULL", "null", "<NA>", "NaT", "\\N"})
# These could be levels, so they are missing only among numbers, dates and truth values. "None" is absent on purpose:
# among counts it may mean zero, and dropping the zeros would bias a fit.
_GAPS = {word.casefold() for word in MISSING} | {".", "..", "-", "--", "–", "—", "?", "n.a.", "missing", "(null)"}
_TRUTHS = {"true": True, "false": False}
# Numbers in a wrapping that is not read, such as (5), '5, ="5", 5- and 1,23,4. They are not words either.
_WRAPPED = re.compile(r"""\([$€£]?[\d.,]+\)|(?:'|=")-?[\d.,]+["']?|[\d.,]+-|\d+(?:,\d+){2,}""")


def is_gap(text: str) -> bool:
    return text.casefold() in _GAPS


def type_column(
    cells: Sequence[str] | np.ndarray, column: Column, index: pd.Index, notation: Notation, is_text: bool = False
) -> Any:
    """Return a column's values as an array. Each distinct spelling is examined once.

    `is_text` says that the file could have stored numbers, and stored text.
    """
    codes, spellings = _factorize(cells)
    values = [tidy(spelling) for spelling in spellings]
    try:
        if is_undecoded("".join(values)):
            value = next(filter(is_undecoded, values))
            raise CellError(value, encoding_advice(value))
        typed = _typed(values, np.bincount(codes), column, notation, is_text)
        if typed.dtype.kind == "O" and column.guessed_encoding:
            refuse_doubtful_levels(spellings, values, column.guessed_encoding)
        if typed.dtype.kind == "O" and not isinstance(typed, pd.Categorical):
            _refuse_respellings(typed.dropna())
        return typed.take(codes)
    except CellError as error:
        line = index[np.argmax(codes == values.index(error.value))]
        problem = error.problem.replace("--factor.", f"--factor {quote(column.name)}.")
        raise ValueError(f"{index.name} {line}, column {quote(column.name)}: {quote(error.value)} {problem}") from None


def _factorize(cells: Sequence[str] | np.ndarray) -> tuple[np.ndarray, list[str]]:
    # pandas.factorize hashes strings as UTF-8, which undecoded bytes are not.
    positions = {spelling: position for position, spelling in enumerate(dict.fromkeys(cells))}
    return np.fromiter(map(positions.__getitem__, cells), np.intp, len(cells)), list(positions)


def _typed(values: list[str], counts: np.ndarray, column: Column, notation: Notation, is_text: bool) -> Any:
    use = column.reading.use
    if use is Use.SAVED_TEXT:
        return _saved_levels(values, list(map(str, column.reading.levels)), notation)
    if column.is_factor or use is Use.COPY:
        return _levels(values, is_factor=True)
    try:
        typed = _measurements(values, counts, notation)
    except CellError:
        # Labels need not be of one kind: 12 may stand beside 12b.
        if use is Use.LABEL:
            return _levels(values, is_factor=True)
        raise
    if typed is None:
        return _levels(values, is_factor=False)
    if use is Use.MOMENT and typed.dtype.kind == "M":
        return with_zone(typed, values).array
    if not column.reading.needs_spellings:
        return typed

    present = ~pd.isna(typed)
    written, read = list(compress(values, present)), typed[present]
    is_numeric = typed.dtype.kind in "if" and not all(map(str.isalpha, written))
    if use is Use.LABEL and ((is_text and is_numeric) or are_codes(written, read)):
        order = dict.fromkeys(value for _, value in sorted(zip(read.tolist(), written, strict=True)))
        return pd.Categorical([value if value in order else None for value in values], list(order))
    if use is Use.LABEL_AND_NUMBER and (pair := merged_pair(written, read)):
        raise CellError(
            pair[1],
            f"and {quote(pair[0])} are two labels but one value, and the model uses the column in both ways. "
            "Spell them alike, copy the column for its labels, or make it text with --factor.",
        )
    if use is Use.SAVED_NUMBER and (padded := next(filter(is_padded, written), None)):
        number = read[written.index(padded)]
        message = f"the model's levels of {quote(column.name)} are numbers, so {quote(padded)} is read as {number}."
        warnings.warn(message, UserWarning, stacklevel=2)
    return typed


def _measurements(values: list[str], counts: np.ndarray, notation: Notation) -> np.ndarray | None:
    """Return the values as numbers, truth values or dates, or None if they are levels."""
    present = np.array([not is_gap(value) for value in values])
    parsed = _parse(list(compress(values, present)), counts[present], notation)
    if parsed is None or present.all():
        return parsed
    result = np.full(len(values), "NaT", parsed.dtype) if parsed.dtype.kind == "M" else np.full(len(values), np.nan)
    result[present] = parsed
    return result


def _parse(values: list[str], counts: np.ndarray, notation: Notation) -> np.ndarray | None:
    if (plain := parse_plain(values, notation)) is not None:
        return plain
    if all(value.casefold() in _TRUTHS for value in values):
        return np.array([_TRUTHS[value.casefold()] for value in values])
    marks = [decimal_marks(value) for value in values]
    if all(marks):
        return parse_numbers(values, marks, notation)
    if _mostly([bool(mark or _WRAPPED.fullmatch(value)) for mark, value in zip(marks, values, strict=True)], counts):
        raise _stray(values[marks.index("")], "number")
    dates = [is_date(value) for value in values]
    if all(dates):
        return parse_dates(values, notation.habits)
    if _mostly(dates, counts):
        raise _stray(values[dates.index(False)], "date")
    return None


def _mostly(flags: list[bool], counts: np.ndarray) -> bool:
    # Distinct values count too, so that one word repeated down most of a numeric column does not make it a factor.
    return bool(2 * counts[flags].sum() >= counts.sum() or 2 * sum(flags) > len(flags))


def _stray(value: str, kind: str) -> CellError:
    return CellError(
        value,
        f"is not a {kind}, in a column of {kind}s. Correct it, leave it empty if it is missing, "
        "or read the column as levels with --factor.",
    )


def _levels(values: list[str], is_factor: bool) -> Any:
    levels = set(values) - MISSING
    if "NA" in values and _are_regions(levels):
        if not is_factor:
            raise CellError(
                "NA",
                f"could be a missing value or a code like {quote(min(levels))}. "
                "Leave missing cells empty, or keep it as a level with --factor.",
            )
        levels.add("NA")
    if not is_factor:
        return pd.Series([value if value in levels else np.nan for value in values]).array
    if all(decimal_marks(level) or is_gap(level) for level in levels):
        levels = {level for level in levels if not is_gap(level)}
    return pd.Categorical([value if value in levels else None for value in values], sorted(levels, key=_level_order))


def _saved_levels(values: list[str], levels: list[str], notation: Notation) -> pd.Categorical:
    """Return the values as a model spells them. Its levels, and not these rows, decide what stands for missing."""
    spelling = {tidy(level): level for level in levels if tidy(level)} | {level: level for level in levels if level}
    present = set(values) - MISSING
    if "NA" in values and _are_regions(present | set(levels)):
        present.add("NA")
    if all(decimal_marks(level) or is_date(level) or level.casefold() in _TRUTHS for level in levels):
        present = {value for value in present if not is_gap(value)}
    spelling = {value: value for value in present} | respellings(sorted(present), levels, notation.habits) | spelling
    return pd.Categorical([spelling.get(value) for value in values])


def _refuse_respellings(levels: Iterable[str]) -> None:
    """Stop at Male beside male. They cannot simply be merged, because the genotypes AA, Aa and aa do differ."""
    first: dict[str, str] = {}
    for level in levels:
        other = first.setdefault(unicodedata.normalize("NFKC", level).casefold().removesuffix("."), level)
        if other != level:
            raise CellError(
                level, f"looks like another spelling of {quote(other)}. Spell them alike, or keep both with --factor."
            )


def _are_regions(levels: set[str]) -> bool:
    """Tell whether levels look like countries or regions, where NA is Namibia or North America."""
    return bool(levels - {"YES", "NO"}) and all(re.fullmatch("[A-Z]{2,5}", level) for level in levels)


def _level_order(level: str) -> tuple[float, str]:
    """Put numeric codes in numeric order, so that the lowest is the reference level and 10 follows 9."""
    return float(level) if re.fullmatch(r"[+-]?\d+(?:\.\d*)?", level) else np.inf, level
