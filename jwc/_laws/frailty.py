"""A law averaged over a gamma frailty with mean 1, which is added to its location. The last extra is 1/√r."""

from functools import partial

from jax import Array

from jwc._kernels.arrays import Values, namespace, patched
from jwc._kernels.frailty import log_average, sample_log_frailty
from jwc._kernels.rowwise import Rowwise

from .base import Wrapper


class Frailty(Wrapper):
    """A subclass brackets the integrand, and gives P(0) and the moments."""

    integrates = True

    def ends(self, method: str, spread: Values, count: Values, location: Values, *extras: Values) -> tuple:
        """Bounds on the standardised log-frailty, beyond which the average of `method` has no weight."""
        raise NotImplementedError

    def given_frailty(self, method: str, count: Values, location: Values, *extras: Values) -> Values:
        return getattr(self.inner, method)(count, location, *extras)

    def location(self, log_rate: Values, log_time: Values, *extras: Values) -> Values:
        return self.inner.location(log_rate, log_time, *extras[:-1])

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_MASS(self, count, location, *extras)

    def log_arrival(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_ARRIVAL(self, count, location, *extras)

    def sample(self, key: Array, location: Array, *extras: Array) -> Array:
        key, log_frailty = sample_log_frailty(key, extras[-1], location.shape)
        return self.inner.sample(key, location + log_frailty, *extras[:-1])


def averaged(method: str, law: Frailty, count: Values, location: Values, *extras: Values) -> Values:
    def log_f(w: Values, count: Values, location: Values, *others: Values) -> Values:
        return law.given_frailty(method, count, location + w, *others)

    return log_average(log_f, partial(law.ends, method), extras[-1], count, location, *extras[:-1])


def _log_mass(law: Frailty, count: Values, location: Values, *extras: Values) -> Values:
    positive = averaged("log_mass", law, namespace(location).maximum(count, 1), location, *extras)
    return patched(positive, count == 0, law.log_none, location, *extras)


_LOG_MASS, _LOG_ARRIVAL = (
    Rowwise(function, block=128, loops=True, composite=True, cost=8)
    for function in (_log_mass, partial(averaged, "log_arrival"))
)
