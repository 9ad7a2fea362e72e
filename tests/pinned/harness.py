"""What every kind of model is held to. A case gives data, a fit and a reference, and inherits its tests from here.

Cases use only jwc's public interface, and their references use none of jwc.
"""

from itertools import combinations
from typing import ClassVar

import jax
import numpy as np
import pandas as pd
import pytest

COUNTS = np.arange(60)  # all that have any weight in a prediction
SHOWN = [0, 1, 2, 3, 5]  # those whose probabilities are compared


def assert_close(got, expected, rtol=0.0, atol=0.0):
    """Unlike NumPy's, it fails on a NaN in both, and on shapes that merely broadcast."""
    got, expected = np.asarray(got, float), np.asarray(expected, float)
    np.testing.assert_allclose(got, expected, rtol=rtol, atol=atol, equal_nan=False, strict=True)


def assert_table(got, expected, tolerance):
    """`got` has the rows of `expected`, and at least its columns."""
    assert sorted(got.index) == sorted(expected.index)
    assert_close(got.loc[expected.index, expected.columns], expected, rtol=tolerance, atol=tolerance / 100)


def assert_law(ask, rows, pmf, tolerance, **options):
    """`ask` is a fit's `predict` or `forecast`, and `pmf` holds the reference's [row, count]."""
    counts = np.arange(pmf.shape[1])
    mean = pmf @ counts
    variance = pmf @ counts**2 - mean**2
    assert_close(pmf.sum(axis=1), np.ones(len(pmf)), atol=tolerance / 10)  # or the reference lacks a tail
    assert_close(ask(rows, "mean", **options), mean, rtol=tolerance)
    assert_close(ask(rows, "var", **options), variance, rtol=tolerance)
    assert_close(ask(rows, "prob", counts=SHOWN, **options), pmf[:, SHOWN], rtol=tolerance, atol=tolerance / 100)
    assert_close(ask(rows, "cdf", counts=[2], **options)[2], pmf[:, :3].sum(axis=1), rtol=tolerance)
    assert_close(ask(rows, "sf", counts=[2], **options)[2], pmf[:, 3:].sum(axis=1), rtol=tolerance)


def assert_maximum(fit, gradient, covariance, tolerance):
    """The reference is concave at the estimates, and its Newton step from them is a small part of a standard error."""
    assert fit.converged
    assert not fit.boundary
    assert np.linalg.eigvalsh(covariance).min() > 0
    newton_step = covariance.to_numpy() @ gradient
    assert_close(newton_step / np.sqrt(np.diag(covariance)), np.zeros(len(gradient)), atol=tolerance)


def assert_covariance(fit, covariance, tolerance):
    """`covariance` lacks the parameters that are fixed, and may have absorbed effects, which `params` lacks."""
    names = [name for name in fit.params.index if name in covariance.index]
    expected = covariance.loc[names, names]
    errors = np.sqrt(np.diag(expected))
    assert_close(fit.bse[names], errors, rtol=tolerance)
    scale = np.outer(errors, errors)
    assert_close(fit.cov_params().loc[names, names] / scale, expected / scale, atol=2 * tolerance)


def product_by_unit(values, units):
    """[unit, ...] from [row, ...]. Units are numbered from 0."""
    units = np.asarray(units)
    return np.array([values[units == unit].prod(axis=0) for unit in range(units.max() + 1)])


def on_first_rows(values, units):
    """Each unit's value on its first row, and 0 on its others, as `loglikeobs` has them."""
    return pd.Series(np.where(units.duplicated(), 0, values[units]), units.index)


def by_unit(values, *labels):
    """An array with an axis for each of the labels, in order of appearance, and one for the rows; and its mask."""
    table, places = pd.DataFrame({"all": 0}, values.index), []
    for own in (*labels, pd.Series(np.arange(len(values)), values.index)):
        places.append(own.groupby([table[name] for name in table]).transform(lambda x: pd.factorize(x)[0]))
        table[len(places)] = own
    padded = np.full([own.max() + 1 for own in places], np.nan)
    padded[tuple(own.to_numpy(int) for own in places)] = values
    return padded, ~np.isnan(padded)


def as_histories(log, until, *labels):
    """The arguments of `logpdf`. A unit's first event has no gap before it."""
    times, mask = by_unit(log["at"][log["at"] <= until], *(own[log["at"] <= until] for own in labels))
    return np.diff(times), until - np.where(mask, times, 0).max(axis=-1), mask[..., 1:]


def normalised(weights):
    return weights / weights.sum(axis=-1, keepdims=True)


