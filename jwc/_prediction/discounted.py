"""Expected discounted events. With M(t) the mean count by the time t, and δ the rate of discount, that is

    ∫₀ᴴ e^(−δt) dM(t) = e^(−δH) M(H) + ∫₀ᴴ M(t) δ e^(−δt) dt.

The last integral is taken over the weight 1 − e^(−δt), by the tanh-sinh rule. Its steps are halved where needed.
"""

from collections.abc import Callable

import numpy as np

_REACH, _FIRST_STEP, _HALVINGS = 2.4, 0.4, 6  # the rule's ends leave out 3e-8 of the weight
_AGREEMENT = 3e-5  # with the rule of half as many nodes. The error is far smaller.


def discounted(mean_by: Callable[[np.ndarray, np.ndarray], np.ndarray], horizon: np.ndarray, rate: float) -> np.ndarray:
    """`mean_by` takes some rows and a time for each. A row whose rule does not settle gets NaN."""
    weight, rows = -np.expm1(-rate * horizon), np.arange(len(horizon))

    def terms(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """[row, place]"""
        share = 1 / (1 + np.exp(-np.pi * np.sinh(places)))
        times = -np.log1p(-weight[rows, None] * share) / rate
        means = mean_by(rows.repeat(len(places)), times.ravel()).reshape(times.shape)
        return means * weight[rows, None] * np.pi * np.cosh(places) * share * (1 - share)

    step = _FIRST_STEP / 2
    first = terms(rows, np.arange(-_REACH, _REACH + step / 2, step))
    coarser, found = 2 * step * first[:, ::2].sum(axis=1), step * first.sum(axis=1)
    for _ in range(_HALVINGS):
        if not len(rows := rows[abs(found - coarser)[rows] > _AGREEMENT * found[rows]]):
            break
        coarser, between = found.copy(), terms(rows, np.arange(-_REACH + step / 2, _REACH, step))
        found[rows], step = (found[rows] + step * between.sum(axis=1)) / 2, step / 2
    found[abs(found - coarser) > _AGREEMENT * found] = np.nan
    if len(ending := np.flatnonzero(np.isfinite(horizon))):
        found[ending] += np.exp(-rate * horizon[ending]) * mean_by(ending, horizon[ending])
    return found
