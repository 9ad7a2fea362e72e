"""What differs from one replicate to the next: columns drawn on the host, or Poisson weights made on the device."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jwc._estimation.data.rows import Rows, picked
from jwc._laws.poisson import nearly_normal_count
from jwc._programs.host import in_threads
from jwc._programs.rowwise import Rowwise

from .chunks import Changes, Chunk

_LARGEST_INVERTED = 500.0  # mean: e^−mean must not underflow, and beyond it the count is all but normal


@dataclass(frozen=True)
class Drawn:
    columns_of: Callable[[int], dict[str, np.ndarray]]  # for a replicate's number, whole columns
    threads: int = 1

    def for_chunks(self, replicates: np.ndarray) -> Changes:
        drawn = list(in_threads(self.columns_of, replicates, self.threads))

        def column(name: str, lanes: np.ndarray, chunk: Chunk) -> np.ndarray:
            return np.array([picked(drawn[lane][name], chunk.place) for lane in lanes.tolist()])

        return lambda lanes, chunk: {name: column(name, lanes, chunk) for name in drawn[0]}


def _poisson_counts(_: None, high: Array, low: Array, number: Array, mean: Array) -> Array:
    """One draw for each number, from a counter-based generator whose key has these two words."""
    # Numbers beyond 32 bits change the key.
    words = jnp.stack([high, (low + jnp.floor(number / 2**32)) % 2**32], axis=-1).astype(jnp.uint32)
    keys = jax.vmap(jax.random.fold_in)(
        jax.random.wrap_key_data(words, impl="threefry2x32"), (number % 2**32).astype(jnp.uint32)
    )
    bits = jax.random.key_data(keys).astype(float)
    uniform = (bits[:, 0] + (jnp.floor(bits[:, 1] / 2**16) + 0.5) / 2**16) / 2**32
    large = mean > _LARGEST_INVERTED

    def step(state: tuple) -> tuple:
        k, count, mass, rest = state
        mass *= mean / k
        return k + 1, count + (rest > 0), mass, jnp.where(mass > 0, rest - mass, 0)

    none = jnp.exp(-mean)
    count = lax.while_loop(
        lambda s: (s[3] > 0).any(), step, (1.0, 0 * mean, none, jnp.where(large, 0, uniform - none))
    )[1]
    return lax.cond(
        large.any(), lambda: jnp.where(large, nearly_normal_count(ndtri(uniform), mean), count), lambda: count
    )


_POISSON_COUNTS = Rowwise(_poisson_counts, constants=4)


@dataclass(frozen=True)
class PoissonWeights:
    """Each row's weight depends on the seed, the replicate and the row's number alone, so none is stored.

    The number is that of the row's cluster, or else its unit's place among all the rows of all the processes.
    """

    seed: int
    frequencies: bool  # a weight of 3 is three rows, and so becomes a Poisson count of mean 3
    by: str | None = None  # the clusters' column
    first_row: int = 0  # of this process

    def _words(self, replicates: np.ndarray) -> np.ndarray:
        return np.array(
            [np.random.SeedSequence([self.seed, i, 2]).generate_state(2) for i in replicates.tolist()], float
        )

    def _numbers(self, chunk: Chunk) -> np.ndarray:
        if self.by is not None:
            return chunk.columns[self.by]
        places = np.arange(chunk.place.start, chunk.place.stop) if isinstance(chunk.place, slice) else chunk.place
        return self.first_row + (
            places[chunk.heads].repeat(Rows(chunk.columns, ()).unit_sizes()) if "first" in chunk.columns else places
        )

    def for_chunks(self, replicates: np.ndarray) -> Changes:
        words = self._words(replicates)

        def changes(lanes: np.ndarray, chunk: Chunk) -> dict[str, np.ndarray]:
            weight = chunk.columns["weight"]
            drawn = _POISSON_COUNTS(
                None, *words[lanes].T[..., None], self._numbers(chunk), weight if self.frequencies else np.ones(())
            )
            return {"weight": drawn if self.frequencies else drawn * weight}

        return changes


Variation = Drawn | PoissonWeights
