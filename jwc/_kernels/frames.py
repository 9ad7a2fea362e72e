"""All in a Weibull lookup that depends on count and shape but not on z."""

import math
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import numpy as np

Kind = Literal["mass", "arrival", "stationary"]
CUT_GAPS = {"arrival": 0, "mass": 1, "stationary": 2}


class Frame(NamedTuple):
    lead: Any  # log A
    log_least: Any  # log min S
    log_scale: Any  # σ
    # The two features around which the panels crowd, each at u = centre / sharpness.
    centre: Any
    sharpness: Any
    second_centre: Any
    second_sharpness: Any
    start: Any
    density: Any  # of the panels


ON_HOST = SimpleNamespace(
    exp=np.exp,
    log=np.log,
    inverse=np.reciprocal,
    select=np.where,
    log_gamma=np.vectorize(math.lgamma, otypes=[float]),
    two_asinh=lambda a, b: np.arcsinh(a) + np.arcsinh(b),
)


def frame_of(f: Any, kind: Kind, panels: Any, guide: Any, count: Any, shape: Any) -> Frame:
    """`f` holds the functions, NumPy's or JAX's. `guide` is each feature's centre and the logarithm of its width."""
    # The window holds `count` whole gaps, and as many cut ones as the kind has.
    cut = CUT_GAPS[kind]
    log_pieces = f.log(count + cut if cut else f.select(count > 1, count, 1))
    lead = count * f.log_gamma(shape + 1) - f.log_gamma(shape * count + max(cut, 1)) + (0 if cut else log_pieces)
    lead = f.select(count > 0, lead, 0)  # as it is, but for rounding
    rising = shape >= 1
    excess = f.select(rising, shape - 1, 0)
    # σ and the table's reach, as `tools/tables/convolve.py` defines them.
    log_scale = f.select(rising, 1.5 + 1.2 * excess, 0) - shape * log_pieces
    reach = 25 + f.select(rising, 1.2 * excess + f.log(1 + excess), (1 - shape) * log_pieces)
    first, second = f.exp(-guide[1]), f.exp(-guide[3])
    centres = guide[0] * first, guide[2] * second
    start = f.two_asinh(-centres[0], -centres[1])
    density = panels * f.inverse(f.two_asinh(reach * first - centres[0], reach * second - centres[1]) - start)
    return Frame(lead, -excess * log_pieces, log_scale, centres[0], first, centres[1], second, start, density)
