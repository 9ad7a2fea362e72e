"""The sums of a block of whole units. Reverse mode gives the slopes in each row's predictors, and forward mode takes
those along one column of the designs at a time."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jwc._likelihoods.grouped import Grouped
from jwc._likelihoods.independent import Columns

from .chain_rule import ByRow, LevelEffects, Sums, gradient_of, predictors_of
from .chunks import Designs


def unit_sums(
    likelihood: Grouped, columns: Columns, designs: Designs, theta: Array, effects: LevelEffects | None, wanted: Array
) -> Sums:
    """`wanted` marks the rows of the Hessian to fill in: those of θ, and then those of any "colours".

    The colours tell apart the absorbed levels within a unit, and so give the Hessian in those as further columns.
    """
    columns, predictors = predictors_of(columns, designs, theta, effects)
    weight = columns["weight"]

    def total(predictors: list[Array]) -> tuple[Array, list[Array]]:
        estimate, *by_row = likelihood.by_row(columns, predictors)
        return estimate.value.sum(), by_row

    # With predictors of its own in every row, a unit that is NaN spoils no other's slopes.
    by_row = [jnp.broadcast_to(own, weight.shape) for own in predictors]
    slopes, along, (values, settled) = jax.linearize(jax.grad(total, has_aux=True), by_row, has_aux=True)
    lost = (weight > 0) & ~(settled & ~jnp.isnan(values))
    counted = (weight > 0) & ~lost
    terms = jnp.where(counted, jnp.stack([values, *slopes]), 0)

    moves = [jnp.ones_like(weight)[None] if design is None else design for design in designs]
    moved = [place for place, own in enumerate(moves) for _ in own] + [0] * len(columns.get("colours", ()))
    directions = jnp.concatenate([*moves, *([columns["colours"]] if "colours" in columns else [])])
    (order,) = jnp.nonzero(wanted, size=len(wanted))

    def fill(step: Array, found: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
        column, (hessian, in_log_rate) = order[step], found
        own = jnp.asarray(moved)[column]
        changes = along([jnp.where(own == place, directions[column], 0) for place in range(len(designs))])
        changes = [jnp.where(counted, weight * change, 0) for change in changes]
        hessian = hessian.at[column].set(gradient_of(changes, designs))
        return hessian, None if in_log_rate is None else in_log_rate.at[column].set(changes[0])

    start = jnp.zeros((len(directions), len(theta))), None if effects is None else jnp.zeros_like(directions)
    hessian, in_log_rate = lax.fori_loop(0, wanted.sum(), fill, start)
    by_level = bends = ties = None
    if in_log_rate is not None:
        cross, ties = jnp.split(in_log_rate, [len(theta)])
        by_level = jnp.concatenate([weight * terms[1:2], cross])
        bends, ties = (ties * columns["colours"]).sum(axis=0), ties * (1 - columns["colours"])
    # More nodes cannot mend a value that is itself NaN.
    value = jnp.where((lost & jnp.isnan(values)).any(), jnp.nan, weight @ terms[0])
    gradient, hessian = gradient_of(list(weight * terms[1:]), designs), hessian[: len(theta)]
    return Sums(value, gradient, (hessian + hessian.T) / 2, by_level, ByRow(lost, terms, bends, ties))
