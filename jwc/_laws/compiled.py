"""A law that takes the host's arrays and jets, and computes in one compiled program."""

from functools import partial

from jax import Array

from jwc._programs.arrays import Values
from jwc._programs.rowwise import Rowwise

from .base import Law, Wrapper, pytree


def _of_law(method: str, law: Law, *arguments: Array) -> Array:
    return getattr(law, method)(*arguments)


_LOG_MASS, _LOG_REACH = (
    Rowwise(partial(_of_law, method), block=256, loops=True, scalars=2) for method in ("log_mass", "log_reach")
)


@pytree
class Compiled(Wrapper):
    """The inner law has its tables loaded. There is a call for each distinct value of the extras."""

    def log_mass(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_MASS(self.inner, count, location, *extras)

    def log_reach(self, count: Values, location: Values, *extras: Values) -> Values:
        return _LOG_REACH(self.inner, count, location, *extras)
