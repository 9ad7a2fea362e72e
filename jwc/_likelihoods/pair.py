"""Two counts at a time, joined by a Frank copula."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from jwc._kernels.copula import log_frank_rectangle
from jwc._laws.base import pytree
from jwc._programs.arrays import Values, leading, namespace, on_host
from jwc._programs.rowwise import Rowwise

from .independent import Columns, Sampler
from .tied import Tied

_LOG_RECTANGLE = Rowwise(lambda _, *arguments: log_frank_rectangle(*arguments), loops=True, constants=0)


def _partner(first: np.ndarray, uniform: np.ndarray, dependence: float) -> np.ndarray:
    """The second uniform of a Frank pair, by inverting its law given the first."""
    if abs(dependence) < 1e-9:
        return uniform
    own, other = np.log1p(-uniform) - dependence * first, np.log(uniform)
    return (np.logaddexp(own, other) - np.logaddexp(own, other - dependence)) / dependence


@pytree
class Pair(Tied):
    rows_in_unit: ClassVar[int] = 2
    own_parameters: ClassVar[tuple[str, ...]] = ("dependence",)
    needs_reach: ClassVar[bool] = True

    def terms(self, columns: Columns, *predictors: Values) -> Values:
        """The copula's arguments: each row's chance of a lower count and log-chance of its own; the dependence."""
        location, extras, (dependence,) = self.arguments(columns, predictors)
        xp, first = namespace(location), columns["first"] > 0
        below = -xp.expm1(self.law.log_reach(columns["count"], location, *extras))
        seen = self.observe(columns, location, extras)
        term = leading(np.arange(5), location)
        of_first = xp.where(term == 0, below, xp.where(term == 1, seen, xp.where(term == 4, dependence, 0.0)))
        return xp.where(first, of_first, xp.where(term == 2, below, xp.where(term == 3, seen, 0.0)))

    def combine(self, totals: Values) -> Values:
        return self.log_joint(*totals) if on_host(totals) else log_frank_rectangle(*totals)

    @staticmethod
    def log_joint(*terms: Values) -> Values:
        return _LOG_RECTANGLE(None, *terms)

    def draw(self, sampler: Sampler, columns: Columns, predictors: Sequence[Any], rng: Generator) -> np.ndarray:
        levels = rng.random(len(columns["unit"]))
        first, second = np.argsort(columns["unit"], kind="stable").reshape(-1, 2).T
        levels[second] = _partner(levels[first], levels[second], float(predictors[-1]))
        return sampler.quantiles(np.clip(levels, 1e-16, 1 - 1e-16))
