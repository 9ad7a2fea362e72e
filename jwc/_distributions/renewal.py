"""Counts from gaps of any law."""

from jax import Array, lax
from jax.typing import ArrayLike

from jwc._families import find_family
from jwc._families.gap_laws import GapLaw
from jwc._families.links import SPREAD
from jwc._laws.renewal import RenewalLaw

from .base import Distribution
from .checks import FRAILTY, POSITIVE, REAL


class RenewalCount(Distribution):
    """Events in a window of length `time`, when each gap is a draw from `gaps` divided by `rate`.

    Rate and time broadcast. The gap law's own parameters are scalars, given by name. Counts go up to 1,000.

    Args:
        rate: Divides every gap.
        gaps: "lognormal" (with `sigma`), "gengamma" (`sigma`, `q`), "burr" (`shape`, `k`), or a `GapLaw`.
        time: The window.

    >>> print(f"{RenewalCount(2.0, 'lognormal', sigma=0.5).pmf(0):.4f}")
    0.0828
    """

    def __init__(self, rate: ArrayLike, gaps: str | GapLaw, time: ArrayLike = 1.0, **parameters: ArrayLike) -> None:
        family = find_family(gaps)
        names = [parameter.name for parameter in family.parameters]
        if not isinstance(family.law, RenewalLaw):
            raise ValueError(
                f"{family.name} has a distribution of its own: gaps must be lognormal, gengamma, burr or a GapLaw"
            )
        if set(parameters) != set(names):
            raise ValueError(f"{family.name} gaps take the parameters {names}, not {list(parameters)}")
        rules = [FRAILTY if p.link is SPREAD else POSITIVE if p.link.positive else REAL for p in family.parameters]
        self._set(
            family.law, rate, time, **{name: (rule, parameters[name]) for name, rule in zip(names, rules, strict=True)}
        )

    def _extras(self, *values: Array) -> tuple[Array, ...]:
        return tuple(
            lax.rsqrt(x) if rule == FRAILTY else x for x, (_, rule) in zip(values, self._rules[1:-1], strict=True)
        )
