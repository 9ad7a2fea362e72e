"""Rows that stand alone."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import field, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from jwc._laws.base import STATIC, Job, Law, pytree
from jwc._laws.censored import Censored
from jwc._laws.empty import Certain
from jwc._laws.extra_zeros import ExtraZeros
from jwc._laws.interpolated import Interpolated, Tabulated
from jwc._laws.mixtures import OverClasses, OverNormal
from jwc._programs.arrays import Values, namespace, plus

Columns = Mapping[str, Any]


def coefficient_scale(pivot: Any, shape: Any) -> Any:
    """1 for ordinary shapes, and pivot / shape for those far below the pivot."""
    return (1 + (pivot / shape) ** 2) ** 0.5


def as_recorded(law: Law, columns: Columns, extras: Sequence[Values]) -> tuple[Law, list[Values]]:
    """The law and extras of what the rows have recorded, where some are censored or have an infinite effect."""
    extras = list(extras)
    if "censored" in columns:
        xp, censored = namespace(columns["censored"], columns["count"]), columns["censored"] > 0
        law, extras = Censored(law), [*extras, xp.where(censored, columns["count"], np.inf)]
    if "limit" in columns:
        law, extras = Censored(law), [*extras, columns["limit"]]
    if "certain" in columns:
        law, extras = Certain(law), [*extras, columns["certain"].astype(columns["count"].dtype)]
    return law, extras


@pytree
class Independent:
    """The log-likelihood of each row, from its columns and its linear predictors: the log-rate, then each extra.

    With classes, the first predictor is the part of the log-rate that they share, and the last are the log-odds of each
    later class against the first. With normal effects, the last are a row's loadings on standard normal variables.
    """

    law: Law  # given any class and effects
    links: tuple[Callable[[Values], Values], ...] = field(metadata=STATIC)  # within a class
    pivot: float | None = None  # see `Family.pivot`
    own: tuple[str, ...] = field(default=(), metadata=STATIC)  # the names of the last extras, which are not the law's
    loadings: int = field(default=0, metadata=STATIC)  # how many of those are loadings
    aged: bool = field(default=False, metadata=STATIC)  # whether the law takes the "age" column
    # For each class: the places of its own part of the log-rate, and then of its extras.
    places: tuple[tuple[int, ...], ...] = field(default=(), metadata=STATIC)

    @property
    def cost(self) -> int:
        """Of a row, in values of the law."""
        return 1

    @property
    def slack(self) -> Any:
        """On the limits for the values and the derivatives of its curves. Near a shape of 0, the tables' own second
        derivatives are rougher than the usual limit, and narrower cells would not mend that."""
        return 1.0, 3e4

    @property
    def noise(self) -> float:
        """How far its values and its slopes may disagree, where its nodes move with the point."""
        return 0.0

    def suited_to(self, rows: int, shortest: int, longest: int, in_fit: bool = False) -> Self:
        """The form to try first on so many rows, in units that have from `shortest` to `longest`."""
        return self

    def forms(self) -> list[Self]:
        """This one, and those with more nodes. A pass gives each the units that the one before cannot vouch for."""
        return [self]

    def finer(self) -> Self | None:
        """With a slower form of the law, to try where all its `forms` gave NaN."""
        law = self.law.finer()
        return None if law is None else replace(self, law=law)

    def reads(self, names: Collection[str]) -> tuple[str, ...]:
        """The methods of `counts_law` for which curves can stand in, if any, in rows that have these columns."""
        return () if self.aged else ("log_mass",)

    def jobs(self, names: Collection[str]) -> set[Job]:
        """What the law must do."""
        return {"mass", "tails"} if "censored" in names else {"mass"}

    @property
    def variants(self) -> list[tuple[int, ...]]:
        """The places of the predictors that give `counts_law` its extras: once for each set that a row may have."""
        everywhere = self.places or [tuple(range(1 + len(self.links)))]
        return list(dict.fromkeys(own[1 : 1 + self.counts_extras] for own in everywhere))

    @property
    def counts_law(self) -> Law:
        """The law without any extra zeros. Its extras come first."""
        return self.law.inner if isinstance(self.law, ExtraZeros) else self.law

    @property
    def counts_extras(self) -> int:
        return len(self.links) - len(self.own) - isinstance(self.law, ExtraZeros)

    def with_counts_law(self, law: Law) -> Self:
        return replace(self, law=ExtraZeros(law) if isinstance(self.law, ExtraZeros) else law)

    def in_classes(self, predictors: Sequence[Values]) -> Iterator[tuple[Self, list[Values], Any]]:
        """For each class, of which there may be just one: its likelihood, its predictors, and its log-share."""
        if not self.places:
            yield self, list(predictors), 0.0
            return
        law, variants = self.counts_law, self.variants
        log_odds: list[Any] = [0.0, *predictors[len(predictors) - len(self.places) + 1 :]]
        log_total = reduce(namespace(*predictors).logaddexp, log_odds)
        for (rate, *extras), odds in zip(self.places, log_odds, strict=True):
            own = replace(self, places=())
            if isinstance(law, Tabulated):
                own = own.with_counts_law(
                    law.variant(variants.index(tuple(extras[: self.counts_extras])), len(variants))
                )
            yield own, [predictors[0] + predictors[rate], *(predictors[i] for i in extras)], odds - log_total

    def parameters(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Values, list[Values], dict[str, Any]]:
        """Within a class: the log-rate, the law's extras, and the others by name."""
        extras = [link(predictor) for link, predictor in zip(self.links, predictors[1:], strict=True)]
        log_rate = predictors[0] if self.pivot is None else predictors[0] * coefficient_scale(self.pivot, extras[0])
        split = len(extras) - len(self.own)
        extras, own = extras[:split], dict(zip(self.own, extras[split:], strict=True))
        if self.aged:
            extras.insert(self.counts_extras, columns["age"] * namespace(log_rate).exp(-columns["log_time"]))
        return plus(log_rate, columns["offset"]), extras, own

    def _variance(self, predictors: Sequence[Values]) -> Any:
        """Of the normal effects on a row's log-rate."""
        return sum(loading * loading for loading in predictors[len(predictors) - self.loadings :])

    def marginal(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Law, Values, list[Values]]:
        """The law of each row's count, over its class and its effects; and that law's location and extras."""
        xp = namespace(*predictors)
        if self.places:
            classes = list(self.in_classes(predictors))
            laws = [own.marginal(columns, given) for own, given, _ in classes]
            log_shares = [log_share for *_, log_share in classes]
            if self.aged:  # the wait so far tells of the class
                waits = (law.log_waited(location, own[self.counts_extras], *own) for law, location, own in laws)
                log_shares = [log_share + waited for log_share, waited in zip(log_shares, waits, strict=True)]
                log_shares = [log_share - reduce(xp.logaddexp, log_shares) for log_share in log_shares]
            extras = [
                x for share, (_, location, own) in zip(log_shares, laws, strict=True) for x in (share, location, *own)
            ]
            # Curves differ from class to class.
            each = tuple(law for law, *_ in laws) if isinstance(self.counts_law, Tabulated) else ()
            return OverClasses(self.law, len(classes), each), xp.zeros_like(laws[0][1]), extras
        log_rate, extras, _ = self.parameters(columns, predictors)
        location = self.law.location(log_rate, columns["log_time"], *extras)
        if not self.loadings:
            return self.law, location, extras
        law = OverNormal(self.law, self.counts_extras if self.aged else None)
        return Interpolated(law), location, [*extras, xp.sqrt(self._variance(predictors) + 1e-100)]

    def mean_rate(self, predictors: Sequence[Values]) -> Any:
        """On the host, and without the offset."""
        classes = self.in_classes(predictors)
        return sum(np.exp(log_share + own[0] + self._variance(own) / 2) for _, own, log_share in classes)

    def span(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Values, Values]:
        """The least and the greatest location at which each row's law is wanted."""
        xp = namespace(*predictors)
        locations = [own.marginal(columns, given)[1] for own, given, _ in self.in_classes(predictors)]
        return reduce(xp.minimum, locations), reduce(xp.maximum, locations)

    def terms(self, columns: Columns, *predictors: Values) -> Values:
        law, location, extras = self.marginal(columns, predictors)
        law, extras = as_recorded(law, columns, extras)
        return law.log_mass(columns["count"], location, *extras)
