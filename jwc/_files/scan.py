"""The parts of a data set as one table of Arrow batches. Import this late: it needs pyarrow."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.dataset as ds

from jwc._files.messages import quote
from jwc._files.parts import Batch, Part
from jwc._files.widening import cast, value_type, widen
from jwc._text import printable


class Scan:
    def __init__(self, dataset: ds.Dataset) -> None:
        fragments = list(dataset.get_fragments())

        # pyarrow copies the first file's schema. What departs from it is a partition column or the user's choice.
        self._given = {field.name: field.type for field in dataset.schema}
        first = {field.name: field.type for field in fragments[0].physical_schema} if fragments else {}
        declared = {name: kind for name, kind in self._given.items() if first.get(name) != kind}
        for fragment in fragments:
            keys = ds.get_partition_keys(fragment.partition_expression)
            declared |= {name: self._given[name] for name in keys if name in self._given}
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
                raise clash(name, parts[0], part, "which have no common type")
        if any(map(pa.types.is_dictionary, kinds)):
            return pa.dictionary(pa.int32(), common, all(getattr(kind, "ordered", False) for kind in kinds))
        return common

    def batches(self, names: list[str], rows: int, parts: list[Part] | None = None) -> Iterator[Batch]:
        """Yield the rows in their columns' common types. No batch is empty."""
        for part in self.parts if parts is None else parts:
            for count, stored in part.batches(names, rows):
                yield count, {name: self._cast(name, values, part) for name, values in stored.items()}

    def count_rows(self) -> int:
        return sum(part.count_rows() for part in self.parts)

    def _cast(self, name: str, values: pa.Array, part: Part) -> pa.Array:
        kind = self.type_of(name)
        try:
            return cast(values, kind)
        except pa.ArrowException as error:
            problem = f"and a value does not fit {printable(kind)} ({printable(error)})"
            others = (other for other in self.parts if other.types.get(name) not in (None, pa.null(), part.types[name]))
            if other := next(others, None):
                raise clash(name, part, other, problem) from error
            raise ValueError(f"{part.label} has column {quote(name)} in another type, {problem}.") from error


def clash(name: str, first: Part, second: Part, problem: str) -> ValueError:
    return ValueError(
        f"column {quote(name)} is {printable(first.types[name])} in {first.label} but {printable(second.types[name])} "
        f"in {second.label}, {problem}. Write both with one type."
    )
