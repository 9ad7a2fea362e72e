"""The mass that a Frank copula gives to a rectangle, with no cancellation and no seam at independence."""

import jax.numpy as jnp
from jax import Array

from .special import exp_remainder, log1p_over


def log_frank_rectangle(u: Array, log_p: Array, v: Array, log_q: Array, dependence: Array) -> Array:
    """log P(u < U ≤ u + p, v < V ≤ v + q).

    With g(x) = (1 − e^−κx)/κ and N(u, v) = g(1) − κ g(u) g(v), the copula is −log(N / g(1))/κ. The four logarithms
    join into one log1p, whose argument is a product in which p and q keep their relative accuracy.
    """
    k = dependence

    def slope(x: Array) -> Array:  # g(x) / x
        return 1 - k * x * exp_remainder(-k * x)

    def corner(u: Array, v: Array) -> Array:  # N, as a sum of positive terms
        return jnp.exp(-k * u) * v * slope(v) + jnp.exp(-k * v) * (1 - v) * slope(1 - v)

    p, q = jnp.exp(log_p), jnp.exp(log_q)
    positive = k >= 0
    corners = corner(u, jnp.where(positive, v, v + q)) * corner(u + p, jnp.where(positive, v + q, v))
    density = slope(jnp.ones_like(k)) * jnp.exp(-k * (u + v)) * slope(p) * slope(q) / corners
    return log_p + log_q + jnp.log(log1p_over(density, jnp.where(positive, k, -k) * p * q))
