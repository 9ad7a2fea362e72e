"""Counts from gaps of any law."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jwc._families import find_family
from jwc._families.base import Family
from jwc._families.gap_laws import GapLaw
from jwc._families.links import SPREAD
from jwc._kernels.table_layout import MAX_SHAPE, MIN_STATIONARY_SHAPE
from jwc._laws.renewal import RenewalLaw
from jwc._laws.stationary import StationaryFrailty

from .base import Distribution
from .checks import FRAILTY, POSITIVE, REAL, Range, is_traced
from .counts import WEIBULL_SHAPE

STATIONARY_SHAPE = Range(
    f"from {MIN_STATIONARY_SHAPE} to {MAX_SHAPE:.0f}", MIN_STATIONARY_SHAPE, MAX_SHAPE, (True, True)
)


def gap_parameters(
    family: Family, parameters: dict[str, ArrayLike], stationary: bool = False, scalars: bool = True
) -> dict[str, tuple[Range, ArrayLike]]:
    """With their rules. A convolution needs `scalars`."""
    rules = {p.name: FRAILTY if p.link is SPREAD else POSITIVE if p.link.positive else REAL for p in family.parameters}
    if family.name == "weibull" and not isinstance(family.law, RenewalLaw):
        rules["shape"] = STATIONARY_SHAPE if stationary else WEIBULL_SHAPE
    if set(parameters) != set(rules):
        raise ValueError(f"{family.name} gaps take the parameters {list(rules)}, not {list(parameters)}")
    if scalars and family.law.scalar_extras and any(np.size(value) > 1 for value in parameters.values()):
        raise ValueError("the parameters of a gap law must be scalars: use jax.vmap to vary them")
    return {name: (rule, parameters[name]) for name, rule in rules.items()}


class RenewalCount(Distribution):
    """Events in a window of length `time`, when each gap is a draw from `gaps` divided by `rate`.

    Rate and time broadcast. The gap law's own parameters are scalars, given by name. Counts go up to 1,000.

    Args:
        rate: Divides every gap.
        gaps: "lognormal" (with `sigma`), "gengamma" (`sigma`, `q`), "burr" (`shape`, `k`), or a `GapLaw`.
        time: The window.
        age: The time since the last event when the window opens.

    >>> print(f"{RenewalCount(2.0, 'lognormal', sigma=0.5).pmf(0):.4f}")
    0.0828
    """

    def __init__(
        self,
        rate: ArrayLike,
        gaps: str | GapLaw,
        time: ArrayLike = 1.0,
        *,
        age: ArrayLike = 0.0,
        **parameters: ArrayLike,
    ) -> None:
        family = find_family(gaps)
        if not isinstance(family.law, RenewalLaw):
            raise ValueError(
                f"{family.name} has a distribution of its own: gaps must be lognormal, gengamma, burr or a GapLaw"
            )
        self._set(family.law, {"gaps": gaps}, rate, time, age, **gap_parameters(family, parameters))


class StationaryCount(Distribution):
    """Events in a window of length `time` that opens at a random moment. The mean is rate · time.

    Args:
        rate: Events for each unit of time: one over the mean gap, which must be finite.
        gaps: "weibull" or "gamma" (each with `shape`, which broadcasts), or any that `RenewalCount` takes.
        time: The window.
        r: If given, the rate is multiplied by a Gamma(r, r) frailty with mean 1.

    >>> print(f"{StationaryCount(2.0, shape=1.5).var():.3f}")
    1.084
    """

    shape: Array

    def __init__(
        self,
        rate: ArrayLike,
        gaps: str | GapLaw = "weibull",
        time: ArrayLike = 1.0,
        r: ArrayLike | None = None,
        **parameters: ArrayLike,
    ) -> None:
        if not isinstance(gaps, str | GapLaw):
            raise ValueError(f"gaps must name a law, not {gaps!r}: give the gaps' parameters by name, as in shape=1.5")
        if "age" in parameters and "age" not in dict(getattr(gaps, "parameters", ())):
            raise ValueError("a window that opens at a random moment has no known age: use WeibullCount or its like")
        family = find_family(gaps)
        if family.stationary is None or family.conditional is not None:
            raise ValueError(
                f"gaps must be weibull, gamma, lognormal, gengamma, burr or a GapLaw, not {gaps!r}. "
                "For a frailty, give r="
            )
        law, ruled = family.stationary.law, gap_parameters(family, parameters, stationary=True)
        frailty = {} if r is None else {"r": (FRAILTY, r)}
        self._set(law if r is None else StationaryFrailty(law), {"gaps": gaps}, rate, time, **ruled, **frailty)
        if law.scalar_extras and not is_traced(self):
            self.mean()  # which refuses concrete gaps that have no finite mean
