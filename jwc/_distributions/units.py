"""What the distributions of whole units share. They check and pad their data, and run a model from `_units`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jwc._checks import require_whole
from jwc._laws.base import Job, Law
from jwc._pickles import pickled
from jwc._programs.arrays import varying
from jwc._programs.host import refined
from jwc._units.base import Data, Estimate, Model
from jwc._units.history import Events
from jwc._units.latents import summed
from jwc._units.layouts import Layout

from .checks import NOT_NEGATIVE, as_numbers, as_shape, is_traced
from .methods import as_counts, as_integers, checked_counts
from .parameters import Parameters, broadcast_shape
from .running import own_key, precision_of
from .wrappers import Mixture

_MOST_FURTHER = 5
_OFF_GRID = 0.02  # of a step, by which a rounded gap may differ from a whole number of them
_FOR_DRAWS = 2  # rungs further up: given an age, a latent variable is drawn from among the nodes


class Seen(NamedTuple):
    """Rows lie along the last axis. A history has its `open_length` too."""

    values: Any
    mask: Any
    open_length: Any = None


class Ready(NamedTuple):
    model: Model
    data: Data
    valid: Array  # of each row: whether it and its parameters have an answer
    possible: Array  # of each row


class Form(NamedTuple):
    """A law with its tables, and how many rungs the rules have gone up their ladders."""

    law: Law
    further: int = 0

    def finer(self) -> "Form | None":
        law = self.law.finer()
        return Form(law or self.law, self.further + 1) if self.further < _MOST_FURTHER else None


def _as_array(name: str, given: Any) -> Any:
    return jnp.asarray(given) if isinstance(given, Array) or is_traced(given) else as_numbers(name, given)


def of_unit(parameter: Array, rows: int) -> Array:
    """A unit's own parameter, with an axis for its rows. It may have one already, if it has as many as they do."""
    if not parameter.ndim or (parameter.ndim >= rows and parameter.shape[-1] == 1):
        return parameter
    return parameter[..., None]


def count_columns(law: Law, seen: Seen, like: Array) -> tuple[dict[str, Array], Array, Array]:
    """With whether each row has an answer, and whether it is possible."""
    count, mask = jnp.broadcast_arrays(as_counts(seen.values, like), seen.mask)
    count, impossible, unanswerable = map(jnp.asarray, checked_counts(law, jnp.where(mask, count, 0)))
    if mask.size:  # a masked row must be harmless under any law, so it takes its unit's first count
        count = jnp.where(mask, count, jnp.take_along_axis(count, mask.argmax(axis=-1, keepdims=True), axis=-1))
    return {"count": count}, ~unanswerable, ~impossible


def up_to_last(mask: Array) -> Array:
    """The windows of a sequence that matter: a hole does so only if a count follows it."""
    return lax.cummax(mask.astype(jnp.int8), mask.ndim - 1, reverse=True) > 0


def gap_columns(seen: Seen, like: Array, step: Any = None) -> tuple[dict[str, Array], Array, Array]:
    """The same for histories, which have one row each. With a `step`, a gap must be a whole number of those."""
    lengths = jnp.where(seen.mask, seen.values.astype(like.dtype), 1)[..., None, :]
    open_length = of_unit(seen.open_length.astype(like.dtype), seen.values.ndim)
    is_gap, is_open = (lengths > 0) & (lengths < jnp.inf), (open_length >= 0) & (open_length < jnp.inf)
    if step is not None:
        steps = lengths / jnp.asarray(step)[..., None]
        is_whole = (steps > 0.5) & (abs(steps - steps.round()) < _OFF_GRID + 4 * jnp.finfo(steps.dtype).eps * steps)
        is_gap &= is_whole | ~seen.mask[..., None, :]
    valid, possible = ~jnp.isnan(lengths).any(axis=-1) & ~jnp.isnan(open_length), is_gap.all(axis=-1) & is_open
    log_gaps = jnp.broadcast_to(jnp.log(jnp.where(is_gap, lengths, 1)), (*valid.shape, lengths.shape[-1]))
    columns = {"log_gaps": log_gaps, "used": jnp.broadcast_to(seen.mask[..., None, :], log_gaps.shape)}
    return columns | {"open": jnp.broadcast_to(jnp.where(is_open, open_length, 0), valid.shape)}, valid, possible


def _in_precision(distribution: "UnitDistribution", dtype: Any, *others: Any) -> tuple:
    return varying((jax.tree.map(lambda x: jnp.asarray(x, dtype), distribution), *others))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _log_prob(further: int, dtype: Any, holes: bool, law: Law, distribution: Any, seen: Seen) -> tuple[Array, Array]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        distribution, seen = _in_precision(distribution, dtype, seen)
        estimate, valid = distribution._estimate(Form(law, further), seen, holes)
        value = estimate.vouched
        return jnp.where(valid, value, jnp.nan), (jnp.isnan(value) & valid).any()


