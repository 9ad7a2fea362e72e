"""What the calibration measures in one sample, whatever its model."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

import jwc

ALPHA, REPLICATES = 0.05, 199


class Fitted(Protocol):
    """A seeded sample, with its fit and the true values of the parameters whose intervals are checked."""

    seed: int

    @property
    def fit(self) -> jwc.Fit: ...

    @property
    def truth(self) -> dict[str, float]: ...


class Measure(NamedTuple):
    """`run` gives, for each of its columns, whether a test rejected or the share of intervals that covered.

    It gives NaN where the fit had no p-value or no interval.
    """

    run: Callable[[Any], dict[str, float]]
    nominal: float
    every: int = 1  # a slow measure takes one sample in so many
    at_least: bool = False  # a count's interval holds whole counts, and so may cover more
    on_request: bool = False  # it runs only if it is named


def rejected(pvalue: float) -> float:
    return np.nan if np.isnan(pvalue) else float(pvalue < ALPHA)


def summary_text(fit: jwc.Fit) -> str:
    """On one line, so that a phrase is found wherever the summary wraps."""
    return " ".join(str(fit.summary(ALPHA)).split())


def rejected_in_summary(fit: jwc.Fit) -> float:
    """Whether the summary rejects shape = 1. NaN if it has no such test."""
    text = summary_text(fit)
    if "Wald test of shape = 1" not in text:
        return np.nan
    return float("consistent with 1" not in text)


def covered(label: str, truth: dict[str, float], ends: pd.DataFrame) -> dict[str, float]:
    found = {}
    for name, value in truth.items():
        lower, upper = ends.loc[name]
        missing = np.isnan(lower) or np.isnan(upper)
        found[f"{label}: {name}"] = np.nan if missing else float(lower <= value <= upper)
    return found


def share_inside(ends: pd.DataFrame, truth: np.ndarray) -> float:
    return float(((ends["lower"] <= truth) & (truth <= ends["upper"])).mean())


def wald_interval(sample: Fitted) -> dict[str, float]:
    return covered("Wald", sample.truth, sample.fit.conf_int(ALPHA))


def bootstrap(sample: Fitted) -> dict[str, float]:
    replicates = sample.fit.bootstrap(REPLICATES, sample.seed)
    found = {}
    for label in ("Percentile", "Basic", "BCa"):
        found |= covered(label, sample.truth, replicates.conf_int(ALPHA, label.lower()))
    return found
