"""One file of a data set, read as it was written. Import this late: it needs pyarrow."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from jwc._text import printable

# The count stands beside the columns because there may be none.
Batch = tuple[int, dict[str, pa.Array]]


@contextmanager
def reporting_damage(label: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise ValueError(f"{label} cannot be read as Parquet: {printable(error)}") from error


class Part:
    def __init__(self, fragment: ds.Fragment, declared: dict[str, pa.DataType]) -> None:
        """`declared` has the types that no file decides: those of partition columns, and any that the user chose."""
        self.fragment = fragment
        self.label = f"'{printable(path)}'" if (path := getattr(fragment, "path", "<Buffer>")) != "<Buffer>" else "This"
        self._is_parquet = isinstance(fragment, ds.ParquetFileFragment)
        self._keys = ds.get_partition_keys(fragment.partition_expression)
        with reporting_damage(self.label):
            schema = fragment.physical_schema
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
            self._ranges = self._named_ranges([index for index in indexes if isinstance(index, dict)])
        self.index_names = [*(index for index in indexes if isinstance(index, str)), *self._ranges]
        self.unstored_names = list(self._ranges)
        self._stored = {field.name: field.type for field in schema if field.name not in self._keys}
        self.types = dict.fromkeys(self._ranges, pa.int64()) | self._stored
        self.types |= {name: kind for name, kind in declared.items() if name in self.types or name in self._keys}

    def _named_ranges(self, indexes: list[dict]) -> dict[str, range]:
        """pandas stores an evenly spaced index as its ends alone, which are stale once the rows are split up."""
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in indexes
            if index["name"] is not None and str(index["name"]) not in self.fragment.physical_schema.names
        }
        return {name: values for name, values in ranges.items() if len(values) == self.count_rows()}

    def count_rows(self) -> int:
        if self._is_parquet:
            return sum(group.num_rows for group in self.fragment.row_groups)
        return self.fragment.count_rows()

    def may_have_nulls(self, name: str) -> bool:
        """Answer from the footer, without reading the column."""
        if name in self._keys:
            return self._keys[name] is None
        if name not in self._stored or not self._is_parquet:
            return True
        footer = self.fragment.metadata
        position = [footer.schema.column(leaf).path for leaf in range(footer.num_columns)].index(name)
        groups = (footer.row_group(group.id).column(position).statistics for group in self.fragment.row_groups)
        return any(found is None or not found.has_null_count or found.null_count for found in groups)

    def has_values(self, name: str) -> bool:
        return any(columns[name].null_count < count for count, columns in self.batches([name], 4096))

    def batches(self, names: list[str], rows: int) -> Iterator[Batch]:
        start = 0
        with reporting_damage(self.label):
            for batch in self._stored_batches([name for name in names if name in self._stored], rows):
                if count := batch.num_rows:
                    yield count, {name: self._column(name, batch, start) for name in names}
                start += count

    def _stored_batches(self, names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        if not self._is_parquet:
            schema = pa.schema({name: self.types[name] for name in self._stored})
            yield from self.fragment.to_batches(schema, columns=names, batch_size=rows, batch_readahead=1)
        elif groups := [group.id for group in self.fragment.row_groups]:
            # A scanner reads ahead without bound when its consumer is the slower.
            with self.fragment.open() as stream:
                yield from pq.ParquetFile(stream, pre_buffer=False).iter_batches(rows, groups, names)

    def _column(self, name: str, batch: pa.RecordBatch, start: int) -> pa.Array:
        if name in self._stored:
            return batch.column(name)
        if self._keys.get(name) is not None:
            return pa.repeat(self._keys[name], batch.num_rows)
        if name in self._ranges:
            values = self._ranges[name][start : start + batch.num_rows]
            return pa.array(np.arange(values.start, values.stop, values.step))
        return pa.nulls(batch.num_rows)
