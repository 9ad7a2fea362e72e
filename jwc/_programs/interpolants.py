"""Polynomials through a jet's samples, with a check of their error.

The value and each derivative are interpolated on their own, so none is the derivative of an interpolant.
"""

import numpy as np

from jwc._programs.chebyshev import monomials_of, nodes, to_chebyshev
from jwc._programs.jets import Jet

TERMS = 12
NODES = nodes(TERMS)
_TO_CHEBYSHEV, _TO_MONOMIALS = to_chebyshev(NODES).T, monomials_of(TERMS)
# On the last two coefficients, of a value and of a derivative. The error itself is tens of times smaller.
_TOLERANCE, _DERIVATIVE_TOLERANCE = 2e-9, 3e-7
_NEGLIGIBLE = 1e-10  # of a value's coefficient


def parts_of(jets: list[Jet], like: list[Jet], shape: tuple[int, ...]) -> np.ndarray:
    """[part, ...]: all the values, and then the derivatives that the jets in `like` have."""
    parts = [jet.value for jet in jets]
    for jet, model in zip(jets, like, strict=True):
        parts += [jet.slopes.get(i, 0.0) for i in model.slopes] + [jet.bends.get(ij, 0.0) for ij in model.bends]
    table = np.empty((len(parts), *shape))
    for row, part in zip(table, parts, strict=True):
        row[:] = part
    return table


def polynomials_through(samples: np.ndarray, values: int, spare: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """From [..., part, node] to [..., part, power]; and which cells pass their check. The others' polynomials are 0.

    The first parts are `values`, and the rest are derivatives. Powers that no value needs are left off, but for
    a `spare` one, which second derivatives need.
    """
    # Taking out the constant first keeps its rounding from the other coefficients.
    middle = samples[..., TERMS // 2]
    series = ((samples - middle[..., None]).reshape(-1, TERMS) @ _TO_CHEBYSHEV).reshape(samples.shape)
    # The least size that a part can have in its cell, or 1.
    sizes, scale = abs(series), np.maximum(abs(middle + series[..., 0]) - abs(series[..., 1:]) @ np.ones(TERMS - 1), 1)
    limits = np.where(np.arange(samples.shape[-2]) < values, _TOLERANCE, _DERIVATIVE_TOLERANCE)
    resolved = (sizes[..., -2] + sizes[..., -1] < limits * scale).all(axis=-1)
    series[..., 0] += middle
    series[~resolved] = 0
    needed = (sizes[..., :values, :] > _NEGLIGIBLE * scale[..., :values, None])[resolved].any(axis=(0, 1))
    terms = min(int(np.flatnonzero(needed).max(initial=2)) + 1 + spare, TERMS)
    polynomials = series.reshape(-1, TERMS)[:, :terms] @ _TO_MONOMIALS[:terms, :terms]
    return polynomials.reshape(*samples.shape[:-1], terms), resolved
