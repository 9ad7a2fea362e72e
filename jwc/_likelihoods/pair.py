"""Two counts at a time, joined by a Frank copula."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jwc._kernels.copula import log_frank_rectangle
from jwc._laws.base import pytree
from jwc._programs.arrays import Values, namespace
from jwc._programs.jets import Jet, as_jet
from jwc._programs.rowwise import Rowwise

from .independent import Columns, Independent, Terms

log_rectangle = Rowwise(lambda _, *arguments: log_frank_rectangle(*arguments), loops=True, constants=0)


def _renumbered(x: Values, by: int) -> Values:
    if not isinstance(x, Jet):
        return x
    bends = {(i + by, j + by): bend for (i, j), bend in x.bends.items()}
    return Jet(x.value, {i + by: slope for i, slope in x.slopes.items()}, bends, x.order)


@pytree
class Pair(Independent):
    """A pair's rows are consecutive, and its log-likelihood stands on the first. The last extra is the dependence."""

    own_extras: ClassVar[int] = 1

    def _joint(self, columns: Columns, predictors: Sequence[Values]) -> Values:
        """On the host, the second row's predictors are variables of their own, numbered after the first's."""
        location, extras, (dependence,) = self.arguments(columns, predictors)
        below = -namespace(location).expm1(self.law.log_reach(columns["count"], location, *extras))
        margin = below, self.observe(columns, location, extras)
        second = (_renumbered(x[..., 1::2], len(predictors)) for x in margin)
        return log_rectangle(None, *(x[..., ::2] for x in margin), *second, dependence)

    def __call__(self, columns: Columns, predictors: Sequence[Values]) -> Values:
        joint = self._joint(columns, predictors)
        return jnp.stack([joint, jnp.zeros_like(joint)], axis=1).ravel()

    def terms(self, columns: Columns, predictors: Sequence[Values]) -> Terms:
        joint, size = as_jet(self._joint(columns, predictors)), len(predictors)

        def rows(first: Values = 0.0, second: Values = 0.0) -> np.ndarray:
            both = np.empty((*joint.shape, 2))
            both[..., 0], both[..., 1] = first, second
            return both.reshape(*joint.shape[:-1], -1)

        slopes = {i: rows(slope, joint.slopes.get(i + size, 0.0)) for i, slope in joint.slopes.items() if i < size}
        own = {(i, j): bend for (i, j), bend in joint.bends.items() if i < size}
        bends = {(i, j): rows(bend, joint.bends.get((i + size, j + size), 0.0)) for (i, j), bend in own.items()}
        ties = (
            {i: np.array([rows(first=float(i == j)) for j in range(size)]) for i in slopes},
            {i: np.array([rows(second=2 * joint.bends.get((i + size, j), 0.0)) for j in range(size)]) for i in slopes},
        )
        return Terms(Jet(rows(joint.value), slopes, bends, joint.order), ties if bends else None)
