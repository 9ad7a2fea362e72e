"""Averages over a gamma frailty with mean 1.

The frailty enters through its standard deviation, `spread` = 1/√r, and its logarithm is written w = spread · x. The
density of x tends to the standard normal as r → ∞, so everything here is smooth, and even, at spread = 0.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .quadrature import NODES, leading, log_integral
from .special import HALF_LOG_TWO_PI, exp_remainder, stirling_error

_DEPTH = 27.0  # the integrand is dropped where it is e^-27 of its peak
_KNEE = 6.0  # and sampled more thinly, on the left, where it is below e^-6


def positive_spread(spread: Array) -> Array:
    """|spread|, moved off 0 by less than any result can show, with its derivative kept."""
    return jnp.where(spread < 0, -spread, spread) + float(jnp.finfo(spread.dtype).tiny) ** 0.3


def log_frailty(x: Array, spread: Array) -> Array:
    """The log-density of x."""
    return -x * x * exp_remainder(spread * x) - (HALF_LOG_TWO_PI + stirling_error(spread * spread))


def bracket(spread: Array, least_power: Array, most_power: Array, log_least: Array, log_most: Array) -> tuple:
    """Bounds in x on the frailty's density times f, where d log f / dw = power − rate · e^w.

    The power and the logarithm of the rate may vary, within the given bounds. Beyond the modes of the two extreme cases
    the integrand falls at least as fast as a gamma density.
    """
    v, log_v = spread * spread, 2 * jnp.log(spread)
    lo = (jnp.log1p(least_power * v) - jax.nn.softplus(log_most + log_v)) / spread
    hi = (jnp.log1p(most_power * v) - jax.nn.softplus(log_least + log_v)) / spread
    left, right = _DEPTH / (1 + least_power * v), _DEPTH / (1 + most_power * v)
    return lo - jnp.sqrt(2 * left) - left * spread, hi + jnp.log1p(spread * jnp.sqrt(2 * right) + right * v) / spread


def narrow(log_integrand: Callable[[Array], Array], lo: Array, hi: Array, nodes: int = NODES) -> tuple:
    """Shrink [lo, hi] to where the integrand matters. Returns the new ends, and the knee between them."""
    grid = leading(np.linspace(0, 1, nodes), lo)
    eps = jnp.finfo(lo.dtype).eps

    def shrink(state: tuple) -> tuple:
        lo, hi, _, rounds, _ = state
        x = lo + (hi - lo) * grid
        values = log_integrand(x)
        peak, step = values.max(axis=0), (hi - lo) / (nodes - 1)
        depth = peak - values - 100 * eps * abs(peak)
        first, knee = (jnp.where(depth > level, hi, x).min(axis=0) - step for level in (_DEPTH, _KNEE))
        first, last = jnp.maximum(first, lo), jnp.minimum(jnp.where(depth > _DEPTH, lo, x).max(axis=0) + step, hi)
        return first, last, jnp.maximum(knee, first), rounds + 1, (last - first < 0.4 * (hi - lo)).any()

    return lax.while_loop(lambda state: state[4] & (state[3] < 40), shrink, (lo, hi, lo, 0, True))[:3]


def stretch(share: Array, lo: Array, hi: Array, knee: Array) -> tuple[Array, Array]:
    """x for `share` in [0, 1], and its Jacobian: even steps above the knee, and growing ones in the long left tail."""
    even = jnp.minimum(hi - lo, 1.5 * (hi - knee))
    extra = (hi - lo - even) * share**7
    return hi - share * (even + extra), even + 8 * extra


def log_average(
    log_f: Callable[..., Array], parameters: tuple[Array, ...], spread: Array, bounds: tuple[Array, ...]
) -> Array:
    """log E[f], where `log_f(w, *parameters)` takes the frailty's logarithm, and `bounds` are those of `bracket`."""
    spread = positive_spread(spread)

    def log_integrand(x: Array, spread: Array, parameters: tuple[Array, ...]) -> Array:
        return log_f(spread * x, *parameters) + log_frailty(x, spread)

    still = lax.stop_gradient((spread, parameters))
    rows = jnp.broadcast_shapes(*(x.shape for x in (spread, *parameters, *bounds)))
    lo, hi = (jnp.broadcast_to(end, rows) for end in bracket(still[0], *lax.stop_gradient(bounds)))
    # An integrand narrower than the rounding of its place is still given a width.
    margin = 100 * jnp.finfo(lo.dtype).eps * abs(lo)
    ends = narrow(lambda x: log_integrand(x, *still), lo - margin, hi + margin)

    def mapped(share: Array) -> Array:
        x, jacobian = stretch(share, *ends)
        return log_integrand(x, spread, parameters) + jnp.log(jacobian)

    return log_integral(mapped, lo)


def sample_log_frailty(key: Array, spread: Array, size: tuple[int, ...]) -> tuple[Array, Array]:
    """A fresh key, and draws of w."""
    key, gamma_key, normal_key = jax.random.split(key, 3)
    spread = jnp.broadcast_to(abs(spread), size)
    # The gamma sampler's acceptance test is lost in rounding at such r, and there the skew is too small to see.
    normal = spread < jnp.finfo(spread.dtype).eps ** 0.3
    r = jnp.where(normal, 1, spread) ** -2
    exact = jax.random.loggamma(gamma_key, r, dtype=spread.dtype) - jnp.log(r)
    x = jax.random.normal(normal_key, size, spread.dtype)
    return key, jnp.where(normal, 3 * jnp.log1p(spread * (x - spread / 3) / 3), exact)
