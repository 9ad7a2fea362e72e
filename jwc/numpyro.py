"""The distributions, for NumPyro models. The gaps' shape is called `concentration`, since `shape` is a method there."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import promote_shapes, validate_sample
except ImportError as error:
    raise ImportError("jwc.numpyro needs NumPyro: install jwc with its `numpyro` extra") from error

from ._distributions import counts
from ._distributions.checks import is_traced
from ._kernels.tables import size_for

__all__ = ["GammaCount", "NegativeBinomial", "WeibullCount", "WeibullGammaCount"]


# Under jit a bad proposal gives NaN, which a sampler rejects, where a concrete one would raise.
@partial(jax.jit, static_argnums=(0, 1, 2))
def _call(law: type, method: str, settings: tuple, parameters: tuple[Array, ...], *arguments: Array) -> Array:
    return getattr(law(*parameters), method)(*arguments, *settings)


class _Count(Distribution):
    support = constraints.nonnegative_integer
    _law: ClassVar[type]

    def _set(self, *values: ArrayLike, validate_args: bool | None) -> None:
        batch_shape = jnp.broadcast_shapes(*map(jnp.shape, values))
        for name, value in zip(self.arg_constraints, promote_shapes(*values), strict=True):
            setattr(self, name, value)
        super().__init__(batch_shape, validate_args=validate_args)

    def _call(self, method: str, *arguments: Any, settings: tuple = ()) -> Array:
        return _call(
            self._law, method, settings, tuple(getattr(self, name) for name in self.arg_constraints), *arguments
        )

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._call("sample", key, settings=(tuple(sample_shape),))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        # Observed counts are usually concrete, and small ones need only a small table.
        size = None if is_traced(value) else size_for(np.nan_to_num(np.asarray(value, float), posinf=0).max(initial=0))
        return self._call("_logpmf_below", value, settings=(size,))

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


def _constraints(*names: str) -> dict[str, Any]:
    return dict.fromkeys(("rate", *names), constraints.positive) | {"time": constraints.nonnegative}


class WeibullCount(_Count):
    """`jwc.WeibullCount`"""

    _law, arg_constraints = counts.WeibullCount, _constraints("concentration")

    def __init__(
        self, rate: ArrayLike, concentration: ArrayLike, time: ArrayLike = 1.0, *, validate_args: bool | None = None
    ) -> None:
        self._set(rate, concentration, time, validate_args=validate_args)


class WeibullGammaCount(_Count):
    """`jwc.WeibullGammaCount`"""

    _law, arg_constraints = counts.WeibullGammaCount, _constraints("concentration", "r")

    def __init__(
        self,
        rate: ArrayLike,
        concentration: ArrayLike,
        r: ArrayLike,
        time: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self._set(rate, concentration, r, time, validate_args=validate_args)


class GammaCount(_Count):
    """`jwc.GammaCount`"""

    _law, arg_constraints = counts.GammaCount, _constraints("concentration")

    def __init__(
        self, rate: ArrayLike, concentration: ArrayLike, time: ArrayLike = 1.0, *, validate_args: bool | None = None
    ) -> None:
        self._set(rate, concentration, time, validate_args=validate_args)


class NegativeBinomial(_Count):
    """`jwc.NegativeBinomial`"""

    _law, arg_constraints = counts.NegativeBinomial, _constraints("r")

    def __init__(
        self, rate: ArrayLike, r: ArrayLike, time: ArrayLike = 1.0, *, validate_args: bool | None = None
    ) -> None:
        self._set(rate, r, time, validate_args=validate_args)
