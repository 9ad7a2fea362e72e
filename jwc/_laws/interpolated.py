"""Laws that are read from curves in the location: made on the spot by the host, or handed to a compiled pass."""

from collections.abc import Callable, Collection
from dataclasses import field, replace
from typing import Any

import numpy as np

from jwc._programs.arrays import Values, distinct_values, extremes, namespace, patched, still
from jwc._programs.derivatives import count_parts, from_parts, parts_of
from jwc._programs.interpolation import TERMS, Curves, curves_through
from jwc._programs.jets import order_of, stretched, variables

from .base import STATIC, Job, Wrapper, exponentials, pytree

# The rows from which curves may pay: if each row is an integral, and if it is a lookup.
_DEAR, _CHEAP = 256, 8192
_FARTHEST = 500.0  # a location beyond this gets no cell
# For which curves can stand in. The first three depend on the count, and the last four are those of a `Process`.
METHODS = "log_mass", "log_reach", "log_nth_event", "log_any_event", "log_no_event", "log_events"

# From a count, a location and the extras, to a tuple of logarithms.
Logarithms = Callable[..., tuple[Values, ...]]


def sample_parts(function: Logarithms, order: int, count: Any, location: np.ndarray, extras: list) -> np.ndarray:
    """[..., column, cell, node], for `curves_through`. The arguments broadcast to [..., cell, node]."""
    extras = [x.ravel()[:1] if (x == x.flat[0]).all() else x for x in extras]
    shape = np.broadcast_shapes(location.shape, *(x.shape for x in extras))
    results = function(count, *variables([stretched(location, shape), *extras], order))
    columns = [part for result in results for part in parts_of(result, 1 + len(extras), order)]
    samples = np.empty((*shape[:-2], len(columns), *shape[-2:]))
    for place, column in enumerate(columns):
        samples[..., place, :, :] = column
    return samples


def interpolated(
    function: Logarithms, least: int, count: Values, location: Values, *extras: Values, slack: float = 1.0
) -> tuple:
    """`function(count, location, *extras)`, from curves where there are at least `least` rows, and few kinds."""
    arguments = location, *extras
    shape = np.broadcast_shapes(np.shape(count), *map(np.shape, arguments))
    size = int(np.prod(shape))
    if size < least:
        return function(count, *arguments)
    (counts, *others), kind = distinct_values(*(np.asarray(still(x)) for x in (count, *extras)))
    if 2 * TERMS * len(counts) > size:
        return function(count, *arguments)
    kind, places = stretched(kind, shape), stretched(still(location), shape)
    near = np.where(abs(places) < _FARTHEST, places, 0)
    lo, hi = extremes(kind, len(counts), near, near)

    def sample(kind: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return sample_parts(function, order_of(*arguments), counts[kind, None], nodes, [x[kind, None] for x in others])

    parts = count_parts(len(arguments), order_of(*arguments))
    curves = curves_through(sample, lo, hi, parts, size / (2 * TERMS), slack)
    if curves is None:
        return function(count, *arguments)
    found = curves.read(kind, places)
    results = tuple(from_parts(found[first : first + parts], arguments) for first in range(0, len(found), parts))
    return patched(results, np.isnan(found[0]), function, count, *arguments)


@pytree
class Interpolated(Wrapper):
    """On the host, the inner law for many rows at the price of a few, right to about 1e-10."""

    def loaded(self, jobs: Collection[Job], max_count: float | None, dtype: Any) -> Any:
        """JAX takes the inner law as it is."""
        return self.inner.loaded(jobs, max_count, dtype) if jobs else Wrapper.loaded(self, jobs, max_count, dtype)

    def log_none(self, location: Values, *extras: Values) -> Values:
        return self.inner.log_none(location, *extras)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        least = _DEAR if self.integrates else _CHEAP
        return interpolated(lambda *given: (self.inner.log_mass(*given),), least, count, location, *extras)[0]

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        return interpolated(lambda *given: (self.inner.log_reach(*given),), _DEAR, count, location, *extras)[0]

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        return interpolated(self.inner.log_tails, _DEAR, count, location, *extras)

    def log_some(self, location: Values, *extras: Values) -> Values:
        least = _DEAR if self.integrates else _CHEAP
        return interpolated(lambda _, *given: (self.inner.log_some(*given),), least, np.zeros(()), location, *extras)[0]

    def mean(self, location: Values, *extras: Values) -> Values:
        def log_mean(_: Values, *given: Values) -> tuple[Values]:
            return (np.log(self.inner.mean(*given)),)

        return np.exp(interpolated(log_mean, _DEAR, np.zeros(()), location, *extras)[0])

    def moments(self, location: Values, *extras: Values) -> tuple[Values, Values]:
        def log_moments(_: Values, *given: Values) -> tuple:
            return tuple(map(np.log, self.inner.moments(*given)))

        return exponentials(interpolated(log_moments, _DEAR, np.zeros(()), location, *extras))


def _from_curves(method: str) -> Any:
    def read(self: "Tabulated", count: Values, location: Values, *extras: Values) -> Values:
        kind = self.kind[self.methods.index(method) if method in self.methods else 0]
        value, *others = self.curves.read(kind, still(location))[: count_parts(1 + len(extras), order=2)]
        if method not in ("log_mass", "log_reach"):  # a sequence masks some values that are NaN
            others = [namespace(value).nan_to_num(part) for part in others]
        return from_parts([value, *others], [location, *extras])

    return read


@pytree
class Tabulated(Wrapper):
    """The inner law in some particular rows, from curves that were made for their counts and extras.

    A row that is censored has its reach in the place of its mass.
    """

    curves: Curves
    kind: Values  # [method, row]
    methods: tuple[str, ...] = field(metadata=STATIC)

    log_mass, log_reach, log_nth_event, log_any_event, log_no_event, log_events = map(_from_curves, METHODS)

    @property
    def stationary(self) -> bool:
        return "log_no_event" in self.methods

    def variant(self, number: int, variants: int) -> "Tabulated":
        """For curves that were made for each kind of row under several sets of extras."""
        return replace(self, kind=self.kind * variants + number)
