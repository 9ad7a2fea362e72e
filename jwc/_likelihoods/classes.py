"""Latent classes: a unit's likelihood is a weighted sum of those that it would have in each class."""

from collections.abc import Iterator, Sequence
from dataclasses import field
from functools import reduce
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator

from jwc._laws.base import STATIC, Law, pytree
from jwc._laws.interpolated import Tabulated
from jwc._laws.mixtures import OverClasses
from jwc._programs.arrays import Values, joined, log_sum, namespace

from .independent import Columns, Independent, Sampler
from .panel import Panel
from .tied import Tied


@pytree
class RowClasses(Independent):
    """Each row has a class of its own. `links` are those of one class.

    The first predictor is the part of the log-rate that the classes share. The last are the log-odds of each later
    class against the first.
    """

    has_posterior: ClassVar[bool] = True

    # For each class: the places of its own part of the log-rate, and then of its extras.
    places: tuple[tuple[int, ...], ...] = field(default=(), metadata=STATIC)

    @property
    def variants(self) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(own[1 : 1 + self.counts_extras] for own in self.places))

    def in_classes(self, predictors: Sequence[Values]) -> Iterator[tuple[Self, list[Values], Values]]:
        """For each class: the likelihood with that class's law, its predictors, and the logarithm of its share."""
        xp, law, variants = namespace(*predictors), self.counts_law, self.variants
        log_odds: list[Any] = [0.0, *predictors[len(predictors) - len(self.places) + 1 :]]
        log_total = reduce(xp.logaddexp, log_odds)
        for (rate, *extras), odds in zip(self.places, log_odds, strict=True):
            own = self
            if isinstance(law, Tabulated):
                number = variants.index(tuple(extras[: self.counts_extras]))
                own = self.with_counts_law(law.variant(number, len(variants)))
            yield own, [predictors[0] + predictors[rate], *(predictors[i] for i in extras)], odds - log_total

    def span(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Values, Values]:
        xp, of_class = namespace(*predictors), super().span
        los, his = zip(*(of_class(columns, own) for _, own, _ in self.in_classes(predictors)), strict=True)
        return reduce(xp.minimum, los), reduce(xp.maximum, his)

    def by_class(self, columns: Columns, predictors: Sequence[Values]) -> list[Values]:
        """The logarithm of each class's share times the unit's likelihood in it, on the unit's first row."""
        return [Independent.terms(own, columns, *given) + share for own, given, share in self.in_classes(predictors)]

    def terms(self, columns: Columns, *predictors: Values) -> Values:
        return reduce(namespace(*predictors).logaddexp, self.by_class(columns, predictors))

    def marginal(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Law, Values, list[Values]]:
        extras: list[Values] = []
        for _, own, share in self.in_classes(predictors):
            location, others, _ = self.arguments(columns, own)
            extras += [share, location, *others]
        return OverClasses(self.law, len(self.places)), namespace(location).zeros(location.shape), extras

    def mean_rate(self, predictors: Sequence[Values]) -> Values:
        return sum(np.exp(share + own[0]) for _, own, share in self.in_classes(predictors))  # type: ignore[return-value]


@pytree
class GroupClasses(RowClasses, Tied):
    """A unit's rows share their class. The terms are those of each class in turn."""

    rows_in_unit: ClassVar[None] = None

    def terms_in_class(self, columns: Columns, *predictors: Values) -> Values:
        return Independent.terms(self, columns, *predictors)[None]

    def combine_in_class(self, totals: Values) -> Values:
        return totals[0]

    def terms(self, columns: Columns, *predictors: Values) -> Values:
        xp, first, classes = namespace(*predictors), columns["first"] > 0, self.in_classes(predictors)
        return joined(
            [own.terms_in_class(columns, *given) + xp.where(first, share, 0) for own, given, share in classes]
        )

    def _combine_each(self, totals: Values) -> list[Values]:
        return list(map(self.combine_in_class, totals.reshape(len(self.places), -1, *totals.shape[1:])))

    def combine(self, totals: Values) -> Values:
        return log_sum(namespace(totals).stack(self._combine_each(totals)))

    def by_class(self, columns: Columns, predictors: Sequence[Values]) -> list[Values]:
        units = self.units(columns)
        return list(map(units.on_first, self._combine_each(units.add_up(self.terms(columns, *predictors)))))

    def draw_in_class(self, sampler: Sampler, columns: Columns, predictors: Sequence[Any], rng: Generator) -> Any:
        return sampler.counts()

    def draw(self, sampler: Sampler, columns: Columns, predictors: Sequence[Any], rng: Generator) -> np.ndarray:
        unit = columns["unit"]
        _, by_class, shares = zip(*self.in_classes(predictors), strict=True)
        level = rng.random(unit.max(initial=-1) + 1)[unit]
        chosen = (level > np.cumsum(np.exp(shares[:-1]), axis=0)).sum(axis=0)
        own = [np.choose(chosen, same) for same in zip(*by_class, strict=True)]
        return self.draw_in_class(sampler.given(own), columns, own, rng)


@pytree
class PanelClasses(GroupClasses, Panel):
    """A unit's rows share a frailty as well."""

    terms_in_class, combine_in_class, draw_in_class = Panel.terms, Panel.combine, Panel.draw
