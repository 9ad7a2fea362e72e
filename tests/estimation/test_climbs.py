"""Small samples in which the optimiser meets a saddle, a flat boundary or an endless ridge."""

import numpy as np
import pytest
import statsmodels.api as sm

import jwc
from jwc._estimation.lanes import minimise
from jwc._estimation.optimiser import Settings, Status
from jwc._estimation.passes.routes import Work, choose_route
from jwc._families.model import Model
from jwc._programs.host import on_the_host
from tests.reference import weibull_counts


def sample(seed, rows=200, shape=0.5, r=0.7):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    return weibull_counts(rng, np.exp(X @ [-0.5, 0.15]) * rng.gamma(r, 1 / r, rows), shape), X


def test_a_shape_that_tends_to_zero_gives_the_geometric_fit():
    limits = 0
    for y, X in map(sample, range(12)):
        fit = jwc.fit_arrays(y, X)
        z = np.exp(X @ fit.params.to_numpy()[:2])
        assert fit.converged
        if fit.params["shape"] < 1e-3:
            limits += 1
            assert fit.boundary and fit.params["shape"] == 0
            assert fit.llf == pytest.approx((y * np.log(-np.expm1(-z)) - z).sum(), abs=1e-6)
    assert limits >= 6


@pytest.mark.filterwarnings("ignore")
def test_a_frailty_never_ends_below_the_models_that_it_nests():
    for y, X in (sample(seed, 300, 1.0, 30) for seed in range(8)):
        fit = jwc.fit_arrays(y, X, "weibull-gamma")
        assert fit.converged
        assert fit.llf > max(sm.NegativeBinomial(y, X).fit(disp=0).llf, jwc.fit_arrays(y, X).llf) - 1e-6


@pytest.mark.parametrize("engine", ["auto", "jax"])
def test_climbs_that_meet_go_on_as_one_and_others_do_not(engine):
    asked = []

    def two_wells(theta, _, lanes):
        asked.append(len(lanes))
        return 1 + (theta[:, 0] ** 2 - 1) ** 2, 4 * theta * (theta**2 - 1), 12 * theta[..., None] ** 2 - 4

    def climb(alike):
        asked.clear()
        starts, settings = np.array([[1.3], [1.31], [-1.3], [0.0]]), Settings(np.ones((4, 1, 1)), 1.0, 1e-13, np.inf)
        route = choose_route(Work(Model().likelihood(), 10, 1, here=True, absorbs=False, engine=engine))
        with on_the_host():
            found = minimise(two_wells, starts, np.zeros((4, 1, 1)), settings, route, alike)
        assert (found.status == Status.CONVERGED).all()
        np.testing.assert_allclose([*found.theta[:3, 0], abs(found.theta[3, 0])], [1, 1, -1, 1], atol=1e-9)
        return sum(asked)

    assert climb(True) < climb(False)
