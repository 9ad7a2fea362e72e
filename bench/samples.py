"""Samples of counts from a known model, for each option of a fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import jwc

from .count_law import COUNTS, mass
from .tools import count_events

ROWS, SLOPE = 600, 0.3
FORMULA = "y ~ x + w + z"  # x and w have the same slope and the same law, and z has no effect
_INTERCEPT, _EXTRA_ZEROS, _FRANK = 0.9, 0.25, 4.0
_ROW = np.arange(ROWS)
_LABELS = {"unit": _ROW // 10, "week": _ROW % 30, "match": _ROW // 2, "site": _ROW // 40}


@dataclass(frozen=True)
class Case:
    """The options of a fit. Its samples are drawn so that those options are right, and needed."""

    options: dict[str, Any] = field(default_factory=dict)
    shape: float = 1.5
    r: float | None = None  # of the frailty that each of the groups shares
    every: int = 1  # a slow case takes one sample in so many

    def labels(self, option: str) -> list[np.ndarray]:
        return [_LABELS[name] for name in np.atleast_1d(self.options.get(option, []))]

    def chances(self, log_rate: np.ndarray) -> np.ndarray:
        """[row, count], of each row taken alone and before any censoring."""
        options, (distinct, place) = self.options, np.unique(log_rate.round(9), return_inverse=True)
        table = np.array([mass(x, self.shape, self.r, bool(options.get("stationary"))) for x in distinct])
        least = 1 if "hurdle" in options else options.get("min_count", 0)
        table = table[place] * (least <= COUNTS) * (options.get("max_count", np.inf) >= COUNTS)
        table /= table.sum(axis=1, keepdims=True)
        if options.keys() & {"hurdle", "inflation"}:
            table = (1 - _EXTRA_ZEROS) * table + _EXTRA_ZEROS * (COUNTS == 0)
        return table

    def mean(self, log_rate: np.ndarray) -> np.ndarray:
        return self.chances(log_rate) @ COUNTS

    def _normal(self, rng: np.random.Generator) -> np.ndarray:
        """Standard normal draws, with a correlation within each way of clustering."""
        shared = [rng.normal(size=ROWS)[labels] for labels in self.labels("cluster")]
        return (rng.normal(size=ROWS) + 0.7 * sum(shared)) / np.sqrt(1 + 0.49 * len(shared))

    def counts(self, rng: np.random.Generator, log_rate: np.ndarray) -> np.ndarray:
        if self.r:
            frailty = rng.gamma(self.r, 1 / self.r, ROWS)[self.labels("groups")[0]]
            return count_events(rng, np.exp(log_rate) * frailty, self.shape)
        level = ndtr(self._normal(rng))
        if "pairs" in self.options:
            # Frank's copula, by inverting the second row's law given the first.
            first, share = level[::2], level[1::2]
            ratio = share * np.expm1(-_FRANK) / (share + (1 - share) * np.exp(-_FRANK * first))
            level[1::2] = -np.log1p(ratio) / _FRANK
        return (self.chances(log_rate).cumsum(axis=1) < level[:, None]).sum(axis=1)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """With each row's true "log_rate", and a second count "new" that the fit does not see."""
        # With few distinct rates, there are few laws to compute, and equal rows to give frequencies to.
        data = pd.DataFrame({name: np.clip(self._normal(rng).round(), -1, 1) for name in "xwz"} | _LABELS)
        effects = sum(rng.choice([-SLOPE, 0, SLOPE], ROWS)[labels] for labels in self.labels("absorb"))
        log_rate = (_INTERCEPT + SLOPE * (data["x"] + data["w"]) + effects).to_numpy()
        data = data.assign(log_rate=log_rate, y=self.counts(rng, log_rate), new=self.counts(rng, log_rate), weight=1.0)
        if self.options.get("weight_type") == "sampling":
            return data.assign(weight=rng.lognormal(5, 0.5, ROWS))
        if "weights" in self.options:
            equal = data.groupby(["x", "w", "z", "y"])
            return data.assign(weight=equal["y"].transform("size"))[equal.cumcount() == 0]
        return data

    def fit(self, data: pd.DataFrame, formula: str = FORMULA, family: str | None = None) -> jwc.Fit:
        family = family or ("weibull-gamma" if self.r else "weibull")
        options = dict(self.options)
        if family in ("poisson", "weibull"):
            options.pop("groups", None)
        if family in ("poisson", "negbin"):
            options["fixed"] = {name: x for name, x in options.get("fixed", {}).items() if name != "shape"}
        return jwc.fit(formula, data, family, **options)
