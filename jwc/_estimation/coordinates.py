"""The map between the optimiser's θ and the parameters as reported."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jwc._estimation.data.survey import Basis
from jwc._families import effects
from jwc._families.links import IDENTITY, Link
from jwc._families.model import Model
from jwc._likelihoods.independent import coefficient_scale

_RUNAWAY = 1e-6  # a parameter whose far limit is 0 has run away below this
_NEAR = 1e-4  # to a far limit, which is then tried in the parameter's place
_NO_EFFECT = 1e-3  # a standard deviation on the log-rate, at which a column of a Cholesky factor is on its boundary


class Block(NamedTuple):
    name: str
    link: Link
    basis: Basis | None
    theta: slice
    reported: slice

    def nears_far_limit(self, theta: np.ndarray) -> np.ndarray:
        if self.link.far is None:
            return np.zeros(theta.shape[:-1], bool)
        return self.link.distance(theta[..., self.theta.start]) < _NEAR


@dataclass(frozen=True)
class Coordinates:
    model: Model
    bases: tuple[Basis | None, ...]  # for the rate, then each of the model's parameters
    pivot: float | None
    held: dict[int, float] = field(default_factory=dict)  # coordinates that never move, and their values

    @cached_property
    def blocks(self) -> list[Block]:
        names = ["rate", *(parameter.name for parameter in self.model.parameters)]
        blocks, inner, outer = [], 0, 0
        for name, link, basis in zip(names, (IDENTITY, *self.model.links), self.bases, strict=True):
            reported, moved = (1, 1) if basis is None else basis.matrix.shape
            blocks.append(Block(name, link, basis, slice(inner, inner + moved), slice(outer, outer + reported)))
            inner, outer = inner + moved, outer + reported
        return blocks

    @property
    def size(self) -> int:
        return self.blocks[-1].theta.stop

    @property
    def matrices(self) -> list[np.ndarray | None]:
        return [None if basis is None else basis.matrix for basis in self.bases]

    def scale(self, theta: np.ndarray) -> np.ndarray | float:
        """What the rate's coefficients are multiplied by."""
        shape = self.blocks[-1 if self.pivot is None else 1]
        return (
            1.0 if self.pivot is None else coefficient_scale(self.pivot, shape.link.argument(theta[..., shape.theta]))
        )

    def factored(self, theta: np.ndarray) -> np.ndarray:
        """As `report`, but with the Cholesky factors of any random effects."""
        with np.errstate(all="ignore"):
            parts = [
                b.link.value(theta[..., b.theta]) if b.basis is None else theta[..., b.theta] @ b.basis.matrix.T
                for b in self.blocks
            ]
        return np.concatenate([parts[0] * self.scale(theta), *parts[1:]], axis=-1)

    def report(self, theta: np.ndarray) -> np.ndarray:
        """Along the last axis. An aliased column's coefficient is 0."""
        return effects.reported(self.model.effects, self.factored(theta))

    def theta_of(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `factored`."""
        theta = np.empty(self.size)
        for b in reversed(self.blocks):
            own = values[b.reported] / (self.scale(theta) if b.name == "rate" else 1)
            if b.basis is None:
                theta[b.theta] = b.link.inverse(own)
            else:
                lengths = np.maximum(np.linalg.norm(b.basis.matrix, axis=1), 1e-300)
                theta[b.theta] = np.linalg.lstsq(b.basis.matrix / lengths[:, None], own / lengths, rcond=0)[0]
        return self.snapped(self.holding(theta))

    def jacobian(self, theta: np.ndarray, factored: bool = False) -> np.ndarray:
        """[reported, θ], by a complex step. The row of a parameter that is held or on its boundary is 0."""
        slopes = (self.factored if factored else self.report)(theta + 1e-30j * np.eye(len(theta))).imag.T * 1e30
        at_limits = self.boundary(theta).keys() - {block.link.partner for block in self.blocks}
        for block in self.blocks:
            if block.basis is None and (block.name in at_limits or block.theta.start in self.held):
                slopes[block.reported] = slopes[:, block.theta] = 0
        slopes[[] if factored else list(self._effects_at_limits(theta))] = 0
        return slopes

    def _effects_at_limits(self, theta: np.ndarray) -> dict[int, tuple[str, str]]:
        return effects.limits(self.model.effects, self.factored(theta)) if self.model.effects else {}

    @property
    def scalars(self) -> list[Block]:
        """The parameters that have no design and are free to move."""
        return [block for block in self.blocks if block.basis is None and block.theta.start not in self.held]

    def boundary(self, theta: np.ndarray) -> dict[str, str]:
        """Each parameter that is at a limit, and that limit."""
        found = {b.name: str(b.link.boundary) for b in self.scalars if b.link.boundary and theta[b.theta.start] == 0}
        for far in (block for block in self.scalars if block.link.is_far(theta[block.theta.start])):
            both = [block for block in self.scalars if block.name in (far.name, far.link.partner)]
            # A partner that has not followed has run the other way, and that is no boundary.
            if all(far.link.distance(theta[block.theta.start]) < _NEAR for block in both):
                found |= {block.name: str(far.link.far_limit) for block in both}
        return found | dict(self._effects_at_limits(theta).values())

    @property
    def bound(self) -> np.ndarray:
        bound = np.full(self.size, np.inf)
        for block in self.scalars:
            if block.link.far_limit == "0":
                bound[block.theta] = block.link.inverse(np.float64(_RUNAWAY))
        return bound

    @property
    def edge(self) -> np.ndarray:
        edge = np.full(self.size, np.inf)
        for block, parameter in zip(self.blocks[1:], self.model.parameters, strict=True):
            if block.basis is None and parameter.largest is not None:
                edge[block.theta] = block.link.inverse(np.float64(parameter.largest))
        return edge

    def with_value(self, theta: np.ndarray, block: Block, value: float) -> np.ndarray:
        """θ with a parameter that has a far limit moved to `value`, and its partner moved in proportion."""
        theta, partner = theta.copy(), next(other for other in self.blocks if other.name == block.link.partner)
        constant = 1.0 if partner.basis is None else partner.basis.constant
        theta[..., partner.theta] += constant * np.log(value / block.link.value(theta[..., block.theta]))
        theta[..., block.theta] = block.link.inverse(np.float64(value))
        return self.holding(theta)

    def snapped(self, theta: np.ndarray) -> np.ndarray:
        theta = theta.copy()
        for block in self.scalars:
            theta[..., block.theta] *= abs(theta[..., block.theta]) > block.link.snap
        for block in (block for block in self.blocks if block.name in self.model.loadings):
            theta[..., block.theta] *= abs(theta[..., block.theta]).max(axis=-1, keepdims=True) > _NO_EFFECT
        return theta

    def off_boundary(self, theta: np.ndarray, distance: float) -> np.ndarray:
        """A start from which the optimiser can leave a boundary as well as return to it."""
        theta = theta.copy()
        for block in self.scalars:
            if block.link.boundary:
                theta[..., block.theta] = np.where(abs(own := theta[..., block.theta]) < distance / 4, distance, own)
            if (is_far := block.nears_far_limit(theta)).any() and distance:
                moved = self.with_value(theta, block, distance / 10 if block.link.far_limit == "0" else 10 / distance)
                theta = np.where(is_far[..., None], moved, theta)
        return theta

    def holding(self, theta: np.ndarray) -> np.ndarray:
        theta = theta.copy()
        theta[..., list(self.held)] = list(self.held.values())
        return theta

    def free(self, held: Collection[str] = ()) -> np.ndarray:
        """The projector onto the directions that move, if these parameters are held too."""
        moves = np.ones(self.size)
        moves[list(self.held)] = 0
        for block in self.blocks:
            moves[block.theta] *= block.name not in held
        return np.diag(moves)
