"""The interpolator: a function of a row's location, as a polynomial on each cell of that axis.

Rows of one kind, such as one count with one shape, share a curve. Cells lie at fixed places, so a row's value does not
depend on the rows beside it. The value and each derivative are interpolated on their own, as parts. A cell that fails
the error check reads NaN, and its rows must be computed in another way.

It all runs on the host's arrays, and in compiled code.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import Values, any_lane, loop, namespace, on_host, take
from .chebyshev import monomials_of, nodes, to_chebyshev
from .elementary import horner, kept
from .values import magnitude

TERMS = 12
# Limits on the last two Chebyshev coefficients, of a value and of a derivative. The error is tens of times smaller.
_TOLERANCES = {"float64": (2e-9, 3e-7), "float32": (5e-5, 5e-4)}
# Below this location a log-probability is all but a straight line, and cells are this many times wider.
_KNEE, _WIDER = -8.0, 8
# Inside a caller's program, for each precision: the terms, and a factor on the limits above.
_TRACED = {"float64": (TERMS, 0.05), "float32": (7, 1.0)}
_NARROWINGS = 3  # each to a third of the width


def _on_axis(location: Values) -> Values:
    return namespace(location).maximum(location - _KNEE, (location - _KNEE) / _WIDER)


class Grid(NamedTuple):
    """For each kind: its cells to a unit of location, where they begin on that scale, and their numbers."""

    density: Values
    origin: Values
    first: Values
    stop: Values

    @classmethod
    def over(cls, lo: Values, hi: Values, density: Values) -> "Grid":
        """For each kind's range of locations. A kind with `lo` above `hi` gets no cells."""
        xp, used = namespace(lo), lo <= hi
        # The margin allows for a location that is computed twice, and rounded in two ways.
        margin = 1e3 * np.finfo(lo.dtype).eps
        origin = xp.floor(_on_axis(xp.where(used, lo, 0) - margin) * density)
        sizes = xp.where(used, xp.floor(_on_axis(xp.where(used, hi, 0) + margin) * density) + 1 - origin, 0)
        return cls(density + 0 * origin, origin, xp.cumsum(sizes) - sizes, xp.cumsum(sizes))

    def nodes(self, cells: Values, terms: int = TERMS) -> tuple[Values, Values]:
        """For the cells with these numbers: the kind of each, and [cell, node]: the locations of its nodes."""
        xp = namespace(cells)
        kind = np.searchsorted(self.stop, cells, "right") if xp is np else (cells[:, None] >= self.stop[None]).sum(1)
        start = cells - self.first[kind] + self.origin[kind]
        place = (start[:, None] + xp.asarray((1 + nodes(terms)) / 2, start.dtype)[None]) / self.density[kind][:, None]
        return kind, _KNEE + xp.minimum(place, place * _WIDER)


@cache
def _matrices(terms: int) -> tuple[np.ndarray, np.ndarray]:
    return to_chebyshev(nodes(terms)).T, monomials_of(terms)


def _times(values: Values, matrix: np.ndarray) -> Values:
    if on_host(values):
        return (values.reshape(-1, len(matrix)) @ matrix).reshape(values.shape)
    return jnp.matmul(values, matrix.astype(values.dtype), precision="highest")


