"""What a column holds, and its values as numbers."""

import datetime
import keyword
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from .messages import repeated, row, shown, unknown

KINDS = ("number", "date", "duration", "label")

_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]*(?:Z|[-+][\d:]+)?)?"
# Wider than float(): text that was meant as a quantity, with its separators, currency or percent sign.
NUMERAL = re.compile(
    rf"\s*(?:[-+−]?[$€£]?(?:\d+(?:[,. ]\d{{3}})*(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?%?|{_ISO_DATE})\s*"
)
_TYPES: dict[str, tuple[type, ...]] = {
    "duration": (datetime.timedelta, np.timedelta64),
    "date": (datetime.date, np.datetime64),
    "number": (Real, Decimal, np.bool_),
}
_DTYPES = {"b": "number", "i": "number", "u": "number", "f": "number", "M": "date", "m": "duration"}


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column, with Arrow, nullable, sparse and period storage replaced by the ordinary kinds."""
    if name not in frame.columns:
        raise unknown(name, frame.columns)
    series = frame[name]
    if isinstance(series, pd.DataFrame):
        raise repeated(name)
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return series
    if isinstance(dtype, pd.ArrowDtype):
        values = series.array.__arrow_array__().to_pandas(date_as_object=False).array
    elif isinstance(dtype, pd.PeriodDtype):
        values = series.array.to_timestamp()
    elif isinstance(dtype, pd.SparseDtype):
        values = np.asarray(series)
    elif dtype.kind in "biuf":
        values = series.to_numpy(float, na_value=np.nan) if series.hasnans else series.to_numpy(dtype.numpy_dtype)
    else:
        return series
    return pd.Series(values, index=series.index, name=name, copy=False)


def _plain_types(frame: pd.DataFrame) -> dict[str, str]:
    """NumPy's letter for each column that has one of its types. Taking out a column costs as much as all of these."""
    names, types = frame.columns.tolist(), frame.dtypes.tolist()
    plain = (pair for pair in zip(names, types, strict=True) if isinstance(pair[1], np.dtype))
    return {name: dtype.kind for name, dtype in plain} if len(set(names)) == len(names) else {}


def kinds_of(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, str]:
    types = _plain_types(frame)
    return {name: _DTYPES.get(types.get(name, "")) or kind_of(column(frame, name)) for name in names}


def complete_rows(frame: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
    """Which rows have a value in each of the named columns."""
    missing, types = np.zeros(len(frame), bool), _plain_types(frame)
    for name in (name for name in names if types.get(name) not in ("b", "i", "u")):
        missing |= np.asarray(column(frame, name).array.isna())
    return ~missing


def kind_of(series: pd.Series) -> str:
    """Which of `KINDS` a column without missing values holds. Anything unclear is a label, for `levels` to judge."""
    if series.dtype.kind in _DTYPES:
        return _DTYPES[series.dtype.kind]
    if series.dtype.kind == "c":
        raise ValueError(f"Column {series.name!r} holds complex numbers.")
    if isinstance(series.dtype, pd.CategoricalDtype) or series.empty:
        return "label"
    first = series.iloc[0]
    if isinstance(first, str):
        return "date" if re.fullmatch(_ISO_DATE, first) else "label"
    kinds = {kind_of_type(cls) for cls in set(map(type, series.to_numpy()))}
    return kinds.pop() if len(kinds) == 1 else "label"


def kind_of_type(cls: type) -> str:
    return next((kind for kind, types in _TYPES.items() if issubclass(cls, types)), "label")


def numbers(series: pd.Series, kind: str) -> np.ndarray:
    """A column of the given kind as real numbers, in its own dtype where that saves a copy.

    Dates count days since 1970-01-01 UTC, and durations count days.
    """
    kind = "number" if kind == "label" else kind
    if _DTYPES.get(series.dtype.kind) != kind:
        series = _converted(series, kind)
    if kind == "number":
        return series.to_numpy()
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    values = series.to_numpy()
    return (values - np.datetime64(0, "s") if kind == "date" else values) / np.timedelta64(1, "D")


def _converted(series: pd.Series, kind: str) -> pd.Series:
    values = series.to_numpy(object)
    allowed = {cls for cls in set(map(type, values)) if kind_of_type(cls) == kind}
    bad = np.array([type(value) not in allowed for value in values], bool)
    if kind == "date":
        bad[bad] = [not (isinstance(value, str) and re.fullmatch(_ISO_DATE, value)) for value in values[bad]]
    if bad.any():
        raise _not_of_kind(series, np.flatnonzero(bad), kind)
    if kind == "number":
        return pd.Series(values.astype(float))
    if kind == "duration":
        return pd.Series(pd.to_timedelta(values))
    dates = pd.Series(pd.to_datetime(values, utc=True, format="ISO8601", errors="coerce"))
    if dates.hasnans:
        raise _not_of_kind(series, np.flatnonzero(dates.isna()), kind)
    return dates


def _not_of_kind(series: pd.Series, bad: np.ndarray, kind: str) -> ValueError:
    # One word makes a file's whole column text, and it is the word that has to be found.
    values = series.to_numpy(object)
    first = next((i for i in bad if not NUMERAL.fullmatch(str(values[i]))), bad[0])
    value = ("the text " if isinstance(values[first], str) else "") + shown(values[first])
    return ValueError(
        f"Column {series.name!r} must hold {kind}s, but has {value} at {row(series.index, first)}. "
        f"Correct it, or fit with C({quoted(str(series.name))}) if the column is a factor."
    )


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name or not name else f"`{name}`"
