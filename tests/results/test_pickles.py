"""Pickles of every release open whole. The unversioned ones, and their expected values, were made by release 0.1."""

import gzip
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from tests.logs.reference import spells

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = json.loads((SAVED / "unversioned.json").read_text())


class Recording(pickle.Unpickler):
    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.named = set()

    def find_class(self, module, name):
        self.named.add((module, name))
        return super().find_class(module, name)


@pytest.fixture(scope="module", params=["unversioned", "version-1", "version-2", "pickled again"])
def kept(request):
    name = request.param.replace("pickled again", "unversioned")
    objects = pickle.loads(gzip.decompress((SAVED / f"{name}.pickle.gz").read_bytes()))
    return pickle.loads(pickle.dumps(objects)) if request.param == "pickled again" else objects


@pytest.mark.parametrize("name", ["weibull", "own function", "arrays", "panel", "gamma"])
def test_fits_keep_their_rows_and_seeds(kept, name):
    fit, expected = kept[name], EXPECTED[name]
    np.testing.assert_allclose([fit.params, fit.bse], [expected["params"], expected["bse"]], rtol=1e-12)
    np.testing.assert_allclose(fit.predict(), expected["mean"], rtol=1e-8)
    np.testing.assert_allclose(fit.influence().iloc[0], expected["influence"], rtol=1e-5)
    np.testing.assert_allclose(fit.bootstrap(3, seed=1).params, expected["replicates"], rtol=1e-4, atol=1e-5)
    assert fit.params.index[0] in str(fit.summary())


def test_bootstraps(kept):
    boot = kept["bootstrap"]
    np.testing.assert_allclose(boot.conf_int(method="bca"), EXPECTED["bootstrap"]["bca"], rtol=1e-5)
    np.testing.assert_array_equal(boot.weights(3), EXPECTED["bootstrap"]["weights"])
    again = kept["weibull"].bootstrap(3, seed=3, method="parametric")
    np.testing.assert_allclose(again.params, EXPECTED["parametric"], rtol=1e-4, atol=1e-5)


def test_the_other_objects(kept):
    np.testing.assert_allclose([law.pmf(2) for law in kept["distributions"]], EXPECTED["distributions"], rtol=1e-5)
    assert kept["own count"].pmf(2) == pytest.approx(stats.poisson.pmf(2, 2), rel=1e-5)
    assert kept["own law"].name == "exponential"
    assert "negbin" in str(kept["comparison"])
    assert "scale(x)" in str(kept["summary"])
    assert 0 < kept["goodness"].pvalue < 1
    pd.testing.assert_series_equal(kept["loaded"].params, jwc.load(SAVED / "version-1.json").params)
    assert kept["solution"].converged
    assert kept["status"] is jwc.Status.STALLED
    assert isinstance(kept["warning"], jwc.FitWarning)


def test_a_pickle_names_no_private_class(kept):
    reader = Recording(pickle.dumps(kept))
    reader.load()
    assert {module for module, _ in reader.named if module.startswith("jwc")} == {"jwc"}
    assert {name for module, name in reader.named if module == "jwc" and name.startswith("_")} == {"_restore"}


def test_pickles_of_version_3():
    kept = pickle.loads(gzip.decompress((SAVED / "version-3.pickle.gz").read_bytes()))
    np.testing.assert_allclose(kept["weibull"].predict(), EXPECTED["weibull"]["mean"], rtol=1e-8)
    for name in ("mixed", "classes", "events"):
        assert kept[name].loglikeobs().sum() == pytest.approx(kept[name].llf)
    pd.testing.assert_series_equal(kept["mixed"].params, jwc.load(SAVED / "version-4.json").params)
    assert float(kept["aged"].pmf(0)) == pytest.approx(np.exp(-2 * (1.5**2 - 0.5**2)))


@pytest.mark.parametrize(("name", "model"), [("version-3-nested", "version-4-slope"), ("version-4", "version-5")])
def test_slopes_nested_levels_and_time_zones_are_kept(name, model):
    """The expected values are those that the version gave when it made the files."""
    kept = pickle.loads(gzip.decompress((SAVED / f"{name}.pickle.gz").read_bytes()))
    new = pd.DataFrame(kept["new"]).astype(float)
    for fit in (kept["nested"], jwc.load(SAVED / f"{model}.json"), pickle.loads(pickle.dumps(kept["nested"]))):
        np.testing.assert_allclose(fit.predict_interval(new), kept["intervals"], rtol=1e-8)
    np.testing.assert_allclose(kept["nested"].forecast(new), kept["forecast"], rtol=1e-8)
    assert kept["nested"].bootstrap(2).converged.all()
    next_day = pd.DataFrame({"id": [0, 1], "day": pd.Timestamp("2024-04-02 22:00Z")})
    np.testing.assert_allclose(kept["zoned"].forecast(next_day), kept["next day"], rtol=1e-8)
    if "small sample" in kept:
        np.testing.assert_allclose(kept["small sample"].pvalues, kept["pvalues"])


def test_spells_and_a_trend_are_kept():
    """The expected values are those that the version gave when it made the files."""
    kept = pickle.loads(gzip.decompress((SAVED / "version-5.pickle.gz").read_bytes()))
    np.testing.assert_allclose(kept["spells"].forecast(time=5), kept["forecast"], rtol=1e-6)
    loaded = jwc.load(SAVED / "version-6.json")
    np.testing.assert_allclose(loaded.forecast(history=spells(8), time=5), kept["forecast"], rtol=1e-6)


def test_a_newer_pickle_is_refused():
    with pytest.raises(ValueError, match="upgrade"):
        jwc._restore("Fit", 99, {})
