"""A family with its options, put together as a law and a likelihood."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jwc._laws.base import Job, Law
from jwc._laws.extra_zeros import ExtraZeros
from jwc._laws.interpolated import Interpolated
from jwc._laws.truncated import Truncated
from jwc._likelihoods import LIKELIHOODS
from jwc._likelihoods.independent import Independent

from . import find_family
from .base import FRAILTY, Family, Parameter, Start
from .gap_laws import GapLaw
from .links import IDENTITY, TRUNCATED_SPREAD, Link

_ZERO = Parameter("zero", IDENTITY, IDENTITY)


@dataclass(frozen=True)
class Model:
    """Plain data, so that it can be saved."""

    family: str | GapLaw = "weibull"
    regressed: tuple[str, ...] = ()  # the parameters, besides the rate, that have a design of their own
    zeros: Literal["inflated", "hurdle"] | None = None
    min_count: int = 0
    censored: bool = False
    units: Literal["groups", "pairs"] | None = None
    max_count: int | None = None
    stationary: bool = False
    method: Literal["table", "series"] = "table"

    def __post_init__(self) -> None:
        base = self.base
        if self.zeros not in (None, "inflated", "hurdle") or self.units not in LIKELIHOODS:
            raise ValueError(f"unknown kind of model: zeros={self.zeros!r}, units={self.units!r}")
        if isinstance(self.min_count, bool) or not isinstance(self.min_count, int) or self.min_count < 0:
            raise ValueError(f"min_count must be a whole number, 0 or more, not {self.min_count!r}")
        if self.max_count is not None and not self.least_of_law < self.max_count <= base.law.max_count:
            raise ValueError(
                f"max_count must be above {self.least_of_law} and within the family's limit, not {self.max_count}"
            )
        if self.zeros and self.min_count:
            raise ValueError("a sample with min_count above 0 has no zeros, so it can have no inflation or hurdle")
        if self.unit.shares_frailty and base.conditional is None:
            raise ValueError(
                f"groups share a frailty, and the {base.name} family has none: use negbin or weibull-gamma, "
                "or use cluster= for standard errors that allow for the groups"
            )
        if self.unit.shares_frailty and (self.least_of_law or self.max_count):
            raise ValueError(
                "groups cannot be combined with min_count, max_count or a hurdle: which windows are seen would depend "
                "on the frailty that they share"
            )
        links = {parameter.name: parameter.regression_link for parameter in self.parameters}
        for name in self.regressed:
            if name not in links:
                raise ValueError(f"the {base.name} family has no {name}, so it takes no formula for it")
            if links[name] is None:
                raise ValueError(f"the {base.name} family has one {name} for all rows, so it takes no formula for it")

    @property
    def unit(self) -> type[Independent]:
        """The kind of likelihood, which says what its units need."""
        return LIKELIHOODS[self.units]

    @property
    def base(self) -> Family:
        family = find_family(self.family)
        family = family.stationary or family if self.stationary else family
        if self.method == "table":
            return family
        if self.method != "series":
            raise ValueError(f"method must be 'table' or 'series', not {self.method!r}")
        if family.series is None:
            raise ValueError('method="series" is for the weibull and weibull-gamma families, with no stationary=')
        return replace(family, law=family.series, conditional=family.conditional and family.series)

    @property
    def least_of_law(self) -> int:
        """The least count that the family's own law can give, once it is truncated."""
        return 1 if self.zeros == "hurdle" else self.min_count

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """In the order of the law's extras, and then the likelihood's own."""
        own, zero = self.base.parameters, (_ZERO,) if self.zeros else ()
        if self.unit.shares_frailty:
            return *own[:-1], *zero, own[-1]
        if self.least_of_law:
            own = tuple(replace(p, link=TRUNCATED_SPREAD) if p is FRAILTY else p for p in own)
        return *own, *zero, *(Parameter(name, IDENTITY) for name in self.unit.own_parameters)

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple((p.regression_link if p.name in self.regressed else None) or p.link for p in self.parameters)

    @property
    def pivot(self) -> float | None:
        return None if "shape" in self.regressed else self.base.pivot

    def starts(self, mean: np.ndarray, log_time: np.ndarray, dispersion: float, zero_share: float) -> list[Start]:
        share = np.clip(zero_share if self.zeros == "hurdle" else zero_share / 3, 0.01, 0.99)
        others = {"zero": float(np.log(share / (1 - share)))} | dict.fromkeys(self.unit.own_parameters, 0.0)
        starts = self.base.starts(mean, log_time, dispersion)
        return [start._replace(values=others | start.values) for start in starts]

    def _wrapped(self, law: Law, jobs: Collection[Job]) -> Law:
        law = Interpolated(law.quicker())
        if self.least_of_law or self.max_count:
            law = Truncated(law, self.least_of_law, float(self.max_count or math.inf))
        return (ExtraZeros(law) if self.zeros else law).loaded(jobs, None, float)

    def margin(self, jobs: Collection[Job] = ()) -> Law:
        """The law of one row, for the host or for JAX's `jobs`. Its extras are the family's, then the zero part's."""
        return self._wrapped(self.base.law, jobs)

    def likelihood(self, pivot: float | None = None) -> Independent:
        """For the host. JAX needs its law `loaded`."""
        law = self.base.conditional if self.unit.shares_frailty and self.base.conditional else self.base.law
        return self.unit(self._wrapped(law, ()), tuple(link.argument for link in self.links), pivot)
