"""The distributions, for NumPyro models.

`wrap` takes any of them. In the classes, the gaps' shape is called `concentration`, since `shape` is a method there.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.batch_util import promote_batch_shape
    from numpyro.distributions.util import promote_shapes, validate_sample
except ImportError as error:
    raise ImportError("jwc.numpyro needs NumPyro: install jwc with its `numpyro` extra") from error

from ._distributions import counts, renewal
from ._distributions.checks import AGE, is_traced
from ._distributions.parameters import Parameters
from ._distributions.units import OfHistories
from ._kernels.table_layout import MAX_SHAPE
from ._kernels.tables import size_for

__all__ = ["GammaCount", "NegativeBinomial", "StationaryCount", "WeibullCount", "WeibullGammaCount", "wrap"]


def wrap(
    distribution: Any, *, mask: ArrayLike | None = None, time: ArrayLike = 1.0, max_events: int | None = None
) -> Distribution:
    """Any jwc distribution, as one of NumPyro's. A unit's rows are its event, so a plate goes over the units.

    The value of an `EventHistory` is one array: along its last axis lie a unit's whole gaps, then 0 or NaN for any that
    it lacks, and last of all its open gap.

    Args:
        distribution: Of counts, or of whole units.
        mask: For ragged units, as in `logpmf`.
        time: The length of each record that an `EventHistory` draws.
        max_events: The room for whole gaps in such a draw. By default it is 100, and observed values may have any.
    """
    if not isinstance(distribution, Parameters):
        raise TypeError(f"wrap takes a jwc distribution, such as jwc.WeibullCount(2.0, 1.5), not {distribution!r}")
    if mask is not None and distribution._of_counts:
        raise ValueError("mask= is for the rows within units: for lone counts, use NumPyro's own mask")
    return _Wrapped(distribution, mask, time, max_events)


class _Wrapped(Distribution):
    """`scan` stacks every array along new axes in front. Methods are mapped over those, so no parameter needs to."""

    pytree_data_fields, pytree_aux_fields = ("_parts", "_scanned"), ("_rank", "_room")

    def __init__(self, distribution: Any, mask: Any, time: Any, max_events: int | None) -> None:
        batch, event = distribution._shape, () if distribution._of_counts else distribution._row_shape[-1:]
        if isinstance(distribution, OfHistories):
            batch, event = jnp.broadcast_shapes(batch, jnp.shape(time)), ((max_events or 0) + 1,)
        elif mask is not None:
            *batch, rows = jnp.broadcast_shapes((*batch, *event), jnp.shape(mask))
            event = (rows,)
        self._parts, self._scanned = (distribution, mask, time), np.zeros(())
        self._rank, self._room = len(batch), max_events or 100
        super().__init__(tuple(batch), event)

    @property
    def support(self) -> Any:
        each = constraints.nonnegative if isinstance(self._parts[0], OfHistories) else constraints.nonnegative_integer
        return constraints.independent(each, 1) if self.event_shape else each

    def _mapped(self, function: Callable[..., Array], argument: Any, rank: int) -> Array:
        """`function(distribution, mask, time, argument)`. The argument's last `rank` axes follow the scanned ones."""

        def over(sizes: tuple[int, ...], parts: tuple, argument: Any) -> Array:
            if not sizes:
                return function(*parts, argument)
            shape = jnp.broadcast_shapes(jnp.shape(argument), (*sizes, *[1] * rank))
            axis, inner = len(shape) - rank - len(sizes), partial(over, sizes[1:])
            if sizes[0] < shape[axis]:  # a plate's axis, along which the parameters are the same
                return inner(jax.tree.map(lambda x: x[0], parts), argument)
            return jax.vmap(inner, (0, axis), axis)(parts, jnp.broadcast_to(argument, shape))

        return over(jnp.shape(self._scanned), self._parts, argument)

    def log_prob(self, value: Any) -> Array:
        def of(distribution: Any, mask: Any, _: Any, value: Any) -> Array:
            if not isinstance(distribution, OfHistories):
                return distribution.logpmf(value) if mask is None else distribution.logpmf(value, mask)
            if isinstance(value, tuple):
                return distribution.logpdf(*value)
            lengths = value[..., :-1]
            return distribution.logpdf(lengths, value[..., -1], (abs(lengths) > 0) if mask is None else mask)

        return self._mapped(of, value, self._rank + self.event_dim)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        scanned = jnp.shape(self._scanned)
        units = *sample_shape, *self.batch_shape[len(self.batch_shape) - self._rank :]

        def of(distribution: Any, _: Any, time: Any, number: Array) -> Array:
            own = jax.random.fold_in(key, number) if scanned else key
            if distribution._of_counts:
                return distribution.sample(own, sample_shape)
            if not isinstance(distribution, OfHistories):
                return distribution._sample(own, units, *self.event_shape)
            lengths, open_length, _ = distribution._sample(own, units, self._room, time)
            return jnp.append(lengths, open_length[..., None], axis=-1)

        draws = self._mapped(of, np.arange(np.prod(scanned, dtype=int)).reshape(scanned), 0)
        return jnp.moveaxis(draws, range(len(scanned)), range(len(sample_shape), len(sample_shape) + len(scanned)))

    def _of_counts(self, method: str, *argument: ArrayLike) -> Array:
        if self.event_shape:
            raise NotImplementedError(f"a distribution of whole units has no {method}")

        def of(distribution: Any, _: Any, __: Any, value: Any) -> Array:
            return getattr(distribution, method)(*[value] * len(argument))

        return self._mapped(of, argument[0] if argument else 0.0, self._rank)

    def cdf(self, value: ArrayLike) -> Array:
        return self._of_counts("cdf", value)

    def icdf(self, q: ArrayLike) -> Array:
        return self._of_counts("ppf", q)

    @property
    def mean(self) -> Array:
        return self._of_counts("mean")

    @property
    def variance(self) -> Array:
        return self._of_counts("var")


