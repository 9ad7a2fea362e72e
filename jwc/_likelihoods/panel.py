"""Units with several windows each, all under one gamma frailty."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import partial
from typing import ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jwc._kernels.frailty import bracket, bracket_below_one, log_frailty, narrow, positive_spread, stretch
from jwc._kernels.hermite import SIZE, hermite_error, hermite_nodes
from jwc._laws.base import STATIC, pytree
from jwc._programs.arrays import Values, leading, log_sum, namespace, on_host, patched, still
from jwc._programs.jets import as_jet, compose, linear, order_of, stretched, variables
from jwc._programs.rowwise import CURVES, QUICK

from .independent import Columns, Independent, Terms

Query = Literal["frailty", "frailty squared", "mean", "square"]
_AGREEMENT = 1e-4  # between the two half rules, so that the whole rule is right to about 1e-8
_MOST_NODES = 1000
_CURVES_PAY = 1000  # rows, of all lanes together


class _Units(NamedTuple):
    heads: Values  # each one's first row
    add_up: Callable[[Values], Values]  # from [..., row] to [..., unit]
    spread_out: Callable[[Values], Values]  # and back


class _Nodes(NamedTuple):
    x: Values  # [node, ..., unit]: the standardised log-frailty
    log_weights: Values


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

    def _given_frailty(self, columns: Columns, location: Values, extras: Sequence[Values]) -> Callable[..., Values]:
        """The rows' log-likelihood, as a function of their location with the frailty, and of the extras."""
        names = [name for name in ("count", "censored", "certain") if name in columns]

        def observe(location: Values, *rest: Values) -> Values:
            return self.observe(dict(zip(names, rest[len(extras) :], strict=True)), location, rest[: len(extras)])

        labels = [columns[name] for name in names]
        if self.query is None:
            if on_host(location) and QUICK.get() and location.size >= _CURVES_PAY:
                return CURVES.get()(observe, [still(x) for x in extras], labels)
            return lambda *arguments: observe(*arguments, *labels)
        query, asked = self.query, columns["query"] > 0

        def log_moment(*arguments: Values) -> Values:
            mean = self.law.mean(*arguments)
            return np.log(mean if query == "mean" else self.law.moments(*arguments)[1] + mean * mean)

        def with_query(shifted: Values, *extras: Values) -> Values:
            seen = observe(shifted, *extras, np.where(asked, 0, labels[0]), *labels[1:])
            if query.startswith("frailty"):
                return np.where(asked, (shifted - still(location)) * (1 if query == "frailty" else 2), seen)
            return patched(seen, asked, log_moment, shifted, *extras)

        return with_query

    def _units(self, columns: Columns) -> _Units:
        first = columns["first"] > 0
        if isinstance(first, np.ndarray):
            heads = np.flatnonzero(first)
            add_up = partial(np.add.reduceat, indices=heads, axis=-1)
            repeat = partial(np.repeat, repeats=np.diff(heads, append=len(first)), axis=-1)
            return _Units(heads, partial(linear, add_up), partial(linear, repeat, moves_only=True))
        unit, units, real = jnp.cumsum(first) - 1, len(first) // self.shortest, columns["weight"] > 0

        def add_real(values: Values) -> Values:
            return jax.ops.segment_sum(jnp.where(real, values, 0).T, unit, units, indices_are_sorted=True).T

        return _Units(jnp.nonzero(first, size=units)[0], add_real, lambda values: values[..., unit])

    def _nodes(self, columns: Columns, units: _Units, given: Callable[..., Values], *arguments: Values) -> _Nodes:
        location, *extras, spread = map(still, arguments)
        xp = namespace(location)

        def log_integrand(x: Values) -> Values:
            return units.add_up(given(location + units.spread_out(spread * x), *extras)) + log_frailty(x, spread)

        spreads = xp.broadcast_to(spread, (*location.shape[:-1], len(units.heads)))
        if self.hermite:
            return _Nodes(*hermite_nodes(log_integrand, spreads, self.hermite))
        power = units.add_up(xp.broadcast_to(columns["count"] * self.law.steepness(*extras), location.shape))
        # A query's factor can exceed 1. It does not grow towards the left, and this margin covers its value.
        seen = xp.minimum(log_integrand(0 * spreads[None])[0], 0) - 25 * bool(self.query)
        lo, hi = bracket_below_one(spreads, seen)[0], bracket(spreads, 0.0, power, -np.inf, -np.inf)[1]
        share = leading((np.arange(self.nodes) + 0.5) / self.nodes, spreads)
        x, jacobian = stretch(share, *narrow(log_integrand, lo, hi))
        return _Nodes(x, xp.log(jacobian / self.nodes))

    def _integral(self, terms: Values) -> tuple[Values, Values]:
        """Each unit's log-likelihood or NaN, and each node's share of it."""
        xp, total = namespace(terms), log_sum(terms)
        shares = xp.exp(still(terms) - still(total))
        error = hermite_error(shares) if self.hermite else abs((shares[::2] - shares[1::2]).sum(axis=0)) / _AGREEMENT
        return xp.where(error < 1, total, np.nan), shares

    def __call__(self, columns: Columns, predictors: Sequence[Values]) -> Values:
        units, (location, extras, (spread,)) = self._units(columns), self.arguments(columns, predictors)
        given, spread = self._given_frailty(columns, location, extras), _of_units(positive_spread(spread), units)
        x, log_weights = self._nodes(columns, units, given, location, *extras, spread)
        rows = given(location + units.spread_out(spread * x), *extras)
        total, _ = self._integral(units.add_up(rows) + log_frailty(x, spread) + log_weights)
        return jnp.where(columns["first"] > 0, units.spread_out(total), 0)

    def terms(self, columns: Columns, predictors: Sequence[Values]) -> Terms:
        """Derivatives are posterior means of those given the frailty, and the ties are their posterior covariance.

        They are taken in the location, the extras and the spread, and go to the predictors once they are averaged.
        """
        units, (location, extras, (spread,)) = self._units(columns), self.arguments(columns, predictors)
        arguments, order = [location, *extras, positive_spread(spread)], order_of(*predictors)
        given, spread = self._given_frailty(columns, location, extras), _of_units(still(arguments[-1]), units)
        x, log_weights = self._nodes(columns, units, given, location, *extras, spread)
        shifted = still(location) + units.spread_out(spread * x)
        rows = as_jet(given(*variables([shifted, *map(still, extras)], order)))
        density = as_jet(log_frailty(x, *variables([spread], order)))
        total, shares = self._integral(units.add_up(rows.value) + density.value + log_weights)

        def on_heads(of_units: np.ndarray) -> np.ndarray:
            values = np.zeros(shifted.shape[1:])
            values[..., units.heads] = of_units
            return values

        if not order:
            return Terms(as_jet(on_heads(total)))

        # The spread acts through the density, and through the location, which it moves by x.
        last, weights = len(arguments) - 1, units.spread_out(shares)
        sums = {i: units.add_up(slope) for i, slope in rows.slopes.items()}
        sums[last] = x * sums[0] + density.slopes[0]
        means = rows.with_parts(on_heads(total), partial(_mean, weights))
        means.slopes[last] = on_heads(_mean(shares, sums[last]))
        if order == 1:
            return Terms(compose(means, arguments))
        moved = units.spread_out(shares * x)
        means.bends |= {(last, i): _mean(moved, bend) for (i, j), bend in rows.bends.items() if j == 0}
        means.bends[last, last] = on_heads(_mean(shares, x * x * units.add_up(rows.bends[0, 0]) + density.bends[0, 0]))
        # A predictor that is one number for a whole unit needs only the unit's sums.
        ties: dict[int, np.ndarray] = {}
        for i, argument in enumerate(map(as_jet, arguments)):
            for j, factor in argument.slopes.items():
                if i == last or not (_varies(predictors[j]) or _varies(factor)):
                    part = sums[i] * _of_units(factor, units)
                else:
                    part = rows.slopes[i] * factor
                    part = part if _varies(predictors[j]) else units.add_up(part)
                ties[j] = ties[j] + part if j in ties else part
        root = np.sqrt(shares)
        for part in ties.values():
            by_unit = part.shape == shares.shape
            part -= _mean(shares if by_unit else weights, part)
            part *= root if by_unit else units.spread_out(root)
        return Terms(compose(means, arguments), (ties, ties))


def _varies(values: Values) -> bool:
    """From row to row."""
    return np.shape(values)[-1:] > (1,)


def _of_units(values: Values, units: _Units) -> Values:
    return values[..., units.heads] if _varies(values) else values


def _mean(shares: np.ndarray, values: Values) -> np.ndarray:
    return np.einsum("i...,i...->...", shares, stretched(values, shares.shape))
