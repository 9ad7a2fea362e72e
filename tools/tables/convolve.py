"""The Weibull convolution at one shape, by adaptive quadrature, to nearly full double precision.

A `Curve` holds G = log E[exp(−z (S − min S))], where S = Σ u_i^c over the pieces of the unit window. Its argument is
u = log1p(z |1 − c| e^σ), as in `jwc._kernels.weibull`. Joining two runs of pieces is one integral, with a positive
integrand, over the share v of the window that the first run takes.
"""

import math
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from numpy.polynomial import chebyshev, legendre

TERMS = 20
_NODES = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1))
_GAUSS_X, _GAUSS_W = legendre.leggauss(20)
# The last two Legendre coefficients of the integrand tell whether a panel is resolved.
_GAUSS_TAIL = np.ascontiguousarray(np.linalg.inv(legendre.legvander(_GAUSS_X, 19))[-2:])
_NEGLIGIBLE = 42.0

compiled = numba.njit(cache=True, error_model="numpy", fastmath={"contract"})


class Curve(NamedTuple):
    pieces: float
    mass: float  # the sum of the pieces' Dirichlet parameters
    breaks: np.ndarray
    coefficients: np.ndarray


@compiled
def log_scale(pieces: float, shape: float) -> float:
    """σ, chosen so that G is nearly linear in z where u < 1."""
    return -shape * math.log(pieces) + 1.2 * max(shape - 1.0, 0.0) + (1.5 if shape >= 1 else 0.0)


@compiled
def reach(pieces: float, shape: float) -> float:
    """The u beyond which G is lost in the rounding of z · min S."""
    return 25.0 + (1.2 * (shape - 1) + math.log(shape) if shape >= 1 else (1 - shape) * math.log(pieces))


@compiled
def value(breaks: np.ndarray, coefficients: np.ndarray, u: float) -> float:
    top = breaks[-1]
    inside = min(u, top)
    i = min(np.searchsorted(breaks, inside, side="right") - 1, len(breaks) - 2)
    x = 2 * (inside - breaks[i]) / (breaks[i + 1] - breaks[i]) - 1
    b1 = b2 = 0.0
    for k in range(TERMS - 1, 0, -1):
        b1, b2 = (coefficients[i, k] - b2) + 2 * x * b1, b1
    result = coefficients[i, 0] + x * b1 - b2
    return result if u <= top else result * u / top


@compiled
def values(curve: Curve, u: np.ndarray) -> np.ndarray:
    return np.array([value(curve.breaks, curve.coefficients, point) for point in u])


@compiled
def _softplus(x: float) -> float:
    return x if x > 37 else math.log1p(math.exp(x))


@numba.njit(cache=True, error_model="numpy", inline="always")
def _log_integrand(tau: float, setting: tuple, a: Curve, b: Curve) -> float:
    """At logit v = logit p + τ, where p is the first run's share of the pieces."""
    shape, p, log_p, log_q, zeta, offset_a, offset_b = setting
    q = 1 - p
    if tau > 0:
        first = -math.log1p(q * math.expm1(-tau))  # log(v / p)
        second = first - tau  # log((1 − v) / q)
    else:
        second = -math.log1p(p * math.expm1(tau))
        first = second + tau
    log_v, log_w = first + log_p, second + log_q
    if shape > 1:
        excess = p * math.expm1(min(shape * first, 600.0)) + q * math.expm1(min(shape * second, 600.0))
    else:
        # Taken from the shorter side, because the longer side's logarithm has lost its digits.
        short = min(log_v, log_w)
        long = math.log1p(-math.exp(short))
        excess = -math.exp(shape * short) * math.expm1((1 - shape) * short)
        excess -= math.exp(shape * long) * math.expm1((1 - shape) * long)
    total = a.mass * first + b.mass * second - zeta * excess
    if a.pieces > 1:
        total += value(a.breaks, a.coefficients, _softplus(offset_a + shape * log_v))
    if b.pieces > 1:
        total += value(b.breaks, b.coefficients, _softplus(offset_b + shape * log_w))
    return total


