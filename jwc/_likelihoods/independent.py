"""Rows that stand alone, counted exactly or censored from above."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, ClassVar, NamedTuple, Self

from jwc._laws.base import STATIC, Law, pytree
from jwc._programs.arrays import Values, namespace, patched, plus
from jwc._programs.jets import Jet, as_jet

Columns = Mapping[str, Values]
Slopes = dict[int, Any]  # in each predictor, by its number


class Terms(NamedTuple):
    """Each row's share of a log-likelihood and of its derivatives in the predictors, on the host."""

    rows: Jet
    # Where a unit's rows are tied, the Hessian also holds Σ U V' made symmetric. U and V are sums over the unit, of
    # slopes that have an axis of terms in front. Any but the log-rate's may be summed already.
    ties: tuple[Slopes, Slopes] | None = None


def coefficient_scale(pivot: Any, shape: Any) -> Any:
    """1 for ordinary shapes, and pivot / shape for those far below the pivot."""
    return (1 + (pivot / shape) ** 2) ** 0.5


@pytree
class Independent:
    """The log-likelihood of each row, from its columns and its linear predictors: the log-rate, then each extra."""

    # How many of the last extras belong to the way that rows combine, and not to the law.
    own_extras: ClassVar[int] = 0
    nodes_per_row: ClassVar[int] = 1
    # How many finer forms the host tries at any point. It tries the others only where a whole fit has failed.
    cheap_refinements: ClassVar[int] = 0

    law: Law
    links: tuple[Callable[[Values], Values], ...] = field(metadata=STATIC)
    pivot: float | None = None  # see `Family.pivot`

    def finer(self) -> Self | None:
        """A slower form to try where this one gave NaN."""
        law = self.law.finer()
        return None if law is None else replace(self, law=law)

    def extras(self, predictors: Sequence[Values]) -> list[Values]:
        """From the predictors that follow the log-rate."""
        return [link(predictor) for link, predictor in zip(self.links, predictors, strict=True)]

    def location(self, columns: Columns, log_rate: Values, extras: Sequence[Values]) -> Values:
        log_rate = log_rate if self.pivot is None else log_rate * coefficient_scale(self.pivot, extras[0])
        return self.law.location(plus(log_rate, columns["offset"]), columns["log_time"], *extras)

    def arguments(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Values, list[Values], list[Values]]:
        """The law's location and extras, and the extras that are the likelihood's own."""
        extras = self.extras(predictors[1:])
        split = len(extras) - self.own_extras
        return self.location(columns, predictors[0], extras[:split]), extras[:split], extras[split:]

    def observe(self, columns: Columns, location: Values, extras: Sequence[Values]) -> Values:
        xp, count = namespace(location), columns["count"]
        value = self.law.log_mass(count, location, *extras)
        if "censored" in columns:
            censored = columns["censored"] > 0
            value = patched(value, censored, self.law.log_reach, xp.where(censored, count, 0), location, *extras)
        if "certain" in columns:
            value = xp.where(columns["certain"], self.law.log_certain(count, *extras), value)
        return value

    def __call__(self, columns: Columns, predictors: Sequence[Values]) -> Values:
        location, extras, _ = self.arguments(columns, predictors)
        return self.observe(columns, location, extras)

    def terms(self, columns: Columns, predictors: Sequence[Values]) -> Terms:
        return Terms(as_jet(self(columns, predictors)))
