"""Covariance from the observed information, and its robust forms."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.data.processes import summed, together
from jwc._estimation.data.rows import Rows
from jwc._estimation.effects.level_matrix import indicators
from jwc._estimation.effects.profiled import Profiled
from jwc._estimation.passes.chunks import Chunk
from jwc._estimation.problem import Point, Problem, scores_of
from jwc._programs.arrays import distinct
from jwc._results.record import Record
from jwc._results.setup import Setup

from .clustering import Clustering, clustering_of, counted_rows

_MOST_LEVELS = 4000  # for a dense covariance of absorbed effects
_MERGED_FROM = 2**22  # values in the clusters' sums, beyond which a pass adds up what it has
_STEP = 1e-3  # standard errors, for differences of the clusters' scores
_MOST_LEVERAGE = 0.9  # of a cluster. Without one that holds all the information in some direction, there is no fit.
_MOST_BENDS = 2**26  # values in the clusters' Hessians
_MOST_STRETCH = 1e6  # of the longest axis of the errors, over the shortest
BLIND = (
    "Some estimates rest on one cluster each, as when the clusters have dummies, or there are fewer clusters than "
    "parameters. Clustered errors miss their uncertainty, so theirs and those of predictions are too small. With "
    "absorb= in place of dummies, predictions allow for it."
)
NESTED = (
    "an absorbed factor is nested in the clusters, which therefore say nothing of its effects' errors. For those, the "
    "rows within a level are taken to be independent"
)
Scores = Iterable[tuple[Chunk, Any]]  # each [row, parameter], dense or sparse


def _added(pieces: list[tuple[np.ndarray, Any]]) -> tuple[np.ndarray, Any]:
    """From pieces of keys and of rows, to the distinct keys and the sum of each one's rows."""
    from scipy.sparse import issparse, vstack

    keys, place = distinct(np.concatenate([own for own, _ in pieces]))
    rows = (vstack if issparse(pieces[0][1]) else np.concatenate)([own for _, own in pieces])
    return keys, indicators([place], len(keys)).T @ rows


def cluster_sums(problem: Problem, scores: Scores, set_aside: np.ndarray | None = None) -> list[Any]:
    """[cluster, parameter], for each way of clustering. With two ways, a third is their intersection."""

    def own_sums() -> list[list]:
        ways: list[list] = []
        for chunk, values in scores:
            counted = counted_rows(chunk, set_aside)
            weighted = values * chunk.columns["weight"][:, None]
            weighted = (weighted if isinstance(weighted, np.ndarray) else weighted.tocsr())[counted]
            if not weighted.shape[0]:
                continue
            keys = [own[counted].astype(np.int64) for own in Rows(chunk.columns, ()).labels("cluster")]
            keys += [keys[0] << 31 | keys[1]] if len(keys) == 2 else []
            ways = ways or [[] for _ in keys]
            for pieces, own in zip(ways, keys, strict=True):
                pieces.append(_added([(own, weighted)]))
                if sum(piece[1].size for piece in pieces[1:]) > _MERGED_FROM + pieces[0][1].size:
                    pieces[:] = [_added(pieces)]
        return ways

    everyone = [ways for ways in problem.gather(together(problem.gather, own_sums)) if ways]
    return [_added([piece for pieces in same for piece in pieces])[1] for same in zip(*everyone, strict=True)]


def _square(rows: Any) -> np.ndarray:
    product = rows.T @ rows
    return product if isinstance(product, np.ndarray) else product.toarray()


