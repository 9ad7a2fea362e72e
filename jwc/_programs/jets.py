"""The chain rule, on the host.

JAX differentiates each kernel, once and for all. A `Jet` carries those derivatives through the arithmetic that joins
kernels into a model, such as links, truncation and sums over a frailty, so that a new model needs no compiling.
NumPy's functions accept jets.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_ONE = 1.0  # the slope of a variable in itself, which is never multiplied out


class Jet(NDArrayOperatorsMixin):
    """Values, with their first and perhaps second derivatives in a few numbered variables.

    `slopes[i]` and `bends[i, j]`, for j ≤ i, broadcast to the values. One that is absent is 0.
    """

    __slots__ = ("bends", "order", "slopes", "value")

    def __init__(self, value: Any, slopes: dict[int, Any], bends: dict[tuple[int, int], Any], order: int) -> None:
        self.value, self.slopes, self.bends, self.order = value, slopes, bends, order

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)
    dtype = property(lambda self: self.value.dtype)

    def __array_namespace__(self) -> Any:
        return np

    def with_parts(self, value: Any, change: Callable[[Any], Any]) -> "Jet":
        slopes = {key: change(part) for key, part in self.slopes.items()}
        return Jet(value, slopes, {key: change(part) for key, part in self.bends.items()}, self.order)

    def __getitem__(self, index: Any) -> "Jet":
        return linear(lambda part: part[index], self, moves_only=True)

    def reshape(self, *shape: Any) -> "Jet":
        return linear(lambda part: part.reshape(*shape), self, moves_only=True)

    def sum(self, axis: int) -> "Jet":
        return linear(lambda part: part.sum(axis=axis), self)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or not (ufunc in _RULES or ufunc in _STEPS or ufunc in _EXTREMES):
            raise TypeError(f"the host has no derivative for this use of np.{ufunc.__name__}: put it in a Rowwise")
        values = [value_of(x) for x in inputs]
        if ufunc in _STEPS:
            return ufunc(*values)
        if ufunc in _EXTREMES:
            return _where((ufunc(*values) == values[0]) | np.isnan(values[0]), *inputs)
        if ufunc is np.power and isinstance(inputs[1], Jet):
            return np.exp(inputs[1] * np.log(inputs[0]))
        value = ufunc(*values)
        if ufunc is np.multiply and any(not isinstance(x, Jet) and np.ndim(x) == 0 and x == 0 for x in inputs):
            return value
        result = _chain(value, inputs, *_RULES[ufunc](value, *values))
        # Far out in an integrand's tail the value underflows while its logarithm's derivatives overflow.
        if ufunc is np.exp and not value.all():
            return result.with_parts(value, lambda part: np.where(value == 0, 0, part))
        return result

    def __array_function__(self, function: Any, types: Any, arguments: tuple, options: dict) -> Any:
        if function is np.where:
            return _where(np.asarray(arguments[0]), *arguments[1:])
        if function is np.broadcast_to:
            return Jet(stretched(self.value, arguments[1]), self.slopes, self.bends, self.order)
        if function in (np.shape, np.ndim, np.zeros_like, np.ones_like, np.full_like):
            return function(self.value, *arguments[1:], **options)
        return NotImplemented

    # In-place operators would write into arrays that other jets share.
    __iadd__, __isub__ = NDArrayOperatorsMixin.__add__, NDArrayOperatorsMixin.__sub__


def variables(values: Sequence[Any], order: int) -> list[Any]:
    """Each of `values` as a variable of its own. At order 0 they stay plain arrays."""
    return [Jet(np.asarray(x), {i: _ONE}, {}, order) if order else np.asarray(x) for i, x in enumerate(values)]


def value_of(x: Any) -> Any:
    return x.value if isinstance(x, Jet) else x


def stretched(x: Any, shape: tuple[int, ...]) -> Any:
    """`np.broadcast_to`, which is slow even when it has nothing to do."""
    return x if isinstance(x, Jet | np.ndarray) and x.shape == shape else np.broadcast_to(x, shape)


def as_jet(x: Any) -> Jet:
    return x if isinstance(x, Jet) else Jet(x, {}, {}, 0)


def order_of(*arguments: Any) -> int:
    return max((x.order for x in arguments if isinstance(x, Jet)), default=0)


def linear(function: Callable[[Any], Any], x: Any, moves_only: bool = False) -> Any:
    """`function(x)`, for a linear function. One that only moves elements leaves a constant derivative as it is."""
    if not isinstance(x, Jet):
        return function(x)

    def of_part(part: Any) -> Any:
        if moves_only and np.ndim(part) == 0:
            return part
        return function(stretched(part, x.shape))

    return x.with_parts(function(x.value), of_part)


def combined(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for a function that is linear in all of them together."""
    jets = [as_jet(x) for x in arguments]
    value, order = function(*(x.value for x in jets)), order_of(*arguments)
    slopes, bends = (
        {key: function(*(part.get(key, 0.0) for part in parts)) for key in sorted(set().union(*parts))}
        for parts in ([x.slopes for x in jets], [x.bends for x in jets])
    )
    return Jet(value, slopes, bends, order) if order else value


