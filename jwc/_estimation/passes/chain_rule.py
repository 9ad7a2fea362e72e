"""From each row's derivatives in its predictors to those in θ, on the host. The first axis is that of the lanes.

θ holds each design's coefficients in turn, and one number for each parameter that has no design.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import accumulate
from typing import Any

import numpy as np

from jwc._estimation.runs import fit_runs
from jwc._likelihoods.independent import Independent, Slopes, Terms
from jwc._programs.host import refined, scratch
from jwc._programs.jets import Jet, compose, stretched, variables

from .chunks import Chunk

Designs = Sequence[np.ndarray | None]
Totals = list[np.ndarray]  # each lane's log-likelihood, gradient and Hessian
_SMALL_PRODUCT = 2**19  # multiplications: up to this, OpenBLAS does not copy its operands, and is three times as fast
_AT_ONCE = 2**17  # rows of all lanes together, so that their products stay in the cache


def blocks_of(designs: Designs) -> list[slice]:
    edges = [0, *accumulate(1 if design is None else len(design) for design in designs)]
    return list(map(slice, edges, edges[1:]))


def predictors_of(chunk: Chunk, theta: np.ndarray) -> list[np.ndarray]:
    blocks = zip(blocks_of(chunk.designs), chunk.designs, strict=True)
    return [theta[:, block] if design is None else theta[:, block] @ design for block, design in blocks]


def row_terms(
    likelihood: Independent, chunk: Chunk, theta: np.ndarray, order: int = 2, shift: Any = None, refine: bool = True
) -> Terms:
    """`shift` is added to the log-rate. A row of weight 0 gives 0 in place of NaN."""
    predictors = predictors_of(chunk, theta)
    if shift is not None:
        predictors[0] = predictors[0] + shift
    if len(theta) == 1:
        predictors[0] = stretched(predictors[0], np.broadcast_shapes(predictors[0].shape, chunk.columns["count"].shape))
    counted = chunk.columns["weight"] > 0

    def lost(terms: Terms) -> bool:
        return bool(np.isnan(terms.rows.value).any(where=counted.any(axis=0) if counted.ndim > 1 else counted))

    def attempt(form: Independent) -> Terms:
        return form.terms(chunk.columns, variables(predictors, order))

    return refined(likelihood, attempt, lost, refine * likelihood.cheap_refinements)[0]


def weighted(part: Any, weight: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[lane, row]. A row of weight 0 adds nothing, whatever it holds."""
    product = stretched(part if weight.strides == (0,) and weight[0] == 1 else part * weight, shape)
    return product if np.isfinite(product.sum()) else np.where(weight > 0, product, 0)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b', for two arrays with few long rows."""
    step = _SMALL_PRODUCT // (len(a) * len(b))
    if step < 256 or a.shape[1] <= step:
        return a @ b.T
    whole = a.shape[1] // step * step
    pieces = a[:, :whole].reshape(len(a), -1, step).swapaxes(0, 1), b[:, :whole].reshape(len(b), -1, step)
    return (pieces[0] @ pieces[1].transpose(1, 2, 0)).sum(axis=0) + a[:, whole:] @ b[:, whole:].T


def _times(values: np.ndarray, design: np.ndarray | None) -> np.ndarray:
    """The sum over the rows, in the last axis, for each of the design's columns."""
    if design is None:
        return values.sum(axis=-1, keepdims=True)
    return _product(values.reshape(-1, values.shape[-1]), design).reshape(*values.shape[:-1], -1)


@cache
def _triangle(size: int) -> np.ndarray:
    """[i, j]: the place of that pair, or of its mirror image, in a lower triangle that is stored by rows."""
    i, j = np.indices((size, size))
    return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)


def _between(values: np.ndarray, left: np.ndarray | None, right: np.ndarray | None) -> np.ndarray:
    """[lane, left column, right column]: the sum over the rows."""
    if left is None or left is not right or 2 * len(values) <= len(left):
        scaled = values[:, None]
        if left is not None:
            scaled = np.multiply(scaled, left, out=scratch("pairs", len(values), *left.shape))
        return _times(scaled, right)
    # Many lanes share the products of the columns.
    places = _triangle(len(left))
    pairs = scratch("pairs", places[-1, -1] + 1, left.shape[1])
    for i, start in enumerate(places[0].tolist()):
        np.multiply(left[: i + 1], left[i], out=pairs[start : start + i + 1])
    return _product(values, pairs)[:, places]


