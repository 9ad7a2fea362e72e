"""Gaps of any law. The location is log(λt), since the rate divides every gap; the extras are the gap law's own."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jwc._kernels.convolution import Gaps, convolve, convolved_moments
from jwc._kernels.rowwise import UNSPLIT, rowwise
from jwc._kernels.special import log1mexp

from .base import STATIC, Job, Law, pytree

MAX_COUNT = 1000
_FINEST = 9

# From the logarithms of some times and the parameters, to log S(t) and log(t f(t)).
GapFunction = Callable[..., tuple[Array, Array]]


def _by_differences(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(log_t, *parameters)`, differentiated to any order by fourth-order central differences."""
    wrapped = jax.custom_jvp(function)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple:
        value = wrapped(*primals)
        change = jax.tree.map(jnp.zeros_like, value)
        for i, tangent in enumerate(tangents):
            if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                continue
            step = 5e-4 * (1 if i == 0 else lax.stop_gradient(jnp.where(primals[i] == 0, 1, abs(primals[i]))))

            def moved(steps: Array, i: int = i, step: Any = step) -> Any:
                return wrapped(*primals[:i], primals[i] + steps * step, *primals[i + 1 :])

            around = jax.vmap(moved)(jnp.array([-2, -1, 1, 2], primals[i].dtype))
            slope = jax.tree.map(lambda y, step=step: (y[0] - y[3] + 8 * (y[2] - y[1])) / (12 * step), around)
            change = jax.tree.map(lambda total, s, tangent=tangent: total + s * tangent, change, slope)
        return value, change

    return wrapped


@dataclass(frozen=True)
class FromSurvival:
    """A `GapFunction` from a user's `log_survival(t, *parameters)`."""

    log_survival: Callable[..., Array]

    def _direct(self, log_t: Array, *parameters: Array) -> tuple[Array, Array]:
        def of_log(log_t: Array) -> Array:
            return jnp.asarray(self.log_survival(jnp.exp(log_t), *parameters), log_t.dtype)

        def usable(value: Array, slope: Array) -> Array:
            return jnp.isfinite(value) & (slope < -(float(jnp.finfo(log_t.dtype).tiny) ** 0.45)) & (slope > -jnp.inf)

        # Where the function underflows, it is evaluated somewhere harmless, so that its derivatives stay finite.
        raw, raw_slope = lax.stop_gradient(jax.jvp(of_log, [lax.stop_gradient(log_t)], [jnp.ones_like(log_t)]))
        ok = usable(raw, raw_slope)
        harmless = lax.stop_gradient(log_t).ravel()[ok.ravel().argmax()]
        value, slope = jax.jvp(of_log, [jnp.where(ok, log_t, harmless)], [jnp.ones_like(log_t)])
        floor = jnp.where(jnp.isnan(raw) | (raw > 1e-9), jnp.nan, -1e6).astype(log_t.dtype)
        log_density = value + jnp.log(-jnp.where(ok, slope, -1))
        return jnp.where(ok, value, jnp.maximum(raw, floor)), jnp.where(ok, log_density, floor)

    def __call__(self, log_t: Array, *parameters: Array) -> tuple[Array, Array]:
        smooth = _twice_differentiable(self, len(parameters))
        return (self._direct if smooth else _by_differences(self._direct))(log_t, *parameters)


@cache
def _twice_differentiable(gaps: FromSurvival, parameters: int) -> bool:
    """JAX has only one derivative of some special functions, such as `gammaincc` in its shape."""
    try:
        jax.eval_shape(jax.jacfwd(jax.jacfwd(lambda x: gaps._direct(*x))), jnp.ones(parameters + 1))
    except (NotImplementedError, ValueError):
        return False
    return True


def _bound(law: "RenewalLaw", extras: tuple[Array, ...]) -> Gaps:
    if any(extra.size > 1 for extra in extras):
        raise ValueError("the parameters of a gap law must be scalars: use jax.vmap to vary them")
    return lambda log_t: law.gaps(log_t, *(extra.reshape(()) for extra in extras))


def _convolved(kind: str, law: "RenewalLaw", count: Array, location: Array, *extras: Array) -> Array:
    return convolve(_bound(law, extras), kind, lax.stop_gradient(count), location, law.size, law.resolution)


def _moments(law: "RenewalLaw", location: Array, *extras: Array) -> tuple[Array, Array]:
    return convolved_moments(_bound(law, extras), location, 4 * MAX_COUNT, law.resolution)


_log_mass, _log_reach, _log_cdf = (
    rowwise(partial(_convolved, kind), block=UNSPLIT, loops=True) for kind in ("mass", "reach", "cdf")
)
_mean_and_variance = rowwise(_moments, block=UNSPLIT, loops=True)


@pytree
class RenewalLaw(Law):
    gaps: GapFunction = field(metadata=STATIC)
    size: int = field(default=MAX_COUNT + 2, metadata=STATIC)
    resolution: int = field(default=1, metadata=STATIC)

    @property
    def batched(self) -> bool:
        return True

    @property
    def max_count(self) -> float:
        return MAX_COUNT

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        few = max_count is not None and max_count < 127 and "sample" not in jobs
        return replace(self, size=128 if few else MAX_COUNT + 2)

    def finer(self) -> Law | None:
        return replace(self, resolution=3 * self.resolution) if self.resolution < _FINEST else None

    def log_mass(self, count: Array, location: Array, *extras: Array) -> Array:
        return _log_mass(self, count, location, *extras)

    def log_reach(self, count: Array, location: Array, *extras: Array) -> Array:
        return _log_reach(self, count, location, *extras)

    def log_tails(self, count: Array, location: Array, *extras: Array) -> tuple[Array, Array]:
        below, above = _log_cdf(self, count, location, *extras), self.log_reach(count + 1, location, *extras)
        lower = below < -0.7
        smaller = jnp.where(lower, below, above)
        return jnp.where(lower, below, log1mexp(smaller)), jnp.where(lower, log1mexp(smaller), above)

    def moments(self, location: Array, *extras: Array) -> tuple[Array, Array]:
        return _mean_and_variance(self, location, *extras)
