"""Parquet files and folders."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jwc._files.cells import type_column
from jwc._files.messages import import_extra, quote
from jwc._files.names import Column, Request
from jwc._files.numerals import Notation
from jwc._text import printable


def read_parquet(source: Path | bytes, request: Request) -> pd.DataFrame:
    arrow = import_extra("pyarrow", "Parquet")
    datasets = import_extra("pyarrow.dataset", "Parquet")
    with _reporting_damage(arrow):
        if isinstance(source, bytes):
            dataset = datasets.ParquetFileFormat().make_fragment(arrow.BufferReader(source))
            schema = dataset.physical_schema
        else:
            dataset = datasets.dataset(source.absolute(), format="parquet", partitioning="hive")
            # Left alone, pyarrow would drop the columns that the first file of a folder lacks.
            parts = [fragment.physical_schema for fragment in dataset.get_fragments()]
            schema = arrow.unify_schemas([dataset.schema, *parts], promote_options="permissive")
            dataset = dataset.replace_schema(schema)
    if not schema.names:
        raise ValueError("There is no Parquet table here.")
    names = ["" if name.startswith("__index_level_") else name for name in schema.names]
    columns = request.select(names, "the schema")
    with _reporting_damage(arrow):
        table = dataset.to_table(columns=[schema.names[column.position] for column in columns])
        if not table.num_rows:
            raise ValueError("The Parquet table has no rows.")
        index = pd.RangeIndex(1, table.num_rows + 1, name="row")
        typed = {
            column.name: _type(arrow, values, column, index, Notation(request.decimal))
            for column, values in zip(columns, table.columns, strict=True)
        }
    return pd.DataFrame(typed, index=index)


@contextmanager
def _reporting_damage(arrow: Any) -> Iterator[None]:
    try:
        yield
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"This cannot be read as Parquet: {printable(error)}") from error


def _type(arrow: Any, values: Any, column: Column, index: pd.Index, notation: Notation) -> Any:
    kind, types = values.type, arrow.types
    if types.is_nested(kind):
        raise ValueError(f"column {quote(column.name)} holds {printable(kind)}, not one value a row. Flatten it.")
    if types.is_dictionary(kind):
        # The writer chose these levels and their order.
        return values.to_pandas().array.rename_categories(str)
    if types.is_boolean(kind) and column.is_factor:
        values = import_extra("pyarrow.compute", "Parquet").utf8_upper(values.cast(arrow.string()))
    if not column.is_factor:
        if types.is_timestamp(kind) or types.is_date(kind):
            return values.cast(arrow.timestamp("us"), safe=False).to_numpy()
        if types.is_decimal(kind):
            # Arrow's direct cast is not correctly rounded.
            return values.cast(arrow.string()).cast(arrow.float64()).to_numpy()
        if types.is_floating(kind) or types.is_null(kind) or (types.is_boolean(kind) and values.null_count):
            return values.cast(arrow.float64()).to_numpy()
        if types.is_integer(kind) or types.is_boolean(kind) or types.is_temporal(kind):
            return values.to_numpy()
    return type_column(values.cast(arrow.large_string()).fill_null("").to_numpy(), column, index, notation)
