"""The tests and intervals of a fit with normal random effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

import jwc

from .measures import ALPHA, Measure, rejected, wald_interval
from .samples import SLOPE
from .tally import Suite
from .tools import count_events

_ROWS, _G_LEVELS, _H_LEVELS = 400, 40, 20
_INTERCEPT, _SHAPE, _CORRELATION = 0.9, 1.5, 0.4


@dataclass(frozen=True)
class Mixed:
    """Weibull counts in rows that are crossed in the factors g and h."""

    terms: str
    smaller_terms: str  # those of the model without the effect that is tested
    tested: str  # the field below that holds that effect's deviation
    sd_g: float = 0.5
    sd_slope: float = 0.0  # of x, in g
    sd_h: float = 0.0
    nodes: int | None = None
    every: int = 1

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """x and w have the same mean slope, and z has no effect. w belongs to the level of g, and the others vary."""
        g = np.arange(_ROWS) % _G_LEVELS
        h = rng.permutation(np.arange(_ROWS) % _H_LEVELS)
        x, z = rng.normal(size=(2, _ROWS))
        w = rng.normal(size=_G_LEVELS)[g]

        first, second = rng.normal(size=(2, _G_LEVELS))
        g_intercept = self.sd_g * first
        g_slope = self.sd_slope * (_CORRELATION * first + np.sqrt(1 - _CORRELATION**2) * second)
        h_intercept = self.sd_h * rng.normal(size=_H_LEVELS)

        log_rate = _INTERCEPT + SLOPE * (x + w) + g_intercept[g] + g_slope[g] * x + h_intercept[h]
        y = count_events(rng, np.exp(log_rate), _SHAPE)
        return pd.DataFrame({"y": y, "x": x, "w": w, "z": z, "g": g, "h": h})

    def fit(self, data: pd.DataFrame, covariates: str = "x + w + z") -> jwc.Fit:
        formula = f"y ~ {covariates} + {self.terms}" if self.terms else f"y ~ {covariates}"
        return jwc.fit(formula, data, "weibull", nodes=self.nodes)


CASES = {
    "intercept": Mixed("(1 | g)", "", "sd_g"),
    "slope": Mixed("(1 + x | g)", "(1 | g)", "sd_slope", sd_slope=0.3),
    "crossed": Mixed("(1 | g) + (1 | h)", "(1 | g)", "sd_h", sd_h=0.3, nodes=1),
}


@dataclass
class Sample:
    case: Mixed
    seed: int

    @cached_property
    def data(self) -> pd.DataFrame:
        return self.case.draw(np.random.default_rng([self.seed, 0]))

    @cached_property
    def fit(self) -> jwc.Fit:
        return self.case.fit(self.data)

    @property
    def truth(self) -> dict[str, float]:
        values = {"x": SLOPE, "w": SLOPE, "shape": _SHAPE, "sd:g": self.case.sd_g}
        if self.case.sd_slope:
            values |= {"sd:g:x": self.case.sd_slope, "cor:g:Intercept:x": _CORRELATION}
        if self.case.sd_h:
            values["sd:h"] = self.case.sd_h
        return values


def wald(sample: Sample) -> dict[str, float]:
    return {"Wald": rejected(sample.fit.wald_test(f"x = w = {SLOPE}").pvalue)}


def lr(sample: Sample) -> dict[str, float]:
    smaller = sample.case.fit(sample.data, "x + w")
    return {"LR": rejected(sample.fit.lr_test(smaller).pvalue)}


def lr_boundary(sample: Sample) -> dict[str, float]:
    case = replace(sample.case, **{sample.case.tested: 0.0})
    data = case.draw(np.random.default_rng([sample.seed, 1]))
    smaller = replace(case, terms=case.smaller_terms).fit(data)
    return {"LR of sd = 0": rejected(case.fit(data).lr_test(smaller).pvalue)}


MEASURES = [
    *(Measure(run, ALPHA) for run in (wald, lr, lr_boundary)),
    Measure(wald_interval, 1 - ALPHA),
]

SUITE = Suite(CASES, Sample, MEASURES)
