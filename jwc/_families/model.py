"""A family with its options, put together as a law and a likelihood."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from jwc._laws.aged import aged
from jwc._laws.base import Job
from jwc._laws.extra_zeros import ExtraZeros
from jwc._laws.interpolated import Interpolated
from jwc._laws.process import Process
from jwc._laws.truncated import Truncated
from jwc._likelihoods.grouped import Grouped
from jwc._likelihoods.independent import Independent
from jwc._likelihoods.laplace import Laplace
from jwc._units import sequence
from jwc._units.base import Unit
from jwc._units.counts import Counts, Pair
from jwc._units.history import Dropout, History
from jwc._units.rounded import RoundedHistory

from . import find_family
from .base import FRAILTY, Family, Parameter, Start
from .combinations import obstacles
from .effects import Effect
from .gap_laws import GapLaw
from .links import DROPOUT_B, IDENTITY, LOG, TRUNCATED_SPREAD, Link

DROPOUT = "dropout:a", "dropout:b"
KINDS: dict[str, type[Unit]] = {"groups": Counts, "pairs": Pair}  # by the argument that names the units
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
    aged: bool = False  # whether windows open at a known time since the last event
    sequence: bool = False  # whether a group's rows are windows of one process
    events: bool = False  # whether a group's rows hold its gaps
    dropout: Dropout | None = None
    time_unit: str | None = None  # in which dates are counted
    time_zone: str | None = None  # of the dates that were fitted, as in `Dates.zone`
    effects: tuple[Effect, ...] = ()
    nodes: int | None = None  # the least along each axis of the effects' quadrature; 1 is Laplace's approximation
    classes: int = 1
    shared: tuple[str, ...] = ()  # the rate's columns and the parameters that the classes have in common
    trend: Literal["power"] | None = None  # in the rate of a unit's events
    resolution: float | None = None  # the step to which the times of events are known

    def __post_init__(self) -> None:
        base = self.base
        if self.zeros not in (None, "inflated", "hurdle") or self.units not in (None, *KINDS):
            raise ValueError(f"unknown kind of model: zeros={self.zeros!r}, units={self.units!r}")
        if isinstance(self.min_count, bool) or not isinstance(self.min_count, int) or self.min_count < 0:
            raise ValueError(f"min_count must be a whole number, 0 or more, not {self.min_count!r}")
        if self.max_count is not None and not self.least_of_law < self.max_count <= base.law.max_count:
            raise ValueError(
                f"max_count must be above {self.least_of_law} and within the family's limit, not {self.max_count}"
            )
        for reason in obstacles(self):
            raise ValueError(reason)
        links = {parameter.name: parameter.regression_link for parameter in self.row_parameters}
        for name in self.regressed:
            if name not in links:
                raise ValueError(f"the {base.name} family has no {name}, so it takes no formula for it")
            if links[name] is None:
                raise ValueError(f"the {base.name} family has one {name} for all rows, so it takes no formula for it")

    @property
    def kind(self) -> type[Unit]:
        """Of its units. Exponential gaps have no memory, so a sequence of those is only a panel."""
        if self.events:
            return History if self.resolution is None else RoundedHistory
        if self.sequence and (self.stationary or self.base.stationary is not None):
            return sequence.Sequence
        return KINDS.get(str(self.units), Counts)

    @property
    def nests_units(self) -> bool:
        """Whether pairs, sequences or histories lie within the levels that have normal effects."""
        return bool(self.effects) and (self.sequence or self.events or self.units not in (None, "groups"))

    @property
    def has_posterior(self) -> bool:
        """Whether a unit's rows tell of its future ones."""
        return self.units == "groups" or self.classes > 1 or bool(self.effects)

    @property
    def shares_frailty(self) -> bool:
        """Whether the family has a frailty that is the unit's."""
        return self.units == "groups" and self.base.conditional is not None and (self.nests_units or not self.effects)

    @property
    def remembers_start(self) -> bool:
        """Whether the law of a window depends on how long its unit's process has run."""
        return self.sequence and (self.aged or self.base.stationary is not None) and not self.stationary

    @property
    def factors(self) -> list[tuple[str, ...]]:
        """Those by which the effects vary."""
        return list(dict.fromkeys(effect.factor for effect in self.effects))

    @property
    def loadings(self) -> dict[str, tuple[Effect, int]]:
        """The parameters that are the columns of the effects' Cholesky factors."""
        columns = [(effect, column) for effect in self.effects for column in range(len(effect.terms))]
        return {f"loading{number}": column for number, column in enumerate(columns, 1)}

    def alone(self, aged: bool) -> "Model":
        """The model of one row, about whose unit nothing is known."""
        of_logs: dict[str, Any] = {"events": False, "dropout": None, "trend": None, "resolution": None}
        return replace(self, units=None, sequence=False, aged=aged, **of_logs)

    def within(self) -> "Model":
        """The model of rows whose classes or effects are known."""
        keeps_units = self.shares_frailty or self.sequence or self.events or self.units != "groups"
        return replace(self, units=self.units if keeps_units else None, effects=(), nodes=None, classes=1, shared=())

    def given_frailty(self) -> "Model":
        """The model of one row whose unit's latent variables are all known, and so are in its log-rate."""
        model = self.within().alone(aged=False)
        if not self.shares_frailty:
            return model
        family = next(name for name, limits in self.base.nests.items() if "r" in limits)
        return replace(model, family=family, regressed=tuple(name for name in self.regressed if name != "r"))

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
    def row_parameters(self) -> tuple[Parameter, ...]:
        """Within a class: in the order of the law's extras, and then the likelihood's own."""
        own, zero = self.base.parameters, (_ZERO,) if self.zeros else ()
        if self.least_of_law and self.classes == 1:
            own = tuple(replace(p, link=TRUNCATED_SPREAD) if p is FRAILTY else p for p in own)
        own = (*own[:-1], *zero, own[-1]) if self.shares_frailty else (*own, *zero)
        return (
            *own,
            *(Parameter(name, IDENTITY) for name in self.kind.parameters),
            *([Parameter("trend", LOG)] if self.trend else ()),
            *(map(Parameter, DROPOUT, (LOG, DROPOUT_B)) if self.dropout else ()),
            *(Parameter(name, IDENTITY, design=effect.design) for name, (effect, _) in self.loadings.items()),
        )

    def _in_class(self, number: int) -> list[Parameter]:
        """That class's part of the log-rate, and its extras."""
        shared = (*self.shared, "zero")

        def of_class(name: str) -> str:
            return name if name in shared else f"class{number}:{name}"

        def own(parameter: Parameter) -> Parameter:
            link = parameter.link
            if link.far is not None:  # its partner must follow it to the far limit
                together = (parameter.name in shared) == (link.partner in shared)
                link = replace(link, partner=of_class(link.partner)) if together else LOG
            return replace(parameter, name=of_class(parameter.name), link=link)

        return [Parameter(f"class{number}", IDENTITY, design="rate"), *map(own, self.row_parameters)]

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """All but the rate."""
        if self.classes == 1:
            return self.row_parameters
        own = dict.fromkeys(p for number in range(1, self.classes + 1) for p in self._in_class(number))
        shares = [Parameter(f"share{number}", IDENTITY, design="share") for number in range(2, self.classes + 1)]
        return *sorted(own, key=lambda p: p.name.startswith("class")), *shares

    @property
    def class_places(self) -> tuple[tuple[int, ...], ...]:
        """For each class, where `_in_class` stands among the predictors."""
        classes = map(self._in_class, range(1, self.classes + 1))
        return tuple(tuple(1 + self.parameters.index(p) for p in own) for own in classes)

    def columns_of(self, name: str, design: Any) -> list[int] | None:
        """The columns that a parameter takes from a design, unless it takes them all."""
        if name in self.loadings:
            return self.loadings[name][0].places_in(design)
        if self.classes > 1 and name.rstrip("0123456789") in ("rate", "class"):
            return [j for j, column in enumerate(design.columns) if (column in self.shared) == (name == "rate")]
        return None

    def mixing_of(self, name: str) -> np.ndarray | None:
        """What multiplies those columns, if anything does."""
        if name not in self.loadings:
            return None
        effect, column = self.loadings[name]
        return effect.mixing[:, column:]

    def _links(self, parameters: tuple[Parameter, ...]) -> tuple[Link, ...]:
        return tuple((p.regression_link if p.name in self.regressed else None) or p.link for p in parameters)

    @property
    def links(self) -> tuple[Link, ...]:
        return self._links(self.parameters)

    @property
    def is_plain(self) -> bool:
        """Whether its rows are windows with no age, class or normal effect."""
        return not (self.aged or self.sequence or self.events or self.effects or self.classes > 1)

    @property
    def pivot(self) -> float | None:
        return self.base.pivot if self.is_plain and "shape" not in self.regressed else None

    def log_mean_gap(self, extras: Sequence[Any]) -> Any:
        """On the host, at the speed 1 and given any frailty. It is NaN if the gaps have no mean."""
        stationary = find_family(self.family).stationary
        return 0.0 if stationary is None else stationary.law.loaded((), None, float).log_clock(np.zeros(()), *extras)

    def starts(self, mean: np.ndarray, log_time: np.ndarray, dispersion: float, zero_share: float) -> list[Start]:
        share = np.clip(zero_share if self.zeros == "hurdle" else zero_share / 3, 0.01, 0.99)
        others = {"zero": float(np.log(share / (1 - share)))} | dict.fromkeys(self.kind.parameters, 0.0)
        others |= dict(zip(DROPOUT, (1.0, 4.0), strict=True)) | {"trend": 1.0}
        if (self.sequence or self.events) and self.classes == 1:
            # Gaps that are seen, or that carry over, tell the shape from the frailty. So one start will do.
            first = self.base.starts(mean, log_time, 1.0)[0]
            return [Start(first.log_rate, others | first.values | {"r": 2.0})]
        return [start._replace(values=others | start.values) for start in self.base.starts(mean, log_time, dispersion)]

    def likelihood(self, pivot: float | None = None, jobs: Collection[Job] = (), at_mode: bool = False) -> Any:
        """An `Independent`, for the host or for JAX's `jobs`. `at_mode` asks for Laplace's, whatever the nodes."""
        law = self.base.conditional if self.shares_frailty and self.base.conditional else self.base.law
        is_aged = self.aged and not self.sequence
        if self.kind is sequence.Sequence:
            law = Process.of(law)
        else:
            law = aged(law) if is_aged else Interpolated(law.quicker())
        if self.least_of_law or self.max_count:
            law = Truncated(law, self.least_of_law, float(self.max_count or math.inf))
        law = (ExtraZeros(law) if self.zeros else law).loaded(jobs, None, float)
        parameters = self.row_parameters
        own = tuple(p.name for p in parameters[len(self.base.parameters) - self.shares_frailty + bool(self.zeros) :])
        links = tuple(link.argument for link in self._links(parameters))
        places = self.class_places if self.classes > 1 else ()
        arguments = law, links, pivot, own, len(self.loadings), is_aged, places
        if self.units is None:
            return Independent(*arguments)
        if self.nodes == 1 or at_mode:
            return Laplace(*arguments, tuple(self.factors.index(effect.factor) for effect, _ in self.loadings.values()))
        settings = self.kind, self.dropout, self.nodes or 1
        return Grouped(*arguments, *settings, lenient=bool(self.effects), resolution=self.resolution)
