"""The type of the arrays in a formula that runs on either engine."""

from typing import Protocol, TypeVar, cast

import numpy as np
from jax import Array

# On the host a `Jet` may stand in for the NumPy array, and is checked as one. It cannot be a member of the union,
# because the signatures of NumPy's and JAX's functions admit no jet.
Values = Array | np.ndarray
Alike = TypeVar("Alike", bound=Values)  # for a function that gives back the kind of array that it took


class Elementwise(Protocol):
    """A function of one variable, on either engine."""

    def __call__(self, x: Alike, /) -> Alike: ...


# `abs` under a signature of its own, because the built-in's takes a union to `object`.
magnitude = cast(Elementwise, abs)
