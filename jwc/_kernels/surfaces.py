"""Shipped functions of the shape and one more variable, as polynomials on panels."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._programs.arrays import Values, on_host, still, take
from jwc._programs.chebyshev import monomials_of
from jwc._programs.elementary import log
from jwc._programs.jets import Jet, compose

from .special import polynomial_in_two
from .table_layout import SURFACE_STEP, SURFACE_TERMS, Surface, unpack
from .tables import on_device, read_array

_FLOAT32_DEGREE = 7  # the terms beyond it are lost in that precision's rounding


def _scalings(breaks: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    lo, hi = breaks[:-1] + shifts, breaks[1:] + shifts
    return np.stack([shifts, 1 / np.sqrt(lo * hi), 2 / np.log(hi / lo)], axis=1)


@cache
def _known_scalings(breaks: tuple[float, ...], shifts: tuple[float, ...]) -> np.ndarray:
    return _scalings(np.array(breaks), np.array(shifts))


def locate(breaks: np.ndarray, shifts: np.ndarray, shape: Values) -> tuple[Array, Any]:
    """The panel among `breaks` that holds `shape`, and log(shape + that panel's shift) scaled to [−1, 1]."""
    inner = breaks[1:-1].astype(shape.dtype).reshape(*[1] * shape.ndim, -1)
    panel = (shape[..., None] >= inner).sum(axis=-1, dtype=jnp.int32)
    shift, centring, scale = jnp.unstack(take(jnp.asarray(_scalings(breaks, shifts), shape.dtype), panel), axis=-1)
    return panel, log((shape + shift) * centring) * scale


@cache
def _differentiation(terms: int) -> np.ndarray:
    once = np.diag(np.arange(1.0, terms), 1)
    return np.hstack([np.eye(terms), once, once @ once])


def _host_powers(x: np.ndarray, terms: int) -> np.ndarray:
    """[element, order of derivative, power]"""
    return (np.vander(x, terms, increasing=True) @ _differentiation(terms)).reshape(len(x), 3, terms)


def shape_powers(breaks: np.ndarray, shifts: np.ndarray, shape: np.ndarray, terms: int) -> tuple[np.ndarray, ...]:
    """`locate` on the host: the panel, and [element, order of derivative in the shape, power of its coordinate]."""
    panel = breaks[1:-1].searchsorted(shape, "right")
    shift, centring, scale = _known_scalings(tuple(breaks.tolist()), tuple(shifts.tolist()))[panel].T
    shifted = shape + shift
    basis, slope = _host_powers(np.log(shifted * centring) * scale, terms), (scale / shifted)[:, None]
    basis[:, 1] *= slope
    basis[:, 2] = basis[:, 2] * (slope * slope) - basis[:, 1] / shifted[:, None]
    return panel, basis


@cache
def _exponents(dtype: np.dtype) -> tuple[tuple[int, int], ...]:
    """Of the shape and of the other variable."""
    degree = 2 * SURFACE_TERMS if dtype == np.float64 else _FLOAT32_DEGREE
    return tuple((i, j) for i in range(SURFACE_TERMS) for j in range(SURFACE_TERMS) if i + j <= degree)


@cache
def _coefficients(name: str, dtype: Any = np.float64) -> np.ndarray:
    """[shape panel, panel, field, power of shape, power of the other variable]"""
    change, wanted = monomials_of(SURFACE_TERMS), np.zeros((SURFACE_TERMS, SURFACE_TERMS))
    wanted[*np.transpose(_exponents(np.dtype(dtype)))] = SURFACE_STEP
    return change.T @ (unpack(read_array(name, "planes")) * wanted) @ change


@cache
def load_surface(name: str, dtype: Any) -> Array:
    return on_device(_coefficients(name, dtype)[..., *np.transpose(_exponents(np.dtype(dtype)))], dtype)


def _on_host(surface: Surface, position: Values, shape: Values) -> list[Values]:
    places, shapes = np.broadcast_arrays(still(position), still(shape))
    panel = np.clip(np.nan_to_num(places.ravel()).astype(int), 0, surface.panels - 1)
    shape_panel, in_shape = shape_powers(surface.shapes, surface.shifts, shapes.ravel(), SURFACE_TERMS)
    in_position = _host_powers(2 * (places.ravel() - panel) - 1, SURFACE_TERMS) * [[1], [2], [4]]
    found = in_shape[:, None] @ _coefficients(surface.name)[shape_panel, panel] @ in_position.swapaxes(1, 2)[:, None]
    jets = (
        Jet(f[0, 0], {0: f[0, 1], 1: f[1, 0]}, {(0, 0): f[0, 2], (1, 0): f[1, 1], (1, 1): f[2, 0]}, 2)
        for f in np.moveaxis(found, 0, -1).reshape(-1, 3, 3, *places.shape)
    )
    return [compose(jet, [position, shape]) for jet in jets]


def read_surface(surface: Surface, table: Array | None, position: Values, shape: Values) -> list[Values]:
    """Each field, at a `position` from 0 to the number of panels. Only JAX needs the `table`."""
    if on_host(position, shape):
        return _on_host(surface, position, shape)
    assert table is not None
    shape_panel, x_shape = locate(surface.shapes, surface.shifts, shape)
    panel = jnp.clip(jnp.floor(still(position)), 0, surface.panels - 1)
    block = take(table.reshape(-1, *table.shape[2:]), shape_panel * surface.panels + panel.astype(jnp.int32))
    exponents, x = _exponents(table.dtype), 2 * (position - panel) - 1
    return [polynomial_in_two(exponents, field, x_shape, x) for field in jnp.unstack(block, axis=-2)]
