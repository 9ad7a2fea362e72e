"""The chain rule through a unit of several rows: from each row's terms, through their totals, to `Tied.combine`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._likelihoods.independent import Columns
from jwc._likelihoods.tied import Tied
from jwc._programs.arrays import Values, namespace, on_host
from jwc._programs.compiling import run_compiled

_ROOM = 1024  # units in one call from the host


class Ties(NamedTuple):
    """The part of the Hessian that comes from the curvature of `combine`."""

    hessian: Values
    with_theta: Values | None = None  # [θ, row]: the cross-derivatives of θ with each row's log-rate
    between_rows: tuple[Values, Values] | None = None  # U and V, each [term, row]: U'V is a unit's, in its log-rates


def _curvature(likelihood: Tied, totals: Array, moves: Array) -> tuple[Array, Array, Array]:
    """Each unit's log-likelihood, its slopes in the totals, and how those change along [term, move, unit]."""

    def slopes_of(totals: Array) -> tuple[Array, Any]:
        values, pull_back = jax.vjp(likelihood.combine, totals)
        return pull_back(jnp.ones_like(values))[0], values

    slopes, change, values = jax.linearize(slopes_of, totals, has_aux=True)
    if len(totals) >= moves.shape[1]:
        return values, slopes, jax.vmap(change, 1, 1)(moves)
    # With fewer terms than moves, each unit's own Hessian takes fewer sweeps.
    hessians = jax.vmap(change)(jnp.eye(len(totals))[..., None] * jnp.ones_like(totals))
    return values, slopes, (hessians[:, :, None] * moves[:, None]).sum(axis=0)


def _curvature_from_host(likelihood: Tied, totals: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same, with an axis of lanes after the terms. Each move of each unit takes a place in a small program."""
    terms, size = len(moves), moves[0].size
    flat = np.zeros((2, terms, size + -size % _ROOM))
    flat[0, :, :size], flat[1, :, :size] = (
        np.broadcast_to(totals[:, :, None], moves.shape).reshape(terms, -1),
        moves.reshape(terms, -1),
    )
    bare = likelihood.without_law()
    found = [
        run_compiled("a unit's likelihood", _curvature, (), bare, own[0], own[1, :, None])
        for own in np.split(flat, flat.shape[-1] // _ROOM, axis=-1)
    ]
    values, slopes, changes = (np.concatenate(same, axis=-1)[..., :size] for same in zip(*found, strict=True))
    return values.reshape(moves.shape[1:])[:, 0], slopes.reshape(moves.shape)[:, :, 0], changes.reshape(moves.shape)


def through_units(
    likelihood: Tied, columns: Columns, terms: list[Any], in_theta: Callable[[list[Values]], list[Values]], size: int
) -> tuple[list[Values], Ties]:
    """From the parts of the rows' terms in their `size` predictors, to those of the log-likelihood; and the ties."""
    xp, units = namespace(terms[0]), likelihood.units(columns)
    on_engine: Callable[..., tuple] = _curvature_from_host if on_host(terms[0]) else _curvature
    curvature = partial(on_engine, likelihood)
    # A term that is negligible may have overflowed.
    totals, derivatives = units.add_up(terms[0]), [xp.broadcast_to(x, terms[0].shape) for x in terms[1:]]
    negligible = units.spread_out(totals < totals.max(axis=0) - 1e3)
    derivatives = [xp.where(negligible & ~xp.isfinite(x), 0, x) for x in derivatives]
    # How each unit's totals move with θ: [term, θ, unit].
    moves = xp.concatenate([units.add_up(x) for x in in_theta(derivatives[:size])], axis=-2)
    values, slopes, changes = curvature(totals, moves)

    weight = xp.where(xp.isfinite(values), units.of_first(columns["weight"]), 0)[..., None, :]
    moves, changes = xp.where(weight > 0, moves, 0), xp.where(weight > 0, weight * changes, 0)
    ties = Ties((moves @ changes.swapaxes(-1, -2)).sum(axis=0))
    if "levels" in columns:
        row_weight = xp.where(units.counted, units.spread_out(weight[..., 0, :]), 0)
        own = xp.where(row_weight > 0, derivatives[0], 0)
        pulled = curvature(units.spread_out(totals), own[..., None, :])[2][..., 0, :]
        both = (xp.moveaxis(x, 0, -2) for x in (own, xp.where(row_weight > 0, row_weight * pulled, 0)))
        ties = Ties(ties.hessian, (own[..., None, :] * units.spread_out(changes)).sum(axis=0), (*both,))
    values, slopes = units.spread_out(values), units.spread_out(slopes)
    return [xp.where(units.first | xp.isnan(values), values, 0), *((slopes * x).sum(axis=0) for x in derivatives)], ties