def gradient_and_hessian(function, point):
    """By central differences of the fourth order, along each axis and along the sum of each two."""
    steps = 2e-3 * np.maximum(abs(point), 1)
    moves, centre = np.diag(steps), function(point)

    def along(move):
        far_back, back, on, far_on = (function(point + multiple * move) for multiple in (-2, -1, 1, 2))
        slope = (8 * (on - back) - (far_on - far_back)) / 12
        curvature = (16 * (on + back) - (far_on + far_back) - 30 * centre) / 12
        return slope, curvature

    slopes, curvatures = np.transpose([along(move) for move in moves])
    hessian = np.diag(curvatures)
    for i, j in combinations(range(len(point)), 2):
        both = along(moves[i] + moves[j])[1]
        hessian[i, j] = hessian[j, i] = (both - curvatures[i] - curvatures[j]) / 2
    return slopes / steps, hessian / np.outer(steps, steps)


class Case:
    """One fit to one simulated data set."""

    fixed: ClassVar[dict] = {}
    units_by: ClassVar[list] = []  # the columns that name the levels, if units lie within any, and the units

    traced = True  # whether its JAX functions are tried under `jit`. If not, a simpler case of its kind does that.

    unit_tolerance = 1e-9  # absolute, for each unit's log-likelihood
    total_tolerance = 1e-8  # and for their sum
    maximum_tolerance = 1e-6  # in standard errors
    error_tolerance = 1e-6  # relative for a standard error, and absolute for a correlation
    prediction_tolerance = 1e-9  # relative, for posteriors too

    def simulate(self, rng):
        """The data."""
        raise NotImplementedError

    def fit_to(self, data):
        """jwc's fit."""
        raise NotImplementedError

    def log_likelihoods(self, params, data):
        """The reference for `loglikeobs`, as a Series. `params` is a dictionary."""
        raise NotImplementedError

    def total(self, params, data):
        """The reference for `llf`."""
        return self.log_likelihoods(params, data).sum(skipna=False)

    def arrays(self, data):
        """What the fit's distribution takes."""
        if not self.units_by:
            return (data["y"].to_numpy(),)
        ordered = data.sort_values("start", kind="stable") if "start" in data else data
        first_seen = [ordered[name].map({x: i for i, x in enumerate(data[name].unique())}) for name in self.units_by]
        order = np.lexsort(first_seen[::-1])
        return by_unit(ordered["y"].iloc[order], *(own.iloc[order] for own in first_seen))

    def estimates(self, fit):
        """Every parameter that the reference takes."""
        return fit.params.to_dict()

    @pytest.fixture(scope="class")
    @classmethod
    def data(cls):
        return cls().simulate(np.random.default_rng(0))

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls, data):
        return cls().fit_to(data)

    @pytest.fixture(scope="class")
    @classmethod
    def params(cls, fit):
        return cls().estimates(fit)

    @pytest.fixture(scope="class")
    @classmethod
    def derivatives(cls, params, data):
        """The reference's gradient at the estimates, and the inverse of minus its Hessian."""
        free = [name for name in params if name not in cls.fixed]

        def total(values):
            return cls().total(params | dict(zip(free, values, strict=True)), data)

        gradient, hessian = gradient_and_hessian(total, np.array([params[name] for name in free]))
        return gradient, pd.DataFrame(np.linalg.inv(-hessian), free, free)

    def test_log_likelihood(self, fit, params, data):
        assert_close(fit.llf, self.total(params, data), atol=self.total_tolerance)

    def test_each_units_log_likelihood(self, fit, params, data):
        got, expected = fit.loglikeobs(), self.log_likelihoods(params, data)
        assert list(got.index) == list(expected.index)
        assert_close(got, expected, atol=self.unit_tolerance)

    def test_the_estimates_are_the_maximum(self, fit, derivatives):
        assert_maximum(fit, *derivatives, self.maximum_tolerance)

    def test_standard_errors(self, fit, derivatives):
        assert_covariance(fit, derivatives[1], self.error_tolerance)

    @pytest.mark.slow
    def test_the_model_in_a_jax_program(self, fit, params, data):
        """At parameters that are not the estimates."""
        free = ~fit.params.index.isin(self.fixed)
        moved = fit.params + 0.3 * fit.bse.where(free, 0) * np.cos(np.arange(len(free)))
        arrays = self.arrays(data)

        def both(values):
            law = fit.distribution(params=values)
            return fit.log_likelihood(values), (law.logpdf if hasattr(law, "logpdf") else law.logpmf)(*arrays)

        with jax.enable_x64(True):
            weighted, unweighted = map(np.asarray, (jax.jit(both) if self.traced else both)(moved.to_numpy()))
            concrete = np.asarray(fit.log_likelihood(moved))
        expected = self.log_likelihoods(params | moved.to_dict(), data)
        assert_close(weighted.sum(), self.total(params | moved.to_dict(), data), atol=max(self.total_tolerance, 1e-6))
        assert_close(concrete, weighted, atol=1e-5, rtol=1e-6)
        assert_close(unweighted, self.in_order(expected, data), atol=max(self.unit_tolerance, 1e-7))

    def in_order(self, values, data):
        """From `log_likelihoods`, to a value for each unit or level in order of appearance."""
        return values.groupby(data[self.units_by[0]], sort=False).sum() if self.units_by else values
