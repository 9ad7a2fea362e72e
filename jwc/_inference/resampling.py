"""What each bootstrap replicate sees: resampled weights, or simulated counts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jwc._data.columns import codes
from jwc._data.inputs import all_labels
from jwc._data.log_rows import unpacked, with_events
from jwc._data.spells import Stretches
from jwc._estimation.data.collapse import collapse
from jwc._estimation.data.rows import Rows
from jwc._prediction.draws import draw
from jwc._prediction.log_draws import draw_events, merged
from jwc._programs.arrays import runs
from jwc._results.record import Record
from jwc._results.training import Training

_PICKS_AT_ONCE = 2**17


class Resampler:
    """The weights of each replicate. A replicate's depend on the seed and its own number alone.

    Frequencies are drawn as so many rows. Clusters, and rows with sampling weights, are drawn whole.
    """

    def __init__(self, rows: Rows, clustered: bool, sampling: bool, seed: int) -> None:
        self.seed, self.original, self.clusters = seed, rows, None
        if clustered or sampling:
            units = rows.columns["cluster:0"] if clustered else np.cumsum(rows.columns.get("first", np.ones(len(rows))))
            self.clusters = pd.factorize(units)[0]
        else:
            rows = rows.unclustered()
        self.rows, self.merged_into = (rows, None) if self.clusters is not None else collapse(rows)
        self.sizes = self.rows.unit_sizes() if "first" in self.rows.columns else None
        frequencies = self.rows.columns["weight"][slice(None) if self.sizes is None else self.rows.unit_starts()]
        self.frequencies = frequencies if self.clusters is None else np.ones(self.clusters.max() + 1)
        self.total = float(self.frequencies.sum())
        if self.total < 2:
            raise ValueError(f"weights are frequencies, and these sum to {self.total:g}: that is too few to resample")
        whole = (self.frequencies % 1 == 0).all() and self.total <= 4 * len(self.frequencies)
        # Picking copies is several times faster than a multinomial draw.
        self.copies = np.repeat(np.arange(len(self.frequencies)), self.frequencies.astype(int)) if whole else None
        # Bytes stay in the cache, and a tally with a mean of 16 never reaches 256.
        self.tally: Any = np.uint8 if self.frequencies.max() <= 16 else np.float64

    def __call__(self, replicate: int) -> dict[str, np.ndarray]:
        rng, draws = np.random.default_rng([self.seed, replicate]), round(self.total)
        if self.copies is None:
            drawn = rng.multinomial(draws, self.frequencies / self.total) * (self.total / draws)
        else:
            drawn = np.zeros(len(self.frequencies), self.tally)
            for done in range(0, draws, _PICKS_AT_ONCE):
                picks = rng.integers(draws, size=min(draws - done, _PICKS_AT_ONCE))
                np.add.at(drawn, picks if draws == len(drawn) else self.copies[picks], self.tally(1))
        if self.clusters is not None:
            return {"weight": drawn[self.clusters] * self.rows.columns["weight"]}
        return {"weight": drawn if self.sizes is None else np.repeat(drawn, self.sizes).astype(float)}

    def of_original_rows(self, replicate: int) -> np.ndarray:
        weight, into = self(replicate)["weight"].astype(float), self.merged_into
        if into is None:
            return weight
        # Equal rows were drawn as one. Each draw is now given to one of them.
        rng, unit = np.random.default_rng([self.seed, replicate, 1]), self.total / round(self.total)
        result, own = weight[into], self.original.columns["weight"]
        for row, members in pd.Series(into).groupby(into).indices.items():
            if len(members) > 1:
                shares = own[members] / own[members].sum()
                result[members] = unit * rng.multinomial(round(weight[row] / unit), shares)
        return result


def _with_copies(record: Record, rows: Rows) -> Rows:
    """One of each unit for each unit of its weight."""
    starts, sizes = rows.unit_starts(), rows.unit_sizes()
    weight = np.ones(len(starts)) if record.weight_type == "sampling" else rows.columns["weight"][starts]
    if (weight % 1).any() or weight @ sizes > 10**8 + len(rows):
        raise ValueError("a parametric bootstrap simulates each copy of a row, so weights must be whole and not huge")
    if (weight == 1).all():
        return rows
    starts, sizes = np.repeat(starts, weight.astype(int)), np.repeat(sizes, weight.astype(int))
    rows = rows[runs(starts, sizes)]
    return rows.with_columns(weight=np.ones(len(rows)))


def log_simulator(record: Record, rows: Rows, seed: int) -> Callable[[int], Rows]:
    """Each replicate's own rows, since its units have other numbers of events."""
    heads, stretches = unpacked(rows)
    heads = _with_copies(record, heads.with_columns(since=stretches.begin, stop=stretches.end))
    unit = heads.members()
    blank = Stretches(unit, heads.columns["since"], heads.columns["stop"], 0 * unit, np.zeros(0))

    def rows_of(number: int) -> Rows:
        drawn = draw_events(record, heads, blank, np.random.default_rng([seed, number]))
        return with_events(heads, merged(drawn))

    return rows_of


def simulator(record: Record, rows: Rows, seed: int) -> tuple[Rows, Callable[[int], dict[str, np.ndarray]]]:
    """The rows with a copy for each unit of weight, and each replicate's simulated counts."""
    cap = record.recipe.roles["censored"]
    if cap is not None and not isinstance(cap, float):
        raise ValueError("a parametric bootstrap must know how counts come to be censored: give censored= as a count")
    rows = _with_copies(record, rows)
    labelled = rows.with_columns(unit=rows.members()) if "first" in rows.columns else rows

    def columns_of(replicate: int) -> dict[str, np.ndarray]:
        count = draw(record, labelled, [seed, replicate])
        return {"count": count} if cap is None else {"count": np.minimum(count, cap), "censored": 1.0 * (count >= cap)}

    return rows, columns_of


def cluster_numbers(training: Training, cluster: Any) -> np.ndarray:
    """Each row's, as a fit would number them."""
    if isinstance(cluster, str):
        if training.data is None or cluster not in training.data:
            raise ValueError(f"there is no column {cluster!r} in the fit's data: pass the labels as an array")
        cluster = training.data[cluster]
    labels, known = codes("cluster", cluster, None, training.whole_index)
    labels = labels[training.positions]
    if (labels < 0).any():
        raise ValueError(
            f"cluster is missing in row {training.index[labels.argmin()]}: pass it to the fit, which drops such rows"
        )
    if (
        "first" in training.rows.columns
        and ((labels != np.roll(labels, 1)) & (training.rows.columns["first"] == 0)).any()
    ):
        raise ValueError("cluster must be the same within each group or pair")
    ordered = all_labels([{"cluster": known[np.unique(labels)]}])["cluster"]
    return ordered.get_indexer(known)[labels]
