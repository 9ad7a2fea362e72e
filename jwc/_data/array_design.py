"""A design that the user gives as a matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jwc._formulas import as_frame
from jwc._formulas.messages import repeated, row

from .columns import as_floats


def read_matrix(subject: str, values: Any) -> tuple[np.ndarray, tuple[str, ...] | None, pd.Index | None]:
    """As float64, with no copy if it is that already; and its column names and index, if it has them."""
    if isinstance(values, pd.Series):
        values = values.to_frame()
    if hasattr(values, "columns"):
        frame = values if isinstance(values, pd.DataFrame) else as_frame(values)
        names = tuple(map(str, frame.columns))
        if len(set(names)) < len(names):
            raise repeated(next(name for name in names if names.count(name) > 1))
        matrix = np.empty(frame.shape, order="F")
        for j, name in enumerate(names):
            matrix[:, j] = as_floats(f"column {name!r} of {subject}", frame.iloc[:, j], frame.index)
        return matrix, names, frame.index
    if hasattr(values, "toarray"):
        raise ValueError(
            f"{subject} is a sparse matrix: pass {subject}.toarray(), or batch_rows= for a few rows at a time"
        )
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        matrix = np.asarray(values)
        matrix = np.asarray(matrix.astype(str) if matrix.dtype.kind in "cmM" else matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{subject} must be a matrix of real numbers: {error}") from None
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{subject} must have one row for each count, but has shape {matrix.shape}")
    return matrix[:, None] if matrix.ndim == 1 else matrix, None, None


@dataclass(frozen=True)
class ArrayDesign:
    """With the interface of a formula's design. Its variables are its columns, behind a prefix."""

    columns: tuple[str, ...]
    prefix: str = ""

    @classmethod
    def of(cls, parameter: str, matrix: np.ndarray, names: tuple[str, ...] | None) -> "ArrayDesign":
        if names is None:
            # As statsmodels names them.
            ones = [j for j in range(matrix.shape[1]) if (matrix[:100, j] == 1).all() and not (matrix[:, j] < 1).any()]
            ones = [j for j in ones if not (matrix[:, j] > 1).any()]
            numbered = [f"x{j + 1}" for j in range(matrix.shape[1] - bool(ones))]
            names = (*numbered[: ones[0]], "const", *numbered[ones[0] :]) if ones else tuple(numbered)
        return cls(names, "" if parameter == "rate" else f"{parameter}:")

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.prefix + name for name in self.columns)

    @property
    def levels(self) -> Mapping[str, tuple]:
        return {}

    @property
    def terms(self) -> dict[str, list[int]]:
        return {name: [place] for place, name in enumerate(self.columns)}

    def complete_rows(self, matrix: np.ndarray, index: pd.Index) -> np.ndarray:
        with np.errstate(all="ignore"):
            complete = np.isfinite(matrix @ np.ones(matrix.shape[1]))
        infinite = np.argwhere(np.isinf(matrix[~complete]))
        if len(infinite):
            at = np.flatnonzero(~complete)[infinite[0, 0]]
            raise ValueError(f"column {self.variables[infinite[0, 1]]!r} must be finite, but {row(index, at)} is not")
        return complete

    def frame(self, values: Any) -> pd.DataFrame:
        """New rows, as a table of this design's variables."""
        matrix, names, index = read_matrix("X", values)
        if names is not None and set(self.columns) <= set(names):
            matrix = matrix[:, [names.index(name) for name in self.columns]]
        elif names is not None and not set(self.columns).isdisjoint(set(names) - {"const"}):
            raise ValueError(f"X lacks the column {next(name for name in self.columns if name not in names)!r}")
        elif np.ndim(values) == 1 and len(matrix) == len(self.columns):
            matrix, index = matrix.T, None
        if matrix.shape[1] != len(self.columns):
            raise ValueError(f"X has {matrix.shape[1]} columns, but the fit had {len(self.columns)}")
        return pd.DataFrame(matrix, index=index, columns=list(self.variables), copy=False)

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        matrix = read_matrix("X", frame[list(self.variables)])[0]
        matrix[~self.complete_rows(matrix, frame.index)] = np.nan
        return matrix

    def to_dict(self) -> dict[str, Any]:
        return {"matrix": list(self.columns), "prefix": self.prefix}
