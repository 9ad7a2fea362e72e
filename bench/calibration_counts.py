"""The tests and intervals of a fit to counts, under each of its options."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

import jwc

from .measures import (
    ALPHA,
    REPLICATES,
    Measure,
    bootstrap,
    covered,
    rejected,
    rejected_in_summary,
    share_inside,
    wald_interval,
)
from .samples import SLOPE, Case
from .tally import Suite

CASES = {
    "plain": Case(),
    "robust": Case({"cov_type": "robust"}),
    "cluster": Case({"cluster": "unit"}),
    "cluster, small_sample": Case({"cluster": "unit", "small_sample": True}),
    "two-way cluster": Case({"cluster": ["unit", "week"]}),
    "two-way cluster, small_sample": Case({"cluster": ["unit", "week"], "small_sample": True}),
    "15 clusters": Case({"cluster": "site"}),
    "15 clusters, small_sample": Case({"cluster": "site", "small_sample": True}),
    "two-way, 15 clusters": Case({"cluster": ["site", "week"]}),
    "two-way, 15 clusters, small_sample": Case({"cluster": ["site", "week"], "small_sample": True}),
    "frequency weights": Case({"weights": "weight", "weight_type": "frequency"}),
    "sampling weights": Case({"weights": "weight", "weight_type": "sampling"}),
    "censored": Case({"censored": 3}),
    "min_count": Case({"min_count": 1}),
    "max_count": Case({"max_count": 3}),
    "inflation": Case({"inflation": "~ 1"}),
    "hurdle": Case({"hurdle": "~ 1"}),
    "groups": Case({"groups": "unit"}, r=4.0, every=3),
    "pairs": Case({"pairs": "match"}, every=3),
    "stationary": Case({"stationary": True}),
    "fixed": Case({"fixed": {"shape": 1.5}}),
    "absorb": Case({"absorb": "unit"}),
    "absorb, debias": Case({"absorb": "unit", "debias": True}),
}


@dataclass
class Sample:
    """One sample of a case, with the fits that several measures share."""

    case: Case
    seed: int

    @cached_property
    def data(self) -> pd.DataFrame:
        return self.case.draw(np.random.default_rng([self.seed, 0]))

    @cached_property
    def fit(self) -> jwc.Fit:
        return self.case.fit(self.data)

    @cached_property
    def poisson_data(self) -> pd.DataFrame:
        """With shape 1 and no frailty, for the tests of those."""
        return replace(self.case, shape=1.0, r=None).draw(np.random.default_rng([self.seed, 1]))

    @cached_property
    def truth(self) -> dict[str, float]:
        values = {"x": SLOPE, "shape": self.case.shape}
        return {name: value for name, value in values.items() if name not in self.case.options.get("fixed", {})}


def wald(sample: Sample) -> dict[str, float]:
    return {"Wald": rejected(sample.fit.wald_test(f"x = w = {SLOPE}").pvalue)}


def lr(sample: Sample) -> dict[str, float]:
    return {"LR": rejected(sample.fit.lr_test(sample.case.fit(sample.data, "y ~ x + w")).pvalue)}


def lr_boundary(sample: Sample) -> dict[str, float]:
    negbin, poisson = (sample.case.fit(sample.poisson_data, family=family) for family in ("negbin", "poisson"))
    return {"LR of r = inf": rejected(negbin.lr_test(poisson).pvalue)}


def vuong(sample: Sample) -> dict[str, float]:
    """Each model leaves out one of two covariates that matter equally."""
    return {"Vuong": rejected(jwc.vuong(*(sample.case.fit(sample.data, f"y ~ {name}") for name in "xw")).pvalue)}


def goodness(sample: Sample) -> dict[str, float]:
    return {"Goodness of fit": rejected(sample.fit.goodness_of_fit().pvalue)}


def summary_shape(sample: Sample) -> dict[str, float]:
    if "shape" not in sample.truth:
        return {}
    case = replace(sample.case, shape=1.0)
    fit = case.fit(case.draw(np.random.default_rng([sample.seed, 2])))
    verdict = rejected_in_summary(fit)
    if np.isnan(verdict):
        raise ValueError("the summary has no test of the shape")
    return {"Summary's shape": verdict}


def profile(sample: Sample) -> dict[str, float]:
    return covered("Profile", sample.truth, sample.fit.conf_int(ALPHA, "profile", list(sample.truth)))


def parametric(sample: Sample) -> dict[str, float]:
    boot = sample.fit.bootstrap(REPLICATES, sample.seed, method="parametric")
    return covered("Parametric BCa", sample.truth, boot.conf_int(ALPHA, "bca"))


def mean(sample: Sample) -> dict[str, float]:
    truth = sample.case.mean(sample.data["log_rate"].to_numpy())
    return {"Mean": share_inside(sample.fit.predict_interval(alpha=ALPHA), truth)}


def new_count(sample: Sample) -> dict[str, float]:
    ends = sample.fit.predict_interval(sample.data[:50], "count", ALPHA)
    return {"New count": share_inside(ends, sample.data["new"].to_numpy()[:50])}


def marginal_effect(sample: Sample) -> dict[str, float]:
    below, above = (sample.case.mean(sample.data["log_rate"].to_numpy() + step) for step in (-1e-3, 1e-3))
    truth = SLOPE * np.average((above - below) / 2e-3, weights=sample.data["weight"])
    return {"Marginal effect": share_inside(sample.fit.marginal_effects(alpha=ALPHA).loc[["x"]], truth)}


MEASURES = [
    *(Measure(run, ALPHA) for run in (wald, lr, lr_boundary, vuong, goodness, summary_shape)),
    Measure(wald_interval, 1 - ALPHA),
    Measure(profile, 1 - ALPHA, every=5),
    Measure(bootstrap, 1 - ALPHA, every=5),
    Measure(parametric, 1 - ALPHA, every=5, on_request=True),
    Measure(mean, 1 - ALPHA),
    Measure(new_count, 1 - ALPHA, every=5, at_least=True),
    Measure(marginal_effect, 1 - ALPHA),
]

SUITE = Suite(CASES, Sample, MEASURES)
