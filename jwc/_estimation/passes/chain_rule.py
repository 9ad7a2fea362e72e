"""From a likelihood's derivatives in each row's few predictors, to those in θ and in any absorbed effects.

θ holds each design's coefficients in turn, and one number for each parameter that has no design. This is the body of a
compiled pass, for one lane. The host runs it too, with an axis of lanes in front.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jwc._likelihoods.independent import Columns, Independent
from jwc._programs.arrays import Values, namespace, on_host
from jwc._programs.derivatives import differentiated, jet_of
from jwc._programs.jets import Jet

from .chunks import Designs


class Wanted(NamedTuple):
    order: int  # of the derivatives
    by_row: bool = False


class LevelEffects(NamedTuple):
    """For the levels that a chunk touches."""

    values: Values
    infinite: Values | None


class ByRow(NamedTuple):
    lost: Any  # where the likelihood gave NaN
    terms: Values | None  # [the log-likelihood and then its slope in each predictor, row], unweighted
    # For absorbed effects: each row's bend in its log-rate; and [colour, row]: its cross-derivatives with the other
    # rows of its unit that have each of the `Chunk.colours`.
    bends: Values | None
    ties: Values | None


class Sums(NamedTuple):
    """Of the weighted log-likelihood, without the rows that are lost."""

    value: Values
    gradient: Values
    hessian: Values | None
    # The slope in an absorbed effect and its cross-derivatives with θ: [those, row], and after `add_by_level`
    # [level, those].
    by_level: Values | None
    rows: ByRow


def blocks_of(designs: Designs) -> list[slice]:
    edges = [0, *accumulate(1 if design is None else len(design) for design in designs)]
    return list(map(slice, edges, edges[1:]))


def _own_designs(columns: Columns, designs: Designs) -> Designs:
    """A lane that has rows of its own brings their designs among its columns."""
    return tuple(columns.get(f"design:{place}", design) for place, design in enumerate(designs))


def _combined(theta: Values, design: Values | None) -> Values:
    if design is None:
        return theta
    return theta @ design if design.ndim == 2 else (theta[:, None] @ design)[:, 0]


def predictors_of(
    columns: Columns, designs: Designs, theta: Values, effects: LevelEffects | None
) -> tuple[Columns, list[Values]]:
    """The columns, with the rows marked whose counts an infinite effect makes certain; and the predictors."""
    blocks = zip(blocks_of(designs), _own_designs(columns, designs), strict=True)
    predictors = [_combined(theta[..., block], design) for block, design in blocks]
    if effects is not None:
        predictors[0] += sum(effects.values[..., own] for own in columns["levels"])
        if effects.infinite is not None:
            certain: Any = effects.infinite[..., columns["levels"]].any(axis=-2)
            columns = {**columns, "certain": certain}
    return columns, predictors


def _in_theta(values: Sequence[Values], designs: Designs) -> list[Values]:
    """From a value for each predictor and row, to [..., column, row] for each design."""
    return [
        x[..., None, :] if design is None else x[..., None, :] * design
        for x, design in zip(values, designs, strict=True)
    ]


def _added(values: Values, design: Values | None) -> Values:
    """The sum over the rows, for each of the design's columns."""
    if design is None:
        return values.sum(axis=-1, keepdims=True)
    return _combined(values, design.swapaxes(-1, -2)) if values.ndim == 2 else values @ design.swapaxes(-1, -2)


def gradient_of(slopes: Sequence[Values], designs: Designs) -> Values:
    return namespace(*slopes).concatenate(list(map(_added, slopes, designs)), axis=-1)


def _hessian(rows: Jet, designs: Designs) -> Values:
    """X'WX, a block for each pair of predictors."""
    xp, size = namespace(rows.value), len(designs)
    lower = {(i, j): _added(_in_theta([bend], (designs[i],))[0], designs[j]) for (i, j), bend in rows.bends.items()}
    blocks = [[lower[i, j] if j <= i else lower[j, i].swapaxes(-1, -2) for j in range(size)] for i in range(size)]
    return xp.concatenate([xp.concatenate(across, axis=-1) for across in blocks], axis=-2)


def add_by_level(totals: Values, values: Values, levels: Values) -> Values:
    """To [..., level, column], add [..., column, row] at each of the rows' levels."""
    for own in levels:
        if on_host(totals):
            sums = [np.bincount(own, x, totals.shape[-2]) for x in values.reshape(-1, len(own))]
            totals = totals + np.reshape(sums, (*values.shape[:-1], -1)).swapaxes(-1, -2)
        else:
            assert isinstance(totals, Array)
            totals = totals.at[own].add(values.T, mode="promise_in_bounds")
    return totals


def sums(
    likelihood: Independent,
    columns: Columns,
    designs: Designs,
    theta: Values,
    effects: LevelEffects | None,
    wanted: Wanted,
) -> Sums:
    """Of rows that stand alone."""
    xp, weight = namespace(theta), columns["weight"]
    columns, predictors = predictors_of(columns, designs, theta, effects)
    designs = _own_designs(columns, designs)
    parts = differentiated(partial(likelihood.terms, columns), predictors, wanted.order)
    lost = xp.isnan(parts[0]) & (weight > 0)
    counted = (weight > 0) & ~lost
    # A row of weight 0 adds nothing, whatever it holds.
    parts = [xp.where(counted, part, 0) for part in parts]
    rows = jet_of([part * weight for part in parts], len(designs))
    gradient = gradient_of(list(rows.slopes.values()), designs)
    hessian = by_level = bends = None
    if wanted.order == 2:
        hessian = _hessian(rows, designs)
    if wanted.order == 2 and effects is not None:
        cross = xp.concatenate(_in_theta([rows.bends[i, 0] for i in range(len(designs))], designs), axis=-2)
        by_level, bends = xp.concatenate([rows.slopes[0][..., None, :], cross], axis=-2), rows.bends[0, 0]
    terms = xp.stack(parts[: 1 + len(designs)], axis=-2) if wanted.by_row else None
    return Sums(rows.value.sum(axis=-1), gradient, hessian, by_level, ByRow(lost, terms, bends, None))
