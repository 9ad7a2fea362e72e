"""Any supported table as a pandas frame."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .messages import repeated, unknown


def column_names(data: Any) -> list[str]:
    """The names of a table's columns, as text, without reading its rows."""
    if isinstance(data, pd.DataFrame):
        names = data.columns.tolist()
    elif _is(data, "polars", "DataFrame", "LazyFrame"):
        names = data.collect_schema().names()
    elif _is(data, "pyarrow", "Table", "RecordBatch"):
        names = data.schema.names
    elif isinstance(data, Mapping):
        names = list(data)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        names = list(data.dtype.names)
    else:
        raise TypeError(
            "The data must be a table with named columns (a pandas or polars frame, an Arrow table, a dict of arrays "
            f"or a structured array), not {type(data).__name__}."
        )
    return [str(name) for name in names]


def as_frame(data: Any, columns: Iterable[str] | None = None) -> pd.DataFrame:
    """The named columns of `data`, or all of them. The result may share memory with `data`."""
    names = column_names(data)
    wanted = list(dict.fromkeys(names if columns is None else columns))
    counts = Counter(names)
    for name in wanted:
        if counts[name] != 1:
            raise repeated(name) if counts[name] else unknown(name, names)

    if isinstance(data, pd.DataFrame):
        if data.columns.tolist() == wanted:
            return data
        labelled = data if data.columns.tolist() == names else data.set_axis(names, axis=1)
        # Indexing with a list would copy the columns out of their block.
        return pd.DataFrame({name: labelled[name] for name in wanted}, index=data.index, copy=False)
    if _is(data, "polars", "DataFrame", "LazyFrame"):
        return _from_polars(data, wanted)
    if _is(data, "pyarrow", "Table", "RecordBatch"):
        if not wanted:
            return pd.DataFrame(index=pd.RangeIndex(data.num_rows))
        frame = data.select(wanted).to_pandas(date_as_object=False, ignore_metadata=True, split_blocks=True)
        for name in wanted:
            if data.column(name).null_count and _may_be_rounded(frame[name].to_numpy()):
                frame[name] = np.array(data.column(name).to_pylist(), object)
        return frame
    arrays = dict(zip(names, data.values() if isinstance(data, Mapping) else (data[n] for n in names), strict=True))
    # With no column wanted, the first still says how many rows there are.
    frame = _from_arrays({name: arrays[name] for name in wanted or names[:1]})
    return frame if wanted else pd.DataFrame(index=frame.index)


def _is(data: object, package: str, *classes: str) -> bool:
    # A package that was never imported cannot have made `data`.
    module = sys.modules.get(package)
    return module is not None and isinstance(data, tuple(getattr(module, name) for name in classes))


def zoned_dates(values: Any) -> Any:
    """A lone column of dates with a time zone, which NumPy would drop, as pandas' array. None for any other."""
    if isinstance(values, pd.DatetimeIndex | pd.arrays.DatetimeArray) and values.tz is not None:
        return pd.array(values)
    if _is(values, "polars", "Series"):
        zone = getattr(values.dtype, "time_zone", None)
    else:
        zone = getattr(values.type, "tz", None) if _is(values, "pyarrow", "Array", "ChunkedArray") else None
    return None if zone is None else pd.DatetimeIndex(np.asarray(values), tz="UTC").tz_convert(zone).array


def _from_polars(data: Any, wanted: list[str]) -> pd.DataFrame:
    """Convert through NumPy, since polars' own `to_pandas` needs pyarrow."""
    pl = sys.modules["polars"]
    if not wanted:
        return pd.DataFrame(index=pd.RangeIndex(data.lazy().select(pl.len()).collect().item()))
    if isinstance(data, pl.LazyFrame):
        # By position, since polars reads some names as patterns.
        names = column_names(data)
        data = data.select(pl.nth([names.index(name) for name in wanted])).collect()
    arrays = {}
    for name in wanted:
        series = data.get_column(name)
        if series.dtype == pl.Enum or series.dtype == pl.Categorical:
            order = series.dtype.categories.to_list() if series.dtype == pl.Enum else None
            arrays[name] = pd.Categorical(series.cast(pl.String).to_numpy(), categories=order)
        elif (dates := zoned_dates(series)) is not None:
            arrays[name] = dates
        else:
            arrays[name] = (series.cast(pl.Float64) if series.dtype.is_decimal() else series).to_numpy()
            if not series.dtype.is_float() and _may_be_rounded(arrays[name]):
                arrays[name] = np.array(series.to_list(), object)
    return _from_arrays(arrays)


def _may_be_rounded(values: np.ndarray) -> bool:
    """Integers beside a missing value become floats, in which long identifiers merge."""
    return values.dtype.kind == "f" and bool((np.abs(values) >= np.float64(2**53)).any())


def _from_arrays(arrays: Mapping[str, Any]) -> pd.DataFrame:
    columns = {name: _vector(name, values) for name, values in arrays.items()}
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(values)}" for name, values in columns.items())
        raise ValueError(f"The columns differ in length: {lengths}.")
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("The columns are Series with different indexes: align them, or pass their values.")
    return pd.DataFrame(columns, copy=False)


def _vector(name: str, values: Any) -> Any:
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return values
    if (dates := zoned_dates(values)) is not None:
        return dates
    # NumPy would turn a list of numbers with one word in it into text.
    listed = isinstance(values, list | tuple)
    array = np.array(values, dtype=object) if listed else np.asanyarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"Column {name!r} must hold one value a row, such as [1.5], but has shape {array.shape}.")
    if array.dtype.kind == "S":
        return np.char.decode(array, "utf-8")
    if listed:
        return array if _may_be_rounded(pd.Series(array.tolist()).to_numpy()) else array.tolist()
    return array.astype(array.dtype.newbyteorder("="), copy=False)
