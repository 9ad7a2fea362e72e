"""Stata and SPSS data sets."""

import io
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._cli.files.cells import type_column
from jwc._cli.files.labels import apply_labels
from jwc._cli.files.names import Column, Request, tidy
from jwc._cli.files.numerals import Notation
from jwc._cli.files.text import first_non_ascii, warn_of_encoding
from jwc._cli.files.uses import Use
from jwc._files.messages import import_extra, quote
from jwc._formulas.levels import as_level
from jwc._text import printable

# Before Stata 13 a file starts with its format's number, its byte order, and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")
_STATA_WITHOUT_ENCODING = re.compile(rb"<stata_dta><header><release>117|[^<$]")
_SPSS = re.compile(rb"\$FL[23]")


class _Clock(NamedTuple):
    formats: str
    epoch: str
    microseconds: int


# pyreadstat knows only some spellings of these formats, and would leave the rest as numbers.
# Stata's %tC is absent because it counts leap seconds.
_CLOCKS = [
    _Clock(r"%-?t?d.*", "1960-01-01", 86_400 * 10**6),
    _Clock(r"%-?tc.*", "1960-01-01", 1000),
    _Clock(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*", "1582-10-14", 10**6),
]


def is_statistical(data: bytes) -> bool:
    return bool(_STATA.match(data) or _SPSS.match(data))


def read_statistical(data: bytes, encoding: str | None, request: Request) -> pd.DataFrame:
    header = _parse(data, encoding, metadataonly=True)[1]
    columns = request.select(header.column_names, "the variables")
    names = [header.column_names[column.position] for column in columns]
    # By default the user's missing codes become NaN. With no column wanted, the first says how many rows there are.
    stored, meta = _parse(data, encoding, usecols=names or header.column_names[:1], disable_datetime_conversion=True)
    if not len(stored):
        raise ValueError("The data set has no rows.")
    stored.index = pd.RangeIndex(1, len(stored) + 1, name="row")
    typed = {
        column.name: _type(
            stored[name],
            meta.variable_value_labels.get(name, {}),
            meta.original_variable_types.get(name) or "",
            column,
            Notation(request.decimal, habits=request.habits),
        )
        for name, column in zip(names, columns, strict=True)
    }
    frame = pd.DataFrame(typed, index=stored.index)
    if not encoding and _STATA_WITHOUT_ENCODING.match(data) and first_non_ascii(frame):
        warn_of_encoding(frame, "cp1252")
    return frame


def _parse(data: bytes, encoding: str | None, **options: Any) -> tuple[pd.DataFrame, Any]:
    kind = "SPSS" if _SPSS.match(data) else "Stata"
    readstat = import_extra("pyreadstat", f"{kind} files")
    read = readstat.read_sav if kind == "SPSS" else readstat.read_dta
    # iconv, which does the decoding, has its own name for this one.
    encoding = "macintosh" if encoding == "mac_roman" else encoding
    try:
        return read(io.BytesIO(data), encoding=encoding, **options)
    except (readstat.ReadstatError, readstat.pyreadstat.PyreadstatError, UnicodeError) as error:
        raise ValueError(
            f"The {kind} file cannot be read ({printable(error)}). It is damaged or cut short, or needs another "
            "--encoding."
        ) from error


def _type(values: pd.Series, labels: Mapping[Any, str], display: str, column: Column, notation: Notation) -> Any:
    if pd.api.types.infer_dtype(values) == "string":
        text = values.fillna("")
        labels = {tidy(str(code)): label for code, label in labels.items()}
        levels = apply_labels(text.map(tidy).mask(lambda cells: cells == ""), labels, column) if labels else None
        if levels is not None:
            return levels
        return type_column(text.to_numpy(object), column, values.index, notation, is_text=True)
    values = pd.to_numeric(values)
    clock = next((clock for clock in _CLOCKS if re.fullmatch(clock.formats, display)), None)
    if clock is not None and (not column.is_number or column.reading.use is Use.MOMENT):
        return _dates(values, clock, column)
    if (levels := apply_labels(values, labels, column)) is not None:
        return levels
    # SPSS has only floats. Whole numbers become integers, as they do from CSV.
    is_whole = ((values == values.round()) & (values.abs() < 2**53)).all()
    return values.to_numpy(np.int64 if is_whole else float)


def _dates(values: pd.Series, clock: _Clock, column: Column) -> Any:
    ticks = values.to_numpy(float)
    if (beyond := np.abs(ticks) > 2**62 / clock.microseconds).any():
        row = values.index[beyond.argmax()]
        raise ValueError(f"row {row}, column {quote(column.name)}: {values[row]:g} is not a date in the calendar.")
    # Whole ticks are scaled as integers, because a float cannot hold the microseconds since 1582.
    fraction, whole = np.modf(np.nan_to_num(ticks))
    elapsed = whole.astype(np.int64) * clock.microseconds + np.rint(fraction * clock.microseconds).astype(np.int64)
    dates = np.datetime64(clock.epoch, "us") + elapsed.astype("m8[us]")
    dates[np.isnan(ticks)] = np.datetime64("NaT", "us")
    if column.reading.use is Use.SAVED_TEXT:
        # The text of a column of dates shows times only if some row has one, so the rows at hand must not decide.
        known = set(column.reading.levels)
        return pd.Categorical(dates).rename_categories(lambda date: str(date) if str(date) in known else as_level(date))
    return pd.Categorical(pd.Series(dates).astype(str).mask(np.isnan(ticks))) if column.is_factor else dates
