"""A short rule for an integrand that is close to a gamma density, as a frailty's posterior is.

In w = spread · (x − mode) such an integrand is exp(−κ (e^w − 1 − w)) times a slowly varying factor. Temme's variable η,
with η² / 2 = e^w − 1 − w, makes the first part exactly normal, so a Gauss–Hermite rule needs few nodes. The rule sees
only the peak that it is centred on.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.hermite_e import hermegauss, hermevander

from .quadrature import leading
from .special import exp_remainder, log1p_ratio

_SIZE = 20
_NODES, _WEIGHTS = hermegauss(_SIZE)
# The two highest orthonormal polynomials that the nodes resolve. The rule's error is the coefficient of twice their
# degree, and so about the square of theirs.
_HIGHEST = (hermevander(_NODES, _SIZE - 1) / np.sqrt([float(math.factorial(k)) for k in range(_SIZE)])).T[-2:]
_RESOLVED = 4e-4


def _peak(log_integrand: Callable[[Array], Array], spread: Array, like: Array) -> tuple[Array, Array]:
    """The mode and the curvature there, by steps that each fit a gamma density and move to its mode."""
    ones = jnp.ones_like(like)

    def slope_at(x: Array) -> Array:
        return jax.jvp(lambda x: log_integrand(x[None])[0], (x,), (ones,))[1]

    def move(state: tuple) -> tuple:
        x, _, steps, _ = state
        slope, bend = jax.jvp(slope_at, (x,), (ones,))
        growth = jnp.maximum(-slope * spread / bend, -0.99)
        step, curvature = -slope / bend * log1p_ratio(growth), -bend * (1 + growth)
        return x + step, curvature, steps + 1, (step * step * curvature > 0.1).any()

    return lax.while_loop(lambda state: state[3] & (state[2] < 12), move, (0 * ones, ones, 0, True))[:2]


def _from_temme(eta: Array) -> tuple[Array, Array]:
    """w / η and dw / dη, by Newton's method on w / η, which is 1 at η = 0."""

    def improve(_: int, ratio: Array) -> Array:
        remainder = exp_remainder(ratio * eta)
        share = ratio * jnp.sqrt(2 * remainder)
        return ratio - (share - 1) * share / (ratio * (1 + ratio * eta * remainder))

    growth = 1 + eta / 3
    ratio = lax.fori_loop(0, 5, improve, jnp.where(eta > 0, growth * log1p_ratio(eta * growth), 1 - eta / 4))
    return ratio, 1 / (ratio * (1 + ratio * eta * exp_remainder(ratio * eta)))


def hermite_nodes(log_integrand: Callable[[Array], Array], spread: Array, like: Array) -> tuple[Array, Array]:
    """[node, element of `like`]: the places x, and the logarithms of their weights."""
    mode, curvature = _peak(log_integrand, spread, like)
    width = lax.rsqrt(curvature)[None]
    normal = leading(_NODES, like) * width
    ratio, jacobian = _from_temme(normal * spread[None])
    return mode[None] + ratio * normal, jnp.log(width * jacobian) + leading(np.log(_WEIGHTS) + _NODES**2 / 2, like)


def hermite_error(shares: Array) -> Array:
    """Below 1 where the rule is right to about 1e-8, given each node's share of the integral."""
    return abs(jnp.matmul(_HIGHEST.astype(shares.dtype), shares, precision="highest")).sum(axis=0) / _RESOLVED
