"""Whether one fit's model is a special case of another's."""

import math
from typing import Any

import numpy as np

from jwc._estimation.effects.level_matrix import LevelMatrix, Reach, indicators
from jwc._estimation.effects.profiled import TIGHT
from jwc._families import FAMILIES
from jwc._results.record import Record
from jwc._results.training import Fitted, Training

_LEFT_OVER = 1e-6  # of a column's largest value, if the other design can make it


def _restriction(small: str, large: Record) -> dict[str, float] | None:
    """The values at which the larger fit's family becomes the other."""

    def search(name: str, nests: Any) -> dict[str, float] | None:
        found = ((values, search(inner, FAMILIES[inner].nests)) for inner, values in nests.items())
        return {} if name == small else next((dict(values) | rest for values, rest in found if rest is not None), None)

    family = large.recipe.model.base
    return search(family.name, family.nests)


def _within_levels(columns: np.ndarray, levels: list[np.ndarray]) -> np.ndarray:
    """What effects for these levels leave unexplained."""
    size = max(int(own.max()) for own in levels) + 1
    dummies, start = indicators(levels, size), np.zeros((size, columns.shape[1]))
    matrix, reach = LevelMatrix(np.zeros(size)), Reach.of(levels)
    matrix.add(LevelMatrix.part(reach, np.ones(len(columns))), reach)
    solved = matrix.solve(dummies.T @ columns, start, TIGHT**1.5)
    return columns if solved is None else columns - dummies @ solved[0]


def _columns(record: Record, training: Training, name: str) -> dict[str, np.ndarray]:
    """Of one parameter's design, in the data's order, without those whose coefficients are held at 0."""
    place, part = next((i, part) for i, part in enumerate(record.recipe.parts()) if part.name == name)
    design, dropped = training.rows.designs[place], record.mask(record.fixed) & (record.values == 0)
    if design is None:
        return {name: np.ones(len(training.rows))}
    columns = zip(record.recipe.names[part.place], design[training.order].T, dropped[part.place], strict=True)
    return {label: column for label, column, held in columns if not held}


def _spans(large: Fitted, small: Fitted) -> bool:
    """Whether the larger fit's designs and effects can make every column of the smaller's.

    Without the rows, as for a loaded model, the columns' names decide.
    """
    big, little = large.record, small.record
    for part in (part for part in little.recipe.parts() if part.design is not None):
        absorbs = big.absorbed is not None and part.name == "rate"
        if large.training is None or small.training is None:
            free = set(little.recipe.names[part.place]) - {*little.fixed, *little.aliases}
            if not free <= {*big.recipe.names, *["Intercept"] * absorbs}:
                return False
            continue
        known, own = _columns(big, large.training, part.name), _columns(little, small.training, part.name)
        new = [column for name, column in own.items() if not np.array_equal(column, known.get(name, ()))]
        if not new:
            continue
        both = np.column_stack([*new, *known.values()])
        both /= np.maximum(abs(both).max(axis=0), 1e-300)
        if absorbs:
            levels = [own[large.training.order] for own in large.training.rows.labels("level")]
            both = _within_levels(both, levels)
        mine, theirs = np.split(both * (abs(both).max(axis=0) > _LEFT_OVER), [len(new)], axis=1)
        if abs(mine - theirs @ np.linalg.lstsq(theirs, mine)[0]).max() > _LEFT_OVER:
            return False
    return set(little.recipe.absorb) <= {*big.recipe.absorb, *big.recipe.variables}


def restrictions(small: Fitted, large: Fitted) -> dict[str, float] | None:
    """The values of its own parameters at which the larger model holds the smaller. None if it does not."""
    little, big = small.record, large.record
    a, b = little.recipe.model, big.recipe.model
    values, exponential = _restriction(a.base.name, big), a.base.ratio == "rate ratio"
    if values is None or (a.min_count, a.max_count) != (b.min_count, b.max_count) or little.n_params >= big.n_params:
        return None
    # An offset to the hazard is not one to the speed, and a frailty in each row is not a group's.
    same_offset = little.recipe.roles["offset"] is None or exponential or a.base.ratio == b.base.ratio
    same_units = a.units == b.units or (a.units is None and (b.units == "pairs" or a.base.conditional is None))
    same_zeros = a.zeros == b.zeros or (a.zeros, b.zeros) == (None, "inflated")
    values = (
        values
        | {name: little.params[name] for name in little.fixed}
        | ({"zero": -math.inf} if a.zeros != b.zeros else {})
    )
    held = all(values.get(name, None if name in little.index else 0) == big.params[name] for name in big.fixed)
    nested = same_offset and same_units and same_zeros and held and (exponential or a.stationary == b.stationary)
    return {name: x for name, x in values.items() if name not in big.fixed} if nested and _spans(large, small) else None
