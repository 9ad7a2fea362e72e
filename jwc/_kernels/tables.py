"""The Weibull tables, read from the package's data on first use."""

from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.polynomial.polynomial import polyvander

from jwc._programs.chebyshev import monomials_of, nodes, to_chebyshev

from .frames import ON_HOST, Kind, frame_of
from .table_layout import CELL_RATIO, FEW, LARGE, SHAPE_SHIFTS, SHAPES, SMALL, Layout, shapes_in_panels, unpack

LISTED = FEW * CELL_RATIO
FRAME_TERMS = 16
FLOAT32_DEGREE = 6  # the terms beyond it are lost in that precision's rounding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """A pytree, so that compiled code can take it as an argument: as a constant it would slow compiling."""

    small: Array  # [shape panel, count, rate panel, monomial of `plane`]
    small_guide: Array  # [shape panel, count, field × power of shape]
    large: Array | None  # [shape panel, cell, rate panel, power of count and then monomial of `plane`]
    large_guide: Array | None  # [shape panel, cell, power of count, field × power of shape]
    kind: Kind = field(metadata={"static": True})

    @property
    def large_layout(self) -> Layout:
        return _in_precision(LARGE, self.small.dtype)

    @property
    def plane(self) -> tuple[tuple[int, int], ...]:
        return _plane(self.large is not None, self.small.dtype)


@cache
def _in_precision(layout: Layout, dtype: np.dtype) -> Layout:
    return layout if dtype == np.float64 else replace(layout, degree=FLOAT32_DEGREE)


@cache
def _plane(with_large: bool, dtype: np.dtype) -> tuple[tuple[int, int], ...]:
    """The powers of shape and rate that a row's polynomial has, once its count is put in; the lowest degrees first."""
    exponents = _in_precision(LARGE if with_large else SMALL, dtype).exponents.tolist()
    return tuple(sorted({(i, j) for _, i, j in exponents}, key=lambda powers: (sum(powers), powers)))


@cache
def read_array(name: str, field: str) -> np.ndarray:
    with (files(__package__) / "data" / f"{name}.npz").open("rb") as stream, np.load(stream) as archive:
        return archive[field]


def on_device(values: np.ndarray, dtype: Any) -> Array:
    with jax.ensure_compile_time_eval(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return jax.device_put(np.ascontiguousarray(values, dtype))


def large_cells(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The large cell of each count, and its coordinate there."""
    position = np.log(counts / FEW) / np.log(CELL_RATIO)
    cell = np.minimum(position.astype(int), LARGE.cells - 1)
    return cell, 2 * (position - cell) - 1


def _name(kind: Kind, layout: Layout) -> str:
    return f"{kind}_{'small' if layout is SMALL else 'large'}"


@cache
def _to_monomials(layout: Layout) -> np.ndarray:
    return np.prod([monomials_of(layout.degree + 1)[np.ix_(e, e)] for e in layout.exponents.T], axis=0)


def polynomials(kind: Kind, layout: Layout, shape_panels: slice, cells: slice, dtype: Any = np.float64) -> np.ndarray:
    """[shape panel, cell, rate panel, monomial]"""
    name, kept = _name(kind, layout), _in_precision(layout, np.dtype(dtype))
    planes, change = read_array(name, "planes")[:, :, shape_panels, cells], _to_monomials(kept)
    integers = unpack(planes if kept is layout else planes[:, layout.exponents.sum(axis=1) <= kept.degree])
    monomials = (integers.reshape(len(change), -1).T.astype(float) @ change).reshape(*integers.shape[1:], -1)
    return monomials * 2.0 ** read_array(name, "exponents")[shape_panels, cells, :, None]


def frames(kind: Kind, shape_panels: slice, counts: np.ndarray) -> np.ndarray:
    """[shape panel, count, field, power of shape]: the frames of ascending counts, as polynomials exact to rounding."""
    x, parts = nodes(FRAME_TERMS), []
    shapes = shapes_in_panels(x, SHAPES, SHAPE_SHIFTS[kind])[shape_panels, None]
    for layout, own in ((SMALL, counts[counts < FEW]), (LARGE, counts[counts >= FEW])):
        if len(own):
            cell, x_count = (own.astype(int), 0 * own) if layout is SMALL else large_cells(own)
            guide = read_array(_name(kind, layout), "guide")[shape_panels, cell]
            guide = np.einsum("pnfij,ni->fpnj", guide, polyvander(x_count, layout.guide_terms[0] - 1))
            guide = guide @ polyvander(x, layout.guide_terms[1] - 1).T
            frame = frame_of(ON_HOST, kind, layout.panels, guide, own[:, None], shapes)
            parts.append(np.stack(frame, axis=2))
    return np.concatenate(parts, axis=1) @ to_chebyshev(x).T @ monomials_of(FRAME_TERMS)


@cache
def _table(kind: Kind, size: int | None, dtype: np.dtype) -> Table:
    counts, with_large = slice(min(size or FEW, FEW)), size is None or size > FEW
    plane, own = _plane(with_large, dtype), polynomials(kind, SMALL, slice(None), counts, dtype)
    small = np.zeros((*own.shape[:-1], len(plane)))
    small[..., [plane.index((i, j)) for _, i, j in _in_precision(SMALL, dtype).exponents.tolist()]] = own
    guide = read_array(_name(kind, SMALL), "guide")[:, counts, :, 0]
    guide = np.pad(guide, [(0, 0)] * 3 + [(0, (LARGE.guide_terms[1] - SMALL.guide_terms[1]) * with_large)])
    arrays: list[Any] = [small, guide.reshape(*guide.shape[:2], -1), None, None]
    if with_large:
        cells = slice(LARGE.cells if size is None else 1)
        guide = read_array(_name(kind, LARGE), "guide")[:, cells].swapaxes(2, 3)
        order = np.lexsort(
            np.transpose([(plane.index((i, j)), k) for k, i, j in _in_precision(LARGE, dtype).exponents])
        )
        arrays[2:] = (
            polynomials(kind, LARGE, slice(None), cells, dtype)[..., order],
            guide.reshape(*guide.shape[:3], -1),
        )
    arrays = [x if x is None else on_device(x, dtype) for x in arrays]
    small_table, small_guide, large_table, large_guide = arrays
    return Table(small_table, small_guide, large_table, large_guide, kind=kind)


def size_for(max_count: float | None) -> int | None:
    """One of few sizes of table, so that few programs are compiled. None is the whole table."""
    return next((size for size in (FEW, LISTED) if max_count is not None and max_count < size), None)


def load_table(kind: Kind, max_count: float | None, dtype: Any) -> Table:
    """The part that counts up to `max_count` need."""
    return _table(kind, size_for(max_count), np.dtype(dtype))
