"""Families whose counts come from the convolution kernel: three built in, and any that a user defines."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from jwc._laws import gaps
from jwc._laws.gaps import GapFunction
from jwc._laws.renewal import FromSurvival, RenewalLaw
from jwc._laws.stationary import StationaryRenewal
from jwc._pickles import pickled

from .base import Family, Parameter, Start, gap_dispersion, with_stationary
from .links import IDENTITY, LOG, SPREAD, Link


def _family(
    name: str, function: GapFunction, links: Mapping[str, Link], guess: Callable[[float], list], **more: Any
) -> Family:
    """`guess` takes the gaps' squared coefficient of variation to the parameters' starting values."""

    def starts(mean: np.ndarray, log_time: np.ndarray, dispersion: float) -> list[Start]:
        values = dict(zip(links, guess(gap_dispersion(mean, dispersion)), strict=True))
        return [Start(np.log(mean) - log_time, values)]

    parameters = tuple(Parameter(*pair) for pair in links.items())
    law = RenewalLaw(function)
    return with_stationary(Family(name, law, parameters, starts, ratio="speed ratio", **more), StationaryRenewal(law))


def _sigma(variation: float) -> float:
    return float(np.sqrt(np.log1p(variation)))


LOGNORMAL = _family("lognormal", gaps.lognormal, {"sigma": LOG}, lambda variation: [_sigma(variation)])
GENERALISED_GAMMA = _family(
    "gengamma",
    gaps.generalised_gamma,
    {"sigma": LOG, "q": IDENTITY},
    lambda variation: [1.1 * _sigma(variation), 0.6],
    nests={"weibull": {"q": 1}, "lognormal": {"q": 0}},
)
BURR = _family(
    "burr",
    gaps.burr,
    {"shape": LOG, "k": SPREAD},
    lambda variation: [1.1 * max(variation**-0.5, 0.4), 6],
    nests={"weibull": {"k": np.inf}},
)


@dataclass(frozen=True, init=False)
class GapLaw:
    """Your own law of gaps, for `family=` in a fit or for `RenewalCount`.

    Args:
        log_survival: A JAX function of an array of times and then the parameters, in order: log P(gap > t) at rate 1.
            It needs no scale of its own, since the rate divides every gap.
        parameters: Each parameter's name and starting value.
        real: The parameters that may be zero or negative. The others stay positive.
        name: What summaries and saved models call the family.

    >>> loglogistic = GapLaw(lambda t, shape: -jax.numpy.log1p(t**shape), {"shape": 2.0}, name="loglogistic")
    """

    log_survival: Callable[..., Array]
    parameters: tuple[tuple[str, float], ...]
    real: tuple[str, ...]
    name: str

    def __init__(
        self,
        log_survival: Callable[..., Array],
        parameters: Mapping[str, float] | None = None,
        *,
        real: tuple[str, ...] = (),
        name: str = "custom",
    ) -> None:
        values = {key: float(value) for key, value in (parameters or {}).items()}
        real = (real,) if isinstance(real, str) else tuple(real)
        if not callable(log_survival):
            raise TypeError(f"log_survival must be a function, not {log_survival!r}")
        for key in real:
            if key not in values:
                raise ValueError(f"real names {key!r}, which is not among the parameters {list(values)}")
        for key, value in values.items():
            if key in ("rate", "time", "gaps", "zero", "dependence") or not key.isidentifier() or key.startswith("_"):
                raise ValueError(f"{key!r} cannot be the name of a gap law's parameter")
            if not np.isfinite(value) or (key not in real and value <= 0):
                raise ValueError(
                    f"{key} starts at {value}: it must be finite, and positive unless it is listed in real"
                )
        self.__dict__.update(log_survival=log_survival, parameters=tuple(values.items()), real=real, name=name)

    def __reduce__(self) -> tuple:
        state = {"log_survival": self.log_survival, "parameters": dict(self.parameters)}
        return pickled("GapLaw", state | {"real": self.real, "name": self.name})

    @cached_property
    def _as_family(self) -> Family:
        links = {key: IDENTITY if key in self.real else LOG for key, _ in self.parameters}
        return _family(
            self.name, FromSurvival(self.log_survival, len(links)), links, lambda _: [v for _, v in self.parameters]
        )
