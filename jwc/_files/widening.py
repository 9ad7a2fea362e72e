"""One Arrow type for a column whose parts were written with several. Import this late: it needs pyarrow."""

import pyarrow as pa
from pyarrow import types

_UNITS = ["s", "ms", "us", "ns"]


def value_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if types.is_dictionary(kind) else kind


def widen(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    """Return a type for the values of both, or None. A single value may still not fit, which `cast` detects."""
    pair = first, second
    if first == second:
        return first
    if all(map(_is_text, pair)):
        return pa.large_string()
    if all(map(_is_number, pair)):
        if any(types.is_floating(kind) or types.is_decimal(kind) for kind in pair):
            return pa.float64()
        return pa.int64() if any(map(types.is_signed_integer, pair)) else pa.uint64()
    if all(types.is_timestamp(kind) or types.is_date(kind) for kind in pair):
        zones = {getattr(kind, "tz", None) for kind in pair}
        if len(zones) > 1 and None in zones:
            return None
        unit = max((getattr(kind, "unit", "ms") for kind in pair), key=_UNITS.index)
        return pa.timestamp(unit, zones.pop() if len(zones) == 1 else "UTC")
    try:
        return pa.unify_schemas([pa.schema({"": kind}) for kind in pair], promote_options="permissive").types[0]
    except pa.ArrowException:
        return None


def cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """Convert, raising `pa.ArrowInvalid` for an integer or a time that `kind` cannot hold."""
    if values.type == kind:
        return values
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if types.is_decimal(values.type) and types.is_floating(kind):
        # Arrow's direct cast is not correctly rounded.
        values = values.cast(pa.string())
    if types.is_dictionary(kind) and not types.is_dictionary(values.type):
        values = values.cast(kind.value_type).dictionary_encode()
    return values.cast(kind)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_number(kind: pa.DataType) -> bool:
    return any(test(kind) for test in (types.is_boolean, types.is_integer, types.is_floating, types.is_decimal))
