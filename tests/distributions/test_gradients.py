"""Wherever a method's value is finite, so is its gradient, and that matches differences of the values."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jwc

RANGES = {"rate": (0.1, 50), "time": (0.5, 1.5), "shape": (0.4, 3), "r": (0.3, 30), "age": (0.02, 1.5)}
RANGES |= {"sigma": (0.5, 1.5), "q": (0.3, 1.5), "k": (3, 8)}
# Each is an error in a slope, over 1 plus its size, for float64 and for float32.
TOLERANCES = {"float64": 2e-5, "float32": 5e-3}
STEP = 2e-3


class Case(NamedTuple):
    law: object
    names: str  # besides the rate and the time
    rows: int
    methods: str = "pmf cdf sf mean var"  # each but a moment stands for its logarithm too
    shared: str = ""  # the parameters that must be the same in all rows
    ranges: tuple = ()


def renewal(kind, gaps, shared, methods="pmf"):
    return Case(partial(kind, gaps=gaps), "", 48, methods, shared, (("rate", (0.1, 10)), ("shape", (1, 3))))


CASES = {
    "poisson": Case(jwc.Poisson, "", 4000),
    "negbin": Case(jwc.NegativeBinomial, "r", 1000),
    "weibull": Case(jwc.WeibullCount, "shape", 2000),
    "stationary": Case(jwc.StationaryCount, "shape", 600),
    "gamma": Case(jwc.GammaCount, "shape", 1000),
    "weibull-gamma": Case(jwc.WeibullGammaCount, "shape r", 24),
    "lognormal": renewal(jwc.RenewalCount, "lognormal", "sigma", "pmf cdf sf mean var"),
}
# The options of those distributions, by the methods that run each option's own code. They are checked in float32, where
# terms underflow sooner.
OPTIONS = {
    "burr": renewal(jwc.RenewalCount, "burr", "shape k"),
    "gengamma": renewal(jwc.RenewalCount, "gengamma", "sigma q"),
    "stationary lognormal": renewal(jwc.StationaryCount, "lognormal", "sigma"),
    "stationary gamma": Case(partial(jwc.StationaryCount, gaps="gamma"), "shape", 100, "pmf sf"),
    "stationary with a frailty": Case(jwc.StationaryCount, "shape r", 24, "pmf"),
    "series": Case(partial(jwc.WeibullCount, method="series"), "", 100, "pmf sf var", "shape", (("rate", (0.1, 0.4)),)),
    "aged negbin": Case(jwc.NegativeBinomial, "r age", 1000, "pmf"),
    "aged weibull": Case(jwc.WeibullCount, "shape age", 12, "pmf cdf"),
    "aged gamma": Case(jwc.GammaCount, "shape age", 24, "pmf"),
}
QUICK = {("negbin", "pmf"), ("poisson", "sf")}


def points(case, rows):
    """The parameters' logarithms, which float32 holds exactly; and the counts."""
    rng, ranges = np.random.default_rng(0), RANGES | dict(case.ranges)
    sizes = dict.fromkeys(["rate", "time", *case.names.split()], rows) | dict.fromkeys(case.shared.split(), ())
    logs = {name: rng.uniform(*np.log(ranges[name]), size) for name, size in sizes.items()}
    return {name: np.float32(x).astype(float) for name, x in logs.items()}, rng.integers(0, 12, rows)


def values(case, method, logs, counts):
    law = case.law(**{name: jnp.exp(x) for name, x in logs.items()})
    return getattr(law, method)(*([] if method in ("mean", "var") else [counts]))


def differences(function, logs):
    """Of each row's value, to fourth order."""

    def across(name, step):
        return function(logs | {name: logs[name] + step}) - function(logs | {name: logs[name] - step})

    return {name: (8 * across(name, STEP) - across(name, 2 * STEP)) / (12 * STEP) for name in logs}


def assert_gradient(case, method, logs, counts, expected, size, precision):
    """`expected` has each row's slopes, and `size` is 1 for a logarithm."""
    with jax.enable_x64(precision == "float64"):
        given = {name: jnp.asarray(x, precision) for name, x in logs.items()}
        found, pull_back = jax.vjp(lambda logs: values(case, method, logs, counts), given)
        finite = np.isfinite(found)
        (slopes,) = pull_back(jnp.asarray(finite, precision))
    assert finite.mean() > 0.95
    for name, slope in slopes.items():
        scale = size + abs(expected[name]) + 1e-30
        if np.ndim(slope):
            error = abs(np.asarray(slope) - expected[name])[finite] / scale[finite]
        else:
            error = abs(float(slope) - expected[name][finite].sum()) / scale[finite].sum()
        assert np.isfinite(error).all(), (method, name, precision)
        assert error.max() < TOLERANCES[precision], (method, name, precision)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, method, marks=() if (name, method) in QUICK else pytest.mark.slow)
        for name, case in (CASES | OPTIONS).items()
        for method in case.methods.split()
    ],
)
def test_a_finite_value_has_the_gradient_of_its_differences(name, method):
    case, is_moment = (CASES | OPTIONS)[name], method in ("mean", "var")
    logs, counts = points(case, max(case.rows // 25, 4) if is_moment else case.rows)

    def logarithm(logs):
        with jax.enable_x64(True):
            found = np.asarray(values(case, method if is_moment else f"log{method}", logs, counts))
        return np.log(found) if is_moment else found

    slopes, value = differences(logarithm, logs), np.exp(logarithm(logs))
    for precision in TOLERANCES if name in CASES else ["float32"]:
        assert_gradient(case, method, logs, counts, {key: value * x for key, x in slopes.items()}, value, precision)
        if not is_moment:
            assert_gradient(case, f"log{method}", logs, counts, slopes, 1.0, precision)
