"""What a fit keeps: the record that is saved, and the training rows that are not."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._estimation.coordinates import Coordinates
from jwc._estimation.optimiser import Optimum, Status
from jwc._estimation.rows import Rows
from jwc._estimation.survey import Survey
from jwc._families.links import IDENTITY, Link
from jwc._families.model import Model
from jwc._formulas import Design
from jwc._formulas.messages import unknown

from .array_design import ArrayDesign
from .inputs import Roles, window_columns

# Stands for a time, an offset or labels that came as an array, and so cannot be found in new data.
AN_ARRAY = True


class Part(NamedTuple):
    """A parameter of the law, and where its coefficients or its one value are among the estimates."""

    name: str
    link: Link
    design: Design | ArrayDesign | None
    place: slice


@dataclass(frozen=True)
class Recipe:
    """How to read new data."""

    model: Model
    response: str
    formulas: dict[str, str]
    designs: dict[str, Design | ArrayDesign]
    # "time", "offset", "censored" and "unit": a column name, a number, AN_ARRAY, or None.
    roles: dict[str, Any]

    def parts(self) -> Iterator[Part]:
        start = 0
        names = ("rate", *(parameter.name for parameter in self.model.parameters))
        for name, link in zip(names, (IDENTITY, *self.model.links), strict=True):
            design = self.designs.get(name)
            size = 1 if design is None else len(design.columns)
            yield Part(name, link, design, slice(start, start + size))
            start += size

    @cached_property
    def names(self) -> list[str]:
        names: list[str] = []
        for part in self.parts():
            prefix = "" if part.name == "rate" else f"{part.name}:"
            names += [part.name] if part.design is None else [prefix + column for column in part.design.columns]
        # A covariate may be called "shape" or "r" too. The later name, the family's, is the one that stays.
        return [f"rate:{name}" if name in names[i + 1 :] else name for i, name in enumerate(names)]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for design in self.designs.values() for name in design.variables))


@dataclass(frozen=True)
class Record:
    recipe: Recipe
    values: np.ndarray  # 0 for an aliased column
    covariance: np.ndarray  # 0 in the rows of aliased columns and of parameters on a boundary
    cov_type: str
    llf: float
    nobs: float
    n_dropped: int
    n_units: int | None
    max_count: int
    status: Status
    boundary: dict[str, str]  # each parameter on a boundary, and its limit
    aliases: dict[str, dict[str, float]]  # each aliased column, as a combination of others
    unbounded: list[str]  # the parameters that the data do not pin down
    notes: list[str]

    def mask(self, *groups: Any) -> np.ndarray:
        return np.array([any(name in group for group in groups) for name in self.recipe.names], bool)

    def positive(self) -> np.ndarray:
        """Which parameters are positive by nature."""
        return self.mask([part.name for part in self.recipe.parts() if part.design is None and part.link.positive])

    def known_covariance(self) -> np.ndarray:
        lost = self.mask(self.aliases, self.boundary, self.unbounded)
        return np.where(lost[:, None] | lost, np.nan, self.covariance)

    def raw(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their covariance, with each constant parameter on the scale of its link."""
        values, slopes = self.values.copy(), np.ones(len(self.values))
        for part in self.recipe.parts():
            if part.design is None:
                values[part.place] = part.link.inverse(values[part.place])
                if part.name not in self.boundary:
                    slopes[part.place] = part.link.value(values[part.place] + 1e-30j).imag * 1e30
        return values, self.covariance / np.outer(slopes, slopes)


def _fingerprint(rows: Rows) -> bytes:
    probe = rows[:: max(1, len(rows) // 256)]
    return b"".join(
        np.ascontiguousarray(x).tobytes() for x in (*probe.columns.values(), *probe.designs) if x is not None
    )


@dataclass
class Training:
    _rows: Rows
    whole_index: pd.Index  # of the data
    positions: np.ndarray | slice  # of the rows, in the data
    data: pd.DataFrame | None
    units: pd.Index | None
    clusters: np.ndarray | None
    coordinates: Coordinates
    survey: Survey
    optimum: Optimum

    def __post_init__(self) -> None:
        # Large arrays are not copied, so their owner could change them.
        if len(self._rows) * sum(x.shape[1] for x in self._rows.designs if x is not None) < 2**21:
            designs = tuple(None if x is None else x.copy("K") for x in self._rows.designs)
            self._rows = Rows({name: column.copy() for name, column in self._rows.columns.items()}, designs)
        self._seen = _fingerprint(self._rows)

    @property
    def rows(self) -> Rows:
        if _fingerprint(self._rows) != self._seen:
            raise ValueError("the arrays of this fit have been changed since: fit again, or fit a copy of them")
        return self._rows

    @property
    def index(self) -> pd.Index:
        return self.whole_index[self.positions]

    @property
    def frame(self) -> pd.DataFrame | None:
        return None if self.data is None else self.data.iloc[self.positions]

    def in_order(self, time: Any = None, offset: Any = None) -> tuple[Rows, pd.DataFrame]:
        """The rows in the data's order, with other windows or offsets if given; and an empty frame with their index."""
        rows, index = self.rows[self.order], self.index[self.order]
        if time is not None or offset is not None:
            frame = None if self.frame is None else self.frame.iloc[self.order]
            roles = Roles(time=time, offset=offset)
            for name in roles.names():
                if frame is not None and name not in frame:
                    raise unknown(name, frame.columns)
            columns = window_columns(roles, frame, index)
            rows = rows.with_columns(
                **{k: columns[k] for k, given in (("log_time", time), ("offset", offset)) if given is not None}
            )
        return rows, pd.DataFrame(index=index)

    def unit_codes(self) -> tuple[np.ndarray, pd.Index]:
        """In the data's order."""
        return (np.cumsum(self.rows.columns["first"]).astype(int) - 1)[self.order], pd.Index(self.units)

    @property
    def order(self) -> np.ndarray | slice:
        """What puts the rows back in the data's order."""
        return slice(None) if self.units is None else np.argsort(self.positions)  # type: ignore[arg-type]
