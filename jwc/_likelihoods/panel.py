"""Units with several windows each, all under one gamma frailty."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator

from jwc._kernels.frailty import bracket, bracket_below_one, log_frailty, narrow, positive_spread, stretch
from jwc._kernels.hermite import SHORTEST, SIZE, hermite_error, hermite_nodes
from jwc._laws.base import STATIC, pytree
from jwc._laws.extra_zeros import ExtraZeros
from jwc._programs.arrays import Values, leading, log_sum, namespace, still

from .independent import Columns, Sampler
from .tied import Tied, Units

_AGREEMENT = 1e-4  # between the two half rules, so that the whole rule is right to about 1e-8
_NEGLIGIBLE = 1e-7  # the share of an end node
_MOST_NODES = 1000
_DEPTH, _MARGIN = 36.0, 3.0  # a rule's nodes stay this near to where the frailty's density is e^-36 of its peak


@pytree
class Panel(Tied):
    """A weighted sum over nodes in the frailty. The law is that of a window given the frailty."""

    rows_in_unit: ClassVar[None] = None
    has_posterior: ClassVar[bool] = True
    nodes_per_row: ClassVar[int] = 20
    cheap_refinements: ClassVar[int] = 3

    hermite: int = field(default=0, metadata=STATIC)  # the nodes of a short rule to try first; it needs a single peak
    nodes: int = field(default=48, metadata=STATIC)  # of the trapezoid rule

    def suited_to(self, shortest: int, longest: int) -> Self:
        # With several windows to each unit, the frailty's posterior is all but a gamma density.
        nodes = SHORTEST if shortest >= 4 else SIZE
        # Extra zeros can give it a second peak.
        return replace(
            Tied.suited_to(self, shortest, longest), hermite=0 if isinstance(self.law, ExtraZeros) else nodes
        )

    def finer(self) -> Self | None:
        if self.hermite:
            return replace(self, hermite=SIZE if self.hermite < SIZE else 0)
        return replace(self, nodes=3 * self.nodes) if self.nodes < _MOST_NODES else Tied.finer(self)

    def span(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Values, Values]:
        location, _, (spread,) = self.arguments(columns, predictors)
        xp, reach = namespace(location), _DEPTH * spread * spread + (2 * _DEPTH) ** 0.5 * abs(spread)
        return location - reach - _MARGIN, location + xp.log1p(reach) + _MARGIN

    def _given_frailty(
        self, columns: Columns, location: Values, log_frailty: Values, extras: Sequence[Values]
    ) -> Values:
        seen = self.observe(columns, location + log_frailty, extras)
        if self.query in ("frailty", "frailty squared"):
            return np.where(columns["query"] > 0, log_frailty * (1 if self.query == "frailty" else 2), seen)
        return seen

    def _nodes(self, columns: Columns, units: Units, location: Values, spread: Values, *extras: Values) -> tuple:
        """[node, unit]: the standardised log-frailty, and the logarithm of the rule's weight."""
        xp = namespace(location)

        def log_integrand(x: Values) -> Values:
            rows = self._given_frailty(columns, location, units.spread_out(spread * x), extras)
            return units.add_up(rows) + log_frailty(x, spread)

        def probe(x: Values) -> Values:
            """Far out the law may have no value. `combine` checks that the rule's ends have no weight."""
            return xp.nan_to_num(log_integrand(x), nan=-np.inf, neginf=-np.inf)

        if self.hermite:
            return hermite_nodes(log_integrand, spread, self.hermite)
        power = units.add_up(columns["count"] * self.law.steepness(*extras))
        # A quantity that is asked for can exceed 1, but it does not grow towards the left. Its count bounds its power.
        seen = xp.minimum(log_integrand(0 * spread[None])[0], 0) - 25.0 * (self.query is not None)
        lo, hi = bracket_below_one(spread, seen)[0], bracket(spread, 0.0, power, -np.inf, -np.inf)[1]
        share = leading((np.arange(self.nodes) + 0.5) / self.nodes, spread)
        x, jacobian = stretch(share, *narrow(probe, lo, hi))
        return x, xp.log(jacobian / self.nodes)

    def terms(self, columns: Columns, *predictors: Values) -> Values:
        """Each row's log-likelihood at each node. A unit's first row also carries the node's weight."""
        units, (location, extras, (spread,)) = self.units(columns), self.arguments(columns, predictors)
        unit_spread = positive_spread(units.of_first(spread))
        x, log_weights = self._nodes(columns, units, *map(still, (location, unit_spread, *extras)))
        rows = self._given_frailty(columns, location, positive_spread(spread) * units.spread_out(x), extras)
        return rows + units.on_first(log_frailty(x, unit_spread) + log_weights)

    def combine(self, totals: Values) -> Values:
        """NaN where the rule fails its check."""
        xp, total = namespace(totals), log_sum(totals)
        shares = xp.exp(still(totals) - still(total))
        if self.hermite:
            return xp.where(hermite_error(shares) < 1, total, np.nan)
        error = abs((shares[::2] - shares[1::2]).sum(axis=0)) / _AGREEMENT + (shares[0] + shares[-1]) / _NEGLIGIBLE
        return xp.where(error < 1, total, np.nan)

    def draw(self, sampler: Sampler, columns: Columns, predictors: Sequence[Any], rng: Generator) -> np.ndarray:
        return sampler.counts(draw_log_frailty(columns["unit"], self.links[-1](predictors[-1]), rng))


def draw_log_frailty(unit: np.ndarray, spread: Values, rng: Generator) -> np.ndarray:
    """Of each row's unit."""
    variance = np.zeros(unit.max(initial=-1) + 1)
    variance[unit] = spread**2
    variance = np.maximum(variance, 1e-24)
    return np.log(np.maximum(rng.gamma(1 / variance, variance), 1e-300))[unit]
