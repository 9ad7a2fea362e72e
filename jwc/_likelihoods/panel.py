"""Units with several windows each, all under one gamma frailty."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._kernels.frailty import bracket, log_frailty, narrow, positive_spread, stretch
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
    nodes: int = field(default=48, metadata=STATIC)
    query: Query | None = field(default=None, metadata=STATIC)

    @property
    def costly(self) -> bool:
        return True

    def finer(self) -> Self | None:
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

        # A window's slope in the log-frailty is at most n, and at least −(n + 1) z.
        still = lax.stop_gradient((location, extras, spread))
        most_rate = jnp.log(by_unit((columns["count"] + 1) * jnp.exp(still[0])))
        ends = bracket(still[2], jnp.zeros(units), by_unit(columns["count"]), jnp.full(units, -jnp.inf), most_rate)
        ends = narrow(lambda x: log_integrand(x, *still), *ends)
        x, jacobian = stretch(leading((np.arange(self.nodes) + 0.5) / self.nodes, ends[0]), *ends)
        values = log_integrand(x, location, extras, spread)
        shift = lax.stop_gradient(values).max(axis=0)
        shares = jnp.exp(values - shift) * jacobian
        total = shares.sum(axis=0)
        settled = abs(shares[::2].sum(axis=0) - shares[1::2].sum(axis=0)) < _AGREEMENT * total
        log_unit = jnp.where(settled, jnp.log(total / self.nodes) + shift, jnp.nan)
        return jnp.where(columns["first"] > 0, log_unit[unit], 0)
