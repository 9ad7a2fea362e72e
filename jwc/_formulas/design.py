"""A learnt recipe that turns rows into a design matrix."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from . import products, storage
from .columns import complete_rows
from .expression import Expression, Module
from .factors import Categorical, Factor, Numeric
from .levels import Level
from .messages import require_finite

# Filling this many rows at a time keeps them in the cache while their columns are gathered and checked.
_CHUNK = 16384


@dataclass(frozen=True, repr=False)
class Design:
    """The right side of a formula, with all that it learnt from the data and none of the rows."""

    kinds: Mapping[str, str]
    factors: tuple[Factor, ...]
    blocks: tuple[products.Block, ...]

    def __repr__(self) -> str:
        return f"Design(columns={self.columns})"

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return products.names_of(self.blocks, self.factors)

    @property
    def variables(self) -> tuple[str, ...]:
        """The data columns that `matrix` reads."""
        return tuple(self.kinds)

    @property
    def levels(self) -> Mapping[str, tuple[Level, ...]]:
        """The levels of each data column that is used as a factor, reference first."""
        found: dict[str, tuple[Level, ...]] = {}
        for factor in self.factors:
            if isinstance(factor, Categorical) and factor.expression.column is not None:
                levels, i = factor.levels, factor.reference
                found.setdefault(factor.expression.column, (levels[i], *levels[:i], *levels[i + 1 :]))
        return found

    @property
    def terms(self) -> dict[str, list[int]]:
        """The places of each term's columns."""
        found, start = dict[str, list[int]](), 0
        for block in self.blocks:
            size, label = (
                math.prod(products.widths(block, self.factors)),
                ":".join(self.factors[i].expression.label for i, _ in block),
            )
            found.setdefault(label or "Intercept", []).extend(range(start, start + size))
            start += size
        return found

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The float64 design, in column-major order. A row with a missing value gives a row of NaN."""
        complete = complete_rows(frame, self.variables)
        if complete.all():
            return self.complete_matrix(frame)
        matrix = np.full((len(frame), len(self.columns)), np.nan, order="F")
        matrix[complete] = self.complete_matrix(frame.loc[complete, list(self.variables)])
        return matrix

    def complete_matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """`matrix` for rows that are known to have no missing values."""
        products.require_room_for(self.blocks, self.factors, len(frame))
        matrix = np.empty((len(frame), len(self.columns)), order="F")
        if not len(frame):
            return matrix
        values = [factor.values(frame, self.kinds) for factor in self.factors]
        recipes = []
        for block in self.blocks:
            readers = [self.factors[i].reader(values[i], reduced) for i, reduced in block]
            choices = products.choices(products.widths(block, self.factors))
            recipes += [list(zip(readers, choice, strict=True)) for choice in choices]
        for start in range(0, len(frame), _CHUNK):
            rows = slice(start, start + _CHUNK)
            with np.errstate(all="ignore"):
                for target, recipe in zip(matrix[rows].T, recipes, strict=True):
                    target[:] = recipe[0][0](recipe[0][1], rows) if recipe else 1.0
                    for read, j in recipe[1:]:
                        target *= read(j, rows)
            finite = np.isfinite(matrix[rows])
            if not finite.all():
                j = np.argwhere(~finite)[0, 1]
                require_finite(matrix[rows, j], f"The term {self.columns[j]}", frame.index[rows])
        return matrix

    def to_dict(self) -> dict[str, Any]:
        """The design as strict JSON. Raises ValueError if the formula needs the user's own code."""
        return storage.dump(self.kinds, self.factors, self.blocks)

    def state(self) -> dict[str, Any]:
        """For a pickle, which unlike `to_dict` may hold the user's own functions."""

        def plain(factor: Factor) -> dict[str, Any]:
            objects = factor.expression.objects
            modules = {name: x.name for name, x in (objects or {}).items() if isinstance(x, Module)}
            others = None if objects is None else {name: x for name, x in objects.items() if name not in modules}
            return vars(factor) | {"expression": vars(factor.expression) | {"objects": others}, "modules": modules}

        return {"kinds": dict(self.kinds), "factors": list(map(plain, self.factors)), "blocks": self.blocks}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Design":
        def factor(expression: dict[str, Any], modules: dict[str, str], **fields: Any) -> Factor:
            objects = (
                expression["objects"] | {key: Module(name) for key, name in modules.items()}
                if modules
                else expression["objects"]
            )
            return (Categorical if "levels" in fields else Numeric)(
                Expression(**expression | {"objects": objects}), **fields
            )

        return cls(state["kinds"], tuple(factor(**fields) for fields in state["factors"]), state["blocks"])

    @classmethod
    def from_dict(cls, saved: Any) -> "Design":
        """Restore what `to_dict` gave, running none of it. Raises ValueError if it is damaged."""
        return cls(*storage.load(saved))
