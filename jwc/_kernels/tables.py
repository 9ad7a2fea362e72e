"""The Weibull tables, read from the package's data on first use."""

from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from .chebyshev import monomials_of
from .layout import CELL_RATIO, FEW, LARGE, MOMENT_STEP, MOMENT_TERMS, SMALL, Layout, unpack

Kind = Literal["mass", "arrival"]
_SIZES = (FEW // 2, FEW, FEW * CELL_RATIO)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    guide: Array  # [shape panel, cell, centre and log width of two features, power of count, power of shape]
    coefficients: Array  # [shape panel, cell, rate panel, monomial]
    layout: Layout = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """A pytree, so that compiled code can take it as an argument: as a constant it would slow compiling."""

    small: Cells
    large: Cells | None
    kind: Kind = field(metadata={"static": True})
    size: int | None = field(metadata={"static": True})  # every count is below it, if that is known


def _read(name: str) -> dict[str, np.ndarray]:
    with (files(__package__) / "data" / f"{name}.npz").open("rb") as stream, np.load(stream) as archive:
        return dict(archive)


def _on_device(values: np.ndarray, dtype: Any) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.ascontiguousarray(values, dtype))


@cache
def _cells(name: str, layout: Layout, dtype: np.dtype) -> Cells:
    stored = _read(name)
    change = np.prod([monomials_of(layout.degree + 1)[np.ix_(e, e)] for e in layout.exponents.T], axis=0)
    integers = unpack(stored["planes"])
    monomials = (integers.reshape(len(change), -1).T.astype(float) @ change).reshape(*integers.shape[1:], -1)
    monomials *= 2.0 ** stored["exponents"][..., None]
    return Cells(_on_device(stored["guide"], dtype), _on_device(monomials, dtype), layout)


def load_table(kind: Kind, max_count: float | None, dtype: Any) -> Table:
    """The part that counts up to `max_count` need. Few sizes exist, so that few programs are compiled."""
    size = next((size for size in _SIZES if max_count is not None and max_count < size), None)
    large = _cells(f"{kind}_large", LARGE, np.dtype(dtype)) if size is None or size > FEW else None
    return Table(_cells(f"{kind}_small", SMALL, np.dtype(dtype)), large, kind, size)


@cache
def load_moments(dtype: np.dtype) -> Array:
    """[shape panel, rate panel, mean or variance, power of shape, power of rate]"""
    change = monomials_of(MOMENT_TERMS)
    return _on_device(change.T @ (unpack(_read("moments")["planes"]) * MOMENT_STEP) @ change, dtype)
