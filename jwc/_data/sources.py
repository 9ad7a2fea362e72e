"""What a fit asks of its data, wherever they are."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jwc._formulas import Design

from .array_design import ArrayDesign
from .inputs import Selection
from .options import Roles, is_array

# Data on disk that would take more than this as float64 are read in batches.
RESIDENT_BYTES = 2**30
_BATCH_VALUES = 2**22

Batch = tuple[Selection, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Source:
    response: str
    designs: dict[str, Design | ArrayDesign]
    batches: Callable[[], Iterator[Batch]]
    total: int  # rows, before any is left out
    streamed: bool = False
    data: pd.DataFrame | None = None  # if it is in memory
    # For a table in memory: the source of the rows at some positions, with their roles and the same designs.
    part: Callable[[np.ndarray, Roles], "Source"] | None = None
    notes: list[str] = field(default_factory=list)  # for the summary
    roles: dict[str, Any] = field(default_factory=dict)  # that a model must remember besides the usual ones
    findings: dict[str, Any] = field(default_factory=dict)  # fields of the fit's record that the data alone decide


def require_lengths(roles: Roles, total: int) -> None:
    for role, source in roles.sources():
        if is_array(source) and len(source) != total:
            raise ValueError(f"{role} has {len(source):,} rows, but the data have {total:,}")


def default_batch_rows(columns: int) -> int:
    return max(_BATCH_VALUES // columns // 32768, 1) * 32768


def not_empty(part: tuple[Selection, Any], total: int) -> tuple[Selection, Any]:
    if not len(part[0]):
        raise no_rows(total, part[0].missing)
    return part


def no_rows(total: int, missing: int) -> ValueError:
    if not total:
        return ValueError("the data have no rows")
    return ValueError(
        f"no rows are left to fit: of {total:,}, {missing:,} have missing values, and {total - missing:,} "
        "have a weight or a time of 0"
    )
