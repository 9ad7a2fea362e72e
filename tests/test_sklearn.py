import pickle
import runpy
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import sklearn
import statsmodels.api as sm
from scipy import sparse, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import jwc
from jwc.sklearn import EXPECTED_FAILED_CHECKS, CountRegressor
from tests.data import design, simulate

DATA = simulate()
X, Y, TIME = design(DATA)[:, 1:], DATA["y"].to_numpy(), DATA["t"].to_numpy()
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(Y)) / 2


def _reference(alpha, **options):
    return PoissonRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-12, **options)


@pytest.mark.filterwarnings("ignore")
def test_just_the_listed_checks_fail():
    results = estimator_checks.check_estimator(CountRegressor(), expected_failed_checks=EXPECTED_FAILED_CHECKS)
    assert {result["check_name"] for result in results if result["status"] == "xfail"} == set(EXPECTED_FAILED_CHECKS)


class Rounding(CountRegressor):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, np.round(np.asarray(y)), sample_weight)

    def score(self, X, y):
        return super().score(X, np.round(np.asarray(y)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", EXPECTED_FAILED_CHECKS)
def test_a_listed_check_passes_once_its_reason_is_gone(name):
    estimator = Rounding() if "fractional" in EXPECTED_FAILED_CHECKS[name] else CountRegressor(alpha=1.0)
    getattr(estimator_checks, name)("CountRegressor", estimator)


@pytest.mark.parametrize(("alpha", "fit_intercept"), [(0.0, True), (0.3, True), (0.3, False)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
def test_the_poisson_family_is_scikit_learns(alpha, fit_intercept, form):
    got = CountRegressor("poisson", alpha, fit_intercept=fit_intercept).fit(form(X), Y, WEIGHTS)
    expected = _reference(alpha, fit_intercept=fit_intercept).fit(X, Y, WEIGHTS)
    np.testing.assert_allclose([*got.coef_, got.intercept_], [*expected.coef_, expected.intercept_], atol=1e-7)
    np.testing.assert_allclose(got.predict(form(X)), expected.predict(X), rtol=1e-7)
    time = np.where((Y == 0) & (TIME < 1), 0, TIME)
    score = np.average(stats.poisson.logpmf(Y, time * expected.predict(X)), weights=WEIGHTS)
    np.testing.assert_allclose(got.score(form(X), Y, WEIGHTS, time), score, rtol=1e-7)


def test_a_penalty_allows_more_columns_than_rows():
    wide = np.random.default_rng(0).normal(size=(20, 30))
    got = CountRegressor("poisson", 0.1).fit(wide, Y[:20])
    np.testing.assert_allclose(got.coef_, _reference(0.1).fit(wide, Y[:20]).coef_, atol=1e-7)


def test_the_familys_parameters_are_attributes_until_the_family_changes():
    y = simulate(1.0, 2.0)["y"]
    got = CountRegressor("negbin").fit(X, y, time=TIME)
    expected = sm.NegativeBinomial(y, design(DATA), exposure=TIME).fit(method="newton", disp=0)
    np.testing.assert_allclose([got.intercept_, *got.coef_, 1 / got.r_], expected.params, atol=1e-6)
    np.testing.assert_allclose(got.score(X, y, time=TIME), expected.llf / len(y), rtol=1e-9)
    got.set_params(family="weibull", fixed={"shape": 1.0}).fit(X, y)
    assert got.shape_ == 1 and not hasattr(got, "r_")
    np.testing.assert_allclose(got.coef_, _reference(0).fit(X, y).coef_, atol=1e-6)


def test_truncation_enters_the_mean_and_the_score():
    seen = (Y >= 1) & (Y <= 4)
    got = CountRegressor("poisson", min_count=1, max_count=4).fit(X[seen], Y[seen])
    mass = stats.poisson.pmf(np.arange(1, 5), np.exp(X[seen] @ got.coef_ + got.intercept_)[:, None])
    mass /= mass.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(got.predict(X[seen]), mass @ np.arange(1, 5), rtol=1e-9)
    np.testing.assert_allclose(got.score(X[seen], Y[seen]), np.log(mass[np.arange(len(mass)), Y[seen] - 1]).mean())
    with pytest.raises(ValueError, match="min_count"):
        got.score(X, np.minimum(Y, 4))


def test_windows_and_weights_are_routed_through_a_pipeline_and_a_search():
    with sklearn.config_context(enable_metadata_routing=True):
        model = CountRegressor("poisson").set_predict_request(time=True)
        model.set_fit_request(time=True, sample_weight=True).set_score_request(time=True, sample_weight=True)
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), model)
        search = GridSearchCV(pipeline, {"countregressor__alpha": [0.2]}, cv=2, error_score="raise")
        means = search.fit(X, Y, time=TIME, sample_weight=WEIGHTS).best_estimator_.predict(X, time=TIME)

    def expected(rows):
        scaled, weights = StandardScaler().fit(X[rows]).transform(X), (WEIGHTS * TIME)[rows]
        # A Poisson count with an exposure is a rate with that weight.
        fit = _reference(0.2 * WEIGHTS[rows].sum() / weights.sum()).fit(scaled[rows], (Y / TIME)[rows], weights)
        return TIME * fit.predict(scaled)

    np.testing.assert_allclose(means, expected(slice(None)), rtol=1e-7)
    folds = [np.average(stats.poisson.logpmf(Y, expected(a))[b], weights=WEIGHTS[b]) for a, b in KFold(2).split(X)]
    np.testing.assert_allclose(search.best_score_, np.mean(folds), rtol=1e-7)


def test_a_search_over_alpha_compiles_once():
    events = []

    def listen(event, duration, **_):
        events.extend([event] * ("backend_compile" in event))

    GridSearchCV(CountRegressor(), {"alpha": [0.1]}, cv=2).fit(X, Y)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        GridSearchCV(CountRegressor(), {"alpha": [0.0, 0.001, 0.03, 10.0]}, cv=2, error_score="raise").fit(X, Y)
        assert not events
        jax.jit(lambda x: x + 1)(1.0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_sparse_matrix_is_never_dense_as_a_whole(monkeypatch):
    matrix, sizes, toarray = sparse.csr_array(X), [], sparse.csr_array.toarray
    monkeypatch.setattr(jwc.sklearn, "_BATCH_VALUES", 2000)
    monkeypatch.setattr(sparse.csr_array, "toarray", lambda x, **k: sizes.append(np.prod(x.shape)) or toarray(x, **k))
    got = CountRegressor("poisson", 0.1).fit(matrix, Y)
    assert 0 < max(sizes) <= 2000
    sizes.clear()
    np.testing.assert_allclose(got.predict(matrix), _reference(0.1).fit(X, Y).predict(X), rtol=1e-7)
    got.score(matrix, Y)
    assert not sizes


def test_a_pickle_holds_no_rows():
    got = CountRegressor().fit(X, Y, WEIGHTS, TIME)
    saved = pickle.dumps(got)
    assert len(saved) < TIME.nbytes / 3
    np.testing.assert_array_equal(pickle.loads(saved).predict(X, TIME), got.predict(X, TIME))


def test_separation_and_aliasing_warn():
    with pytest.warns(ConvergenceWarning, match="Separation"):
        assert not CountRegressor("poisson").fit(X, Y * (X[:, 1] == 0)).converged_
    with pytest.warns(jwc.FitWarning, match="Aliased"):
        assert CountRegressor("poisson").fit(X[:, [0, 0]], Y).coef_[1] == 0


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({"alpha": -1.0}, {}, "alpha"),
        ({"fit_intercept": "no"}, {}, "fit_intercept"),
        ({"fixed": {"x1": 0.0}}, {}, "parameter"),
        ({}, {"y": Y + 0.5}, "whole number"),
        ({}, {"time": np.r_[np.nan, TIME[1:]]}, "time contains NaN"),
        ({}, {"time": TIME[1:]}, "time has 1,499 rows"),
        ({}, {"sample_weight": -WEIGHTS}, "not negative"),
    ],
)
def test_bad_input_is_refused(parameters, arguments, message):
    with pytest.raises(ValueError, match=message):
        CountRegressor("poisson", **parameters).fit(**{"X": X, "y": Y} | arguments)


def test_a_fit_with_windows_needs_them_to_predict():
    with pytest.raises(ValueError, match="pass time="):
        CountRegressor("poisson").fit(X, Y, time=TIME).predict(X)


def test_without_scikit_learn_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match="`sklearn` extra"):
        runpy.run_path(jwc.sklearn.__file__)


def test_fits_in_threads_leave_the_warning_filters_as_they_were():
    x, y = np.linspace(-1, 1, 60)[:, None], np.arange(60) % 4
    CountRegressor("poisson").fit(x, y)  # Late imports may add filters of their own.
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: CountRegressor("poisson").fit(x, y), range(40)))
    assert warnings.filters == before