@partial(jax.jit, static_argnums=(0, 1))
def _sample(further: int, dtype: Any, law: Law, distribution: Any, blank: Seen, key: Array) -> tuple[Any, Any]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        distribution, blank = _in_precision(lax.stop_gradient(distribution), dtype, blank)
        key = own_key(key, distribution)
        draws, valid = distribution._draws(Form(law, further), varying(blank, key), key)
        if not isinstance(draws, Events):
            return as_integers(draws, valid[..., None])
        lost = (jnp.isnan(draws.open_length) & valid).any()
        return draws._replace(open_length=jnp.where(valid, draws.open_length, jnp.nan)), lost


class UnitDistribution(Parameters):
    """One probability for each unit. Instances are immutable pytrees, and their parameters broadcast.

    A value that fails the check of its nodes is NaN if it is traced. A concrete one is tried again with more.
    """

    _of_counts = False
    _refusal: ClassVar[str] = "its check fails with the most nodes, so the data lie too far from what they expect"

    def _ready(self, form: Form, seen: Seen, holes: bool) -> Ready:
        raise NotImplementedError

    def _loaded(self, jobs: set[Job], holes: bool, max_count: float | None, dtype: Any) -> Law:
        return self._law.loaded((), None, dtype)

    @property
    def _row_shape(self) -> tuple[int, ...]:
        """Of a unit's data, which follows the `_shape` of the units. It is () if they may have any."""
        return ()

    @property
    def _mixture(self) -> type:
        return MixtureOfCounts if isinstance(self, OfCounts) else MixtureOfHistories

    def _estimate(self, form: Form, seen: Seen, holes: bool) -> tuple[Estimate, Array]:
        """With whether each unit has an answer."""
        model, data, valid, possible = self._ready(form, seen, holes)
        found = model.estimate(data)

        def of_units(values: Array) -> Array:
            return values.reshape(values.shape[: -1 if type(data.levels) is Layout else -2])

        def in_all_rows(flags: Array) -> Array:
            return of_units(data.levels.total(data.units.total(~flags)) == 0)

        value = jnp.where(in_all_rows(possible), of_units(found.value), -jnp.inf)
        checks = (jnp.where(value == -jnp.inf, value, of_units(check)) for check in found.checks)
        return Estimate.of(value, *checks), in_all_rows(valid)

    def _draws(self, form: Form, blank: Seen, key: Array) -> tuple[Any, Array]:
        model, data, valid, _ = self._ready(form, blank, False)
        return model.sample(key, data, {}), valid.all(axis=-1)

    def _largest_count(self, counts: Any, mask: Any) -> float | None:
        """If it is known. Small counts need only a small table."""
        if is_traced((counts, mask)):
            return None
        counts = np.asarray(counts)
        largest, limit = float(np.where(mask & np.isfinite(counts), counts, 0).max(initial=0)), self._law.max_count
        if largest > limit:
            raise ValueError(f"{type(self).__name__} takes counts up to {limit:,}, not {largest:,.15g}")
        return largest

    def _log_prob(self, what: str, name: str, values: Any, mask: Any, open_length: Any = None) -> Array:
        values, mask = _as_array(name, values), _as_array("mask", True if mask is None else mask).astype(bool)
        if not values.ndim:
            raise ValueError(f"{name} must have a unit's rows along its last axis, but is a single number")
        own_shape = (*self._shape, *(self._row_shape or (1,)))
        rows = broadcast_shape(**{name: values.shape}, mask=mask.shape, parameters=own_shape)[-1]
        has_holes = True
        if not is_traced(mask):
            mask = np.broadcast_to(mask, (*mask.shape[:-1], rows))
            has_holes = bool((mask[..., 1:] > mask[..., :-1]).any())
        if open_length is None:
            dtype, largest = precision_of(self), self._largest_count(values, mask)
        else:
            open_length = _as_array("open_length", open_length)
            dtype, largest = precision_of(self, values, open_length), None
        values, mask = (jnp.broadcast_to(x, (*x.shape[:-1], rows)) for x in (values, mask))
        seen, law = Seen(values, mask, open_length), self._loaded({"mass"}, has_holes, largest, dtype)

        def attempt(form: Form) -> tuple[Array, bool]:
            value, lost = _log_prob(form.further, dtype, has_holes, form.law, self, seen)
            return value, not is_traced(lost) and bool(lost)

        value, lost = refined(Form(law), attempt, lambda found: found[1])
        if lost:
            reason = self._refusal
            raise ValueError(f"{type(self).__name__}.{what} has no accurate answer for these parameters: {reason}")
        return value

    def _sample(self, key: Array, units: tuple[int, ...], rows: int, time: Any = None) -> Any:
        """For units of that shape. Histories have a `time`."""
        dtype, shape = precision_of(self), (*units, *self._row_shape[:-1])
        if time is not None:
            shape = broadcast_shape(units=shape, time=jnp.shape(time))
            time = jnp.broadcast_to(time, shape)
        blank = Seen(jnp.ones((*shape, rows), dtype), jnp.ones(rows, bool), time)
        draws, lost = _sample(_FOR_DRAWS, dtype, self._loaded({"sample"}, False, None, dtype), self, blank, key)
        if not is_traced(lost) and lost:
            limit = "the largest count" if time is None else f"max_events={rows}"
            raise ValueError(f"{type(self).__name__}.sample has drawn a unit whose events pass {limit}")
        return draws


