"""What a family is: a law, its extra parameters with their links, and its starting values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jwc._laws.base import Law

from .links import LOG, LOG_SPREAD, SPREAD, Link


@dataclass(frozen=True)
class Parameter:
    name: str
    link: Link
    regression_link: Link | None = None  # for a formula, if the parameter can have one
    largest: float | None = None  # that the law takes
    design: str | None = None  # from which it takes its columns, if that is not one of its own name


class Start(NamedTuple):
    log_rate: np.ndarray  # of each row
    values: dict[str, float]
    # Parameters that are first held where they are. The result is then no worse than that smaller model's.
    held: tuple[str, ...] = ()
    # Climbed from only if the earlier starts ended apart, or below the fit with `held`.
    spare: bool = False
    # It looks for a further peak, and is no smaller model.
    scout: bool = False


@dataclass(frozen=True)
class Family:
    name: str
    law: Law
    parameters: tuple[Parameter, ...]
    # From a Poisson fit's mean counts, the logarithms of the times, and its ratio of variance to mean.
    starts: Callable[[np.ndarray, np.ndarray, float], list[Start]]
    # The families that this one becomes, and at which values.
    nests: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    # The law given the frailty, if the last parameter is a frailty's r.
    conditional: Law | None = None
    # For a law whose coefficients grow as 1/shape when its shape nears 0: the optimiser's coefficients are scaled to
    # stay finite below this shape.
    pivot: float | None = None
    # What exp(coefficient) multiplies.
    ratio: str = "hazard ratio"
    # The same gaps in a window that opens at a random moment, if that differs.
    stationary: "Family | None" = None
    # The law by the paper's series.
    series: Law | None = None

    @property
    def gap_parameters(self) -> tuple[Parameter, ...]:
        """All but a frailty's."""
        return self.parameters[:-1] if self.conditional else self.parameters


FRAILTY = Parameter("r", SPREAD, LOG_SPREAD)


def with_stationary(family: Family, law: Law, **changes: Any) -> Family:
    """`family`, with its stationary form. There the mean is the rate's, and no shape has a limit at 0."""

    def starts(mean: np.ndarray, log_time: np.ndarray, dispersion: float) -> list[Start]:
        found = changes.get("starts", family.starts)(mean, log_time, dispersion)
        return [start._replace(log_rate=np.log(mean) - log_time) for start in found]

    parameters = tuple(replace(p, link=LOG) if p.link.boundary == "0" else p for p in family.parameters)
    own: dict[str, Any] = changes | {"law": law, "parameters": parameters, "starts": starts}
    return replace(family, stationary=replace(family, pivot=None, series=None, ratio="mean ratio", **own))


def gap_dispersion(mean: np.ndarray, dispersion: float) -> float:
    """A guess at the gaps' squared coefficient of variation, which the counts' dispersion nears in long windows."""
    return float(np.clip(dispersion ** (1 + 1 / (0.5 + 2 * mean.mean())), 2e-3, 200))


def guess_r(mean: np.ndarray, dispersion: float) -> float:
    return float(np.clip(mean.mean() / max(dispersion - 1, 0.05), 0.05, None))
