"""The five distributions of the paper, and its α table."""

import operator
from typing import Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jwc._checks import require_choice
from jwc._kernels.alpha import alpha_table
from jwc._kernels.table_layout import MAX_SHAPE
from jwc._laws.base import Law
from jwc._laws.gamma import GammaLaw
from jwc._laws.negative_binomial import NegativeBinomialLaw
from jwc._laws.poisson import PoissonLaw
from jwc._laws.series import SeriesLaw
from jwc._laws.weibull import WeibullLaw
from jwc._laws.weibull_gamma import WeibullGammaLaw

from .base import Distribution
from .checks import FRAILTY, POSITIVE, Range

WEIBULL_SHAPE = Range(f"positive and at most {MAX_SHAPE:.0f}", highest=MAX_SHAPE, closed=(False, True))
Method = Literal["table", "series"]


def _by(method: Method, law: Law) -> Law:
    require_choice("method", method, ("table", "series"))
    return law if method == "table" else SeriesLaw()


class WeibullCount(Distribution):
    """Events in a window of length `time`, when gaps have the survival function exp(−rate · y^shape).

    A shape above 1 gives less variance than the Poisson, and one below 1 gives more. Counts go up to 100,000.
    `age` is the time since the last event when the window opens.
    `method="series"` sums the paper's α series in place of the tables, and refuses a value that is not right to 1e-8.

    >>> print(f"{WeibullCount(rate=2.93, shape=1.5).var():.3f}")
    1.173
    """

    shape: Array

    def __init__(
        self,
        rate: ArrayLike,
        shape: ArrayLike,
        time: ArrayLike = 1.0,
        *,
        age: ArrayLike = 0.0,
        method: Method = "table",
    ) -> None:
        self._set(_by(method, WeibullLaw()), {"method": method}, rate, time, age, shape=(WEIBULL_SHAPE, shape))


class WeibullGammaCount(Distribution):
    """A `WeibullCount` whose rate is multiplied, once for all its gaps, by a Gamma(r, r) frailty with mean 1.

    An `age` tells of the frailty too: a long wait so far suggests a low rate.
    """

    shape: Array
    r: Array

    def __init__(
        self,
        rate: ArrayLike,
        shape: ArrayLike,
        r: ArrayLike,
        time: ArrayLike = 1.0,
        *,
        age: ArrayLike = 0.0,
        method: Method = "table",
    ) -> None:
        self._set(
            _by(method, WeibullGammaLaw()),
            {"method": method},
            rate,
            time,
            age,
            shape=(WEIBULL_SHAPE, shape),
            r=(FRAILTY, r),
        )


class GammaCount(Distribution):
    """Winkelmann's law: events in a window of length `time`, when gaps are Gamma(shape, rate)."""

    shape: Array

    def __init__(self, rate: ArrayLike, shape: ArrayLike, time: ArrayLike = 1.0, *, age: ArrayLike = 0.0) -> None:
        self._set(GammaLaw(), {}, rate, time, age, shape=(POSITIVE, shape))


class NegativeBinomial(Distribution):
    """Counts with mean μ = rate · time and variance μ + μ²/r."""

    r: Array

    def __init__(self, rate: ArrayLike, r: ArrayLike, time: ArrayLike = 1.0, *, age: ArrayLike = 0.0) -> None:
        self._set(NegativeBinomialLaw(), {}, rate, time, age, r=(FRAILTY, r))


class Poisson(Distribution):
    """Counts with mean and variance rate · time."""

    def __init__(self, rate: ArrayLike, time: ArrayLike = 1.0, *, age: ArrayLike = 0.0) -> None:
        self._set(PoissonLaw(), {}, rate, time, age)


def log_alpha(shape: ArrayLike, size: int) -> Array:
    """The paper's series coefficients: [..., j, n] = log α_j^n for j, n < size, and −inf above the diagonal.

    P(n) = Σ_{j≥n} (−1)^{j+n} z^j α_j^n / Γ(cj+1). The sum cancels badly unless z is small: `WeibullCount` does not.
    """
    if operator.index(size) < 1:
        raise ValueError(f"size must be at least 1, but is {size}")
    values = POSITIVE.checked("shape", shape)
    values = values.astype(jnp.result_type(float, values))
    values = jnp.where(POSITIVE.holds(values), values, jnp.nan)
    return jnp.vectorize(lambda one: alpha_table(one, size), signature="()->(j,n)")(values)
