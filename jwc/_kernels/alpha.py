"""The α series of Adrian, Bradlow, Fader and McShane, as the paper has it.

    P(n) = Σ_{j≥n} (−1)^{j+n} z^j α_j^n / Γ(cj+1)
    α_j^0 = Γ(cj+1) / Γ(j+1),    α_j^{n+1} = Σ_{m=n}^{j−1} α_m^n α_{j−m}^0

With a gamma frailty, z^j becomes (z/r)^j Γ(r+j)/Γ(r). The sum alternates, so each comes with a bound on its error.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jwc._programs.arrays import varying

from .special import log_gamma


@partial(jax.jit, static_argnames=("size", "counts", "at_least"))
def alpha_table(shape: Array, size: int, counts: int | None = None, at_least: bool = False) -> Array:
    """[j, n] = log α_j^n, for j < size and n < counts, and −inf above the diagonal.

    With `at_least` the recursion starts from α_j^0 = [j = 0], and the series is then that of P(N ≥ n).
    """
    index = jnp.arange(size)
    j, m = index[:, None], index[None, :]
    order = index.astype(shape.dtype)
    first = log_gamma(shape * order + 1) - jnp.array([math.lgamma(j + 1) for j in range(size)], shape.dtype)
    lagged = first[abs(j - m)]

    def step(column: Array, n: Array) -> tuple[Array, Array]:
        # Empty sums stay finite until the end, since −inf would put NaN into the derivatives.
        used = ((n <= m) & (m < j)) | ((j <= n) & (m == 0))
        following = jax.nn.logsumexp(jnp.where(used, column[None, :] + lagged, -jnp.inf), axis=1)
        return jnp.where(index > n, following, 0), column

    start = jnp.where(index > 0, -1e30, 0).astype(shape.dtype) if at_least else first
    return jnp.where(j >= m[:, :counts], lax.scan(step, varying(start, shape), index[:counts])[1].T, -jnp.inf)


class Sum(NamedTuple):
    log_value: Array
    error: Array  # relative


def log_coefficients(shape: Array, spread: Array, size: int, counts: int, at_least: bool = False) -> Array:
    """[j, n]: the logarithm of the series' j-th term at z = 1, without its sign. `spread` is 1/√r, or 0."""
    j = jnp.arange(size, dtype=shape.dtype)
    # Γ(r+j) / (Γ(r) r^j) = Π_{i<j} (1 + i/r)
    frailty = jnp.cumsum(jnp.log1p(jnp.maximum(j - 1, 0) * spread * spread))
    return alpha_table(shape, size, counts, at_least) + (frailty - log_gamma(shape * j + 1))[:, None]


def series(coefficients: Array, shape: Array, count: Array, log_z: Array) -> Sum:
    """One row's sum.

    The terms are those of Taylor's series for an average of exp(−z S), with S > 0. So whether or not they shrink, the
    error of stopping is at most the first term left out, and the sum stops before its smallest.
    """
    size, counts = coefficients.shape
    j, n = jnp.arange(size), jnp.minimum(count, counts - 1).astype(jnp.int32)
    order = j.astype(log_z.dtype)
    log_terms = jnp.where(j >= n, coefficients[:, n], 0) + order * log_z
    lead = lax.stop_gradient(log_terms[n])
    stop = jnp.argmin(jnp.where(j > n, lax.stop_gradient(log_terms), jnp.inf))
    terms = jnp.exp(jnp.where((j >= n) & (j < stop), log_terms - lead, -jnp.inf))
    total = jnp.where((j + n) % 2 == 0, terms, -terms).sum()
    # Each term's logarithm is a sum of large numbers, and carries their rounding. Those roundings are independent, and
    # add in squares. Against exact arithmetic, errors stay below half of this bound.
    sizes = (
        8 * jnp.minimum(n, 4)
        + 2
        + order * (1 + abs(log_z))
        + 2 * abs(lax.lgamma(shape * order + 1))
        + lax.lgamma(order + 1)
    )
    cancellation = jnp.finfo(log_z.dtype).eps * jnp.linalg.norm(lax.stop_gradient(terms * sizes))
    error = (cancellation + jnp.exp(log_terms[stop] - lead)) / total
    usable = (total > 0) & (count < counts) & (error < jnp.inf)
    return Sum(jnp.log(jnp.where(usable, total, 1)) + lead, lax.stop_gradient(jnp.where(usable, error, jnp.inf)))
