"""A unit's history of events: x whole gaps, and an open one in which it may have left.

With h the hazard, U the whole gaps' cumulative hazard, and a gamma frailty of variance v,

    L(U) = Π h(gap) · Π_{j<x} (1 + j v) · (1 + v U)^−(x + 1/v).

With a Beta(a, b) chance of leaving after each of k events, and O the open gap's cumulative hazard, the likelihood is

    [L(U + O) + L(U) · a / (b + k − 1)] · B(a, b + k) / B(a, b).

A row holds up to `SLOTS` of a unit's gaps: their number as its "count", and their logarithms as "gap:0" and so on. A
unit's first row has the length of the "open" gap too.
"""

from collections.abc import Sequence
from dataclasses import field
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._kernels.special import log1p_over, stirling_error
from jwc._laws.base import STATIC, pytree
from jwc._laws.gaps import Gaps
from jwc._programs.arrays import Values, joined, leading, namespace, plus, still
from jwc._programs.elementary import inverse, log, log1p
from jwc._programs.rowwise import UNSPLIT, Rowwise

from .independent import Columns
from .tied import Tied

SLOTS = 8
Dropout = Literal["bg", "mbg"]


def _hazards(gaps: Gaps, *arguments: Array) -> tuple[Array, Array, Array]:
    """Of a row's whole gaps, the sums of the log-hazards and of the cumulative ones; and the open gap's."""
    count, open_, *log_gaps, log_speed = jnp.broadcast_arrays(*arguments[: SLOTS + 3])
    used = jnp.concatenate([leading(np.arange(SLOTS), count) < count[None], open_[None] > 0])
    log_gap = jnp.stack([*log_gaps, jnp.log(open_)])
    log_survival, log_density = gaps.function(jnp.where(used, log_gap + log_speed[None], 0), *arguments[SLOTS + 3 :])
    log_hazard, whole = jnp.where(used, log_density - log_survival - log_gap, 0), jnp.where(used, -log_survival, 0)
    return log_hazard[:-1].sum(axis=0), whole[:-1].sum(axis=0), whole[-1]


_HAZARDS = Rowwise(_hazards, block=512, loops=True, constants=SLOTS + 2)


def _log_rising(_: None, count: Values, step: Values) -> Values:
    errors = stirling_error(step * inverse(1 + count * step)) - stirling_error(step)
    return log1p_over(count, step) - count + (count - 0.5) * log1p(count * step) + errors


# log Π (1 + j · step) over j below a count, with no cancellation as the step tends to 0.
log_rising = partial(Rowwise(_log_rising, UNSPLIT, loops=True, composite=True), None)


class Totals(NamedTuple):
    """Of each unit. Those that a model lacks are None."""

    log_hazard: Values
    whole: Values
    open: Values
    gaps: Values
    spread: Any
    a: Any
    b: Any


@pytree
class Events(Tied):
    rows_in_unit: ClassVar[None] = None
    has_posterior: ClassVar[bool] = True
    combines_jets: ClassVar[bool] = True

    dropout: Dropout | None = field(default=None, metadata=STATIC)

    @property
    def variants(self) -> list[tuple[int, ...]]:
        return []

    def jobs(self, names: Any) -> set:
        return set()

    def terms(self, columns: Columns, *predictors: Values) -> Values:
        """The fields of `Totals`."""
        xp, extras, split = namespace(*predictors), self.extras(predictors[1:]), self.counts_extras
        log_speed = self.law.log_clock(plus(predictors[0], columns["offset"]), *extras[:split])
        gaps = (columns[f"gap:{slot}"] for slot in range(SLOTS))
        hazards = _HAZARDS(self.law.gap_law(), columns["count"], columns["open"], *gaps, log_speed, *extras[:split])
        own = [xp.where(columns["first"] > 0, extra, 0) for extra in extras[split:]]
        return joined(
            [x[None] for x in (*hazards, *(xp.broadcast_to(x, log_speed.shape) for x in (columns["count"], *own)))]
        )

    def named(self, totals: Values) -> Totals:
        own = list(totals[4:])
        # Padding has no parameters.
        a, b = (namespace(x).where(x > 0, x, 1) for x in own[-2:]) if self.dropout else (None, None)
        return Totals(*totals[:3], still(totals[3]), own[0] if len(own) % 2 else None, a, b)  # type: ignore[call-arg]

    def chances_to_leave(self, totals: Totals) -> Values:
        return totals.gaps + (self.dropout == "mbg")

    def alive_or_gone(self, totals: Totals) -> tuple[Values, Values]:
        """The logarithms of the two parts of the likelihood. The second is −inf if the unit cannot have left."""
        xp, base = namespace(totals.whole), totals.log_hazard

        def log_survival(hazard: Values) -> Values:
            if totals.spread is None:
                return -hazard
            variance = totals.spread * totals.spread
            return -log1p_over(hazard, variance) * (1 + totals.gaps * variance)

        if totals.spread is not None:
            base = base + log_rising(totals.gaps, totals.spread * totals.spread)
        if self.dropout is None:
            return base + log_survival(totals.whole + totals.open), xp.full_like(base, -np.inf)
        a, b, k = totals.a, totals.b, self.chances_to_leave(totals)
        base = base - k * log1p(a * inverse(b)) + log_rising(k, inverse(b)) - log_rising(k, inverse(a + b))
        gone = base + log_survival(totals.whole) + log(a) - log(b + xp.where(k > 0.5, k - 1, 0))
        return base + log_survival(totals.whole + totals.open), xp.where(k > 0.5, gone, -np.inf)

    def combine(self, totals: Values) -> Values:
        alive, gone = self.alive_or_gone(self.named(totals))
        return namespace(alive).logaddexp(alive, gone) if self.dropout else alive

    def totals(self, columns: Columns, predictors: Sequence[Values]) -> Totals:
        return self.named(self.units(columns).add_up(self.terms(columns, *predictors)))