@dataclass(frozen=True)
class Sandwich:
    """What a covariance needs to know of its fit."""

    cov_type: str
    sampling: bool
    nobs: float
    n_params: int
    set_aside: np.ndarray | None  # the absorbed levels whose rows do not count

    @classmethod
    def of(cls, record: Record, clustering: Clustering, set_aside: np.ndarray | None) -> "Sandwich":
        # As in fixest and reghdfe, effects that are nested in the clusters are no parameters, but for one constant.
        nested = min(sum(len(own) - 1 for own in clustering.nested), record.absorbed.rank - 1 if record.absorbed else 0)
        return cls(record.cov_type, record.weight_type == "sampling", record.nobs, record.n_params - nested, set_aside)

    def filling(self, problem: Problem, scores: Scores) -> np.ndarray:
        """The covariance of the scores' sum."""
        if self.cov_type == "robust":
            # A frequency weight stands for so many rows. A sampling weight scales one.
            power = 1.0 if self.sampling else 0.5
            squares = (_square(values * chunk.columns["weight"][:, None] ** power) for chunk, values in scores)
            return summed(problem.gather, lambda: [sum(squares)])[0]
        # Each way has the small-sample correction of statsmodels and Stata.
        parts = [
            sums.shape[0] / max(sums.shape[0] - 1, 1) * _square(sums)
            for sums in cluster_sums(problem, scores, self.set_aside)
        ]
        # Frequencies below 1 do not make the sample smaller than its rows.
        size = self.nobs * (1 if self.sampling else max(1, problem.survey.rows / problem.survey.weight))
        return np.asarray(sum(parts[:2]) - sum(parts[2:])) * (size - 1) / max(size - self.n_params, 1)


def influence_matrix(problem: Problem, point: Point) -> np.ndarray:
    """Takes a row's score to the derivative of the reported parameters in its weight."""
    whitener = point.optimum.whitener
    return whitener @ (problem.coordinates.jacobian(point.optimum.theta) @ whitener).T


def _jackknife(problem: Problem, point: Point, set_aside: np.ndarray | None) -> np.ndarray:
    """As `Sandwich.filling` of whitened scores, from one Newton step towards the fit without each cluster.

    That step is (I − H)⁻¹ s, where s is the cluster's score and H its share of the Hessian.
    """
    best, whitener = point.optimum, point.optimum.whitener

    def sums_at(theta: np.ndarray) -> list[np.ndarray]:
        moved = Point(best._replace(theta=theta), point.effects and point.effects.at(theta))
        return cluster_sums(problem, ((chunk, own @ whitener) for chunk, own in problem.scores(moved)), set_aside)

    sums = sums_at(best.theta)
    if max(own.size for own in sums[:2]) * len(whitener) > _MOST_BENDS:
        raise ValueError("there are too many clusters for small_sample=True, and with so many it changes nothing")
    # A standard error is measured in rows here, whatever their weights.
    step = _STEP * max(problem.survey.weight / problem.survey.rows, 1e-300) ** 0.5
    columns = []
    for move in step * whitener.T:
        behind, ahead = sums_at(best.theta - move), sums_at(best.theta + move)
        columns.append([(one - other) / (2 * step) for one, other in zip(behind[:2], ahead[:2], strict=True)])
    parts = []
    for way, scores in enumerate(sums[:2]):
        shares = np.stack([column[way] for column in columns], axis=-1)
        leverages, axes = np.linalg.eigh((shares + shares.swapaxes(1, 2)) / 2)
        along = np.einsum("gij,gi->gj", axes, scores) / (1 - np.minimum(leverages, _MOST_LEVERAGE))
        parts.append((1 - 1 / len(scores)) * _square(np.einsum("gij,gj->gi", axes, along)))
    # The cells of two ways are so many that they need no such step.
    return np.asarray(sum(parts) - sum(map(_square, sums[2:])))


def _damping(whitener: np.ndarray) -> np.ndarray:
    """Shortens the directions in which estimates run off.

    Their variances would be so large that rounding took the digits of those sums of coefficients that are known.
    """
    _, lengths, axes = np.linalg.svd(np.nan_to_num(whitener))
    longest = _MOST_STRETCH * lengths[lengths > 1e-14 * lengths.max()].min(initial=1e300 / _MOST_STRETCH)
    return axes.T * (longest / np.maximum(lengths, longest)) @ axes


