"""A family with its options, put together as a law and a likelihood."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jwc._laws import tabulated
from jwc._laws.base import Job, Law
from jwc._laws.extra_zeros import ExtraZeros
from jwc._laws.truncated import Truncated
from jwc._likelihoods.independent import Independent
from jwc._likelihoods.pair import Pair
from jwc._likelihoods.panel import Panel

from . import find_family
from .base import Family, Parameter, Start
from .gap_laws import GapLaw
from .links import IDENTITY, Link

_ZERO = Parameter("zero", IDENTITY, IDENTITY)
_DEPENDENCE = Parameter("dependence", IDENTITY)
# Interpolating takes about this many evaluations for each distinct count.
_NODES_PER_COUNT = 24
# With fewer, a panel's short rule saves less time than compiling the long one as well would cost.
_MANY_WINDOWS = 10_000


@dataclass(frozen=True)
class Model:
    """Plain data, so that it can be saved."""

    family: str | GapLaw = "weibull"
    regressed: tuple[str, ...] = ()  # the parameters, besides the rate, that have a design of their own
    zeros: Literal["inflated", "hurdle"] | None = None
    min_count: int = 0
    censored: bool = False
    units: Literal["groups", "pairs"] | None = None

    def __post_init__(self) -> None:
        base = self.base
        if self.zeros not in (None, "inflated", "hurdle") or self.units not in (None, "groups", "pairs"):
            raise ValueError(f"unknown kind of model: zeros={self.zeros!r}, units={self.units!r}")
        if isinstance(self.min_count, bool) or not isinstance(self.min_count, int) or self.min_count < 0:
            raise ValueError(f"min_count must be a whole number, 0 or more, not {self.min_count!r}")
        if self.zeros and self.min_count:
            raise ValueError("a sample with min_count above 0 has no zeros, so it can have no inflation or hurdle")
        if self.units == "groups" and base.conditional is None:
            raise ValueError(
                f"groups share a frailty, and the {base.name} family has none: use negbin or weibull-gamma, "
                "or use cluster= for standard errors that allow for the groups"
            )
        if self.units == "groups" and (self.min_count or self.zeros == "hurdle"):
            raise ValueError(
                "groups cannot be combined with min_count or a hurdle: which windows are seen would depend on the "
                "frailty that they share"
            )
        links = {parameter.name: parameter.regression_link for parameter in self.parameters}
        for name in self.regressed:
            if name not in links:
                raise ValueError(f"the {base.name} family has no {name}, so it takes no formula for it")
            if links[name] is None:
                raise ValueError(f"the {base.name} family has one {name} for all rows, so it takes no formula for it")

    @property
    def base(self) -> Family:
        return find_family(self.family)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """In the order of the law's extras, and then the likelihood's own."""
        own, zero = self.base.parameters, (_ZERO,) if self.zeros else ()
        if self.units == "groups":
            return *own[:-1], *zero, own[-1]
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

    def _wrapped(self, law: Law, interpolate: bool) -> Law:
        if interpolate and not law.batched and not {p.name for p in self.base.parameters} & set(self.regressed):
            law = tabulated.Tabulated(law)
        least = 1 if self.zeros == "hurdle" else self.min_count
        law = Truncated(law, least) if least else law
        return ExtraZeros(law) if self.zeros else law

    def margin(self, jobs: set[Job], max_count: float | None, interpolate: bool = False) -> Law:
        """The law of one row. Its extras are the family's parameters, then the zero part's."""
        return self._wrapped(self.base.law, interpolate and self.base.law.costly).loaded(jobs, max_count, float)

    def likelihood(
        self, max_count: float | None, rows: int = 0, distinct: int = 1, shortest: int = 1, dtype: Any = float
    ) -> Independent:
        """For `rows` rows with `distinct` different counts, in units of no fewer than `shortest` rows."""
        links = tuple(link.argument for link in self.links)
        needs_tails = self.censored or self.units == "pairs" or self.min_count > 1
        jobs: set[Job] = {"mass", "tails"} if needs_tails else {"mass"}
        if self.units == "groups":
            assert self.base.conditional is not None
            law = self._wrapped(self.base.conditional, False).loaded(jobs, max_count, dtype)
            # Extra zeros can give the frailty's posterior a second peak.
            hermite = rows > _MANY_WINDOWS and not self.zeros
            return Panel(law, links, shortest=1 << (min(shortest, 16).bit_length() - 1), hermite=hermite)
        pays = rows > _NODES_PER_COUNT * distinct and max_count is not None and max_count <= tabulated.MAX_COUNT
        law = self._wrapped(self.base.law, pays and (self.base.law.costly or needs_tails)).loaded(
            jobs, max_count, dtype
        )
        return (Pair if self.units == "pairs" else Independent)(law, links, self.pivot)
