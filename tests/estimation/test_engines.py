"""Every kind of model on both engines: the same values, errors and replicates."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jwc
from jwc._estimation.passes import objective
from jwc._programs import jets
from tests.data import assert_same_fit, simulate

RNG = np.random.default_rng(3)
DATA = simulate(1.3, 4.0, rows=600).assign(store=RNG.integers(8, size=600), match=np.arange(600) // 2)
DATA["y"] += RNG.poisson(RNG.gamma(2, 0.4, 120))[DATA["id"]] * (RNG.random(600) < 0.5)
DATA["y"] *= RNG.random(600) < 0.85
DATA["some"] = DATA["y"].clip(1, 6)
MIXED = simulate(2.0, 2.0, seed=1)  # whose likelihood has one peak, so that a replicate and its own fit must meet
slow = pytest.mark.slow

KINDS = [
    pytest.param("poisson", {"cov_type": "robust"}, id="poisson"),
    pytest.param("negbin", {"inflation": "~ 1"}, id="extra zeros", marks=slow),
    pytest.param("negbin", {"r": "~ x"}, id="a formula for r", marks=slow),
    pytest.param("weibull", {"time": "t"}, id="weibull"),
    pytest.param("weibull", {"absorb": ["store", "g"]}, id="absorbed"),
    pytest.param("weibull-gamma", {"time": "t"}, id="weibull-gamma", marks=slow),
    pytest.param("poisson", {"censored": 5, "hurdle": "~ x"}, id="censored hurdle", marks=slow),
    pytest.param("negbin", {"groups": "id"}, id="panel", marks=slow),
    pytest.param("poisson", {"pairs": "match"}, id="pairs", marks=slow),
    pytest.param("weibull", {"shape": "~ g", "cluster": "id"}, id="a formula for the shape", marks=slow),
    pytest.param("weibull", {"stationary": True, "censored": 5}, id="stationary", marks=slow),
    pytest.param("weibull", {"method": "series", "fixed": {"shape": 1.1}}, id="series", marks=slow),
    pytest.param("weibull", {"min_count": 1}, id="truncated", marks=slow),
    pytest.param("poisson", {"min_count": 1, "max_count": 6}, id="truncated at both ends", marks=slow),
    pytest.param("negbin", {"groups": "id", "absorb": "g", "censored": 6}, id="absorbed panel", marks=slow),
    pytest.param("weibull-gamma", {"stationary": True}, id="stationary frailty", marks=slow),
    pytest.param("gamma", {}, id="gamma", marks=slow),
    pytest.param("lognormal", {}, id="lognormal", marks=slow),
]


@pytest.mark.parametrize(("family", "options"), KINDS)
def test_the_engines_agree(monkeypatch, family, options):
    formula = "some ~ x" if "min_count" in options else "y ~ x"
    data = MIXED if family == "weibull-gamma" else DATA
    host = jwc.fit(formula, data, family, **options)
    with monkeypatch.context() as patch:
        patch.setattr(objective, "host_sums", lambda *_: pytest.fail("the host made a pass"))
        patch.setattr(jets.Jet, "__array_ufunc__", _only_in(jets.Jet.__array_ufunc__))
        compiled = jwc.fit(formula, data, family, engine="jax", **options)
        boot = compiled.bootstrap(3, seed=1)
    in_jax = "jax+scipy" if "absorb" in options else "jax"
    assert host.diagnostics.engine == (in_jax if {"groups", "pairs"} & set(options) else "host")
    assert compiled.diagnostics.engine == boot.diagnostics.engine == in_jax
    assert_same_fit(compiled, host)
    assert boot.diagnostics.batch > 1
    plain = {name: value for name, value in options.items() if name not in ("cluster", "cov_type")}
    for replicate in range(3):
        alone = jwc.fit(formula, data, family, weights=np.asarray(boot.weights(replicate)), **plain)
        assert abs((boot.params.loc[replicate] - alone.params) / alone.bse).max() < 1e-3
        assert boot.llf[replicate] == pytest.approx(alone.llf, abs=1e-5)


LOG = DATA.assign(at=DATA.groupby("id")["t"].cumsum() * (1 + DATA["id"] % 3), z=DATA["id"] % 2)


def rows_for(options):
    """A sequence's rows take longest."""
    return LOG[:60] if "window_start" in options else LOG


UNITS = [
    pytest.param("y ~ x + (1 | id)", "weibull", {}, id="quadrature", marks=slow),
    pytest.param("y ~ x + (1 + x | id)", "poisson", {}, id="slopes", marks=slow),
    pytest.param("y ~ x + (1 | id)", "negbin", {"nodes": 1}, id="laplace"),
    pytest.param("y ~ x", "weibull", {"classes": 2, "groups": "id"}, id="group classes", marks=slow),
    pytest.param("y ~ x", "poisson", {"classes": 2, "cluster": "id"}, id="row classes", marks=slow),
    pytest.param("y ~ x", "weibull", {"age": "t", "cluster": "id"}, id="age", marks=slow),
    pytest.param("y ~ x", "weibull", {"groups": "id", "window_start": "at", "time": 0.5}, id="sequence", marks=slow),
    pytest.param("at ~ z", "weibull-gamma", {"groups": "id", "until": 9}, id="events", marks=slow),
]


