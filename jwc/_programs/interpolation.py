"""The interpolator: a function of a row's location, as a polynomial on each cell of that axis.

Rows of one kind, such as one count with one shape, share a curve. Cells lie at fixed places, so a row's value does not
depend on the rows beside it. The value and each derivative are interpolated on their own, as parts. A cell that fails
the error check reads NaN, and its rows must be computed in another way.

It all runs on the host's arrays, and in compiled code.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import Values, loop, namespace, on_host, take
from .chebyshev import monomials_of, nodes, to_chebyshev
from .elementary import horner, kept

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


def polynomials_through(samples: Values, slack: float = 1.0) -> Values:
    """From [..., part, cell, node] to [..., part, cell, power]. The first part is NaN in a cell that fails its check."""
    xp, (*front, parts, _, terms) = namespace(samples), samples.shape
    to_series, to_powers = _matrices(terms)
    # Taking out the constant first keeps its rounding from the other coefficients.
    middle = samples[..., terms // 2, None]
    series = _times(samples - middle, to_series)
    least_size = xp.maximum(abs(middle[..., 0] + series[..., 0]) - abs(series[..., 1:]).sum(axis=-1), 1)
    for_value, for_derivative = _TOLERANCES[samples.dtype.name]
    is_value = np.arange(parts).reshape(*[1] * len(front), parts, 1) == 0
    limit = slack * np.where(is_value, for_value, for_derivative).astype(samples.dtype)
    resolved = (abs(series[..., -2]) + abs(series[..., -1]) < limit * least_size).all(axis=-2, keepdims=True)
    constant = np.eye(1, terms, dtype=samples.dtype).reshape(*[1] * (samples.ndim - 1), terms)
    failure = np.where(is_value, np.nan, 0).astype(samples.dtype)
    return xp.where(resolved[..., None], _times(series, to_powers) + middle * constant, failure[..., None])


class Curves(NamedTuple):
    grid: Grid
    polynomials: Values  # [..., part, cell, power]

    def read(self, kind: Values, location: Values) -> Any:
        """[..., part], each with a value for every row. The first part is NaN in a row that no good cell holds."""
        xp = namespace(location)
        density, origin, first, stop = (take(field, kind) for field in self.grid)
        position = _on_axis(location) * density - origin + first
        inside = (position >= first) & (position < stop)
        position = xp.where(inside, position, 0)
        cell = position.astype(np.int32)
        x = 2 * (position - cell.astype(position.dtype)) - 1
        if xp is np:
            powers = np.vander(x.ravel(), self.polynomials.shape[-1], increasing=True)
            found = np.einsum("...rp,rp->...r", self.polynomials.take(cell.ravel(), axis=-2), powers)
            found[..., 0, ~inside.ravel()] = np.nan
            return found.reshape(*found.shape[:-1], *x.shape)

        def of_rows(table: Values) -> Any:
            if table.ndim > 3:
                return [of_rows(inner) for inner in table]
            value, *rest = (kept(horner(jnp.unstack(take(part, cell), axis=-1), x), x > 9) for part in table)
            return [jnp.where(inside, value, jnp.nan), *rest]

        return of_rows(self.polynomials)


def curves_through(
    sample: Callable[[np.ndarray, np.ndarray], np.ndarray], lo: np.ndarray, hi: np.ndarray, most_cells: float
) -> Curves | None:
    """On the host, curves over each kind's range. None if they would need too many cells.

    `sample` takes `Grid.nodes` to [..., part, cell, node]. A kind that fails the check gets narrower cells.
    """
    density, curves = np.ones(len(lo)), None
    for _ in range(_NARROWINGS):
        grid = Grid.over(lo, hi, density.copy())
        if not 0 < grid.stop[-1] <= most_cells:
            break
        kind, location = grid.nodes(np.arange(grid.stop[-1]))
        samples = sample(kind, location)
        curves = Curves(grid, polynomials_through(samples))
        failed = np.isnan(curves.polynomials[..., 0, :, 0])
        if failed.any():  # narrower cells cannot mend a sample that is itself NaN or infinite
            failed &= np.isfinite(samples).all(axis=(-3, -1))
        if not failed.any():
            break
        density[kind[failed.reshape(-1, len(kind)).any(axis=0)]] *= 3
    return curves


def traced_curves(evaluate: Callable[[Array, Array, Array], Any], count: Array, location: Array) -> Any:
    """In compiled code, a function of whole counts and locations, whose first result is the value.

    `evaluate(count, location, used)` must compute the first rows that are used. It is given the nodes, and then the
    nodes of narrower cells, and at last the rows themselves. One loop does all that, so it is compiled once.
    """
    (size,), (terms, slack) = count.shape, _TRACED[location.dtype.name]
    room, kinds = min(size // (2 * terms), 1024), 128 if size < 2**15 else 512
    kind, none = jnp.minimum(count, kinds - 1).astype(jnp.int32), jnp.full(kinds, jnp.inf, location.dtype)
    lo, hi = none.at[kind].min(location), (-none).at[kind].max(location)
    usable = (count.max() < kinds) & jnp.isfinite(location).all()
    evaluate = jax.jit(evaluate)
    results = jax.eval_shape(evaluate, count, location, jnp.int32(0))

    def attempt(state: tuple) -> tuple:
        grid = Grid.over(lo, hi, 3 ** state[0])
        cells = grid.stop[-1]
        by_curves = usable & (state[0] < _NARROWINGS) & (cells <= room)
        own, at = grid.nodes(jnp.minimum(jnp.arange(room, dtype=location.dtype), cells - 1), terms)
        points = [
            rows.at[: at.size].set(jnp.where(by_curves, x.ravel(), rows[: at.size]))
            for rows, x in ((count, jnp.broadcast_to(own[:, None], at.shape).astype(count.dtype)), (location, at))
        ]
        found = jax.tree.leaves(evaluate(*points, jnp.where(by_curves, cells * terms, size).astype(jnp.int32)))
        polynomials = polynomials_through(jnp.stack([x[: at.size].reshape(at.shape) for x in found]), slack)
        failed = (jnp.isnan(polynomials[0, :, 0]) & (jnp.arange(room) < cells)).any()
        return state[0] + 1, by_curves & failed, by_curves, Curves(grid, polynomials), found

    parts = [jnp.zeros(size, location.dtype) for _ in jax.tree.leaves(results)]
    nothing = Curves(Grid(none, none, none, none), jnp.zeros((len(parts), room, terms), location.dtype))
    start = jnp.zeros((), location.dtype), np.True_, np.False_, nothing, parts
    _, _, by_curves, curves, direct = loop(lambda state: state[1], attempt, start, location)
    parts = [jnp.where(by_curves, *both) for both in zip(curves.read(kind, location), direct, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(results), parts)
