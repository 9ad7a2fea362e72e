"""Units of several rows. Each row gives some terms, and the unit's log-likelihood is a function of their totals."""

from collections.abc import Sequence
from dataclasses import field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jwc._laws.base import STATIC, pytree
from jwc._laws.poisson import PoissonLaw
from jwc._programs.arrays import Values, namespace, on_host
from jwc._programs.jets import linear

from .independent import Columns, Independent


class Units(NamedTuple):
    """The units of some rows. A unit's rows are consecutive, and the "first" column marks where it begins."""

    first: Values
    number: Values  # of each row's unit
    counted: Values  # the rows that have a weight; padding has none
    room: int  # no less than the number of units

    def add_up(self, values: Values) -> Values:
        """From [..., row] to [..., unit]."""
        if on_host(values):
            return linear(partial(np.add.reduceat, indices=np.flatnonzero(self.first), axis=-1), values)
        return jax.ops.segment_sum(
            jnp.where(self.counted, values, 0).T, self.number, self.room, indices_are_sorted=True
        ).T

    def spread_out(self, values: Values) -> Values:
        """From [..., unit] to [..., row]."""
        return values[..., self.number]

    def of_first(self, values: Values) -> Values:
        """[..., unit]: the value in each unit's first row."""
        return self.add_up(namespace(self.first).where(self.first, values, 0))

    def on_first(self, values: Values) -> Values:
        """[..., row]: each unit's value in its first row, and 0 in the others."""
        if on_host(values):
            return np.where(self.first, self.spread_out(values), 0)
        # XLA would fuse a gather with the arithmetic before it, and so do that for every row.
        size = len(self.first)
        heads = jnp.full(self.room, size).at[self.number].min(jnp.where(self.first, jnp.arange(size), size))
        return jnp.zeros((size, *values.shape[-2::-1]), values.dtype).at[heads].set(values.T, mode="drop").T


@pytree
class Grouped(Independent):
    """Units of several rows, which are never parted."""

    tied: ClassVar[bool] = True

    shortest: int = field(default=1, metadata=STATIC)  # no unit has fewer rows

    def suited_to(self, shortest: int, longest: int) -> Self:
        # A power of 2, so that few programs are compiled.
        return replace(self, shortest=1 << min(shortest, 16).bit_length() - 1)

    def units(self, columns: Columns) -> Units:
        first = columns["first"] > 0
        xp = namespace(first)
        number = xp.maximum(xp.cumsum(first, dtype=np.int32) - 1, 0)  # padding can come before the first unit
        return Units(first, number, columns["weight"] > 0, len(first) // self.shortest)


@pytree
class Tied(Grouped):
    """A subclass gives `terms`, as [term, row], and `combine`. A row's terms depend on its own predictors alone."""

    def without_law(self) -> Self:
        """For `combine` alone, so that all families share its program."""
        return replace(self, law=PoissonLaw(), links=(), pivot=None, shortest=1)

    def combine(self, totals: Values) -> Values:
        """Each unit's log-likelihood, from [term, ..., unit]."""
        raise NotImplementedError

    def __call__(self, columns: Columns, predictors: Sequence[Values]) -> Values:
        """A unit's log-likelihood stands on its first row."""
        units = self.units(columns)
        return units.on_first(self.combine(units.add_up(self.terms(columns, *predictors))))


@pytree
class Whole(Grouped):
    """A unit whose log-likelihood is no function of sums over its rows, such as a filter or a determinant.

    A subclass gives `slopes`, from the host's arrays. The Hessian is taken from their differences.
    """

    by_differences: ClassVar[bool] = True
    always_compiled: ClassVar[bool] = False  # whether `slopes` does its work in a compiled program, on either engine

    def slopes(
        self, columns: Columns, predictors: Sequence[Any], memory: Any = None, nearby: bool = False
    ) -> tuple[np.ndarray, Any]:
        """[the log-likelihood and then its slope in each predictor, row], and a `memory` for the next call.

        A unit's log-likelihood stands on its first row. A point that is `nearby` is one of those around the memory's
        whose slopes give a Hessian, so one rule must serve them all.
        """
        raise NotImplementedError

    def __call__(self, columns: Columns, predictors: Sequence[Values]) -> Values:
        return self.slopes(columns, predictors)[0][0]
