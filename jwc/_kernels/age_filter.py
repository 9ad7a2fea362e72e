"""The forward filter of one renewal process, whose state is the age at a window's end.

A step is a window with events, or a hole, and the empty windows before it. It takes the ages y to the density of the
wait for the next event, β(w) = Σ mass(y) f(y + w). Then, with k the density of the time from the step's first event to
its last, and L the step's length, the density of the new age y is

    α(y) = ∫ β(w) k(L − y − w) dw.

In a hole k is the density of any later event. A hole may also pass with no event, and so the part of β that lies beyond
it is carried on as a polynomial. All is in logarithms, and on the process's own clock.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jwc._programs.arrays import Values, log_sum
from jwc._programs.derivatives import from_parts
from jwc._programs.elementary import log

from .window_nodes import WindowNodes

# The kinds of step besides a window, whose kind is its count. The last two close a unit: with no further event, or by
# weighing the events of the step before.
HOLE, CLOSE, WEIGH = -1, 0, -2


class Lengths(NamedTuple):
    """Of each step: all that has a derivative."""

    empty: Values  # the time with no event before it
    length: Values
    age: Values  # at the unit's start
    log_scale: Values  # by which a frailty multiplies those three
    extras: tuple  # of the gaps' law


class Known(NamedTuple):
    """Of each step, from the law. Each is given with its slopes in the logarithm of a time, and in the extras."""

    between: Values  # [part, node]: log(t k(t)) at each share of the step. In a step that weighs, the log-weights.
    opening: Values | None  # [2, part], for a stationary start: the log-chance of no event, and log(mean gap)


class _State(NamedTuple):
    masses: Array  # at each of the ages
    length: Array  # of the step to which they belong
    far: Array  # if that was a hole: log β beyond it, from earlier events, as coefficients
    span: Array  # of that polynomial, in log(1 + w / length)
    was_hole: Array
    quiet: Array  # the log-chance of what has been seen, and of no event from there to the unit's end


def _ahead(kind: Array, lengths: Lengths) -> tuple[Array, Array]:
    """From each step's start, the time to its unit's end; and from its end, that to the end of the next window."""

    def back(after: tuple, own: tuple) -> tuple:
        kind, time = own
        closes = (kind == CLOSE) | (kind == WEIGH)
        to_end = time + jnp.where(closes, 0, after[0])
        return (to_end, time + jnp.where(kind == HOLE, after[1], 0)), (to_end, after[1])

    return lax.scan(back, (0.0, 0.0), (kind, lengths.empty + lengths.length), reverse=True)[1]


def _integral(nodes: WindowNodes, terms: Array) -> Values:
    """log Σ exp(terms) over the first axis, which is that of the nodes. The terms hold the nodes' weights."""
    if nodes.finer is None:
        return log_sum(terms)
    neighbours, weights = nodes.finer
    finer = jnp.einsum("ijk,ik...->ij...", weights, terms[neighbours], precision="highest")
    return log_sum(finer.reshape(-1, *terms.shape[1:])) - math.log(weights.shape[1])


def _later_events(nodes: WindowNodes, waits: Array, between: Array, log_length: Array) -> Array:
    """log α, from log β and log k at the nodes."""
    size = len(waits)
    first, later = jnp.matmul(jnp.stack([waits, between]), nodes.to_products.T, precision="highest").reshape(
        2, size, size
    )
    return _integral(nodes, (first + later[:, ::-1] + nodes.log_weight).T) + log_length + log(nodes.share)[::-1]


