"""Each method of a distribution, as a function of its parameters. They run under JAX or on the host.

Each gives its result, and whether the law failed anywhere.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._checks import whole_if_close
from jwc._laws.base import Law
from jwc._programs.arrays import Values, broadcast, namespace, still
from jwc._programs.elementary import log

from .checks import AGE, FRAILTY, Range

Rules = tuple[Range, ...]  # for the rate, then the law's extras, then the time


class _Arguments(NamedTuple):
    valid: Values
    empty: Values  # where the window or the rate is 0, so that there are no events
    events: Values  # there, the expected number of them: 0, with its slope in the rate
    location: Values
    extras: tuple[Any, ...]


def _raised(x: Values, rank: int) -> Values:
    return x.reshape(*[1] * (rank - x.ndim), *x.shape) if x.ndim else x


def _arguments(rules: Rules, law: Law, values: Sequence[Values]) -> _Arguments:
    """Bad values are replaced before any arithmetic, so that they put no NaN into the gradients of other rows."""
    xp, rank = namespace(*values), max(value.ndim for value in values)
    good = [rule.holds(value) for rule, value in zip(rules, values, strict=True)]
    rate, *others, time = (_raised(xp.where(ok, value, 1), rank) for ok, value in zip(good, values, strict=True))
    extras = tuple(
        x**-0.5 if rule == FRAILTY else x / xp.where(time > 0, time, 1) if rule == AGE else x
        for x, rule in zip(others, rules[1:-1], strict=True)
    )
    valid = reduce(xp.logical_and, broadcast(*good))
    location = law.location(log(xp.where(rate > 0, rate, 1)), xp.log(xp.where(time > 0, time, 1)), *extras)
    no_rate = (rate == 0) & (time > 0) & law.linear_at_zero
    events = xp.where(no_rate, rate, 0) * xp.exp(xp.where(no_rate, location, 0))
    return _Arguments(valid, (time == 0) | (rate == 0), events, xp.broadcast_to(location, valid.shape), extras)


def _choose(value: Values, *cases: tuple[Values, Any]) -> Values:
    """`value`, overridden by each (condition, replacement) in turn."""
    xp = namespace(value)
    for condition, replacement in cases:
        value = xp.where(
            _raised(condition, value.ndim), _raised(xp.asarray(replacement, value.dtype), value.ndim), value
        )
    return value


def _answer(value: Values, unanswerable: Values, *cases: tuple[Values, Any]) -> tuple[Values, Values]:
    value = _choose(value, *cases)
    return _choose(value, (unanswerable, np.nan)), namespace(value).isnan(_choose(value, (unanswerable, 0))).any()


def _either(*flags: Values) -> Values:
    return reduce(namespace(*flags).logical_or, broadcast(*flags))


def _as_counts(count: Values, like: Values) -> Values:
    return still(whole_if_close(count) if count.dtype.kind == "f" else count).astype(like.dtype)


def _mass_of_rows(rules: Rules, law: Law, count: Values, *values: Values) -> Values:
    """+inf stands for a row that has no answer, and NaN for a failure of the law."""
    xp, count, at = namespace(*values), _as_counts(count, values[0]), _arguments(rules, law, list(values))
    possible = (count >= 0) & (count == xp.floor(count)) & (count < np.inf)
    beyond = possible & (count > law.max_count)
    value = law.log_mass(xp.where(possible & ~beyond, count, 0), at.location, *at.extras)
    impossible = _either(~possible, xp.logical_and(*broadcast(at.empty, count > 0)))
    unanswerable = _either(~at.valid, beyond, xp.isnan(count))
    return _choose(value, (at.empty, 0 - at.events), (impossible, -np.inf), (unanswerable, np.inf))


def log_mass(rules: Rules, law: Law, values: list[Values], count: Values) -> tuple[Values, Values]:
    xp, value = namespace(*values), _mass_of_rows(rules, law, count, *values)
    return value + xp.where(value == np.inf, np.nan, 0).astype(value.dtype), xp.isnan(value).any()


def _log_tail(upper: bool, rules: Rules, law: Law, values: list[Values], count: Values) -> tuple[Values, Values]:
    xp, at = namespace(*values), _arguments(rules, law, values)
    count = xp.floor(_as_counts(count, values[0]))
    inside = (count >= 0) & (count <= min(law.max_count, float(np.finfo(count.dtype).max)))
    value = law.log_tails(xp.where(inside, count, 0), at.location, *at.extras)[upper]
    unanswerable = _either(~at.valid, ~inside & ~(count < 0) & (count != np.inf))
    certain = (
        _either(at.empty, count == np.inf),
        -np.inf if upper else 0 - xp.multiply(*broadcast(at.events, count == 0)),
    )
    return _answer(value, unanswerable, certain, (count < 0, 0 if upper else -np.inf))


def quantile(rules: Rules, law: Law, values: list[Values], level: Values) -> tuple[Values, Values]:
    at, rounding, level = _arguments(rules, law, values), jnp.finfo(level.dtype).eps, level.astype(values[0].dtype)
    value = law.quantile(
        namespace(*values).where((level > 0) & (level < 1), level, 0.5),
        at.location,
        *at.extras,
        rounding=max(float(rounding), np.finfo(level.dtype).eps),
    )
    unanswerable = _either(~at.valid, ~((level >= 0) & (level <= 1)))
    return _answer(value, unanswerable, (level == 1, np.inf), (at.empty, 0), (level == 0, -1))


def _moment(order: int, rules: Rules, law: Law, values: list[Values], _: None) -> tuple[Values, Values]:
    at = _arguments(rules, law, values)
    value = law.moments(at.location, *at.extras)[1] if order == 2 else law.mean(at.location, *at.extras)
    return _answer(value, ~at.valid, (at.empty, at.events))


log_cdf, log_sf, mean, variance = (
    partial(_log_tail, False),
    partial(_log_tail, True),
    partial(_moment, 1),
    partial(_moment, 2),
)


class Draws(NamedTuple):
    size: tuple[int, ...]

    def __call__(self, rules: Rules, law: Law, values: list[Array], key: Array) -> tuple[Array, Values]:
        at = lax.stop_gradient(_arguments(rules, law, values))
        location = jnp.broadcast_to(at.location, self.size + at.location.shape)
        value = law.sample(key, location, *at.extras) if location.size else location
        too_large = value >= float(jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max)
        answer, lost = _answer(jnp.where(too_large, jnp.nan, value), ~at.valid, (at.empty, 0))
        return jnp.where(jnp.isnan(answer), -1, answer).astype(int), lost
