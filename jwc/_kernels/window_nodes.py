"""Nodes across a window, for densities that may be singular at both of its edges."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jwc._programs.chebyshev import nodes, to_chebyshev
from jwc._programs.values import Values

_STRETCH = 1.5  # a node's logit is this times the sinh of its place
_STENCIL = 10  # nodes, between which a logarithm is interpolated


class Finer(NamedTuple):
    """Interpolates an integrand's logarithm, which is smooth even where its peak is too narrow for the nodes."""

    neighbours: Values  # [interval, k]: the nodes around it
    weights: Values  # [interval, finer node, k]


class WindowNodes(NamedTuple):
    share: Values  # x, of the window. The nodes are symmetric, so 1 − x is x reversed.
    log_weight: Values
    # [i · size + j, node]: takes the logarithm of a function at the nodes to that at (1 − x_i) · x_j.
    to_products: Values
    # Chebyshev's nodes in (0, 1), and what takes values at those to coefficients.
    far: Values
    to_series: Values
    finer: Finer | None  # None in a rule that adds up the nodes themselves


def _interpolation(places: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """[wanted, place], from the nearest few of some evenly spaced places. Beyond them it is constant."""
    position = np.clip((wanted - places[0]) / (places[1] - places[0]), 0, len(places) - 1)
    first = np.clip(np.floor(position).astype(int) + 1 - _STENCIL // 2, 0, len(places) - _STENCIL)
    matrix = np.zeros((len(wanted), len(places)))
    for k in range(_STENCIL):
        factors = [(position - first - other) / (k - other) for other in range(_STENCIL) if other != k]
        matrix[np.arange(len(wanted)), first + k] = np.prod(factors, axis=0)
    return matrix


def _finer(size: int, spare: int, division: int) -> Finer:
    """The intervals among the `spare` nodes at each end read only the first node, which has no weight."""
    starts = np.arange(size - 1)
    matrix = _interpolation(np.arange(size), np.arange((size - 1) * division) / division)
    neighbours = np.clip(starts + 1 - _STENCIL // 2, 0, size - _STENCIL)[:, None] + np.arange(_STENCIL)
    weights = np.take_along_axis(matrix.reshape(size - 1, division, size), neighbours[:, None], axis=2)
    ends = (spare, spare), (0, 0)
    return Finer(np.pad(neighbours + spare, ends), np.pad(weights, (*ends, (0, 0)), constant_values=1 / _STENCIL))


@lru_cache(maxsize=12)
def window_nodes(size: int, depth: float, room: int, division: int = 1) -> WindowNodes:
    """The trapezoid rule, with its ends at e^−depth of the window from each edge.

    Nodes with no weight fill the `room`, so that rules of several sizes can share a program. Sums are taken over
    `division` times as many nodes.
    """
    places = np.linspace(-1, 1, size) * np.arcsinh(depth / _STRETCH)
    log_share = -np.logaddexp(0, -_STRETCH * np.sinh(places))
    log_weight = log_share + log_share[::-1] + np.log(_STRETCH * np.cosh(places) * (places[1] - places[0]))
    log_products = (log_share[::-1, None] + log_share).ravel()
    matrix = _interpolation(places, np.arcsinh((log_products - np.log(-np.expm1(log_products))) / _STRETCH))
    # Near its start a density is a power of the time. That power is read from the first two nodes, and kept exactly.
    missed = (log_products - matrix @ log_share) / (log_share[1] - log_share[0])
    matrix[:, :2] += missed[:, None] * [-1, 1]
    spare = (room - size) // 2
    share, log_weight = (
        np.pad(x, spare, constant_values=fill) for x, fill in ((np.exp(log_share), 0.5), (log_weight, -1e30))
    )
    matrix = np.pad(matrix.reshape(size, size, size), spare).reshape(-1, room)
    finer = _finer(size, spare, division) if division > 1 else None
    return WindowNodes(share, log_weight, matrix, (1 + nodes(room)) / 2, to_chebyshev(nodes(room)), finer)
