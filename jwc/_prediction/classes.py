"""Each unit's latent class."""

from collections.abc import Sequence
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.data.rows import Rows
from jwc._programs.host import refined
from jwc._results.record import Record

from .margins import predictors_of

_BLOCK = 2**17  # rows times nodes


def log_shares(likelihood: Any, predictors: Sequence[Any]) -> np.ndarray:
    """[class, row]"""
    return np.array([share for _, _, share in likelihood.in_classes(predictors)])


def weighted_by_class(record: Record, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """[class, unit]: the logarithm of each class's share times the unit's likelihood in it; and the shares."""
    likelihood, found = record.recipe.model.likelihood(), [np.zeros((2, record.recipe.model.classes, 0))]
    for part in (rows[place] for place in rows.slices(_BLOCK // likelihood.nodes_per_row)):
        given = part.columns, list(predictors_of(record, part).values())
        by_class = refined(likelihood, methodcaller("by_class", *given), lambda values: np.isnan(values).any())
        found.append(np.array([by_class, np.exp(log_shares(likelihood, given[1]))])[..., part.unit_starts()])
    by_class, shares = np.concatenate(found, axis=-1)
    return by_class, shares


def class_chances(record: Record, rows: Rows, labels: pd.Index) -> pd.DataFrame:
    by_class = weighted_by_class(record, rows)[0]
    names = [f"class{number}" for number in range(1, len(by_class) + 1)]
    return pd.DataFrame(np.exp(by_class - np.logaddexp.reduce(by_class)).T, labels, names)
