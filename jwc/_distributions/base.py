"""The methods that all distributions share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jwc._checks import warn, whole_if_close
from jwc._laws.aged import aged
from jwc._laws.base import Job, Law
from jwc._laws.empty import PossiblyEmpty
from jwc._programs.arrays import namespace
from jwc._programs.elementary import log

from . import methods
from .checks import AGE, CHANCE, FRAILTY, NOT_NEGATIVE, Range, as_numbers, as_shape, is_given, is_traced
from .parameters import Parameters
from .running import run

_UNLIMITED = "Poisson, NegativeBinomial and GammaCount have no limit"


class Distribution(Parameters):
    """The number of events in a window. Instances are immutable pytrees, and their parameters broadcast.

    Methods work under `jit`, `vmap`, `grad` and `hessian`, in the precision of the parameters. Input that has no answer
    raises `ValueError` if it is concrete, and gives NaN if it is traced.
    """

    rate: Array
    time: Array
    age: Array | float = 0.0  # the time from the last event to the window's opening

    def _set(
        self, law: Law, settings: dict[str, Any], rate: Any, time: Any, age: Any = 0.0, /, **others: tuple[Range, Any]
    ) -> None:
        if is_given(age):
            if settings.get("method") == "series":
                raise ValueError('method="series" is for a window that starts a fresh gap, and takes no age=')
            law, others = aged(law), others | {"age": (AGE, age)}
        self._hold(law, settings, rate=(NOT_NEGATIVE, rate), **others, time=(NOT_NEGATIVE, time))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_settings" in state:
            self.__dict__.update(state)
        else:
            from jwc._regression import distribution_arguments

            self.__init__(**distribution_arguments(state))  # type: ignore[misc]

    @property
    def _whole_law(self) -> Law:
        """That for which `_arguments` are."""
        return PossiblyEmpty(self._law)

    def _arguments(self) -> methods.Arguments:
        rules = [rule for _, rule in self._rules]
        valid, (rate, *others, time) = self._harmless()
        xp, law = namespace(rate), self._law
        extras = [
            x**-0.5 if rule == FRAILTY else x / xp.where(time > 0, time, 1) if rule == AGE else x
            for x, rule in zip(others, rules[1:-1], strict=True)
        ]
        location = law.location(log(xp.where(rate > 0, rate, 1)), xp.log(xp.where(time > 0, time, 1)), *extras)
        no_rate = (rate == 0) & (time > 0) & law.linear_at_zero
        events = xp.where(no_rate, rate, 0) * xp.exp(xp.where(no_rate, location, 0))
        return methods.Arguments(valid, location, (*extras, ((time == 0) | (rate == 0)).astype(events.dtype), events))

    def _run(self, method: Any, job: Job, what: str, argument: Any = None, max_count: float | None = None) -> Array:
        result = run(method, job, self, argument, max_count, what in ("pmf", "cdf", "sf"))
        if result is not None:
            return result
        limit, reason = self._whole_law.max_count, self._whole_law.refusal
        if limit < np.inf and what in ("ppf", "sample"):
            reason = f"the result would pass its limit of {limit:,}. {_UNLIMITED}"
        raise ValueError(f"{type(self).__name__}.{what} has no accurate answer for these parameters: {reason}")

    def _warn_of_float32(self, largest: float) -> None:
        shape, limit = getattr(self, "shape", 1), self._law.float32_counts
        if limit < 1e4 and not is_traced(shape) and np.max(np.asarray(shape), initial=0) > 10:
            limit /= 10
        if largest > limit and jnp.result_type(float, *jax.tree.leaves(self)) != jnp.float64:
            warn(
                f"in float32, {type(self).__name__}'s log-probabilities can be off by 0.01 to 1 or more at counts "
                f'above {limit:,.0f}. For float64, call jax.config.update("jax_enable_x64", True) and pass float64 '
                "parameters",
                UserWarning,
            )

    def _at_counts(self, method: Any, job: Job, what: str, count: Any) -> Array:
        if is_traced(count):
            return self._run(method, job, what, jnp.asarray(count))
        if isinstance(count, Array) and len(count.devices()) > 1:
            numbers: Any = count
            largest = float(jnp.where(jnp.isfinite(count), count, 0).max(initial=0))
        else:
            given = as_numbers("count", count)
            numbers = (whole_if_close(given) if given.dtype.kind == "f" else given).astype(float)
            largest = float(numbers[np.isfinite(numbers)].max(initial=0))
        if largest > self._law.max_count:
            raise ValueError(
                f"{type(self).__name__} takes counts up to {self._law.max_count:,}, not {largest:,.15g}. {_UNLIMITED}"
            )
        self._warn_of_float32(largest)
        return self._run(method, job, what, numbers, largest)

    def logpmf(self, n: ArrayLike) -> Array:
        """log P(N = n), which is −inf for a negative or fractional n."""
        return self._at_counts(methods.log_mass, "mass", "logpmf", n)

    def _logpmf_below(self, n: Array, size: int | None) -> Array:
        """For traced counts that are known to be below `size`."""
        return self._run(methods.log_mass, "mass", "logpmf", n, size and size - 1)

    def pmf(self, n: ArrayLike) -> Array:
        """P(N = n)"""
        return self._at_counts(methods.log_mass, "mass", "pmf", n)

    def logcdf(self, n: ArrayLike) -> Array:
        """log P(N ≤ n)"""
        return self._at_counts(methods.log_cdf, "tails", "logcdf", n)

    def cdf(self, n: ArrayLike) -> Array:
        """P(N ≤ n)"""
        return self._at_counts(methods.log_cdf, "tails", "cdf", n)

    def logsf(self, n: ArrayLike) -> Array:
        """log P(N > n)"""
        return self._at_counts(methods.log_sf, "tails", "logsf", n)

    def sf(self, n: ArrayLike) -> Array:
        """P(N > n)"""
        return self._at_counts(methods.log_sf, "tails", "sf", n)

    def ppf(self, q: ArrayLike) -> Array:
        """The least n with P(N ≤ n) ≥ q, as a float. As in SciPy, it is −1 at q = 0 and inf at q = 1."""
        return self._run(methods.quantile, "tails", "ppf", CHANCE.checked("q", q))

    def mean(self) -> Array:
        """E[N]"""
        return self._run(methods.mean, "moments", "mean")

    def var(self) -> Array:
        """Var[N]"""
        return self._run(methods.variance, "moments", "var")

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Integer draws of shape `sample_shape` + the parameters' shape. A traced draw with no answer is −1."""
        return self._run(methods.Draws(as_shape(sample_shape)), "sample", "sample", key)
