"""Two counts at a time, joined by a Frank copula."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jwc._kernels.copula import log_frank_rectangle
from jwc._kernels.rowwise import rowwise
from jwc._laws.base import pytree

from .independent import Columns, Independent

_log_rectangle = rowwise(lambda _, *arguments: log_frank_rectangle(*arguments), loops=True)


@pytree
class Pair(Independent):
    """A pair's rows are consecutive, and its log-likelihood stands on the first. The last extra is the dependence."""

    own_extras: ClassVar[int] = 1

    def __call__(self, columns: Columns, predictors: Sequence[Array]) -> Array:
        location, extras, (dependence,) = self.arguments(columns, predictors)
        log_p = self.observe(columns, location, extras)
        below = -jnp.expm1(self.law.log_reach(columns["count"], location, *extras))
        joint = _log_rectangle(None, below[::2], log_p[::2], below[1::2], log_p[1::2], dependence)
        return jnp.stack([joint, jnp.zeros_like(joint)], axis=1).ravel()
