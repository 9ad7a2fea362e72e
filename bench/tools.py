"""Timing, data and the table of cases."""

import json
import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

SHARED = Path(os.environ.get("JWC_BENCH_DATA", Path(__file__).parents[2] / "shared"))
FERTILITY = (
    "children ~ german + years_school + voc_train + university + catholic + protestant + muslim + rural"
    " + year_birth + age_marriage"
)
NMES = "visits ~ hospital + health + chronic + gender + school + insurance"


class Line(NamedTuple):
    name: str
    seconds: float
    baseline: str
    baseline_seconds: float | None
    target: float | None  # for the ratio
    note: str = ""


class Skipped(Exception):
    """The case needs something that is not here."""


def data_file(name: str) -> Path:
    if not (SHARED / "data" / name).exists():
        raise Skipped(f"{name} is not in {SHARED / 'data'}: set JWC_BENCH_DATA")
    return SHARED / "data" / name


def require(condition: Any, what: str) -> None:
    if not condition:
        raise AssertionError(f"wrong answer: {what}")


def require_reference(fit: Any, formula: str) -> None:
    cases = json.loads((SHARED / "reference" / "fits.json").read_text())
    llf = next(case for case in cases if case["formula"] == formula)["fits"][fit.family]["llf"]
    require(fit.converged and abs(fit.llf - llf) < 1e-4, f"{fit} should have llf={llf}")


def require_near(fit: Any, truth: Any, bias: float = 0.0) -> None:
    near = abs(fit.params - truth) < 4.5 * fit.bse + bias * np.abs(truth)
    require(fit.converged and near.all(), f"{fit.params} should be near {truth}")


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(
    new_input: Callable[[int], Any], *runners: Callable[[Any], Any], repeats: int = 5, warm: bool = True
) -> list[float]:
    """Median seconds of each runner. They take turns, on new input in each round, after a round that warms them."""
    rounds = []
    for number in range(repeats + warm):
        given = new_input(number)
        rounds.append([timed(lambda runner=runner, given=given: runner(given))[0] for runner in runners])
    return [statistics.median(times) for times in zip(*rounds[warm:], strict=True)]


def new_rows(frame: pd.DataFrame) -> Callable[[int], pd.DataFrame]:
    """The data less a few rows, which differ from round to round, in a new order."""
    return lambda number: frame.sample(len(frame) - 1 - number, random_state=number).reset_index(drop=True)


def count_events(rng: np.random.Generator, rate: np.ndarray, shape: float) -> np.ndarray:
    """Weibull counts, by drawing gaps."""
    count, elapsed, going = np.zeros(len(rate)), np.zeros(len(rate)), np.arange(len(rate))
    while len(going):
        elapsed[going] += (rng.exponential(size=len(going)) / rate[going]) ** (1 / shape)
        going = going[elapsed[going] <= 1]
        count[going] += 1
    return count


def regression(
    seed: int, rows: int, r: float | None = None, unit: int = 1
) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Counts with a mean near 2.4, a constant and ten covariates, and the true parameters."""
    rng, beta, shape = np.random.default_rng(seed), [1.1, *np.linspace(-0.15, 0.15, 10)], 1.3
    X = rng.standard_normal((rows, 11))
    X[:, 0] = 1
    y = np.empty(rows)
    for start in range(0, rows, 10**6):
        rate = np.exp(X[start : start + 10**6] @ beta)
        rate *= 1 if r is None else np.repeat(rng.gamma(r, 1 / r, len(rate) // unit), unit)
        y[start : start + 10**6] = count_events(rng, rate, shape)
    return y, X, [*beta, shape, *([] if r is None else [r])]
