"""Counts, weights, times and labels: found in the data, lined up with its rows, and checked."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import whole_if_close
from jwc._formulas.frames import zoned_dates
from jwc._formulas.levels import as_level, respeller
from jwc._formulas.messages import row, shown

# What each role's values must be, apart from missing.
_RULES: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "count": ("a whole number, 0 or more", lambda x: (x >= 0) & (x < np.inf) & (x == np.floor(x))),
    "weights": ("finite and not negative", lambda x: (x >= 0) & (x < np.inf)),
    "time": ("finite and not negative", lambda x: (x >= 0) & (x < np.inf)),
    "age": ("finite and not negative", lambda x: (x >= 0) & (x < np.inf)),
    "offset": ("finite", np.isfinite),
    "censored": ("true or false", lambda x: (x == 0) | (x == 1)),
}


def describe(role: str, source: Any) -> str:
    name = source if isinstance(source, str) else getattr(source, "name", None)
    return f"{role} column {name!r}" if isinstance(name, str) else role


def is_scalar(source: Any) -> bool:
    return isinstance(source, Real | np.bool_) or getattr(source, "shape", None) == ()


def aligned(role: str, source: Any, frame: pd.DataFrame | None, index: pd.Index) -> Any:
    """A column name, a number, or an array or Series, as one value for each row."""
    if isinstance(source, str):
        if frame is None:
            raise ValueError(f"{role}={source!r} names a column, but there is no table here: pass an array")
        return frame[source]
    if is_scalar(source):
        return np.broadcast_to(np.asarray(source), len(index))
    if isinstance(source, pd.DataFrame) and source.shape[1] == 1:
        source = source.iloc[:, 0]
    if isinstance(source, np.ma.MaskedArray):
        source = np.where(source.mask, np.nan, source.data)
    values = source if isinstance(source, pd.Series) else zoned_dates(source)
    values = np.asarray(source) if values is None else values
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if not values.ndim:
        raise ValueError(f"{role} must be a number or a column, not {source!r}")
    if values.ndim != 1:
        raise ValueError(f"{describe(role, source)} must be one column, but has shape {values.shape}")
    if len(values) != len(index):
        raise ValueError(f"{describe(role, source)} has {len(values):,} rows, but the data have {len(index):,}")
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if values.index.is_unique and index.is_unique and index.isin(values.index).all():
            return values.reindex(index)
        if not any(labels.equals(pd.RangeIndex(len(index))) for labels in (values.index, index)):
            raise ValueError(
                f"the index of {describe(role, source)} does not match the data's: "
                "pass .to_numpy() if the rows are in the same order"
            )
    return values


def as_floats(subject: str, values: Any, index: pd.Index) -> np.ndarray:
    """NaN where a value is missing."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return np.asarray(values, dtype=float)
    series = pd.Series(values).reset_index(drop=True)
    if series.dtype.kind in "mMc":
        raise ValueError(
            f"{subject} must hold numbers, not {series.dtype} values: convert it to the unit that you mean"
        )
    numbers = pd.to_numeric(series.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    words = np.isnan(numbers) & series.notna().to_numpy()
    if words.any():
        first = words.argmax()
        raise ValueError(f"{subject} must hold numbers, but {row(index, first)} is {shown(series.iloc[first])}")
    return numbers


def checked(role: str, source: Any, values: Any, index: pd.Index) -> np.ndarray:
    numbers = as_floats(describe(role, source), values, index)
    words, holds = _RULES[role]
    good = holds(numbers)
    if role == "count" and not good.all():
        numbers = whole_if_close(numbers, values.dtype if values.dtype == np.float32 else float)
        good = holds(numbers)
    if not good.all():
        refuse_first(~good & ~np.isnan(numbers), f"{describe(role, source)} must be {words}", numbers, index)
    return numbers


def refuse_first(bad: np.ndarray, rule: str, values: np.ndarray, index: pd.Index, advice: str = "") -> None:
    if bad.any():
        first = bad.argmax()
        raise ValueError(f"{rule}, but {row(index, first)} is {repr(float(values[first])).removesuffix('.0')}{advice}")


def _are_combinations(labels: pd.Index) -> bool:
    return labels.dtype == object and len(labels) > 0 and all(isinstance(label, tuple) for label in labels)


def _find_combinations(role: str, known: pd.Index, labels: pd.Index) -> np.ndarray:
    mine, theirs = (pd.MultiIndex.from_tuples(list(own)) for own in (known, labels))
    if mine.nlevels != theirs.nlevels:
        return np.full(len(labels), -1)
    parts = zip(mine.levels, theirs.levels, theirs.codes, strict=True)
    places = [find_labels(role, known_parts, own_parts)[part] for known_parts, own_parts, part in parts]
    return pd.MultiIndex.from_arrays(mine.codes).get_indexer(pd.MultiIndex.from_arrays(places))


def find_labels(role: str, known: pd.Index, labels: pd.Index) -> np.ndarray:
    """Each label's place in `known`, or −1. As with a factor's levels, 1 and "1" are one label."""
    if _are_combinations(known) and _are_combinations(labels):
        return _find_combinations(role, known, labels)
    # pandas compares integers with floats as floats, in which long identifiers merge.
    rounds = any(x.dtype.kind == "f" and (abs(x) >= 2**53).any() for x in (known, labels))
    places = np.full(len(labels), -1) if rounds else known.get_indexer(labels)
    lost = np.flatnonzero(places < 0)
    spellings = list(map(as_level, known if len(lost) else ()))
    exact, respelled = {level: place for place, level in enumerate(spellings)}, respeller(spellings)
    for position, level in zip(lost, map(as_level, labels[lost]), strict=True):
        found = [exact[level]] if level in exact else respelled(level)
        if len(found) > 1:
            raise ValueError(f"the {role} {shown(level)} could be any of {', '.join(map(shown, known[found]))}")
        places[position] = found[0] if found else -1
    return places


def codes(role: str, source: Any, frame: pd.DataFrame | None, index: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Each row's label as a number from 0, or −1 if it is missing; and the labels."""
    if is_scalar(source):
        raise ValueError(f"{role} must be a column name or an array of labels, not {source!r}")
    if (
        isinstance(source, list | tuple)
        and len(source) < min(5, len(index))
        and all(isinstance(x, str) for x in source)
    ):
        raise ValueError(f"{role} takes one column, not {source!r}: for their combinations, join them in a new column")
    numbers, labels = pd.factorize(aligned(role, source, frame, index))
    return numbers, pd.Index(labels)


def factor_codes(names: tuple[str, ...], frame: Any, index: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """`codes`, for the combinations of some columns. A combination's label is the tuple of theirs."""
    parts = [codes("a random effect's group", name, frame, index) for name in names]
    if len(parts) == 1:
        return parts[0]
    whole = np.all([own >= 0 for own, _ in parts], axis=0)
    combined = np.zeros(whole.sum(), int)
    for own, known in parts:
        combined = pd.factorize(combined * len(known) + own[whole])[0]
    numbers = np.full(len(index), -1)
    numbers[whole] = combined
    examples = np.flatnonzero(whole)[np.unique(combined, return_index=True)[1]]
    labels = zip(*(known[own[examples]] for own, known in parts), strict=True)
    return numbers, pd.Index(list(labels), object, tupleize_cols=False)


def level_names(factor: tuple[str, ...], labels: pd.Index) -> pd.Index:
    """As results show the labels of `factor_codes`. A combination's are joined with colons."""
    if len(factor) == 1:
        return labels
    names = pd.Index([":".join(str(as_level(part)) for part in label) for label in labels])
    if not names.is_unique:
        raise ValueError(f"two levels of {':'.join(factor)} would both be called {names[names.duplicated()][0]}")
    return names
