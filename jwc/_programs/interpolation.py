"""Many rows that share a count and their extras, read from a polynomial in the location.

The value and each derivative are interpolated on their own, so none is the derivative of an interpolant. Cells that
hold few rows, or that fail their error check, are computed directly.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jwc._kernels.arrays import distinct, distinct_values, picked
from jwc._kernels.chebyshev import monomials_of, nodes, to_chebyshev
from jwc._kernels.jets import Jet, stretched

_TERMS = 12
NODES = nodes(_TERMS)
_TO_CHEBYSHEV, _TO_MONOMIALS = to_chebyshev(NODES).T, monomials_of(_TERMS)
_WIDEST, _NARROWEST = 1.0, 0.1
# On the last two coefficients, of a value and of a derivative. The error itself is tens of times smaller.
_TOLERANCE, _DERIVATIVE_TOLERANCE = 2e-9, 3e-7
_NEGLIGIBLE = 1e-10  # a value's first coefficient below this is the last to be kept
_BLOCK = 4096
_FARTHEST = 500  # a location beyond this is not interpolated
# Microseconds: for a row, for a cell, and for a call.
_ROW_COST, _CELL_COST, _CALL_COST = 0.05, 3, 300

Direct = Callable[[Sequence[np.ndarray]], list[Jet]]


def parts_of(jets: list[Jet], like: list[Jet], shape: tuple[int, ...]) -> np.ndarray:
    """[part, ...]: all the values, and then the derivatives that the jets in `like` have."""
    parts = [jet.value for jet in jets]
    for jet, model in zip(jets, like, strict=True):
        parts += [jet.slopes.get(i, 0.0) for i in model.slopes] + [jet.bends.get(ij, 0.0) for ij in model.bends]
    table = np.empty((len(parts), *shape))
    for row, part in zip(table, parts, strict=True):
        row[:] = part
    return table


def polynomials_through(samples: np.ndarray, values: int) -> tuple[np.ndarray, np.ndarray]:
    """From [..., part, node] to [..., part, power]; and which cells pass their check. The others' polynomials are 0.

    The first parts are `values`, and the rest are derivatives. Powers that no value needs are left off.
    """
    # Taking out the constant first keeps its rounding from the other coefficients.
    middle = samples[..., _TERMS // 2]
    series = ((samples - middle[..., None]).reshape(-1, _TERMS) @ _TO_CHEBYSHEV).reshape(samples.shape)
    # The least size that a part can have in its cell, or 1.
    sizes, scale = abs(series), np.maximum(abs(middle + series[..., 0]) - abs(series[..., 1:]) @ np.ones(_TERMS - 1), 1)
    limits = np.where(np.arange(samples.shape[-2]) < values, _TOLERANCE, _DERIVATIVE_TOLERANCE)
    resolved = (sizes[..., -2] + sizes[..., -1] < limits * scale).all(axis=-1)
    series[..., 0] += middle
    series[~resolved] = 0
    needed = (sizes[..., :values, :] > _NEGLIGIBLE * scale[..., :values, None])[resolved].any(axis=(0, 1))
    terms = min(int(np.flatnonzero(needed).max(initial=2)) + 2, _TERMS)
    polynomials = series.reshape(-1, _TERMS)[:, :terms] @ _TO_MONOMIALS[:terms, :terms]
    return polynomials.reshape(*samples.shape[:-1], terms), resolved


def _evaluate(polynomials: np.ndarray, edges: np.ndarray, x: np.ndarray, into: np.ndarray) -> None:
    """Each cell's [part, power] at its own run of `x`, a block at a time, so that the powers stay in the cache."""
    cuts = np.union1d(edges, np.arange(0, edges[-1], _BLOCK))
    cells, powers = np.searchsorted(edges, cuts, side="right") - 1, np.empty((_TERMS, min(_BLOCK, len(x))))
    powers[0] = 1
    for cell, start, stop in zip(cells.tolist(), cuts.tolist(), cuts[1:].tolist(), strict=False):
        first = start % _BLOCK
        if not first:
            own = powers[:, : len(x) - start]
            own[1] = x[start : start + _BLOCK]
            for known in (1, 2, 4, 8):
                np.multiply(own[1 : min(known + 1, _TERMS - known)], own[known], out=own[known + 1 : 2 * known + 1])
        np.matmul(
            polynomials[cell], powers[: polynomials.shape[-1], first : first + stop - start], out=into[:, start:stop]
        )


def interpolated(
    direct: Direct, cost: float, place: int, values: Sequence[np.ndarray], width: float = _WIDEST
) -> list[Jet]:
    """`direct(values)`, at `cost` microseconds a row. The location is `values[place]`, and a count may precede it."""
    shape = np.broadcast_shapes(*(x.shape for x in values))
    size, location = int(np.prod(shape)), values[place]
    if size * (cost - _ROW_COST) < _CALL_COST + 2 * _TERMS * cost or values[0].max() > 2**24 or width < _NARROWEST:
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
    dense = np.flatnonzero((sizes > 1.5 * _TERMS) & (starts * width < _FARTHEST - width))
    if ((sizes[dense] - _TERMS) * cost - _CELL_COST).sum() < size * _ROW_COST + _CALL_COST / 2:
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
        rest if rest.ndim == 0 else np.concatenate([stretched(x, (len(dense), _TERMS)).ravel(), rest])
        for x, rest in zip(at_nodes, of_rows(order[edges[-1] :]), strict=True)
    ]
    jets = direct(points)
    found = parts_of(jets, jets, points[place].shape)
    samples = found[:, : len(dense) * _TERMS].reshape(len(found), -1, _TERMS).swapaxes(0, 1)
    polynomials, resolved = polynomials_through(samples, len(jets))

    table = np.empty((len(found), size))
    _evaluate(polynomials, edges, stretched(2 * (position - panel) - 1, shape).ravel()[order], table)
    table[:, edges[-1] :] = found[:, len(dense) * _TERMS :]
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
