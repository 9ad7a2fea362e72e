"""Ages, sequences, histories and pairs, with two classes and with a normal intercept.

A kind of unit gives J, the chance of its wait so far and of what it has seen, and W, that of the wait alone. Then

    classes:    L = Σₖ πₖ Jₖ / Σₖ πₖ Wₖ,    for each unit
    effects:    L = ∫ Π J(b) φ(b) db / ∫ Π W(b) φ(b) db,    for each level
"""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jwc

from .harness import Case, as_histories, assert_close, assert_table, normalised, product_by_unit
from .laws import gaps_of, rates
from .test_classes import CLASSES, of_class, shares

pytestmark = pytest.mark.slow
UNTIL = 6.0
COUNTS = np.arange(45)
EFFECTS = np.arange(-7.0, 7.1, 0.125)


class Kind(Case):
    """`shift` is added to log λ. It is [node] in a likelihood, whose results are [unit, node]; and [row] in a draw."""

    family: str
    options: ClassVar[dict]
    units, rows_per_unit, units_per_level, nodes = 120, 1, 8, 61
    first_class: ClassVar[dict]
    second_class: ClassVar[dict]
    shared: ClassVar[dict] = {"x": 0.4}

    def speeds(self, params, rows, shift):
        return gaps_of(self.family, params).speed(rates(params, rows)[:, None] * np.exp(shift))

    def waits(self, params, data, shift):
        return np.ones((data["id"].max() + 1, len(shift)))

    def covariates(self, rng):
        unit = np.arange(self.units).repeat(self.rows_per_unit)
        data = pd.DataFrame(
            {"id": unit, "g": unit // self.units_per_level, "x": rng.uniform(-1, 1, len(unit)), "z": 0.0}
        )
        return data.assign(t=rng.uniform(0.6, 1.5, len(unit)))

    def by_formula(self, terms, data, **options):
        return jwc.fit(f"y ~ {terms}", data, self.family, time="t", fixed=self.fixed, **self.options, **options)

    def placed(self, values, data, name):
        """A value for each of the labels in that column, as `loglikeobs` has them."""
        return pd.Series(np.where(data[name].duplicated(), 0, values[data[name]]))

    def expected_counts(self, params, data, shift):
        """[unit, node]: J, times the mean count of the next window."""
        raise NotImplementedError

    def forecast(self, fit, data):
        """Of that window, for each unit."""
        raise NotImplementedError


class Ages(Kind):
    """Exponential gaps have no memory, but a long wait still tells of the rate."""

    family, rows_per_unit = "poisson", 1
    options: ClassVar = {"age": "age"}
    first_class: ClassVar = {"Intercept": 0.3}
    second_class: ClassVar = {"Intercept": 1.9}

    def covariates(self, rng):
        return super().covariates(rng).assign(age=rng.uniform(0.01, 0.06, self.units))

    def joint(self, params, data, shift):
        speed = self.speeds(params, data, shift)
        count, time, age = (data[[name]].to_numpy() for name in ("y", "t", "age"))
        return gaps_of(self.family, params).aged(count, time * speed, age * speed)

    def waits(self, params, data, shift):
        return gaps_of(self.family, params).sf(data[["age"]].to_numpy() * self.speeds(params, data, shift))

    def draw(self, rng, params, data, shift):
        gaps = gaps_of(self.family, params)
        return data.assign(y=gaps.draw_counts(rng, data["t"] * gaps.speed(rates(params, data) * np.exp(shift))))


class Sequences(Kind):
    """Weibull gaps of the shape 1 go through the filter, and yet their windows are Poisson counts."""

    traced = False
    family, units, rows_per_unit, units_per_level, nodes = "weibull", 20, 3, 4, None
    options: ClassVar = {"groups": "id", "window_start": "start", "age": "age"}
    fixed: ClassVar = {"shape": 1.0}
    first_class: ClassVar = {"Intercept": 0.3}
    shared: ClassVar = {"x": 0.4, "shape": 1.0}

    unit_tolerance = total_tolerance = maximum_tolerance = prediction_tolerance = 1e-5  # as for sequences alone
    error_tolerance = 1e-4

    def covariates(self, rng):
        data = super().covariates(rng).assign(t=0.75, age=rng.uniform(0.02, 0.2, self.units).repeat(3))
        return data.assign(start=0.75 * data.groupby("id").cumcount())

    def waits(self, params, data, shift):
        return np.exp(-data[::3][["age"]].to_numpy() * self.speeds(params, data[::3], shift))

    def joint(self, params, data, shift):
        windows = stats.poisson.pmf(data[["y"]].to_numpy(), 0.75 * self.speeds(params, data, shift))
        return self.waits(params, data, shift) * product_by_unit(windows, data["id"])

    def draw(self, rng, params, data, shift):
        return data.assign(y=rng.poisson(0.75 * rates(params, data) * np.exp(shift)))

    def expected_counts(self, params, data, shift):
        return self.joint(params, data, shift) * 0.5 * self.speeds(params, data[2::3], shift)

    def forecast(self, fit, data):
        return fit.forecast(time=0.5)


class Histories(Kind):
    """Regular customers and bursty ones."""

    family, rows_per_unit = "weibull", 1
    first_class: ClassVar = {"Intercept": -0.3, "shape": 2.5}
    second_class: ClassVar = {"Intercept": 0.2, "shape": 0.7}

    def joint(self, params, data, shift):
        gaps, last = gaps_of(self.family, params), data.groupby("id").last()
        gap, speed = data.groupby("id")[["at"]].diff().to_numpy(), self.speeds(params, data, shift)
        whole = product_by_unit(np.where(np.isnan(gap), 1, speed * gaps.pdf(speed * gap)), data["id"])
        return whole * gaps.sf((UNTIL - last[["at"]].to_numpy()) * self.speeds(params, last, shift))

    def draw(self, rng, params, data, shift):
        speeds = gaps_of(self.family, params).speed(rates(params, data) * np.exp(shift))
        times = np.cumsum(rng.weibull(params["shape"], (len(data), 150)) * (np.arange(150) > 0), axis=1)
        log = data.loc[data.index.repeat(150)].assign(at=(times / speeds[:, None]).ravel())
        return log[log["at"] < UNTIL]

    def by_formula(self, terms, data, **options):
        return jwc.fit_events(f"at ~ {terms}", data, self.family, groups="id", until=UNTIL, **options)

    def placed(self, values, data, name):
        return super().placed(values, data.groupby("id", as_index=False).first(), name)

    def arrays(self, data):
        return as_histories(data, UNTIL, *(data[name] for name in self.units_by))

    def in_order(self, values, data):
        return super().in_order(values, data.groupby("id", as_index=False).first())

    def expected_counts(self, params, data, shift):
        gaps, last = gaps_of(self.family, params), data.groupby("id").last()
        speed = self.speeds(params, last, shift)
        age = (UNTIL - last[["at"]].to_numpy()) * speed
        with np.errstate(invalid="ignore"):  # where the wait has no chance at all
            mean = np.nan_to_num(sum(count * gaps.aged(count, 0.5 * speed, age) for count in COUNTS) / gaps.sf(age))
        return self.joint(params, data, shift) * mean

    def forecast(self, fit, data):
        return fit.forecast(time=0.5)


class Pairs(Kind):
    family, rows_per_unit = "poisson", 2
    options: ClassVar = {"pairs": "id"}
    first_class: ClassVar = {"Intercept": 0.3}
    second_class: ClassVar = {"Intercept": 2.0}
    shared: ClassVar = {"x": 0.4, "dependence": 3.0}

    def rectangle(self, params, count, mean):
        """For rows that come two by two."""
        theta, corners = params["dependence"], 0.0
        for below_first, below_second in np.ndindex(2, 2):
            u = stats.poisson.cdf(count[0::2] - below_first, mean[0::2])
            v = stats.poisson.cdf(count[1::2] - below_second, mean[1::2])
            copula = -np.log1p(np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)) / theta
            corners = corners + (-1) ** (below_first + below_second) * copula
        return np.maximum(corners, 0)

    def joint(self, params, data, shift):
        return self.rectangle(params, data[["y"]].to_numpy(), data[["t"]].to_numpy() * self.speeds(params, data, shift))

    def draw(self, rng, params, data, shift):
        (u, level), theta = rng.random((2, self.units)), params["dependence"]
        v = -np.log1p(level * np.expm1(-theta) / (level + (1 - level) * np.exp(-theta * u))) / theta
        mean = data["t"] * rates(params, data) * np.exp(shift)
        return data.assign(y=stats.poisson.ppf(np.column_stack([u, v]).ravel(), mean).astype(int))


