import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from jwc._results import saving
from tests.data import design, fitted, simulate

DATA = simulate()


@pytest.fixture
def path(tmp_path):
    jwc.fit("y ~ scale(x) + g", DATA, "poisson").save(tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ bs(x, df=3)", "weibull"), ("y ~ poly(x, 2) + np.log(t)", "negbin")]
)
def test_a_loaded_model_is_the_same_model(tmp_path, formula, family):
    fit = jwc.fit(formula, DATA, family, time="t", offset="x")
    fit.save(tmp_path / "model.json")
    loaded = jwc.load(tmp_path / "model.json")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.predict_interval(DATA[:3]), fit.predict_interval(DATA[:3]))
    pd.testing.assert_frame_equal(loaded.cov_params(), fit.cov_params())
    text = (tmp_path / "model.json").read_text()
    assert len(text) < 6000
    json.loads(text, parse_constant=pytest.fail)
    with pytest.raises(ValueError, match="does not hold"):
        loaded.predict()


def test_a_fit_of_arrays_saves(tmp_path):
    fit = jwc.fit_arrays(DATA["y"], design(DATA), "poisson")
    fit.save(tmp_path / "model.json")
    np.testing.assert_allclose(jwc.load(tmp_path / "model.json").predict(design(DATA)), fit.predict())


def test_results_pickle_with_their_rows():
    fit = fitted("weibull")[1]
    boot = fit.bootstrap(4, chunk_size=1)
    copy, boot_copy = pickle.loads(pickle.dumps((fit, boot)))
    pd.testing.assert_frame_equal(copy.bootstrap(4, chunk_size=1).params, boot.params)
    pd.testing.assert_frame_equal(boot_copy.conf_int(), boot.conf_int())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "not valid JSON"),
        (lambda text: "[1, 2]", "not a jwc model"),
        (lambda text: text.replace('"version": 6', '"version": 7', 1), "newer.*upgrade"),
        (lambda text: text.replace('"nobs": 1500', '"nobs": 1501'), "damaged"),
    ],
)
def test_damaged_and_newer_files(path, damage, message):
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        jwc.load(path)


def test_loading_runs_no_code_even_with_a_good_checksum(path, tmp_path):
    marker = tmp_path / "ran"
    text = path.read_text()
    assert "Q('x')" in text
    content = json.loads(text.replace("Q('x')", f"open({marker.as_posix()!r}, 'w')"))
    del content["checksum"]
    path.write_text(json.dumps(content | {"checksum": saving._checksum(content)}))
    with pytest.raises(ValueError, match="damaged"):
        jwc.load(path).predict(DATA)
    assert not marker.exists()


def test_a_full_disk_leaves_the_old_file(path):
    resource = pytest.importorskip("resource")
    before, fit, limits = path.read_text(), fitted("weibull")[1], resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        with pytest.raises(OSError, match=path.name):
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_text() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_formula_with_a_function_of_its_own_is_not_saved(path):
    def halved(x):
        return x / 2

    before = path.read_text()
    with pytest.raises(ValueError, match="halved"):
        jwc.fit("y ~ halved(x)", DATA, "poisson").save(path)
    assert path.read_text() == before


def test_format_version_1_opens():
    model = jwc.load(Path(__file__).parents[1] / "saved" / "version-1.json")
    p, new = model.params, {"x": [2.0], "g": ["b"], "t": [1.5]}
    # The file's x had mean 1 and standard deviation 2.
    mean = 1.5 * np.exp(p["Intercept"] + p["scale(x)"] * 0.5 + p["g[T.b]"])
    zero = 1 / (1 + np.exp(-p["zero:Intercept"] - 2 * p["zero:x"]))
    assert model.predict(new, "prob", counts=3).iloc[0, 0] == pytest.approx(
        (1 - zero) * stats.nbinom.pmf(3, p["r"], p["r"] / (p["r"] + mean))
    )
    assert (model.family, model.nobs, model.converged) == ("negbin", 1500, True)
    assert "Zero-inflated negbin" in str(model.summary())


def test_format_version_2_opens():
    model = jwc.load(Path(__file__).parents[1] / "saved" / "version-2.json")
    p, new = model.params, {"x": [2.0], "g": ["b"], "t": [1.5]}
    # A stationary model with g absorbed, sampling weights and a fixed shape.
    expected = 1.5 * np.exp(2 * p["x"] + model.effects["g"]["b"])
    assert model.predict(new).iloc[0] == pytest.approx(expected)
    assert (p["shape"], np.isnan(model.bse["shape"]), model.nobs) == (2, True, 1500)
    assert "sampling" in str(model.summary()).lower()


def test_format_version_3_opens():
    model = jwc.load(Path(__file__).parents[1] / "saved" / "version-3.json")
    # A debiased model, whose absorbed levels are text that looks like numbers.
    p, effects = model.params, model.effects["store"]
    zero = model.predict({"x": [2.0, 2.0], "store": ["1.1", "1.10"], "t": [1.5, 1.5]}, "prob", counts=0)
    hazard = np.exp(2 * p["x"] + effects[["1.1", "1.10"]].to_numpy()) * 1.5 ** p["shape"]
    np.testing.assert_allclose(zero.iloc[:, 0], np.exp(-hazard), rtol=1e-9)
    assert "corrected for the bias" in str(model.summary())


def test_format_version_4_opens():
    model = jwc.load(Path(__file__).parents[1] / "saved" / "version-4.json")
    # A Poisson model with a correlated slope, and a crossed intercept.
    p = model.params
    variance = p["sd:g"] ** 2 + 4 * p["cor:g:Intercept:x"] * p["sd:g"] * p["sd:g:x"] + 4 * p["sd:g:x"] ** 2
    expected = np.exp(p["Intercept"] + 2 * p["x"] + (variance + p["sd:h"] ** 2) / 2)
    assert model.predict({"x": [2.0]}).item() == pytest.approx(expected)
    assert {name: table.shape for name, table in model.random_effects.items()} == {"g": (40, 4), "h": (6, 2)}
