"""The options of a fit, as one record."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jwc._estimation.data.processes import Gather, alone

from .columns import is_scalar

if TYPE_CHECKING:
    from jwc._families.model import Model

_SEVERAL = "cluster", "absorb", "by"  # the roles that take several columns
_MOST_NAMES = 8  # a longer list of words is a column of labels


def is_array(source: Any) -> bool:
    return not (source is None or isinstance(source, str) or is_scalar(source))


def label_columns(role: str, given: Any, has_table: bool) -> dict[str, Any]:
    """One column of labels or several, each a name or an array, by the name that results will give it."""
    if isinstance(given, Mapping | pd.DataFrame):
        return {str(name): given[name] for name in given}
    if getattr(given, "ndim", 0) == 2:
        given = list(np.asarray(given).T)
    few = isinstance(given, list | tuple) and len(given) <= _MOST_NAMES
    several = few and all(
        (np.ndim(x) == 1 and not isinstance(x, tuple)) or (has_table and isinstance(x, str)) for x in given
    )
    sources = [] if given is None else list(given) if several else [given]
    names = [x if isinstance(x, str) else getattr(x, "name", None) for x in sources]
    names = [name if isinstance(name, str) else f"{role}{place}" for place, name in enumerate(names, 1)]
    if len(set(names)) < len(names):
        raise ValueError(f"{role} names a column twice: {names}")
    return dict(zip(map(str, names), sources, strict=True))


@dataclass(frozen=True)
class Roles:
    """Each source is None, a number, a column name, or an array."""

    time: Any = None
    weights: Any = None
    offset: Any = None
    censored: Any = None
    unit: Any = None
    cluster: Mapping[str, Any] = field(default_factory=dict)
    absorb: Mapping[str, Any] = field(default_factory=dict)
    age: Any = None
    window_start: Any = None
    by: Mapping[str, Any] = field(default_factory=dict)  # the groups that each get a model

    def sources(self) -> Iterator[tuple[str, Any]]:
        for role, given in vars(self).items():
            yield from ((role, source) for source in (given.values() if role in _SEVERAL else [given]))

    def names(self) -> list[str]:
        return [source for _, source in self.sources() if isinstance(source, str)]

    def mapped(self, change: Callable[[str, Any], Any]) -> "Roles":
        """With `change(role, source)` in the place of each source."""
        changed = {
            role: {name: change(role, own) for name, own in given.items()} if role in _SEVERAL else change(role, given)
            for role, given in vars(self).items()
        }
        return Roles(**changed)

    def sliced(self, rows: slice | np.ndarray) -> "Roles":
        return self.mapped(lambda _, x: x if not is_array(x) else x.iloc[rows] if hasattr(x, "iloc") else x[rows])


@dataclass(frozen=True)
class Options:
    model: "Model"
    designs: dict[str, Any]  # formulas or matrices: the rate's, and then those of any other parameters
    roles: Roles
    cov_type: str = "nonrobust"
    weight_type: str | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)
    ridge: np.ndarray | None = None  # for each of the rate's coefficients, the loss holds this times its square, over 2
    mesh: Any = None
    gather: Gather = alone
    batch_rows: int | None = None
    progress: bool | None = None
    engine: str = "auto"
    debias: bool = False
    small_sample: bool = False

    @property
    def factor_names(self) -> list[str]:
        """The columns by which random effects vary."""
        return [name for factor in self.model.factors for name in factor]
