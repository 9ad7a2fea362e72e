"""What lets one formula run in two ways: traced by JAX, or on the host with NumPy's arrays and jets."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from .jets import Jet, as_jet, combined, stretched, value_of, variables
from .values import Alike
from .values import Values as Values

_HOST_TYPES = {np.ndarray, np.float64, np.bool_, Jet}  # the usual ones, which are quicker to look up


def on_host(*values: Values) -> bool:
    return _HOST_TYPES.issuperset(map(type, values)) or not any(isinstance(x, jax.Array) for x in values)


def namespace(*values: Values) -> Any:
    return np if on_host(*values) else jnp


def still(x: Alike) -> Alike:
    """`x` with no derivatives."""
    return value_of(x) if on_host(x) else lax.stop_gradient(x)


def plus(x: Values, term: Values) -> Values:
    """`x + term`. The host makes no pass over `x` to add plain zeros."""
    nothing = isinstance(term, np.ndarray | np.generic) and term.size < x.size and not term.any()
    return x if nothing and np.broadcast_shapes(term.shape, x.shape) == x.shape else x + term


def broadcast(*values: Values) -> list[Values]:
    shape, xp = np.broadcast_shapes(*map(np.shape, values)), namespace(*values)
    return [xp.broadcast_to(x, shape) for x in values]


def leading(values: Any, like: Values) -> Values:
    """A vector laid along a new axis in front of those of `like`."""
    return namespace(like).asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


def stacked(parts: Sequence[Values]) -> Values:
    """`stack` on the host, for parts that broadcast to one shape, and may be jets."""
    parts = broadcast(*parts)
    return combined(lambda *own: np.stack([stretched(x, parts[0].shape) for x in own]), *parts)


def log_sigmoid(x: Values) -> Values:
    return -np.logaddexp(0.0, -x) if on_host(x) else jax.nn.log_sigmoid(x)


def exp_of_term(x: Values) -> Values:
    """e^x, for a term of a sum. One that underflows has no slope, though that of its logarithm may have overflowed."""
    if on_host(x):
        return np.exp(x)  # a jet sees to that itself
    return jnp.exp(jnp.where(x < np.log(np.finfo(x.dtype).tiny), -jnp.inf, x))


def log_add(a: Values, b: Values) -> Any:
    """log(e^a + e^b). A term too small to count has no slopes, however steep its logarithm is."""
    xp, first_is_larger = namespace(a, b), a > b
    larger, smaller = xp.where(first_is_larger, a, b), xp.where(first_is_larger, b, a)
    vanishes = (smaller - larger < np.log(np.finfo(larger.dtype).tiny)) | (smaller == -np.inf)
    return larger + xp.log1p(xp.exp(xp.where(vanishes, -np.inf, smaller - larger)))


def log_sum(terms: Values) -> Any:
    """log Σ exp(terms), over the first axis."""
    xp, shift = namespace(terms), still(terms).max(axis=0)
    total = exp_of_term(terms - xp.where(xp.isfinite(shift), shift, 0)[None]).sum(axis=0)
    # A sum of nothing has no slope.
    return xp.log(total + xp.where(shift == -np.inf, 1, 0).astype(shift.dtype)) + shift


def slope_and_bend(function: Callable[[Values], Values], x: Values) -> tuple[Values, Values]:
    """The first two derivatives of an elementwise function."""
    if on_host(x):
        jet = as_jet(function(*variables([x], 2)))
        return jet.slopes[0], jet.bends[0, 0]
    ones = jnp.ones_like(x)
    return jax.jvp(lambda x: jax.jvp(function, (x,), (ones,))[1], (x,), (ones,))


def varying_axes(*trees: Any) -> frozenset:
    """The axes of the enclosing `shard_map`, if any, over which some array differs."""
    kinds = map(jax.typeof, jax.tree.leaves(trees))
    return frozenset().union(*(k.manual_axis_type.varying if hasattr(k, "manual_axis_type") else k.vma for k in kinds))


def varying(tree: Any, *others: Any) -> Any:
    """Inside a `shard_map`, the arrays of `tree`, each marked as varying over the mesh axes of all, and of `others`."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = varying_axes(tree, others)
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - varying_axes(x)), to="varying") if axes else x, tree)


def loop(unfinished: Callable[[Any], Any], step: Callable[[Any], Any], state: Any, like: Values) -> Any:
    """A while loop, compiled if `like` is JAX's."""
    if not on_host(like):
        return lax.while_loop(unfinished, lambda state: varying(step(state), like), varying(state, like))
    while unfinished(state):
        state = step(state)
    return state


@custom_vmap
def any_lane(flags: jax.Array) -> jax.Array:
    """`flags.any()`, taken over the lanes of a `vmap` too, so that a `cond` on it still runs one branch only."""
    return flags.any()


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(flags), False


