"""Checks on arguments, and warnings, that all calls share."""

import os
import sys
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from ._pickles import pickled

_PACKAGE = str(Path(__file__).parent) + os.sep


class FitWarning(UserWarning):
    """A result needs care: a fit or a replicate did not converge, or a column is aliased."""

    def __reduce__(self) -> tuple:
        return pickled("FitWarning", self.args)


def callers_frame() -> tuple[Any, int]:
    """The nearest frame outside this package, and how far up the stack it is."""
    frame: Any = sys._getframe(1)
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, kind: type[Warning] = FitWarning) -> None:
    warnings.warn(message, kind, stacklevel=callers_frame()[1])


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


def whole_if_close(count: Any, dtype: Any = None) -> Any:
    """A count that arithmetic in `dtype` has left within some roundings of a whole number is that number."""
    xp, eps = count.__array_namespace__(), np.finfo(dtype or count.dtype).eps
    with np.errstate(invalid="ignore"):
        close = abs(count - xp.round(count)) <= xp.minimum(max(4 * eps, 1e-13) * xp.maximum(abs(count), 1), 0.01)
    return xp.where(close, abs(xp.round(count)) * xp.where(count < -0.5, -1, 1), count)
