"""Parquet data sets, read a batch at a time."""

import os
from collections.abc import Iterator
from typing import Any

import pandas as pd


def open_dataset(data: Any) -> Any:
    """An Arrow data set, if `data` is one or the path of one."""
    if not isinstance(data, str | os.PathLike):
        return data if type(data).__module__.startswith("pyarrow._dataset") else None
    if not os.path.exists(data):
        raise FileNotFoundError(f"no such Parquet file or folder: {os.fspath(data)}")
    try:
        import pyarrow.dataset
    except ImportError:
        raise ImportError("reading Parquet needs pyarrow: install jwc with its `files` extra") from None
    try:
        return pyarrow.dataset.dataset(data, format="parquet", partitioning="hive")
    except pyarrow.ArrowException as error:
        raise ValueError(
            f"data must be a table or the path of Parquet data, and {os.fspath(data)} is not: {error}"
        ) from None


def frames_of(dataset: Any, names: list[str], batch_rows: int) -> Iterator[pd.DataFrame]:
    import pyarrow.parquet

    start = 0
    for fragment in dataset.get_fragments():
        if hasattr(fragment, "row_groups") and set(names) <= set(fragment.physical_schema.names):
            # A scanner reads ahead without bound when its consumer is the slower.
            batches = pyarrow.parquet.ParquetFile(fragment.open(), pre_buffer=False).iter_batches(
                batch_rows, columns=names
            )
        else:
            batches = fragment.to_batches(dataset.schema, columns=names, batch_size=batch_rows, batch_readahead=1)
        for batch in batches:
            yield batch.to_pandas(split_blocks=True, ignore_metadata=True).set_axis(
                pd.RangeIndex(start, start + len(batch))
            )
            start += len(batch)
