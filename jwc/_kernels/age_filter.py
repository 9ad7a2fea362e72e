"""The forward filter of one renewal process, whose state is the age at a window's end.

A step is a window or a hole. An empty window only adds to the ages. Any other step takes the ages y to the density of
the wait for the next event, β(w) = Σ mass(y) f(y + w). Then, with k the density of the time from the step's first event
to its last, and L the step's length, the density of the new age y is

    α(y) = ∫ β(w) k(L − y − w) dw.

In a hole k is the density of any later event. A hole may also pass with no event, and so the part of β that lies beyond
it is carried on as a polynomial. All is in logarithms.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jwc._programs import chebyshev
from jwc._programs.arrays import log_add, log_sum, varying
from jwc._programs.elementary import log

from .window_nodes import WindowNodes

HOLE = -1  # a kind of step. That of a window is its count, up to 2.


class Step(NamedTuple):
    kind: Array
    length: Array
    between: Array  # [node, ...]: log(t k(t)), at each share of the step


class Start(NamedTuple):
    """Of a unit's process. The first wait has the density e^log_factor times f(age + w), or S(w) if there is no age."""

    age: Array | None
    log_factor: Array
    never: Array  # the log-chance of no event in all of the unit's steps


class _State(NamedTuple):
    masses: Array  # at each of the ages
    length: Array  # of the step to which they belong
    waited: Array  # since that step's end
    kind: Array  # of that step, or 0 if the unit has had none
    far: Array  # if that was a hole: log β beyond it, from earlier events, as coefficients
    span: Array  # of that polynomial, in log(1 + w / length)
    quiet: Array  # the log-chance of what has been seen, and of no event from there to the unit's end


def _product(a: Any, b: Any) -> Array:
    return jnp.matmul(a, b, precision="highest")


def log_total(nodes: WindowNodes, terms: Array) -> Array:
    """log Σ exp(terms) over the first axis, which is that of the nodes. The terms hold the nodes' weights."""
    if nodes.to_finer is None:
        return log_sum(terms)
    finer = jnp.tensordot(nodes.to_finer, terms, 1, precision="highest")
    return log_sum(finer) - math.log(len(finer) / (len(terms) - 1))


def _ahead(first: Array, steps: Step) -> tuple[Array, Array]:
    """From each step's end: the time to its unit's end, and that to the end of the next window with events."""

    def back(after: tuple[Array, Array], own: tuple) -> tuple:
        first, kind, length = own
        before = length + after[0], length + jnp.where(kind > 0, 0, after[1])
        return tuple(jnp.where(first, 0, time) for time in before), after

    zero = jnp.zeros_like(steps.length[0])
    return lax.scan(back, (zero, zero), (first, steps.kind, steps.length), reverse=True)[1]


