"""One model for each group, against a fit of each group by itself."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jwc
from jwc._api import by_group

slow = pytest.mark.slow


def stores(groups=12, seed=0, least=40, most=60):
    """Gamma gaps and a frailty, so that no family is the truth. Store 3 lacks a level, and store 4 has one price."""
    rng = np.random.default_rng(seed)
    store = rng.permutation(np.repeat(np.arange(groups), rng.integers(least, most + 1, groups)))
    rows = len(store)
    data = pd.DataFrame({"store": store, "price": 100 + store + rng.normal(size=rows), "t": rng.uniform(1, 2, rows)})
    data = data.assign(day=rng.choice(list("abc"), rows), w=rng.integers(1, 4, rows), o=rng.normal(0, 0.1, rows))
    data.loc[store == 3, "day"] = data["day"].replace("b", "c")
    data.loc[store == 4, "price"] = 104.0
    speed = data["t"] * np.exp(0.9 + 0.2 * (data["price"] - 100 - store)) * rng.gamma(8, 1 / 8, rows)
    arrivals = rng.gamma(1.3, 1 / 1.3, (rows, 80)).cumsum(axis=1)
    return data.assign(y=(arrivals < speed.to_numpy()[:, None]).sum(axis=1))


DATA = stores()


@pytest.fixture
def alone(monkeypatch):
    """Few groups go in stacks too. The list gathers those that are left to be fitted alone."""
    monkeypatch.setattr(by_group, "_FEWEST_GROUPS", 2)
    left, fit_group = [], by_group._Groups.fit_group
    monkeypatch.setattr(by_group._Groups, "fit_group", lambda self, i: left.append(i) or fit_group(self, i))
    return left


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jwc.FitWarning):
        return function(*arguments, **options)


CASES = [
    pytest.param("weibull", {"time": "t"}, id="weibull"),
    pytest.param("negbin", {"weights": "w", "offset": "o", "cov_type": "robust"}, id="boundaries and a sandwich"),
    pytest.param("poisson", {"weights": "w", "weight_type": "sampling", "censored": 6}, id="sampling, censored"),
    pytest.param("weibull", {"shape": "~ t", "fixed": {"day[T.c]": 0.1}}, id="a formula and a held value"),
    pytest.param("gamma", {}, id="gamma", marks=slow),
    pytest.param("weibull-gamma", {}, id="several starts", marks=slow),
    pytest.param("poisson", {"inflation": "~ 1"}, id="extra zeros", marks=slow),
    pytest.param("poisson", {"engine": "jax"}, id="compiled", marks=slow),
]


@pytest.mark.parametrize(("family", "options"), CASES)
def test_each_group_gets_its_own_fit(alone, family, options):
    data = DATA.assign(y=DATA["y"] * (DATA.index % 5 > 0)) if "inflation" in options else DATA
    fits = quietly(jwc.fit_by, "y ~ price + day", data, family, by="store", **options)
    assert list(fits) == list(range(12)) and fits.params.index.name == "store"
    assert len(alone) <= (~fits.converged).sum() + 2 * (family == "weibull-gamma" or "inflation" in options)
    for label, rows in data.groupby("store"):
        own = quietly(jwc.fit, "y ~ price + day", rows, family, **options | {"engine": "auto"})
        assert (fits.converged[label], fits.boundary[label]) == (own.converged, own.boundary)
        assert fits.nobs[label] == own.nobs and fits.llf[label] == pytest.approx(own.llf, abs=1e-6)
        assert fits.aic[label] == pytest.approx(own.aic, abs=1e-5, nan_ok=True)
        if own.converged:
            # Errors come from the Hessian before Newton's last step, which on a ridge can differ in its fourth digit.
            of_errors = 2e-4 if family == "weibull-gamma" else 2e-5
            for name, rtol in (("params", 2e-5), ("bse", of_errors), ("pvalues", 10 * of_errors)):
                expected = getattr(own, name).reindex(fits.params.columns)
                np.testing.assert_allclose(getattr(fits, name).loc[label], expected, rtol=rtol, atol=1e-6)


def test_poisson_groups_agree_with_statsmodels(alone):
    fits = quietly(jwc.fit_by, "y ~ price", DATA, "poisson", by="store", time="t")
    for label in (0, 7):
        rows = DATA[DATA["store"] == label]
        theirs = smf.poisson("y ~ price", rows, exposure=rows["t"]).fit(disp=0)
        np.testing.assert_allclose(fits.params.loc[label], theirs.params, rtol=1e-6)
        np.testing.assert_allclose(fits.bse.loc[label], theirs.bse, rtol=1e-6)
    assert not alone


@pytest.mark.parametrize("stacked", [True, False])
def test_hopeless_groups_are_marked_and_one_warning_counts_them(monkeypatch, stacked):
    monkeypatch.setattr(by_group, "_FEWEST_GROUPS", 2 if stacked else 100)
    data = DATA[(DATA["store"] != 1) | (DATA.groupby("store").cumcount() < 2)].astype({"store": float, "y": float})
    data.loc[data["store"] == 0, "y"] = 0
    data.loc[data["store"] == 2, "y"] = np.nan
    data.loc[(data["store"] == 5) & (data["day"] == "b"), "y"] = 0
    data.loc[data.index[data["store"] == 6][:3], "store"] = np.nan
    with pytest.warns(jwc.FitWarning) as caught:
        fits = jwc.fit_by("y ~ price + day", data, by="store")
    (message,) = (str(own.message) for own in caught)
    assert all(part in message for part in ("3 have no fit", "1 did not converge", "2 have aliased", "missing: 3"))
    reasons = "are zero", "more columns", "no rows are left", "", "", "Separation"
    assert all(part in reason for part, reason in zip(reasons, fits.reason, strict=False))
    assert fits.converged.tolist() == [False] * 3 + [True, True, False] + [True] * 6
    assert fits.params[:3].isna().all(axis=None) and [label for label, _ in fits.items()][:2] == [3, 4]
    with pytest.raises(ValueError, match=r"the group 0.* has no fit: all counts"):
        fits[0]
    with pytest.raises(KeyError, match="no group"):
        fits["Leeds"]


def test_a_group_is_a_whole_fit_and_outlives_a_pickle(alone):
    data = DATA[DATA["store"] > 4].assign(half=lambda d: np.where(d["t"] > 1.5, "late", "early"))
    backwards = data["t"][::-1]
    fits = quietly(jwc.fit_by, "y ~ price", data, by=["store", "half"], time=backwards)
    rows = data[(data["store"] == 6) & (data["half"] == "late")]
    own, again = jwc.fit("y ~ price", rows, time="t"), pickle.loads(pickle.dumps(fits))
    pd.testing.assert_frame_equal(again.to_frame(), fits.to_frame())
    assert fits.params.index.names == ["store", "half"] and len(fits) == 14
    for fit in (fits[6, "late"], again[6, "late"]):
        pd.testing.assert_series_equal(fit.predict(), own.predict())
        np.testing.assert_allclose(fit.params, fits.params.loc[6, "late"], rtol=1e-6)


def test_a_huge_group_pads_no_other(alone, monkeypatch):
    shapes, of = [], by_group.Stack.of
    monkeypatch.setattr(by_group.Stack, "of", lambda *given: shapes.append(given[1].shape) or of(*given))
    data = pd.concat([DATA, stores(1, least=9000, most=9000).assign(store=99)], ignore_index=True)
    fits = jwc.fit_by("y ~ t", data, by="store")
    assert fits.converged.all() and alone == [12] and max(rows for _, rows in shapes) <= 60


def test_options_that_tie_rows_together_are_fitted_group_by_group():
    data = DATA[DATA["store"] > 8]
    fits = quietly(jwc.fit_by, "y ~ price", data, "poisson", by="store", absorb="day", cluster="w")
    own = quietly(jwc.fit, "y ~ price", data[data["store"] == 9], "poisson", absorb="day", cluster="w")
    assert list(fits.params) == ["price"] and fits.bse.loc[9, "price"] == pytest.approx(own.bse["price"])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"by": "stor"}, ValueError, "store"),
        ({"by": None}, ValueError, "by must name"),
        ({"by": 3}, ValueError, "column name or an array"),
        ({"by": "store", "batch_rows": 5}, TypeError, "batch_rows"),
        ({"by": "store", "fixed": {"shap": 1}}, ValueError, "shape"),
        ({"by": "store", "time": "o"}, ValueError, "time"),
    ],
)
def test_bad_arguments_end_the_call(options, error, words):
    with pytest.raises(error, match=words):
        jwc.fit_by("y ~ price", DATA, **options)
