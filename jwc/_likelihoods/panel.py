"""Units with several windows each, all under one gamma frailty."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._kernels.frailty import bracket, log_frailty, narrow, positive_spread, stretch
from jwc._kernels.hermite import hermite_error, hermite_nodes
from jwc._kernels.quadrature import leading
from jwc._laws.base import STATIC, pytree

from .independent import Columns, Independent

Query = Literal["frailty", "frailty squared", "mean", "square"]
_AGREEMENT = 1e-4  # between the two half rules, so that the whole rule is right to about 1e-8
_MOST_NODES = 1000


@pytree
class Panel(Independent):
    """A unit's rows are consecutive, and its log-likelihood stands on the row that the "first" column marks.

    The law is that of a window given the frailty. With a `query`, rows marked in the "query" column contribute that
    quantity in place of a probability, which gives posterior expectations. Their count bounds its power in the frailty.
    """

    own_extras: ClassVar[int] = 1

    shortest: int = field(default=1, metadata=STATIC)  # no unit has fewer rows
    hermite: bool = field(default=False, metadata=STATIC)  # try the short rule first; it needs a single peak
    nodes: int = field(default=48, metadata=STATIC)  # of the trapezoid rule
    query: Query | None = field(default=None, metadata=STATIC)

    @property
    def costly(self) -> bool:
        return True

    def finer(self) -> Self | None:
        if self.hermite:
            return replace(self, hermite=False)
        return replace(self, nodes=3 * self.nodes) if self.nodes < _MOST_NODES else None

    def _log_terms(self, columns: Columns, location: Array, extras: Sequence[Array], w: Array) -> Array:
        if self.query is None:
            return self.observe(columns, location + w, extras)
        asked = columns["query"] > 0
        seen = self.observe({**columns, "count": jnp.where(asked, 0, columns["count"])}, location + w, extras)
        if self.query.startswith("frailty"):
            return jnp.where(asked, w if self.query == "frailty" else 2 * w, seen)
        mean, variance = self.law.moments(location + w, *extras)
        return jnp.where(asked, jnp.log(mean if self.query == "mean" else variance + mean * mean), seen)

    def _trapezoid_nodes(self, log_integrand: Callable[[Array], Array], ends: tuple) -> tuple[Array, Array]:
        ends = narrow(log_integrand, *ends)
        x, jacobian = stretch(leading((np.arange(self.nodes) + 0.5) / self.nodes, ends[0]), *ends)
        return x, jnp.log(jacobian / self.nodes)

    def _error(self, shares: Array) -> Array:
        """Below 1 where the rule can be trusted."""
        if self.hermite:
            return hermite_error(shares)
        return abs(shares[::2].sum(axis=0) - shares[1::2].sum(axis=0)) / _AGREEMENT

    def __call__(self, columns: Columns, predictors: Sequence[Array]) -> Array:
        location, extras, (spread,) = self.arguments(columns, predictors)
        unit = jnp.cumsum(columns["first"] > 0) - 1
        units, real = len(unit) // self.shortest, columns["weight"] > 0

        def by_unit(values: Array) -> Array:
            return jax.ops.segment_sum(jnp.where(real, values, 0).T, unit, units, indices_are_sorted=True).T

        if spread.ndim:
            spread = (
                jnp.ones(units, spread.dtype).at[jnp.where(columns["first"] > 0, unit, units)].set(spread, mode="drop")
            )
        spread = positive_spread(spread)

        def log_integrand(x: Array, location: Array, extras: Sequence[Array], spread: Array) -> Array:
            terms = self._log_terms(columns, location, extras, (spread * x)[:, unit])
            return by_unit(terms) + log_frailty(x, spread)

        still, zeros = lax.stop_gradient((location, extras, spread)), jnp.zeros(units, location.dtype)
        if self.hermite:
            x, log_weights = hermite_nodes(lambda x: log_integrand(x, *still), still[2] + zeros, zeros)
        else:
            # A window's slope in the log-frailty is at most n, and at least −(n + 1) z.
            most_rate = jnp.log(by_unit((columns["count"] + 1) * jnp.exp(still[0])))
            ends = bracket(still[2], zeros, by_unit(columns["count"]), zeros - jnp.inf, most_rate)
            x, log_weights = self._trapezoid_nodes(lambda x: log_integrand(x, *still), ends)
        values = log_integrand(x, location, extras, spread) + log_weights
        shift = lax.stop_gradient(values).max(axis=0)
        terms = jnp.exp(values - shift)
        total = terms.sum(axis=0)
        log_unit = jnp.where(self._error(lax.stop_gradient(terms / total)) < 1, jnp.log(total) + shift, jnp.nan)
        return jnp.where(columns["first"] > 0, log_unit[unit], 0)
