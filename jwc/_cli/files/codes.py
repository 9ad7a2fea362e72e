"""Labels that look like numbers or dates: telling codes from quantities, and finding them among a model's levels."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from jwc._cli.files.dates import is_date, parse_dates
from jwc._cli.files.errors import CellError
from jwc._cli.files.habits import Habits
from jwc._formulas.levels import as_level, plain_number

_LEADING = re.compile(r"[+-]?0\d|\+")
_DECIMALS = re.compile(r"[.,](\d+)$")


def merged_pair(values: Sequence[str], typed: np.ndarray) -> tuple[str, str] | None:
    """Return two spellings that were read as one number or date. TRUE and True are no such pair."""
    if all(value.isalpha() for value in values):
        return None
    first: dict[object, str] = {}
    for value, number in zip(values, typed.tolist(), strict=True):
        if (other := first.setdefault(number, value)) != value:
            return other, value
    return None


def is_padded(value: str) -> bool:
    """Tell whether a numeral has digits that its number lacks, like 01 and 1.10. Programs write 1 as 1.0."""
    return bool(_LEADING.match(value) or re.search(r"[.,]\d+0$", value))


def are_codes(values: Sequence[str], typed: np.ndarray) -> bool:
    """Tell whether reading labels as the numbers or dates `typed` would lose some of what was written."""
    if merged_pair(values, typed):
        return True
    if typed.dtype.kind not in "if":
        return False
    if typed.dtype.kind == "f" and (np.abs(typed) >= 2**53).any():
        return True
    if any(map(_LEADING.match, values)):
        return True
    # Zeros that fill every value to one width, as in 0.25 and 0.50, are only a format.
    widths = {len(match[1]) if (match := _DECIMALS.search(value)) else 0 for value in values}
    return len(widths) > 1 and any(map(is_padded, values))


def respellings(values: Sequence[str], levels: Sequence[str], habits: Habits) -> dict[str, str]:
    """Return the level for each value that is one in another notation: 1.0 for 1, or 1 Feb 2024 for 2024-02-01."""
    known = set(levels)
    unknown = [value for value in values if value not in known]
    if not unknown:
        return {}
    found: dict[str, str] = {}
    by_number = {plain_number(level): level for level in levels}
    if None not in by_number and len(by_number) == len(known):
        found = {value: by_number[number] for value in unknown if (number := plain_number(value)) in by_number}
    elif all(map(is_date, unknown)):
        # A date that cannot be read stays as it is, and is reported as an unseen level.
        with suppress(CellError):
            dates = (str(as_level(date)) for date in parse_dates(unknown, habits))
            found = {value: date for value, date in zip(unknown, dates, strict=True) if date in known}
    # A file that has both spellings means two labels.
    written = set(values)
    return {value: level for value, level in found.items() if level not in written}
