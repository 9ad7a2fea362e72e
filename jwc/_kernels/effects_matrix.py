"""The curvature I + A'WA of normal effects, where a row of A holds a data row's loadings at its levels.

The largest factor's levels do not touch each other, so their small blocks are eliminated. The rest falls into sets
that no row connects, and is dense within each. Crossed factors make one set, and nested ones one for each outer level.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

_SLAB = 2**22  # values of the inverse that are held at a time


class Sets(NamedTuple):
    """Of the effects outside the largest factor. Their matrix is held as [effect, a place within its own set]."""

    within: np.ndarray  # each effect's place
    by_size: list[np.ndarray]  # [set, place]: the effects of all the sets of one size

    @property
    def widest(self) -> int:
        return self.by_size[-1].shape[1]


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

    @cached_property
    def sets(self) -> Sets:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        (_, columns, starts), width = self.links, self.size - self.split
        # Each effect is joined to the first that its level of the largest factor touches.
        edges = starts[:: len(self.inner)]
        graph = csr_array(
            (np.ones(len(columns)), (columns[edges[:-1]].repeat(np.diff(edges)), columns)), (width, width)
        )
        number = connected_components(graph, directed=False)[1]
        sizes = np.bincount(number)[number]
        order, (distinct, members) = np.lexsort((number, sizes)), np.unique(sizes, return_counts=True)
        by_size = [
            own.reshape(-1, size) for own, size in zip(np.split(order, np.cumsum(members)), distinct, strict=False)
        ]
        within = np.empty(width, int)
        for own in by_size:
            within[own] = np.arange(own.shape[1])
        return Sets(within, by_size)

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
        sets, pulled = layout.sets, self._pulled
        self._packed: Any = csr_array(
            (pulled.data, sets.within[pulled.indices], pulled.indptr), (layout.split, sets.widest)
        )
        is_dense = cross.nnz > 0.02 * layout.split * width
        rest = -(cross.toarray().T @ self._packed.toarray() if is_dense else (cross.T @ self._packed).toarray())
        rest[np.arange(width), sets.within] += 1
        for i, j in product(layout.outer, repeat=2):
            np.add.at(rest, self._entries(i, j), weighted[i] * loadings[j])
        self._roots = [np.linalg.cholesky(rest[own, : own.shape[1]]) for own in sets.by_size]
        self.log_rest = 2 * sum(np.log(root.diagonal(axis1=1, axis2=2)).sum() for root in self._roots)

    def _entries(self, i: int, j: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each row joins two loadings outside the largest factor."""
        one, other = self.layout.places[[i, j]] - self.layout.split
        return one, self.layout.sets.within[other]

    def _solve_rest(self, right: np.ndarray) -> np.ndarray:
        """For [effect, column]."""
        from scipy.linalg import cho_solve

        found = np.empty_like(right)
        for own, root in zip(self.layout.sets.by_size, self._roots, strict=True):
            if len(own) == 1:
                found[own[0]] = cho_solve((root[0], True), right[own[0]], check_finite=False)
            else:
                found[own] = np.linalg.solve(root @ root.mT, right[own])
        return found

    def solve(self, right: np.ndarray) -> np.ndarray:
        inner, outer = np.split(right, [self.layout.split])
        found = (self._inverses @ inner.reshape(self.layout.blocks, -1, 1)).ravel()
        if not len(outer):
            return found
        outer = self._solve_rest((outer - self._pulled.T @ inner)[:, None])[:, 0]
        return np.concatenate([found - self._pulled @ outer, outer])

    def covariances(self) -> np.ndarray:
        """[loading, row]: the row of A times the inverse, at each of the row's own effects."""
        layout, loadings, blocks = self.layout, self.loadings, self._inverses.copy()
        found, terms = np.zeros_like(loadings), len(layout.inner)
        if layout.outer:
            within, width = layout.sets.within, layout.sets.widest
            rest = self._solve_rest(1.0 * (within[:, None] == np.arange(width)))
            for i, j in product(layout.outer, repeat=2):
                found[i] += rest[self._entries(i, j)] * loadings[j]
            entry, columns, starts = layout.links
            cross, step = np.empty(len(columns)), max(_SLAB // (width * terms), 1)
            for lo in range(0, layout.blocks, step):
                own, rows = starts[lo * terms : (lo + step) * terms + 1], slice(lo * terms, (lo + step) * terms)
                slab, entries = self._pulled[rows] @ rest, slice(own[0], own[-1])
                cross[entries] = -slab[np.arange(len(slab)).repeat(np.diff(own)), within[columns[entries]]]
                packed = self._packed[rows].toarray()
                blocks[lo : lo + step] += slab.reshape(-1, terms, width) @ packed.reshape(-1, terms, width).mT
            for (i, j), own in zip(layout.mixed_pairs, entry, strict=True):
                found[i] += cross[own] * loadings[j]
                found[j] += cross[own] * loadings[i]
        for (a, i), (b, j) in product(enumerate(layout.inner), repeat=2):
            found[i] += blocks[layout.level, a, b] * loadings[j]
        return found
