"""Ages. A long wait since the last event tells of a unit's latent variables too, so with S the gaps' survival,

P(data | ages) = Σ weight · Π S(age | node) · P(data | ages, node)  /  Σ weight · Π S(age | node).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jwc._laws.base import pytree

from .base import Data, Estimate, Model, Unit


@pytree
class Waits(Unit):
    """Π S(age)"""

    def log_prob(self, data: Data) -> Array:
        return data.units.total(jnp.asarray(self.law.log_waited(self.log_rate, data.columns["age"], *self.extras)))


@pytree
class WithWaits(Model):
    """The chance of a unit's waits, and then of what it has seen."""

    unit: Unit

    @property
    def log_rate(self) -> Array:
        return self.unit.log_rate

    def given(self, shift: Array) -> Self:
        return replace(self, unit=self.unit.given(shift))

    def estimate(self, data: Data) -> Estimate:
        found, waited = self.unit.estimate(data), waits_of(self.unit).log_prob(data)
        return found._replace(value=found.value + waited, checks=tuple(own + waited for own in found.checks))

    def sample(self, key: Array, data: Data, latents: Mapping[str, Array]) -> Any:
        return self.unit.sample(key, data, latents)


@pytree
class GivenWaits(Model):
    joint: Model
    waits: Model

    def estimate(self, data: Data) -> Estimate:
        joint, waits = self.joint.estimate(data), self.waits.estimate(data)
        error = abs(waits.checks[0] - waits.value)
        checks = tuple(own - waits.value + error for own in joint.checks)
        return Estimate(joint.value - waits.value, checks, joint.posterior)

    def sample(self, key: Array, data: Data, latents: Mapping[str, Array]) -> Any:
        """The latent variables come from the nodes of their law given the waits, so those must be many."""
        (key, own), found = jax.random.split(key), self.waits.estimate(data)
        level = data.levels.each(jax.random.uniform(own, found.value.shape, found.value.dtype))
        chances = jnp.cumsum(jnp.exp(found.posterior.log_shares), axis=-1)
        node = (chances < level[..., None] * chances[..., -1:]).sum(axis=-1, keepdims=True)
        drawn = {name: jnp.take_along_axis(x, node, axis=-1)[..., 0] for name, x in found.posterior.facts.items()}
        return self.joint.sample(key, data, drawn)


def waits_of(unit: Unit) -> Waits:
    return Waits(unit.law, unit.log_rate, unit.extras)


def given_waits(over_latents: Callable[[Callable[[Unit], Model]], Model]) -> GivenWaits:
    """`over_latents(change)` builds a model, with that change made to each unit in it."""
    return GivenWaits(over_latents(WithWaits), over_latents(waits_of))
