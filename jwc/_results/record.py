"""What a fit keeps and saves: how to read new data, and the estimates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import normal_quantile
from jwc._data.array_design import ArrayDesign
from jwc._estimation.optimiser import Status
from jwc._families import effects
from jwc._families.links import IDENTITY, Link
from jwc._families.model import Model
from jwc._formulas import Design

from .some_columns import SomeColumns

# Stands for a time, an offset or labels that came as an array, and so cannot be found in new data.
AN_ARRAY = True
# In standard deviations of a statistic. A bias of this size takes a test at the 5% level to between 7% and 11%.
MOST_BIAS = 0.4
ROLES = "time", "offset", "censored", "unit", "age", "window_start"


class Part(NamedTuple):
    """A parameter of the law, and where its coefficients or its one value are among the estimates."""

    name: str
    link: Link
    design: Design | ArrayDesign | SomeColumns | None
    place: slice


@dataclass(frozen=True)
class Recipe:
    """How to read new data."""

    model: Model
    response: str
    formulas: dict[str, str]
    designs: dict[str, Design | ArrayDesign]
    # For each of `ROLES`: a column name, a number, AN_ARRAY, or None.
    roles: dict[str, Any]
    absorb: dict[str, Any] = field(default_factory=dict)  # each factor's column name, or AN_ARRAY
    # How the fit's file wrote things, as the command line's `Habits` showed it.
    notation: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "roles", dict.fromkeys(ROLES) | self.roles)

    @property
    def sources(self) -> dict[str, str]:
        """For the rate and each parameter, the name of the design that it may have."""
        return {"rate": "rate"} | {p.name: p.design or p.name for p in self.model.parameters}

    def parts(self) -> Iterator[Part]:
        start = 0
        for (name, source), link in zip(self.sources.items(), (IDENTITY, *self.model.links), strict=True):
            design: Any = self.designs.get(source)
            if design is not None and (places := self.model.columns_of(name, design)) is not None:
                design = SomeColumns(design, places, self.model.mixing_of(name))
            size = 1 if design is None else len(design.columns)
            yield Part(name, link, design, slice(start, start + size))
            start += size

    def by_part(self, matrices: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From a matrix for each design, to one for each part that has one."""
        found = {name: matrices[source] for name, source in self.sources.items() if source in matrices}
        some = {part.name: part.design for part in self.parts() if isinstance(part.design, SomeColumns)}
        return found | {name: design.of(found[name]) for name, design in some.items()}

    @cached_property
    def names(self) -> list[str]:
        names: list[str] = []
        for part in self.parts():
            prefix = "" if part.name == "rate" else f"{part.name}:"
            if part.name in self.model.loadings:
                names += effects.Effect.names(*self.model.loadings[part.name])
            else:
                names += [part.name] if part.design is None else [prefix + column for column in part.design.columns]
        # A covariate may be called "shape" or "r" too. The later name, the family's, is the one that stays.
        return [f"rate:{name}" if name in names[i + 1 :] else name for i, name in enumerate(names)]

    @property
    def positive(self) -> list[str]:
        """The parameters that are one positive number."""
        return [part.name for part in self.parts() if part.design is None and part.link.positive]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for design in self.designs.values() for name in design.variables))


