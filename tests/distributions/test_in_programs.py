"""The wrappers and the distributions of whole units, under the caller's transformations."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jwc
from tests.pinned.harness import gradient_and_hessian

RNG = np.random.default_rng(1)
X, Y, LENGTHS = RNG.uniform(0.5, 2, (4, 3)), RNG.poisson(1.2, (4, 3)).astype(float), RNG.gamma(2, 0.3, (4, 3))
MASK = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 0]], bool)
DATA = X, Y, LENGTHS, MASK
POINT = np.log([1.3, 1.6, 2.5])  # a factor on the rates, the shape, and one more parameter


def of_rows(wrapped):
    def log_prob(rate, shape, other, y, lengths, mask):
        return jnp.where(mask, wrapped(rate, shape, other).logpmf(jnp.minimum(y, 2)), 0).sum(axis=-1)

    return log_prob


def wrapped_in_all(rate, power, other):
    classes = jwc.Hurdle(jwc.Poisson(rate[..., None] ** power * jnp.array([0.5, 2], rate.dtype)), 1 / other)
    return jwc.Censored(jwc.Truncated(jwc.Mixture(classes, jnp.stack([1, other]) / (1 + other)), 0, 4), 2)


def panel(rate, shape, r, y, lengths, mask):
    return jwc.Panel(jwc.WeibullCount(rate, shape), r).logpmf(y, mask)


def sequence(rate, shape, age, y, lengths, mask):
    return jwc.WindowSequence(rate, shape=shape, age=age / 5).logpmf(y, mask)


def without_holes(rate, shape, age, y, lengths, mask):
    return sequence(rate, shape, age, jnp.where(mask, y, 0), lengths, None)


def history(gaps):
    def log_prob(rate, shape, r, y, lengths, mask):
        law = jwc.EventHistory(rate[..., 0], gaps, r, "bg", shape / 2, r, shape=shape)
        return law.logpdf(lengths, jnp.full_like(rate[..., 0], 0.6), mask)

    return log_prob


MODELS = {
    "inflated": of_rows(lambda rate, shape, other: jwc.ZeroInflated(jwc.WeibullCount(rate, shape), 1 / other)),
    "the other wrappers": of_rows(wrapped_in_all),
    "panel": panel,
    "sequence": sequence,
    "sequence without holes": without_holes,
    "history": history("weibull"),
    "history with a sum": history("gamma"),
}


def each(but):
    """A sequence's second derivatives take long to compile, and are tried without holes."""
    names = [pytest.param(name, marks=[pytest.mark.slow] * (name != "history")) for name in MODELS if name != but]
    return pytest.mark.parametrize("name", names)


def values(name, point, x, *data):
    factor, shape, other = jnp.exp(point)
    return MODELS[name](factor * x, shape, other, *data)


def total(name):
    return lambda *given: values(name, *given).sum()


def with_nan():
    """Masked counts and gaps may hold anything."""
    return X, np.where(MASK, Y, np.nan), np.where(MASK, LENGTHS, np.nan), MASK


@cache
def by_differences(name):
    """The units' values, and their total's gradient and Hessian."""
    with jax.enable_x64(True):
        # JAX remembers the float32 form of an array that it has seen, so it gets copies.
        data = [np.array(own) for own in DATA]
        function = jax.jit(lambda point: values(name, point, *data))
        return np.asarray(function(POINT.copy())), *gradient_and_hessian(
            lambda point: float(function(point).sum()), POINT
        )


@each(but="sequence")
def test_derivatives_match_differences(x64, name):
    gradient, hessian = jax.jit(lambda *given: both_derivatives(total(name), *given))(POINT, *with_nan())
    np.testing.assert_allclose(gradient, by_differences(name)[1], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(hessian, by_differences(name)[2], rtol=1e-3, atol=2e-3)


def both_derivatives(function, *given):
    return jax.jacfwd(lambda *own: (jax.grad(function)(*own),) * 2, has_aux=True)(*given)[::-1]


@each(but="sequence without holes")
def test_in_float32_under_vmap_and_shard_map(name):
    def on_shard(point, *data):
        own = jax.vmap(lambda *unit: values(name, point, *unit))(*data)
        return jax.lax.psum(own.sum(), "units"), own

    mesh, split = jax.make_mesh((2,), ("units",), (jax.sharding.AxisType.Auto,)), jax.P("units")
    sharded = jax.shard_map(on_shard, mesh=mesh, in_specs=(jax.P(), *[split] * 4), out_specs=(jax.P(), split))
    (_, found), gradient = jax.jit(jax.value_and_grad(sharded, has_aux=True))(POINT, *with_nan())
    assert gradient.dtype == np.float32
    np.testing.assert_allclose(found, by_differences(name)[0], atol=1e-3)
    np.testing.assert_allclose(gradient, by_differences(name)[1], rtol=5e-3, atol=5e-3)


@each(but="sequence without holes")
def test_they_lower_for_cuda_with_no_callback(name):
    traced = jax.jit(jax.value_and_grad(total(name))).trace(POINT, *DATA)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in program and "f64" not in program
    assert all("HIGHEST" in line for line in program.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize(
    "name", ["history", *(pytest.param(x, marks=pytest.mark.slow) for x in ("panel", "sequence without holes"))]
)
def test_a_bad_unit_spoils_no_other(name):
    rates = np.where(np.arange(4)[:, None] == 1, np.nan, X)

    def of_others(point):
        found = values(name, point, rates, *DATA[1:])
        return found[0] + found[2], found

    found, gradient = jax.jit(lambda x: jax.grad(of_others, has_aux=True)(x)[::-1])(POINT)
    assert np.isnan(found).tolist() == [False, True, False, False]
    assert np.isfinite(gradient[1:]).all()
