"""The table of the Weibull count's mean and variance.

Where the count is small or the shape above 1, they are sums over the probabilities. Elsewhere the mean can pass 1e100,
and they come from Laplace transforms, inverted on Weideman's cotangent contour in extended precision.
"""

import math

import jax
import numpy as np

from jwc._kernels.moments import log_table_reach
from jwc._kernels.table_layout import MOMENTS, SURFACE_STEP, SURFACE_TERMS, shapes_in_panels
from jwc._kernels.tables import load_table
from jwc._kernels.weibull import traced_lookup
from jwc._programs.chebyshev import nodes, to_chebyshev

_CONTOUR = 40


def by_summing(z: np.ndarray, shape: float) -> np.ndarray:
    counts = np.arange(250.0)[:, None]
    table = load_table("mass", counts.max(), float)
    mass = np.exp(jax.jit(traced_lookup)(table, counts, np.log(z)[None], np.float64(shape)))
    mass /= mass.sum(axis=0)
    mean = (mass * counts).sum(axis=0)
    return np.log([mean, (mass * (counts - mean) ** 2).sum(axis=0)])


def by_inversion(z: np.ndarray, shape: float) -> np.ndarray:
    """With ψ the transform of a gap's survival function, E[N+1] has 1/(s²ψ) and E[(N+1)(N+2)] has 2/(s³ψ²)."""
    z = z.astype(np.longdouble)[:, None]
    theta = np.pi * (2 * np.arange(_CONTOUR // 2, dtype=np.longdouble) + 1) / _CONTOUR
    s = _CONTOUR * (0.5017 * theta / np.tan(0.6407 * theta) - 0.6122 + 0.2645j * theta)
    ds = _CONTOUR * (0.5017 * (1 / np.tan(0.6407 * theta) - 0.6407 * theta / np.sin(0.6407 * theta) ** 2) + 0.2645j)

    def invert(transform: np.ndarray) -> np.ndarray:
        return 2 / _CONTOUR * (transform * np.exp(s) * ds).imag.sum(axis=1, keepdims=True)

    # A ray on which both exp(−s x) and exp(−z x^c) decay, for every s in the upper half of the contour.
    step = np.longdouble(0.008)
    tau = np.arange(-7, 7, step)
    log_x = 3 * np.sinh(tau) - 0.38j * np.pi
    x = np.exp(log_x)
    weighted = np.exp(log_x - z * np.exp(shape * log_x)) * 3 * np.cosh(tau) * step
    exponent = -np.outer(x, s)
    transform = weighted @ np.exp(exponent)
    ratio = np.exp(np.log(z) / shape - math.lgamma(1 + 1 / shape))  # t/μ
    # The pole at 0 is taken out analytically, since in a long window the variance is far below the mean squared.
    long = z * shape > 1.35
    near = abs(exponent) < 1e-3
    fall = np.where(near, np.polyval([1 / math.factorial(k) for k in range(6, 0, -1)] + [0], exponent * near), 0)
    fall = np.where(near, fall, np.exp(exponent) - 1)
    rest = np.where(long, -(weighted @ fall) * ratio / transform, 1 / transform - ratio) / s
    offset = invert(rest / s)
    variance = invert(4 * rest * ratio / s**2 + 2 * rest**2 / s) - 2 * offset * ratio - offset**2 - offset - ratio
    return np.log([ratio + offset - 1, variance])[..., 0].astype(float)


def surface_panel(samples: list[np.ndarray]) -> np.ndarray:
    """Integer Chebyshev coefficients, from [shape node, field, panel, node]."""
    change = to_chebyshev(nodes(SURFACE_TERMS))
    return np.round(np.einsum("aj,bt,jmkt->kmab", change, change, samples) / SURFACE_STEP).astype(np.int64)


def moment_panel(panel: int) -> np.ndarray:
    """Of log(mean / z) and log(variance / z)."""
    x = nodes(SURFACE_TERMS)
    share = ((np.arange(MOMENTS.panels)[:, None] + (1 + x) / 2) / MOMENTS.panels).ravel()
    samples = []
    with jax.enable_x64(True):
        for shape in shapes_in_panels(x, MOMENTS.shapes, MOMENTS.shifts)[panel]:
            z = np.expm1(share * np.log1p(np.exp(float(log_table_reach(shape)))))
            values = by_summing(np.minimum(z, 1) if shape < 1 else z, shape)
            if shape < 1:
                values[:, z > 1] = by_inversion(z[z > 1], shape)
            samples.append((values - np.log(z)).reshape(2, MOMENTS.panels, SURFACE_TERMS))
    return surface_panel(samples)
