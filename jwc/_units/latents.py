"""Sums of any unit over a latent variable: a frailty, normal effects, or a class. Only their nodes differ.

P(data) = Σ weight(node) · P(data | node)
"""

import math
from collections.abc import Mapping
from dataclasses import field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._kernels.frailty import log_frailty, positive_spread, sample_log_frailty
from jwc._kernels.triangles import Vector, dot
from jwc._laws.base import STATIC, pytree
from jwc._programs.arrays import for_each, leading, log_sum

from .base import Data, Estimate, Model, Posterior, Unit
from .layouts import Layout
from .nodes import adapted_nodes
from .rules import Rung, rule_of


def summed(given: Estimate, log_weights: Array, layout: Layout, probes: Any, **facts: Array) -> Estimate:
    """From the units' estimates at each node, which is their first axis. The `layout` says which units share a node."""
    terms, *checks = (layout.total(own) + log_weights for own in (given.value, *given.checks))
    value, inner = log_sum(terms), given.posterior
    log_shares = layout.each(terms - value)[..., None] + inner.log_shares

    def by_node(values: Array) -> Array:
        own = jnp.moveaxis(jnp.broadcast_to(values, log_shares.shape), 0, -2)
        return own.reshape(*own.shape[:-2], math.prod(own.shape[-2:]))

    facts = inner.facts | {name: layout.each(own)[..., None] for name, own in facts.items()}
    probes = jnp.concatenate([jnp.repeat(probes, log_shares.shape[-1], axis=1), jnp.tile(inner.probes, len(terms))])
    posterior = Posterior(by_node(log_shares), {name: by_node(own) for name, own in facts.items()}, probes)
    return Estimate(value, tuple(log_sum(own) for own in checks), posterior)


@pytree
class OverClasses(Model):
    classes: tuple[Model, ...]
    log_shares: Array  # [class, unit]

    def estimate(self, data: Data) -> Estimate:
        given = for_each(lambda own: own.estimate(data), self.classes)
        given = given._replace(posterior=given.posterior._replace(probes=given.posterior.probes[0]))
        numbers = jnp.asarray(leading(np.arange(len(self.classes)), given.value[0]))
        return summed(given, self.log_shares, Layout(), np.zeros((0, len(numbers))), number=numbers)


@pytree
class Continuous(Model):
    """A latent variable that moves the log-rates. Its prior is standard normal, or near to that.

    The nodes are held still while the sum is differentiated, which is right where the rule passes its check.
    """

    inner: Model
    rung: Rung = field(metadata=STATIC)

    @property
    def log_rate(self) -> Array:
        return self.inner.log_rate  # type: ignore[attr-defined]

    def layout(self, data: Data) -> Layout:
        """Which units share the variable."""
        return Layout()

    def log_density(self, values: Vector) -> Array:
        raise NotImplementedError

    def shift(self, values: Vector, data: Data) -> Array:
        """Of each row's log-rate."""
        raise NotImplementedError

    def facts(self, values: Vector) -> dict[str, Array]:
        """What the posterior keeps of each node."""
        raise NotImplementedError

    def bent(self, offsets: Vector) -> tuple[Vector, Array]:
        """A map under which the posterior is nearer to normal, and the logarithm of its Jacobian."""
        return offsets, jnp.zeros((), offsets[0].dtype)

    def given(self, shift: Array) -> Self:
        return replace(self, inner=self.inner.given(shift))

    def _at(self, values: Vector, data: Data) -> Estimate:
        return self.inner.given(self.shift(values, data)).estimate(data)

    def _zeros(self, data: Data) -> Array:
        """One for each value of the variable."""
        return jnp.zeros_like(self.layout(data).total(data.units.total(self.log_rate)))

    def estimate(self, data: Data) -> Estimate:
        still, seen = lax.stop_gradient(self), data._replace(columns=lax.stop_gradient(data.columns), only="checks")
        layout, zeros = self.layout(data), self._zeros(data)
        rung = self.rung.in_precision(zeros.dtype)
        rule = rule_of(rung)

        def log_integrand(values: Vector) -> list[Array]:
            return [layout.total(check) + still.log_density(values) for check in still._at(values, seen).checks]

        values, log_weights, checks = adapted_nodes(log_integrand, still.bent, rung, zeros)
        probes = np.vstack([rule.waves, rule.edge / rung.negligible])
        log_weights += self.log_density(values)
        given = self._at(values, data._replace(only="value"))
        return summed(given, log_weights, layout, probes, **self.facts(values))._replace(checks=checks)


@pytree
class OverFrailty(Continuous):
    """A Gamma(r, r) factor on all the rates of a unit. The variable is its logarithm over the `spread`, 1/√r."""

    spread: Array

    def log_density(self, values: Vector) -> Array:
        return jnp.asarray(log_frailty(values[0], self.spread))

    def shift(self, values: Vector, data: Data) -> Array:
        return data.units.each(self.spread) * data.units.each(values[0])

    def facts(self, values: Vector) -> dict[str, Array]:
        return {"log_frailty": self.spread * values[0]}

    def bent(self, offsets: Vector) -> tuple[Vector, Array]:
        """A gamma law's logarithm w is all but normal in η, where η² / 2 = e^w − 1 − w. This w(η) is near to that."""
        angle = jnp.arcsinh(self.spread * offsets[0] / 3)
        return [(1.5 * angle - 0.75 * jnp.expm1(-2 * angle)) / self.spread], -angle

    def sample(self, key: Array, data: Data, latents: Mapping[str, Array]) -> Any:
        key, drawn = sample_log_frailty(key, self.spread, self._zeros(data).shape)
        return self.inner.given(data.units.each(latents.get("log_frailty", drawn))).sample(key, data, latents)


@pytree
class OverEffects(Continuous):
    """A level's standard normal variables u move each of its rows' log-rates by Σ loading · u."""

    loadings: tuple[Array, ...]

    def layout(self, data: Data) -> Layout:
        return data.levels

    def log_density(self, values: Vector) -> Array:
        return -(jnp.square(jnp.stack(values)).sum(axis=0) + len(values) * math.log(2 * math.pi)) / 2

    def shift(self, values: Vector, data: Data) -> Array:
        return dot(self.loadings, [data.units.each(data.levels.each(u)) for u in values])

    def facts(self, values: Vector) -> dict[str, Array]:
        return {f"effect:{axis}": u for axis, u in enumerate(values)}

    def sample(self, key: Array, data: Data, latents: Mapping[str, Array]) -> Any:
        (key, own), zeros = jax.random.split(key), self._zeros(data)
        drawn = self.facts(list(jax.random.normal(own, (len(self.loadings), *zeros.shape), zeros.dtype)))
        values = [latents.get(name, u) for name, u in drawn.items()]
        return self.inner.given(self.shift(values, data)).sample(key, data, latents)


def over_frailty(model: Model, spread: Array, rung: Rung) -> Model:
    if isinstance(model, Unit) and model.closes_frailty(model.law):
        return replace(model, spread=spread)  # type: ignore[call-arg]
    return OverFrailty(model, rung, jnp.asarray(positive_spread(spread)))
