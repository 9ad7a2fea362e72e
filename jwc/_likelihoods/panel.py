"""Units with several windows each, all under one gamma frailty."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from typing import ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jwc._kernels.arrays import Values, leading, log_sum, namespace, patched, still
from jwc._kernels.frailty import bracket, bracket_below_one, log_frailty, narrow, positive_spread, stretch
from jwc._kernels.hermite import SIZE, hermite_error, hermite_nodes
from jwc._kernels.jets import Jet, as_jet, linear
from jwc._laws.base import STATIC, pytree

from .independent import Columns, Independent, Terms

Query = Literal["frailty", "frailty squared", "mean", "square"]
_AGREEMENT = 1e-4  # between the two half rules, so that the whole rule is right to about 1e-8
_MOST_NODES = 1000


class _Units(NamedTuple):
    of_row: Values
    heads: Values  # each one's first row
    add_up: Callable[[Values], Values]  # from [..., row] to [..., unit]


class _Integral(NamedTuple):
    log_value: Values  # of each unit, or NaN
    shares: Values  # [node, ..., unit]
    rows: Values  # [node, ..., row]: the log-likelihood given the frailty
    density: Values  # [node, ..., unit]


@pytree
class Panel(Independent):
    """A unit's rows are consecutive, and its log-likelihood stands on the row that the "first" column marks.

    The law is that of a window given the frailty. With a `query`, rows marked in the "query" column contribute that
    quantity in place of a probability, which gives posterior expectations. Their count bounds its power in the frailty.
    """

    own_extras: ClassVar[int] = 1
    nodes_per_row: ClassVar[int] = 20
    cheap_refinements: ClassVar[int] = 3

    shortest: int = field(default=1, metadata=STATIC)  # no unit has fewer rows
    hermite: int = field(default=0, metadata=STATIC)  # the nodes of a short rule to try first; it needs a single peak
    nodes: int = field(default=48, metadata=STATIC)  # of the trapezoid rule
    query: Query | None = field(default=None, metadata=STATIC)

    def finer(self) -> Self | None:
        if self.hermite:
            return replace(self, hermite=SIZE if self.hermite < SIZE else 0)
        return replace(self, nodes=3 * self.nodes) if self.nodes < _MOST_NODES else Independent.finer(self)

    def _log_terms(self, columns: Columns, location: Values, extras: Sequence[Values], w: Values) -> Values:
        if self.query is None:
            return self.observe(columns, location + w, extras)
        asked = columns["query"] > 0
        seen = self.observe({**columns, "count": np.where(asked, 0, columns["count"])}, location + w, extras)
        if self.query.startswith("frailty"):
            return np.where(asked, w if self.query == "frailty" else 2 * w, seen)

        def log_moment(*arguments: Values) -> Values:
            mean = self.law.mean(*arguments)
            return np.log(mean if self.query == "mean" else self.law.moments(*arguments)[1] + mean * mean)

        return patched(seen, asked, log_moment, location + w, *extras)

    def _units(self, columns: Columns) -> _Units:
        first = columns["first"] > 0
        if isinstance(first, np.ndarray):
            heads = np.flatnonzero(first)
            return _Units(np.cumsum(first) - 1, heads, lambda x: linear(lambda y: np.add.reduceat(y, heads, -1), x))
        unit, units, real = jnp.cumsum(first) - 1, len(first) // self.shortest, columns["weight"] > 0

        def add_up(values: Values) -> Values:
            return jax.ops.segment_sum(jnp.where(real, values, 0).T, unit, units, indices_are_sorted=True).T

        return _Units(unit, jnp.nonzero(first, size=units)[0], add_up)

    def _integral(self, columns: Columns, units: _Units, predictors: Sequence[Values]) -> _Integral:
        location, extras, (spread,) = self.arguments(columns, predictors)
        xp, spread = namespace(location), positive_spread(spread)

        def parts(x: Values, location: Values, spread: Values, *extras: Values) -> tuple[Values, Values]:
            rows = self._log_terms(columns, location, extras, spread * x[..., units.of_row])
            return rows, log_frailty(x, spread[..., units.heads] if spread.shape[-1:] > (1,) else spread)

        fixed = [still(x) for x in (location, spread, *extras)]

        def log_integrand(x: Values) -> Values:
            rows, density = parts(x, *fixed)
            return units.add_up(rows) + density

        spreads = xp.broadcast_to(fixed[1], location.shape)[..., units.heads]
        if self.hermite:
            x, log_weights = hermite_nodes(log_integrand, spreads, self.hermite)
        else:
            power = units.add_up(xp.broadcast_to(columns["count"] * self.law.steepness(*fixed[2:]), location.shape))
            # A query's factor can exceed 1. It does not grow towards the left, and this margin covers its value.
            lo = bracket_below_one(spreads, xp.minimum(log_integrand(0 * spreads[None])[0], 0) - 25 * bool(self.query))[
                0
            ]
            ends = narrow(log_integrand, lo, bracket(spreads, 0.0, power, -np.inf, -np.inf)[1])
            x, jacobian = stretch(leading((np.arange(self.nodes) + 0.5) / self.nodes, spreads), *ends)
            log_weights = xp.log(jacobian / self.nodes)
        rows, density = parts(x, location, spread, *extras)
        # The host adds up derivatives later, since a unit's rows have predictors of their own.
        values = (
            units.add_up(still(rows)) + still(density) if xp is np else units.add_up(rows) + density
        ) + log_weights
        total = log_sum(values)
        shares = xp.exp(still(values) - still(total))
        error = hermite_error(shares) if self.hermite else abs((shares[::2] - shares[1::2]).sum(axis=0)) / _AGREEMENT
        return _Integral(xp.where(error < 1, total, np.nan), shares, rows, density)

    def __call__(self, columns: Columns, predictors: Sequence[Values]) -> Values:
        units = self._units(columns)
        return jnp.where(columns["first"] > 0, self._integral(columns, units, predictors).log_value[units.of_row], 0)

    def terms(self, columns: Columns, predictors: Sequence[Values]) -> Terms:
        """Derivatives are posterior means of those given the frailty, and the ties are their posterior covariance."""
        units, first = self._units(columns), columns["first"] > 0
        found = self._integral(columns, units, predictors)
        given, shares = (
            as_jet(found.rows + np.where(first, found.density[..., units.of_row], 0.0)),
            found.shares[..., units.of_row],
        )
        value = np.where(first, found.log_value[..., units.of_row], 0.0)
        rows: Jet = given.with_parts(
            value, lambda part: np.einsum("i...,i...->...", shares, np.broadcast_to(part, shares.shape))
        )
        root = np.sqrt(shares)
        spread = {i: root * (given.slopes[i] - slope) for i, slope in rows.slopes.items()}
        return Terms(rows, (spread, spread) if rows.bends else None)