def _step(
    gaps: Callable[..., tuple], holes: bool, nodes: WindowNodes, state: _State, given: tuple
) -> tuple[_State, Array]:
    kind, first, (empty, length, age, log_scale, extras), known, to_end, beyond = given
    ages = state.length * nodes.share

    def of_gap(time: Array) -> tuple[Array, Array]:
        """log S and log f"""
        log_time = log(jnp.maximum(time, 1e-150))
        log_survival, log_density = gaps(log_time + log_scale, *extras)
        return jnp.where(time > 0, log_survival, 0), log_density - log_time

    def read(parts: Array, time: Array) -> Array:
        return from_parts(list(parts), [log(jnp.maximum(time, 1e-150)) + log_scale, *extras])

    def from_start(wait: Array) -> Array:
        if known.opening is None:
            return of_gap(age + wait)[1]
        return of_gap(wait)[0] + log_scale - read(known.opening[1], length)

    def from_ages(wait: Array) -> Values:
        return _integral(nodes, state.masses[:, None] + of_gap(ages[:, None] + wait[None])[1])

    def from_far(wait: Array) -> Array:
        x = 2 * jnp.log1p(wait / lax.stop_gradient(state.length)) / state.span - 1
        angle = jnp.arccos(jnp.clip(x, 1e-12 - 1, 1 - 1e-12))
        return (state.far[:, None] * jnp.cos(jnp.arange(len(state.far))[:, None] * angle[None])).sum(axis=0)

    def log_waits(wait: Array) -> Array:
        found = lax.cond(first, from_start, from_ages, wait)
        if not holes:
            return found
        return lax.cond(state.was_hole, lambda: jnp.logaddexp(found, from_far(wait)), lambda: found)

    def through_window() -> _State:
        own, reach = lax.stop_gradient((length, beyond))
        span, log_length, wanted = jnp.log1p(jnp.maximum(reach / own, 1e-9)), log(length), [length * nodes.share]
        wanted += [length + own * jnp.expm1(span * nodes.far)] if holes else []
        waits, *later_waits = log_waits(empty + jnp.concatenate(wanted)).reshape(len(wanted), -1)

        def several() -> Array:
            between = read(known.between, length) - (log_length + log(nodes.share))
            later = _later_events(nodes, waits, between, log_length)
            return jnp.where(kind == HOLE, jnp.logaddexp(waits[::-1], later), later) if holes else later

        masses = lax.cond(kind == 1, lambda: waits[::-1], several) + log_length + nodes.log_weight
        far = jnp.matmul(nodes.to_series, later_waits[0], precision="highest") if holes else state.far
        return _State(masses, length, far, span, kind == HOLE, quiet)

    never = of_gap(age + to_end)[0] if known.opening is None else read(known.opening[0], to_end)
    quiet = jnp.where(first, never, _integral(nodes, state.masses + of_gap(ages + to_end)[0]))
    quiet = jnp.where(state.was_hole, jnp.logaddexp(quiet, state.quiet), quiet)
    value = jnp.where(
        kind == CLOSE, quiet, jnp.where(kind == WEIGH, _integral(nodes, state.masses + known.between[0]), 0)
    )
    return lax.cond((kind == CLOSE) | (kind == WEIGH), partial(_blank, nodes), through_window), value


def _blank(nodes: WindowNodes) -> _State:
    zeros, one = jnp.zeros_like(nodes.share), jnp.ones(())
    return _State(zeros, one, zeros, one, one < 0, 0 * one)


def filtered(
    gaps: Callable[..., tuple],
    holes: bool,
    nodes: WindowNodes,
    kind: Array,
    first: Array,
    lengths: Lengths,
    known: Known,
) -> tuple[Array, Lengths]:
    """Each unit's log-likelihood, at the step that closes it; and its slopes in the `lengths`.

    `lengths.log_scale` and `known` have an axis of frailties in front, as the results do.
    """
    step = jax.checkpoint(partial(_step, gaps, holes, nodes), prevent_cse=False)

    def total(lengths: Lengths, known: Known) -> tuple[Array, Array]:
        values = lax.scan(step, _blank(nodes), (kind, first, lengths, known, *_ahead(kind, lengths)))[1]
        return values.sum(), values

    slopes, values = jax.vmap(jax.grad(total, has_aux=True), (Lengths(None, None, None, 0, None), 0))(lengths, known)  # type: ignore[arg-type]
    return values, slopes
