"""Chebyshev interpolation."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebvander


def nodes(count: int) -> np.ndarray:
    return -np.cos(np.pi * (np.arange(count) + 0.5) / count)


def to_chebyshev(points: np.ndarray) -> np.ndarray:
    """The matrix that takes values at `points` to Chebyshev coefficients."""
    return np.linalg.inv(chebvander(points, len(points) - 1))


def monomials_of(terms: int) -> np.ndarray:
    """[k, p] is the coefficient of x^p in the Chebyshev polynomial T_k."""
    matrix = np.eye(terms)
    for k in range(2, terms):
        matrix[k] = 2 * np.roll(matrix[k - 1], 1) - matrix[k - 2]
    return matrix


def evaluated(coefficients: Array, x: Array) -> Array:
    """The series at each x in [−1, 1]."""
    angle = jnp.arccos(jnp.clip(x, jnp.finfo(x.dtype).eps * 8 - 1, 1 - jnp.finfo(x.dtype).eps * 8))
    return (coefficients[:, None] * jnp.cos(jnp.arange(len(coefficients), dtype=x.dtype)[:, None] * angle)).sum(axis=0)