def with_covariance(record: Record, problem: Problem, point: Point, sandwich: Sandwich) -> tuple[Record, list[str]]:
    """And a note if the clusters cannot measure it all."""
    theta, whitener = point.optimum.theta, point.optimum.whitener
    root, filling, blind = problem.coordinates.jacobian(theta) @ whitener, None, False
    if record.small_sample:
        filling = _jackknife(problem, point, sandwich.set_aside)
    elif sandwich.cov_type != "nonrobust":
        filling = sandwich.filling(problem, ((chunk, scores @ whitener) for chunk, scores in problem.scores(point)))
    if filling is not None and sandwich.cov_type == "cluster":
        spreads, lengths = abs(np.linalg.eigvalsh(filling)), np.maximum(np.linalg.norm(root, axis=1), 1e-300)
        blind = (spreads > 1e-9 * spreads.max()).sum() < np.linalg.matrix_rank(root / lengths[:, None])

    def covariance(root: np.ndarray) -> np.ndarray:
        root = root @ _damping(whitener) if record.unbounded else root
        return root @ root.T if filling is None else root @ filling @ root.T

    if record.factored is not None:
        record = replace(record, factored_covariance=covariance(problem.coordinates.jacobian(theta, True) @ whitener))
    return replace(record, covariance=covariance(root)), [BLIND] * bool(blind)


def covariance_with_effects(record: Record, problem: Problem, point: Point) -> tuple[np.ndarray, bool]:
    """Of the estimates on the scale of their links, followed by the absorbed effects; and whether any are `NESTED`."""
    from scipy.sparse import csr_array, hstack

    effects, theta, coordinates = point.effects, point.optimum.theta, problem.coordinates
    assert effects is not None and record.absorbed is not None
    if len(effects.values) > _MOST_LEVELS:
        raise ValueError(
            f"the errors of predictions need the covariance of the absorbed effects, which is not kept for more than "
            f"{_MOST_LEVELS:,} levels"
        )
    (found,) = Profiled(problem.objective, [effects], np.zeros(1), 0).sums(
        theta[None], effects.values[None], np.zeros(1, int)
    )
    matrix = found.matrix.dense()
    scale = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf) ** -0.5
    spreads, axes = np.linalg.eigh(scale[:, None] * matrix * scale)
    own = scale[:, None] * axes[:, spreads > 1e-10] * spreads[spreads > 1e-10] ** -0.5
    # The effects follow θ, and have an error of their own that is independent of θ's.
    whitener = point.optimum.whitener
    root = np.block(
        [[whitener, np.zeros((len(theta), own.shape[1]))], [-own @ (own.T @ found.right[:, 1:]) @ whitener, own]]
    )
    to_links = coordinates.jacobian(theta) / record.link_scale()[1][:, None]
    reported = np.concatenate([to_links @ root[: len(theta)], root[len(theta) :]])
    if record.cov_type == "nonrobust":
        return reported @ reported.T, False

    def scores() -> Iterator[tuple[Chunk, Any]]:
        for chunk, (_, *slopes) in problem.rows_at(point):
            levels = indicators(chunk.levels, len(scale)).multiply(slopes[0][:, None])
            both = hstack([csr_array(scores_of(slopes, chunk)), levels], format="csr")
            yield chunk, indicators([chunk.heads.repeat(Rows(chunk.columns, ()).unit_sizes())], chunk.size).T @ both

    set_aside, factors = Setup(problem, effects.limits).set_aside, list(map(len, record.absorbed.levels.values()))
    clustering, bread = clustering_of(problem, factors, set_aside) or Clustering([], []), reported @ root.T
    covariance = bread @ Sandwich.of(record, clustering, set_aside).filling(problem, scores()) @ bread.T
    if clustering.nested:
        # A nested level's scores add up to 0 in every cluster. So its own error comes from the spread of the rows.
        by_rows = replace(Sandwich.of(record, clustering, set_aside), cov_type="robust").filling(problem, scores())
        for levels in clustering.nested:
            places, information = len(record.values) + levels, matrix.diagonal()[levels]
            dispersion = by_rows.diagonal()[len(theta) + levels].sum() / information.sum()
            covariance[places, places] += (
                dispersion * record.nobs / max(record.nobs - record.n_params, 1) * scale[levels] ** 2
            )
    return covariance, bool(clustering.nested)


def doubts_of_predictions(record: Record, nested: bool, intervals: pd.DataFrame) -> list[str]:
    lost = int((intervals["lower"].isna() & intervals["estimate"].notna()).sum()) if len(record.n_clusters) > 1 else 0
    negative = (
        f"clustering in two ways gives {lost:,} of these predictions a negative variance, so their errors are NaN"
    )
    return [doubt for doubt, holds in ((BLIND, BLIND in record.notes), (NESTED, nested), (negative, lost)) if holds]
