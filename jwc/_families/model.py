"""A family with its options, put together as a law and a likelihood."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jwc._kernels.hermite import SHORTEST, SIZE
from jwc._laws import tabulated
from jwc._laws.base import Job, Law
from jwc._laws.extra_zeros import ExtraZeros
from jwc._laws.truncated import Truncated
from jwc._likelihoods.independent import Independent
from jwc._likelihoods.pair import Pair
from jwc._likelihoods.panel import Panel

from . import find_family
from .base import FRAILTY, Family, Parameter, Start
from .gap_laws import GapLaw
from .links import IDENTITY, TRUNCATED_SPREAD, Link

_ZERO = Parameter("zero", IDENTITY, IDENTITY)
_DEPENDENCE = Parameter("dependence", IDENTITY)
# In a compiled fit, interpolating takes about this many evaluations for each distinct count.
_NODES_PER_COUNT = 24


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
        if self.zeros not in (None, "inflated", "hurdle") or self.units not in (None, "groups", "pairs"):
            raise ValueError(f"unknown kind of model: zeros={self.zeros!r}, units={self.units!r}")
        if isinstance(self.min_count, bool) or not isinstance(self.min_count, int) or self.min_count < 0:
            raise ValueError(f"min_count must be a whole number, 0 or more, not {self.min_count!r}")
        if self.max_count is not None and not self.least_of_law < self.max_count <= base.law.max_count:
            raise ValueError(
                f"max_count must be above {self.least_of_law} and within the family's limit, not {self.max_count}"
            )
        if self.zeros and self.min_count:
            raise ValueError("a sample with min_count above 0 has no zeros, so it can have no inflation or hurdle")
        if self.units == "groups" and base.conditional is None:
            raise ValueError(
                f"groups share a frailty, and the {base.name} family has none: use negbin or weibull-gamma, "
                "or use cluster= for standard errors that allow for the groups"
            )
        if self.units == "groups" and (self.least_of_law or self.max_count):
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
        if self.units == "groups":
            return *own[:-1], *zero, own[-1]
        if self.least_of_law:
            own = tuple(replace(p, link=TRUNCATED_SPREAD) if p is FRAILTY else p for p in own)
        return *own, *zero, *((_DEPENDENCE,) if self.units == "pairs" else ())

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple((p.regression_link if p.name in self.regressed else None) or p.link for p in self.parameters)

    @property
    def pivot(self) -> float | None:
        return None if "shape" in self.regressed else self.base.pivot

    def starts(self, mean: np.ndarray, log_time: np.ndarray, dispersion: float, zero_share: float) -> list[Start]:
        share = np.clip(zero_share if self.zeros == "hurdle" else zero_share / 3, 0.01, 0.99)
        others = {"zero": float(np.log(share / (1 - share))), "dependence": 0.0}
        starts = self.base.starts(mean, log_time, dispersion)
        return [start._replace(values=others | start.values) for start in starts]

    def _wrapped(self, law: Law) -> Law:
        if self.least_of_law or self.max_count:
            law = Truncated(law, self.least_of_law, float(self.max_count or math.inf))
        return ExtraZeros(law) if self.zeros else law

    def margin(self, jobs: Collection[Job] = ()) -> Law:
        """The law of one row, for the host or for JAX's `jobs`. Its extras are the family's, then the zero part's."""
        return self._wrapped(self.base.law).loaded(jobs, None, float)

    def _combined(self, law: Law, shortest: int = 1, nodes: int = SIZE) -> Independent:
        links = tuple(link.argument for link in self.links)
        if self.units == "groups":
            # Extra zeros can give the frailty's posterior a second peak.
            return Panel(
                law, links, shortest=1 << (min(shortest, 16).bit_length() - 1), hermite=nodes * (not self.zeros)
            )
        return (Pair if self.units == "pairs" else Independent)(law, links, self.pivot)

    @property
    def _row_law(self) -> Law:
        return self.base.conditional or self.base.law if self.units == "groups" else self.base.law

    def likelihood(self, shortest: int = 1) -> Independent:
        """For the host, and units of no fewer than `shortest` rows."""
        # With several windows to each unit, the frailty's posterior is all but a gamma density.
        nodes = SHORTEST if shortest >= 4 else SIZE
        return self._combined(self._wrapped(self._row_law).loaded((), None, float), shortest, nodes)

    def traced_likelihood(
        self, max_count: float | None, rows: int = 0, distinct: int = 1, shortest: int = 1, dtype: Any = float
    ) -> Independent:
        """For JAX, and `rows` rows with `distinct` different counts, in units of no fewer than `shortest` rows."""
        law, needs_tails = self._row_law, self.censored or self.units == "pairs" or self.min_count > 1
        pays = rows > _NODES_PER_COUNT * distinct and max_count is not None and max_count <= tabulated.MAX_COUNT
        varies = {p.name for p in self.base.parameters} & set(self.regressed) or self.units == "groups"
        if pays and (law.integrates or needs_tails) and not (law.scalar_extras or varies or self.max_count):
            law = tabulated.Tabulated(law)
        jobs: set[Job] = {"mass", "tails"} if needs_tails else {"mass"}
        return self._combined(self._wrapped(law).loaded(jobs, max_count, dtype), shortest)
