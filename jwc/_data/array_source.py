"""Rows from arrays, whole or a batch at a time."""

import mmap
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.data.processes import together

from .array_design import ArrayDesign, read_matrix
from .columns import aligned
from .inputs import select
from .options import Options
from .sources import RESIDENT_BYTES, Batch, Source, default_batch_rows, not_empty, require_lengths


def _release(array: Any) -> None:
    """Let go of the pages that a read-only map has read, which would otherwise count as this process's memory."""
    if (
        isinstance(array, np.memmap)
        and array.mode == "r"
        and isinstance(array.base, mmap.mmap)
        and hasattr(mmap, "MADV_DONTNEED")
    ):
        array.base.madvise(mmap.MADV_DONTNEED)


def array_source(y: Any, options: Options) -> Source:
    model, given, roles, batch_rows = options.model, options.designs, options.roles, options.batch_rows
    X, guard = given["rate"], partial(together, options.gather)
    # If one process streams, all do.
    streamed = any(options.gather(batch_rows is not None or (isinstance(X, np.memmap) and 8 * X.size > RESIDENT_BYTES)))

    def read(rows: slice, designs: dict[str, Any]) -> Batch:
        def part(values: Any) -> Any:
            if not streamed:
                return values
            found = values.iloc[rows] if hasattr(values, "iloc") else values[rows]
            return found.toarray() if hasattr(found, "toarray") else found

        found = {key: read_matrix("X" if key == "rate" else key, part(values)) for key, values in given.items()}
        size, index = len(found["rate"][0]), found["rate"][2]
        if index is None:
            own = isinstance(y, pd.Series | pd.DataFrame) and len(y) == size and not streamed
            index = y.index if own else pd.RangeIndex(rows.start or 0, (rows.start or 0) + size)
        complete = np.ones(size, bool)
        matrices = {}
        for key, (matrix, names, labels) in found.items():
            if key != "rate":
                order = aligned(
                    key,
                    pd.Series(np.arange(len(matrix)), labels) if labels is not None else np.arange(len(matrix)),
                    None,
                    index,
                )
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
        guard(lambda: not_empty(only, len(X)))
        return Source(response, designs, lambda: iter([only]), len(X))
    total = np.shape(X)[0]
    step = batch_rows or default_batch_rows(X.size // max(total, 1))

    def check() -> None:
        if len(y) != total:
            raise ValueError(f"y has {len(y):,} rows, but X has {total:,}")
        require_lengths(roles, total)
        read(slice(0, step), designs)

    guard(check)

    def batches() -> Iterator[Batch]:
        for start in range(0, total, step):
            yield read(slice(start, start + step), designs)
            for array in (y, *given.values(), *(source for _, source in roles.sources())):
                _release(array)

    return Source(response, designs, batches, total, True)
