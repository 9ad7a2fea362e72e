"""A data set with a filter. Import this late: it needs pyarrow.

pyarrow does not show a data set's filter, so only its own scanner can apply it.
"""

from collections.abc import Iterator
from functools import cached_property

import pyarrow as pa
import pyarrow.dataset as ds

from jwc._files.parts import Batch, Part
from jwc._files.scan import Scan, clash
from jwc._files.widening import value_type, widen
from jwc._text import printable

_COUNTING_ROWS = 2**17


def is_filtered(dataset: ds.Dataset) -> bool:
    try:
        next(iter(dataset.get_fragments()), None)
    except pa.ArrowException:
        raise
    except ValueError:
        # pyarrow refuses to list the files of a filtered data set.
        return True
    return False


def _unfiltered(dataset: ds.Dataset) -> ds.Dataset:
    """The same files, so that their types can be read."""
    if not isinstance(dataset, ds.FileSystemDataset) or dataset.filesystem is None:
        return ds.UnionDataset(dataset.schema, [dataset])
    # Other kinds of partitioning need the base folder, which a data set does not show.
    hive = dataset.partitioning if isinstance(dataset.partitioning, ds.HivePartitioning) else None
    keys = [ds.scalar(True) if hive is None else hive.parse(path) for path in dataset.files]
    return ds.FileSystemDataset.from_paths(dataset.files, dataset.schema, dataset.format, dataset.filesystem, keys)


class FilteredScan(Scan):
    def __init__(self, dataset: ds.Dataset) -> None:
        super().__init__(_unfiltered(dataset))
        # The scanner knows nothing of an index that pandas stored as its two ends.
        unstored = {name for part in self.parts for name in part.unstored_names}
        self.names = [name for name in self.names if name in self._given or name not in unstored]
        schema = pa.schema({name: self._scanned_type(name) for name in self.names})
        if schema != dataset.schema:
            # pyarrow lets a schema lose and gain columns, but not change their types.
            dataset = dataset.replace_schema(pa.schema([])).replace_schema(schema)
        self._dataset = dataset

    def _common_type(self, name: str) -> pa.DataType:
        try:
            return super()._common_type(name)
        except ValueError:
            # The filter may pass over the files that clash. `batches` refuses any that it does not.
            kinds = [value_type(part.types[name]) for part in self.parts if name in part.types]
            common = kinds[0]
            for kind in kinds:
                common = widen(common, kind) or common
            return common

    def _scanned_type(self, name: str) -> pa.DataType:
        """Decimals stay decimals in the scanner, whose cast to floats is not correctly rounded."""
        kinds = {part.types[name] for part in self.parts if name in part.types}
        if len(kinds) > 1 and all(map(pa.types.is_decimal, kinds)):
            return pa.unify_schemas([pa.schema({name: kind}) for kind in kinds], promote_options="permissive").types[0]
        return self.type_of(name)

    def count_rows(self) -> int:
        return sum(batch.num_rows for batch, _ in self._passing([], _COUNTING_ROWS))

    def batches(self, names: list[str], rows: int, parts: list[Part] | None = None) -> Iterator[Batch]:
        """Yield the rows that pass the filter. Some `parts` are asked for only in a survey, which may see more."""
        in_files = all(any(name in part.types for part in self.parts) for name in names)
        if parts is not None and in_files and all(pa.types.is_dictionary(self.type_of(name)) for name in names):
            # Levels are surveyed file by file, which the scanner cannot do. Unused levels do no harm.
            yield from super().batches(names, rows, [part for part in parts if _path(part.fragment) in self._used])
        elif parts is None or parts:
            by_path = {_path(part.fragment): part for part in self.parts}
            for batch, path in self._passing(names, rows):
                part = by_path.get(path, self.parts[0])  # a union does not show its members' files
                self._refuse_clashes(names, part)
                yield batch.num_rows, {name: self._cast(name, batch.column(name), part) for name in names}

    @cached_property
    def _used(self) -> set[str | None]:
        """The files that have a row which passes the filter."""
        return {path for _, path in self._passing([], _COUNTING_ROWS)}

    def _passing(self, names: list[str], rows: int) -> Iterator[tuple[pa.RecordBatch, str | None]]:
        try:
            for batch, fragment in self._scanner(names, rows).scan_batches():
                if batch.num_rows:
                    yield batch, _path(fragment)
        except pa.ArrowException as error:
            raise ValueError(f"The data set cannot be read through its filter: {printable(error)}") from error

    def _scanner(self, names: list[str], rows: int) -> ds.Scanner:
        # With threads, a scanner reads ahead without bound when its consumer is the slower.
        is_parquet = all(isinstance(part.fragment, ds.ParquetFileFragment) for part in self.parts)
        return self._dataset.scanner(
            columns=names,
            batch_size=rows,
            batch_readahead=0,
            fragment_readahead=1,
            use_threads=False,
            fragment_scan_options=ds.ParquetFragmentScanOptions(pre_buffer=False) if is_parquet else None,
        )

    def _refuse_clashes(self, names: list[str], part: Part) -> None:
        for name in (name for name in names if name in part.types):
            if widen(value_type(self.type_of(name)), value_type(part.types[name])) is None and part.has_values(name):
                first = next(other for other in self.parts if other.types.get(name) not in (None, part.types[name]))
                raise clash(name, first, part, "which have no common type")


def _path(fragment: ds.Fragment) -> str | None:
    return getattr(fragment, "path", None)
