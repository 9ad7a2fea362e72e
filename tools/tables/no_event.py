"""The table of the chance of no event in a stationary window, from the incomplete gamma function in ball arithmetic."""

import numpy as np
from flint import arb, ctx

from jwc._kernels.no_event import bend
from jwc._kernels.table_layout import NO_EVENT, SURFACE_TERMS, shapes_in_panels
from jwc._programs.chebyshev import nodes

from .moments import surface_panel


def log_log_none(log_z: float, shape: float) -> float:
    """log(−log Q(1/c, z))"""
    for bits in (200, 1000, 5000, 30_000):
        with ctx.workprec(bits):
            a, z = 1 / arb(shape), arb(log_z).exp()
            log_none = (-z.gamma_lower(a, regularized=1)).log1p() if z < a else z.gamma_upper(a, regularized=1).log()
            if log_none.rel_accuracy_bits() > 60:
                return float((-log_none).log())
    raise ArithmeticError(f"no accurate value at log z = {log_z}, shape = {shape}")


def no_event_panel(panel: int) -> np.ndarray:
    x, samples = nodes(SURFACE_TERMS), []
    places = (np.arange(NO_EVENT.panels)[:, None] + (1 + x) / 2) * 2 / NO_EVENT.panels - 1
    for shape in shapes_in_panels(x, NO_EVENT.shapes, NO_EVENT.shifts)[panel]:
        lo, hi = np.full_like(places, -4000), np.full_like(places, 4000)
        for _ in range(80):
            middle = (lo + hi) / 2
            below = bend(middle, shape)[0] < places
            lo, hi = np.where(below, middle, lo), np.where(below, hi, middle)
        samples.append([np.vectorize(log_log_none)(lo, shape) - bend(lo, shape)[1]])
    return surface_panel(samples)
