"""Equal rows merged into one, with the sum of their weights."""

import numpy as np

from .rows import Rows
from .survey import SAMPLE

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_AT_ONCE = 2**15  # rows, which stay in the cache


def _fields(rows: Rows) -> list[np.ndarray]:
    designs = [column for design in rows.designs if design is not None for column in design.T]
    return [column for name, column in rows.columns.items() if name != "weight"] + designs


def _hashes(rows: Rows) -> np.ndarray:
    hashes = np.zeros(len(rows), np.uint64)
    for field in _fields(rows):
        hashes ^= field.astype(float, copy=False).view(np.uint64)
        hashes ^= hashes >> np.uint64(29)
        hashes *= _MIXER
    return hashes


def digest_of(rows: Rows) -> int:
    """A sum over the rows that depends only on what they have seen, and on their weights."""
    total, rows = 0, Rows(rows.columns, ())
    for start in range(0, len(rows), _AT_ONCE):
        own = rows[start : start + _AT_ONCE].columns
        count = own["count"] + 0.5 * own.get("censored", 0) + 1
        times = {name: own[name].round(6) for name in ("open", "gap:0") if name in own}
        hashes = _hashes(Rows({"weight": count, "count": count, "weights": own["weight"]} | times, ()))
        total += int((hashes >> np.uint64(24)).sum())
    return total % 2**64


def collapse(rows: Rows) -> tuple[Rows, np.ndarray | None]:
    """The merged rows, and which of them each row went into; or the rows as they are, where merging would not pay.

    The merged rows' order depends on their values alone, so a weight of 3 and three copies give the same fit and the
    same bootstrap replicates.
    """
    if "first" in rows.columns:
        return rows, None
    if len(rows) > SAMPLE:
        probe = _hashes(rows[:: len(rows) // (SAMPLE // 4)])
        if len(np.unique(probe)) > 0.7 * len(probe):
            return rows, None
    _, first, into = np.unique(_hashes(rows), return_index=True, return_inverse=True)
    merged = rows[first]
    if not all(np.array_equal(kept[into], field) for kept, field in zip(_fields(merged), _fields(rows), strict=True)):
        return rows, None  # two different rows share a hash
    return merged.with_columns(weight=np.bincount(into, rows.columns["weight"])), into
