"""Averages over a gamma frailty for many rows that share their extras, on the host.

Rows with one count and the same extras are a group. The trapezoid rule is taken on one lattice for each group, in the
inner law's location. That law is then needed only at the lattice's points, and a row costs a weighted sum. A group's
rows are cut into tiles of one size, so that all the sums are one batch of matrix products.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jwc._programs.arrays import Values, distinct, distinct_values, still
from jwc._programs.jets import Jet, as_jet, compose, order_of, stretched, variables

_STEP = 0.58  # of the integrand's width: at twice that, the rule's error on a normal density is 1e-6
_AGREEMENT = 5e-6  # between the two half rules, so that the whole rule is right to about the square of that
_MOST_R = 400.0  # beyond that the lattice is long, and the derivatives' moments cancel
_MOST_POINTS, _LONGEST = 4000, 250.0  # of a lattice; its length is in the location
_LEAST_SHARE = -300.0  # terms that underflow to subnormal numbers would be slow
# A row's own rule costs as much as the first number of points, and a call to it as much as the second.
_ROW_POINTS, _CALL_POINTS = 40, 20000
_TILE = 12  # rows, unless most groups have fewer: the nodes of one polynomial
_AT_ONCE = 2**12  # tiles times points, so that their shares stay in the cache


class _Tiles(NamedTuple):
    rows: np.ndarray  # [tile, place]; a group's last row fills its last tile
    group: np.ndarray
    heads: np.ndarray  # each group's first tile


def _ranges(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For ranges of these sizes, end to end: each element's range, its place in that, and where each range begins."""
    owner, starts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    return owner, np.arange(len(owner)) - starts[owner], starts


