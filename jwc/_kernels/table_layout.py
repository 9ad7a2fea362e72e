"""The layout of the Weibull tables, shared by the code that reads them and the code in `tools/tables` that makes them.

A table has panels in the shape. Within one, a count below `FEW` has a cell of its own, and larger counts share cells
that each span a factor of `CELL_RATIO`. A cell has panels in the rate, and each of those holds one polynomial.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

_NEAR_ZERO = (0, 7e-5, 6e-4, 0.003, 0.012)
_BELOW_ONE = (0.04, 0.1, 0.18, 0.28, 0.4, 0.55, 0.7, 0.85)
_FROM_ONE = (1, 1.4, 2, 2.6, 3.3, 4.2, 5.3, 6.6, 8.1, 10, 13, 18, 25, 35, 50, 70, 100)
SHAPES = np.array(_NEAR_ZERO + _BELOW_ONE + _FROM_ONE)
# A panel's polynomials take log(shape + shift). Near 0 they must follow Γ(cn + 1), which has a pole at c = −1/n.
# A stationary window's follow 1/c as well.
SHAPE_SHIFTS = {
    kind: np.where(SHAPES[:-1] < below, 1e-5, 0.1)
    for kind, below in (("mass", 0.04), ("arrival", 0.04), ("stationary", 0.1))
}
MAX_SHAPE = 100.001  # so that 100 is inside, however it was rounded
MAX_COUNT = 100_000
FEW = 32
CELL_RATIO = 8


@dataclass(frozen=True)
class Layout:
    cells: int
    panels: int
    terms: tuple[int, int, int]  # in the count, the shape and the rate
    degree: int  # of all three together
    guide_terms: tuple[int, int]  # in the count and the shape, of the polynomials that place the panels

    @cached_property
    def exponents(self) -> np.ndarray:
        return np.array([powers for powers in product(*map(range, self.terms)) if sum(powers) <= self.degree])


SMALL = Layout(cells=FEW, panels=24, terms=(1, 11, 10), degree=11, guide_terms=(1, 3))
LARGE = Layout(cells=4, panels=32, terms=(12, 12, 10), degree=13, guide_terms=(5, 5))


class Surface(NamedTuple):
    """A table in the shape and one more variable."""

    name: str
    shapes: np.ndarray  # where its panels in the shape meet
    shifts: np.ndarray
    panels: int  # in the other variable


SURFACE_TERMS = 12
SURFACE_STEP = 2.0**-44
# The mean and variance. Above its last shape they ripple, and are sums over a few counts instead.
_MOMENT_SHAPES = np.concatenate([[0], np.geomspace(0.002, 1, 22), [1.2, 1.45, 1.75, 2.1, 2.5, 2.9, 3.3]])
MOMENTS = Surface("moments", _MOMENT_SHAPES, np.full(len(_MOMENT_SHAPES) - 1, 0.1), 40)
# Below this shape a stationary window almost never holds an event, and its tables are empty.
MIN_STATIONARY_SHAPE = _NEAR_ZERO[-1]
# The chance of no event in a stationary window.
NO_EVENT = Surface("no_event", np.geomspace(MIN_STATIONARY_SHAPE, MAX_SHAPE, 19), np.zeros(18), 64)


def shapes_in_panels(x: np.ndarray, breaks: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """[panel, point]: the shapes at the coordinates `x` in [−1, 1]."""
    lo, hi = (breaks[:-1] + shifts)[:, None], (breaks[1:] + shifts)[:, None]
    return np.sqrt(lo * hi) * (hi / lo) ** (x / 2) - shifts[:, None]


def pack(integers: np.ndarray) -> np.ndarray:
    """Integers as planes of bytes with the sign in the lowest bit, which compress several times better."""
    folded = ((integers << 1) ^ (integers >> 63)).astype("<i8")
    return np.ascontiguousarray(np.moveaxis(folded[..., None].view(np.uint8), -1, 0))


def unpack(planes: np.ndarray) -> np.ndarray:
    folded = np.ascontiguousarray(np.moveaxis(planes, 0, -1)).view("<i8")[..., 0]
    return (folded >> 1) ^ -(folded & 1)
