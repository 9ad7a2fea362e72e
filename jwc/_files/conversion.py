"""From Arrow to pandas, with one dtype for all of a column's batches. Import this late: it needs pyarrow.

Left alone, pyarrow would choose a batch's dtype by its own nulls, and its levels by its own dictionary.
"""

from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from jwc._files.messages import quote
from jwc._files.parts import Part
from jwc._files.scan import Scan
from jwc._files.widening import cast

_SURVEY_ROWS = 2**17


def choose_dtype(scan: Scan, name: str) -> Any:
    """Return the column's dtype, or None where pyarrow's choice is the same for any batch."""
    kind = scan.type_of(name)
    if types.is_dictionary(kind):
        return pd.CategoricalDtype(pa.array(_levels(scan, name), kind.value_type).to_pandas(), kind.ordered)
    if types.is_decimal(kind):
        return "object" if kind.scale == 0 and kind.precision > 15 and _is_long(scan, name) else "float64"
    if types.is_null(kind):
        return "float64"
    if types.is_boolean(kind) or types.is_integer(kind):
        doubtful = [part for part in scan.parts if part.may_have_nulls(name)]
        if not any(values.null_count for values in _survey(scan, name, doubtful)):
            return None
        if types.is_boolean(kind):
            return "object"
        if kind.bit_width == 64 and _is_long(scan, name):
            return "Int64" if types.is_signed_integer(kind) else "UInt64"
        return "float64"
    return None


def convert(values: pa.Array | pa.ChunkedArray, dtype: Any) -> Any:
    """Return a NumPy or pandas array. A Series for each column would cost more than reading a small batch."""
    if isinstance(dtype, pd.CategoricalDtype):
        codes = [
            pc.index_in(chunk.dictionary, pa.array(dtype.categories, chunk.type.value_type)).take(chunk.indices)
            for chunk in getattr(values, "chunks", [values])
        ]
        return pd.Categorical.from_codes(pa.chunked_array(codes, pa.int32()).fill_null(-1).to_numpy(), dtype=dtype)
    if dtype in ("Int64", "UInt64"):
        return values.to_pandas(types_mapper=lambda _: pd.api.types.pandas_dtype(dtype)).array
    if dtype == "float64":
        values = cast(values, pa.float64())
    if dtype is not None or types.is_floating(values.type) or types.is_integer(values.type):
        return np.asarray(values, dtype)
    return values.to_pandas(date_as_object=False).array


def _survey(scan: Scan, name: str, parts: list[Part]) -> Iterator[pa.Array]:
    return (columns[name] for _, columns in scan.batches([name], _SURVEY_ROWS, parts))


def _is_long(scan: Scan, name: str) -> bool:
    """Tell whether floats would round some whole number, and so merge identifiers."""
    ends = (pc.min_max(values).as_py().values() for values in _survey(scan, name, scan.parts))
    return any(abs(end or 0) > 2**53 for end in chain.from_iterable(ends))


def _levels(scan: Scan, name: str) -> list[Any]:
    """Return the writers' levels in their order, and then any values that were stored as plain text."""
    orders: dict[tuple[Any, ...], Part] = {}
    plain: set[Any] = set()
    for part in scan.parts:
        previous = None
        for values in _survey(scan, name, [part]):
            if previous is None or not values.dictionary.equals(previous):
                previous = values.dictionary
                levels = previous.drop_null().to_pylist()
                if types.is_dictionary(part.types.get(name, pa.null())):
                    orders.setdefault(tuple(levels), part)
                else:
                    plain.update(levels)
    if not scan.type_of(name).ordered:
        return list(dict.fromkeys(chain(*orders, sorted(plain))))

    sorter: TopologicalSorter[Any] = TopologicalSorter({level: () for level in chain(*orders, sorted(plain))})
    steps = {step: part for order, part in orders.items() for step in pairwise(order)}
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        return list(sorter.static_order())
    except CycleError as error:
        labels = " and ".join(sorted({steps[step].label for step in pairwise(error.args[1])}))
        raise ValueError(f"{labels} order the levels of column {quote(name)} differently. Use one order.") from None
