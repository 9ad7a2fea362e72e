"""The random effects of known levels, by the normal law at their joint mode."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jwc._data.columns import find_labels, level_names
from jwc._estimation.data.rows import Rows, concatenate
from jwc._results.record import Record

from .asked import Asked
from .margins import Margins, predictors_of
from .posterior import Facts, posterior_means


def _mean_shifts(record: Record, past: Rows, asked: Rows) -> tuple[np.ndarray, np.ndarray]:
    """`_shifts` for pairs, sequences and histories within known levels: the posterior mean stands for the mode."""
    names = [f"effect:{axis}" for axis in range(len(record.recipe.model.loadings))]

    def moments(_: np.ndarray, facts: Facts) -> Facts:
        return {name: facts[name] for name in names} | {a + b: facts[a] * facts[b] for a in names for b in names}

    first = np.unique(past.columns["effect:0"][past.member_starts()], return_index=True)[1]
    table = posterior_means(record, past, moments).to_numpy()[first[asked.columns["effect:0"]]]
    loadings = np.transpose(list(predictors_of(record, asked).values())[-len(names) :])
    mean = (loadings * table[:, : len(names)]).sum(axis=1)
    square = np.einsum("ra,rab,rb->r", loadings, table[:, len(names) :].reshape(-1, len(names), len(names)), loadings)
    return mean, np.sqrt(np.maximum(square - mean * mean, 0))


def _shifts(record: Record, past: Rows, asked: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The mode of what the effects add to each asked row's log-rate, given the `past`; and its standard deviation."""
    blank = {name: np.zeros(len(asked), column.dtype) for name, column in past.columns.items()}
    levels = {name: column for name, column in asked.columns.items() if name.startswith("effect:")}
    designs = tuple(None if x is None else np.nan_to_num(x) for x in asked.designs)
    unseen = Rows(blank | levels | {"seen": np.zeros(len(asked))}, designs)
    if record.recipe.model.nests_units:
        return _mean_shifts(record, past, unseen)
    both = concatenate([past.with_columns(seen=np.ones(len(past))), unseen])
    likelihood = record.recipe.model.likelihood(at_mode=True)
    shift, deviation = likelihood.posterior(both.columns, list(predictors_of(record, both).values()))
    return shift[len(past) :], deviation[len(past) :]


def modes(record: Record, rows: Rows, levels: Sequence[pd.Index]) -> dict[str, pd.DataFrame]:
    """Each is the shift of a row that has one level, and a 1 in one term. That row is scaled to the fitted ones."""
    model, recipe = record.recipe.model, record.recipe
    wanted = [(effect, term) for effect in model.effects for term in effect.terms]
    parts, scales = [], []
    for effect, term in wanted:
        mixed = effect.mixing[effect.terms.index(term)]
        scales.append(np.linalg.norm(mixed))
        place = model.factors.index(effect.factor)
        part = rows[np.unique(rows.columns[f"effect:{place}"], return_index=True)[1]]
        designs = dict(zip(recipe.sources, part.designs, strict=True))
        for name, (own, column) in model.loadings.items():
            row = mixed / scales[-1] if own == effect else np.zeros(len(own.terms))
            designs[name] = np.tile(row[column:], (len(part), 1))
        parts.append(Rows(part.columns, tuple(designs.values())))
    found = np.split(np.transpose(_shifts(record, rows, concatenate(parts))), np.cumsum(list(map(len, parts)))[:-1])
    tables: dict[str, pd.DataFrame] = {}
    for (effect, term), values, scale in zip(wanted, found, scales, strict=True):
        index = level_names(effect.factor, levels[model.factors.index(effect.factor)]).rename(effect.label)
        tables.setdefault(effect.label, pd.DataFrame(index=index))[[term, f"sd:{term}"]] = values * scale
    return {name: _sorted(table) for name, table in tables.items()}


def _sorted(table: pd.DataFrame) -> pd.DataFrame:
    try:
        return table.sort_index()
    except TypeError:  # numbers among words
        return table


def among_levels(levels: Sequence[pd.Index], asked: Asked) -> Rows:
    """The asked rows, with their levels numbered as the known ones are. New ones follow."""
    numbered = {}
    for place, (known, own) in enumerate(zip(levels, asked.levels, strict=True)):
        found = find_labels("group", known, own)
        numbers = np.where(found < 0, len(known) + np.arange(len(own)), found)
        numbered[f"effect:{place}"] = numbers[asked.rows.columns[f"effect:{place}"]]
    return asked.rows.with_columns(**numbered)


def given_history(record: Record, past: Rows, levels: Sequence[pd.Index], asked: Asked) -> Margins:
    """The law of each asked row. A level that the past lacks has the effects of the population."""
    shift, deviation = _shifts(record, past, among_levels(levels, asked))
    margins = Margins.of(record, asked.rows)
    # A missing covariate stays missing.
    loadings = {name: 0 * margins.predictors[name] for name in record.recipe.model.loadings}
    loadings["loading1"] += deviation
    return replace(margins, predictors=margins.predictors | loadings | {"rate": margins.predictors["rate"] + shift})
