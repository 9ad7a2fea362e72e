"""Normal effects on the log-rate, and the likelihood of one factor's groups by adaptive quadrature.

A level has a few standard normal variables u, and moves each of its rows' log-rates by Σ v u. A row's loadings v are
the last predictors. Their coefficients are the columns of the Cholesky factor of the effects' covariance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import cache
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.random import Generator

from jwc._laws.base import STATIC, Law, pytree
from jwc._laws.interpolated import Interpolated
from jwc._laws.mixtures import OverNormal
from jwc._programs.arrays import Values, leading, log_sum, loop, namespace, slope_and_bend, still

from .independent import Columns, Independent, Sampler
from .tied import Tied, Units

# For one, two and three terms: the nodes along each axis, in the order in which they are tried.
LADDERS = (5, 7, 9, 13, 19, 27, 41, 63, 101, 161), (5, 7, 9, 13, 19, 27, 41, 63), (5, 7, 9, 13, 19, 27)
_LONGEST_MOVE = 1.5  # of the locations, in a step towards the mode
_SETTLED, _MOST_STEPS = 1e-2, 60  # a step's square in posterior standard deviations; Newton's method squares it again
_FARTHEST_MODE = 6.0  # in prior standard deviations, for which curves are made
_LEAST_WEIGHT = 1e-30  # of a node, relative to the greatest


@pytree
class NormalEffects(Independent):
    factors: tuple[int, ...] = field(default=(), metadata=STATIC)  # for each loading, its "effect:" column's number

    def levels(self, columns: Columns) -> list[np.ndarray]:
        """Each row's, for each loading."""
        return [columns[f"effect:{factor}"] for factor in self.factors]

    def _variance(self, predictors: Sequence[Values]) -> Any:
        return sum(loading * loading for loading in predictors[-self.own_extras :])

    def marginal(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Law, Values, list[Values]]:
        location, extras, _ = self.arguments(columns, predictors)
        deviation = namespace(location).sqrt(self._variance(predictors) + 1e-100)
        return Interpolated(OverNormal(self.law)), location, [*extras, deviation]

    def mean_rate(self, predictors: Sequence[Values]) -> Values:
        return np.exp(predictors[0] + self._variance(predictors) / 2)

    def draw(self, sampler: Sampler, columns: Columns, predictors: Sequence[Any], rng: Generator) -> np.ndarray:
        rate, *extras = predictors[: -self.own_extras]
        for level, loading in zip(self.levels(columns), predictors[-self.own_extras :], strict=True):
            rate = rate + loading * rng.normal(size=level.max(initial=-1) + 1)[level]
        return sampler.given([rate, *extras]).counts()


