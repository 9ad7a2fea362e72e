"""Parquet for `read_table`, where text, truth values and times follow the rules of CSV."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jwc._cli.files.cells import type_column
from jwc._cli.files.names import Column, Request
from jwc._cli.files.numerals import Notation
from jwc._cli.files.uses import Use
from jwc._files.messages import quote
from jwc._files.parquet import Dataset, open_parquet
from jwc._text import printable


def read_parquet(source: Path | bytes, request: Request) -> pd.DataFrame:
    dataset = open_parquet(source if isinstance(source, bytes) else str(source.absolute()), keep_zeros=True)
    names = [*dataset.names, *dataset.index_names]
    try:
        columns = request.select(dataset.names, "the schema")
    except ValueError:
        # A stored index is on offer only to a request that cannot do without it.
        if not dataset.index_names:
            raise
        columns = request.select(names, "the schema")
    count, stored = dataset.arrow_columns(names[column.position] for column in columns)
    if not count:
        raise ValueError("The Parquet table has no rows.")
    index = pd.RangeIndex(1, count + 1, name="row")
    typed = {
        column.name: _type(dataset, name, values, column, index, Notation(request.decimal, habits=request.habits))
        for column, (name, values) in zip(columns, stored.items(), strict=True)
    }
    return pd.DataFrame(typed, index=index)


def _type(dataset: Dataset, name: str, values: Any, column: Column, index: pd.Index, notation: Notation) -> Any:
    import pyarrow.compute

    kind, types = values.type, pyarrow.types
    if types.is_nested(kind):
        raise ValueError(f"column {quote(column.name)} holds {printable(kind)}, not one value a row. Flatten it.")
    if types.is_dictionary(kind) and column.reading.use not in (Use.SAVED_TEXT, Use.SAVED_NUMBER, Use.MOMENT):
        # The writer chose these levels and their order.
        return dataset.to_pandas(name, values).rename_categories(str)
    if not column.is_factor and (types.is_primitive(kind) or types.is_decimal(kind) or types.is_null(kind)):
        if types.is_timestamp(kind) or types.is_date(kind):
            dates = values.cast(pyarrow.timestamp("us"), safe=False).to_numpy()
            if column.reading.use is Use.MOMENT and (zone := getattr(kind, "tz", None)):
                return pd.DatetimeIndex(dates, tz="UTC").tz_convert(zone).array
            return dates
        series = pd.Series(dataset.to_pandas(name, values))
        if types.is_temporal(kind) or (isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu"):
            return series.to_numpy()
        # These hold whole numbers that floats would round.
        is_long = series.dtype.kind in "iuO" and not types.is_boolean(kind)
        if not (is_long and column.reading.needs_spellings):
            return series.to_numpy(float, na_value=np.nan)
    try:
        text = values.cast(pyarrow.large_string())
    except pyarrow.ArrowException:
        raise ValueError(f"column {quote(column.name)} holds {printable(kind)}, not numbers or UTF-8 text.") from None
    if types.is_boolean(kind):
        text = pyarrow.compute.utf8_upper(text)
    return type_column(text.fill_null("").to_numpy(), column, index, notation, is_text=True)
