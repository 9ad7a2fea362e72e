"""The value labels of Stata and SPSS, which may mark levels or only annotate a quantity."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jwc._cli.files.names import Column, tidy
from jwc._cli.files.uses import Use
from jwc._files.messages import quote
from jwc._formulas.levels import Level

_NUMBER = re.compile(r"(?<![\d.])-?\d+(?:\.\d+)?")


def apply_labels(values: pd.Series, labels: Mapping[Any, str], column: Column) -> pd.Categorical | None:
    """Return the values as levels in the order of their codes, or None if they stay as they are."""
    codes = sorted(values.dropna().unique().tolist())
    named = {code: text for code in codes if (text := tidy(labels.get(code, "")))}
    is_text = values.dtype.kind == "O"
    if column.reading.use is Use.SAVED_NUMBER and column.reading.levels:
        return None
    if column.is_number and not column.is_factor:
        # Counts recorded in bands, such as 2 for '3 to 5', are not their codes.
        for code, label in named.items():
            if not is_text and (numbers := _NUMBER.findall(label)) and not _is_near(code, numbers):
                _warn(column, code, label, "Check that its codes are the quantity itself.")
                break
        return None
    if not named and (is_text or not column.is_factor):
        return None
    if not column.is_factor and not is_text:
        if len(named) < len(codes):
            code, label = max(named.items(), key=lambda item: abs(item[0]))
            if not column.reading.keeps_text:
                _warn(column, code, label, "Not all its codes have labels. For levels, give --factor.")
            return None
        # A count labelled '0', '1', '2 or more' is still a count.
        if 2 * sum(label == _spell(code) for code, label in named.items()) > len(codes):
            return None
    # Labels that no row has count too, so that a level's name does not depend on the rows at hand.
    uses = Counter(tidy(label) for code, label in labels.items() if is_text or not isinstance(code, str))
    known = set(column.reading.levels)
    levels = [_level(code, named.get(code), uses, known) for code in codes]
    while repeated := {level for level, count in Counter(levels).items() if count > 1}:
        pairs = zip(codes, levels, strict=True)
        levels = [f"{level} ({_spell(code)})" if level in repeated else level for code, level in pairs]
    return pd.Categorical.from_codes(pd.Index(codes).get_indexer(values), levels)


def _level(code: Any, label: str | None, uses: Counter[str], known: set[Level]) -> str:
    """Return a code's name: the one that a saved model knows it by, if there is one."""
    spelt = _spell(code)
    name = label or spelt
    apart = f"{name} ({spelt})"
    # A bare code will do only if it is not another code's label.
    for candidate in (apart, name) if uses[spelt] else (apart, name, spelt):
        if candidate in known:
            return candidate
    return apart if label and uses[label] > 1 else name


def _is_near(code: float, numbers: list[str]) -> bool:
    # 'More than 4' is a fair label for 5, but '1-2' is none for 0.
    return code in map(float, numbers) or (len(numbers) == 1 and abs(float(numbers[0]) - code) == 1 and code > 1)


def _spell(code: Any) -> str:
    return code if isinstance(code, str) else str(code).removesuffix(".0")


def _warn(column: Column, code: float, label: str, advice: str) -> None:
    message = f"column {quote(column.name)} is read as numbers, though {_spell(code)} is labelled {quote(label)}."
    warnings.warn(f"{message} {advice}", UserWarning, stacklevel=2)
