"""The curvature I + A'WA of normal effects, where a row of A holds a data row's loadings at its levels.

The largest factor's levels do not touch each other, so their small blocks are eliminated. The rest is dense.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

_SLAB = 2**22  # values of the inverse that are held at a time


class Layout:
    """Where the effects stand: those of the largest factor first, level by level, and then the others."""

    def __init__(self, levels: Sequence[np.ndarray], factors: Sequence[int]) -> None:
        """For each loading: the rows' levels, numbered from 0, and its factor."""
        sizes = [int(own.max()) + 1 for own in levels]
        largest = max(factors, key=lambda f: sum(n for n, own in zip(sizes, factors, strict=True) if own == f))
        self.inner = [i for i, factor in enumerate(factors) if factor == largest]
        self.outer = [i for i, factor in enumerate(factors) if factor != largest]
        self.level, self.blocks = levels[self.inner[0]], sizes[self.inner[0]]
        self.split = self.size = self.blocks * len(self.inner)
        self.places = np.empty((len(levels), len(self.level)), np.int64)  # [loading, row]
        for within, i in enumerate(self.inner):
            self.places[i] = self.level * len(self.inner) + within
        for i in self.outer:
            self.places[i], self.size = self.size + levels[i], self.size + sizes[i]

    def to_rows(self, loadings: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return (loadings * effects[self.places]).sum(axis=0)

    def to_effects(self, loadings: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.places.ravel(), (loadings * values).ravel(), self.size)

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries that join the largest factor to the others, in a CSR matrix: the entry of each pair of
        loadings in each row, each entry's column, and where each row of the matrix starts."""
        width = self.size - self.split
        keys = np.array([self.places[i] * width + self.places[j] - self.split for i, j in self.mixed_pairs])
        known, entry = np.unique(keys, return_inverse=True)
        return entry.reshape(keys.shape), known % width, np.searchsorted(known // width, np.arange(self.split + 1))

    @property
    def mixed_pairs(self) -> list[tuple[int, int]]:
        return list(product(self.inner, self.outer))


class EffectsMatrix:
    """Raises `LinAlgError` if it is not positive definite."""

    def __init__(self, layout: Layout, loadings: np.ndarray, weight: np.ndarray) -> None:
        from scipy.sparse import bsr_array, csr_array

        self.layout, self.loadings, terms, width = layout, loadings, len(layout.inner), layout.size - layout.split
        weighted = loadings * weight
        sums = [np.bincount(layout.level, weighted[i] * loadings[j]) for i, j in product(layout.inner, repeat=2)]
        blocks = np.transpose(sums).reshape(-1, terms, terms) + np.eye(terms)
        # Of each level of the largest factor, and of the rest.
        self.log_determinants = 2 * np.log(np.linalg.cholesky(blocks).diagonal(axis1=1, axis2=2)).sum(axis=1)
        self.log_rest, self._inverses = 0.0, np.linalg.inv(blocks)
        if not width:
            return
        entry, columns, starts = layout.links
        values = np.bincount(entry.ravel(), np.ravel([weighted[i] * loadings[j] for i, j in layout.mixed_pairs]))
        cross, order = csr_array((values, columns, starts), (layout.split, width)), np.arange(layout.blocks + 1)
        self._pulled: Any = bsr_array((self._inverses, order[:-1], order)).tocsr() @ cross
        is_dense = cross.nnz > 0.02 * layout.split * width
        taken = cross.toarray().T @ self._pulled.toarray() if is_dense else (cross.T @ self._pulled).toarray()
        rest = np.eye(width) - taken
        for i, j in product(layout.outer, repeat=2):
            np.add.at(rest, tuple(layout.places[[i, j]] - layout.split), weighted[i] * loadings[j])
        self._root = np.linalg.cholesky(rest)
        self.log_rest = 2 * np.log(self._root.diagonal()).sum()

    def solve(self, right: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve

        inner, outer = np.split(right, [self.layout.split])
        found = (self._inverses @ inner.reshape(self.layout.blocks, -1, 1)).ravel()
        if not len(outer):
            return found
        outer = cho_solve((self._root, True), outer - self._pulled.T @ inner, check_finite=False)
        return np.concatenate([found - self._pulled @ outer, outer])

    def covariances(self) -> np.ndarray:
        """[loading, row]: the row of A times the inverse, at each of the row's own effects."""
        from scipy.linalg import cho_solve

        layout, loadings, blocks = self.layout, self.loadings, self._inverses.copy()
        found, terms, width = np.zeros_like(loadings), len(layout.inner), layout.size - layout.split
        if width:
            rest = cho_solve((self._root, True), np.eye(width), check_finite=False)
            for i, j in product(layout.outer, repeat=2):
                found[i] += rest[tuple(layout.places[[i, j]] - layout.split)] * loadings[j]
            entry, columns, starts = layout.links
            cross, step = np.empty(len(columns)), max(_SLAB // (width * terms), 1)
            for lo in range(0, layout.blocks, step):
                own = starts[lo * terms : (lo + step) * terms + 1]
                pulled = self._pulled[lo * terms : (lo + step) * terms]
                slab, entries = pulled @ rest, slice(own[0], own[-1])
                cross[entries] = -slab[np.arange(len(slab)).repeat(np.diff(own)), columns[entries]]
                blocks[lo : lo + step] += slab.reshape(-1, terms, width) @ pulled.toarray().reshape(-1, terms, width).mT
            for (i, j), own in zip(layout.mixed_pairs, entry, strict=True):
                found[i] += cross[own] * loadings[j]
                found[j] += cross[own] * loadings[i]
        for (a, i), (b, j) in product(enumerate(layout.inner), repeat=2):
            found[i] += blocks[layout.level, a, b] * loadings[j]
        return found
