"""Averages over a gamma frailty for many rows that share their extras, on the host.

The trapezoid rule is taken on one lattice in the inner law's location. That law is then needed only for each count and
lattice point, and a row costs a weighted sum.
"""

from collections.abc import Callable

import numpy as np

from .arrays import Values, distinct, distinct_values, still
from .jets import Jet, as_jet, compose, order_of, stretched, variables

_STEP = 0.58  # of the integrand's width: at twice that, the rule's error on a normal density is 1e-6
_AGREEMENT = 5e-6  # between the two half rules, so that the whole rule is right to about the square of that
_MOST_R = 400.0  # beyond that the lattice is long, and the derivatives' moments cancel
_MOST_POINTS = 2000
_SPLIT = 24  # larger counts have a finer lattice of their own


def _sums(inner: Jet, row: np.ndarray, x: np.ndarray, location: np.ndarray, r: float) -> Jet:
    """log Σ exp(inner[row] + r (w − e^w + 1)), with w = x − location, in the location, r and the inner's variables."""
    centre = location.mean()
    x, location = x - centre, location - centre
    growth, shrink = np.exp(x), np.exp(-location)
    terms = (inner.value + r * x)[row] - np.outer(r * shrink, growth)
    top = terms.max(axis=1)
    # Terms that underflow to subnormal numbers would be slow.
    shares = np.exp(np.maximum(terms - top[:, None], -80, out=terms), out=terms)
    features = np.array([np.ones_like(x), (-1) ** np.arange(len(x)), x, growth, x * x, x * growth, growth * growth]).T
    total, *means = (shares @ features).T
    apart, w, e, ww, we, ee = means / total
    value = np.where(abs(apart) < _AGREEMENT, np.log(total) + top + r * (1 - location), np.nan)
    if not inner.order:
        return Jet(value, {}, {}, 0)
    e, we, ee, ww = e * shrink, (we - w * e) * shrink, (ee - e * e) * shrink**2, ww - w * w
    slopes = {0: r * (e - 1), 1: w - location - e + 1}
    bends = {(0, 0): r * (r * ee - e), (1, 0): e - 1 + r * (we - ee), (1, 1): ww - 2 * we + ee}
    for i, slope in inner.slopes.items():
        mean, with_w, with_e = ((shares * slope[row]) @ features[:, [0, 2, 3]]).T / total
        with_w, with_e = with_w - mean * w, with_e * shrink - mean * e
        slopes[i + 2], bends[i + 2, 0], bends[i + 2, 1] = mean, r * with_e, with_w - with_e
    for (i, j), bend in inner.bends.items():
        second = np.einsum("ij,ij->i", shares, (bend + inner.slopes[i] * inner.slopes[j])[row]) / total
        bends[i + 2, j + 2] = second - slopes[i + 2] * slopes[j + 2]
    return Jet(value, slopes, bends, inner.order)


def lattice_average(
    log_f: Callable[..., Values],
    lo: np.ndarray,
    hi: np.ndarray,
    steepness: Values,
    spread: Values,
    count: np.ndarray,
    location: Values,
    *extras: Values,
) -> Values:
    """log E[f(count, location + w, *extras)], for w from `lo` to `hi`. NaN where a lattice fails or does not pay."""
    from scipy.special import gammaln, psi, zeta

    order, shape = (
        order_of(spread, location, *extras),
        np.broadcast_shapes(*map(np.shape, (spread, count, location, *extras))),
    )
    kinds, which = distinct_values(*(np.asarray(still(x)) for x in (spread, steepness, *extras)))
    counts, places, lo, hi = (stretched(x, shape).ravel() for x in (count, still(location), lo, hi))
    keys, group = distinct(stretched(2 * which + (count >= _SPLIT), shape).ravel())
    plans = []
    for number, key in enumerate(keys.tolist() if len(keys) * 4 <= len(group) else ()):
        rows, (own_spread, own_steepness, *own) = np.flatnonzero(group == number), kinds[:, key // 2]
        seen, row = distinct(counts[rows].astype(int))
        r, start, stop = own_spread**-2, (places + lo)[rows].min(), (places + hi)[rows].max()
        step = _STEP / np.sqrt(r + (seen[-1] + 4) * own_steepness**2)
        if r < _MOST_R and (stop - start) / step < min(_MOST_POINTS, 150 * len(rows) / len(seen)):
            x = np.arange(start, stop + step, step)
            plans.append((rows, row, x, r, step, np.broadcast_arrays(seen[:, None] + 0.0, x, *own)))
    if not plans:
        return np.full(shape, np.nan)
    at_count, at_x, *at_extras = (
        np.concatenate(same, axis=None) for same in zip(*(plan[-1] for plan in plans), strict=True)
    )
    at_extras = [x[:1] if (x == x[0]).all() else x for x in at_extras]
    inner = as_jet(log_f(at_count, at_x, *variables(at_extras, order)))
    # Where the probability is 0, its derivatives have no weight.
    if not (finite := np.isfinite(inner.value)).all():
        inner = inner.with_parts(inner.value, lambda part: np.where(finite, part, 0))
    result, done = Jet(np.full(len(group), np.nan), {}, {}, order), 0
    for rows, row, x, r, step, (grid, *_) in plans:
        points = inner[done : done + grid.size].reshape(grid.shape)
        done += grid.size
        part = _sums(points, row, x, places[rows], r)
        # The density's constant.
        result.value[rows] = part.value + np.log(step) + r * np.log(r) - r - gammaln(r)
        if order:
            part.slopes[1], part.bends[1, 1] = (
                part.slopes[1] + np.log(r) - psi(r),
                part.bends[1, 1] + 1 / r - zeta(2, r),
            )
        pairs: list[tuple[dict, dict]] = [(result.slopes, part.slopes), (result.bends, part.bends)]
        for whole, parts in pairs:
            for key, values in parts.items():
                (whole[key] if key in whole else whole.setdefault(key, np.zeros(len(group))))[rows] = values
    return compose(result.reshape(shape), [location, spread**-2, *extras])
