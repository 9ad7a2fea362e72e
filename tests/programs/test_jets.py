"""The host's chain rule, against JAX's derivatives."""

import operator
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jwc._programs import jets
from jwc._programs.jets import Jet, as_jet, combined, compose, linear, variables

pytestmark = pytest.mark.usefixtures("x64")

_RNG = np.random.default_rng(0)
# Three variables of different shapes, so that derivatives must broadcast.
POINT = [_RNG.uniform(0.3, 1.2, shape) for shape in ((2, 3), (3,), ())]
PLAIN, MATRIX = _RNG.uniform(0.5, 2, (2, 3)), _RNG.normal(size=(3, 4))
MIXED = np.array([[True, False, True], [False, False, True]])

UNARY = ["negative", "absolute", "square", "sqrt", "exp", "expm1", "log", "log1p", "sinh", "arcsinh"]
BINARY = ["add", "subtract", "multiply", "divide", "power", "logaddexp", "maximum", "minimum"]
COMPARISONS = ["less", "less_equal", "greater", "greater_equal", "equal", "not_equal"]
STEPS = ["floor", "isnan", "isinf", "isfinite"]


def _composed(xp, u, v, _):
    def outer(a, b, c):
        return xp.exp(a * b) / (b + c)

    return outer(u, v, PLAIN) if xp is jnp else compose(outer(*variables([u.value, v.value, PLAIN], 2)), [u, v, PLAIN])


def _combined(xp, function, *arguments):
    return function(*arguments) if xp is jnp else combined(function, *arguments)


def _linear(xp, function, x, moves_only=False):
    return function(x) if xp is jnp else linear(function, x, moves_only)


def _in_place(_, u, v, w):
    total = u
    total += v
    total -= w
    return total * u


# Each takes a namespace, two positive functions of the variables, and a bare variable.
CASES = {
    **{name: lambda xp, u, v, w, name=name: getattr(xp, name)(u) for name in UNARY},
    **{
        f"{name} below 0": lambda xp, u, v, w, name=name: getattr(xp, name)(u - 3 * MIXED)
        for name in ("absolute", "square", "expm1", "sinh", "arcsinh")
    },
    **{name: lambda xp, u, v, w, name=name: getattr(xp, name)(u, v) for name in BINARY},
    **{f"{name} of itself": lambda xp, u, v, w, name=name: getattr(xp, name)(w, w) for name in BINARY},
    **{f"{name}(jet, array)": lambda xp, u, v, w, name=name: getattr(xp, name)(v, PLAIN) for name in BINARY},
    **{f"{name}(array, jet)": lambda xp, u, v, w, name=name: getattr(xp, name)(PLAIN, v) for name in BINARY},
    "operators": lambda xp, u, v, w: (1 - u) * abs(-v) / (2 + w) + 3 / u,
    "in place": _in_place,
    "times 0": lambda xp, u, v, w: 0 * u + v,
    "number ** jet": lambda xp, u, v, w: 2.0**u,
    "jet ** jet": lambda xp, u, v, w: u**w,
    "whole powers below 0": lambda xp, u, v, w: (-u) ** 3 + (-v) ** -2,
    **{f"0 ** {power}": lambda xp, u, v, w, power=power: (w - POINT[2]) ** power for power in range(4)},
    "where": lambda xp, u, v, w: xp.where(MIXED, u, v),
    "where, with a number": lambda xp, u, v, w: xp.where(MIXED, 2.0, w),
    "where, always": lambda xp, u, v, w: xp.where(PLAIN > 0, v, u).sum(axis=0),
    "where, never": lambda xp, u, v, w: xp.where(PLAIN < 0, u, w).sum(axis=1),
    "where, by a bool": lambda xp, u, v, w: xp.where(False, u, v),
    "index": lambda xp, u, v, w: u[1, ::2] * v[np.array([2, 2])] * w[None],
    "mask": lambda xp, u, v, w: (PLAIN + v)[MIXED],
    "sum": lambda xp, u, v, w: u.sum(axis=0) * (PLAIN + w).sum(axis=-1)[:, None],
    "reshape": lambda xp, u, v, w: (PLAIN + v).reshape(3, 2) * (PLAIN + w).reshape((3, -1)),
    "broadcast_to": lambda xp, u, v, w: xp.broadcast_to(v, (4, 3)).sum(axis=0) * xp.broadcast_to(w, (3,)),
    "compose": _composed,
    "combined": lambda xp, u, v, w: _combined(xp, lambda a, b, c: 2 * a - PLAIN * b + c, u, w, PLAIN),
    "linear": lambda xp, u, v, w: _linear(xp, lambda x: x @ MATRIX, PLAIN + v + w),
    "linear, moving": lambda xp, u, v, w: _linear(xp, lambda x: x.T, PLAIN * v + w, True),
}


