"""Renewal counts for any law of gaps, by the paper's convolution.

With f the density of a gap, each of P(N = n), P(N ≥ n) and P(N ≤ n), as a function of the window t, obeys

    g_{n+1}(t) = source(t) + ∫ f(t v) g_n(t (1 − v)) t dv.

The integrand is positive, so nothing cancels. Each log g_n is held on Chebyshev panels in log t, and a row costs one
lookup. An estimate of the error is carried through the recursion, and a value that it does not clear is NaN.

In a stationary window the first gap has the density S / μ, with μ the mean gap. That is one more such step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._programs.arrays import loop, take
from jwc._programs.chebyshev import monomials_of, nodes, to_chebyshev
from jwc._programs.elementary import horner

from .quadrature import log_half_line
from .special import log1mexp, polynomial

# From the logarithms of some times, to log S(t) and log(t f(t)).
Gaps = Callable[[Array], tuple[Array, Array]]

_TERMS = 12
_PANELS = 20  # at a resolution of 1
_NODES = 144
_BELOW = 26.0  # windows this much shorter in log t than a row's have no weight in it
_TOLERANCE = 2e-8


class _Mesh(NamedTuple):
    top: Array
    scale: Array
    density: Array
    panels: int
    log_survival: Array  # at the grid's points
    log_weight: Array  # [node, point]
    log_rest: Array  # the chance of a gap too short for the first node
    panel: Array  # where the rest of the window falls, [node, point]
    x: Array
    grid: Array
    log_first_weight: Array  # as `log_weight`, for a gap of density S


def _locate(top: Array, scale: Array, density: Array, panels: int, log_t: Array) -> tuple[Array, Array]:
    position = jnp.minimum(jnp.arcsinh((top - log_t) / scale) * density, panels)
    panel = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, panels - 1)
    return panel.astype(jnp.int32), 2 * (position - panel) - 1


def _mesh(gaps: Gaps, log_t: Array, resolution: int, stationary: bool = False) -> _Mesh:
    dtype, panels = log_t.dtype, _PANELS * resolution
    info = jnp.finfo(dtype)
    log_t = lax.stop_gradient(log_t)
    # The rows' windows, and the windows near one typical gap, both need fine panels.
    top, low = log_t.max() + 1e-3, jnp.minimum(log_t.min(), 0)
    scale = 1 + (top - low) / 2
    density = panels / jnp.arcsinh((top - low + _BELOW) / scale)
    position = jnp.asarray((np.arange(panels)[:, None] + (1 + nodes(_TERMS)) / 2).ravel(), dtype)
    grid = top - scale * jnp.sinh(position / density)
    # The nodes go down to gaps too short to matter, or as far as a float goes.
    depths = jnp.asarray(np.geomspace(8, -0.85 * np.log(info.tiny), 24), dtype)
    probes = lax.stop_gradient(gaps(low - jnp.append(depths, 0))[1])
    depth = jnp.where(probes[:-1] < probes[-1] - 30, depths, depths[-1]).min() + top - low
    depth = jnp.maximum(depth, _BELOW) if stationary else depth
    lo, hi = -jnp.arcsinh(depth / 3), float(np.arcsinh(_BELOW / 3 + 1))
    step = (hi - lo) / (_NODES * resolution)
    tau = lo + step * (jnp.arange(_NODES * resolution, dtype=dtype)[:, None] + 0.5)
    logit = 3 * jnp.sinh(tau) - 1
    log_v, log_w = jax.nn.log_sigmoid(logit), jax.nn.log_sigmoid(-logit)
    (log_survival, log_density), log_step = gaps(grid[None] + log_v), log_w + jnp.log(3 * step * jnp.cosh(tau))
    least = max(np.exp(-40.0), float(info.tiny) ** 0.4)  # a smaller chance counts as none
    hazard = -gaps(grid + jax.nn.log_sigmoid(-depth - 1))[0]
    log_rest = jnp.where(hazard > least, log1mexp(-jnp.maximum(hazard, float(least))), info.min / 4)
    place = _locate(top, scale, density, panels, grid[None] + log_w)
    weights = log_density + log_step, log_survival + grid[None] + log_v + log_step
    return _Mesh(top, scale, density, panels, gaps(grid)[0], weights[0], log_rest, *place, grid, weights[1])


def _fit(values: Array) -> tuple[Array, Array]:
    """Each panel's polynomial, and the size of its last terms."""
    matrix = jnp.asarray(to_chebyshev(nodes(_TERMS)).T, values.dtype)
    chebyshev = jnp.matmul(values.reshape(-1, _TERMS), matrix, precision="highest")
    polynomials = jnp.matmul(chebyshev, jnp.asarray(monomials_of(_TERMS), values.dtype), precision="highest")
    return polynomials, 0.3 * abs(lax.stop_gradient(chebyshev[:, -1]))


