"""What every unit offers."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jwc._laws.base import Law
from jwc._laws.base import pytree as pytree

from .layouts import Layout

# By how much a coarser rule's value may differ: a difference, and a share of the value. The finer rule's error is tens
# of times smaller.
_AGREEMENT = {"float64": (5e-5, 1e-6), "float32": (2e-3, 2e-5)}


class Data(NamedTuple):
    """What has been seen, and how its rows belong together."""

    columns: Mapping[str, Array]
    units: Layout
    levels: Layout = Layout()  # how the units make up the levels of a factor that has normal effects
    # A sum over a latent wants first only the checks, and then only the value. A dear unit may leave out the other.
    only: Literal["checks", "value"] | None = None


class Posterior(NamedTuple):
    """Of each unit, at the nodes of all its latent variables. Those lie along the last axis."""

    log_shares: Array
    facts: dict[str, Array]  # such as the frailty at each node
    probes: Array  # [probe, node]: the shares times each of these add up to less than 1, if the nodes are enough


class Estimate(NamedTuple):
    value: Array  # the log-probability of each unit
    checks: tuple[Array, ...]  # the same by coarser rules
    posterior: Posterior

    @classmethod
    def of(cls, value: Array, *checks: Array, **facts: Array) -> "Estimate":
        """For a unit with no latent variable. With no `checks`, the value is exact."""
        at_node = {name: jnp.broadcast_to(fact, value.shape)[..., None] for name, fact in facts.items()}
        return cls(value, checks or (value,), Posterior(jnp.zeros_like(value)[..., None], at_node, jnp.zeros((0, 1))))

    @property
    def is_settled(self) -> Array:
        agree = [abs(check - self.value) <= allowed_error(self.value) for check in self.checks]
        return jnp.stack(agree).all(axis=0) | (self.value == -jnp.inf)

    @property
    def vouched(self) -> Array:
        """The value, which is NaN where a check fails. So are its slopes."""
        return self.value * jnp.where(self.is_settled, 1, jnp.nan).astype(self.value.dtype)


def allowed_error(value: Array) -> Array:
    difference, share = _AGREEMENT[value.dtype.name]
    return difference + share * abs(value)


class Model:
    """A unit, or a sum of one over a latent variable."""

    def estimate(self, data: Data) -> Estimate:
        raise NotImplementedError

    def given(self, shift: Array) -> Self:
        """With each row's log-rate moved. The shift may have more axes in front, which all results then have too."""
        raise NotImplementedError

    def sample(self, key: Array, data: Data, latents: Mapping[str, Array]) -> Any:
        """New counts or gaps, in the shape of the old. `latents` are those that have been drawn already."""
        raise NotImplementedError


@pytree
class Unit(Model):
    """A subclass gives `log_prob`, or a whole `estimate`. It adds a field for each of its `parameters`."""

    parameters: ClassVar[tuple[str, ...]] = ()  # real numbers, one for each unit, at which 0 unties its rows
    rows_in_unit: ClassVar[int | None] = None  # if all units have the same number
    cost: ClassVar[int] = 1  # of a row, in values of the law, at each node of any rule of its own
    sizes: ClassVar[tuple[int, ...]] = ()  # of its own rules, if its `log_prob` is not exact
    # On the limits for the values and the derivatives of the curves that stand in for its law. Its nodes reach far into
    # the law's tails, where the seams of the tables would fail the usual ones.
    slack: ClassVar[tuple[float, float]] = 20.0, 3e4
    refusal: ClassVar[str] = ""  # why its value is NaN, if that is not the law's doing

    law: Law
    log_rate: Array  # of each row
    extras: tuple[Array, ...]  # of the law

    def log_prob(self, data: Data) -> Array:
        raise NotImplementedError

    def estimate(self, data: Data) -> Estimate:
        return Estimate.of(self.log_prob(data))

    def given(self, shift: Array) -> Self:
        return replace(self, log_rate=self.log_rate + shift)

    def location(self, data: Data) -> Array:
        """Of each row's window."""
        return jnp.asarray(self.law.location(self.log_rate, data.columns["log_time"], *self.extras))

    @classmethod
    def closes_frailty(cls, law: Law) -> bool:
        """Whether its formula holds the average over a gamma frailty, whose `spread` is then one of its fields."""
        return False

    @classmethod
    def reads(cls, law: Law, names: Collection[str]) -> tuple[str, ...]:
        """The law's methods that it calls on each row's own count, given columns of these names.

        A fit reads them from curves.
        """
        return ("log_mass",)

    @classmethod
    def span(cls, law: Law, columns: Mapping[str, Any], log_rates: tuple[Any, Any], extras: list[Any]) -> tuple:
        """On the host, the range over which those are wanted in each row, from the least and greatest log-rate."""
        return tuple(law.location(own, columns["log_time"], *extras) for own in log_rates)
