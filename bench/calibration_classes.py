"""The Wald intervals of a fit with two latent classes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import jwc

from .measures import ALPHA, Measure, covered
from .tally import Suite
from .tools import count_events

_ROWS, _FAST_SHARE = 600, 0.4
_CLASSES = {
    "slow": {"Intercept": 0.3, "x": 0.3, "shape": 1.0},
    "fast": {"Intercept": 3.0, "x": -0.3, "shape": 1.5},
}


@dataclass(frozen=True)
class Mixture:
    rows_of_unit: int  # which share a class
    every: int = 1

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        unit = np.arange(_ROWS) // self.rows_of_unit
        is_fast = (rng.random(unit.max() + 1) < _FAST_SHARE)[unit]
        x = rng.uniform(-1, 1, _ROWS)
        counts = {}
        for name, own in _CLASSES.items():
            counts[name] = count_events(rng, np.exp(own["Intercept"] + own["x"] * x), own["shape"])
        return pd.DataFrame({"y": np.where(is_fast, counts["fast"], counts["slow"]), "x": x, "unit": unit})

    def fit(self, data: pd.DataFrame) -> jwc.Fit:
        groups = "unit" if self.rows_of_unit > 1 else None
        return jwc.fit("y ~ x", data, "weibull", classes=2, groups=groups)


CASES = {"rows": Mixture(rows_of_unit=1), "groups": Mixture(rows_of_unit=5)}


@dataclass
class Sample:
    case: Mixture
    seed: int

    @cached_property
    def fit(self) -> jwc.Fit:
        return self.case.fit(self.case.draw(np.random.default_rng([self.seed, 0])))

    @property
    def truth(self) -> dict[str, float]:
        return {f"{name} {part}": own[part] for name, own in _CLASSES.items() for part in own}


def wald_interval(sample: Sample) -> dict[str, float]:
    """The fit numbers its classes by their shares, which can swap. So they are named by the order of intercepts."""
    params = sample.fit.params
    slow, fast = sorted(("class1", "class2"), key=lambda label: params[f"{label}:Intercept"])
    ends = sample.fit.conf_int(ALPHA)
    ends.index = ends.index.str.replace(f"{slow}:", "slow ").str.replace(f"{fast}:", "fast ")
    return covered("Wald", sample.truth, ends)


SUITE = Suite(CASES, Sample, [Measure(wald_interval, 1 - ALPHA)])
