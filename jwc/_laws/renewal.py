"""Gaps of any law. The location is log(λt), since the rate divides every gap; the extras are the gap law's own."""

import hashlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._kernels.convolution import Gaps, convolve, convolved_moments, log_mean_gap
from jwc._programs.arrays import Values
from jwc._programs.rowwise import UNSPLIT, Rowwise

from . import gaps as gap_laws
from .base import STATIC, Job, Law, balanced, pytree
from .gaps import GapFunction

MAX_COUNT = 1000
_FINEST = 9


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
    parameters: int
    # Of what the function computes just now. It may read variables that change, and compiled code would not follow.
    fingerprint: str = ""

    def current(self) -> "FromSurvival":
        def with_slopes(*arguments: Array) -> Any:
            return jax.jvp(lambda t: self.log_survival(t, *arguments[1:]), arguments[:1], arguments[:1])

        traced = jax.make_jaxpr(with_slopes)(np.ones(2), *np.ones(self.parameters))
        constants = [id(x) if isinstance(x, jax.core.Tracer) else np.asarray(x).tobytes() for x in traced.consts]
        return replace(self, fingerprint=hashlib.sha256(repr((str(traced), constants)).encode()).hexdigest())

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
        smooth = _twice_differentiable(self)
        return (self._direct if smooth else _by_differences(self._direct))(log_t, *parameters)


@cache
def _twice_differentiable(gaps: FromSurvival) -> bool:
    """JAX has only one derivative of some special functions, such as `gammaincc` in its shape."""
    try:
        jax.eval_shape(jax.jacfwd(jax.jacfwd(lambda x: gaps._direct(*x))), jnp.ones(gaps.parameters + 1))
    except (NotImplementedError, ValueError):
        return False
    return True


def _bound(law: "RenewalLaw", extras: tuple[Array, ...]) -> Gaps:
    return lambda log_t: law.gaps(log_t, *(extra.reshape(()) for extra in extras))


def _convolved(kind: str, law: "RenewalLaw", count: Array, location: Array, *extras: Array) -> Array:
    return convolve(_bound(law, extras), kind, count, location, law.size, law.resolution, law.stationary)


def _moments(law: "RenewalLaw", location: Array, *extras: Array) -> tuple[Array, Array]:
    return convolved_moments(_bound(law, extras), location, 4 * MAX_COUNT, law.resolution)


def _log_mean_gap(law: "RenewalLaw", zero: Array, *extras: Array) -> Array:
    return zero + log_mean_gap(_bound(law, extras), zero)


_LOG_MASS, _LOG_REACH, _LOG_CDF = (
    Rowwise(partial(_convolved, kind), UNSPLIT, loops=True, scalars=2) for kind in ("mass", "reach", "cdf")
)
_MOMENTS, _LOG_MEAN_GAP = (Rowwise(f, UNSPLIT, loops=True, constants=0, scalars=1) for f in (_moments, _log_mean_gap))


@pytree
class RenewalLaw(Law):
    gaps: GapFunction = field(metadata=STATIC)
    size: int = field(default=MAX_COUNT + 2, metadata=STATIC)
    resolution: int = field(default=1, metadata=STATIC)
    stationary: bool = field(default=False, metadata=STATIC)  # of the probabilities, for `StationaryRenewal`

    scalar_extras, linear_at_zero, max_count = True, False, MAX_COUNT

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Self:
        few = max_count is not None and max_count < 127 and "sample" not in jobs
        gaps = self.gaps.current() if isinstance(self.gaps, FromSurvival) else self.gaps
        return replace(self, gaps=gaps, size=128 if few else MAX_COUNT + 2)

    def gap_law(self) -> gap_laws.Gaps:
        return gap_laws.Gaps(self.gaps)

    def finer(self) -> Law | None:
        return replace(self, resolution=3 * self.resolution) if self.resolution < _FINEST else None

    def log_mean_gap(self, zero: Values, *extras: Values) -> Values:
        return _LOG_MEAN_GAP(self, zero, *extras)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_MASS(self, count, location, *extras)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_REACH(self, count, location, *extras)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        return balanced(_LOG_CDF(self, count, location, *extras), self.log_reach(count + 1, location, *extras))

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        return _MOMENTS(self, location, *extras)
