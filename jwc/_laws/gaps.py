"""Gap laws at rate 1. Each takes log t and its parameters, and gives log S(t) and log(t f(t))."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jwc._kernels.gamma import log_gamma_tails
from jwc._kernels.special import HALF_LOG_TWO_PI, exp_remainder, log_gamma, stirling_error
from jwc._programs.arrays import Values, broadcast, loop, namespace, on_host
from jwc._programs.elementary import log
from jwc._programs.rowwise import Rowwise
from jwc._programs.values import Alike

GapFunction = Callable[..., tuple[Array, Array]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gaps:
    """A `GapFunction` that takes the host's arrays and jets too."""

    function: GapFunction = field(metadata={"static": True})
    # log(t h(t)), for a law whose survival can be so small that the ratio of f to S has no digits left.
    log_hazard: Callable[..., Array] | None = field(default=None, metadata={"static": True})

    def __call__(self, log_t: Values, *parameters: Values) -> tuple[Values, Values]:
        return _OF_GAPS(self, log_t, *parameters)

    def log_time_with(self, log_survival: Alike, *parameters: Values) -> Alike:
        """The inverse of the first result."""
        if self.function in (exponential, weibull):
            return namespace(log_survival).log(-log_survival) / (parameters[0] if parameters else 1)
        function: Any = self if on_host(log_survival) else self.function
        return log_time_with(lambda x: function(x, *parameters)[0], log_survival)


def log_time_with(
    log_survival: Callable[[Any], Values], wanted: Alike, ends: tuple[float, float] | None = None
) -> Alike:
    """The logarithms of the times at which a function of those falls to the values `wanted`, by halving a range."""
    lo, hi = ends or ((-200.0, 100.0) if wanted.dtype == jnp.float64 else (-80.0, 40.0))

    def halve(state: tuple) -> tuple:
        below, width = state
        return below + width * (log_survival(below + width) > wanted), width / 2

    return loop(lambda state: state[1] > (hi - lo) / 2**42.5, halve, (0 * wanted + lo, (hi - lo) / 2), wanted)[0]


def _of_gaps(gaps: Gaps, log_t: Array, *parameters: Array) -> tuple[Array, Array]:
    return gaps.function(broadcast(log_t, *parameters)[0], *parameters)


_OF_GAPS = Rowwise(_of_gaps, block=512, constants=0)


def exponential(log_t: Array) -> tuple[Array, Array]:
    return -jnp.exp(log_t), log_t - jnp.exp(log_t)


def weibull(log_t: Array, shape: Array) -> tuple[Array, Array]:
    hazard = jnp.exp(shape * log_t)
    return -hazard, log(shape) + shape * log_t - hazard


def weibull_hazard(log_t: Array, shape: Array) -> Array:
    return log(shape) + shape * log_t


def gamma(log_t: Array, shape: Array) -> tuple[Array, Array]:
    log_survival = log_gamma_tails(jnp.broadcast_to(shape, log_t.shape), log_t)[1]
    return log_survival, shape * log_t - jnp.exp(log_t) - log_gamma(shape)


def lognormal(log_t: Array, sigma: Array) -> tuple[Array, Array]:
    """log t is normal, with mean 0 and standard deviation `sigma`."""
    x = log_t / sigma
    return log_ndtr(-x, series_order=8 if x.dtype == jnp.float64 else 3), -x * x / 2 - jnp.log(sigma) - HALF_LOG_TWO_PI


def burr(log_t: Array, shape: Array, spread: Array) -> tuple[Array, Array]:
    """S(t) = (1 + t^c / k)^−k with k = 1 / spread², which is the Weibull law at spread = 0."""
    power, v = shape * log_t, spread * spread + 1e-100 if log_t.dtype == jnp.float64 else spread * spread + 1e-15
    grown = jax.nn.softplus(power + jnp.log(v))
    small = grown < 1e-3
    y = jnp.exp(jnp.where(small, power, 0))
    # The quotient's derivatives in v cancel near v = 0, and the series' do not.
    series = y * (1 - y * v * (1 / 2 - y * v * (1 / 3 - y * v * (1 / 4 - y * v / 5))))
    hazard = jnp.where(small, series, grown / jnp.where(small, 1, v))
    return -hazard, jnp.log(shape) + power - hazard * (1 + v)


def generalised_gamma(log_t: Array, sigma: Array, q: Array) -> tuple[Array, Array]:
    """Prentice's form: t^(q/σ) is Gamma(1/q², 1/q²). It is the Weibull law at q = 1, gamma at q = σ, lognormal at 0."""
    x = log_t / sigma
    w = jnp.minimum(q * x, 80)
    log_density = -x * x * exp_remainder(w) - stirling_error(q * q) - HALF_LOG_TWO_PI
    # Near q = 0 the incomplete gamma function's arguments are huge, and Temme's expansion about the normal takes over.
    near = abs(q) < 2e-3
    safe_q = jnp.where(near, 1, q)
    log_p, log_q = log_gamma_tails(
        jnp.broadcast_to(safe_q**-2, x.shape), jnp.where(near, 0, w) - 2 * jnp.log(abs(safe_q))
    )
    root = jnp.where(near, x * jnp.sqrt(2 * exp_remainder(w)), 0)
    eta = q * root
    normal = lognormal(root, jnp.ones_like(sigma))
    correction = (
        q * (-1 / 3 + eta / 12 - 2 * eta**2 / 135 + eta**3 / 864 - q * q / 540) * jnp.exp(normal[1] - normal[0])
    )
    temme = normal[0] + jnp.log1p(correction)
    return jnp.where(near, temme, jnp.where(q > 0, log_q, log_p)), log_density - jnp.log(sigma)
