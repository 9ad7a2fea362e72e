"""Distributions of counts that are made from others."""

import math
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jwc._checks import require_whole
from jwc._laws import censored, truncated
from jwc._laws.base import Law
from jwc._laws.extra_zeros import ExtraZeros
from jwc._laws.mixtures import OverClasses
from jwc._programs.arrays import Values, broadcast, namespace

from .base import Distribution
from .checks import CHANCE, Range, is_traced
from .methods import Arguments
from .parameters import Parameters, broadcast_shape

_LIMIT = Range("a whole number, 0 or more, or infinite for no limit", closed=(True, True), whole=True)
_WHOLE = 2e-4  # how far from 1 the shares may add up, for their rounding


def require_counts(counts: Any) -> Law:
    """Its law."""
    if not isinstance(counts, Distribution) or not counts._of_counts:
        raise TypeError(f"counts must be a jwc distribution of counts, such as WeibullCount, not {counts!r}")
    return counts._law


def _log(x: Values) -> Values:
    """Its slope is 0 at 0."""
    xp = namespace(x)
    return xp.where(x > 0, xp.log(xp.where(x > 0, x, 1)), -np.inf)


class _Wrapper(Distribution):
    counts: Distribution

    def _wrap(self, counts: Distribution, settings: dict[str, Any], **own: tuple[Range, Any]) -> None:
        self._hold(require_counts(counts), settings, counts=(None, counts), **own)

    def _extra(self, value: Values) -> Values:
        """For the law, from the wrapper's own parameter."""
        return value

    def _arguments(self) -> Arguments:
        at, (valid, (value,)) = self.counts._arguments(), self._harmless()
        both = namespace(valid).logical_and(*broadcast(valid, at.valid))
        return Arguments(both, at.location, (*at.extras, self._extra(value)))


class ZeroInflated(_Wrapper):
    """`counts`, replaced by 0 with the chance `zero`.

    >>> print(f"{ZeroInflated(Poisson(2.0), 0.25).mean():.2f}")
    1.50
    """

    zero: Array

    def __init__(self, counts: Distribution, zero: ArrayLike) -> None:
        self._wrap(counts, {}, zero=(CHANCE, zero))

    @property
    def _whole_law(self) -> Law:
        return ExtraZeros(self.counts._whole_law)

    def _extra(self, value: Values) -> Values:
        return _log(value) - _log(1 - value)


class Hurdle(_Wrapper):
    """0 with the chance `zero`, and otherwise one of the positive values of `counts`."""

    zero: Array

    def __init__(self, counts: Distribution, zero: ArrayLike) -> None:
        self._wrap(counts, {}, zero=(CHANCE, zero))

    @property
    def _whole_law(self) -> Law:
        return ExtraZeros(truncated.Truncated(self.counts._whole_law, 1))

    _extra = ZeroInflated._extra


class Truncated(_Wrapper):
    """`counts`, given that it lies from `min_count` to `max_count`. The bounds are plain whole numbers."""

    min_count: int
    max_count: int | None

    def __init__(self, counts: Distribution, min_count: int = 0, max_count: int | None = None) -> None:
        if is_traced((min_count, max_count)) or np.ndim(min_count) or np.ndim(max_count):  # type: ignore[arg-type]
            raise ValueError("min_count and max_count must be plain whole numbers: they cannot be traced, or be arrays")
        least, limit = require_whole("min_count", min_count, 0), require_counts(counts).max_count
        most = None if max_count in (None, math.inf) else require_whole("max_count", max_count, least)
        if max(least, most or 0) > limit:
            raise ValueError(f"min_count and max_count must be at most {limit:,}, which is the limit of these counts")
        self._wrap(counts, {"min_count": least, "max_count": most})

    @property
    def _whole_law(self) -> Law:
        if not self.min_count and self.max_count is None:
            return self.counts._whole_law
        most = math.inf if self.max_count is None else float(self.max_count)
        return truncated.Truncated(self.counts._whole_law, self.min_count, most)

    def _arguments(self) -> Arguments:
        return self.counts._arguments()


class Censored(_Wrapper):
    """The lesser of `counts` and `limit`, so that `limit` stands for that count or more. It broadcasts."""

    limit: Array

    def __init__(self, counts: Distribution, limit: ArrayLike) -> None:
        self._wrap(counts, {}, limit=(_LIMIT, limit))

    @property
    def _whole_law(self) -> Law:
        return censored.Censored(self.counts._whole_law)


class Mixture(_Wrapper):
    """One of several classes, each with its share. Classes lie along the last axis of the parameters and the shares.

    `counts` may also be a `Panel`, a `WindowSequence` or an `EventHistory`. A whole unit then has one class, and the
    mixture has that distribution's methods.

    >>> print(f"{Mixture(Poisson(np.array([1.0, 5.0])), np.array([0.75, 0.25])).mean():.2f}")
    2.00
    """

    shares: Array

    def __new__(cls, counts: Any = None, shares: Any = None) -> "Mixture":
        of_units = isinstance(counts, Parameters) and not counts._of_counts
        return object.__new__(counts._mixture if of_units else cls)

    def __init__(self, counts: Any, shares: ArrayLike) -> None:
        law = require_counts(counts) if self._of_counts else counts._law
        self._hold(law, {}, counts=(None, counts), shares=(CHANCE, shares))
        if not is_traced(shares) and (abs(np.sum(shares, axis=-1) - 1) > _WHOLE).any():
            raise ValueError(f"shares must add up to 1 along their last axis, but add up to {np.sum(shares, axis=-1)}")

    @property
    def _shape(self) -> tuple[int, ...]:
        if not self.shares.ndim or self.counts._shape[-1:] not in ((), (1,), self.shares.shape[-1:]):
            raise ValueError(
                f"shares must have one for each class along their last axis, but have the shape {self.shares.shape}, "
                f"where the distribution has {self.counts._shape}"
            )
        return broadcast_shape(counts=self.counts._shape, shares=self.shares.shape)[:-1]

    @property
    def _whole_law(self) -> Law:
        return OverClasses(self.counts._whole_law, self.shares.shape[-1])

    def _log_shares(self) -> tuple[Values, Values]:
        """With whether they are valid."""
        valid, (shares,) = self._harmless()
        return valid.all(axis=-1) & (abs(shares.sum(axis=-1) - 1) <= _WHOLE), _log(shares)

    def _arguments(self) -> Arguments:
        at, (valid, log_shares) = self.counts._arguments().aligned(), self._log_shares()
        xp, size, arrays = namespace(log_shares), log_shares.shape[-1], (log_shares, at.location, *at.extras)
        # What the classes share stays one array, so that the law treats it as one.
        shared = [x[..., 0] if x.shape[-1:] == (1,) else x for x in arrays]
        extras = [
            x[..., k] if size > 1 and x.shape[-1:] == (size,) else own
            for k in range(size)
            for x, own in zip(arrays, shared, strict=True)
        ]
        both = xp.logical_and(*broadcast(valid, xp.all(at.valid, axis=-1) if at.valid.ndim else at.valid))
        return Arguments(both, xp.zeros((), log_shares.dtype), tuple(extras))