@dataclass(frozen=True)
class Absorbed:
    # For each factor, by level: "effect", which is infinite for a level that was set aside, and its connected "set".
    levels: dict[str, pd.DataFrame]
    rank: int  # the number of effects that the data tell apart
    constants: list[str]  # columns that are all 1. The effects hold them, so results leave them out.
    debiased: bool = False  # whether the other estimates are corrected for the bias that the effects give them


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
    fixed: list[str] = field(default_factory=list)
    weight_type: str = "frequency"
    n_clusters: list[int] = field(default_factory=list)
    digest: int | None = None  # of the counts and weights, in any order
    absorbed: Absorbed | None = None
    # For each factor, by level: each term's mode, and then its standard deviation.
    random_effects: dict[str, pd.DataFrame] = field(default_factory=dict)
    shares: list[float] = field(default_factory=list)  # of the classes, averaged over the units
    small_sample: bool = False  # whether clustered errors are the jackknife's, with tests by t and F
    trend_statistic: float | None = None  # of a log of events: a z that is positive if they come ever faster
    time_step: float | None = None  # of the grid on which a log's times lie, if it is coarse
    frailty_statistic: float | None = None  # of a log with a trend: a one-sided z for r = inf
    # `values` and `covariance` with any random effects' Cholesky factors, whose digits a correlation near ±1 loses.
    factored: np.ndarray | None = None
    factored_covariance: np.ndarray | None = None

    @property
    def with_factors(self) -> np.ndarray:
        return self.values if self.factored is None else self.factored

    @property
    def degrees_of_freedom(self) -> int | None:
        """Of Student's law, if tests and intervals use that in place of the normal."""
        return min(self.n_clusters) - 1 if self.small_sample else None

    def critical_value(self, alpha: float) -> float:
        z = normal_quantile(alpha)
        if self.degrees_of_freedom is None:
            return z
        from scipy.special import stdtrit

        return -float(stdtrit(self.degrees_of_freedom, alpha / 2))

    def pvalue(self, z: float) -> float:
        """Of an estimate over its standard error."""
        if self.degrees_of_freedom is None:
            return two_sided(z)
        from scipy.special import stdtr

        return 2 * float(stdtr(self.degrees_of_freedom, -abs(z)))

    def with_model(self, **changes: Any) -> "Record":
        return replace(self, recipe=replace(self.recipe, model=replace(self.recipe.model, **changes)))

    def null_direction(self, alias: str, names: list[str]) -> np.ndarray:
        """The combination of the columns `names` that is 0 in the fitted rows, and makes one of them an `alias`."""
        return np.array([-1.0 if name == alias else self.aliases[alias].get(name, 0.0) for name in names])

    def mask(self, *groups: Any) -> np.ndarray:
        chosen = set().union(*groups)
        return np.array([name in chosen for name in self.recipe.names], bool)

    @cached_property
    def shown(self) -> np.ndarray:
        return ~self.mask(self.absorbed.constants if self.absorbed else ())

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index(list(compress(self.recipe.names, self.shown)), dtype=None if self.shown.any() else str)

    def labelled(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values[self.shown], self.index)

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def params(self) -> pd.Series:
        return self.labelled(np.where(self.mask(self.aliases), np.nan, self.values))

    @property
    def bse(self) -> pd.Series:
        return self.labelled(np.sqrt(np.diag(self.known_covariance())))

    @property
    def tvalues(self) -> pd.Series:
        return (self.params / self.bse).mask(self.positive())

    @property
    def n_params(self) -> int:
        return int((self.shown & ~self.mask(self.aliases, self.fixed)).sum()) + (
            self.absorbed.rank if self.absorbed else 0
        )

    @property
    def debiased(self) -> bool:
        return self.absorbed is not None and self.absorbed.debiased

    @property
    def spread_bias(self) -> float:
        """About the bias that absorbed effects give to a plain estimate of the shape or r, in standard errors.

        As in a normal model, each effect takes up one row's share of the spread.
        """
        if self.absorbed is None or not {p.name for p in self.recipe.model.base.parameters} - set(self.fixed):
            return 0.0
        return self.absorbed.rank / math.sqrt(2 * self.nobs)

    def criterion(self, price: float) -> float:
        """AIC or BIC. Sampling weights give no likelihood, and so neither."""
        return math.nan if self.weight_type == "sampling" else price * self.n_params - 2 * self.llf

    def positive(self) -> np.ndarray:
        """Which of the parameters shown are positive by nature."""
        return self.mask(self.recipe.positive, self._of_effects("sd:"))[self.shown]

    def _of_effects(self, prefix: str) -> list[str]:
        loadings = self.recipe.model.loadings.values()
        return [name for effect, column in loadings for name in effect.names(column) if name.startswith(prefix)]

    def known_covariance(self) -> np.ndarray:
        # Clustering in two ways can give a negative variance.
        lost = self.mask(self.aliases, self.boundary, self.unbounded, self.fixed) | (np.diag(self.covariance) < 0)
        return np.where(lost[:, None] | lost, np.nan, self.covariance)

    def wald_intervals(self, alpha: float) -> pd.DataFrame:
        """Positive parameters are taken in logarithms, and correlations on Fisher's scale."""
        z = self.critical_value(alpha)
        value, reach = self.params.to_numpy()[:, None], np.outer(self.bse, [-z, z])
        with np.errstate(all="ignore"):
            ends = np.where(self.positive()[:, None], value * np.exp(reach / value), value + reach)
            fishers = np.tanh(np.arctanh(value) + reach / (1 - value * value))
        return pd.DataFrame(np.where(self.mask(self._of_effects("cor:"))[self.shown, None], fishers, ends), self.index)

    def link_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates with each constant parameter on its link's scale, and the reported ones' slopes in those."""
        values, slopes = self.with_factors.copy(), np.ones(len(self.values))
        for part in self.recipe.parts():
            if part.design is None:
                values[part.place] = part.link.inverse(values[part.place])
                if part.name not in (*self.boundary, *self.fixed):
                    slopes[part.place] = part.link.value(values[part.place] + 1e-30j).imag * 1e30
        return values, slopes

    def raw_covariance(self) -> np.ndarray:
        """On the scale of the links."""
        slopes = self.link_scale()[1]
        covariance = self.covariance if self.factored_covariance is None else self.factored_covariance
        return covariance / np.outer(slopes, slopes)


def boundary_text(boundary: dict[str, str]) -> str:
    return ", ".join(f"{name} = {limit}" for name, limit in boundary.items())


def two_sided(z: float) -> float:
    """The p-value of a standard normal statistic."""
    return math.erfc(abs(z) / math.sqrt(2))
