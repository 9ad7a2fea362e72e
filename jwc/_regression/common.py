"""What all host-level calls share."""

import os
import sys
import warnings
from collections.abc import Callable, Collection
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from statistics import NormalDist
from typing import Any, ParamSpec, TypeVar

import jax

from .mappings import make_room

P = ParamSpec("P")
T = TypeVar("T")
_PACKAGE = str(Path(__file__).parents[1]) + os.sep


class FitWarning(UserWarning):
    """A result needs care: a fit or a replicate did not converge, or a column is aliased."""


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        make_room()
        with jax.enable_x64(True):
            return function(*arguments, **options)

    return wrapped


def callers_frame() -> tuple[Any, int]:
    """The nearest frame outside this package, and how far up the stack it is."""
    frame: Any = sys._getframe(1)
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=callers_frame()[1])


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def normal_quantile(alpha: float) -> float:
    """The z that leaves alpha/2 in each tail."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}")
    return -NormalDist().inv_cdf(alpha / 2)
