"""The distributions, for NumPyro models. The gaps' shape is called `concentration`, since `shape` is a method there."""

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
from ._kernels.table_layout import MAX_SHAPE
from ._kernels.tables import size_for

__all__ = ["GammaCount", "NegativeBinomial", "StationaryCount", "WeibullCount", "WeibullGammaCount"]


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