@pytest.mark.usefixtures("few_starts")
class InClasses(Kind):
    units_by: ClassVar = ["id"]

    def over_classes(self, function, params, data):
        """[unit, class], with the shares."""
        values = [function(of_class(params, name), data, np.zeros(1)) for name in CLASSES]
        return np.hstack(values) * shares(params, data[:1])

    def log_likelihoods(self, params, data):
        joint, waits = (self.over_classes(own, params, data).sum(axis=1) for own in (self.joint, self.waits))
        return self.placed(np.log(joint / waits), data, "id")

    def simulate(self, rng):
        data, in_first = self.covariates(rng), rng.random(self.units) < 0.6
        first, second = (self.draw(rng, own | self.shared, data, 0.0) for own in (self.first_class, self.second_class))
        both = pd.concat([first[in_first[first["id"]]], second[~in_first[second["id"]]]])
        return both.sort_values("id", kind="stable").reset_index(drop=True)

    def fit_to(self, data):
        return self.by_formula("x", data, classes=2, shared=list(self.shared))

    def test_each_units_class(self, fit, params, data):
        expected = pd.DataFrame(normalised(self.over_classes(self.joint, params, data)), columns=CLASSES)
        assert_table(fit.posterior(), expected, max(self.prediction_tolerance, 1e-8))


