"""The map between the optimiser's θ and the parameters as reported."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jwc._families.links import IDENTITY, Link
from jwc._families.model import Model
from jwc._likelihoods.independent import coefficient_scale

from .survey import Basis


class Block(NamedTuple):
    name: str
    link: Link
    basis: Basis | None
    theta: slice
    reported: slice


@dataclass(frozen=True)
class Coordinates:
    model: Model
    bases: tuple[Basis | None, ...]  # for the rate, then each of the model's parameters
    pivot: float | None

    def blocks(self) -> Iterator[Block]:
        names = ["rate", *(parameter.name for parameter in self.model.parameters)]
        inner = outer = 0
        for name, link, basis in zip(names, (IDENTITY, *self.model.links), self.bases, strict=True):
            reported, moved = (1, 1) if basis is None else basis.matrix.shape
            yield Block(name, link, basis, slice(inner, inner + moved), slice(outer, outer + reported))
            inner, outer = inner + moved, outer + reported

    @property
    def matrices(self) -> list[np.ndarray | None]:
        return [None if basis is None else basis.matrix for basis in self.bases]

    def scale(self, theta: np.ndarray) -> np.ndarray | float:
        """What the rate's coefficients are multiplied by."""
        if self.pivot is None:
            return 1.0
        shape = list(self.blocks())[1]
        return coefficient_scale(self.pivot, shape.link.argument(theta[..., shape.theta]))

    def report(self, theta: np.ndarray) -> np.ndarray:
        """Along the last axis. An aliased column's coefficient is 0."""
        with np.errstate(all="ignore"):
            parts = [
                b.link.value(theta[..., b.theta]) if b.basis is None else theta[..., b.theta] @ b.basis.matrix.T
                for b in self.blocks()
            ]
        return np.concatenate([parts[0] * self.scale(theta), *parts[1:]], axis=-1)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        """[reported, θ], by a complex step. The row of a parameter on its boundary is 0."""
        slopes = self.report(theta + 1e-30j * np.eye(len(theta))).imag.T * 1e30
        for block in self.on_boundary(theta):
            slopes[block.reported] = slopes[:, block.theta] = 0
        return slopes

    def bounded(self) -> list[Block]:
        return [block for block in self.blocks() if block.basis is None and block.link.boundary]

    def on_boundary(self, theta: np.ndarray) -> list[Block]:
        return [block for block in self.bounded() if theta[block.theta.start] == 0]

    def snapped(self, theta: np.ndarray) -> np.ndarray:
        theta = theta.copy()
        for block in self.bounded():
            theta[..., block.theta] *= abs(theta[..., block.theta]) > block.link.snap
        return theta

    def off_boundary(self, theta: np.ndarray, distance: float) -> np.ndarray:
        """A start from which the optimiser can leave a boundary as well as return to it."""
        theta = theta.copy()
        for block in self.bounded():
            if abs(theta[block.theta.start]) < distance / 4:
                theta[block.theta] = distance
        return theta

    def free(self, held: Collection[str] = ()) -> np.ndarray:
        """The projector onto the directions that move."""
        moves = []
        for block in self.blocks():
            rank = 0 if block.name in held else 1 if block.basis is None else block.basis.rank
            moves.append(np.arange(block.theta.stop - block.theta.start) < rank)
        return np.diag(np.concatenate(moves).astype(float))