def _row_blocks(rows: int, lanes: int) -> list[slice]:
    size = -(-rows // -(-rows * lanes // _AT_ONCE))
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def no_totals(lanes: int, size: int) -> Totals:
    return [np.zeros((lanes, *[size] * rank)) for rank in range(3)]


def _add(totals: Totals, rows: Jet, designs: Designs, own: slice, with_hessian: bool) -> None:
    """`rows` are weighted already. They are the rows `own` of the designs."""
    (value, gradient, hessian), blocks = totals, blocks_of(designs)
    designs = [None if design is None else design[:, own] for design in designs]
    value += rows.value.sum(axis=-1)
    for i, slope in rows.slopes.items():
        gradient[:, blocks[i]] += _times(slope, designs[i])
    for (i, j), bend in rows.bends.items() if with_hessian else ():
        hessian[:, blocks[i], blocks[j]] += (block := _between(bend, designs[i], designs[j]))
        if i != j:
            hessian[:, blocks[j], blocks[i]] += block.swapaxes(1, 2)


def _in_block(part: Any, own: slice) -> Any:
    return part[..., own] if np.shape(part)[-1:] > (1,) else part


def unit_adder(slopes: np.ndarray, heads: np.ndarray) -> Any:
    """[term × unit, row]: the sparse matrix that adds up a unit's rows, each times its slope in [term, row]."""
    from scipy.sparse import csr_array

    terms, rows = slopes.shape
    starts = np.append((heads + rows * np.arange(terms)[:, None]).ravel(), slopes.size).astype(np.int32)
    columns = np.tile(np.arange(rows, dtype=np.int32), terms)
    return csr_array((slopes.ravel(), columns, starts), shape=(terms * len(heads), rows))


def tied(slopes: Slopes, chunk: Chunk, lane: int) -> np.ndarray:
    """[term × unit, θ]: one side of a lane's ties, in θ."""
    heads, blocks = chunk.heads, blocks_of(chunk.designs)
    result = np.zeros((len(slopes[0]) * len(heads), blocks[-1].stop))
    balanced = (np.diff(heads) * len(heads) == chunk.size).all()
    for i, slope in slopes.items():
        own, design = slope[:, lane % slope.shape[1]], chunk.designs[i]
        by_unit = own.shape[1] == len(heads)
        if design is None:
            result[:, blocks[i]] = (own if by_unit else np.add.reduceat(own, heads, axis=1)).reshape(-1, 1)
        elif by_unit:
            result[:, blocks[i]] = (own[..., None] * design.T[heads]).reshape(len(result), -1)
        elif balanced:
            left, right = own.reshape(len(own), len(heads), -1), design.reshape(len(design), len(heads), -1)
            into = result.reshape(len(own), len(heads), -1)[..., blocks[i]].swapaxes(0, 1)
            np.matmul(left.swapaxes(0, 1), right.transpose(1, 2, 0), out=into)
        else:
            result[:, blocks[i]] = unit_adder(own, heads) @ design.T
    return result


def _shared_sums(rows: Jet, chunk: Chunk) -> Totals:
    """Without the Hessian, for lanes that differ in their weights alone."""
    weights, blocks = chunk.columns["weight"], blocks_of(chunk.designs)
    totals = no_totals(len(weights), blocks[-1].stop)
    for own in _row_blocks(chunk.size, len(weights)):
        weight = weights[:, own].astype(float)
        totals[0] += weight @ rows.value[0, own]
        for i, slope in rows.slopes.items():
            slope, design = stretched(slope, rows.shape)[:, own], chunk.designs[i]
            totals[1][:, blocks[i]] += _product(weight, slope if design is None else slope * design[:, own])
    return totals


def sums(terms: Terms, chunk: Chunk, lanes: int, with_hessian: bool) -> Totals:
    """The weighted log-likelihood, its gradient and perhaps its Hessian."""

    shared = len(terms.rows.value) < lanes and chunk.columns["weight"].ndim == 2

    def added(weigh: Callable[[Any, np.ndarray], np.ndarray]) -> Totals:
        totals = no_totals(lanes, blocks_of(chunk.designs)[-1].stop)
        for own in _row_blocks(chunk.size, lanes):
            weight = chunk.columns["weight"][..., own].astype(float, copy=False)

            def change(part: Any, own: slice = own, weight: np.ndarray = weight) -> np.ndarray:
                return stretched(weigh(_in_block(part, own), weight), (lanes, own.stop - own.start))

            _add(totals, terms.rows.with_parts(change(terms.rows.value), change), chunk.designs, own, with_hessian)
        return totals

    totals = _shared_sums(terms.rows, chunk) if shared and not with_hessian else added(np.multiply)
    if not np.isfinite(sum(total.sum() for total in totals)):
        totals = added(lambda part, weight: np.where(weight > 0, part * weight, 0))
    for lane in range(lanes) if with_hessian and terms.ties else ():
        assert terms.ties is not None
        first = tied(terms.ties[0], chunk, lane)
        second = first if terms.ties[1] is terms.ties[0] else tied(terms.ties[1], chunk, lane)
        own = tie_weights(chunk, lanes, lane, len(first))
        first, second = (x if own.all() else np.where(own > 0, x, 0) for x in (first, second))
        product = first.T @ (second if (own == 1).all() else own * second)
        totals[2][lane] += (product + product.T) / 2
    return totals


def run_sums(likelihood: Independent, chunk: Chunk, theta: np.ndarray, with_hessian: bool) -> Totals:
    """`sums`, for a chunk that is sorted into runs. A run whose polynomial fails its check is computed row by row."""
    assert chunk.runs is not None
    (log_rate, *others), (lanes, size) = variables(predictors_of(chunk, theta), 1 + with_hessian), theta.shape
    location, weight = likelihood.location(chunk.columns, log_rate, likelihood.extras(others)), chunk.columns["weight"]
    polynomials = fit_runs(likelihood, chunk.columns, chunk.runs, location, [x.value for x in others])
    totals = no_totals(lanes, size)
    for own in _row_blocks(chunk.size, lanes):
        there = location.with_parts(location.value[:, own], partial(_in_block, own=own))
        rows = compose(polynomials.read(there.value, weight[..., own], own), [there, *others])
        _add(totals, rows, chunk.designs, own, with_hessian)
    if not polynomials.failed.any():
        return totals
    failed = np.repeat(polynomials.failed, np.diff(chunk.runs), axis=1)
    return _mended(totals, failed, chunk, theta, partial(row_sums, likelihood, with_hessian=with_hessian))


def _mended(totals: Totals, failed: np.ndarray, chunk: Chunk, theta: np.ndarray, slower: Callable) -> Totals:
    """With `slower(chunk, θ)` added for the [lane, row] that a quick way left out."""
    some = np.flatnonzero(failed.any(axis=1))
    columns = chunk.columns | {"weight": chunk.columns["weight"] * failed}
    columns = {name: x[some] if x.ndim == 2 else x for name, x in columns.items()}
    rest = chunk._replace(columns=columns).part(np.flatnonzero(failed.any(axis=0)))
    for total, part in zip(totals, slower(rest, theta[some]), strict=True):
        total[some] += part
    return totals


def row_sums(likelihood: Independent, chunk: Chunk, theta: np.ndarray, with_hessian: bool, tried: int = 0) -> Totals:
    """`sums`, from θ. Only the units that need it take a finer form."""
    lanes, weight = len(theta), chunk.columns["weight"]
    terms = row_terms(likelihood, chunk, theta[:1] if (theta == theta[0]).all() else theta, refine=False)
    finer = likelihood.finer() if tried < likelihood.cheap_refinements else None
    if finer is None or not (lost := np.isnan(terms.rows.value) & (weight > 0)).any():
        return sums(terms, chunk, lanes, with_hessian)
    heads = chunk.heads
    failed = np.repeat(stretched(lost, (lanes, chunk.size))[:, heads], np.diff(heads, append=chunk.size), axis=1)
    totals = sums(terms, chunk._replace(columns=chunk.columns | {"weight": weight * ~failed}), lanes, with_hessian)
    return _mended(totals, failed, chunk, theta, partial(row_sums, finer, with_hessian=with_hessian, tried=tried + 1))


def tie_weights(chunk: Chunk, lanes: int, lane: int, size: int) -> np.ndarray:
    """[term × unit, 1]"""
    weights = stretched(chunk.columns["weight"], (lanes, chunk.size))[lane, chunk.heads]
    return np.tile(weights, size // len(weights))[:, None]


def scores_of(rows: Jet, chunk: Chunk) -> np.ndarray:
    """[row, θ]: the gradient of each row's share of the log-likelihood, unweighted, in a single lane."""
    slopes = (stretched(rows.slopes.get(i, 0.0), (1, chunk.size)) for i in range(len(chunk.designs)))
    return np.concatenate([s if x is None else s * x for s, x in zip(slopes, chunk.designs, strict=True)]).T
