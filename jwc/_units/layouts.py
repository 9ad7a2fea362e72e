"""How rows make up units. Rows lie along the last axis of an array, and so do units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


class Layout:
    """In this plainest one, each row is a unit."""

    first: Array  # the rows that begin a unit
    counted: Array  # the rows that exist

    def total(self, values: Array) -> Array:
        """Over the rows of each unit."""
        return values

    def each(self, values: Array) -> Array:
        """From each unit to its rows."""
        return values

    def of_first(self, values: Array) -> Array:
        return values

    def of_last(self, values: Array) -> Array:
        return values

    def along_rows(self, function: Callable[[Any, Any], Any], rows: Any) -> Any:
        """`function(rows, counted)`, which goes along the last axis of a pytree, and is batched over the others."""
        return function(rows, self.counted)


@dataclass(frozen=True)
class Padded(Layout):
    """A unit is one axis of an array, as in a public distribution. Its own values keep that axis, with the length 1."""

    counted: Array
    axis: int = -1

    @property
    def first(self) -> Array:  # type: ignore[override]
        return jnp.arange(self.counted.shape[-1]) == 0

    def total(self, values: Array) -> Array:
        return jnp.where(self.counted, values, 0).sum(self.axis, keepdims=True)

    def of_first(self, values: Array) -> Array:
        return values[..., :1] if values.ndim else values

    def of_last(self, values: Array) -> Array:
        return values[..., -1:]


@dataclass(frozen=True)
class Ragged(Layout):
    """Units of any sizes lie end to end, as in a fit. A NaN in one unit reaches neither the value nor the slopes of
    another."""

    first: Array
    counted: Array
    number: Array  # of each row's unit. It is `room` for a row that belongs to none.
    room: int  # no less than the number of units
    track: int = 0  # on an accelerator, no less than the rows of any unit

    @classmethod
    def of(cls, first: Array, present: Array, counted: Array, room: int, track: int = 0) -> "Ragged":
        number = jnp.where(present, jnp.cumsum(first & present, dtype=jnp.int32) - 1, room)
        return cls(first & present, counted & present, number, room, track)

    @property
    def present(self) -> Array:
        """Which places in the room hold a unit."""
        return jnp.arange(self.room) < self.first.sum()

    def _sum(self, chosen: Array, values: Array) -> Array:
        by_row = jnp.moveaxis(jnp.where(chosen, values, 0), -1, 0)
        return jnp.moveaxis(jax.ops.segment_sum(by_row, self.number, self.room), 0, -1)

    def total(self, values: Array) -> Array:
        return self._sum(self.counted, values)

    def each(self, values: Array) -> Array:
        return jnp.take(values, self.number, axis=-1, mode="fill", fill_value=0)

    def of_first(self, values: Array) -> Array:
        """An empty place gets 1, which is a harmless value for any parameter."""
        return jnp.where(self.present, self._sum(self.first, values), 1)

    def of_last(self, values: Array) -> Array:
        return self._sum(self.counted & (self.number != jnp.append(self.number[1:], self.room)), values)

    def along_rows(self, function: Callable[[Any, Any], Any], rows: Any) -> Any:
        """A CPU takes all the rows in turn. An accelerator takes the units that begin in each stretch side by side."""
        if not self.track:
            return function(rows, self.counted)
        place = jnp.arange(len(self.first))
        stretch = self.each(self.of_first(place)) // self.track
        stretches = jnp.arange(-(-len(place) // self.track))[:, None]
        places = stretches * self.track + jnp.arange(2 * self.track)
        counted = jnp.take(self.counted, places, fill_value=False) & (jnp.take(stretch, places) == stretches)
        found = function(jax.tree.map(lambda x: jnp.take(x, places, axis=-1, mode="clip"), rows), counted)
        return jax.tree.map(lambda x: x[..., stretch, jnp.minimum(place - stretch * self.track, 2 * self.track)], found)
