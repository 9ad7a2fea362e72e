"""With `engine="jax"`, a step makes few calls to the device, and a bootstrap's replicates share each."""

from collections import Counter

import pytest

import jwc
from jwc._estimation import lanes, optimiser
from jwc._estimation.passes import objective, programs
from jwc._programs import compiling, row_program

from .test_engines import rows_for

slow = pytest.mark.slow
KINDS = [
    pytest.param("y ~ x", "poisson", {}, id="rows"),
    pytest.param("y ~ x", "negbin", {"groups": "id"}, id="panels", marks=slow),
    pytest.param("y ~ x + (1 | id)", "weibull", {}, id="quadrature", marks=slow),
    pytest.param("y ~ x", "weibull", {"classes": 2, "groups": "id"}, id="classes", marks=slow),
    pytest.param("y ~ x", "weibull", {"groups": "id", "window_start": "at", "time": 0.5}, id="sequences", marks=slow),
    pytest.param("at ~ z", "weibull-gamma", {"groups": "id", "until": 9}, id="histories", marks=slow),
]


@pytest.fixture
def counts(monkeypatch):
    """Of the calls, but for those that build curves; and of the steps, once for each batch of lanes."""
    counts, building = Counter(), []

    def call(*arguments):
        counts["calls"] += not building
        return compiling.run_compiled(*arguments)

    def while_building(function):
        def build(*arguments):
            building.append(function)
            try:
                return function(*arguments)
            finally:
                building.pop()

        return build

    def step(route, state, own, *rest, step=lanes._step):
        counts["steps"] += -(-len(own) // route.batch)
        return step(route, state, own, *rest)

    for module in (lanes, optimiser, programs, row_program):
        monkeypatch.setattr(module, "run_compiled", call)
    for name in ("curves_for", "curves_of_units", "surface_over"):
        monkeypatch.setattr(objective, name, while_building(getattr(objective, name)))
    monkeypatch.setattr(lanes, "_step", step)
    return counts


@pytest.mark.parametrize(("formula", "family", "options"), KINDS)
@pytest.mark.usefixtures("few_starts")
def test_a_step_makes_at_most_three_calls(counts, formula, family, options):
    fit = jwc.fit_events if "until" in options else jwc.fit
    fit = fit(formula, rows_for(options), family, engine="jax", **options)
    assert 0 < counts["calls"] <= 3 * counts["steps"]
    counts.clear()
    boot = fit.bootstrap(4, seed=1)
    assert 0 < counts["calls"] <= 3 * counts["steps"]
    assert (fit.diagnostics.engine, boot.diagnostics.engine, boot.diagnostics.batch) == ("jax", "jax", 4)
