"""Where rows come from: a table or arrays in memory, or batches of a Parquet data set or a memory map."""

import json
import mmap
import os
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.problem import Gather
from jwc._families.model import Model
from jwc._formulas import Design, Formula, as_frame, column_names
from jwc._formulas.columns import complete_rows
from jwc._formulas.messages import unknown

from .array_design import ArrayDesign, read_matrix
from .columns import aligned, is_scalar
from .common import callers_frame
from .inputs import Roles, Selection, select

# Data on disk that would take more than this as float64 are read in batches.
_RESIDENT_BYTES = 2**30
_BATCH_VALUES = 2**22
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3

Batch = tuple[Selection, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Source:
    response: str
    designs: dict[str, Design | ArrayDesign]
    batches: Callable[[], Iterator[Batch]]
    total: int  # rows, before any is left out
    streamed: bool = False
    data: pd.DataFrame | None = None  # if it is in memory


def _parquet(data: Any) -> Any:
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
        raise ValueError(f"data must be a table or the path of Parquet data, and {os.fspath(data)} is not: {error}") from None


def _parquet_frames(dataset: Any, names: list[str], batch_rows: int) -> Iterator[pd.DataFrame]:
    import pyarrow.parquet

    start = 0
    for fragment in dataset.get_fragments():
        if hasattr(fragment, "row_groups") and set(names) <= set(fragment.physical_schema.names):
            # A scanner reads ahead without bound when its consumer is the slower.
            batches = pyarrow.parquet.ParquetFile(fragment.open(), pre_buffer=False).iter_batches(batch_rows, columns=names)
        else:
            batches = fragment.to_batches(dataset.schema, columns=names, batch_size=batch_rows, batch_readahead=1)
        for batch in batches:
            yield batch.to_pandas(split_blocks=True, ignore_metadata=True).set_axis(pd.RangeIndex(start, start + len(batch)))
            start += len(batch)


def _require_lengths(roles: Roles, total: int) -> None:
    for role, source in vars(roles).items():
        if not (source is None or isinstance(source, str) or is_scalar(source)) and len(source) != total:
            raise ValueError(f"{role} has {len(source):,} rows, but the data have {total:,}")


def _shared_design(formula: Formula, learn: Callable[[list], Design], first_rows: Callable, gather: Gather) -> Design:
    """One design for all processes, though each may hold only some of a factor's levels."""
    design = learn([])
    if len(gather(None)) == 1:
        return design
    design = learn([pd.concat(gather(first_rows(list(design.levels))))]) if design.levels else design
    if len(set(gather(json.dumps(design.to_dict(), sort_keys=True)))) > 1:
        raise ValueError(
            f"{formula.text!r} would learn different transforms from each process's rows: "
            "give centres, scales and knots as numbers"
        )
    return design


def table_source(
    model: Model, texts: Mapping[str, str], data: Any, roles: Roles, batch_rows: int | None, gather: Gather, guard: Callable
) -> Source:
    """`texts` has the formula of the rate and of any other parameter. `guard` runs work that may fail in one process."""
    dataset = _parquet(data)
    names = column_names(data) if dataset is None else dataset.schema.names
    caller = callers_frame()[0]
    context = ChainMap(dict(caller.f_locals), caller.f_globals)
    main = Formula(texts["rate"], names, context)
    if main.response is None:
        raise ValueError(f"the formula {main.text!r} has no response: write it as 'count ~ ...'")
    others = [name for name in names if name not in main.response_variables]
    formulas = {"rate": main} | {key: Formula(text, others, context) for key, text in texts.items() if key != "rate"}
    for key, formula in formulas.items():
        if key != "rate" and formula.response is not None:
            raise ValueError(f"the formula for {key} takes no response: write it as '~ ...', not {formula.text!r}")
    for name in roles.names():
        if name not in names:
            raise unknown(name, names)
    variables = list(dict.fromkeys(name for formula in formulas.values() for name in formula.variables))
    wanted = list(dict.fromkeys([*main.response_variables, *variables, *roles.names()]))

    def chosen(frame: pd.DataFrame, roles: Roles) -> tuple[Selection, pd.DataFrame]:
        complete = complete_rows(frame, variables)
        selection = select(model, main.response_values(frame), roles, frame, frame.index, complete)
        return selection, frame if isinstance(selection.positions, slice) else frame.iloc[selection.positions]

    total = 0 if dataset is None else dataset.count_rows()
    streamed = dataset is not None and (batch_rows is not None or 8 * total * len(wanted) > _RESIDENT_BYTES)
    if streamed:
        _require_lengths(roles, total)

        def parts() -> Iterator[tuple[Selection, pd.DataFrame]]:
            for frame in _parquet_frames(dataset, wanted, batch_rows or _batch_rows(len(wanted))):
                yield chosen(frame, roles.sliced(slice(frame.index.start, frame.index.stop)))  # type: ignore[attr-defined]

        frames = lambda: (frame for _, frame in parts() if len(frame))  # noqa: E731
    else:
        if batch_rows is not None:
            raise ValueError("batch_rows is for data on disk: a Parquet path, an Arrow data set, or a memory map")
        whole = as_frame(data if dataset is None else dataset.to_table(columns=wanted), wanted)
        total, only = len(whole), guard(lambda: _not_empty(chosen(whole, roles), len(whole)))
        parts, frames = lambda: iter([only]), lambda: iter([only[1]])  # type: ignore[assignment]

    def first_rows(factors: list[str]) -> pd.DataFrame:
        return pd.concat([frame.drop_duplicates(name) for frame in frames() for name in factors])

    designs: dict[str, Any] = {}
    matrices: dict[str, np.ndarray] = {}
    for key, formula in formulas.items():

        def learn(more: list[pd.DataFrame], key: str = key, formula: Formula = formula) -> Design:
            if streamed or more:
                matrices.pop(key, None)
                return guard(lambda: formula.learn_batches(lambda: chain(frames(), more)))
            design, matrices[key] = guard(lambda: formula.learn(only[1]))
            return design

        designs[key] = _shared_design(formula, learn, first_rows, gather)

    def batches() -> Iterator[Batch]:
        for selection, frame in parts():
            yield selection, {k: matrices[k] if k in matrices else d.complete_matrix(frame) for k, d in designs.items()}

    # A shallow copy keeps the other columns at hand, for a later cluster= or time=, at no cost.
    shared = isinstance(data, pd.DataFrame) and _COPY_ON_WRITE
    return Source(main.response, designs, batches, total, streamed, None if streamed else data.copy(deep=False) if shared else whole)


def _batch_rows(columns: int) -> int:
    return max(_BATCH_VALUES // columns // 32768, 1) * 32768


def _not_empty(part: tuple[Selection, Any], total: int) -> tuple[Selection, Any]:
    if not len(part[0]):
        raise no_rows(total, part[0].missing)
    return part


def no_rows(total: int, missing: int) -> ValueError:
    if not total:
        return ValueError("the data have no rows")
    return ValueError(
        f"no rows are left to fit: of {total:,}, {missing:,} have missing values, and {total - missing:,} have a weight or a time of 0"
    )


def _release(array: Any) -> None:
    """Let go of the pages that a read-only map has read, which would otherwise count as this process's memory."""
    if isinstance(array, np.memmap) and array.mode == "r" and isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.base.madvise(mmap.MADV_DONTNEED)


def array_source(model: Model, y: Any, given: Mapping[str, Any], roles: Roles, batch_rows: int | None, guard: Callable) -> Source:
    X = given["rate"]
    streamed = batch_rows is not None or (isinstance(X, np.memmap) and 8 * X.size > _RESIDENT_BYTES)

    def read(rows: slice, designs: dict[str, Any]) -> Batch:
        def part(values: Any) -> Any:
            return values if not streamed else values.iloc[rows] if hasattr(values, "iloc") else values[rows]

        found = {key: read_matrix("X" if key == "rate" else key, part(values)) for key, values in given.items()}
        size, index = len(found["rate"][0]), found["rate"][2]
        if index is None:
            own = isinstance(y, pd.Series | pd.DataFrame) and len(y) == size and not streamed
            index = y.index if own else pd.RangeIndex(rows.start or 0, (rows.start or 0) + size)
        complete = np.ones(size, bool)
        matrices = {}
        for key, (matrix, names, labels) in found.items():
            if key != "rate":
                order = aligned(key, pd.Series(np.arange(len(matrix)), labels) if labels is not None else np.arange(len(matrix)), None, index)
                matrix = matrix[np.asarray(order)]
            designs[key] = designs.get(key) or ArrayDesign.of(key, matrix, names)
            complete &= designs[key].complete_rows(matrix, index)
            matrices[key] = matrix
        selection = select(model, part(y), roles.sliced(rows) if streamed else roles, None, index, complete)
        return selection, {key: matrix[selection.positions] for key, matrix in matrices.items()}

    designs: dict[str, Any] = {}
    name = getattr(y, "name", None)
    response = name if isinstance(name, str) else "y"
    if not streamed:
        only = guard(lambda: read(slice(None), designs))
        guard(lambda: _not_empty(only, len(X)))
        return Source(response, designs, lambda: iter([only]), len(X))
    if len(y) != len(X):
        raise ValueError(f"y has {len(y):,} rows, but X has {len(X):,}")
    _require_lengths(roles, len(X))
    step = batch_rows or _batch_rows(X.size // len(X))
    guard(lambda: read(slice(0, step), designs))

    def batches() -> Iterator[Batch]:
        for start in range(0, len(X), step):
            yield read(slice(start, start + step), designs)
            for array in (y, *given.values(), *vars(roles).values()):
                _release(array)

    return Source(response, designs, batches, len(X), True)
