"""The size of each test and the coverage of each interval, under each option: python -m bench.calibration

To cover another option, add a row to CASES. To cover another test or interval, add one to MEASURES.
"""

import argparse
import re
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

import jwc

from .samples import ROWS, SLOPE, Case

ALPHA, REPLICATES = 0.05, 199

CASES = {
    "plain": Case(),
    "robust": Case({"cov_type": "robust"}),
    "cluster": Case({"cluster": "unit"}),
    "two-way cluster": Case({"cluster": ["unit", "week"]}),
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

    def covered(self, label: str, ends: pd.DataFrame) -> dict[str, float]:
        return {f"{label}: {name}": ends.at[name, 0] <= x <= ends.at[name, 1] for name, x in self.truth.items()}


def wald(sample: Sample) -> dict[str, float]:
    return {"Wald": sample.fit.wald_test(f"x = w = {SLOPE}").pvalue < ALPHA}


def lr(sample: Sample) -> dict[str, float]:
    return {"LR": sample.fit.lr_test(sample.case.fit(sample.data, "y ~ x + w")).pvalue < ALPHA}


def lr_boundary(sample: Sample) -> dict[str, float]:
    negbin, poisson = (sample.case.fit(sample.poisson_data, family=family) for family in ("negbin", "poisson"))
    return {"LR of r = inf": negbin.lr_test(poisson).pvalue < ALPHA}


def vuong(sample: Sample) -> dict[str, float]:
    """Each model leaves out one of two covariates that matter equally."""
    return {"Vuong": jwc.vuong(*(sample.case.fit(sample.data, f"y ~ {name}") for name in "xw")).pvalue < ALPHA}


def goodness(sample: Sample) -> dict[str, float]:
    return {"Goodness of fit": sample.fit.goodness_of_fit().pvalue < ALPHA}


def summary_shape(sample: Sample) -> dict[str, float]:
    if "shape" not in sample.truth:
        return {}
    case = replace(sample.case, shape=1.0)
    text = " ".join(str(case.fit(case.draw(np.random.default_rng([sample.seed, 2]))).summary(ALPHA)).split())
    if "Wald test of shape = 1" not in text:
        raise ValueError("the summary has no test of the shape")
    return {"Summary's shape": "consistent with 1" not in text}


def wald_interval(sample: Sample) -> dict[str, float]:
    return sample.covered("Wald", sample.fit.conf_int(ALPHA))


def profile(sample: Sample) -> dict[str, float]:
    return sample.covered("Profile", sample.fit.conf_int(ALPHA, "profile", list(sample.truth)))


def bootstrap(sample: Sample) -> dict[str, float]:
    boot, found = sample.fit.bootstrap(REPLICATES, sample.seed), {}
    for label in ("Percentile", "Basic", "BCa"):
        found |= sample.covered(label, boot.conf_int(ALPHA, label.lower()))
    return found


def parametric(sample: Sample) -> dict[str, float]:
    boot = sample.fit.bootstrap(REPLICATES, sample.seed, method="parametric")
    return sample.covered("Parametric BCa", boot.conf_int(ALPHA, "bca"))


def _share_inside(ends: pd.DataFrame, truth: np.ndarray) -> float:
    return float(((ends["lower"] <= truth) & (truth <= ends["upper"])).mean())


def mean(sample: Sample) -> dict[str, float]:
    truth = sample.case.mean(sample.data["log_rate"].to_numpy())
    return {"Mean": _share_inside(sample.fit.predict_interval(alpha=ALPHA), truth)}


def new_count(sample: Sample) -> dict[str, float]:
    ends = sample.fit.predict_interval(sample.data[:50], "count", ALPHA)
    return {"New count": _share_inside(ends, sample.data["new"].to_numpy()[:50])}


def marginal_effect(sample: Sample) -> dict[str, float]:
    below, above = (sample.case.mean(sample.data["log_rate"].to_numpy() + step) for step in (-1e-3, 1e-3))
    truth = SLOPE * np.average((above - below) / 2e-3, weights=sample.data["weight"])
    return {"Marginal effect": _share_inside(sample.fit.marginal_effects(alpha=ALPHA).loc[["x"]], truth)}


class Measure(NamedTuple):
    """`run` gives, for each of its columns, whether a test rejected or the share of intervals that covered."""

    run: Callable[[Sample], dict[str, float]]
    nominal: float
    every: int = 1  # a slow measure takes one sample in so many
    at_least: bool = False  # a count's interval holds whole counts, and so may cover more


MEASURES = [
    *(Measure(run, ALPHA) for run in (wald, lr, lr_boundary, vuong, goodness, summary_shape)),
    Measure(wald_interval, 1 - ALPHA),
    Measure(profile, 1 - ALPHA, every=5),
    Measure(bootstrap, 1 - ALPHA, every=5),
    Measure(parametric, 1 - ALPHA, every=5),
    Measure(mean, 1 - ALPHA),
    Measure(new_count, 1 - ALPHA, every=5, at_least=True),
    Measure(marginal_effect, 1 - ALPHA),
]


@dataclass
class Tally:
    """Of one measure under one case."""

    values: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    refusals: list[str] = field(default_factory=list)
    warned: int = 0

    def add(self, measure: Measure, sample: Sample) -> None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = measure.run(sample)
            except ValueError as error:
                self.refusals.append(str(error))
                return
        self.warned += any(issubclass(warning.category, jwc.FitWarning) for warning in caught)
        for column, value in found.items():
            self.values[column].append(float(value))

    def cell(self, measure: Measure, column: str) -> str:
        values = np.array(self.values.get(column, []))
        if not len(values):
            return "refused" if self.refusals else "-"
        share, error = values.mean(), np.sqrt(measure.nominal * (1 - measure.nominal) / len(values))
        if not np.isin(values, (0, 1)).all() and len(values) > 1:
            error = values.std(ddof=1) / np.sqrt(len(values))
        off = share < measure.nominal - 3 * error or (share > measure.nominal + 3 * error and not measure.at_least)
        text = f"{share:.3f} ± {error:.3f}"
        notes = [f"{n} {what}" for n, what in ((self.warned, "warned"), (len(self.refusals), "refused")) if n]
        return (f"**{text}**" if off else text) + (f" ({', '.join(notes)})" if notes else "")


def simulate(case: Case, measures: list[Measure], seeds: range) -> dict[Measure, Tally]:
    tallies = {measure: Tally() for measure in measures}
    for number, seed in enumerate(seeds):
        sample = Sample(case, seed)
        for measure, tally in tallies.items():
            if number % measure.every == 0:
                tally.add(measure, sample)
    return tallies


def markdown(results: dict[str, dict[Measure, Tally]], measures: list[Measure]) -> str:
    columns = []
    for measure in measures:
        found = dict.fromkeys(column for tallies in results.values() for column in tallies[measure].values)
        columns += [(measure, column) for column in found or [measure.run.__name__]]
    lines = [["Option", *(column for _, column in columns)], ["---"] * (1 + len(columns))]
    for name, tallies in results.items():
        lines.append([name, *(tallies[measure].cell(measure, column) for measure, column in columns)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    named = {measure.run.__name__: measure for measure in MEASURES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=40, help="for each row; slow rows and measures take fewer")
    parser.add_argument("--rows", default="", metavar="REGEX", help=f"among: {', '.join(CASES)}")
    parser.add_argument("--measures", nargs="+", choices=named, help="by default, all but parametric, which is slow")
    parser.add_argument("--seed", type=int, default=0, help="of the first sample")
    options = parser.parse_args()
    cases = {name: case for name, case in CASES.items() if re.search(options.rows, name)}
    if not cases or options.samples < 1:
        parser.error("--rows must match a row, and --samples must be 1 or more")
    measures = [named[name] for name in options.measures or named if options.measures or name != "parametric"]
    results = {}
    for name, case in cases.items():
        start = time.perf_counter()
        results[name] = simulate(case, measures, range(options.seed, options.seed + options.samples, case.every))
        print(f"{name}: {time.perf_counter() - start:.1f} s", file=sys.stderr)
    for title, nominal in ((f"Size at the {ALPHA:.0%} level", ALPHA), (f"Coverage at {1 - ALPHA:.0%}", 1 - ALPHA)):
        if own := [measure for measure in measures if measure.nominal == nominal]:
            print(f"## {title}\n\n{markdown(results, own)}\n")
    print(
        f"Up to {options.samples} samples of {ROWS} rows, and {REPLICATES} replicates in a bootstrap. After ± is "
        "the Monte Carlo error of a right method. A share in bold is off by more than three of those.\n"
    )
    for name, tallies in results.items():
        for measure, tally in tallies.items():
            if tally.refusals:
                print(f"- {name}, {measure.run.__name__}: {tally.refusals[0]}")


if __name__ == "__main__":
    main()
