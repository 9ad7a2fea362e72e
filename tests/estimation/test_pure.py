import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm

import jwc
from tests.data import design, fitted, simulate
from tests.reference import slope


@pytest.mark.slow
def test_many_fits_in_one_vmap_each_with_its_own_status():
    sets = [simulate(seed=seed) for seed in range(3)]
    y, X, t = (np.stack([part(data) for data in sets]) for part in (lambda d: d["y"], design, lambda d: d["t"]))
    y[1, 0], y[2] = -1, y[2] * (X[2, :, 3] == 0)
    found = jax.jit(jax.vmap(lambda y, X, t: jwc.solve(y, X, time=t, max_count=15)))(y, X, t)
    assert found.params.dtype == jnp.float32
    assert found.converged.tolist() == [True, False, False]
    assert found.status[1] == jwc.Status.NOT_FINITE
    assert np.isnan(found.params[1]).all()
    np.testing.assert_allclose(found.params[0], fitted("weibull")[1].params, atol=2e-4)


@pytest.mark.slow
def test_derivatives_of_the_solution_against_finite_differences(x64):
    data = simulate(rows=100)
    rng = np.random.default_rng(0)
    directions = rng.normal(size=100), rng.normal(size=(100, 4)), 1.0

    def outcome(weights, X, strength):
        found = jwc.solve(data["y"].to_numpy(), X, weights=weights, penalty=lambda p: strength * (p[1:] ** 2).sum())
        return found.params @ jnp.arange(1.0, 6) + found.llf / 10, found.converged

    both, point = (
        jax.jit(jax.value_and_grad(outcome, (0, 1, 2), has_aux=True)),
        [np.ones(100), design(data), np.float64(2)],
    )
    (_, converged), gradients = both(*point)
    assert converged
    for i, direction in enumerate(directions):

        def moved(step, i=i, direction=direction):
            return both(*point[:i], point[i] + step * direction, *point[i + 1 :])[0][0]

        assert np.sum(gradients[i] * direction) == pytest.approx(float(slope(moved, 0.0, 1e-3)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "steps", "status"), [(optax.lbfgs(), 200, "CONVERGED"), (optax.adam(0.05), 3, "OUT_OF_STEPS")]
)
def test_any_optax_optimiser(x64, optimizer, steps, status):
    data = simulate(rows=100)
    found = jwc.solve(data["y"].to_numpy(), design(data), "poisson", optimizer=optimizer, max_steps=steps)
    assert found.status == jwc.Status[status]
    assert np.allclose(found.params, sm.Poisson(data["y"], design(data)).fit(disp=0).params, atol=1e-7) == bool(
        found.converged
    )


@pytest.mark.slow
def test_padding_may_hold_anything_and_a_boundary_is_reported(x64):
    data = simulate(rows=100)
    y, X = np.append(data["y"], np.nan), np.vstack([design(data), np.full(4, np.inf)])
    found = jwc.solve(y, X, "negbin", weights=np.arange(101) < 100)
    assert (found.converged, found.params[4]) == (True, np.inf)
    np.testing.assert_allclose(found.params[:4], sm.Poisson(y[:100], X[:100]).fit(disp=0).params, atol=1e-7)
