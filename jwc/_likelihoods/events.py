"""A unit's history of events: x whole gaps, and an open one in which it may have left.

With h the hazard, U the whole gaps' cumulative hazard, and a gamma frailty of variance v,

    L(U) = Π h(gap) · Π_{j<x} (1 + j v) · (1 + v U)^−(x + 1/v).

With a Beta(a, b) chance of leaving after each of k events, and O the open gap's cumulative hazard, the likelihood is

    [L(U + O) + L(U) · a / (b + k − 1)] · B(a, b + k) / B(a, b).

A row holds up to `SLOTS` of a unit's gaps: their number as its "count", and their logarithms as "gap:0" and so on. A
unit's first row has the length of the "open" gap too.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import field, replace
from functools import partial
from typing import ClassVar, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._kernels.special import log1p_over
from jwc._laws.base import STATIC, Job, pytree
from jwc._laws.gaps import Gaps
from jwc._programs.arrays import Values, broadcast, joined, leading, log_add, namespace, on_host, plus, still
from jwc._programs.derivatives import by_parts, differentiated, from_parts
from jwc._programs.elementary import inverse, log, log1p
from jwc._programs.jets import linear
from jwc._programs.rowwise import Rowwise

from .independent import Columns
from .tied import Grouped

SLOTS = 12
Dropout = Literal["bg", "mbg"]


def _hazards(gaps: Gaps, *arguments: Array) -> tuple[Array, Array, Array]:
    """Of a row's whole gaps, the sums of the log-hazards and of the cumulative ones; and the open gap's."""
    count, open_, *log_gaps, log_speed = jnp.broadcast_arrays(*arguments[: SLOTS + 3])
    used = jnp.concatenate([leading(np.arange(SLOTS), count) < count[None], open_[None] > 0])
    log_gap = jnp.stack([*log_gaps, jnp.log(open_)])
    on_clock = jnp.where(used, log_gap + log_speed[None], 0), *arguments[SLOTS + 3 :]
    log_survival, log_density = gaps.function(*on_clock)
    log_hazard = log_density - log_survival if gaps.log_hazard is None else gaps.log_hazard(*on_clock)
    log_hazard, whole = jnp.where(used, log_hazard - log_gap, 0), jnp.where(used, -log_survival, 0)
    return log_hazard[:-1].sum(axis=0), whole[:-1].sum(axis=0), whole[-1]


def _running_sum(term: Callable[[np.ndarray], Values], counts: Values, room: int) -> Values:
    """Σ term(j) over j below each of the counts, from a table. The host's needs no `room`."""
    steps = np.arange(-1.0, int(counts.max(initial=0)) if on_host(counts) else room)
    terms = term(np.maximum(steps, 0)) * (steps >= 0)
    return linear(lambda own: own.cumsum(axis=-1)[..., counts.astype(np.int32)], terms)


def log_staying(chances: Values, a: Values, b: Values, room: int = 0) -> Values:
    """log(B(a, b + k) / B(a, b)): the chance of passing k chances to leave."""
    return -_running_sum(lambda j: log1p(a * inverse(b + j)), chances, room)


_HAZARDS = Rowwise(_hazards, block=512, constants=SLOTS + 2)


class Totals(NamedTuple):
    """Of each row's unit."""

    log_hazard: Values
    whole: Values  # U
    open: Values  # O
    gaps: Values


@pytree
class Events(Grouped):
    """A unit's rows all have the same predictors, so its first row can stand for it, derivatives and all."""

    rows_in_unit: ClassVar[None] = None
    has_posterior: ClassVar[bool] = True

    dropout: Dropout | None = field(default=None, metadata=STATIC)
    room: int = field(default=512, metadata=STATIC)  # more than any unit's number of gaps

    def suited_to(self, shortest: int, longest: int) -> Self:
        room = self.room
        while room <= SLOTS * longest:
            room *= 8
        return replace(Grouped.suited_to(self, shortest, longest), room=room)

    @property
    def variants(self) -> list[tuple[int, ...]]:
        return []

    def jobs(self, names: Collection[str]) -> set[Job]:
        return set()

    def totals(self, columns: Columns, predictors: Sequence[Values]) -> Totals:
        units, extras = self.units(columns), self.extras(predictors[1:])[: self.counts_extras]
        arguments = self.law.log_clock(plus(predictors[0], columns["offset"]), *extras), *extras
        known = columns["count"], columns["open"], *(columns[f"gap:{slot}"] for slot in range(SLOTS))

        def of_rows(*arguments: Values) -> Values:
            hazards: Callable[..., tuple] = _HAZARDS if on_host(*arguments) else _hazards
            return joined([own[None] for own in hazards(self.law.gap_law(), *known, *arguments)])

        # The derivatives in these few arguments are added up once, and not in each direction of the predictors.
        parts = broadcast(*differentiated(of_rows, list(map(still, arguments)), 2))
        sums = units.spread_out(units.add_up(namespace(*parts).stack(parts)))
        hazards = (from_parts(list(sums[:, result]), arguments) for result in range(3))
        return Totals(*hazards, units.spread_out(units.add_up(columns["count"])))  # type: ignore[call-arg]

    def alive_or_gone(self, totals: Totals, own_extras: Sequence[Values]) -> tuple[Values, Values]:
        """The logarithms of the two parts of the likelihood. The second is −inf if the unit cannot have left."""
        xp, base, gaps = namespace(totals.whole), totals.log_hazard, totals.gaps
        alive, gone = -(totals.whole + totals.open), -totals.whole
        if len(own_extras) > 2 * bool(self.dropout):
            variance = own_extras[0] * own_extras[0]
            base = base + by_parts(lambda v: _running_sum(lambda j: log1p(j * v), gaps, self.room), variance)
            alive, gone = (-by_parts(log1p_over, -own, variance) * (1 + gaps * variance) for own in (alive, gone))
        if self.dropout is None:
            return base + alive, xp.full_like(base, -np.inf)
        (a, b), k = own_extras[-2:], gaps + (self.dropout == "mbg")
        base = base + by_parts(partial(log_staying, k, room=self.room), a, b)
        return base + alive, xp.where(k > 0, base + gone + log(a) - log(b + xp.maximum(k - 1, 0)), -np.inf)

    def terms(self, columns: Columns, *predictors: Values) -> Values:
        xp, own = namespace(*predictors), self.extras(predictors[1:])[self.counts_extras :]
        alive, gone = self.alive_or_gone(self.totals(columns, predictors), own)
        value = log_add(alive, gone) if self.dropout else alive
        return xp.where((columns["first"] > 0) | xp.isnan(value), value, 0)
