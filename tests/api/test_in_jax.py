"""`Fit.log_likelihood` and `Fit.distribution`. Each model's values are in `tests/pinned`."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc
from tests.cli import samples
from tests.data import FORMULA, design, simulate

DATA = simulate(rows=300).assign(w=lambda data: 1 + data.index % 3, copy=lambda data: 2 * data["x"])


def means(params, rows=DATA):
    return np.exp(design(rows) @ params[["Intercept", "x", "g[T.b]", "g[T.c]"]]) * rows["t"].to_numpy()


@pytest.fixture(scope="module")
def fit():
    return jwc.fit(FORMULA, DATA, "poisson", "t", "w")


def test_the_derivatives_are_the_score_and_the_information(x64, fit):
    def total(params):
        return fit.log_likelihood(params).sum()

    params = fit.params.to_numpy()
    assert jax.jit(total)(params) == pytest.approx(fit.llf, rel=1e-12)
    np.testing.assert_allclose(jax.grad(total)(params), 0, atol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(-jax.hessian(total)(params)), fit.cov_params(), rtol=1e-6)


def test_a_batch_of_parameters_in_float32_on_other_rows(fit):
    other, moves = DATA[:20], np.array([[0.0], [0.2]])
    found = jax.vmap(lambda params: fit.log_likelihood(params, other))(fit.params.to_numpy() + moves)
    expected = [other["w"] * stats.poisson.logpmf(other["y"], means(fit.params + move, other)) for move in moves]
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_new_rows_need_no_counts(x64, fit):
    law = fit.distribution(DATA[:5].drop(columns=["y", "w"]))
    assert isinstance(law, jwc.Poisson)
    np.testing.assert_allclose(law.mean(), means(fit.params, DATA[:5]))
    with pytest.raises(ValueError, match="missing value"):
        fit.distribution(DATA[:5].assign(x=np.nan))


@pytest.mark.filterwarnings("ignore::jwc.FitWarning")
@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x + copy", "poisson", {}),
        ("y ~ x", "poisson", {"weights": "w", "weight_type": "sampling"}),
        ("y ~ x", "poisson", {"absorb": "id"}),
        ("y ~ x", "negbin", {"inflation": "~ 1", "censored": 4}),
    ],
    ids=["aliased", "sampling weights", "absorbed", "on a boundary"],
)
def test_the_sum_at_the_estimates_is_the_fits(x64, formula, family, options):
    fit = jwc.fit(formula, DATA.assign(y=DATA["y"] * (DATA["id"] % 7 > 0)), family, **options)
    value, slopes = jax.jit(jax.value_and_grad(lambda params: fit.log_likelihood(params).sum()))(fit.params.to_numpy())
    assert [value, fit.log_likelihood(fit.params).sum()] == pytest.approx([fit.llf] * 2, rel=1e-10)
    np.testing.assert_allclose(slopes, 0, atol=1e-4)


def test_the_fitted_wrappers_are_the_public_ones():
    law = jwc.fit("y ~ x", DATA, "weibull", hurdle="~ x", censored=4).distribution()
    assert [type(own) for own in (law, law.counts, law.counts.counts)] == [jwc.Censored, jwc.Hurdle, jwc.WeibullCount]


def test_a_loaded_model_of_events_describes_new_units(x64, tmp_path):
    samples.fitted("events").save(tmp_path / "model.json")
    fit = jwc.load(tmp_path / "model.json")
    law = fit.distribution(pd.DataFrame({"channel": ["web", "shop"]}))
    assert isinstance(law, jwc.EventHistory) and law.dropout == "mbg"
    np.testing.assert_allclose(np.log(law.rate), fit.params["Intercept"] + fit.params["channel[T.web]"] * np.r_[1, 0])
    with pytest.warns(jwc.FitWarning, match="this log goes on after"):
        assert fit.log_likelihood(fit.params, samples.log()).sum() == pytest.approx(fit.llf)
    with pytest.raises(ValueError, match="without data"):
        fit.log_likelihood(fit.params)


def test_bad_parameters_are_named_or_nan():
    fit = jwc.fit("y ~ x", DATA, "weibull")
    with pytest.raises(ValueError, match=r"must have the shape \(3,\)"):
        fit.log_likelihood(np.ones(2))
    with pytest.raises(ValueError, match="shape = -1"):
        fit.log_likelihood([1, 1, -1])
    assert np.isnan(jax.jit(fit.log_likelihood)(np.array([1.0, 1, -1]))).all()


def test_laplaces_approximation_refuses():
    with pytest.raises(ValueError, match="Laplace"):
        samples.fitted("mixed").distribution()