class ForecastsInClasses(InClasses):
    def test_forecasts(self, fit, params, data):
        total, joint = (self.over_classes(own, params, data).sum(axis=1) for own in (self.expected_counts, self.joint))
        assert_close(self.forecast(fit, data), total / joint, rtol=max(self.prediction_tolerance, 1e-7))


class WithEffects(Kind):
    units_by: ClassVar = ["g", "id"]

    def by_level(self, function, params, data):
        """[level, node], with the nodes' weights."""
        values = function(params, data, params["sd:g"] * EFFECTS)
        return product_by_unit(values, data.groupby("id")["g"].first()) * stats.norm.pdf(EFFECTS)

    def log_likelihoods(self, params, data):
        joint, waits = (self.by_level(own, params, data).sum(axis=1) for own in (self.joint, self.waits))
        return self.placed(np.log(joint / waits), data, "g")

    def simulate(self, rng):
        data = self.covariates(rng)
        shift = 0.5 * rng.normal(size=self.units // self.units_per_level)[data["g"]]
        return self.draw(rng, self.first_class | self.shared, data, shift).reset_index(drop=True)

    def fit_to(self, data):
        return self.by_formula("x + (1 | g)", data, nodes=self.nodes)


class ForecastsWithEffects(WithEffects):
    def test_forecasts(self, fit, params, data):
        shift, weights = params["sd:g"] * EFFECTS, normalised(self.by_level(self.joint, params, data))
        weights = weights[data.groupby("id")["g"].first()]
        joint = np.where(weights > 1e-30, self.joint(params, data, shift), 1)
        expected = (weights * self.expected_counts(params, data, shift) / joint).sum(axis=1)
        assert_close(self.forecast(fit, data), expected, rtol=max(self.prediction_tolerance, 1e-7))


class TestAgesInClasses(Ages, InClasses):
    units_by: ClassVar = []


class TestAgesWithEffects(Ages, WithEffects):
    units_by: ClassVar = ["g"]


class TestSequencesInClasses(Sequences, ForecastsInClasses):
    shared: ClassVar = {"shape": 1.0}
    first_class: ClassVar = {"Intercept": -0.4, "x": 0.7}
    second_class: ClassVar = {"Intercept": 1.2, "x": -0.3}
    fixed: ClassVar = {"shape": 1.0, "class1:x": 0.7, "class2:x": -0.3}

    def test_an_earlier_window_passes_at_each_classes_own_speed(self, params, data):
        params, rows = params | {"shape": 1.2}, pd.DataFrame({"id": 0, "start": [0.0, 1.0], "x": [0.9, -0.9]})
        fit = jwc.fit("y ~ x", data, "weibull", "t", classes=2, shared="shape", fixed=params, **self.options)
        means = []
        for name in CLASSES:
            ends = np.cumsum(self.speeds(of_class(params, name), rows, np.zeros(1)))
            means.append(np.diff(gaps_of("weibull", params).fresh(COUNTS, ends[:, None]) @ COUNTS, prepend=0))
        expected = shares(params, rows.assign(z=0.0)[:1])[0] @ means
        assert_close(fit.predict(rows.assign(t=1.0, age=0.0)), expected, rtol=1e-5)


class TestSequencesWithEffects(Sequences, ForecastsWithEffects):
    test_the_model_in_a_jax_program = None  # as for histories with effects


class TestHistoriesInClasses(Histories, ForecastsInClasses):
    def test_the_classes_are_the_regular_and_the_bursty(self, fit):
        shapes = ["class1:shape", "class2:shape"]
        assert (abs(fit.params[shapes] - [2.5, 0.7]) < 3 * fit.bse[shapes]).all()


class TestHistoriesWithEffects(Histories, ForecastsWithEffects):
    pass


class TestPairsInClasses(Pairs, InClasses):
    pass


class TestPairsWithEffects(Pairs, WithEffects):
    test_the_model_in_a_jax_program = None  # as in classes
