"""New counts from a fitted model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import require_whole

from .margins import Margins


class _Sampler(NamedTuple):
    margins: Margins
    seed: int

    def counts(self, log_frailty: np.ndarray | None = None) -> np.ndarray:
        margins, predictors = self.margins, self.margins.predictors
        if log_frailty is not None:
            # Given its frailty, a row has none.
            none = np.zeros(()) if predictors["r"].ndim == 0 else np.full(len(margins), 100.0)
            margins = replace(margins, predictors=predictors | {"rate": predictors["rate"] + log_frailty, "r": none})
        return margins.at("draw", seed=self.seed)[0]

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.margins.at("quantile", levels)[0]


def draw(margins: Margins, unit: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """One count for each row. `unit` numbers the rows' units from 0."""
    likelihood, parts = margins.record.recipe.model.likelihood(), list(margins.record.recipe.parts())
    own = [
        part.link.argument(np.asarray(margins.predictors.get(part.name, margins.record.values[part.place.start])))
        for part in parts[len(parts) - likelihood.own_extras :]
    ]
    return likelihood.draw(_Sampler(margins, int(rng.integers(2**62))), unit, own, rng)


def simulate(margins: Margins, index: pd.Index, unit: np.ndarray | None, draws: int | None, seed: int) -> Any:
    rng = np.random.default_rng(require_whole("seed", seed, 0))
    size = 1 if draws is None else require_whole("draws", draws, 1)
    units = None if unit is None else (unit + (unit.max(initial=-1) + 1) * np.arange(size)[:, None]).ravel()
    values = draw(margins.without_designs()[np.tile(np.arange(len(margins)), size)], units, rng).reshape(size, -1).T
    table = pd.DataFrame(values, index).astype("Int64" if np.isnan(values).any() else int)
    return table[0].rename(margins.record.recipe.response) if draws is None else table
