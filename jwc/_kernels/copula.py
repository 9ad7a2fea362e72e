"""The mass that a Frank copula gives to a rectangle, with no cancellation and no seam at independence."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._programs.arrays import Values, namespace

from .special import exp_remainder, log1p_over


def log_frank_rectangle(u: Array, log_p: Array, v: Array, log_q: Array, dependence: Array) -> Array:
    """log P(u < U ≤ u + p, v < V ≤ v + q).

    With g(x) = (1 − e^−κx)/κ and N(u, v) = g(1) − κ g(u) g(v), the copula is −log(N / g(1))/κ. The four logarithms
    join into one log1p, whose argument is a product in which p and q keep their relative accuracy.
    """
    u, log_p, v, log_q, k = jnp.broadcast_arrays(u, log_p, v, log_q, dependence)
    p, q = jnp.exp(log_p), jnp.exp(log_q)
    positive = k >= 0
    # Like terms are stacked, and then summed. Written out, their second derivatives run a hundred times slower.
    corner_u = jnp.stack([u, u + p])
    corner_v = jnp.stack([jnp.where(positive, v, v + q), jnp.where(positive, v + q, v)])

    def slope(x: Array) -> Array:  # g(x) / x
        return 1 - k * x * exp_remainder(-k * x)

    # N at two corners, each as a sum of two positive terms.
    sides = jnp.stack([corner_v, 1 - corner_v])
    corners = (jnp.exp(-k * jnp.stack([corner_u, corner_v])) * sides * slope(sides)).sum(axis=0)
    log_slopes = jnp.log(slope(jnp.stack([jnp.ones_like(k), p, q]))).sum(axis=0)
    density = jnp.exp(log_slopes - k * (u + v) - jnp.log(corners).sum(axis=0))
    return log_p + log_q + jnp.log(log1p_over(density, jnp.where(positive, k, -k) * p * q))


def frank_partner(first: Values, uniform: Values, dependence: Values) -> Values:
    """The second uniform of a pair, by inverting its law given the first."""
    xp, independent = namespace(first), abs(dependence) < np.finfo(first.dtype).eps ** 0.57
    own, other = xp.log1p(-uniform) - dependence * first, xp.log(uniform)
    second = (xp.logaddexp(own, other) - xp.logaddexp(own, other - dependence)) / xp.where(independent, 1, dependence)
    return xp.where(independent, uniform, second)
