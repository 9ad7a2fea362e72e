"""The methods that all distributions share."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial, reduce
from operator import and_
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jwc._kernels.elementary import log
from jwc._kernels.rate_grid import from_grid
from jwc._kernels.rowwise import UNSPLIT, rowwise
from jwc._laws.base import Job, Law

from .checks import POSITIVE, TIME, Range, as_numbers, is_traced

_BLOCK = 2048
_UNLIMITED = "Poisson, NegativeBinomial and GammaCount have no limit"


class Distribution:
    """The number of events in a window. Instances are immutable pytrees, and their parameters broadcast.

    Methods work under `jit`, `vmap`, `grad` and `hessian`, in the precision of the parameters. Input that has no answer
    raises `ValueError` if it is concrete, and gives NaN if it is traced.
    """

    rate: Array
    time: Array
    _law: Law
    _rules: tuple[tuple[str, Range], ...]  # for the rate, then the law's extras, then the time

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _set(self, law: Law, rate: Any, time: Any, /, **others: tuple[Range, Any]) -> None:
        given = {"rate": (POSITIVE, rate), **others, "time": (TIME, time)}
        arrays = {name: rule.checked(name, value) for name, (rule, value) in given.items()}
        try:
            jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ValueError(f"the parameters' shapes do not broadcast: {shapes}") from None
        self.__dict__.update(arrays, _law=law, _rules=tuple((name, rule) for name, (rule, _) in given.items()))

    def _flatten(self) -> tuple[list[tuple[Any, Array]], tuple]:
        rules = self._rules
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name, _ in rules], (self._law, rules)

    @classmethod
    def _unflatten(cls, fixed: tuple, values: Iterable[Array]) -> Self:
        self = object.__new__(cls)
        self.__dict__.update(zip(dict(fixed[1]), values, strict=True), _law=fixed[0], _rules=fixed[1])
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key.name}={value}' for key, value in self._flatten()[0])})"

    def _extras(self, *values: Array) -> tuple[Array, ...]:
        """The law's extras, from the parameters between rate and time."""
        return values

    def _arguments(self, law: Law, dtype: Any) -> tuple[Array, Array, Array, tuple[Array, ...]]:
        """Where the parameters are valid, where the window is empty, the location and the extras.

        Bad values are replaced before any arithmetic, so that they put no NaN into the gradients of other rows.
        """
        values = [jnp.asarray(getattr(self, name), dtype) for name, _ in self._rules]
        good = [rule.holds(value) for (_, rule), value in zip(self._rules, values, strict=True)]
        rate, *others, time = (jnp.where(ok, value, 1) for ok, value in zip(good, values, strict=True))
        rank = max(value.ndim for value in values)
        log_rate, log_time, empty, *extras = (
            _raised(x, rank) if x.ndim else x
            for x in (log(rate), jnp.log(jnp.where(time > 0, time, 1)), time == 0, *self._extras(*others))
        )
        valid = reduce(and_, jnp.broadcast_arrays(*good))
        return valid, empty, jnp.broadcast_to(law.location(log_rate, log_time, *extras), valid.shape), tuple(extras)

    def _run(self, kernel: Any, job: Job, what: str, argument: Any = None, max_count: float | None = None) -> Any:
        dtype = jnp.result_type(float, *jax.tree.leaves(self))
        dtype = jnp.promote_types(dtype, jnp.float32)
        law: Law | None = self._law
        while law is not None:
            result, lost = kernel(self, law.loaded({job}, max_count, dtype), np.zeros((), dtype), argument)
            if is_traced(lost) or not lost:
                return result
            law = law.finer()
        limit = self._law.max_count
        reason = "they are too far outside its domain"
        if limit < np.inf and what in ("ppf", "sample"):
            reason = f"the result would pass its limit of {limit:,}. {_UNLIMITED}"
        raise ValueError(f"{type(self).__name__}.{what} has no accurate answer for these parameters: {reason}")

    def _at_counts(self, kernel: Any, job: Job, what: str, count: Any) -> Any:
        if is_traced(count):
            return self._run(kernel, job, what, jnp.asarray(count))
        numbers = as_numbers("count", count).astype(float)
        largest = numbers[np.isfinite(numbers)].max(initial=0)
        if largest > self._law.max_count:
            raise ValueError(
                f"{type(self).__name__} takes counts up to {self._law.max_count:,}, not {largest:,.0f}. {_UNLIMITED}"
            )
        return self._run(kernel, job, what, numbers, largest)

    def logpmf(self, n: ArrayLike) -> Array:
        """log P(N = n), which is −inf for a negative or fractional n."""
        return self._at_counts(_log_mass, "mass", "logpmf", n)

    def _logpmf_below(self, n: Array, size: int | None) -> Array:
        """For traced counts that are known to be below `size`."""
        return self._run(_log_mass, "mass", "logpmf", n, size and size - 1)

    def pmf(self, n: ArrayLike) -> Array:
        """P(N = n)"""
        return jnp.exp(self.logpmf(n))

    def logcdf(self, n: ArrayLike) -> Array:
        """log P(N ≤ n)"""
        return self._at_counts(_log_tails, "tails", "logcdf", n)[0]

    def cdf(self, n: ArrayLike) -> Array:
        """P(N ≤ n)"""
        return jnp.exp(self.logcdf(n))

    def logsf(self, n: ArrayLike) -> Array:
        """log P(N > n)"""
        return self._at_counts(_log_tails, "tails", "logsf", n)[1]

    def sf(self, n: ArrayLike) -> Array:
        """P(N > n)"""
        return jnp.exp(self.logsf(n))

    def ppf(self, q: ArrayLike) -> Array:
        """The least n with P(N ≤ n) ≥ q, as a float. As in SciPy, it is −1 at q = 0 and inf at q = 1."""
        return self._run(_quantile, "tails", "ppf", Range("between 0 and 1", 0, 1, (True, True)).checked("q", q))

    def mean(self) -> Array:
        """E[N]"""
        return self._run(_mean, "moments", "mean")

    def var(self) -> Array:
        """Var[N]"""
        return self._run(_variance, "moments", "var")

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Integer draws of shape `sample_shape` + the parameters' shape. A traced draw with no answer is −1."""
        size = tuple(np.atleast_1d(sample_shape).astype(int).tolist())
        return self._run(partial(_sample, size=size), "sample", "sample", key)