def _evaluate(polynomials: Array, index: Array, x: Array) -> Array:
    return polynomial(take(polynomials, index), x)


class _Curve(NamedTuple):
    values: Array
    polynomials: Array
    error: Array  # of each panel


def _curve(values: Array, error: Array) -> _Curve:
    polynomials, tail = _fit(values)
    return _Curve(values, polynomials, error.reshape(-1, _TERMS).max(axis=1) + tail)


def _step(mesh: _Mesh, curve: _Curve, source: Array | None) -> _Curve:
    # The mesh has no derivative, and a gather for each power spares every direction a transposed copy.
    rest = horner([take(power, mesh.panel) for power in curve.polynomials.T], mesh.x)
    # Where a panel is not resolved its polynomial can pass 0, which no log-probability does.
    terms = mesh.log_weight + jnp.minimum(rest, 1)
    extra = mesh.log_rest + curve.values
    extra = extra if source is None else jnp.logaddexp(extra, source)
    shift = lax.stop_gradient(jnp.maximum(terms.max(axis=0), extra))
    shares = jnp.exp(terms - shift[None])
    total = shares.sum(axis=0) + jnp.exp(extra - shift)
    shares = lax.stop_gradient(shares / total[None])
    # The two half rules differ by about the square root of the whole rule's error.
    quadrature = (shares[::2].sum(axis=0) - shares[1::2].sum(axis=0)) ** 2 + 0.01 * shares[0] + shares[-1]
    return _curve(jnp.log(total) + shift, quadrature + (shares * take(curve.error, mesh.panel)).sum(axis=0))


def _vouched(value: Array, error: Array) -> Array:
    allowed = max(_TOLERANCE, 3e3 * jnp.finfo(value.dtype).eps) * jnp.maximum(1, abs(value))
    return jnp.where(error <= allowed, value, jnp.nan)


def _log_survival_integral(gaps: Gaps, log_t: Array, side: Array | int) -> Array:
    """log ∫ S, from t to infinity if `side` is 1, and from 0 to t if it is −1."""

    def log_integrand(x: Array) -> Array:
        # A float holds no longer time than this.
        longest = 0.95 * np.log(jnp.finfo(x.dtype).max)
        return jnp.maximum(gaps(jnp.clip(x, -longest, longest))[0], -1e30) + jnp.where(x > longest, -1e30, x)

    log_survival, log_density = lax.stop_gradient(gaps(log_t))
    return log_half_line(log_integrand, log_t, side / (1 + jnp.exp(jnp.minimum(log_density - log_survival, 30))))


def log_mean_gap(gaps: Gaps, like: Array) -> Array:
    """NaN if the mean is infinite, or the tail so heavy that the times which a float holds do not settle it."""
    zero = jnp.zeros((), like.dtype)
    value = jnp.logaddexp(_log_survival_integral(gaps, zero, -1), _log_survival_integral(gaps, zero, 1))
    far = zero + 0.9 * np.log(jnp.finfo(like.dtype).max)
    return jnp.where(gaps(far)[0] + far > value + 0.7 * np.log(jnp.finfo(like.dtype).eps), jnp.nan, value)


