"""Nodes across a window, for densities that may be singular at both of its edges."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jwc._programs.chebyshev import nodes, to_chebyshev
from jwc._programs.values import Values

_STRETCH = 1.5  # a node's logit is this times the sinh of its place
_STENCIL = 10  # nodes, between which a logarithm is interpolated


class WindowNodes(NamedTuple):
    share: Values  # x, of the window. The nodes are symmetric, so 1 − x is x reversed.
    log_weight: Values
    # [i · size + j, node]: takes the logarithm of a function at the nodes to that at (1 − x_i) · x_j.
    to_products: Values
    # Chebyshev's nodes in (0, 1), and what takes values at those to coefficients.
    far: Values
    to_series: Values


def _interpolation(places: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """[wanted, place], from the nearest few of some evenly spaced places. Beyond them it is constant."""
    position = np.clip((wanted - places[0]) / (places[1] - places[0]), 0, len(places) - 1)
    first = np.clip(np.floor(position).astype(int) + 1 - _STENCIL // 2, 0, len(places) - _STENCIL)
    matrix = np.zeros((len(wanted), len(places)))
    for k in range(_STENCIL):
        factors = [(position - first - other) / (k - other) for other in range(_STENCIL) if other != k]
        matrix[np.arange(len(wanted)), first + k] = np.prod(factors, axis=0)
    return matrix


@lru_cache(maxsize=12)
def window_nodes(size: int, depth: float, room: int) -> WindowNodes:
    """The trapezoid rule, with its ends at e^−depth of the window from each edge.

    Nodes with no weight fill the `room`, so that rules of several sizes can share a program.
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
    return WindowNodes(share, log_weight, matrix, (1 + nodes(room)) / 2, to_chebyshev(nodes(room)))