@cache
def _grid(nodes: int, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """[term, node] and the logarithms of the weights, for integrals over all of space. They hold (2π)^(−terms / 2)."""
    points, weights = hermegauss(nodes)
    chosen = np.array(list(product(range(nodes), repeat=terms))).T
    log_weights = np.log(weights[chosen] / math.sqrt(2 * math.pi)).sum(axis=0)
    kept = (log_weights > log_weights.max() + math.log(_LEAST_WEIGHT)) | (terms == 1)
    return points[chosen][:, kept], (log_weights + (points[chosen] ** 2).sum(axis=0) / 2)[kept]


# A small matrix for each unit is a list of lists, and a vector is a list.
def _cholesky(lower: list[list[Any]]) -> list[list[Any]]:
    root: list[list[Any]] = []
    for i, row in enumerate(lower):
        root.append([])
        for j, entry in enumerate(row):
            rest = entry - sum(root[i][k] * root[j][k] for k in range(j))
            root[i].append(rest**0.5 if i == j else rest / root[j][j])
    return root


def _forward(root: list[list[Any]], right: Sequence[Any]) -> list[Any]:
    found: list[Any] = []
    for row, entry in zip(root, right, strict=True):
        found.append((entry - sum(a * b for a, b in zip(row, found, strict=False))) / row[-1])
    return found


def _backward(root: list[list[Any]], right: Sequence[Any]) -> list[Any]:
    found = list(right)
    for i in reversed(range(len(root))):
        found[i] = (right[i] - sum(root[j][i] * found[j] for j in range(i + 1, len(root)))) / root[i][i]
    return found


def _shift(units: Units, loadings: Sequence[Values], u: Sequence[Values]) -> Any:
    return sum(loading * units.spread_out(own) for loading, own in zip(loadings, u, strict=True))


def _peak(observe: Callable[[Values], Values], units: Units, loadings: Sequence[Values], steepness: Any) -> tuple:
    """The mode of each unit's u, and the Cholesky factor of the curvature there. `observe` takes the rows' shifts."""
    xp, rows = namespace(*loadings), units.add_up(1 + 0 * loadings[0])

    def move(state: tuple) -> tuple:
        u, _, steps, _ = state
        slope, bend = slope_and_bend(observe, _shift(units, loadings, u))
        firm = xp.maximum(-bend, 0)  # extra zeros can make a row convex
        lower = [[units.add_up(firm * a * b) + (a is b) for b in loadings[: i + 1]] for i, a in enumerate(loadings)]
        root = _cholesky(lower)
        whitened = _forward(root, [units.add_up(slope * v) - own for v, own in zip(loadings, u, strict=True)])
        step = _backward(root, whitened)
        length = (units.add_up((steepness * _shift(units, loadings, step)) ** 2) / xp.maximum(rows, 1)) ** 0.5
        u = [own + change / xp.maximum(length / _LONGEST_MOVE, 1) for own, change in zip(u, step, strict=True)]
        return u, root, steps + 1, xp.any(sum(x * x for x in whitened) > _SETTLED)

    zero = 0 * rows
    start = [zero] * len(loadings), [[zero] * (i + 1) for i in range(len(loadings))], 0, True
    return loop(lambda state: state[3] & (state[2] < _MOST_STEPS), move, start, zero)[:2]


@pytree
class Quadrature(NormalEffects, Tied):
    """A weighted sum over Gauss–Hermite nodes, which are centred and scaled for each group."""

    rows_in_unit: ClassVar[None] = None
    has_posterior: ClassVar[bool] = True
    noise: ClassVar[float] = 1e-3

    nodes: int = field(default=LADDERS[0][0], metadata=STATIC)  # along each axis

    @property
    def nodes_per_row(self) -> int:  # type: ignore[override]
        return len(_grid(self.nodes, self.own_extras)[1])

    def with_more_nodes(self) -> Self | None:
        more = [nodes for nodes in LADDERS[self.own_extras - 1] if nodes > 1.25 * self.nodes]
        return replace(self, nodes=more[0]) if more else None

    def with_fewer_nodes(self) -> Self:
        return replace(self, nodes=2 * self.nodes // 3)

    def span(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Values, Values]:
        location = self.arguments(columns, predictors)[0]
        farthest = np.linalg.norm(_grid(self.nodes, self.own_extras)[0], axis=0).max()
        reach = (farthest + _FARTHEST_MODE) * self._variance(predictors) ** 0.5
        return location - reach, location + reach

    def terms(self, columns: Columns, *predictors: Values) -> Values:
        """Each row's log-likelihood at each node. A unit's first row also carries the node's weight."""
        units, (location, extras, loadings) = self.units(columns), self.arguments(columns, predictors)
        xp, centre, others = namespace(location), still(location), list(map(still, extras))
        mode, root = _peak(
            lambda shift: self.observe(columns, centre + shift, others),
            units,
            [still(loading) + 0 * centre for loading in loadings],
            self.counts_law.steepness(*others[: self.counts_extras]),
        )
        points, log_weights = _grid(self.nodes, self.own_extras)
        offsets = _backward(root, [leading(own, mode[0]) for own in points])
        u = [middle + offset for middle, offset in zip(mode, offsets, strict=True)]
        log_volume = -sum(xp.log(row[-1]) for row in root)
        prior = leading(log_weights, mode[0]) + log_volume - sum(own * own for own in u) / 2
        return self.observe(columns, location + _shift(units, loadings, u), extras) + units.on_first(prior)

    def combine(self, totals: Values) -> Values:
        return log_sum(totals)
