"""The values that each parameter may take."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_numbers(name: str, value: Any) -> np.ndarray:
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "biuf" and not jnp.issubdtype(numbers.dtype, jnp.floating):
        raise ValueError(f"{name} must be real numbers, not {value!r}")
    return numbers


def is_given(age: Any) -> bool:
    """Whether it is anything but a plain 0."""
    return bool(is_traced(age) or np.ndim(age) or as_numbers("age", age) != 0)


def as_shape(sample_shape: Any) -> tuple[int, ...]:
    return tuple(np.atleast_1d(sample_shape).astype(int).tolist())


@dataclass(frozen=True)
class Range:
    words: str
    lowest: float = 0.0
    highest: float = math.inf
    closed: tuple[bool, bool] = (False, False)
    whole: bool = False

    def holds(self, value: Any) -> Any:
        above = value >= self.lowest if self.closed[0] else value > self.lowest
        above = above & ((value == value // 1) | (value == math.inf)) if self.whole else above
        return above & (value <= self.highest if self.closed[1] else value < self.highest)

    def checked(self, name: str, value: Any) -> Array:
        """`value` as an array. A concrete value outside the range raises; a traced one is left to give NaN."""
        if is_traced(value):
            return jnp.asarray(value)
        if isinstance(value, Array) and len(value.devices()) > 1:
            with jax.ensure_compile_time_eval():
                if self.holds(value).all():  # with no gathering of its rows
                    return value
        numbers = as_numbers(name, value)
        with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
            if isinstance(value, int | float):
                array = jax.device_put(float(value))  # weakly typed, so that it does not widen float32 parameters
            else:
                array = jax.device_put(numbers.astype(float) if numbers.dtype.kind in "biu" else numbers)
        for candidate, remark in ((numbers, ""), (np.asarray(array), f" in {array.dtype}")):
            with np.errstate(invalid="ignore"):
                bad = ~self.holds(candidate)
            if bad.any():
                where = f" at index {np.argwhere(bad)[0].tolist()}" if bad.ndim else ""
                raise ValueError(f"{name} must be {self.words}{remark}, but is {numbers[bad].flat[0]}{where}")
        return array


POSITIVE = Range("positive and finite")
NOT_NEGATIVE = Range("finite and not negative", closed=(True, False))
AGE = Range("a finite time since the last event, 0 or more", closed=(True, False))
FRAILTY = Range("positive, or infinite for no frailty", closed=(False, True))
CHANCE = Range("between 0 and 1", 0, 1, (True, True))
REAL = Range("finite", lowest=-math.inf)