def arguments(a, b, c):
    return a * b + c * c * a, b * b * c + 0.5, c


@cache
def by_jax():
    """For each case, the value and its derivatives in a shift of each variable's elements together."""

    def values(shifts):
        moved = arguments(*(x + shifts[i] for i, x in enumerate(POINT)))
        return {case: function(jnp, *moved) for case, function in CASES.items()}

    def twice(shifts, one, other):
        return jax.jvp(lambda at: jax.jvp(values, [at], [one]), [shifts], [other])

    program, unit = jax.jit(twice), np.eye(3)
    return {(i, j): jax.device_get(program(np.zeros(3), unit[i], unit[j])) for i in range(3) for j in range(i + 1)}


@pytest.mark.parametrize("case", CASES)
def test_values_slopes_and_bends(case):
    first, second = (as_jet(CASES[case](np, *arguments(*variables(POINT, order)))) for order in (1, 2))
    assert not first.bends
    assert set(second.bends) <= set(by_jax())
    for (i, j), ((value, slope), (_, bend)) in by_jax().items():
        assert first.shape == second.shape == value[case].shape
        pairs = [(jet.value, value) for jet in (first, second)] + [(second.bends.get((i, j), 0.0), bend)]
        for got, expected in pairs + [(jet.slopes.get(i, 0.0), slope) for jet in (first, second)]:
            assert_allclose(np.broadcast_to(got, first.shape), expected[case], rtol=1e-12, atol=1e-13, equal_nan=False)


def test_every_rule_is_covered():
    assert {getattr(np, name) for name in UNARY + BINARY} == {*jets._RULES, *jets._EXTREMES}
    assert {getattr(np, name) for name in COMPARISONS + STEPS} == jets._STEPS


@pytest.mark.parametrize("name", COMPARISONS + STEPS)
def test_a_step_gives_a_plain_array(name):
    values = [np.array([-1.5, 0.0, 2.5, np.inf, np.nan]), np.array([0.0, 0.0, 1.0, np.inf, 1.0])]
    values = values[: getattr(np, name).nin]
    got = getattr(np, name)(*variables(values, 2))
    assert type(got) is np.ndarray
    assert_array_equal(got, getattr(jnp, name)(*values))


def test_without_jets_the_results_are_plain():
    (plain,), (outer,) = variables([PLAIN], 0), variables([PLAIN], 2)
    for got in (compose(-outer, [plain]), combined(np.negative, plain), linear(np.negative, plain)):
        assert type(got) is np.ndarray
        assert_array_equal(got, -PLAIN)


@pytest.mark.parametrize("extreme", [np.maximum, np.minimum])
def test_an_extreme_keeps_nan(extreme):
    assert np.isnan(extreme(*variables([[np.nan, 1.0], [1.0, np.nan]], 1)).value).all()


def test_a_branch_not_taken_leaves_no_trace():
    (x,) = variables([[-1.0, 4.0]], 2)
    with np.errstate(invalid="ignore"):
        got = np.where(x > 0, np.sqrt(x), x)
    assert_array_equal([got.value, got.slopes[0], got.bends[0, 0]], [[-1, 2], [1, 1 / 4], [0, -1 / 32]])


def test_an_exponential_that_underflows_has_no_derivatives():
    with np.errstate(all="ignore"):
        got = np.exp(-np.exp(*variables([[0.0, 800.0]], 2)))
    assert_allclose([got.value, got.slopes[0], got.bends[0, 0]], [[1 / np.e, 0], [-1 / np.e, 0], [0, 0]])


UNSUPPORTED = {
    "ufunc": np.tanh,
    "function": np.cumsum,
    "reduce": np.add.reduce,
    "outer": lambda x: np.multiply.outer(x, x),
    "outer maximum": lambda x: np.maximum.outer(x, x),
    "outer power": lambda x: np.power.outer(x, x),
    "outer comparison": lambda x: np.less.outer(x, x),
    "where=": lambda x: np.minimum(x, 1.0, where=MIXED[0]),
    "out=": lambda x: np.maximum(x, 1.0, out=np.zeros(3)),
    "*=": lambda x: operator.imul(x, 2.0),
}


@pytest.mark.parametrize("use", UNSUPPORTED)
def test_an_unsupported_use_is_refused(use):
    with pytest.raises(TypeError, match=r"no derivative|no implementation"):
        UNSUPPORTED[use](Jet(POINT[1], {0: 1.0}, {}, 2))
