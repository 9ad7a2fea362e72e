"""The curves from which a compiled pass reads its law: for a few lanes, or on a surface that serves very many."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from jwc._laws.base import Law
from jwc._laws.interpolated import METHODS, sample_parts
from jwc._likelihoods.grouped import Grouped
from jwc._likelihoods.independent import Independent
from jwc._programs.arrays import Values, distinct_values, patched
from jwc._programs.chebyshev import nodes, to_chebyshev
from jwc._programs.derivatives import count_parts
from jwc._programs.interpolation import TERMS, Curves, Grid, curves_through, polynomials_through

from .chain_rule import blocks_of, predictors_of
from .chunks import Chunk, padded
from .programs import MOST_CELLS, Task

_LEFT_OUT = 0.002  # the share of lanes on each side that a surface need not hold
_MARGIN = 0.12  # of the others' range, on each side
# Times the usual limit, along a surface's extras. It is set by the worst cell, and leaves replicates within about 1e-5
# standard errors of their own fits.
_SLACK = 2000
_NEAR_ZERO = 0.2  # laws change fastest near a predictor of 0, so a surface's axes are logarithmic beyond this
_MOST_VALUES = 2**24  # in a surface


class Kinds(NamedTuple):
    """Rows of one kind differ in nothing that their law sees, but their location."""

    labels: np.ndarray  # [the count, the place among the `METHODS`, and then the columns of the extras' designs, kind]
    of_rows: np.ndarray  # [method, row], padded. Lanes that have their own counts are in front.

    @property
    def size(self) -> int:
        return self.labels.shape[1]


def _of_extras(likelihood: Independent) -> list[int]:
    """The places of the predictors that the law sees."""
    return sorted(set().union(*likelihood.variants))


def kinds_of(likelihood: Independent, chunk: Chunk) -> Kinds | None:
    """None if there are too many, or if curves cannot stand in for the law."""

    def find() -> Kinds | None:
        designs = [x for place in _of_extras(likelihood) if (x := chunk.designs[place]) is not None]
        # A product can round equal rows in different ways.
        columns = [column.round(12) for design in designs for column in design]
        if any(len(np.unique(column[: 2 * MOST_CELLS])) > min(MOST_CELLS, chunk.size // TERMS) for column in columns):
            return None
        method = np.array([[METHODS.index(name)] for name in reads], float)
        count = chunk.columns["count"][..., None, :] * (method < 3)
        if "censored" in chunk.columns:
            method = method + (method == 0) * chunk.columns["censored"][..., None, :]
        labels, kind = distinct_values(count, method, *columns)
        kind = np.broadcast_to(kind, count.shape).astype(np.int32)
        return Kinds(labels, padded(kind, chunk.room)) if labels.shape[1] <= MOST_CELLS else None

    if not (reads := likelihood.reads(chunk.columns)):
        return None
    return find() if "count" in chunk.changed else chunk.kept("kinds", find)


def _parts(likelihood: Independent) -> int:
    return count_parts(1 + likelihood.counts_extras, order=2)


def _sample(
    likelihood: Independent,
    law: Law,
    labels: np.ndarray,
    predictors: Sequence[np.ndarray],
    kind: np.ndarray,
    at: np.ndarray,
) -> np.ndarray:
    """[lane, column, cell, node], for each extra's predictor as [lane, kind] or [lane, 1]."""
    extras = [
        link(x[:, kind, None] if x.shape[1] > 1 else x[..., None])
        for link, x in zip(likelihood.links, predictors, strict=False)
    ]

    def results(count: Values, location: Values, *extras: Values) -> tuple[Values, ...]:
        found: Values = np.zeros(())
        for method in np.unique(labels[1, kind]):
            of_law = getattr(law, METHODS[int(method)])
            found = patched(found, labels[1, kind, None] == method, of_law, count, location, *extras)
        return (found,)

    return sample_parts(results, 2, labels[0, kind, None], at[None], extras)


def curves_for(
    likelihood: Independent, law: Law, chunk: Chunk, kinds: Kinds, theta: np.ndarray, lo: np.ndarray, hi: np.ndarray
) -> Curves | None:
    """Of each lane, with `law` evaluated at the nodes. One lane stands for all if the extras agree."""
    by_place, columns, blocks, variants = {}, kinds.labels[2:], blocks_of(chunk.designs), likelihood.variants
    for place in _of_extras(likelihood):
        design = chunk.designs[place]
        own, columns = (np.ones((1, kinds.size)), columns) if design is None else np.split(columns, [len(design)])
        by_place[place] = theta[:, blocks[place]] @ own
    # A kind's variants stand side by side.
    predictors = [
        np.stack([by_place[i] for i in same], axis=-1).reshape(len(theta), -1) for same in zip(*variants, strict=True)
    ]
    predictors = [x[:, :1] if (x == x[:, :1]).all() else x for x in predictors]
    labels, lo, hi = (x.repeat(len(variants), axis=-1) for x in (kinds.labels, lo, hi))
    sample = partial(_sample, likelihood, law, labels, predictors)
    # The law itself takes far longer to compile in a unit than in a row.
    most_cells = MOST_CELLS * (8 if isinstance(likelihood, Grouped) else 1)
    return curves_through(sample, lo, hi, _parts(likelihood), most_cells, likelihood.slack)