@pytest.mark.parametrize(("formula", "family", "options"), UNITS)
@pytest.mark.usefixtures("few_starts")
def test_the_engines_agree_on_whole_units(formula, family, options):
    """A replicate is the fit of the units that it draws."""
    fit, data = jwc.fit_events if "until" in options else jwc.fit, rows_for(options)
    host, compiled = (fit(formula, data, family, engine=engine, **options) for engine in ("auto", "jax"))
    assert compiled.diagnostics.engine == ("host" if options.get("nodes") == 1 else "jax")
    assert_same_fit(compiled, host, 1e-5)
    boot = compiled.bootstrap(2, seed=1)
    weights = boot.weights(1)
    copies = weights.groupby(weights.index if "until" in options else data["id"]).first().astype(int)
    drawn = pd.concat([data[data["id"] == unit].assign(id=new) for new, unit in enumerate(copies.index.repeat(copies))])
    alone = fit(formula, drawn, family, **options)
    assert abs((boot.params.loc[1] - alone.params) / alone.bse).max() < 2e-3


def _only_in(arithmetic):
    """A jet may carry a compiled law's derivatives through a link, and do no other arithmetic."""

    def checked(self, ufunc, *arguments, **options):
        assert ufunc not in (np.log, np.log1p, np.logaddexp), "the host computed a likelihood"
        return arithmetic(self, ufunc, *arguments, **options)

    return checked


def test_diagnostics_describe_the_climb_and_outlive_a_pickle(tmp_path):
    fit = jwc.fit("y ~ x", DATA, "poisson")
    boot = fit.bootstrap(5, chunk_size=4)
    assert (fit.diagnostics.device, fit.diagnostics.batch, boot.diagnostics.batch) == ("cpu:0", None, 4)
    assert 1 <= fit.diagnostics.steps < 10 and 0 <= fit.diagnostics.gradient < 1e-6 and boot.diagnostics.gradient < 1e-3
    assert pickle.loads(pickle.dumps(boot)).diagnostics == boot.diagnostics
    assert pickle.loads(pickle.dumps(fit)).diagnostics == fit.diagnostics
    fit.save(tmp_path / "m.json")
    assert jwc.load(tmp_path / "m.json").diagnostics is None
    with pytest.raises(ValueError, match="engine must be one of 'auto', 'jax'"):
        jwc.fit("y ~ x", DATA, engine="numpy")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["weibull", "weibull-gamma"])
def test_replicates_on_a_surface_are_the_fits_with_their_weights(monkeypatch, family):
    made, make = [], objective.surface_over
    monkeypatch.setattr(objective, "surface_over", lambda *given: made.append(make(*given)) or made[-1])
    monkeypatch.setattr(objective, "_FEW_FOR_SURFACE", 0)
    data = simulate(r=3)
    boot = jwc.fit("y ~ x + g", data, family, time="t").bootstrap(96)
    assert any(surface.boxes.half.all() for surface in made)
    for replicate in (0, boot.params["shape"].idxmin(), boot.params["shape"].idxmax()):
        alone = jwc.fit("y ~ x + g", data, family, time="t", weights=np.asarray(boot.weights(replicate)))
        assert abs((boot.params.loc[replicate] - alone.params) / alone.bse).max() < 1e-4


def test_replicates_that_run_along_a_ridge_end_and_do_not_touch_the_others():
    """Of so few rows, some replicates have a maximum inside, some on a boundary, and some none."""
    data = pd.DataFrame({"y": [0, 0, 1, 1, 1, 2, 2, 3, 3, 4, 5, 7, 2, 1, 0, 3, 9, 2, 1, 4]})
    fit = jwc.fit("y ~ 1", data, "weibull-gamma")
    with pytest.warns(jwc.FitWarning, match="did not converge"):
        boot, fewer = fit.bootstrap(24), fit.bootstrap(9)
    assert 0 < (~boot.converged).sum() < 12 and boot.diagnostics.steps < 100
    assert fewer.status.equals(boot.status[:9])
    np.testing.assert_allclose(fewer.params, boot.params[:9], rtol=1e-6)
    for replicate in boot.llf[boot.converged].index[:3]:
        shape, r = boot.params.loc[replicate, ["shape", "r"]]
        law = jwc.WeibullGammaCount(np.exp(boot.params.loc[replicate, "Intercept"]), max(shape, 1e-12), r)
        assert boot.weights(replicate) @ np.asarray(law.logpmf(data["y"])) == pytest.approx(
            boot.llf[replicate], abs=1e-3
        )
