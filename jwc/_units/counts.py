"""Units of counts that the law gives row by row."""

from collections.abc import Collection, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jwc._kernels.copula import frank_partner, log_frank_rectangle
from jwc._laws.base import Law, pytree

from .base import Data, Unit


@pytree
class Counts(Unit):
    """Rows that are independent, given the unit's latent variables: Π P(count)."""

    def log_prob(self, data: Data) -> Array:
        log_masses = self.law.log_mass(data.columns["count"], self.location(data), *self.extras)
        return data.units.total(jnp.asarray(log_masses))

    def sample(self, key: Array, data: Data, latents: Mapping[str, Array]) -> Array:
        return self.law.sample(key, self.location(data), *self.extras)


@pytree
class Pair(Unit):
    """Two counts, joined by a Frank copula C.

    With u and v the chances of lower counts, and p and q those of the counts themselves, the pair has the chance

        C(u + p, v + q) − C(u, v + q) − C(u + p, v) + C(u, v).
    """

    parameters: ClassVar[tuple[str, ...]] = ("dependence",)
    rows_in_unit: ClassVar[int] = 2

    dependence: Array

    def log_prob(self, data: Data) -> Array:
        units, arguments = data.units, (data.columns["count"], self.location(data), *self.extras)
        below, log_mass = -jnp.expm1(self.law.log_reach(*arguments)), self.law.log_mass(*arguments)
        u, log_p = (units.total(jnp.where(units.first, own, 0)) for own in (below, log_mass))
        v, log_q = (units.total(jnp.where(units.first, 0, own)) for own in (below, log_mass))
        return log_frank_rectangle(u, log_p, v, log_q, self.dependence)

    def sample(self, key: Array, data: Data, latents: Mapping[str, Array]) -> Array:
        location = self.location(data)
        limits = jnp.finfo(location.dtype)
        uniform = jax.random.uniform(key, location.shape, location.dtype, minval=limits.eps)
        second = frank_partner(data.units.of_first(uniform), uniform, self.dependence)
        levels = jnp.where(data.units.first, uniform, jnp.clip(second, limits.eps, 1 - limits.eps))
        return jnp.asarray(self.law.quantile(levels, location, *self.extras))

    @classmethod
    def reads(cls, law: Law, names: Collection[str]) -> tuple[str, ...]:
        return "log_mass", "log_reach"