def _step(gaps: Callable[..., tuple], holes: bool, nodes: WindowNodes, state: _State, given: tuple) -> tuple:
    first, (kind, length, between), start, log_scale, extras, to_end, beyond = given
    share, size, least = jnp.exp(nodes.log_share), len(between), jnp.finfo(length.dtype).tiny ** 0.48
    # Inside a `shard_map`, a batched branch may close over no array that is the same in all shards.
    constants = (1 + chebyshev.nodes(size)) / 2, chebyshev.to_chebyshev(chebyshev.nodes(size))
    places, to_series = varying([jnp.asarray(x, length.dtype) for x in constants], given, nodes)

    def of_gap(time: Array) -> tuple[Array, Array]:
        """log S and log f"""
        log_time = log(jnp.maximum(time, least))
        log_survival, log_density = gaps(log_time + log_scale, *extras)
        return log_survival, log_density - log_time

    def first_waits(_: _State, wait: Array) -> Array:
        """log β, at these times since the unit's start."""
        return start.log_factor + (of_gap(wait)[0] if start.age is None else of_gap(start.age + wait)[1])

    def later_waits(state: _State, wait: Array) -> Array:
        """log β, at these times since the end of the state's step."""
        found = log_total(nodes, state.masses[:, None] + of_gap(state.length * share[:, None] + wait)[1])
        if not holes:
            return found
        x = 2 * jnp.log1p(wait / lax.stop_gradient(state.length)) / state.span - 1
        return log_add(found, jnp.where(state.kind == HOLE, chebyshev.evaluated(state.far, x), -jnp.inf))

    def after_several(waits: Array, log_length: Array) -> Array:
        """log α"""
        density = jnp.where(kind == 1, 0, between) - (log_length + nodes.log_share)
        earlier, since = _product(jnp.stack([waits, density]), nodes.to_products).reshape(2, size, size)
        return log_total(nodes, (earlier + since[:, ::-1] + nodes.log_weight).T) + log_length + nodes.log_share[::-1]

    def through(state: _State) -> _State:
        own = jnp.where(length > 0, length, 1)
        wanted, log_length, far, span = [own * share], log(own), state.far, state.span
        if holes:
            span = lax.stop_gradient(jnp.log1p(jnp.maximum(beyond / own, 1e-6)))
            wanted.append(own + lax.stop_gradient(own) * jnp.expm1(span * places))
        times = state.waited + jnp.concatenate(wanted)
        waits, *later = lax.cond(state.kind == 0, first_waits, later_waits, state, times).reshape(-1, size)
        ages = lax.cond(kind == 1, lambda waits, _: waits[::-1], after_several, waits, log_length)
        if holes:
            ages = log_add(ages, jnp.where(kind == HOLE, waits[::-1], -jnp.inf))
            far = _product(to_series, later[0])
        masses = ages + log_length + nodes.log_weight
        quiet = log_total(nodes, masses + of_gap(own * share + to_end)[0])
        if holes:
            quiet = log_add(quiet, jnp.where(kind == HOLE, state.quiet, -jnp.inf))
        return _State(masses, own, 0 * own, kind, far, span, quiet)

    opening = _blank(size, length)._replace(quiet=start.never)
    state = varying(jax.tree.map(partial(jnp.where, first), opening, state), given, nodes)
    state = lax.cond(kind != 0, through, lambda state: state._replace(waited=state.waited + length), state)
    return state, (state.quiet, state.masses)


def _blank(size: int, like: Array) -> _State:
    zeros, zero = jnp.zeros(size, like.dtype), jnp.zeros((), like.dtype)
    return _State(zeros, zero + 1, zero, zero, zeros, zero + 1, zero)


def filtered(
    gaps: Callable[..., tuple],
    holes: bool,
    nodes: WindowNodes,
    counted: Array,
    first: Array,
    steps: Sequence[Step],
    *settings: Any,
) -> tuple[Array, Array]:
    """After each row: the log-chance `quiet`, which in a unit's last row is its log-likelihood; and [node, ...]: the
    masses. Rows lie along the last axis, and each has the same number of `steps`.

    `settings` are each row's `Start`, the logarithm of a scale that multiplies its times, and the gaps' parameters.
    """
    size, each = len(nodes.log_share), len(steps)
    steps = [Step(jnp.where(counted, own.kind, 0), jnp.where(counted, own.length, 0), own.between) for own in steps]
    betweens = [jnp.moveaxis(own.between, 0, -1) for own in steps]
    leaves, tree = jax.tree.flatten((first, [own[:2] for own in steps], settings))

    def along_track(*arrays: Array) -> tuple[Array, Array]:
        first, kinds_and_lengths, settings = jax.tree.unflatten(tree, arrays[each:])
        in_turn = [Step(kind, length, own) for (kind, length), own in zip(kinds_and_lengths, arrays, strict=False)]
        steps = jax.tree.map(lambda *same: jnp.stack(same, axis=1).reshape(-1, *same[0].shape[1:]), *in_turn)
        first = (first[:, None] & (jnp.arange(each) == 0)).ravel()
        given = first, steps, *jax.tree.map(lambda x: x.repeat(each), settings), *_ahead(first, steps)
        # Once for each order of derivative. Otherwise every step would keep its own copy of the nodes' matrix.
        recomputed = partial(jax.checkpoint, prevent_cse=False)
        step = recomputed(recomputed(partial(_step, gaps, holes, nodes)))
        quiet, masses = lax.scan(step, varying(_blank(size, steps.length), given, nodes), given)[1]
        return quiet[each - 1 :: each], masses[each - 1 :: each]

    signature = ",".join(["(r,n)"] * each + ["(r)"] * len(leaves)) + "->(r),(r,n)"
    quiet, masses = jnp.vectorize(along_track, signature=signature)(*betweens, *leaves)
    return quiet, jnp.moveaxis(masses, -1, 0)
