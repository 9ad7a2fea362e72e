"""Vuong's test of two fits."""

from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._data.columns import codes
from jwc._data.options import label_columns
from jwc._formulas import as_frame
from jwc._inference import hypotheses
from jwc._inference.alignment import matching_order, matching_units, require_comparable, side_by_side
from jwc._inference.nesting import is_nested
from jwc._inference.partitions import lies_within, same_partitions
from jwc._prediction.asked import with_units
from jwc._prediction.posterior import log_likelihoods
from jwc._programs.host import hosted

from .fit import Fit


def nest(one: Fit, other: Fit) -> bool:
    if one.shares.size != other.shares.size:  # fewer classes are a special case, though no test allows for it
        return True
    return is_nested(one._fitted, other._fitted) or is_nested(other._fitted, one._fitted)


@hosted
def _own_terms(one: Fit, other: Fit) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """For the fits' own rows: the log-likelihoods' differences, the weights, each fit's units, and the clusters."""
    trainings = one._fitted.rows("vuong without data"), other._fitted.rows("vuong without data")
    values = [log_likelihoods(fit._record, own.rows) for fit, own in zip((one, other), trainings, strict=True)]
    if one._record.recipe.model.events:  # a row for each unit
        heads = trainings[0].rows.member_starts(), trainings[1].rows.member_starts()[matching_units(*trainings)]
        differences = values[0][heads[0]] - values[1][heads[1]]
        first, second = (
            own.rows.with_columns(unit=np.cumsum(own.rows.columns["first"]).astype(int))[places]
            for own, places in zip(trainings, heads, strict=True)
        )
    else:
        first, second = side_by_side(*trainings)
        differences = values[0][trainings[0].order] - values[1][trainings[1].order][matching_order(*trainings)]
    mine, theirs = first.labels("cluster"), second.labels("cluster")
    if mine and theirs and not same_partitions(mine, theirs):
        raise ValueError("the two fits have different clusters: give both the same cluster=")
    units = [rows.columns["unit"] for rows in (first, second) if "unit" in rows.columns]
    return differences, first.columns["weight"], units, mine or theirs


def _units(fit: Fit, data: Any) -> np.ndarray:
    columns = with_units(fit._fitted, data, None, None).rows.columns
    unit = columns.get("effect:0", columns["unit"])
    return unit * (len(fit._record.recipe.model.factors) < 2)


def _cluster_labels(cluster: Any, data: Any, index: pd.Index) -> list[np.ndarray]:
    sources = list(label_columns("cluster", cluster, has_table=True).values())
    if len(sources) > 2:
        raise ValueError(f"cluster takes one column or two, not {len(sources)}")
    names = [source for source in sources if isinstance(source, str)]
    frame = as_frame(data, names) if names else None
    labels = [codes("cluster", source, frame, index)[0] for source in sources]
    if any((own < 0).any() for own in labels):
        raise ValueError("cluster has missing values: drop those rows first")
    return labels


def _coarsest(units: list[np.ndarray], size: int) -> np.ndarray:
    """The sets of rows that both fits take as independent of each other."""
    for labels in units or [np.arange(size)]:
        if all(lies_within(own, labels) for own in units):
            return labels
    raise ValueError("the two fits' groups or pairs cut across each other, so no sets of rows are independent in both")


def vuong(one: Fit, other: Fit, data: Any = None, *, cluster: Any = None) -> hypotheses.Test:
    """Vuong's test of two fits that are not nested: a z statistic, positive if `one` is the better.

    The p-value is two-sided, and there is no correction for the number of parameters. The test allows for the groups,
    pairs and clusters of either fit. `data` takes the place of the fits' own rows, with a weight of 1 each, and
    `cluster` then gives its clusters, as in `fit`.
    """
    require_comparable(one._fitted, other._fitted)
    if data is None:
        if cluster is not None:
            raise ValueError("cluster= goes with data. For the fits' own rows, give it to fit")
        differences, weight, units, clusters = _own_terms(one, other)
    else:
        if cluster is None and "cluster" in (one.cov_type, other.cov_type):
            raise ValueError("the fits have clusters, so the test needs those of data too: pass cluster=")
        first, second = one.loglikeobs(data), other.loglikeobs(data)
        if np.isinf(first).any() or np.isinf(second).any():
            raise ValueError("a fit gives some of the counts no chance at all, so Vuong's statistic has no variance")
        differences, weight = first.to_numpy() - second.to_numpy(), np.ones(len(first))
        units = [
            _units(own, data)
            for own in (one, other)
            if own._record.recipe.model.units and not own._record.recipe.model.events
        ]
        clusters = _cluster_labels(cluster, data, first.index)
    if nest(one, other):
        warn("one of these models is nested in the other, so Vuong's statistic is not normal: use lr_test")
    _, heads, unit = np.unique(_coarsest(units, len(weight)), return_index=True, return_inverse=True)
    if not all(lies_within(unit, labels) for labels in clusters):
        raise ValueError("each of the groups or pairs of one fit must lie within one cluster of the other")
    differences = np.bincount(unit, differences)
    known = ~np.isnan(differences)
    return hypotheses.vuong_test(differences[known], weight[heads[known]], [own[heads[known]] for own in clusters])
