"""New counts from a fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import require_whole
from jwc._estimation.data.rows import Rows
from jwc._results.record import Record

from .margins import Margins, predictors_of


class _Sampler(NamedTuple):
    margins: Margins
    seed: int

    def given(self, predictors: Sequence[np.ndarray]) -> "_Sampler":
        model = self.margins.record.recipe.model.within()
        names = "rate", *(parameter.name for parameter in model.parameters)
        return self._replace(margins=self.margins.under(model, dict(zip(names, predictors, strict=True))))

    def counts(self, log_frailty: np.ndarray | None = None) -> np.ndarray:
        margins, predictors = self.margins, self.margins.predictors
        if log_frailty is not None:
            # Given its frailty, a row has none.
            none = np.full(len(margins), 100.0) if "r" in margins.model.regressed else np.zeros(())
            margins = replace(margins, predictors=predictors | {"rate": predictors["rate"] + log_frailty, "r": none})
        return margins.at("draw", seed=self.seed)[0]

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.margins.at("quantile", levels)[0]


def draw(record: Record, rows: Rows, seed: Any, copies: int = 1) -> np.ndarray:
    """A count for each row, in each copy of the rows. A "unit" column numbers their units from 0."""
    rng, model, each = np.random.default_rng(seed), record.recipe.model, np.tile(np.arange(len(rows)), copies)
    predictors = {name: own[each] if own.ndim else own for name, own in predictors_of(record, rows).items()}
    columns, copy = Rows(rows.columns, ())[each].columns, np.arange(copies).repeat(len(rows))
    for name in (name for name in columns if name == "unit" or name.startswith("effect:")):
        columns[name] = columns[name] + copy * (columns[name].max(initial=-1) + 1)
    margins = Margins(record, Rows(columns, ()), {}, record.raw_covariance, model).under(model, predictors)
    return model.likelihood().draw(_Sampler(margins, int(rng.integers(2**62))), columns, list(predictors.values()), rng)


def simulate(record: Record, rows: Rows, index: pd.Index, draws: int | None, seed: int) -> Any:
    size = 1 if draws is None else require_whole("draws", draws, 1)
    values = draw(record, rows, require_whole("seed", seed, 0), size).reshape(size, -1).T
    table = pd.DataFrame(values, index).astype("Int64" if np.isnan(values).any() else int)
    return table[0].rename(record.recipe.response) if draws is None else table