def convolve(gaps: Gaps, kind: str, count: Array, log_t: Array, size: int, resolution: int, stationary: bool) -> Array:
    """log P(N = count), log P(N ≥ count) or log P(N ≤ count), for `kind` "mass", "reach" or "cdf", and count < size.

    A `stationary` window is measured in mean gaps.
    """
    count, log_t = jnp.broadcast_arrays(count, log_t)
    log_mean = log_mean_gap(gaps, log_t) if stationary else 0
    log_t += log_mean
    mesh = _mesh(gaps, log_t, resolution, stationary)
    zeros = jnp.zeros_like(mesh.log_survival)
    first = _curve(zeros if kind == "reach" else mesh.log_survival, zeros)
    opening = mesh._replace(
        log_weight=mesh.log_first_weight - log_mean, log_rest=zeros + jnp.finfo(zeros.dtype).min / 4
    )
    row = count.astype(jnp.int32)

    def advance(state: tuple) -> tuple:
        n, before, polynomials, errors = state
        curve = _step(mesh, before, mesh.log_survival if kind == "cdf" else None)
        kept = _step(opening, before, None) if stationary else curve
        return n + 1, curve, polynomials.at[n].set(kept.polynomials), errors.at[n].set(kept.error)

    empty = jnp.zeros((size, *first.polynomials.shape), log_t.dtype), jnp.zeros((size, mesh.panels), log_t.dtype)
    _, _, polynomials, errors = loop(lambda state: state[0] <= row.max(), advance, (1, first, *empty), log_t)
    panel, x = _locate(*mesh[:4], log_t)
    index = row * mesh.panels + panel
    value = _vouched(_evaluate(polynomials.reshape(-1, _TERMS), index, x), take(errors.ravel(), index))
    if kind == "reach":
        return jnp.where(count > 0, value, 0)
    if not stationary:
        return jnp.where(count > 0, value, gaps(log_t)[0])
    short = mesh.grid < log_mean
    part = _log_survival_integral(gaps, mesh.grid, jnp.where(short, -1, 1)) - log_mean
    # log(−log P(0)) is smooth, and keeps the digits of both P(0) and its complement.
    curve = _curve(jnp.log(-jnp.where(short, log1mexp(jnp.where(short, part, -1)), part)), zeros)
    none = -jnp.exp(_evaluate(curve.polynomials, panel, x))
    none = _vouched(none, take(curve.error, panel) * abs(lax.stop_gradient(none)))
    return jnp.where(count > 0, value if kind == "mass" else jnp.logaddexp(value, none), none)


def convolved_moments(gaps: Gaps, log_t: Array, most: int, resolution: int) -> tuple[Array, Array]:
    """Mean and variance, from Σ P(N ≥ n) and Σ (2n − 1) P(N ≥ n), summed until the terms vanish."""
    mesh = _mesh(gaps, log_t, resolution)
    panel, x = _locate(*mesh[:4], log_t)
    zeros = jnp.zeros_like(mesh.log_survival)

    def add_term(state: tuple) -> tuple:
        n, curve, mean, square, error, _ = state
        curve = _step(mesh, curve, None)
        reach = jnp.exp(jnp.minimum(_evaluate(curve.polynomials, panel, x), 1))
        square += (2 * n - 1) * reach
        error += reach * take(curve.error, panel)
        return n + 1, curve, mean + reach, square, error, reach * n * n > 1e-13 * square

    none = jnp.zeros_like(log_t)
    start = (jnp.ones((), log_t.dtype), _curve(zeros, zeros), none, none, none, jnp.ones(log_t.shape, bool))
    _, _, mean, square, error, unfinished = loop(lambda s: s[5].any() & (s[0] <= most), add_term, start, log_t)
    doubt = _vouched(none, jnp.where(unfinished, jnp.inf, lax.stop_gradient(error / jnp.maximum(mean, 1e-30))))
    return mean + doubt, square - mean * mean + doubt