@promote_batch_shape.register
def _with_new_axes(wrapped: _Wrapped) -> _Wrapped:
    promoted, own = copy(wrapped), wrapped.batch_shape[len(wrapped.batch_shape) - wrapped._rank :]
    promoted._batch_shape = *jnp.shape(wrapped._scanned), *own
    return promoted


# Under jit a bad proposal gives NaN, which a sampler rejects, where a concrete one would raise.
@partial(jax.jit, static_argnums=(0, 1, 2))
def _call(
    law: Callable, method: str, settings: tuple, parameters: tuple[Array, ...], age: Any, *arguments: Array
) -> Array:
    return getattr(law(*parameters, **({} if age is None else {"age": age})), method)(*arguments, *settings)


class _Count(Distribution):
    support = constraints.nonnegative_integer
    pytree_data_fields: tuple[str, ...] = ("_age",)
    _law: Any
    _age: Any = None  # for a plain 0, so that a fresh window costs no integral

    def _set(self, *values: ArrayLike, age: ArrayLike, validate_args: bool | None) -> None:
        batch_shape = jnp.broadcast_shapes(*map(jnp.shape, (*values, age)))
        self._age = None
        if is_traced(age) or np.ndim(age) or age != 0:
            *values, self._age = promote_shapes(*values, AGE.checked("age", age))  # type: ignore[assignment]
        for name, value in zip(self.arg_constraints, promote_shapes(*values), strict=True):
            setattr(self, name, value)
        super().__init__(batch_shape, validate_args=validate_args)

    @property
    def age(self) -> ArrayLike:
        return 0.0 if self._age is None else self._age

    @property
    def _values(self) -> tuple[Array, ...]:
        return tuple(getattr(self, name) for name in self.arg_constraints)

    def _call(self, method: str, *arguments: Any, settings: tuple = ()) -> Array:
        return _call(self._law, method, settings, self._values, self._age, *arguments)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._call("sample", key, settings=(tuple(sample_shape),))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        # Observed counts are usually concrete, and small ones need only a small table.
        if is_traced(value):
            return self._call("_logpmf_below", value, settings=(None,))
        largest = np.nan_to_num(np.asarray(value, float), posinf=0).max(initial=0)
        if largest > 1000:
            jax.eval_shape(lambda values: self._law(*values)._warn_of_float32(largest), self._values)
        return self._call("_logpmf_below", value, settings=(size_for(round(largest)),))

    def cdf(self, value: ArrayLike) -> Array:
        return self._call("cdf", value)

    def icdf(self, q: ArrayLike) -> Array:
        return self._call("ppf", q)

    @property
    def mean(self) -> Array:
        return self._call("mean")

    @property
    def variance(self) -> Array:
        return self._call("var")


