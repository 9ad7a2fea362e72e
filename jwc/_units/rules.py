"""Rules for an integrand that is near to the standard normal density, in one to three dimensions.

Halving a trapezoid rule's step squares its error. So the difference between its odd and even nodes is a check, and so
is the weight at its edge. The steps grow away from the middle, to follow a long tail.

A Gauss–Hermite rule needs half as many nodes, where the integrand is close enough. Its check is the size of the last
two Hermite coefficients that its nodes resolve, of which its error is less than the square.
"""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander


class Rung(NamedTuple):
    """One rule of a ladder, whose next has more nodes."""

    size: int  # nodes along an axis
    reach: float  # in standard deviations
    growth: float | None  # of the steps: the last is cosh(growth) times the first. None is for Gauss–Hermite.
    dimensions: int = 1
    agreement: float = 1e-4  # of the odd and the even nodes
    negligible: float = 1e-9  # the share of the nodes at the edge

    def in_precision(self, dtype: np.dtype) -> "Rung":
        """float32 cannot show the closest agreement."""
        if dtype == np.float64:
            return self
        return self._replace(agreement=max(self.agreement, 2e-3), negligible=max(self.negligible, 2e-6))


def _ladder(*rungs: tuple[int, float, float], **settings: float) -> tuple[Rung, ...]:
    return tuple(Rung(*rung, **settings) for rung in rungs)  # type: ignore[arg-type]


# This takes the first rung's place, where data are so large that a further program is worth compiling.
SHORT = Rung(12, 5.5, None, agreement=4e-3, negligible=1e-5)
FINE = _ladder((25, 7.8, 0.9), (55, 13.0, 1.5), (161, 26.0, 2.0), (641, 60.0, 2.6))
# For float32, and for a unit whose own value is good only to about 1e-6.
COARSE = _ladder((15, 5.9, 0.7), (31, 10.0, 1.4), (81, 20.0, 2.0), (321, 40.0, 2.4), agreement=2e-3, negligible=2e-6)
# For such a unit in a fit, where each node is dear.
SPARING = (SHORT._replace(agreement=1e-2, negligible=1e-4), *COARSE[1:])
_PLANE = (17, 6.6, 0.8), (35, 10.0, 1.2), (63, 14.0, 1.5), (127, 20.0, 1.7)
_SPACE = (13, 5.9, 0.7), (19, 7.4, 1.0), (27, 9.0, 1.2), (41, 11.0, 1.3)
BY_DIMENSIONS = (
    FINE,
    _ladder(*_PLANE, dimensions=2, agreement=3e-3, negligible=2e-6),
    _ladder(*_SPACE, dimensions=3, agreement=2e-2, negligible=5e-5),
)
MOST_ASKED = 161, 63, 27  # that a fit takes as its least number of nodes, in each number of dimensions


def rung_of(ladder: tuple[Rung, ...], least: int, further: int = 0) -> Rung:
    """The first with at least so many nodes, or a `further` one, as far as the ladder goes."""
    return ladder[min(sum(rung.size < least for rung in ladder) + further, len(ladder) - 1)]


class Rule(NamedTuple):
    points: np.ndarray  # [axis, node]
    steps: np.ndarray  # [axis, node]
    neighbours: np.ndarray  # [side, node]. Beyond the edge, one is numbered as if it followed the last node.
    waves: np.ndarray  # [wave, node]: signs that alternate, in two phases for each axis, over the `agreement`

    @property
    def edge(self) -> np.ndarray:
        return (self.neighbours == self.points.shape[1]).any(axis=0)


def _hermite_rule(rung: Rung) -> Rule:
    points, weights = hermegauss(rung.size)
    place = np.arange(rung.size, dtype=np.int32)
    neighbours = np.array([place - 1, place + 1]) % (rung.size + 1)
    waves = hermevander(points, rung.size - 1).T[-2:] / np.sqrt([[math.factorial(k)] for k in place[-2:]])
    return Rule(points[None], (weights * np.exp(points**2 / 2))[None], neighbours, waves / rung.agreement)


@cache
def rule_of(rung: Rung) -> Rule:
    """A trapezoid rule has the nodes of its grid that lie within a ball."""
    if rung.growth is None:
        return _hermite_rule(rung)
    place, scale = np.linspace(-1, 1, rung.size) * rung.growth, rung.reach / math.sinh(rung.growth)
    points, steps = scale * np.sinh(place), scale * np.cosh(place) * (place[1] - place[0])
    grid = np.array(list(product(range(rung.size), repeat=rung.dimensions))).T
    grid = grid[:, np.linalg.norm(points[grid], axis=0) < rung.reach + steps.min() / 2]
    numbers = np.full([rung.size + 2] * rung.dimensions, grid.shape[1], np.int32)  # the same in both precisions
    numbers[tuple(grid + 1)] = np.arange(grid.shape[1])
    moves = [sign * axis[:, None] for axis in np.eye(rung.dimensions, dtype=int) for sign in (-1, 1)]
    signs = (-1.0) ** grid / rung.agreement
    waves = np.concatenate([signs, signs * points[grid] * steps.min() / math.pi])
    return Rule(points[grid], steps[grid], np.array([numbers[tuple(grid + 1 + move)] for move in moves]), waves)
