"""The search for the nodes of a continuous latent variable.

A rule begins on the prior. Its nodes then give the posterior's mean and covariance, to which it moves, until it stands
still. That needs no derivative, and it sees a second peak as well as the first.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jwc._kernels.triangles import Triangle, Vector, cholesky, dot
from jwc._programs.arrays import leading, log_sum, loop

from .base import allowed_error
from .rules import Rung, rule_of

_MOST_ROUNDS = 40
_STILL = 0.06  # a move of the centre, or a relative change of the scale
_AMPLE = 0.02  # a doubt so small that no move could matter
_DEPTH = {"float64": 200.0, "float32": 60.0}  # below the highest node, where the others are dropped


class Nodes(NamedTuple):
    values: Vector  # each [node, ..., unit]
    log_weights: Array
    checks: tuple[Array, Array]  # of the integral's logarithm, as in an `Estimate`


class _State(NamedTuple):
    centre: Vector
    root: Triangle  # of the covariance
    nodes: Nodes
    moving: Array
    rounds: int | Array


def _moments(shares: Array, rung: Rung) -> tuple[Vector, Triangle]:
    """The mean, and the root of the covariance, in the rule's own coordinates."""
    rule, like = rule_of(rung), shares[0]

    def average(values: Array) -> Array:
        return (shares * values).sum(axis=0)

    points = [jnp.asarray(leading(own, like)) for own in rule.points]
    mean = list(map(average, points))
    apart = [own - middle for own, middle in zip(points, mean, strict=True)]
    covariance = [[average(a * b) for b in apart[: i + 1]] for i, a in enumerate(apart)]
    for row, steps in zip(covariance, rule.steps, strict=True):
        # A peak may lie anywhere between two nodes, or anywhere beyond the edge.
        row[-1] = jnp.maximum(row[-1], 0) + average(jnp.asarray(leading((steps / 6) ** 2 + 3 * rule.edge, like)))
    return mean, cholesky(covariance)


def adapted_nodes(
    log_integrand: Callable[[Vector], Sequence[Array]],
    bent: Callable[[Vector], tuple[Vector, Array]],
    rung: Rung,
    like: Array,
) -> Nodes:
    """For each element of `like`. The integrand gives an `Estimate`'s checks, and must have no derivatives.

    `bent` maps offsets from the centre to those at which the nodes lie, and gives the logarithm of its Jacobian.
    """
    rule, zero = rule_of(rung), jnp.zeros_like(like)
    points = [jnp.asarray(leading(own, like)) for own in rule.points]
    log_steps = leading(jnp.log(rule.steps.prod(axis=0)), like)

    def look(state: _State) -> _State:
        offsets, log_jacobian = bent([dot(row, points) for row in state.root])
        values = [middle + offset for middle, offset in zip(state.centre, offsets, strict=True)]
        log_weights = log_steps + log_jacobian + sum(jnp.log(row[-1]) for row in state.root)
        opinions = [own + log_weights for own in log_integrand(values)]
        terms = opinions[0]
        # Far out the integrand may have no value. Its neighbours there must have no weight, as at the edge.
        kept = terms > jnp.where(jnp.isnan(terms), -jnp.inf, terms).max(axis=0) - _DEPTH[like.dtype.name]
        totals = [log_sum(jnp.where(kept, own, -jnp.inf)) for own in (terms, opinions[-1])]
        shares = jnp.where(kept, jnp.exp(terms - totals[0]), 0)
        unknown = jnp.concatenate([jnp.isnan(terms), jnp.ones_like(kept[:1])])
        doubt = (shares * unknown[rule.neighbours].any(axis=0)).sum(axis=0) / rung.negligible
        doubt += sum(abs((shares * leading(wave, like)).sum(axis=0)) for wave in rule.waves)
        # A doubt of 1 fails the check. A large one still leaves the value's order of size.
        error = jnp.minimum(doubt**4 * allowed_error(totals[0]), 1 + 2 * allowed_error(totals[0]))
        nodes = Nodes(
            [jnp.where(kept, own, middle) for own, middle in zip(values, state.centre, strict=True)],
            jnp.where(kept, log_weights, jnp.where(kept.any(axis=0) | ~unknown[:-1], -jnp.inf, jnp.nan)),
            (totals[0] + error, totals[1] + error),
        )

        mean, root = _moments(shares, rung)
        change = sum(map(abs, mean)) + sum(abs(x - (x is row[-1])) for row in root for x in row)
        moving = state.moving & (doubt > _AMPLE) & (change > _STILL * len(mean))
        moves, log_jacobian = bent([dot(row, mean) for row in state.root])
        centre = [middle + move for middle, move in zip(state.centre, moves, strict=True)]
        columns = [[row[j] * jnp.exp(log_jacobian / len(mean)) for row in root[j:]] for j in range(len(root))]
        root = [[dot(row[j:], columns[j]) for j in range(len(row))] for row in state.root]
        centre, root = jax.tree.map(lambda new, old: jnp.where(moving, new, old), (centre, root), state[:2])
        return _State(centre, root, nodes, moving, state.rounds + 1)

    axes, blank = range(rung.dimensions), zero + log_steps
    identity = [[zero + (i == j) for j in range(i + 1)] for i in axes]
    start = _State([zero for _ in axes], identity, Nodes([blank for _ in axes], blank, (zero, zero)), zero == 0, 0)
    return loop(lambda state: state.moving.any() & (state.rounds < _MOST_ROUNDS), look, start, like).nodes
