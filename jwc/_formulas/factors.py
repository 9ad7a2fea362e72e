"""The two kinds of thing that terms multiply: numeric covariates and categorical factors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .columns import kind_of, numbers
from .evaluation import Evaluator
from .expression import Expression
from .levels import Level, as_level, encode

Reader = Callable[[int, slice], np.ndarray]
"""Gives the j-th column of an encoding on a slice of the rows, so that no dummy matrix is ever built."""


@dataclass(frozen=True)
class Request:
    """What the formula says about an atom before there are any data: its expression, and the arguments of `C`."""

    expression: Expression
    categorical: bool = False
    contrasts: Any = None
    levels: list[Any] | None = None


@dataclass(frozen=True)
class Numeric:
    """One column, or a basis with a column for each of `fields`. Reducing a basis drops its first column."""

    expression: Expression
    fields: tuple[str, ...] | None = None
    spans_intercept: bool = False

    def suffixes(self, reduced: bool) -> list[str]:
        return [""] if self.fields is None else [f"[{name}]" for name in self.fields[reduced:]]

    def values(self, frame: pd.DataFrame, kinds: Mapping[str, str]) -> np.ndarray:
        result = Evaluator(self.expression, frame, kinds).result()
        if self.expression.column is not None:
            return numbers(result, kinds[self.expression.column])[:, None]
        values = numbers(result, kind_of(result))[:, None] if result.ndim == 1 else result.to_numpy(float)
        if values.shape[1] != len(self.suffixes(False)):
            raise ValueError(f"The term {self.expression.label} does not give as many columns as it did in the fit.")
        return values

    def reader(self, values: np.ndarray, reduced: bool) -> Reader:
        return lambda j, rows: values[rows, j + reduced]


@dataclass(frozen=True)
class Categorical:
    """A factor. In full it has an indicator for each level, and reduced it has a column for each of `fields`.

    `coding` has a row for each level and a column for each field. None means indicators for all levels but `reference`.
    """

    expression: Expression
    levels: tuple[Level, ...]
    fields: tuple[str, ...]
    reference: int = 0
    coding: tuple[tuple[float, ...], ...] | None = None
    # Contrasts that the user wrote out are used as they are, with or without an intercept.
    custom: bool = False
    spans_intercept = True

    def suffixes(self, reduced: bool) -> list[str]:
        return [f"[{name}]" for name in (self.fields if reduced or self.custom else self.levels)]

    def values(self, frame: pd.DataFrame, kinds: Mapping[str, str]) -> np.ndarray:
        result = Evaluator(self.expression, frame, kinds).result()
        if result.ndim != 1:
            raise ValueError(f"The factor {self.expression.label} must give one value a row.")
        return encode(result, self.levels)

    def reader(self, values: np.ndarray, reduced: bool) -> Reader:
        if self.coding is not None and (reduced or self.custom):
            coding = np.array(self.coding, float)
            return lambda j, rows: coding[values[rows], j]
        return lambda j, rows: values[rows] == j + (reduced and j >= self.reference)


Factor = Numeric | Categorical


def with_contrasts(expression: Expression, levels: list[Level], contrasts: Any) -> Categorical:
    """A factor coded by any of formulaic's contrasts, which are worked out here once and kept as numbers."""
    if contrasts is None or len(levels) == 1:
        return Categorical(expression, tuple(levels), tuple(f"T.{level}" for level in levels[1:]))

    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    try:
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        names = contrasts.get_coding_column_names(levels, reduced_rank=True)
        template = contrasts.get_factor_format(levels, reduced_rank=True)
        fields = tuple(template.format(name="", field=name)[1:-1] for name in names)
        if isinstance(contrasts, TreatmentContrasts):
            reference = levels.index(as_level(contrasts.get_drop_field(levels, reduced_rank=False)))
            return Categorical(expression, tuple(levels), fields, reference)
        matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=True), float)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"The contrasts of {expression.label} do not suit its levels {levels[:12]}: {error}") from None
    coding = tuple(map(tuple, matrix.tolist()))
    return Categorical(expression, tuple(levels), fields, 0, coding, isinstance(contrasts, CustomContrasts))
