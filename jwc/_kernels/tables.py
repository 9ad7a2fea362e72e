"""The Weibull tables, read from the package's data on first use."""

from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from numpy.polynomial.polynomial import polyvander

from .chebyshev import monomials_of, nodes, to_chebyshev
from .frames import ON_HOST, frame_of
from .layout import CELL_RATIO, FEW, LARGE, MOMENT_STEP, MOMENT_TERMS, SMALL, Layout, shapes_in_panels, unpack

Kind = Literal["mass", "arrival"]
LISTED = FEW * CELL_RATIO
FRAME_TERMS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """A pytree, so that compiled code can take it as an argument: as a constant it would slow compiling."""

    frames: Array  # [shape panel, count, field of a Frame, power of shape]
    small: Array  # [shape panel, count, rate panel, monomial]
    large: Array | None  # [shape panel, cell, rate panel, monomial]
    guide: Array | None  # of the large cells: [shape panel, cell, field, power of count, power of shape]
    kind: Kind = field(metadata={"static": True})
    size: int | None = field(metadata={"static": True})  # every count is below it, if that is known


def _read(name: str, *fields: str) -> list[np.ndarray]:
    with (files(__package__) / "data" / f"{name}.npz").open("rb") as stream, np.load(stream) as archive:
        return [archive[key] for key in fields]


def _on_device(values: np.ndarray, dtype: Any) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.ascontiguousarray(values, dtype))


def count_coordinate(counts: np.ndarray) -> np.ndarray:
    """In the first large cell."""
    return 2 * np.log(counts / FEW) / np.log(CELL_RATIO) - 1


@cache
def _polynomials(name: str, layout: Layout, cells: int, dtype: np.dtype) -> Array:
    planes, exponents = _read(name, "planes", "exponents")
    change = np.prod([monomials_of(layout.degree + 1)[np.ix_(e, e)] for e in layout.exponents.T], axis=0)
    integers = unpack(planes[:, :, :, :cells])
    monomials = (integers.reshape(len(change), -1).T.astype(float) @ change).reshape(*integers.shape[1:], -1)
    monomials *= 2.0 ** exponents[:, :cells, :, None]
    return _on_device(monomials, dtype)


def _frames(kind: Kind, size: int) -> np.ndarray:
    """Each count's frame as polynomials in the shape, to rounding. Their derivatives then cost one product each."""
    x = nodes(FRAME_TERMS)
    parts = []
    for name, layout, counts in (
        ("small", SMALL, np.arange(min(size, FEW) + 0.0)),
        ("large", LARGE, np.arange(FEW, size + 0.0)),
    ):
        if not len(counts):
            continue
        guide = _read(f"{kind}_{name}", "guide")[0] @ polyvander(x, layout.guide_terms[1] - 1).T
        if layout is SMALL:
            guide = np.moveaxis(guide[:, : len(counts), :, 0], 2, 0)
        else:
            guide = np.einsum(
                "pfix,ni->fpnx", guide[:, 0], polyvander(count_coordinate(counts), layout.guide_terms[0] - 1)
            )
        frame = frame_of(ON_HOST, kind, layout.panels, guide, counts[:, None], shapes_in_panels(x)[:, None])
        parts.append(np.stack(frame, axis=2))
    return np.concatenate(parts, axis=1) @ to_chebyshev(x).T @ monomials_of(FRAME_TERMS)


@cache
def _table(kind: Kind, size: int | None, dtype: np.dtype) -> Table:
    frames, small = (
        _on_device(_frames(kind, size or FEW), dtype),
        _polynomials(f"{kind}_small", SMALL, min(size or FEW, FEW), dtype),
    )
    if size is not None and size <= FEW:
        return Table(frames, small, None, None, kind, size)
    cells = LARGE.cells if size is None else 1
    guide = _on_device(_read(f"{kind}_large", "guide")[0][:, :cells], dtype)
    return Table(frames, small, _polynomials(f"{kind}_large", LARGE, cells, dtype), guide, kind, size)


def size_for(max_count: float | None) -> int | None:
    """One of few sizes of table, so that few programs are compiled. None is the whole table."""
    return next((size for size in (FEW // 2, FEW, LISTED) if max_count is not None and max_count < size), None)


def load_table(kind: Kind, max_count: float | None, dtype: Any) -> Table:
    """The part that counts up to `max_count` need."""
    return _table(kind, size_for(max_count), np.dtype(dtype))


@cache
def load_moments(dtype: np.dtype) -> Array:
    """[shape panel, rate panel, mean or variance, power of shape, power of rate]"""
    change = monomials_of(MOMENT_TERMS)
    return _on_device(change.T @ (unpack(*_read("moments", "planes")) * MOMENT_STEP) @ change, dtype)