def take(rows: Values, index: Values) -> Any:
    """`rows[index]` for indices known to be in range, which traces and runs faster."""
    if on_host(rows, index):
        return rows.take(index, axis=0)
    numbers = lax.GatherDimensionNumbers(tuple(range(index.ndim, index.ndim + rows.ndim - 1)), (0,), (0,))
    return lax.gather(rows, index[..., None], numbers, (1, *rows.shape[1:]), mode="promise_in_bounds")


def picked(x: Values, shape: tuple[int, ...], index: Any) -> Any:
    """On the host, some elements of `x` as broadcast to `shape`. A single number stays one."""
    return x.reshape(()) if x.size == 1 else stretched(x, shape)[index]


def patched(base: Any, condition: Values, function: Callable[..., Any], *arguments: Values) -> Any:
    """`base`, an array or a tuple of them, with `function(*arguments)` where `condition` holds.

    The host evaluates only those elements. Compiled code evaluates all or none, so the arguments must be harmless.
    """
    olds = base if isinstance(base, tuple) else (base,)
    shape = np.broadcast_shapes(*map(np.shape, (*olds, condition, *arguments)))
    xp = namespace(*olds, condition, *arguments)
    to_shape = partial(stretched if xp is np else jnp.broadcast_to, shape=shape)
    olds, condition = tuple(map(to_shape, olds)), to_shape(condition)

    def replace(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        result = np.array(stretched(old, shape), float)
        result[condition] = new
        return result

    def mended() -> tuple:
        if xp is np and condition.all():
            found = function(*arguments)
            return tuple(stretched(x, shape) for x in (found if isinstance(base, tuple) else (found,)))
        news = function(*(arguments if xp is jnp else (picked(x, shape, condition) for x in arguments)))
        pairs = zip(olds, news if isinstance(base, tuple) else (news,), strict=True)
        return tuple(jnp.where(condition, new, old) if xp is jnp else combined(replace, old, new) for old, new in pairs)

    if xp is jnp:
        olds = varying(olds, condition, arguments)
        result = lax.cond(any_lane(condition), mended, lambda: olds)
    else:
        result = mended() if condition.any() else olds
    return result if isinstance(base, tuple) else result[0]


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, for integers from 0, with no sort if they are small."""
    top = int(keys.max(initial=0))
    if top > 4 * keys.size + 4096:
        found, inverse = np.unique(keys, return_inverse=True)
        return found, inverse.reshape(keys.shape)
    present = np.zeros(top + 1, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


def distinct_values(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[array, combination]: the combinations of values that occur together; and which one each element has."""
    if all(x.size == 1 for x in arrays):
        return np.array([x.item() for x in arrays]).reshape(-1, 1), np.zeros((), int)
    table, which = np.broadcast_arrays(*arrays), np.zeros((), int)
    for x in (x for x in arrays if x.size > 1):
        whole = x.size > 1024 and ((x >= 0) & (x < 2**31) & (x == np.floor(x))).all()
        values, inverse = distinct(x.astype(int)) if whole else np.unique(x, return_inverse=True)
        kinds, which = distinct(which * len(values) + inverse.reshape(x.shape))
    first, which = np.empty(len(kinds), int), stretched(which, table[0].shape)
    first[which.ravel()] = np.arange(which.size)
    return np.array([x.ravel()[first] for x in table]), which


def extremes(kind: np.ndarray, size: int, least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
    """[2, kind]: the lowest of each kind's `least`, and the highest of its `greatest`. With none they are ±inf."""
    ends = np.full((2, size), [[np.inf], [-np.inf]])
    np.minimum.at(ends[0], kind.ravel(), least.ravel())
    np.maximum.at(ends[1], kind.ravel(), greatest.ravel())
    return ends


def for_each(function: Callable[[Any], Any], cases: Sequence[Any]) -> Any:
    """`function` of each of some like pytrees, stacked. It is one `vmap`, over the arrays in which they differ."""

    def together(*same: Any) -> Any:
        return same[0] if all(x is same[0] for x in same) else jnp.stack(jnp.broadcast_arrays(*same))

    leaves, tree = jax.tree.flatten(jax.tree.map(together, *cases))
    axes = [None if x is first else 0 for x, first in zip(leaves, jax.tree.leaves(cases[0]), strict=True)]
    return jax.vmap(lambda *own: function(jax.tree.unflatten(tree, own)), axes, axis_size=len(cases))(*leaves)


def sums_before(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """For each value, the sum of its unit's earlier ones. `unit` ascends."""
    before = np.cumsum(values) - values
    return before - before[unit.searchsorted(unit)]


def runs(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """So many successive places from each start, end to end."""
    return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
