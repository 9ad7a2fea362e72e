"""Curves for whole boxes of the law's extras, which very many lanes can share.

Within a box they are interpolated between those at a grid of Chebyshev nodes. Only the boxes that hold many lanes are
made, so a few lanes that run far away cost the others nothing.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from jwc._laws.base import Law
from jwc._likelihoods.independent import Independent
from jwc._programs.arrays import extremes
from jwc._programs.chebyshev import nodes, to_chebyshev
from jwc._programs.interpolation import TERMS, Curves, Grid, curves_through, polynomials_through

from .programs import MOST_CELLS
from .tables import Kinds, parts_in_curves, sampled

_NEAR_ZERO = 0.2  # laws change fastest near a predictor of 0, so a surface's axes are logarithmic beyond this
# Half of a box on those axes, if there is one and if there are more. Narrow ones pass their check at large counts.
_WIDEST = 0.14, 0.5
_LEFT_OUT = 0.002  # the share of lanes on each side that a narrower box need not hold
_MARGIN = 0.12  # of the others' range, on each side
# Times the usual limits, along a surface's extras. It is set by the worst cell, and leaves replicates within about 1e-5
# standard errors of their own fits.
_SLACK = 2000, 3e4
_MOST_VALUES = 2**24  # in a surface
_TO_SERIES = to_chebyshev(nodes(TERMS))


def _on_axes(extras: np.ndarray) -> np.ndarray:
    return np.arcsinh(extras / _NEAR_ZERO)


class Boxes(NamedTuple):
    """Some boxes of one grid."""

    middle: np.ndarray  # of the central box, on each extra's axis
    half: np.ndarray  # of a box's width. Where that is 0, there is one node.
    places: np.ndarray  # [box, axis]: in whole boxes from the central one

    @classmethod
    def around(cls, extras: np.ndarray, uses: float) -> "Boxes":
        """Those whose nodes are fewer than their lanes' `uses` of them. The `extras` are [lane, predictor]."""
        least, median, most = np.quantile(_on_axes(extras), [_LEFT_OUT, 0.5, 1 - _LEFT_OUT], axis=0)
        widest = _WIDEST[bool(np.count_nonzero(most - least) > 1)]
        half = np.minimum((most - least) * (0.5 + _MARGIN), widest)
        grid = cls(np.where(half < widest, (least + most) / 2, median), half, np.zeros((0, len(half))))
        places, lanes = np.unique(grid._position(extras).round(), axis=0, return_counts=True)
        return grid._replace(places=places[(lanes * uses > grid.nodes_in_box) & np.isfinite(places).all(axis=1)])

    @property
    def nodes_in_box(self) -> int:
        return int(TERMS ** np.count_nonzero(self.half))

    def _position(self, extras: np.ndarray) -> np.ndarray:
        apart = _on_axes(extras) - self.middle
        return np.divide(apart, 2 * self.half, out=np.zeros_like(apart), where=apart != 0)

    def number_of(self, extras: np.ndarray) -> np.ndarray:
        """Of each lane's box, or −1."""
        is_inside = (self._position(extras).round()[:, None] == self.places).all(axis=2)
        return is_inside @ np.arange(1, len(self.places) + 1) - 1

    def nodes(self) -> np.ndarray:
        """[predictor, box × node]"""
        within = np.array(list(product(*(nodes(TERMS if half else 1) for half in self.half))))
        points = self.middle + self.half * (2 * self.places[:, None] + within)
        return _NEAR_ZERO * np.sinh(points.reshape(len(self.places) * len(within), len(self.half))).T

    def weights(self, extras: np.ndarray) -> np.ndarray:
        """[lane, node of its box]"""
        position, weights = self._position(extras)[:, self.half > 0], np.ones((len(extras), 1))
        for x in 2 * (position - position.round()).T:
            own = chebvander(x, TERMS - 1) @ _TO_SERIES
            weights = (weights[:, :, None] * own[:, None]).reshape(len(x), -1)
        return weights


class Surface(NamedTuple):
    boxes: Boxes
    labels: np.ndarray  # as in `Kinds`
    grid: Grid
    polynomials: np.ndarray  # [box, node, column, cell, power]

    def at(self, kinds: Kinds, extras: np.ndarray) -> Curves:
        """They read NaN in a lane outside the boxes, and in a kind of row that the surface lacks."""
        extras = extras[:1] if (extras == extras[0]).all() else extras
        box, weights = self.boxes.number_of(extras), self.boxes.weights(extras)
        found = np.empty((len(extras), self.polynomials[0, 0].size))
        edges = np.flatnonzero(np.diff(box, prepend=-2, append=-2))
        for run in map(slice, edges, edges[1:]):  # of lanes in one box
            if (number := box[run.start]) < 0:
                found[run] = np.nan
            else:
                np.matmul(weights[run], self.polynomials[number].reshape(weights.shape[1], -1), out=found[run])
        keys, wanted = (2 * labels[0] + labels[1] for labels in (self.labels, kinds.labels))
        place = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
        grid = Grid(*(field[place] for field in self.grid))
        grid = grid._replace(stop=np.where(keys[place] == wanted, grid.stop, grid.first))
        return Curves(grid, found.reshape(len(extras), *self.polynomials.shape[2:]))


def surface_over(likelihood: Independent, law: Law, boxes: Boxes, spans: np.ndarray) -> Surface | None:
    """None if it would have too many cells.

    `spans` is [count, method, least location, greatest location; kind], in which a kind may stand several times.
    """
    labels, kind = np.unique(spans[:2], axis=1, return_inverse=True)
    lo, hi = extremes(kind, labels.shape[1], spans[2], spans[3])
    margin, parts = _MARGIN * np.where(lo < hi, hi - lo, 0) * boxes.half.any(), parts_in_curves(likelihood)
    sample = partial(sampled, likelihood, law, labels, list(boxes.nodes()[..., None]))
    most = min(MOST_CELLS, _MOST_VALUES // (len(boxes.places) * boxes.nodes_in_box * TERMS * parts))
    curves = curves_through(sample, lo - margin, hi + margin, parts, most, likelihood.slack) if len(lo) else None
    if curves is None:
        return None
    polynomials = np.reshape(curves.polynomials, (len(boxes.places), -1, *curves.polynomials.shape[1:]))
    # Each cell's two ends are checked along each axis of its box.
    ends, axes = polynomials @ np.vander([-1.0, 1.0], TERMS, increasing=True).T, np.count_nonzero(boxes.half)
    for own, at_ends in zip(polynomials, np.moveaxis(ends, -1, 1), strict=True):
        for axis in range(axes):
            along = np.moveaxis(at_ends.reshape(2, *[TERMS] * axes, *at_ends.shape[2:]), 1 + axis, -1)
            checked = polynomials_through(along, parts, _SLACK)[..., 0, :, 0]
            own[:, :, np.isnan(checked).reshape(-1, checked.shape[-1]).any(axis=0)] = np.nan
    return Surface(boxes, labels, curves.grid, polynomials)
