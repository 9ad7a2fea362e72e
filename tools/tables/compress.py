"""Polynomials in count, shape and rate through the exact curves.

Below shape 1, log P has a kink where one giant gap becomes likelier than many long ones. At large shapes it has two
edges, where the window holds n and n + 1 mean gaps. All of them move with count and shape. Each cell therefore carries
a guide, the centres and widths of two features, and its panels are even in the sum of their
asinh((u − centre) / width). In that coordinate the features stand nearly still.
"""

import numpy as np
from scipy.special import comb, gammaln

from jwc._kernels.frames import CUT_GAPS, Kind
from jwc._kernels.table_layout import CELL_RATIO, FEW, LARGE, SHAPE_SHIFTS, SHAPES, Layout, shapes_in_panels
from jwc._kernels.weibull import events
from jwc._programs.chebyshev import nodes, to_chebyshev

from .convolve import Curve, log_scale, reach, values

SHAPE_NODES = nodes(12)
_FIRST_CELL = np.round(FEW * CELL_RATIO ** ((1 + nodes(12)) / 2)).astype(int)
COUNT_NODES = 2 * np.log(_FIRST_CELL / FEW) / np.log(CELL_RATIO) - 1
# Whole multiples of the first cell's counts, so that each is a few doublings from one already solved.
LARGE_CELLS = [(_FIRST_CELL * CELL_RATIO**cell).tolist() for cell in range(LARGE.cells)]
SMALL_CELLS = [[count] for count in range(FEW)]


def shapes_of(kind: Kind, panel: int) -> np.ndarray:
    return shapes_in_panels(SHAPE_NODES, SHAPES, SHAPE_SHIFTS[kind])[panel]


def _sharpest_bend(curve: Curve) -> tuple[float, float]:
    """Its centre and width: where high differences are largest, at the least step that shows them."""
    grid = np.linspace(curve.breaks[:-1], curve.breaks[1:], 24, endpoint=False).T.ravel()
    spacing = np.gradient(grid)

    def roughness(step: float) -> tuple[np.ndarray, np.ndarray]:
        inside = (grid > 4 * step) & (grid < 4.5)
        total = np.zeros(inside.sum())
        for order in (7, 8):
            k = np.arange(order + 1)
            sampled = values(curve, (grid[inside, None] + step * (k - order / 2)).ravel()).reshape(-1, order + 1)
            total += (sampled @ (comb(order, k) * (-1.0) ** k)) ** 2
        return inside, total

    lo, hi = np.log(1e-5), 0.0
    for _ in range(12):
        middle = (lo + hi) / 2
        lo, hi = (lo, middle) if roughness(np.exp(middle))[1].max() > 0.05**2 else (middle, hi)
    inside, rough = roughness(np.exp(hi))
    return float(np.average(grid[inside], weights=rough**2 * spacing[inside])), 2 * np.exp(hi)


def _features(curve: Curve, shape: float, count: int) -> tuple[float, float, float, float]:
    """Two centres, each followed by its width. They need only be close, but must vary smoothly."""
    if shape >= 1:
        shift = shape * gammaln(1 + 1 / shape) + np.log(shape) + log_scale(curve.pieces, shape)
        first, second = (np.logaddexp(0.5, shape * np.log(gaps) + shift) for gaps in (count, curve.pieces))
        width = 0.8 + 0.5 / count
        return first + 1.8 / count, width, second + 0.6 / count, width
    if shape < 0.1 and count >= FEW:
        # Nearly geometric: the probability turns at z = log n, and the kink has faded.
        return np.log1p(0.85 * np.log(count) / count ** (0.8 * shape)), 1.5 / np.log(count), 2.0, 1.5
    centre, width = _sharpest_bend(curve)
    # Sharper kinks lie below a probability of 1e-100, and are worth fewer panels than they would take.
    return centre, max(width, 6e-4 if count > 2048 else 0), 0.7, 0.7


def _stationary_features(curve: Curve, shape: float, count: int) -> tuple[float, float, float, float]:
    """For `count` whole gaps and two cut ones."""
    if shape >= 1 and count:
        # There are three edges, at count, count + 1 and count + 2 mean gaps. The last two share a feature.
        shift = shape * gammaln(1 + 1 / shape) + np.log(shape) + log_scale(curve.pieces, shape)
        first, second = (np.logaddexp(0.5, shape * np.log(gaps) + shift) for gaps in (count, count + 1.5))
        return first + 1.8 / count, 0.8 + 0.5 / count, second + 0.6 / count, 0.8 + 0.5 / count
    if shape >= 0.28:
        return _features(curve, shape, count + 1)
    # One of the cut gaps comes to fill the window near z = 1/c, where the chance of no event turns too.
    filled = np.log1p(1 / shape) - shape * np.log(curve.pieces) + 0.2, 2.4 * shape**0.5
    if count < FEW:
        return 1.3, 0.8, *filled
    if count < 256:
        return np.log1p(np.log(count) / count ** (0.8 * shape)), 1.5 / np.log(count), *filled
    return *_features(curve, shape, count)[:2], *filled


