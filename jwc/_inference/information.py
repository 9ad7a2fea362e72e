"""The expected information of independent rows, and the chances and scores that go with it.

Parameters are on the scale of their links. Those that are aliased, fixed or on a boundary are left out.
"""

import numpy as np

from jwc._prediction.margins import Margins

_NEGLIGIBLE = 1e-9  # a chance
_SLIGHT = 1e-6  # a tail whose counts hold too little information to be told apart
_RUN = 8  # outcomes, by which a tail is followed at a time


def _gradients(margins: Margins, slopes: np.ndarray) -> np.ndarray:
    record = margins.record
    return margins.gradients(slopes)[:, ~record.mask(record.aliases, record.fixed, record.boundary)]


def _products(outcomes: np.ndarray) -> np.ndarray:
    """[predictor, predictor, row]: the information in [the chance and then its slopes, row, outcome]."""
    scaled = outcomes[1:] / np.sqrt(np.maximum(outcomes[0], _NEGLIGIBLE))
    return np.einsum("irk,jrk->ijr", scaled, scaled)


def _last_outcome(margins: Margins) -> int:
    """The count beyond which none are told apart."""
    recipe = margins.record.recipe
    bounds = recipe.roles["censored"], recipe.model.max_count, recipe.model.base.law.max_count, 2**52
    return int(min(bound for bound in bounds if bound is not None))


def _tail_products(margins: Margins, start: int, tail: np.ndarray) -> np.ndarray:
    """The information in the counts from `start` up, whose chance and its slopes are `tail`.

    Each row is followed until its tail is slight. A long tail is taken in ever wider bins, which stay narrow
    beside the distance covered, and so lose next to nothing.
    """
    products, tail, last = np.zeros((len(tail) - 1, len(tail) - 1, len(margins))), tail.copy(), _last_outcome(margins)
    count = start
    while count < last and len(going := np.flatnonzero(tail[0] > _SLIGHT)):
        width = max(1, (count - start) // (4 * _RUN))
        edges = np.unique(np.minimum(count + width * np.arange(1, _RUN + 1), last))
        # A tail costs as much as a hundred single counts.
        kind, points = ("prob", edges - 1.0) if width == 1 else ("reach", edges + 0.0)
        found = np.concatenate([block for _, block in margins[going].grid(kind, points, slopes=True)], axis=1)
        before = tail[:, going, None]
        reach = np.concatenate([before, before - found.cumsum(axis=2) if width == 1 else found], axis=2)
        products[:, :, going] += _products(-np.diff(reach, axis=2))
        tail[:, going], count = reach[:, :, -1], int(edges[-1])
    return products + _products(tail[:, :, None])


def cell_moments(margins: Margins, starts: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For cells of counts that begin at `starts`: their chances [row, cell], the slopes of their expected frequencies
    [cell, parameter], and the information in every count that could have been seen."""
    top = max(min(margins.record.max_count, _last_outcome(margins)), starts[-1])
    chances, slopes, information = [], [], []
    for part, block in margins.grid("prob", np.arange(float(top)), slopes=True):
        weight, tail = part.rows.columns["weight"], -block.sum(axis=2)
        tail[0] = np.maximum(1 + tail[0], 0)
        pooled = np.add.reduceat(np.concatenate([block, tail[:, :, None]], axis=2), starts, axis=2)
        products = _products(block) + _tail_products(part, top, tail)
        designs = [_gradients(part, one[:, None] * np.ones(len(part))) for one in np.eye(len(products))]
        chances.append(pooled[0])
        slopes.append(sum((pooled[1 + i].T * weight) @ design for i, design in enumerate(designs)))
        information.append(sum((design.T * weight) @ _gradients(part, products[i]) for i, design in enumerate(designs)))
    return np.concatenate(chances), np.sum(slopes, axis=0), np.sum(information, axis=0)


def scores(margins: Margins) -> np.ndarray:
    """[row, parameter]"""
    count = margins.rows.columns["count"]
    found = margins.at("prob", count, slopes=True)
    if (censored := margins.rows.columns.get("censored", 0 * count) > 0).any():
        found[:, censored] = margins[censored].at("reach", count[censored], slopes=True)
    if not (found[0] > 0).all():
        raise ValueError(
            f"the model gives a count of {count[found[0].argmin()]:g} a chance too small to compute, so it does not "
            "fit: see frequencies()"
        )
    return _gradients(margins, found[1:] / found[0])
