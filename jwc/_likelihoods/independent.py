"""Rows that stand alone, counted exactly or censored from above."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
from numpy.random import Generator

from jwc._laws.aged import Aged, AgedExponential
from jwc._laws.base import STATIC, Job, Law, Wrapper, pytree
from jwc._laws.extra_zeros import ExtraZeros
from jwc._programs.arrays import Values, namespace, patched, plus

Columns = Mapping[str, Any]
Query = Literal["frailty", "frailty squared", "rate", "mean", "square"]


class Sampler(Protocol):
    """Draws a count for each of some rows, taken alone."""

    def given(self, predictors: Sequence[np.ndarray]) -> "Sampler":
        """For rows whose classes or effects have been drawn, and have left them these predictors."""

    def counts(self, log_frailty: np.ndarray | None = None) -> np.ndarray:
        """Given the rows' frailties, if they have been drawn already."""

    def quantiles(self, levels: np.ndarray) -> np.ndarray: ...


def coefficient_scale(pivot: Any, shape: Any) -> Any:
    """1 for ordinary shapes, and pivot / shape for those far below the pivot."""
    return (1 + (pivot / shape) ** 2) ** 0.5


@pytree
class Independent:
    """The log-likelihood of each row, from its columns and its linear predictors: the log-rate, then each extra."""

    tied: ClassVar[bool] = False  # whether a unit has several rows: see `Tied`
    rows_in_unit: ClassVar[int | None] = 1  # None if that may differ
    has_posterior: ClassVar[bool] = False  # whether a unit's rows tell of its future ones
    own_parameters: ClassVar[tuple[str, ...]] = ()  # real numbers, after the family's, at which 0 unties the rows
    by_differences: ClassVar[bool] = False  # whether it gives first derivatives alone: see `Whole`
    needs_reach: ClassVar[bool] = False  # whether every row needs P(N ≥ count) as well
    fits_on_host: ClassVar[bool] = True  # whether `terms` takes jets
    refusal: ClassVar[str] = ""  # why a value is NaN, if that is not the law's doing
    noise: ClassVar[float] = 0.0  # how far its values and its slopes may disagree, where its nodes move with the point
    nodes_per_row: ClassVar[int] = 1
    # How many finer forms a pass tries for the units that fail. The others are tried where a whole fit has failed.
    cheap_refinements: ClassVar[int] = 0

    law: Law
    links: tuple[Callable[[Values], Values], ...] = field(metadata=STATIC)
    pivot: float | None = None  # see `Family.pivot`
    own_extras: int = field(default=0, metadata=STATIC)  # the last extras, which are the unit's and not the law's
    # On the host, the rows marked in the "query" column give this quantity in place of a probability. The ratio of a
    # unit's likelihoods with and without such a row is then a posterior expectation.
    query: Query | None = field(default=None, metadata=STATIC)

    def suited_to(self, shortest: int, longest: int) -> Self:
        """The form to try first on units that have from `shortest` to `longest` rows."""
        return self

    def finer(self) -> Self | None:
        """A slower form to try where this one gave NaN."""
        law = self.law.finer()
        return None if law is None else replace(self, law=law)

    def with_more_nodes(self) -> Self | None:
        """For a rule that has no check of its own: the next, whose value it must match. None if it is the last."""
        return self

    @property
    def variants(self) -> list[tuple[int, ...]]:
        """The places of the predictors that give `counts_law` its extras: once for each set that a row may have.

        It is empty if curves cannot stand in for that law.
        """
        law: Law = self.law
        while isinstance(law, Wrapper) and not isinstance(law, Aged | AgedExponential):
            law = law.inner
        return [] if isinstance(law, Wrapper) else [tuple(range(1, 1 + self.counts_extras))]

    @property
    def counts_law(self) -> Law:
        """The law without any extra zeros. Its extras come first."""
        return self.law.inner if isinstance(self.law, ExtraZeros) else self.law

    @property
    def counts_extras(self) -> int:
        return len(self.links) - self.own_extras - isinstance(self.law, ExtraZeros)

    def with_counts_law(self, law: Law) -> Self:
        return replace(self, law=ExtraZeros(law) if isinstance(self.law, ExtraZeros) else law)

    def jobs(self, names: Collection[str]) -> set[Job]:
        """What the law must do, for rows with these columns."""
        return {"mass", "tails"} if self.needs_reach or "censored" in names else {"mass"}

    def extras(self, predictors: Sequence[Values]) -> list[Values]:
        """From the predictors that follow the log-rate."""
        return [link(predictor) for link, predictor in zip(self.links, predictors, strict=True)]

    def arguments(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Values, list[Values], list[Values]]:
        """The law's location and extras, and the extras that are the unit's own."""
        extras, split = self.extras(predictors[1:]), len(self.links) - self.own_extras
        log_rate = predictors[0] if self.pivot is None else predictors[0] * coefficient_scale(self.pivot, extras[0])
        extras, own = extras[:split], extras[split:]
        if "age" in columns:
            extras.insert(self.counts_extras, columns["age"] * namespace(log_rate).exp(-columns["log_time"]))
        return self.law.location(plus(log_rate, columns["offset"]), columns["log_time"], *extras), extras, own

    def marginal(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Law, Values, list[Values]]:
        """For a likelihood of lone rows: the law of each one's count, and its location and extras."""
        return self.law, *self.arguments(columns, predictors)[:2]

    def mean_rate(self, predictors: Sequence[Values]) -> Values:
        """Without the offset."""
        return np.exp(predictors[0])

    def span(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Values, Values]:
        """The least and the greatest location at which each row's law is wanted."""
        return (self.arguments(columns, predictors)[0],) * 2

    def observe(self, columns: Columns, location: Values, extras: Sequence[Values]) -> Values:
        """The logarithm of the chance of what each row has seen."""
        xp, count = namespace(location), columns["count"]
        if self.query is not None:
            asked = columns["query"] > 0
            seen = replace(self, query=None).observe({**columns, "count": np.where(asked, 0, count)}, location, extras)
            return patched(seen, asked, self._log_asked, location, *extras)
        value = self.law.log_mass(count, location, *extras)
        if "censored" in columns:
            censored = columns["censored"] > 0
            value = patched(value, censored, self.law.log_reach, xp.where(censored, count, 0), location, *extras)
        if "certain" in columns:
            value = xp.where(columns["certain"], self.law.log_certain(count, *extras), value)
        return value

    def _log_asked(self, location: Values, *extras: Values) -> Values:
        """For the rate, the row's window must be 1."""
        if self.query not in ("mean", "square"):
            return location
        mean = self.law.mean(location, *extras)
        return np.log(mean if self.query == "mean" else self.law.moments(location, *extras)[1] + mean * mean)

    def terms(self, columns: Columns, *predictors: Values) -> Values:
        """What each row gives to its unit. Here that is the whole log-likelihood."""
        location, extras, _ = self.arguments(columns, predictors)
        return self.observe(columns, location, extras)

    def __call__(self, columns: Columns, predictors: Sequence[Values]) -> Values:
        return self.terms(columns, *predictors)

    def draw(self, sampler: Sampler, columns: Columns, predictors: Sequence[Any], rng: Generator) -> np.ndarray:
        """A count for each row. The rows are in any order, and a "unit" column numbers their units from 0."""
        return sampler.counts()
