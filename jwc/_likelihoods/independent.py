"""Rows that stand alone, counted exactly or censored from above."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jwc._laws.base import STATIC, Law, pytree

Columns = Mapping[str, Array]


def coefficient_scale(pivot: Any, shape: Any) -> Any:
    """1 for ordinary shapes, and pivot / shape for those far below the pivot."""
    return (1 + (pivot / shape) ** 2) ** 0.5


@pytree
class Independent:
    """The log-likelihood of each row, from its columns and its linear predictors: the log-rate, then each extra."""

    # How many of the last extras belong to the way that rows combine, and not to the law.
    own_extras: ClassVar[int] = 0

    law: Law
    links: tuple[Callable[[Array], Array], ...] = field(metadata=STATIC)
    pivot: float | None = None  # see `Family.pivot`

    @property
    def costly(self) -> bool:
        return self.law.costly

    def finer(self) -> Self | None:
        """A slower form to try where this one gave NaN."""
        law = self.law.finer()
        return None if law is None else replace(self, law=law)

    def arguments(self, columns: Columns, predictors: Sequence[Array]) -> tuple[Array, list[Array], list[Array]]:
        """The law's location and extras, and the extras that are the likelihood's own."""
        extras = [link(predictor) for link, predictor in zip(self.links, predictors[1:], strict=True)]
        log_rate = predictors[0] if self.pivot is None else predictors[0] * coefficient_scale(self.pivot, extras[0])
        split = len(extras) - self.own_extras
        location = self.law.location(log_rate + columns["offset"], columns["log_time"], *extras[:split])
        return location, extras[:split], extras[split:]

    def observe(self, columns: Columns, location: Array, extras: Sequence[Array]) -> Array:
        count = columns["count"]
        if "censored" not in columns:
            return self.law.log_mass(count, location, *extras)
        censored = columns["censored"] > 0
        at_least = self.law.log_reach(jnp.where(censored, count, 0), location, *extras)
        return jnp.where(censored, at_least, self.law.log_mass(count, location, *extras))

    def __call__(self, columns: Columns, predictors: Sequence[Array]) -> Array:
        location, extras, _ = self.arguments(columns, predictors)
        return self.observe(columns, location, extras)
