"""New counts from a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import require_whole

from .margins import Margins


def _frank_partner(first: np.ndarray, uniform: np.ndarray, dependence: float) -> np.ndarray:
    """The second uniform of a Frank pair, by inverting its law given the first."""
    if abs(dependence) < 1e-9:
        return uniform
    own, other = np.log1p(-uniform) - dependence * first, np.log(uniform)
    return (np.logaddexp(own, other) - np.logaddexp(own, other - dependence)) / dependence


def draw(margins: Margins, unit: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """One count for each row. `unit` numbers the groups or pairs from 0."""
    record = margins.record
    seed = int(rng.integers(2**62))
    if unit is None:
        return margins.at("draw", seed=seed)[0]
    if record.recipe.model.units == "pairs":
        levels = rng.random(len(margins))
        first, second = np.argsort(unit, kind="stable").reshape(-1, 2).T
        levels[second] = _frank_partner(levels[first], levels[second], record.values[-1])
        return margins.at("quantile", np.clip(levels, 1e-16, 1 - 1e-16))[0]
    link = list(record.recipe.parts())[-1].link
    variance = np.zeros(unit.max(initial=-1) + 1)
    variance[unit] = link.argument(np.asarray(margins.predictors["r"])) ** 2
    variance = np.maximum(variance, 1e-24)
    log_frailty = np.log(np.maximum(rng.gamma(1 / variance, variance), 1e-300))
    # Given its frailty, a unit's windows have none.
    none = np.zeros(()) if margins.predictors["r"].ndim == 0 else np.full(len(margins), 100.0)
    given = margins.predictors | {"rate": margins.predictors["rate"] + log_frailty[unit], "r": none}
    return replace(margins, predictors=given).at("draw", seed=seed)[0]


def simulate(margins: Margins, index: pd.Index, unit: np.ndarray | None, draws: int | None, seed: int) -> Any:
    rng = np.random.default_rng(require_whole("seed", seed, 0))
    size = 1 if draws is None else require_whole("draws", draws, 1)
    units = None if unit is None else (unit + (unit.max(initial=-1) + 1) * np.arange(size)[:, None]).ravel()
    values = draw(margins.without_designs()[np.tile(np.arange(len(margins)), size)], units, rng).reshape(size, -1).T
    table = pd.DataFrame(values, index).astype("Int64" if np.isnan(values).any() else int)
    return table[0].rename(margins.record.recipe.response) if draws is None else table
