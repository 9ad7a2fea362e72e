"""Parquet files, folders and Arrow data sets, whole or a batch at a time."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import unquote

import pandas as pd

from jwc._files.messages import import_extra, listing, quote
from jwc._text import printable

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_NUMBERED_FOLDER = re.compile(r"([^/=]+)=(-?[0-9]+)(?=/)")
_WHOLE_ROWS = 2**20


class Dataset:
    """A table on disk. `names` are its columns; `index_names`, from a stored pandas index, can be read too."""

    def __init__(self, dataset: Any) -> None:
        from jwc._files.filtered import FilteredScan, is_filtered
        from jwc._files.scan import Scan

        self._scan = FilteredScan(dataset) if is_filtered(dataset) else Scan(dataset)
        self._dtypes: dict[str, Any] = {}
        indexes = {name for part in self._scan.parts for name in part.index_names}
        named = [name for name in self._scan.names if not _UNNAMED_INDEX.fullmatch(name)]
        self.names: list[str] = [name for name in named if name not in indexes]
        self.index_names: list[str] = [name for name in named if name in indexes]

    def count_rows(self) -> int:
        return self._scan.count_rows()

    def frames(self, names: Iterable[str], batch_rows: int) -> Iterator[pd.DataFrame]:
        """Yield the rows of `whole(names)`, with its dtypes and index, at most `batch_rows` at a time."""
        if batch_rows < 1:
            raise ValueError(f"batch_rows must be at least 1, not {batch_rows}.")
        start = 0
        for count, columns in self._scan.batches(self._checked(names), batch_rows):
            yield self._frame(columns, start, count)
            start += count

    def whole(self, names: Iterable[str]) -> pd.DataFrame:
        count, columns = self.arrow_columns(names)
        return self._frame(columns, 0, count)

    def arrow_columns(self, names: Iterable[str]) -> tuple[int, dict[str, Any]]:
        """Return the number of rows, and each column as an Arrow array of its parts' common type."""
        import pyarrow

        names = self._checked(names)
        batches = list(self._scan.batches(names, _WHOLE_ROWS))
        return sum(count for count, _ in batches), {
            name: pyarrow.chunked_array([columns[name] for _, columns in batches], self._scan.type_of(name))
            for name in names
        }

    def to_pandas(self, name: str, values: Any) -> Any:
        """Convert some or all of a column's Arrow values."""
        from jwc._files.conversion import choose_dtype, convert

        if name not in self._dtypes:
            self._dtypes[name] = choose_dtype(self._scan, name)
        return convert(values, self._dtypes[name])

    def _frame(self, columns: dict[str, Any], start: int, count: int) -> pd.DataFrame:
        arrays = {name: self.to_pandas(name, values) for name, values in columns.items()}
        return pd.DataFrame(arrays, index=pd.RangeIndex(start, start + count), copy=False)

    def _checked(self, names: Iterable[str]) -> list[str]:
        names = list(dict.fromkeys(names))
        for name in names:
            if name not in self.names and name not in self.index_names:
                raise ValueError(f"There is no column {quote(name)}. The columns are {listing(self.names)}.")
            self._scan.type_of(name)
        return names


def open_dataset(data: Any) -> Dataset | None:
    """Open the path of a Parquet file or hive folder, or a pyarrow data set. Anything else gives None."""
    if isinstance(data, str | os.PathLike):
        if not os.path.exists(data):
            raise FileNotFoundError(f"no such Parquet file or folder: {printable(os.fspath(data))}")
        return open_parquet(os.path.abspath(data))
    # This test spares other tables the import of pyarrow.
    if not any(kind.__module__ == "pyarrow._dataset" and kind.__name__ == "Dataset" for kind in type(data).__mro__):
        return None
    from jwc._files.parts import reporting_damage

    with reporting_damage("The data set"):
        return Dataset(data)


def open_parquet(source: str | bytes, keep_zeros: bool = False) -> Dataset:
    """Open an absolute path, or a file's content. With `keep_zeros`, a folder such as month=01 gives text."""
    arrow = import_extra("pyarrow", "Parquet")
    datasets = import_extra("pyarrow.dataset", "Parquet")
    from jwc._files.parts import reporting_damage

    label = "This" if isinstance(source, bytes) else f"'{printable(source)}'"
    with reporting_damage(label):
        if isinstance(source, bytes):
            fragment = datasets.ParquetFileFormat().make_fragment(arrow.py_buffer(source))
            found = datasets.FileSystemDataset([fragment], fragment.physical_schema, fragment.format)
        else:
            found = datasets.dataset(source, format="parquet", partitioning="hive")
            if schema := _partitions_as_written(found, keep_zeros):
                found = datasets.dataset(source, format="parquet", partitioning=datasets.HivePartitioning(schema))
        if not found.schema.names:
            raise ValueError(f"{label} holds no Parquet table.")
        if len(set(found.schema.names)) < len(found.schema.names):
            raise ValueError(f"{label} has two columns of one name, among {listing(found.schema.names)}.")
        return Dataset(found)


def _partitions_as_written(dataset: Any, keep_zeros: bool) -> Any:
    """Return a schema for the partitions if pyarrow's would not do: it reads both code=01 and code=1 as 1."""
    import pyarrow

    spellings: dict[str, set[str]] = {}
    for path in dataset.files:
        for name, value in _NUMBERED_FOLDER.findall(path):
            spellings.setdefault(unquote(name), set()).add(value)
    if not spellings or dataset.partitioning is None:
        return None
    stored = next(iter(dataset.get_fragments())).physical_schema.names
    types = {field.name: field.type for field in dataset.partitioning.schema}
    as_text = []
    for name, values in spellings.items():
        plain = {str(int(value)) for value in values}
        if name in types and name not in stored and (len(plain) < len(values) or (keep_zeros and plain != values)):
            as_text.append(name)
    return pyarrow.schema(types | dict.fromkeys(as_text, pyarrow.string())) if as_text else None
