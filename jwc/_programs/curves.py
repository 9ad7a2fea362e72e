"""A function of each row that the host wants at many locations, as under a frailty.

Rows of one kind, such as a count and a shape, share a curve. It is fitted cell by cell over the range in use, and the
cells are cut into short pieces, which one small program reads whatever the function.
"""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.polynomial import polyvander

from jwc._programs.interpolants import NODES, TERMS, parts_of, polynomials_through

from .arrays import Values, distinct_values, patched, still
from .chebyshev import nodes
from .compiling import run_compiled
from .elementary import horner
from .jets import Jet, as_jet, compose, stretched, variables
from .row_program import aligned_empty
from .rowwise import at_nodes, take

_WIDTH = 0.75  # of a cell, in the location
_PIECES, _PIECE_TERMS = 16, 5  # they add an error of 4e-12 times the fifth derivative
_MOST_CELLS = 2048  # in the program's table
_SMALL_ROOM, _LARGE_ROOM = 2**14, 2**18  # locations in one call
_MARGINS = 7.0, 3.0  # below and above the locations seen so far
_ROWS_PER_CELL = 24  # with fewer, fitting costs more than it saves


@cache
def _to_pieces() -> np.ndarray:
    """[power in a cell, piece × power in the piece], where a piece runs from 0 to 1."""
    own = (1 + nodes(_PIECE_TERMS)) / 2
    powers = polyvander(2 * (np.arange(_PIECES)[:, None] + own) / _PIECES - 1, TERMS - 1)
    return np.linalg.solve(polyvander(own, _PIECE_TERMS - 1), powers).reshape(-1, TERMS).T


def _table(polynomials: np.ndarray) -> np.ndarray:
    """[piece, power], from [cell, power]. The rest of it is never read."""
    table, (cells, known) = aligned_empty(_MOST_CELLS * _PIECES, _PIECE_TERMS), polynomials.shape
    np.matmul(polynomials, _to_pieces()[:known], out=table[: cells * _PIECES].reshape(cells, -1))
    return table


def _read(tables: list[Array], position: Array) -> list[Array]:
    """Each part, from its table of [piece, power]."""
    piece = position.astype(jnp.int32)
    return [horner(jnp.unstack(take(table, piece), axis=1), position - piece) for table in tables]


class Curves:
    """`function(location, *extras, *labels)`, for fixed values of the extras. The labels have no derivatives."""

    def __init__(self, function: Callable[..., Values], extras: list[np.ndarray], labels: list[np.ndarray]) -> None:
        self._function, self._labels, self._extras = function, labels, len(extras)
        self._kinds, self._kind = distinct_values(*extras, *labels)
        self._lo, self._hi = np.full((2, self._kinds.shape[1]), [[np.inf], [-np.inf]])  # each kind's range, in cells

    def _fit(self) -> None:
        sizes = (self._hi - self._lo).astype(int)
        kind, shift = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes - self._lo
        location = ((np.arange(len(kind)) - shift[kind])[:, None] + (1 + NODES) / 2) * _WIDTH
        own = [x[:1] if (x == x[0]).all() else x[kind, None] for x in self._kinds]
        with at_nodes():
            jet = as_jet(self._function(*variables([location, *own[: self._extras]], 2), *own[self._extras :]))
        polynomials, resolved = polynomials_through(parts_of([jet], [jet], location.shape).swapaxes(0, 1), 1)
        polynomials[~resolved, 0] = np.nan
        tables = map(_table, polynomials.swapaxes(0, 1))
        self._tables = jet.with_parts(next(tables), lambda _: next(tables))
        self._origin = (shift * _PIECES)[self._kind]

    def _cover(self, location: np.ndarray) -> bool:
        """Fit what these locations need, if that pays."""
        lowest, highest = location.min(axis=0) / _WIDTH, location.max(axis=0) / _WIDTH
        if not np.isfinite(lowest.min() + highest.max()):
            return False
        lo, hi, kind = self._lo.copy(), self._hi - 0.5, stretched(self._kind, lowest.shape).ravel()
        np.minimum.at(lo, kind, lowest.ravel() - 1e-6)
        np.maximum.at(hi, kind, highest.ravel())
        below, above = lo < self._lo, hi > self._hi - 0.5
        if below.any() or above.any():
            lo, hi = np.floor(lo - below * _MARGINS[0] / _WIDTH), np.ceil(hi + above * _MARGINS[1] / _WIDTH)
            if (hi - lo).sum() > min(_MOST_CELLS, location.size / _ROWS_PER_CELL):
                return False
            self._lo, self._hi = lo, hi
            self._fit()
        return True

    def _at(self, location: np.ndarray, tables: Jet) -> Jet:
        size = location.size
        room = _LARGE_ROOM if -size % _LARGE_ROOM < 0.4 * size else _SMALL_ROOM
        rooms = aligned_empty(-(-size // room), room)
        position = np.multiply(location, _PIECES / _WIDTH, out=rooms.ravel()[:size].reshape(location.shape))
        position += self._origin
        rooms.ravel()[size:] = 0
        listed = [tables.value, *tables.slopes.values(), *tables.bends.values()]
        read = [run_compiled("a table's reader", _read, (), listed, positions) for positions in rooms]
        joined = map(np.asarray, read[0]) if len(read) == 1 else map(np.concatenate, zip(*read, strict=True))
        parts = (part[:size].reshape(location.shape) for part in joined)
        return tables.with_parts(next(parts), lambda _: next(parts))

    def __call__(self, location: Values, *extras: Values) -> Values:
        """`location` is [node, ..., row], and `extras` are the fixed values, perhaps as jets."""
        arguments = location, *extras
        if not self._cover(still(location)):
            return self._function(*arguments, *self._labels)
        moving, tables = {i for i, x in enumerate(arguments) if isinstance(x, Jet)}, self._tables
        slopes = {i: table for i, table in tables.slopes.items() if i in moving}
        bends = {pair: table for pair, table in tables.bends.items() if moving.issuperset(pair)}
        found = self._at(still(location), Jet(tables.value, slopes, bends, 2))
        return patched(compose(found, arguments), np.isnan(found.value), self._function, *arguments, *self._labels)