def _raised(x: Array, rank: int) -> Array:
    return lax.expand_dims(x, range(rank - x.ndim))


def _choose(value: Array, *cases: tuple[Array, Any]) -> Array:
    """`value`, overridden by each (condition, replacement) in turn."""
    for condition, replacement in cases:
        value = jnp.where(_raised(condition, value.ndim), jnp.asarray(replacement, value.dtype), value)
    return value


def _answer(value: Array, unanswerable: Array, *cases: tuple[Array, Any]) -> tuple[Array, Array]:
    """The result, and whether the law itself failed anywhere."""
    value = _choose(value, *cases)
    return _choose(value, (unanswerable, jnp.nan)), jnp.isnan(_choose(value, (unanswerable, 0))).any()


def _either(*flags: Array) -> Array:
    return reduce(jnp.logical_or, jnp.broadcast_arrays(*flags))


def _mass_of_rows(structure: Any, law: Law, count: Array, *values: Array) -> Array:
    """+inf stands for a row that has no answer, and NaN for a failure of the law."""
    count = count.astype(values[0].dtype)
    valid, empty, location, extras = structure.unflatten(values)._arguments(law, count.dtype)
    possible = (count >= 0) & (count == jnp.floor(count)) & (count < jnp.inf)
    beyond = possible & (count > law.max_count)
    value = law.log_mass(jnp.where(possible & ~beyond, count, 0), location, *extras)
    impossible = _either(~possible, reduce(and_, jnp.broadcast_arrays(empty, count > 0)))
    return _choose(value, (empty, 0), (impossible, -jnp.inf), (_either(~valid, beyond, jnp.isnan(count)), jnp.inf))


@cache
def _mass_in_blocks(structure: Any, block: int, gridded: bool) -> Callable[..., Array]:
    # The checks run in the same blocks as the law, since each pass over a long array costs as much as a lookup.
    return rowwise(partial(_mass_of_rows, structure), block=block, loops=True, shortcut=from_grid if gridded else None)


@jax.jit
def _log_mass(self: Distribution, law: Law, like: Array, count: Array) -> tuple[Array, Array]:
    values, structure = jax.tree.flatten(self)
    arguments = lax.stop_gradient(count), *(jnp.asarray(x, like.dtype) for x in values)
    value = _mass_in_blocks(structure, UNSPLIT if law.batched else _BLOCK, law.gridded)(law, *arguments)
    return value + jnp.where(value == jnp.inf, jnp.nan, 0).astype(value.dtype), jnp.isnan(value).any()


@jax.jit
def _log_tails(self: Distribution, law: Law, like: Array, count: Array) -> tuple[tuple[Array, Array], Array]:
    valid, empty, location, extras = self._arguments(law, like.dtype)
    count = lax.stop_gradient(jnp.floor(count.astype(like.dtype)))
    inside = (count >= 0) & (count <= min(law.max_count, float(jnp.finfo(like.dtype).max)))
    below, above = law.log_tails(jnp.where(inside, count, 0), location, *extras)
    unanswerable = _either(~valid, ~inside & ~(count < 0) & (count != jnp.inf))
    all_, none = _either(empty, count == jnp.inf), count < 0
    below, lost = _answer(below, unanswerable, (all_, 0), (none, -jnp.inf))
    return (below, _answer(above, unanswerable, (all_, -jnp.inf), (none, 0))[0]), lost


@jax.jit
def _quantile(self: Distribution, law: Law, like: Array, level: Array) -> tuple[Array, Array]:
    valid, empty, location, extras = self._arguments(law, like.dtype)
    level = level.astype(like.dtype)
    value = law.quantile(jnp.where((level > 0) & (level < 1), level, 0.5), location, *extras)
    unanswerable = _either(~valid, ~((level >= 0) & (level <= 1)))
    return _answer(value, unanswerable, (level == 1, jnp.inf), (empty, 0), (level == 0, -1))


def _moment(order: int, self: Distribution, law: Law, like: Array, _: None) -> tuple[Array, Array]:
    valid, empty, location, extras = self._arguments(law, like.dtype)
    return _answer(law.moments(location, *extras)[order], ~valid, (empty, 0))


_mean, _variance = jax.jit(partial(_moment, 0)), jax.jit(partial(_moment, 1))


@partial(jax.jit, static_argnames="size")
def _sample(self: Distribution, law: Law, like: Array, key: Array, size: tuple[int, ...]) -> tuple[Array, Array]:
    valid, empty, location, extras = lax.stop_gradient(self._arguments(law, like.dtype))
    location = jnp.broadcast_to(location, size + location.shape)
    value = law.sample(key, location, *extras) if location.size else location
    value, lost = _answer(jnp.where(value > jnp.iinfo(jnp.result_type(int)).max, jnp.nan, value), ~valid, (empty, 0))
    return jnp.where(jnp.isnan(value), -1, value).astype(int), lost
