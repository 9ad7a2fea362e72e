"""Each method of a distribution of counts, as a function of its law's arguments. They run under JAX or on the host.

Each gives its result, and whether the law failed anywhere.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._checks import whole_if_close
from jwc._laws.base import Law
from jwc._programs.arrays import Values, broadcast, namespace, still


def raised(x: Values, rank: int) -> Values:
    """With more axes in front. A single number needs none."""
    return x.reshape(*[1] * (rank - x.ndim), *x.shape) if x.ndim else x


class Arguments(NamedTuple):
    valid: Values
    location: Values
    extras: tuple[Any, ...]

    def aligned(self, rank: int = 0) -> "Arguments":
        """The location gets the whole shape, and all arrays one rank."""
        valid, location, *_ = broadcast(self.valid, self.location, *self.extras)
        rank = max(rank, location.ndim)
        return Arguments(raised(valid, rank), raised(location, rank), tuple(raised(x, rank) for x in self.extras))


def _choose(value: Values, *cases: tuple[Values, Any]) -> Values:
    """`value`, overridden by each (condition, replacement) in turn."""
    xp = namespace(value)
    for condition, replacement in cases:
        value = xp.where(condition, xp.asarray(replacement, value.dtype), value)
    return value


def _answer(value: Values, unanswerable: Values, *cases: tuple[Values, Any]) -> tuple[Values, Values]:
    """Where the law has failed, the slopes are NaN too."""
    xp, value = namespace(value), _choose(value, *cases)
    failed = xp.isnan(_choose(value, (unanswerable, 0)))
    return _choose(value * xp.where(failed, np.nan, 1).astype(value.dtype), (unanswerable, np.nan)), failed.any()


def _either(*flags: Values) -> Values:
    return reduce(namespace(*flags).logical_or, broadcast(*flags))


def as_counts(count: Values, like: Values) -> Values:
    return still(whole_if_close(count) if count.dtype.kind == "f" else count).astype(like.dtype)


def checked_counts(law: Law, count: Values) -> tuple[Values, Values, Values]:
    """Counts that the law can take; and which of the given ones are impossible, and which have no answer."""
    xp = namespace(count)
    possible = (count >= 0) & (count == xp.floor(count)) & (count < np.inf)
    beyond = possible & (count > law.max_count)
    return xp.where(possible & ~beyond, count, 0), ~possible, beyond | xp.isnan(count)


def log_mass(law: Law, at: Arguments, count: Values) -> tuple[Values, Values]:
    at = at.aligned(count.ndim)
    count, impossible, unanswerable = checked_counts(law, raised(as_counts(count, at.location), at.location.ndim))
    return _answer(
        law.log_mass(count, at.location, *at.extras), _either(~at.valid, unanswerable), (impossible, -np.inf)
    )


def _log_tail(upper: bool, law: Law, at: Arguments, count: Values) -> tuple[Values, Values]:
    xp, at = namespace(at.location), at.aligned(count.ndim)
    count = raised(xp.floor(as_counts(count, at.location)), at.location.ndim)
    inside = (count >= 0) & (count <= min(law.max_count, float(np.finfo(count.dtype).max)))
    value = law.log_tails(xp.where(inside, count, 0), at.location, *at.extras)[upper]
    unanswerable = _either(~at.valid, ~inside & ~(count < 0) & (count != np.inf))
    return _answer(
        value, unanswerable, (count == np.inf, -np.inf if upper else 0), (count < 0, 0 if upper else -np.inf)
    )


def quantile(law: Law, at: Arguments, level: Values) -> tuple[Values, Values]:
    at, rounding = at.aligned(level.ndim), jnp.finfo(level.dtype).eps
    level, (least, most) = (
        raised(level.astype(at.location.dtype), at.location.ndim),
        law.support(*map(still, at.extras)),
    )
    inside = namespace(at.location).where((level > 0) & (level < 1), level, 0.5)
    value = law.quantile(inside, at.location, *at.extras, rounding=max(float(rounding), np.finfo(level.dtype).eps))
    unanswerable = _either(~at.valid, ~((level >= 0) & (level <= 1)))
    return _answer(value, unanswerable, (level == 1, most), (level == 0, least - 1))


def _moment(order: int, law: Law, at: Arguments, _: None) -> tuple[Values, Values]:
    at = at.aligned()
    value = law.moments(at.location, *at.extras)[1] if order == 2 else law.mean(at.location, *at.extras)
    return _answer(value, ~at.valid)


log_cdf, log_sf, mean, variance = (
    partial(_log_tail, False),
    partial(_log_tail, True),
    partial(_moment, 1),
    partial(_moment, 2),
)


def as_integers(draws: Array, valid: Values) -> tuple[Array, Values]:
    """A draw that has no answer is −1."""
    too_large = draws >= float(jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max)
    answer, lost = _answer(jnp.where(too_large, jnp.nan, draws), ~valid)
    return jnp.where(jnp.isnan(answer), -1, answer).astype(int), lost


class Draws(NamedTuple):
    size: tuple[int, ...]

    def __call__(self, law: Law, at: Arguments, key: Array) -> tuple[Array, Values]:
        at = lax.stop_gradient(at.aligned())
        location = jnp.broadcast_to(at.location, self.size + at.location.shape)
        return as_integers(law.sample(key, location, *at.extras) if location.size else location, at.valid)
