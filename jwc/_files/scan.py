"""The parts of a data set as one table of Arrow batches. Import this late: it needs pyarrow."""

from collections.abc import Iterator
from contextlib import suppress

import pyarrow as pa
import pyarrow.dataset as ds

from jwc._files.messages import quote
from jwc._files.parts import Batch, Part
from jwc._files.widening import cast, value_type, widen
from jwc._text import printable


class Scan:
    def __init__(self, dataset: ds.Dataset) -> None:
        # pyarrow has no public way to a data set's filter, nor to the files of a filtered one.
        self.filter = dataset._scan_options.get("filter")
        dataset = dataset.replace_schema(dataset.schema)
        dataset._scan_options = {}
        fragments = list(dataset.get_fragments())

        # pyarrow copies the first file's schema. What departs from it is a partition column or the user's choice.
        self._given = {field.name: field.type for field in dataset.schema}
        first = {field.name: field.type for field in fragments[0].physical_schema} if fragments else {}
        declared = {name: kind for name, kind in self._given.items() if first.get(name) != kind}
        for fragment in fragments:
            keys = ds.get_partition_keys(fragment.partition_expression)
            declared |= {name: self._given[name] for name in keys if name in self._given}
        if self.filter is not None:
            # A filter on a column that the first file lacks cannot skip files, but still applies to the rows.
            with suppress(pa.ArrowException):
                fragments = list(dataset.get_fragments(self.filter))
        self.parts = [Part(fragment, declared) for fragment in fragments]

        is_subset = not first.keys() <= self._given.keys()
        found = [] if is_subset else [name for part in self.parts for name in part.types]
        self.names = list(dict.fromkeys([*self._given, *found]))
        self._types: dict[str, pa.DataType] = {}

    def type_of(self, name: str) -> pa.DataType:
        """Types are settled on demand, so that a clash in a column that is not used does no harm."""
        if name not in self._types:
            self._types[name] = self._common_type(name)
        return self._types[name]

    def _common_type(self, name: str) -> pa.DataType:
        parts = [part for part in self.parts if name in part.types]
        if len({part.types[name] for part in parts}) > 1:
            # Writers give a column of nulls any type they like.
            parts = [part for part in parts if part.has_values(name)] or parts[:1]
        if not parts:
            return self._given[name]
        kinds = [part.types[name] for part in parts]
        common = value_type(kinds[0])
        for part, kind in zip(parts, kinds, strict=True):
            if (common := widen(common, value_type(kind))) is None:
                raise _clash(name, parts[0], part, "which have no common type")
        if any(map(pa.types.is_dictionary, kinds)):
            return pa.dictionary(pa.int32(), common, all(getattr(kind, "ordered", False) for kind in kinds))
        return common

    def batches(self, names: list[str], rows: int, parts: list[Part] | None = None) -> Iterator[Batch]:
        """Yield the rows that pass the filter, in their columns' common types. No batch is empty."""
        needed = names if self.filter is None else self._with_filter_columns(names)
        for part in self.parts if parts is None else parts:
            for count, stored in part.batches(needed, rows):
                columns = {name: self._cast(name, values, part) for name, values in stored.items()}
                if self.filter is None:
                    yield count, columns
                    continue
                try:
                    kept = pa.table(columns or {"": pa.nulls(count)}).filter(self.filter)
                except pa.ArrowException as error:
                    raise ValueError(f"The data set's filter cannot be applied: {printable(error)}") from error
                if kept.num_rows:
                    yield kept.num_rows, {name: kept.column(name).combine_chunks() for name in names}

    def _with_filter_columns(self, names: list[str]) -> list[str]:
        # An expression shows its columns only in its text, and those given by position as a FieldPath.
        text = str(self.filter)
        used = [name for name in self.names if name in text or "FieldPath" in text]
        return list(dict.fromkeys([*used, *names]))

    def _cast(self, name: str, values: pa.Array, part: Part) -> pa.Array:
        kind = self.type_of(name)
        try:
            return cast(values, kind)
        except pa.ArrowException as error:
            problem = f"and a value does not fit {printable(kind)} ({printable(error)})"
            others = (other for other in self.parts if other.types.get(name) not in (None, pa.null(), part.types[name]))
            if other := next(others, None):
                raise _clash(name, part, other, problem) from error
            raise ValueError(f"{part.label} has column {quote(name)} in another type, {problem}.") from error


def _clash(name: str, first: Part, second: Part, problem: str) -> ValueError:
    return ValueError(
        f"column {quote(name)} is {printable(first.types[name])} in {first.label} but {printable(second.types[name])} "
        f"in {second.label}, {problem}. Write both with one type."
    )
