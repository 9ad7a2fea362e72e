"""A law averaged over a gamma frailty with mean 1, which is added to its location. The last extra is 1/√r."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from jax import Array

from jwc._kernels.frailty import log_average, sample_log_frailty
from jwc._kernels.lattice import lattice_average
from jwc._programs.arrays import Values, namespace, on_host, patched, still
from jwc._programs.jets import compose, order_of, variables
from jwc._programs.rowwise import Rowwise

from .base import STATIC, Wrapper


@dataclass(frozen=True)
class Frailty(Wrapper):
    """A subclass brackets the integrand, and gives P(0) and the moments."""

    quick: bool = field(default=False, metadata=STATIC)

    integrates, own_extras = True, 1

    def quicker(self) -> Self:
        return replace(self, quick=True)

    def ends(self, method: str, spread: Values, count: Values, location: Values, *extras: Values) -> tuple:
        """Bounds on the standardised log-frailty, beyond which the average of `method` has no weight."""
        raise NotImplementedError

    def given_frailty(self, method: str, count: Values, location: Values, *extras: Values) -> Values:
        return getattr(self.inner, method)(count, location, *extras)

    def log_survival(self, location: Values, *extras: Values) -> Values:
        return self.log_none(location, *extras)

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_MASS(self, count, location, *extras)

    def log_arrival(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_ARRIVAL(self, count, location, *extras)

    def log_tails(self, count: Values, location: Values, *extras: Values) -> tuple[Values, Values]:
        """At the spread 0 the host needs no average, for the value or for its slopes."""
        if on_host(location, *extras) and order_of(extras[-1]) < 2 and not np.any(still(extras[-1])):
            return self.inner.log_tails(count, location + 0 * extras[-1], *extras[:-1])
        return Wrapper.log_tails(self, count, location, *extras)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        """The host averages the inner law's tail, which takes one lattice where an integral of arrivals takes many."""
        if not (on_host(location) and self.quick):
            return Wrapper.log_reach(self, count, location, *extras)
        found = _LOG_REACH(self, np.maximum(count, 1), location, *extras)
        return np.where((count > 0) & ~(found > 0), found, 0.0)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        key, log_frailty = sample_log_frailty(key, extras[-1], location.shape)
        return self.inner.sample(key, location + log_frailty, *extras[:-1])


def _without_frailty(method: str, law: Frailty, count: Values, location: Values, *extras: Values) -> Values:
    """At spread 0, on the host. The average of f is then f + spread² (f″ − f′) / 2, to second order."""
    own: Any = law.given_frailty(method, count, *variables([still(x) for x in (location, *extras[:-1])], 2))
    slope, bend = own.slopes[0], own.bends[0, 0]
    return compose(own, [location, *extras[:-1]]) + extras[-1] * extras[-1] * ((bend + slope * slope - slope) / 2)


def _row_by_row(fixed: tuple[str, Frailty], count: Values, location: Values, *extras: Values) -> Values:
    method, law = fixed

    def log_f(w: Values, count: Values, location: Values, *others: Values) -> Values:
        return law.given_frailty(method, count, location + w, *others)

    return log_average(log_f, partial(law.ends, method), extras[-1], count, location, *extras[:-1], quick=law.quick)


_ROW_BY_ROW = Rowwise(_row_by_row, block=128, composite=True)


def averaged(method: str, law: Frailty, count: Any, location: Values, *extras: Values) -> Values:
    if not on_host(location):
        return _row_by_row((method, law), count, location, *extras)
    spread: Any = abs(extras[-1])
    found: Values = np.full((), np.nan)
    if law.quick:
        if (spread > 0).any():
            law_parts = partial(law.given_frailty, method), partial(law.ends, method), law.inner.steepness
            found = lattice_average(*law_parts, spread, count, location, *extras[:-1])
        found = patched(found, spread == 0, partial(_without_frailty, method, law), count, location, *extras)
    missing = np.isnan(found) & ~np.isnan(location)
    return patched(found, missing, partial(_ROW_BY_ROW, (method, law)), count, location, *extras)


def _log_mass(law: Frailty, count: Values, location: Values, *extras: Values) -> Values:
    positive = averaged("log_mass", law, namespace(location).maximum(count, 1), location, *extras)
    return patched(positive, count == 0, law.log_none, location, *extras)


_LOG_MASS = Rowwise(_log_mass, block=128, loops=True, composite=True, host_factor=256, curves_from=512)
_LOG_ARRIVAL, _LOG_REACH = (
    Rowwise(function, block=128, loops=True, composite=True, host_factor=256)
    for function in (partial(averaged, "log_arrival"), partial(averaged, "log_reach"))
)
