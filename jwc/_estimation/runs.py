"""A quick pass over rows that differ only in their count and their location.

They are sorted once, into runs with one count and nearly one location, and stay nearly so while θ stays near. Each pass
then fits a polynomial to each run, over the range that the run has at that θ, and reads its rows by a matrix product.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jwc._likelihoods.independent import Independent
from jwc._programs.arrays import distinct
from jwc._programs.host import scratch
from jwc._programs.interpolants import NODES, parts_of, polynomials_through
from jwc._programs.jets import Jet, as_jet, variables
from jwc._programs.rowwise import at_nodes

_WIDEST, _NARROWEST = 1.0, 0.25  # of a run, in the location
_ROWS_PER_WIDTH = 2**15  # with more rows, runs are narrower, and their polynomials shorter


def _kinds(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: columns[name] for name in ("count", "censored") if name in columns}


def sort_into_runs(columns: dict[str, np.ndarray], location: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows' order, and where each run begins and the last one ends. None if the runs would be too short to pay."""
    width = max(_WIDEST * min(1, _ROWS_PER_WIDTH / len(location)), _NARROWEST)
    panel = np.round((location - location.mean()) / width)
    lowest, kind = panel.min(), 2 * columns["count"] + (columns.get("censored", 0) > 0)
    span = panel.max() - lowest + 1
    if not span * (kind.max() + 1) < 2**53:
        return None
    keys, run = distinct((kind * span + panel - lowest).astype(int))
    if len(keys) > min(len(location) / (2 * len(NODES)), 2**16):
        return None
    return np.argsort(run.astype(np.uint16), kind="stable"), np.concatenate([[0], np.cumsum(np.bincount(run))])


class Polynomials(NamedTuple):
    """Of each lane's runs: a row's log-likelihood and its derivatives, in the location less the run's `middle`."""

    edges: np.ndarray
    middle: np.ndarray  # [run, lane, 1]
    coefficients: np.ndarray  # [run, lane, part, power], and 0 where they failed their check
    failed: np.ndarray  # [lane, run]
    like: Jet  # which derivatives the parts are

    def read(self, location: np.ndarray, weight: Any, rows: slice) -> Jet:
        """[lane, row]: the weighted terms of these `rows`, whose locations and weights are given."""
        *_, parts, terms = self.coefficients.shape
        first, last = self.edges.searchsorted([rows.start, rows.stop - 1], "right") - 1
        cuts = [0, *(self.edges[first + 1 : last + 1] - rows.start).tolist(), location.shape[1]]
        pieces = list(enumerate(map(slice, cuts, cuts[1:]), first))
        space = scratch("powers", 1 + terms + parts, *location.shape)
        x, powers, found = space[0], space[1 : 1 + terms], space[1 + terms :]
        for run, own in pieces:
            np.subtract(location[:, own], self.middle[run], out=x[:, own])
        powers[0], known = weight, 1
        while known < terms:
            x = x if known == 1 else np.multiply(x, x, out=x)
            np.multiply(powers[: min(known, terms - known)], x, out=powers[known : 2 * known])
            known *= 2
        by_lane, into = powers.swapaxes(0, 1), found.swapaxes(0, 1)
        for run, own in pieces:
            np.matmul(self.coefficients[run], by_lane[..., own], out=into[..., own])
        derivatives = iter(found[1:])
        return self.like.with_parts(found[0], lambda _: next(derivatives))


def fit_runs(
    likelihood: Independent, columns: dict[str, np.ndarray], edges: np.ndarray, location: Jet, extras: Sequence
) -> Polynomials:
    """`location` is [lane, row], and `extras` are the other predictors, each [lane, 1]."""
    lo, hi = (end.reduceat(location.value, edges[:-1], axis=1)[..., None] for end in (np.minimum, np.maximum))
    middle, half = (lo + hi) / 2, np.maximum((hi - lo) / 2, 1e-3)
    nodes, *predictors = variables([middle + half * NODES, *(x[..., None] for x in extras)], location.order)
    kinds = {name: column[edges[:-1], None] for name, column in _kinds(columns).items()}
    with at_nodes():
        jet = as_jet(likelihood.observe(kinds, nodes, likelihood.extras(predictors)))
    samples = np.moveaxis(parts_of([jet], [jet], nodes.shape), 0, -2)
    coefficients, resolved = polynomials_through(samples, 1, spare=location.order - 1)
    coefficients *= half[..., None] ** -np.arange(coefficients.shape[-1])
    return Polynomials(edges, middle.swapaxes(0, 1), coefficients.swapaxes(0, 1), ~resolved, jet)
