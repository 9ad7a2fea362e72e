"""The joint probabilities of pairs."""

import numpy as np
import pandas as pd

from jwc._estimation.data.rows import Rows
from jwc._kernels.copula import log_frank_rectangle
from jwc._programs.rowwise import Rowwise
from jwc._results.record import Record

from .margins import Margins
from .posterior import log_likelihoods

_LOG_RECTANGLE = Rowwise(lambda _, *arguments: log_frank_rectangle(*arguments), loops=True, constants=0)


def _by_copula(margins: Margins, pairs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    mass = np.concatenate([block[0] for _, block in margins.grid("prob", counts)])
    below, log_mass, (first, second) = np.minimum(np.cumsum(mass, axis=1) - mass, 1), np.log(mass), pairs.T
    corners = below[first, :, None], log_mass[first, :, None], below[second, None], log_mass[second, None]
    return _LOG_RECTANGLE(None, *corners, margins.record.values[-1])


def _by_likelihood(record: Record, rows: Rows, pairs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each cell is a pair of its own, in a level of its own."""
    cells = rows[pairs.repeat(len(counts) ** 2, axis=0).ravel()]
    count = np.tile(np.stack(np.meshgrid(counts, counts, indexing="ij"), axis=-1).ravel(), len(pairs))
    known = np.isfinite(Margins.of(record, cells).rate()[0] + cells.columns["log_time"]).reshape(-1, 2).all(axis=1)
    found = np.full(len(known), np.nan)
    cells = cells.with_columns(count=count, first=1.0 - np.arange(len(cells)) % 2)
    found[known] = log_likelihoods(record, cells[known.repeat(2)])[::2]
    return found


def joint(record: Record, rows: Rows, labels: pd.Index, max_count: int) -> pd.DataFrame:
    pairs, counts = np.argsort(rows.columns["unit"], kind="stable").reshape(-1, 2), np.arange(max_count + 1.0)
    if record.recipe.model.has_posterior:
        logs = _by_likelihood(record, rows, pairs, counts)
    else:
        logs = _by_copula(Margins.of(record, rows), pairs, counts)
    index = pd.MultiIndex.from_product([labels, range(max_count + 1)], names=["pair", "first"])
    return pd.DataFrame(np.exp(logs).reshape(-1, max_count + 1), index, pd.RangeIndex(max_count + 1, name="second"))