@compiled
def _log_integral(log_z: float, shape: float, a: Curve, b: Curve, symmetric: bool) -> float:
    pieces = a.pieces + b.pieces
    p = a.pieces / pieces
    zeta = math.exp(log_z + min(0.0, 1 - shape) * math.log(pieces))
    log_y = log_z + math.log(abs(1 - shape))
    offsets = log_y + log_scale(a.pieces, shape), log_y + log_scale(b.pieces, shape)
    setting = (shape, p, math.log(p), math.log1p(-p), zeta, offsets[0], offsets[1])
    far = 30 + (60 + (max(log_z, 0.0) if shape < 1 else 0.0)) / min(shape, 1.0)
    queue = np.empty((4000, 4))  # the ends of an interval, and the log-integrand there
    size = 0
    best = centre = _log_integrand(0.0, setting, a, b)
    for side in (1.0, -1.0):
        if side < 0 and symmetric:
            break
        near, at_near = 0.0, centre
        edge = min(1.5, 3 / math.sqrt(min(a.mass, b.mass)))
        while near < far:
            at_edge = _log_integrand(side * edge, setting, a, b)
            queue[size] = side * near, side * edge, at_near, at_edge
            best = max(best, at_edge)
            size += 1
            # Below shape 1, one giant gap makes a peak behind a valley, and no interval may hold both.
            careful = shape < 1 and a.mass > 8 and edge < 4 + side * (setting[3] - setting[2])
            near, at_near, edge = edge, at_edge, edge + (min(0.7 * edge, 0.4) if careful else 1.5 * edge)
    # The integrand can have three peaks, far narrower than the gaps between them. Its logarithm shows where.
    kept = np.empty((4000, 3))
    count = head = 0
    while head < size:
        lo, hi, at_lo, at_hi = queue[head]
        head += 1
        middle = (lo + hi) / 2
        at_middle = _log_integrand(middle, setting, a, b)
        best = max(best, at_middle)
        top, bottom = max(at_lo, at_hi, at_middle), min(at_lo, at_hi, at_middle)
        bend = abs(2 * at_middle - at_lo - at_hi)
        bound = top + 2 * bend + 0.2 * (top - bottom)
        if bound < best - _NEGLIGIBLE:
            continue
        if top - bottom < 40 and bend < 8:
            kept[count] = lo, hi, top + bend
            count += 1
        else:
            if size > 3990:
                raise ArithmeticError("the peaks were not found")
            queue[size], queue[size + 1] = (lo, middle, at_lo, at_middle), (middle, hi, at_middle, at_hi)
            size += 2
    total, samples = 0.0, np.empty(20)
    kept[:count] = kept[np.argsort(kept[:count, 2])]
    noise = 1e-15 * (a.mass + b.mass + abs(best) + math.sqrt(zeta) * shape)
    while count:
        count -= 1
        lo, hi, bound = kept[count]
        if bound < best - _NEGLIGIBLE:
            continue
        half, part, tail_a, tail_b = (hi - lo) / 2, 0.0, 0.0, 0.0
        for i in range(20):
            samples[i] = math.exp(_log_integrand(lo + half * (1 + _GAUSS_X[i]), setting, a, b) - best) * abs(half)
            part += _GAUSS_W[i] * samples[i]
            tail_a += _GAUSS_TAIL[0, i] * samples[i]
            tail_b += _GAUSS_TAIL[1, i] * samples[i]
        tail = abs(tail_a) + abs(tail_b)
        if tail * tail > max(3e-15, noise) * part * (total + part):
            kept[count], kept[count + 1] = (lo, lo + half, bound), (lo + half, hi, bound)
            count += 2
        else:
            total += part
    return best + math.log(total)


@compiled
def _join(shape: float, a: Curve, b: Curve, symmetric: bool) -> Curve:
    pieces = a.pieces + b.pieces
    shift = math.log(abs(1 - shape)) + log_scale(pieces, shape)
    at_zero = _log_integral(-800.0, shape, a, b, symmetric)
    top = reach(pieces, shape) + 1
    pending = [(top - 10, top), (6.0, top - 10), (2.0, 6.0), (0.0, 2.0)]
    breaks, rows, samples = [0.0], np.empty((2000, TERMS)), np.empty(TERMS)
    while pending:
        lo, hi = pending.pop()
        for i in range(TERMS):
            u = lo + (hi - lo) * (1 + _NODES[i]) / 2
            samples[i] = _log_integral(u + math.log(-math.expm1(-u)) - shift, shape, a, b, symmetric) - at_zero
        fitted = _TO_COEFFICIENTS @ samples
        zeta = math.exp(lo - shift + min(0.0, 1 - shape) * math.log(pieces))
        allowed = 3e-13 * (pieces + abs(fitted[0])) + 1e-13 * zeta
        if abs(fitted[-1]) + abs(fitted[-2]) > allowed and hi - lo > 1e-5:
            pending.append(((lo + hi) / 2, hi))
            pending.append((lo, (lo + hi) / 2))
        else:
            rows[len(breaks) - 1] = fitted
            breaks.append(hi)
    return Curve(pieces, a.mass + b.mass, np.array(breaks), rows[: len(breaks) - 1].copy())


def solve(
    shape: float, counts: list[int], kinds: tuple[str, ...] = ("mass", "arrival")
) -> dict[tuple[str, int], Curve]:
    """The curves of each kind and count n, which is the number of whole gaps in the window.

    "mass" is P(N = n), "arrival" the density of the n-th arrival, and "stationary" P(N = n + 1) in a window that opens
    in mid-gap.
    """

    def piece(mass: float) -> Curve:
        return Curve(1.0, mass, np.array([0.0, 1e4]), np.zeros((1, TERMS)))

    @cache
    def arrival(count: int) -> Curve:
        if count <= 1:
            return piece(shape)
        return _join(shape, arrival(count // 2), arrival(count - count // 2), count % 2 == 0)

    cut_gaps = {"mass": piece(1.0), "stationary": _join(shape, piece(1.0), piece(1.0), True)}

    def curve(kind: str, count: int) -> Curve:
        if kind == "arrival":
            return arrival(count)
        return _join(shape, arrival(count), cut_gaps[kind], False) if count else cut_gaps[kind]

    return {(kind, count): curve(kind, count) for kind in kinds for count in counts}