def polynomials_through(samples: Values, parts: int, slack: Any = 1.0) -> Values:
    """From [..., column, cell, node] to [..., column, cell, power]. A cell that fails its check is NaN.

    The columns are the `parts` of each result in turn. `slack` multiplies both limits, or is a factor for each.
    """
    xp, (*front, columns, _, terms) = namespace(samples), samples.shape
    to_series, to_powers = _matrices(terms)
    # Taking out the constant first keeps its rounding from the other coefficients.
    middle = samples[..., terms // 2, None]
    series = _times(samples - middle, to_series)
    least_size = xp.maximum(magnitude(middle[..., 0] + series[..., 0]) - magnitude(series[..., 1:]).sum(axis=-1), 1)
    is_value = np.arange(columns).reshape(*[1] * len(front), columns, 1) % parts == 0
    limit = np.where(is_value, *np.multiply(slack, _TOLERANCES[samples.dtype.name])).astype(samples.dtype)
    last_terms = magnitude(series[..., -2]) + magnitude(series[..., -1])
    resolved = (last_terms < limit * least_size).all(axis=-2, keepdims=True)
    constant = np.eye(1, terms, dtype=samples.dtype).reshape(*[1] * (samples.ndim - 1), terms)
    return xp.where(resolved[..., None], _times(series, to_powers) + middle * constant, np.nan)


def _on_host(polynomials: Values, cell: np.ndarray, x: np.ndarray) -> np.ndarray:
    """[row, column]. A sparse matrix holds each row's powers of x, in the places of its cell."""
    from scipy.sparse import csr_array

    _, cells, terms = polynomials.shape
    powers = np.ones((terms, len(x)))
    for power in range(1, terms):
        np.multiply(powers[power - 1], x, out=powers[power])
    places = cell[:, None] * terms + np.arange(terms, dtype=np.int32)
    starts = np.arange(0, powers.size + 1, terms, dtype=np.int32)
    matrix = csr_array((powers.T.ravel(), places.ravel(), starts), shape=(len(x), cells * terms))
    return matrix @ polynomials.reshape(-1, cells * terms).T


class Curves(NamedTuple):
    grid: Grid
    polynomials: Values  # [column, cell, power]; before they are read, perhaps with lanes in front
    # Several lanes' polynomials may lie end to end at the start of a larger table. Then these are the place of this
    # lane's first, and the cells in each of its columns; or None, if the table is [cell, power, column].
    start: Any = 0
    stride: Any = -1

    def read(self, kind: Values, location: Values) -> list[Values]:
        """Each column, with a value for every row. It is NaN in a row that no good cell holds."""
        xp = namespace(location)
        density, origin, first, stop = (take(field, kind) for field in self.grid)
        position = _on_axis(location) * density - origin
        inside = (position >= 0) & (position < stop - first)
        position = xp.where(inside, position, 0)
        x = xp.where(inside, 2 * (position - xp.floor(position)) - 1, np.nan)
        x, cell = (xp.asarray(kept(own, ~inside)) for own in (x, xp.where(inside, first + xp.floor(position), 0)))
        cell = cell.astype(np.int32) + self.start
        if xp is np:
            return list(
                np.ascontiguousarray(_on_host(self.polynomials, cell.ravel(), x.ravel()).T).reshape(-1, *x.shape)
            )

        def evaluate() -> Array:
            return horner(jnp.unstack(take(self.polynomials, cell), axis=-2), x[..., None])

        if self.stride is None:
            # A branch is compiled by itself. XLA then takes all the columns as one vector.
            nothing = partial(jnp.full_like, x, np.nan, shape=(*x.shape, self.polynomials.shape[-1]))
            return list(jnp.unstack(lax.cond(any_lane(self.grid.stop > 0), evaluate, nothing), axis=-1))
        columns, cells, terms = self.polynomials.shape
        table, stride = self.polynomials.reshape(-1, terms), jnp.where(self.stride < 0, cells, self.stride)
        # Each column is read by itself, so that the compiler drops those that nothing uses.
        coefficients = (jnp.unstack(take(table, column * stride + cell), axis=-1) for column in range(columns))
        return [kept(horner(own, x), ~inside) for own in coefficients]


def curves_through(
    sample: Callable[[Any, Any], np.ndarray],
    lo: np.ndarray,
    hi: np.ndarray,
    parts: int,
    most_cells: float,
    slack: Any = 1.0,
    narrowings: int = _NARROWINGS,
) -> Curves | None:
    """On the host, curves over each kind's range. None if they would need too many cells.

    `sample` takes `Grid.nodes` to [..., column, cell, node]. A kind that fails the check gets narrower cells.
    """
    density, curves = np.ones(len(lo)), None
    for _ in range(narrowings):
        grid = Grid.over(lo, hi, density.copy())
        if not 0 < grid.stop[-1] <= most_cells:
            break
        cells: Any = grid.stop[-1]
        kind, location = grid.nodes(np.arange(cells))
        samples = sample(kind, location)
        curves = Curves(grid, polynomials_through(samples, parts, slack))
        failed = np.isnan(curves.polynomials[..., 0, :, 0])
        if failed.any():  # narrower cells cannot mend a sample that is itself NaN or infinite
            failed &= np.isfinite(samples).all(axis=(-3, -1))
        if not failed.any():
            break
        density[kind[failed.reshape(-1, len(kind)).any(axis=0)]] *= 3
    return curves


def traced_curves(evaluate: Callable[[Array, Array, Array], Any], count: Array, location: Array) -> Any:
    """In compiled code, a function of whole counts and locations, whose first result is the value.

    The counts have as many axes as the locations, and broadcast to those.
    `evaluate(count, location, used)` must compute the first rows that are used. It is given the nodes, and then the
    nodes of narrower cells, and at last the rows themselves. One loop does all that, so it is compiled once.
    """
    size, (terms, slack) = location.size, _TRACED[location.dtype.name]
    room, kinds = min(size // (2 * terms), 1024), 128 if count.size < 2**15 else 512
    kind, none = jnp.minimum(count, kinds - 1).astype(jnp.int32), jnp.full(kinds, jnp.inf, location.dtype)
    shared = [axis for axis, length in enumerate(count.shape) if length == 1]
    lo = none.at[kind].min(location.min(shared, keepdims=True))
    hi = (-none).at[kind].max(location.max(shared, keepdims=True))
    usable = (count.max() < kinds) & jnp.isfinite(location).all()
    counts, locations, evaluate = jnp.broadcast_to(count, location.shape).ravel(), location.ravel(), jax.jit(evaluate)
    results = jax.eval_shape(evaluate, counts, locations, jnp.int32(0))

    def attempt(state: tuple) -> tuple:
        grid = Grid.over(lo, hi, 3 ** state[0])
        cells = grid.stop[-1]
        by_curves = usable & (state[0] < _NARROWINGS) & (cells <= room)
        own, at = grid.nodes(jnp.minimum(jnp.arange(room, dtype=location.dtype), cells - 1), terms)
        points = [
            rows.at[: at.size].set(jnp.where(by_curves, x.ravel(), rows[: at.size]))
            for rows, x in ((counts, jnp.broadcast_to(own[:, None], at.shape).astype(count.dtype)), (locations, at))
        ]
        found = jax.tree.leaves(evaluate(*points, jnp.where(by_curves, cells * terms, size).astype(jnp.int32)))
        polynomials = polynomials_through(jnp.stack([x[: at.size].reshape(at.shape) for x in found]), len(found), slack)
        failed = (jnp.isnan(polynomials[0, :, 0]) & (jnp.arange(room) < cells)).any()
        return state[0] + 1, by_curves & failed, by_curves, grid, polynomials, found

    parts = [jnp.zeros(size, location.dtype) for _ in jax.tree.leaves(results)]
    nothing = (Grid(none, none, none, none), jnp.zeros((len(parts), room, terms), location.dtype))
    start = jnp.zeros((), location.dtype), np.True_, np.False_, *nothing, parts
    _, _, by_curves, grid, polynomials, direct = loop(lambda state: state[1], attempt, start, location)
    both = zip(Curves(grid, polynomials).read(kind, location), direct, strict=True)
    parts = [jnp.where(by_curves, read, own.reshape(location.shape)) for read, own in both]
    return jax.tree.unflatten(jax.tree.structure(results), parts)
