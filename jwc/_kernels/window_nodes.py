"""Nodes across a window, for densities that may be singular at both of its edges."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_STRETCH = 1.5  # a node's logit is this times the sinh of its place
_STENCIL = 10  # nodes, between which a logarithm is interpolated


class WindowNodes(NamedTuple):
    log_share: Array  # of the window, x. The nodes are symmetric, so 1 − x is x reversed.
    log_weight: Array
    # [node, i · size + j]: takes the logarithm of a function at the nodes to that at (1 − x_i) · x_j.
    to_products: Array
    # [finer node, node]: interpolates an integrand's logarithm, which is smooth even where its peak is too narrow for
    # the nodes. None in a rule that adds up the nodes themselves.
    to_finer: Array | None


def _interpolation(size: int, position: Array) -> Array:
    """[position, node], from the nearest few of the nodes 0, 1, and so on. Beyond them it is constant."""
    position, others = jnp.clip(position, 0, size - 1)[:, None], np.arange(_STENCIL)
    first = jnp.clip(jnp.floor(position) + 1 - _STENCIL // 2, 0, size - _STENCIL)
    own = jnp.arange(size, dtype=position.dtype) - first
    factors = [jnp.where(own == other, 1, position - first - other) for other in others.tolist()]
    divisors = jnp.asarray([np.prod(k - others[others != k]) for k in others], position.dtype)
    return jnp.where((own >= 0) & (own < _STENCIL), math.prod(factors) / divisors[own.astype(jnp.int32)], 0)


def window_nodes(size: int, depth: Array, division: int = 1) -> WindowNodes:
    """The trapezoid rule, with its ends at e^−depth of the window from each edge.

    Sums are taken over `division` times as many nodes.
    """
    step = 2 * jnp.arcsinh(depth / _STRETCH) / (size - 1)
    places = (jnp.arange(size, dtype=depth.dtype) - (size - 1) / 2) * step
    log_share = -jnp.logaddexp(0, -_STRETCH * jnp.sinh(places))
    log_weight = log_share + log_share[::-1] + jnp.log(_STRETCH * jnp.cosh(places) * step)
    log_products = (log_share[::-1, None] + log_share).ravel()
    logits = log_products - jnp.log(-jnp.expm1(log_products))
    matrix = _interpolation(size, (jnp.arcsinh(logits / _STRETCH) - places[0]) / step)
    # Near its start a density is a power of the time. That power is read from the first two nodes, and kept exactly.
    missed = (log_products - (matrix * log_share).sum(axis=1)) / (log_share[1] - log_share[0])
    matrix += missed[:, None] * jnp.asarray(np.eye(size)[1] - np.eye(size)[0], depth.dtype)
    finer = jnp.arange((size - 1) * division, dtype=depth.dtype) / division
    return WindowNodes(log_share, log_weight, matrix.T, _interpolation(size, finer) if division > 1 else None)