@promote_batch_shape.register
def _with_scanned_axes(distribution: _Count) -> _Count:
    """`scan` stacks every array. NumPyro's own rule looks for the new axis only in those that have constraints."""
    promoted = copy(distribution)
    promoted._batch_shape = jnp.broadcast_shapes(promoted.batch_shape, *map(jnp.shape, jax.tree.leaves(promoted)))
    return promoted


def _constraints(**others: Any) -> dict[str, Any]:
    return {"rate": constraints.nonnegative, **others, "time": constraints.nonnegative}


_WEIBULL = constraints.interval(np.finfo(np.float32).tiny, MAX_SHAPE)


class WeibullCount(_Count):
    """`jwc.WeibullCount`"""

    _law, arg_constraints = counts.WeibullCount, _constraints(concentration=_WEIBULL)

    def __init__(
        self,
        rate: ArrayLike,
        concentration: ArrayLike,
        time: ArrayLike = 1.0,
        *,
        age: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        self._set(rate, concentration, time, age=age, validate_args=validate_args)


class WeibullGammaCount(_Count):
    """`jwc.WeibullGammaCount`"""

    _law, arg_constraints = counts.WeibullGammaCount, _constraints(concentration=_WEIBULL, r=constraints.positive)

    def __init__(
        self,
        rate: ArrayLike,
        concentration: ArrayLike,
        r: ArrayLike,
        time: ArrayLike = 1.0,
        *,
        age: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        self._set(rate, concentration, r, time, age=age, validate_args=validate_args)


class GammaCount(_Count):
    """`jwc.GammaCount`"""

    _law, arg_constraints = counts.GammaCount, _constraints(concentration=constraints.positive)

    def __init__(
        self,
        rate: ArrayLike,
        concentration: ArrayLike,
        time: ArrayLike = 1.0,
        *,
        age: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        self._set(rate, concentration, time, age=age, validate_args=validate_args)


class NegativeBinomial(_Count):
    """`jwc.NegativeBinomial`"""

    _law, arg_constraints = counts.NegativeBinomial, _constraints(r=constraints.positive)

    def __init__(
        self,
        rate: ArrayLike,
        r: ArrayLike,
        time: ArrayLike = 1.0,
        *,
        age: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        self._set(rate, r, time, age=age, validate_args=validate_args)


@dataclass(frozen=True)
class _Stationary:
    gaps: Any
    names: tuple[str, ...]

    def __call__(self, rate: Array, *others: Array) -> Any:
        names = ["shape" if name == "concentration" else name for name in self.names]
        return renewal.StationaryCount(rate, self.gaps, **dict(zip((*names, "time"), others, strict=True)))


class StationaryCount(_Count):
    """`jwc.StationaryCount`. The gaps' parameters are given by name, with `concentration` for `shape`."""

    pytree_data_fields, pytree_aux_fields = ("parameters",), ("_law",)

    def __init__(
        self,
        rate: ArrayLike,
        gaps: Any = "weibull",
        time: ArrayLike = 1.0,
        r: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
        **parameters: ArrayLike,
    ) -> None:
        parameters = {"concentration" if name == "shape" else name: value for name, value in parameters.items()}
        parameters |= {} if r is None else {"r": r}
        self._law = _Stationary(gaps, tuple(parameters))
        self.parameters = dict(
            zip(("rate", *parameters, "time"), promote_shapes(rate, *parameters.values(), time), strict=True)
        )
        batch_shape = jnp.broadcast_shapes(*map(jnp.shape, self._values))
        Distribution.__init__(self, batch_shape, validate_args=validate_args)
        if self._validate_args:
            self._law(*self._values)

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("parameters", ()):
            raise AttributeError(name)
        return self.parameters[name]

    @property
    def _values(self) -> tuple[Array, ...]:
        return tuple(self.parameters[name] for name in ("rate", *self._law.names, "time"))