class OfCounts(UnitDistribution):
    def logpmf(self, y: ArrayLike, mask: ArrayLike | None = None) -> Array:
        """Of each unit's counts, which lie along the last axis. `mask` is false where there is no count."""
        return self._log_prob("logpmf", "y", y, mask)

    def pmf(self, y: ArrayLike, mask: ArrayLike | None = None) -> Array:
        return jnp.exp(self.logpmf(y, mask))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Integer draws of shape `sample_shape` + the parameters' shape. A traced draw with no answer is −1."""
        return self._sample(key, (*as_shape(sample_shape), *self._shape), self._row_shape[-1])


class OfHistories(UnitDistribution):
    def logpdf(self, lengths: ArrayLike, open_length: ArrayLike, mask: ArrayLike | None = None) -> Array:
        """The log-density of each unit's whole gaps, which lie along the last axis, and of the open one that ends its
        record. `mask` is false where there is no gap."""
        return self._log_prob("logpdf", "lengths", lengths, mask, open_length)

    def sample(
        self, key: Array, sample_shape: int | Sequence[int] = (), *, time: ArrayLike = 1.0, max_events: int = 100
    ) -> Events:
        """Records of length `time` that each start at an event, as (lengths, open_length, mask).

        `lengths` has room for `max_events` gaps. If that is too little, a traced unit's `open_length` is NaN.
        """
        room, time = require_whole("max_events", max_events, 1), NOT_NEGATIVE.checked("time", time)
        return self._sample(key, (*as_shape(sample_shape), *self._shape), room, time)


class _MixtureOfUnits(UnitDistribution, Mixture):
    """The units' data get an axis for the classes."""

    counts: Any

    @property
    def _row_shape(self) -> tuple[int, ...]:
        return self.counts._row_shape

    def __reduce__(self) -> tuple:
        return pickled("Mixture", {"counts": self.counts, "shares": np.asarray(self.shares)})

    def _run(self, method: Any, job: Job, what: str, *_: Any) -> Any:
        raise TypeError(f"a mixture of whole units has no {what}")

    def _loaded(self, *arguments: Any) -> Law:
        return self.counts._loaded(*arguments)

    def _in_classes(self, seen: Seen) -> Seen:
        values, mask = (x[..., None, :] for x in seen[:2])
        open_length = None if seen.open_length is None else of_unit(seen.open_length, seen.values.ndim)
        values = jnp.broadcast_to(values, (*values.shape[:-2], self.shares.shape[-1], values.shape[-1]))
        return Seen(values, mask, open_length)

    def _estimate(self, form: Form, seen: Seen, holes: bool) -> tuple[Estimate, Array]:
        found, valid = self.counts._estimate(form, self._in_classes(seen), holes)
        has_shares, log_shares = self._log_shares()
        by_class = jnp.broadcast_arrays(log_shares, found.value, *found.checks)
        log_shares, *values = (jnp.moveaxis(x, -1, 0) for x in by_class)
        mixed = summed(Estimate.of(*values), log_shares, Layout(), np.zeros((0, len(log_shares))))
        return mixed, valid.all(axis=-1) & has_shares

    def _draws(self, form: Form, blank: Seen, key: Array) -> tuple[Any, Array]:
        (key, own), (has_shares, log_shares) = jax.random.split(key), self._log_shares()
        draws, valid = self.counts._draws(form, self._in_classes(blank), key)
        shape = (*blank.values.shape[:-1], log_shares.shape[-1])
        number = jax.random.categorical(own, jnp.broadcast_to(log_shares, shape))

        def of_class(values: Array) -> Array:
            index = number.reshape(*number.shape, *[1] * (values.ndim - number.ndim))
            return jnp.take_along_axis(values, index, number.ndim).squeeze(number.ndim)

        return jax.tree.map(of_class, draws), jnp.broadcast_to(valid, shape).all(axis=-1) & has_shares


class MixtureOfCounts(OfCounts, _MixtureOfUnits):
    pass


class MixtureOfHistories(OfHistories, _MixtureOfUnits):  # type: ignore[misc]
    pass