def _spread_out(share: np.ndarray, top: np.ndarray, features: list[np.ndarray]) -> np.ndarray:
    """The u at each share of the way from 0 to `top`, by bisection."""

    def position(u: np.ndarray) -> np.ndarray:
        return sum(np.arcsinh((u - features[i]) / features[i + 1]) for i in (0, 2))

    target = (1 - share) * position(0 * top) + share * position(top)
    lo, hi = 0 * target, top + 0 * target
    for _ in range(64):
        middle = (lo + hi) / 2
        below = position(middle) < target
        lo, hi = np.where(below, middle, lo), np.where(below, hi, middle)
    return (lo + hi) / 2


def _guide(layout: Layout, count_nodes: np.ndarray, target: np.ndarray, weight: np.ndarray, degree: int) -> tuple:
    """Monomial coefficients of a smooth fit, and its values at the nodes."""
    pairs = [pair for pair in np.ndindex(layout.guide_terms) if sum(pair) <= degree]
    basis = np.stack([np.outer(count_nodes**i, SHAPE_NODES**j).ravel() for i, j in pairs], axis=1)
    solution = np.linalg.lstsq(basis * weight.reshape(-1, 1), (target * weight).ravel())[0]
    coefficients = np.zeros(layout.guide_terms)
    coefficients[tuple(np.transpose(pairs))] = solution
    return coefficients, (basis @ solution).reshape(target.shape)


def compress(kind: Kind, layout: Layout, counts: list[int], shapes: np.ndarray, curves: list[list[Curve]]) -> tuple:
    """The guide, the integer Chebyshev coefficients and their binary exponents, from `curves[count][shape]`."""
    if curves[0][0].pieces == 1:
        integers = np.zeros((layout.panels, len(layout.exponents)), dtype=np.int64)
        return np.zeros((4, *layout.guide_terms)), integers, np.zeros(layout.panels, dtype=np.int8)

    def each(function):
        return np.array([[function(*pair) for pair in zip(row, shapes, strict=True)] for row in curves])

    count_nodes = COUNT_NODES if len(counts) > 1 else np.zeros(1)
    features_of = _stationary_features if kind == "stationary" else _features
    found = np.array(
        [
            [features_of(*pair, n) for pair in zip(row, shapes, strict=True)]
            for row, n in zip(curves, counts, strict=True)
        ]
    )
    guides, features, steadiness = [], [], 0.3 if counts[0] < 256 else 0.7
    for centre, width in np.moveaxis(found, -1, 0).reshape(2, 2, *found.shape[:2]):
        centre_guide, centre = _guide(layout, count_nodes, centre, 1 / width, 4)
        # A width that followed the count in full would move all the other panels, for little gain.
        width = width ** (1 - steadiness) * width.min(axis=0) ** steadiness
        width_guide, log_width = _guide(layout, count_nodes, np.log(width), np.ones_like(width), 2)
        guides += [centre_guide, width_guide]
        features += [centre[..., None], np.exp(log_width)[..., None]]
    top = each(lambda curve, shape: reach(curve.pieces, shape))[..., None]
    rate_nodes = nodes(layout.terms[2] + 4)
    share = ((np.arange(layout.panels)[:, None] + (1 + rate_nodes) / 2) / layout.panels).ravel()
    u = _spread_out(share, top, features)
    exact = np.array([[values(curve, u[i, j]) for j, curve in enumerate(row)] for i, row in enumerate(curves)])

    whole, c = np.array(counts)[:, None, None], shapes[:, None]
    n = events(kind, whole)
    pieces = each(lambda curve, _: curve.pieces)[..., None]
    log_z = (
        u + np.log(-np.expm1(-u) / abs(1 - c)) - each(lambda curve, shape: log_scale(curve.pieces, shape))[..., None]
    )
    log_p = whole * (log_z + gammaln(c + 1)) - gammaln(c * whole + max(CUT_GAPS[kind], 1)) + exact
    log_p += log_z / c - gammaln(1 + 1 / c) if kind == "stationary" else 0
    log_p -= np.exp(log_z + np.minimum(0, 1 - c) * np.log(pieces))
    grid = (len(counts), len(shapes), layout.panels, len(rate_nodes))
    allowed = 2e-12 * np.maximum(1 if counts[0] < 256 else 30, abs(log_p))
    exponents = np.floor(np.log2(np.minimum((allowed / (n * u)).reshape(grid).min(axis=(0, 1, 3)), 1e-7)))
    exponents = np.maximum(exponents, -48)

    transforms = map(to_chebyshev, (count_nodes, SHAPE_NODES, rate_nodes))
    dense = np.einsum("ai,bj,ct,ijkt->kabc", *transforms, (exact / (n * u)).reshape(grid), optimize=True)
    integers = np.round(dense[:, *layout.exponents.T] / 2 ** exponents[:, None]).astype(np.int64)
    return np.stack(guides), integers, exponents.astype(np.int8)
