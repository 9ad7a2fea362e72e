"""From each row's derivatives in its predictors to those in θ, on the host. The first axis is that of the lanes.

θ holds each design's coefficients in turn, and one number for each parameter that has no design.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jwc._kernels.jets import Jet, stretched, variables
from jwc._likelihoods.independent import Independent, Slopes, Terms
from jwc._programs.host import refined

from .chunks import Chunk

Designs = Sequence[np.ndarray | None]


def blocks_of(designs: Designs) -> list[slice]:
    edges = np.cumsum([0, *(1 if design is None else len(design) for design in designs)]).tolist()
    return list(map(slice, edges, edges[1:]))


def row_terms(likelihood: Independent, chunk: Chunk, theta: np.ndarray, order: int = 2, shift: Any = None) -> Terms:
    """`shift` is added to the log-rate. A row of weight 0 gives 0 in place of NaN."""
    blocks = zip(blocks_of(chunk.designs), chunk.designs, strict=True)
    predictors = [theta[:, block] if design is None else theta[:, block] @ design for block, design in blocks]
    if shift is not None:
        predictors[0] = predictors[0] + shift
    if len(theta) == 1:
        predictors[0] = stretched(predictors[0], np.broadcast_shapes(predictors[0].shape, chunk.columns["count"].shape))
    counted = chunk.columns["weight"] > 0

    def lost(terms: Terms) -> bool:
        return bool(np.isnan(terms.rows.value).any(where=counted.any(axis=0) if counted.ndim > 1 else counted))

    def attempt(form: Independent) -> Terms:
        return form.terms(chunk.columns, variables(predictors, order))

    return refined(likelihood, attempt, lost, likelihood.cheap_refinements)[0]


def weighted(part: Any, weight: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[lane, row]. A row of weight 0 adds nothing, whatever it holds."""
    product = stretched(part if weight.strides == (0,) and weight[0] == 1 else part * weight, shape)
    return product if np.isfinite(product.sum()) else np.where(weight > 0, product, 0)


def _times(values: np.ndarray, design: np.ndarray | None) -> np.ndarray:
    """The sum over the rows, in the last axis, for each of the design's columns."""
    if design is None:
        return values.sum(axis=-1, keepdims=True)
    return (values.reshape(-1, values.shape[-1]) @ design.T).reshape(*values.shape[:-1], -1)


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
    for i, slope in slopes.items():
        own, design = slope[:, lane % slope.shape[1]], chunk.designs[i]
        result[:, blocks[i]] = (
            np.add.reduceat(own, heads, axis=1).reshape(-1, 1) if design is None else unit_adder(own, heads) @ design.T
        )
    return result


def sums(terms: Terms, chunk: Chunk, lanes: int, with_hessian: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted log-likelihood, its gradient and perhaps its Hessian."""
    rows, designs, weight = terms.rows, chunk.designs, chunk.columns["weight"]
    blocks, shape = blocks_of(designs), (lanes, chunk.size)
    gradient, hessian = np.zeros((lanes, blocks[-1].stop)), np.zeros((lanes, blocks[-1].stop, blocks[-1].stop))
    for i, slope in rows.slopes.items():
        gradient[:, blocks[i]] = _times(weighted(slope, weight, shape), designs[i])
    for (i, j), bend in rows.bends.items() if with_hessian else ():
        scaled = weighted(bend, weight, shape)[:, None]
        block = _times(scaled if designs[i] is None else scaled * designs[i], designs[j])
        hessian[:, blocks[i], blocks[j]], hessian[:, blocks[j], blocks[i]] = block, block.swapaxes(1, 2)
    for lane in range(lanes) if with_hessian and terms.ties else ():
        assert terms.ties is not None
        first = tied(terms.ties[0], chunk, lane)
        second = first if terms.ties[1] is terms.ties[0] else tied(terms.ties[1], chunk, lane)
        own = tie_weights(chunk, lanes, lane, len(first))
        first, second = (x if own.all() else np.where(own > 0, x, 0) for x in (first, second))
        product = first.T @ (own * second)
        hessian[lane] += (product + product.T) / 2
    return weighted(rows.value, weight, shape).sum(axis=-1), gradient, hessian


def tie_weights(chunk: Chunk, lanes: int, lane: int, size: int) -> np.ndarray:
    """[term × unit, 1]"""
    weights = stretched(chunk.columns["weight"], (lanes, chunk.size))[lane, chunk.heads]
    return np.tile(weights, size // len(weights))[:, None]


def scores_of(rows: Jet, chunk: Chunk) -> np.ndarray:
    """[row, θ]: the gradient of each row's share of the log-likelihood, unweighted, in a single lane."""
    slopes = (stretched(rows.slopes.get(i, 0.0), (1, chunk.size)) for i in range(len(chunk.designs)))
    return np.concatenate([s if x is None else s * x for s, x in zip(slopes, chunk.designs, strict=True)]).T
