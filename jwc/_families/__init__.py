"""The table of families."""

from difflib import get_close_matches

from .base import Family
from .gamma import GAMMA
from .gap_laws import BURR, GENERALISED_GAMMA, LOGNORMAL, GapLaw
from .negbin import NEGBIN
from .poisson import POISSON
from .weibull import WEIBULL
from .weibull_gamma import WEIBULL_GAMMA

PAPER = (POISSON, NEGBIN, WEIBULL, WEIBULL_GAMMA, GAMMA)
FAMILIES = {family.name: family for family in (*PAPER, LOGNORMAL, GENERALISED_GAMMA, BURR)}


def find_family(family: str | GapLaw) -> Family:
    if isinstance(family, GapLaw):
        return family._as_family
    if isinstance(family, str) and family in FAMILIES:
        return FAMILIES[family]
    close = get_close_matches(str(family).lower(), FAMILIES, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"unknown family {family!r}: choose from {', '.join(FAMILIES)}.{hint}")
