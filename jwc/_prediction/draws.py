"""New counts from a fitted model. A seed stands for the order in which these functions draw."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from jwc._checks import require_whole
from jwc._estimation.data.rows import Rows
from jwc._families.model import Model
from jwc._kernels.copula import frank_partner
from jwc._likelihoods.independent import Columns
from jwc._results.record import Record

from .margins import Margins, predictors_of
from .posterior import class_log_shares, given_nodes, parts_of
from .process import draw_counts

Named = dict[str, np.ndarray]  # predictors


def _for_each(labels: np.ndarray, draws: Any) -> np.ndarray:
    return draws(size=labels.max(initial=-1) + 1)[labels]


def _latents_given_waits(model: Model, columns: Columns, predictors: list[np.ndarray], rng: Generator) -> tuple:
    """Each row's class and effects, at one of many nodes of their law given the ages."""
    unit, age = columns["effect:0" if model.effects else "unit"], np.nan_to_num(columns["age"])
    order, clean = np.argsort(unit, kind="stable"), [np.nan_to_num(own) for own in predictors]
    own = dict.fromkeys(["count", "log_time", "weight"], 0 * age)
    own |= {"age": age, "offset": np.nan_to_num(columns["offset"])}
    rows = Rows(own, ())[order].with_columns(first=1.0 * (np.diff(unit[order], prepend=-1) != 0))
    if model.nests_units:  # only a unit's first row has an age, so each row may stand for a unit
        rows = rows.with_columns(opens=np.ones(len(rows)))
    likelihood = replace(model.likelihood(), only_waits=True, further=2 if len(model.loadings) < 2 else 0)
    level, drawn = _for_each(unit, rng.random)[order], dict[str, np.ndarray]()
    for places, _, (log_shares, facts, _), *_ in parts_of(likelihood, rows, [x[order] if x.ndim else x for x in clean]):
        chances = np.cumsum(np.exp(log_shares), axis=1)
        node = (chances < level[places, None] * chances[:, -1:]).sum(axis=1)
        for name, values in facts.items():
            drawn.setdefault(name, np.zeros(unit.max() + 1))[unit[order[places]]] = values[np.arange(len(node)), node]
    return drawn["number"][unit].astype(int) if model.classes > 1 else 0, {name: x[unit] for name, x in drawn.items()}


def drawn_within(model: Model, columns: Columns, predictors: list[np.ndarray], rng: Generator) -> Named:
    """With each unit's class and each level's effects drawn."""
    if np.any(columns.get("age", 0)):
        return given_nodes(model, predictors, *_latents_given_waits(model, columns, predictors, rng))
    number, effects = 0, {}
    if model.classes > 1:
        chances = np.cumsum(np.exp(class_log_shares(model.likelihood(), predictors)[:-1]), axis=0)
        number = (_for_each(columns["unit"], rng.random) > chances).sum(axis=0)
    for axis, (effect, _) in enumerate(model.loadings.values()):
        effects[f"effect:{axis}"] = _for_each(columns[f"effect:{model.factors.index(effect.factor)}"], rng.normal)
    return given_nodes(model, predictors, number, effects)


def log_frailties(unit: np.ndarray, spread: np.ndarray, rng: Generator) -> np.ndarray:
    variance = np.zeros(unit.max(initial=-1) + 1)
    variance[unit] = spread**2
    variance = np.maximum(variance, 1e-24)
    return np.log(np.maximum(rng.gamma(1 / variance, variance), 1e-300))[unit]


def _of_sequences(model: Model, columns: Columns, predictors: Named, rng: Generator) -> np.ndarray:
    likelihood, unit = model.likelihood(), columns["unit"]
    log_rate, extras, own = likelihood.parameters(columns, list(predictors.values()))
    if "r" in own:
        # A long wait so far lowers the frailty. Only a unit's first row has an age.
        hazard = np.nan_to_num(np.exp(log_rate) * columns.get("age", 0) ** (extras[0] if extras else 1.0))
        lowered = np.log1p(own["r"] ** 2 * np.bincount(unit, hazard)[unit])
        log_rate = log_rate + log_frailties(unit, own["r"], rng) - lowered
    return draw_counts(likelihood.law.inner, columns, np.exp(likelihood.law.log_clock(log_rate, *extras)), extras, rng)


def _pairs_levels(unit: np.ndarray, dependence: np.ndarray, rng: Generator) -> np.ndarray:
    levels, (first, second) = rng.random(len(unit)), np.argsort(unit, kind="stable").reshape(-1, 2).T
    levels[second] = frank_partner(levels[first], levels[second], dependence[first] if dependence.ndim else dependence)
    return np.clip(levels, 1e-16, 1 - 1e-16)


def draw(record: Record, rows: Rows, seed: Any, copies: int = 1) -> np.ndarray:
    """A count for each row, in each copy of the rows. A "unit" column numbers their units from 0."""
    rng, model, each = np.random.default_rng(seed), record.recipe.model, np.tile(np.arange(len(rows)), copies)
    predictors = {name: own[each] if own.ndim else own for name, own in predictors_of(record, rows).items()}
    columns, copy = Rows(rows.columns, ())[each].columns, np.arange(copies).repeat(len(rows))
    for name in (name for name in columns if name == "unit" or name.startswith("effect:")):
        columns[name] = columns[name] + copy * (columns[name].max(initial=-1) + 1)
    key = int(rng.integers(2**62))
    if model.units is not None and (model.classes > 1 or model.effects):
        model, predictors = model.within(), drawn_within(model, columns, list(predictors.values()), rng)
    if model.sequence:
        return _of_sequences(model, columns, predictors, rng)
    if model.shares_frailty:
        spread = model.likelihood().parameters(columns, list(predictors.values()))[2]["r"]
        # Given its frailty, a row has none.
        none = np.full(len(each), 100.0) if "r" in model.regressed else np.zeros(())
        predictors |= {"rate": predictors["rate"] + log_frailties(columns["unit"], spread, rng), "r": none}
    margins = Margins(record, Rows(columns, ()), {}, record.raw_covariance, model).under(model, predictors)
    if model.units == "pairs":
        return margins.at("quantile", _pairs_levels(columns["unit"], predictors["dependence"], rng))[0]
    return margins.at("draw", seed=key)[0]


def simulate(record: Record, rows: Rows, index: pd.Index, draws: int | None, seed: int) -> Any:
    size = 1 if draws is None else require_whole("draws", draws, 1)
    values = draw(record, rows, require_whole("seed", seed, 0), size).reshape(size, -1).T
    table = pd.DataFrame(values, index).astype("Int64" if np.isnan(values).any() else int)
    return table[0].rename(record.recipe.response) if draws is None else table