def _where(condition: Any, yes: Any, no: Any) -> Any:
    if condition.all() or not condition.any():
        shape = np.broadcast_shapes(condition.shape, np.shape(yes), np.shape(no))
        return stretched(yes if condition.all() else no, shape)
    return combined(lambda a, b: np.where(condition, a, b), yes, no)


def _times(a: Any, b: Any) -> Any:
    return b if a is _ONE else a if b is _ONE else a * b


def _chain(value: Any, arguments: Sequence[Any], outer_slopes: Any, outer_bends: dict) -> Jet:
    moving = [(a, x) for a, x in enumerate(arguments) if isinstance(x, Jet) and a in outer_slopes]
    result = Jet(value, {}, {}, order_of(*arguments))

    def add(parts: dict, key: Any, term: Any) -> None:
        parts[key] = parts[key] + term if key in parts else term

    for a, x in moving:
        for i, slope in x.slopes.items():
            add(result.slopes, i, _times(outer_slopes[a], slope))
        for pair, bend in x.bends.items():
            add(result.bends, pair, _times(outer_slopes[a], bend))
        for b, y in moving if result.order == 2 else ():
            outer = outer_bends.get((max(a, b), min(a, b)))
            for i, slope in x.slopes.items() if outer is not None else ():
                for j, other in y.slopes.items():
                    if j <= i:
                        add(result.bends, (i, j), _times(_times(outer, slope), other))
    return result


def compose(outer: Any, arguments: Sequence[Any]) -> Any:
    """A function of `arguments`, from its jet `outer`, whose variables are those arguments in order."""
    if not isinstance(outer, Jet) or not order_of(*arguments):
        return value_of(outer)
    return _chain(outer.value, arguments, outer.slopes, outer.bends)


def _of_one(slope: Any, bend: Any) -> tuple[dict, dict]:
    return {0: slope}, {(0, 0): bend}


def _logarithm(x: Any) -> tuple[dict, dict]:
    slope = 1 / x
    return _of_one(slope, -slope * slope)


def _quotient(y: Any, _: Any, b: Any) -> tuple[dict, dict]:
    over = 1 / b
    return {0: over, 1: -y * over}, {(1, 0): -over * over, (1, 1): 2 * y * over * over}


def _power(_: Any, x: Any, p: Any) -> tuple[dict, dict]:
    # A derivative whose factor is 0 must not take a negative power, which is infinite at x = 0.
    once, twice = p, p * (p - 1)
    return _of_one(once * x ** ((p - 1) * (once != 0)), twice * x ** ((p - 2) * (twice != 0)))


def _log_sum(y: Any, a: Any, b: Any) -> tuple[dict, dict]:
    p, q = np.exp(a - y), np.exp(b - y)
    return {0: p, 1: q}, {(0, 0): p * q, (1, 0): -p * q, (1, 1): p * q}


# From a function's value and arguments, to its first and second partial derivatives.
_RULES: dict[Any, Any] = {
    np.add: lambda *_: ({0: _ONE, 1: _ONE}, {}),
    np.subtract: lambda *_: ({0: _ONE, 1: -1.0}, {}),
    np.negative: lambda *_: ({0: -1.0}, {}),
    np.multiply: lambda _, a, b: ({0: b, 1: a}, {(1, 0): _ONE}),
    np.divide: _quotient,
    np.absolute: lambda _, x: ({0: np.where(x < 0, -1.0, 1.0)}, {}),
    np.power: _power,
    np.square: lambda _, x: _of_one(2 * x, 2.0),
    np.sqrt: lambda y, x: _of_one(0.5 / y, -0.25 / (x * y)),
    np.exp: lambda y, _: _of_one(y, y),
    np.expm1: lambda _, x: _of_one(*[np.exp(x)] * 2),
    np.log: lambda _, x: _logarithm(x),
    np.log1p: lambda _, x: _logarithm(1 + x),
    np.logaddexp: _log_sum,
    np.sinh: lambda y, x: _of_one(np.cosh(x), y),
    np.arcsinh: lambda _, x: _of_one((1 + x * x) ** -0.5, -x * (1 + x * x) ** -1.5),
}
_EXTREMES = {np.maximum, np.minimum}
# Functions with no slope.
_STEPS = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.floor, np.isnan, np.isinf, np.isfinite),
}