def _tiles(group: np.ndarray, sizes: np.ndarray) -> _Tiles:
    size = min(_TILE, int(np.median(sizes)))
    owner, place, heads = _ranges(-(-sizes // size))
    within = np.minimum(size * place[:, None] + np.arange(size), sizes[owner, None] - 1)
    return _Tiles(np.argsort(group, kind="stable")[(np.cumsum(sizes) - sizes)[owner, None] + within], owner, heads)


def _features(inner: Jet, x: np.ndarray, place: np.ndarray) -> np.ndarray:
    """[point, feature]: all that is averaged. A last row of zeros fills the tiles whose lattices are short."""
    growth = np.exp(x)
    features = [1.0, 1 - 2 * (place & 1)]
    if inner.order:
        features += [x, growth, x * x, x * growth, growth * growth]
        features += [part for slope in inner.slopes.values() for part in (slope, slope * x, slope * growth)]
        features += [inner.bends[i, j] + inner.slopes[i] * inner.slopes[j] for i, j in inner.bends]
    table = np.zeros((len(features), len(x) + 1))
    for row, feature in zip(table, features, strict=True):
        row[:-1] = feature
    table[:, :-1][:, ~np.isfinite(inner.value)] = 0  # where the probability is 0, its derivatives have no weight
    return np.ascontiguousarray(table.T)


def _sums(level: np.ndarray, growth: np.ndarray, features: np.ndarray, spans: np.ndarray, rate: np.ndarray) -> tuple:
    """Σ exp(level − rate · growth) · feature over each tile's span of points: the terms' logarithmic scale, as
    [tile, row], and the scaled sums, as [tile, row, feature].
    """
    top, sums = np.empty(rate.shape), np.empty((*rate.shape, features.shape[1]))
    exponents = np.array([np.append(level, -1e300), np.append(growth, 0)])
    factors, (first, length) = np.stack([np.ones_like(rate), -rate], axis=1), spans
    order, done = np.argsort(-length), 0
    while done < len(order):
        place = np.arange(length[order[done]])
        own = order[done : (done := done + max(_AT_ONCE // len(place), 1))]
        points = np.where(place < length[own, None], first[own, None] + place, len(level))
        terms = exponents.T[points] @ factors[own]  # [tile, point, row]
        terms = np.ascontiguousarray(terms.swapaxes(1, 2))
        top[own] = highest = terms.max(axis=2)
        terms -= highest[..., None]
        sums[own] = np.exp(np.maximum(terms, _LEAST_SHARE, out=terms), out=terms) @ features.take(points, axis=0)
    return top, sums


def _derivatives(inner: Jet, means: np.ndarray, location: np.ndarray, r: np.ndarray) -> tuple[dict, dict]:
    """In the location, r and the inner law's variables, from the posterior means of the features."""
    from scipy.special import psi, zeta

    (w, e, ww, we, ee), rest, shrink = means[:5], iter(means[5:]), np.exp(-location)
    e, we, ee, ww = e * shrink, (we - w * e) * shrink, (ee - e * e) * shrink**2, ww - w * w
    slopes = {0: r * (e - 1), 1: w - location - e + (1 + np.log(r) - psi(r))}
    bends = {(0, 0): r * (r * ee - e), (1, 0): e - 1 + r * (we - ee), (1, 1): ww - 2 * we + ee + (1 / r - zeta(2, r))}
    for i in inner.slopes:
        mean = slopes[i + 2] = next(rest)
        with_w, with_e = next(rest) - mean * w, next(rest) * shrink - mean * e
        bends[i + 2, 0], bends[i + 2, 1] = r * with_e, with_w - with_e
    for i, j in inner.bends:
        bends[i + 2, j + 2] = next(rest) - slopes[i + 2] * slopes[j + 2]
    return slopes, bends


def lattice_average(
    log_f: Callable[..., Values],
    ends: Callable[..., tuple],
    steepness: Callable[..., Values],
    spread: Values,
    count: np.ndarray,
    location: Values,
    *extras: Values,
) -> Values:
    """log E[f(count, location + w, *extras)]. NaN where a lattice fails or does not pay.

    `ends(spread, count, location, *extras)` brackets w / spread, and `steepness(*extras)` is the inner law's.
    """
    from scipy.special import gammaln

    order, shape = (
        order_of(spread, location, *extras),
        np.broadcast(*map(still, (spread, count, location, *extras))).shape,
    )
    kinds, which = distinct_values(*(np.asarray(still(x)) for x in (spread, *extras)))
    if 4 * kinds.shape[1] > np.prod(shape):
        return np.full(shape, np.nan)
    span = int(count.max()) + 1
    keys, group = distinct(which * span + count.astype(int))
    group, count, (own_spread, *own) = stretched(group, shape).ravel(), keys % span + 0.0, kinds[:, keys // span]
    sizes, r = np.bincount(group), own_spread**-2
    rows, group, heads = _tiles(group, sizes)

    # The posterior moves up with the location, so a tile's lowest and highest rows bracket the others.
    places = stretched(still(location), shape).ravel()[rows]
    outer = np.array([places.min(axis=1), places.max(axis=1)])
    lo, hi, _ = ends(own_spread[group], count[group], outer, *(x[group] for x in own))
    lo, hi = outer[0] + own_spread[group] * lo[0], outer[1] + own_spread[group] * hi[1]
    start, step = np.minimum.reduceat(lo, heads), _STEP / np.sqrt(r + (count + 4) * steepness(*own) ** 2)
    points = np.ceil((np.maximum.reduceat(hi, heads) - start) / step) + 1
    usable = (r < _MOST_R) & (points < _MOST_POINTS) & (points * step < _LONGEST)
    excess = np.where(usable, np.maximum(points - _ROW_POINTS * sizes, 0), 0)
    usable &= (excess == 0) | (excess.sum() < _CALL_POINTS)
    if not usable.any():
        return np.full(shape, np.nan)
    centre = np.add.reduceat(outer.mean(axis=0), heads) / np.bincount(group)
    rows, group, places, lo, hi = (x[usable[group]] for x in (rows, group, places, lo, hi))

    owner, place, firsts = _ranges(np.where(usable, points, 0).astype(int))
    x = start[owner] + step[owner] * place
    at_extras = [extra[:1] if (extra == extra[0]).all() else extra[owner] for extra in own]
    inner = as_jet(log_f(count[owner], x, *variables(at_extras, order)))
    x, places = x - centre[owner], places - centre[group, None]
    first, last = np.floor((lo - start[group]) / step[group]), np.ceil((hi - start[group]) / step[group])
    spans = np.array([firsts[group] + first, last - first + 1], int)
    level, r = np.maximum(inner.value + r[owner] * x, -1e300), r[group, None]
    top, sums = _sums(level, np.exp(x), _features(inner, x, place), spans, r * np.exp(-places))

    total, apart, *_ = sums = np.ascontiguousarray(np.moveaxis(sums, -1, 0))
    value = np.log(total) + top - r * places + (np.log(step[group, None]) + r * np.log(r) - gammaln(r))
    slopes, bends = _derivatives(inner, sums[2:] / total, places, r) if order else ({}, {})
    value[~(abs(apart) < _AGREEMENT * total)] = np.nan
    back = np.zeros(shape, int)
    back.flat[rows] = np.arange(rows.size)
    result = Jet(value, slopes, bends, order).with_parts(value.take(back), lambda part: part.take(back))
    if not usable.all():
        result.value[rows.take(back) != np.arange(back.size).reshape(shape)] = np.nan
    return compose(result, [location, spread**-2, *extras])
