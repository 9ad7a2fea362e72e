"""A short rule for an integrand that is close to a gamma density, as a frailty's posterior is.

In w = spread · (x − mode) such an integrand is exp(−κ (e^w − 1 − w)) times a slowly varying factor. Temme's variable η,
with η² / 2 = e^w − 1 − w, makes the first part exactly normal, so a Gauss–Hermite rule needs few nodes. The rule sees
only the peak that it is centred on.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.hermite_e import hermegauss, hermevander

from jwc._programs.arrays import Values, leading, loop, namespace, patched, slope_and_bend
from jwc._programs.elementary import horner
from jwc._programs.rowwise import Rowwise

from .special import exp_remainder, log1p_ratio

SIZE, _FIXED, SHORTEST = 20, 14, 8
_RESOLVED = {SIZE: 4e-4, _FIXED: 2e-4, SHORTEST: 1e-4}
_SERIES, _SERIES_REACH = [1, -1 / 6, 1 / 36, -1 / 270, 1 / 4320, 1 / 17010, -139 / 5443200, 1 / 204120], 2.0


@cache
def _rule(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the two highest orthonormal polynomials that the nodes resolve.

    The rule's error is the coefficient of twice their degree, and so about the square of theirs.
    """
    nodes, weights = hermegauss(size)
    norms = np.sqrt([float(math.factorial(k)) for k in range(size)])
    return nodes, weights, (hermevander(nodes, size - 1) / norms).T[-2:]


def _peak(log_integrand: Callable[[Values], Values], spread: Values, most: int) -> tuple[Values, Values]:
    """The mode and the curvature there, by steps that each fit a gamma density and move to its mode."""
    xp = namespace(spread)

    def move(state: tuple) -> tuple:
        x, _, steps, _ = state
        slope, bend = slope_and_bend(lambda x: log_integrand(x[None])[0], x)
        growth = xp.maximum(-slope * spread / bend, -0.99)
        step, curvature = -slope / bend * log1p_ratio(growth), -bend * (1 + growth)
        return x + step, curvature, steps + 1, (step * step * curvature > 0.1).any()

    start = xp.zeros_like(spread), xp.ones_like(spread), 0, True
    return loop(lambda state: state[3] & (state[2] < most), move, start, spread)[:2]


def _from_temme(_: None, eta: Array) -> tuple[Array, Array]:
    """w / η and dw / dη, by Newton's method on w / η, which is 1 at η = 0."""

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        steps, ratio = state
        remainder = exp_remainder(ratio * eta)
        share = ratio * jnp.sqrt(2 * remainder)
        return steps + 1, ratio - (share - 1) * share / (ratio * (1 + ratio * eta * remainder))

    growth = 1 + eta / 3
    guess = jnp.where(eta > 0, growth * log1p_ratio(eta * growth), 1 - eta / 4)
    ratio = loop(lambda state: state[0] < 5, improve, (0, guess), eta)[1]
    return ratio, 1 / (ratio * (1 + ratio * eta * exp_remainder(ratio * eta)))


_FROM_TEMME = Rowwise(_from_temme)


def _mapped(eta: Values) -> tuple[Values, Values]:
    """`_from_temme`, by its series where that is close: with its own Jacobian, any smooth map is exact."""
    series = horner(_SERIES, eta), horner([(k + 1) * term for k, term in enumerate(_SERIES)], eta)
    return patched(series, abs(eta[-1]) > _SERIES_REACH, partial(_FROM_TEMME, None), eta)


def fixed_nodes(like: Values) -> tuple[Values, Values]:
    """`hermite_nodes`, for an integrand that is nearly the standard normal density."""
    nodes, weights, _ = _rule(_FIXED)
    return leading(nodes, like), leading(np.log(weights) + nodes**2 / 2, like)


def hermite_nodes(log_integrand: Callable[[Values], Values], spread: Values, size: int = SIZE) -> tuple[Values, Values]:
    """[node, element of `spread`]: the places x, and the logarithms of their weights."""
    # The shortest rule passes its check only where the integrand is so near to a gamma density that one move finds it.
    mode, curvature = _peak(log_integrand, spread, 1 if size == SHORTEST else 12)
    return nodes_around(mode, curvature, spread, size)


def nodes_around(mode: Values, curvature: Values, spread: Values, size: int) -> tuple[Values, Values]:
    """`hermite_nodes`, for a peak that is known."""
    (nodes, weights, _), width = _rule(size), curvature[None] ** -0.5
    normal = leading(nodes, spread) * width
    ratio, jacobian = _mapped(normal * spread[None])
    log_weights = namespace(spread).log(width * jacobian) + leading(np.log(weights) + nodes**2 / 2, spread)
    return mode[None] + ratio * normal, log_weights


def last_coefficients(shares: Values) -> Any:
    """Their size, given each node's share of the integral. The rule's error is about its square."""
    coefficients = ((leading(polynomial, shares[0]) * shares).sum(axis=0) for polynomial in _rule(len(shares))[2])
    return sum(map(abs, coefficients))


def hermite_error(shares: Values) -> Any:
    """Below 1 where the rule is right to about 1e-8."""
    return last_coefficients(shares) / _RESOLVED[len(shares)]