def curves_of_units(likelihood: Grouped, law: Law, task: Task) -> tuple[np.ndarray, Curves] | None:
    """The rows' kinds, and their curves. Beside a pass over units, it costs the host little to find their spans."""
    chunk, effects = task.chunk, task.level_effects()
    if (kinds := kinds_of(likelihood, chunk)) is None:
        return None
    columns = chunk.columns | ({} if effects is None else {"levels": chunk.touched[1]})
    spans = likelihood.span(*predictors_of(columns, chunk.designs, task.theta, effects))
    kind, least, greatest = np.broadcast_arrays(kinds.of_rows[..., : chunk.size], *(own[:, None] for own in spans))
    finite = np.isfinite(least + greatest).reshape(len(least), -1).all(axis=1)  # any other lane reads NaN
    lo, hi = np.full((2, kinds.size), [[np.inf], [-np.inf]])
    np.minimum.at(lo, kind[finite].ravel(), least[finite].ravel())
    np.maximum.at(hi, kind[finite].ravel(), greatest[finite].ravel())
    lo[0], hi[0] = (lo[0], hi[0]) if finite.any() else (0, 0)
    theta = np.where(finite[:, None], task.theta, task.theta[finite.argmax()] if finite.any() else 0.5)
    curves = curves_for(likelihood, law, chunk, kinds, theta, lo, hi)
    return curves and (kinds.of_rows, curves)


def _on_axes(extras: np.ndarray) -> np.ndarray:
    return np.arcsinh(extras / _NEAR_ZERO)


class Surface(NamedTuple):
    """Curves for all the extras in a box. They are interpolated between those at a grid of Chebyshev nodes."""

    labels: np.ndarray
    middle: np.ndarray  # of the box, on each extra's axis
    half: np.ndarray  # of its width. Where that is 0, there is one node.
    curves: Curves  # with the nodes as lanes

    def holds(self, extras: np.ndarray) -> np.ndarray:
        """For each of [lane, predictor]."""
        return (abs(_on_axes(extras) - self.middle) <= self.half).all(axis=1)

    def at(self, kinds: Kinds, extras: np.ndarray) -> Curves:
        """They read NaN in a lane outside the box, and in a kind of row that the surface lacks."""
        extras = extras[:1] if (extras == extras[0]).all() else extras
        weights = np.where(self.holds(extras), 1.0, np.nan)[:, None]
        for x, middle, half in zip(_on_axes(extras).T, self.middle, self.half, strict=True):
            if half:
                own = chebvander((x - middle) / half, TERMS - 1) @ to_chebyshev(nodes(TERMS))
                weights = (weights[:, :, None] * own[:, None]).reshape(len(x), -1)
        grid, known, _ = self.curves
        polynomials = (weights @ known.reshape(len(known), -1)).reshape(len(extras), *known.shape[1:])
        keys, wanted = (2 * labels[0] + labels[1] for labels in (self.labels, kinds.labels))
        place = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
        grid = Grid(*(field[place] for field in grid))
        return Curves(grid._replace(stop=np.where(keys[place] == wanted, grid.stop, grid.first)), polynomials)


def surface_over(
    likelihood: Independent, law: Law, labels: np.ndarray, extras: np.ndarray, lo: np.ndarray, hi: np.ndarray
) -> Surface | None:
    """For the lanes whose predictors are `extras`, and for those near them."""
    least, most = np.quantile(_on_axes(extras), [_LEFT_OUT, 1 - _LEFT_OUT], axis=0)
    middle, half = (least + most) / 2, (most - least) * (0.5 + _MARGIN)
    axes = [centre + reach * nodes(TERMS if reach else 1) for centre, reach in zip(middle, half, strict=True)]
    points = np.array(list(product(*axes)))
    sample = partial(_sample, likelihood, law, labels, list(_NEAR_ZERO * np.sinh(points).T[..., None]))
    margin = _MARGIN * np.where(lo < hi, hi - lo, 0) * half.any()
    curves = curves_through(
        sample, lo - margin, hi + margin, _parts(likelihood), min(MOST_CELLS, _MOST_VALUES // (len(points) * TERMS**2))
    )
    if curves is None:
        return None
    # Each cell's two ends are checked along each axis of the box.
    ends = np.einsum("ep,nkcp->enkc", np.vander([-1.0, 1.0], TERMS, increasing=True), curves.polynomials, optimize=True)
    ends = ends.reshape(2, *map(len, axes), *ends.shape[2:])
    polynomials = np.ascontiguousarray(curves.polynomials)
    for axis in np.flatnonzero(half):
        checked = polynomials_through(np.moveaxis(ends, 1 + axis, -1), _parts(likelihood), _SLACK)[..., 0, :, 0]
        polynomials[:, :, np.isnan(checked).reshape(-1, checked.shape[-1]).any(axis=0)] = np.nan
    return Surface(labels, middle, half, Curves(curves.grid, polynomials))
