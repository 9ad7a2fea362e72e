"""Many rows that share a count and their extras, read from a polynomial in the location.

Cells that hold few rows, or that fail their error check, are computed directly.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jwc._programs.interpolants import NODES, TERMS, parts_of, polynomials_through

from .arrays import distinct, distinct_values, picked
from .jets import Jet, stretched

_WIDEST, _NARROWEST = 1.0, 0.1
_BLOCK = 4096
_FARTHEST = 500  # a location beyond this is not interpolated
# Microseconds: for a row, for a cell, and for a call.
_ROW_COST, _CELL_COST, _CALL_COST = 0.05, 3, 300

Direct = Callable[[Sequence[np.ndarray]], list[Jet]]


def _evaluate(polynomials: np.ndarray, edges: np.ndarray, x: np.ndarray, into: np.ndarray) -> None:
    """Each cell's [part, power] at its own run of `x`, a block at a time, so that the powers stay in the cache."""
    cuts = np.union1d(edges, np.arange(0, edges[-1], _BLOCK))
    cells, powers = np.searchsorted(edges, cuts, side="right") - 1, np.empty((TERMS, min(_BLOCK, len(x))))
    powers[0] = 1
    for cell, start, stop in zip(cells.tolist(), cuts.tolist(), cuts[1:].tolist(), strict=False):
        first = start % _BLOCK
        if not first:
            own = powers[:, : len(x) - start]
            own[1] = x[start : start + _BLOCK]
            for known in (1, 2, 4, 8):
                np.multiply(own[1 : min(known + 1, TERMS - known)], own[known], out=own[known + 1 : 2 * known + 1])
        np.matmul(
            polynomials[cell], powers[: polynomials.shape[-1], first : first + stop - start], out=into[:, start:stop]
        )


def interpolated(
    direct: Direct, cost: float, place: int, values: Sequence[np.ndarray], width: float = _WIDEST
) -> list[Jet]:
    """`direct(values)`, at `cost` microseconds a row. The location is `values[place]`, and a count may precede it."""
    shape = np.broadcast_shapes(*(x.shape for x in values))
    size, location = int(np.prod(shape)), values[place]
    if size * (cost - _ROW_COST) < _CALL_COST + 2 * TERMS * cost or values[0].max() > 2**24 or width < _NARROWEST:
        return direct(values)
    position = np.where(abs(location) < _FARTHEST, location, _FARTHEST) / width
    panel = np.floor(position)
    lowest, counts = panel.min(), values[0].astype(int) if place else np.zeros((), int)
    extras, which = distinct_values(*values[place + 1 :])
    spans = counts.max() + 1, int(panel.max() - lowest) + 1
    keys, cell = distinct(
        stretched((which * spans[0] + counts) * spans[1] + (panel - lowest).astype(int), shape).ravel()
    )
    sizes, starts = np.bincount(cell), lowest + keys % spans[1]
    dense = np.flatnonzero((sizes > 1.5 * TERMS) & (starts * width < _FARTHEST - width))
    if ((sizes[dense] - TERMS) * cost - _CELL_COST).sum() < size * _ROW_COST + _CALL_COST / 2:
        return direct(values)

    # Rows are sorted by cell, with those of the sparse cells last.
    rank = np.full(len(keys), len(dense), np.uint16 if len(dense) < 2**16 else int)
    rank[dense] = np.arange(len(dense))
    order, edges = np.argsort(rank[cell], kind="stable"), np.concatenate([[0], np.cumsum(sizes[dense])])
    kind, count = np.divmod(keys[dense] // spans[1], spans[0])
    at_nodes = [*[count[:, None]] * place, (starts[dense, None] + (1 + NODES) / 2) * width, *extras[:, kind, None]]

    def of_rows(rows: np.ndarray) -> list[np.ndarray]:
        return [picked(x, shape, np.unravel_index(rows, shape)) for x in values]

    points = [
        rest if rest.ndim == 0 else np.concatenate([stretched(x, (len(dense), TERMS)).ravel(), rest])
        for x, rest in zip(at_nodes, of_rows(order[edges[-1] :]), strict=True)
    ]
    jets = direct(points)
    found = parts_of(jets, jets, points[place].shape)
    samples = found[:, : len(dense) * TERMS].reshape(len(found), -1, TERMS).swapaxes(0, 1)
    polynomials, resolved = polynomials_through(samples, len(jets))

    table = np.empty((len(found), size))
    _evaluate(polynomials, edges, stretched(2 * (position - panel) - 1, shape).ravel()[order], table)
    table[:, edges[-1] :] = found[:, len(dense) * TERMS :]
    if not resolved.all():
        again = np.flatnonzero(np.repeat(~resolved, sizes[dense]))
        table[:, again] = parts_of(
            interpolated(direct, cost, place, of_rows(order[again]), width / 3), jets, again.shape
        )
    back = np.empty(size, int)
    back[order] = np.arange(size)
    parts = iter(np.take(table, back, axis=1, mode="clip").reshape(-1, *shape))
    return [
        jet.with_parts(value, lambda _: next(parts))
        for jet, value in zip(jets, [next(parts) for _ in jets], strict=True)
    ]
