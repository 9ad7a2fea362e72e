"""A function of very many rows that differ only in count and rate, read from a grid that is made for those rows.

A value and each of its derivatives are interpolated on their own, so none is the derivative of an interpolant. A grid
that fails its error check is not used.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jwc._plan import current_plan
from jwc._programs.arrays import any_lane
from jwc._programs.chebyshev import monomials_of, nodes, to_chebyshev
from jwc._programs.elementary import horner
from jwc._programs.rowwise import take

# With fewer rows, making the grid costs about what it saves.
_LEAST_ROWS = 2**14
_ROWS_PER_CELL, _LEAST_CELLS, _MOST_CELLS = 256, 512, 2**14
# The terms of a cell's polynomial, and limits on the last of them: in the value, and in a derivative.
_BUDGETS = {"float64": (8, 1e-10, 1e-8), "float32": (5, 1e-5, 1e-4)}


def from_grid(direct: Callable[..., Any], count: Array, rate: Array, *others: Array) -> Any:
    """`direct(count, rate, *others)`, which gives a value or a pytree whose first leaf is the value."""
    rows = jnp.broadcast_shapes(count.shape, rate.shape, *(x.shape for x in others))
    size, dtype = math.prod(rows), rate.dtype
    if size < _LEAST_ROWS or rate.size == 1 or any(x.size > 1 for x in others) or current_plan().accelerated:
        return direct(count, rate, *others)
    cells, (terms, *limits) = min(max(size // _ROWS_PER_CELL, _LEAST_CELLS), _MOST_CELLS), _BUDGETS[dtype.name]
    whole = (count >= 0) & (count < cells) & (count == jnp.floor(count))
    top = jnp.where(whole, count.astype(jnp.int32), cells).max()
    panels = jnp.maximum(cells // (top + 1), 1)
    lo, hi = jnp.log(rate.min()), jnp.log(rate.max())
    width = (hi - lo + 1e-3) / panels.astype(dtype)

    cell = jnp.minimum(jnp.arange(cells, dtype=jnp.int32), (top + 1) * panels - 1)
    places = (cell % panels).astype(dtype)[:, None] + jnp.asarray((1 + nodes(terms)) / 2, dtype)[None]
    counts = jnp.where(top < cells, cell // panels, 0).astype(count.dtype)[:, None]
    values, tree = jax.tree.flatten(direct(counts, jnp.exp(lo + width * places), *(x.reshape(()) for x in others)))
    middles = [value[:, terms // 2, None] for value in values]
    change = jnp.asarray(to_chebyshev(nodes(terms)).T, dtype)
    # Taking out the constant first keeps its rounding from the other coefficients.
    series = [
        jnp.matmul(value - middle, change, precision="highest") for value, middle in zip(values, middles, strict=True)
    ]
    usable = (top < cells) & jnp.isfinite(width)
    for leaf, (coefficients, middle) in enumerate(zip(series, middles, strict=True)):
        usable &= (abs(coefficients[:, -1:]) < limits[leaf > 0] * jnp.maximum(abs(middle), 1)).all()

    def read() -> Any:
        position = (jnp.log(rate) - lo) * (1 / width)
        panel = jnp.clip(position.astype(jnp.int32), 0, panels - 1)
        index = jnp.add(*jnp.broadcast_arrays(count.astype(jnp.int32) * panels, panel))
        x = jnp.broadcast_to(2 * (position - panel.astype(dtype)) - 1, index.shape)
        results = []
        for coefficients, middle in zip(series, middles, strict=True):
            table = jnp.matmul(coefficients, jnp.asarray(monomials_of(terms), dtype), precision="highest")
            table += middle * np.eye(1, terms, dtype=dtype)
            results.append(horner([take(column, index) for column in table.T], x).reshape(rows))
        return jax.tree.unflatten(tree, results)

    return lax.cond(any_lane(~usable), lambda: direct(count, rate, *others), read)
