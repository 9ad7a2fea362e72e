"""The size of each test and the coverage of each interval, in a seeded simulation: python -m bench.calibration

Each suite is a file. To cover another option, add a row to its CASES. To cover another test or interval, add one to
its MEASURES.
"""

import argparse
import re
import sys
import time

from . import calibration_classes, calibration_counts, calibration_effects, calibration_events
from .measures import ALPHA, REPLICATES, Measure
from .tally import Row, markdown, remarks, simulate

SUITES = {
    "counts": calibration_counts.SUITE,
    "events": calibration_events.SUITE,
    "trend": calibration_events.TREND_SUITE,
    "effects": calibration_effects.SUITE,
    "classes": calibration_classes.SUITE,
}


def report(rows: dict[str, Row], measures: list[Measure]) -> None:
    for title, nominal in ((f"Size at the {ALPHA:.0%} level", ALPHA), (f"Coverage at {1 - ALPHA:.0%}", 1 - ALPHA)):
        if own := [measure for measure in measures if measure.nominal == nominal]:
            print(f"## {title}\n\n{markdown(rows, own)}\n")
    print(
        "Each cell is a percentage, and after ± is the Monte Carlo error of a right method. A cell in bold is off by "
        f"more than three of those. A bootstrap has {REPLICATES} replicates.\n"
    )
    for name, row in rows.items():
        for line in remarks(name, row):
            print(line)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.calibration", description=__doc__)
    parser.add_argument("suite", nargs="?", choices=SUITES, default="counts", help="by default, counts")
    parser.add_argument("--samples", type=int, default=40, help="for each row; slow rows and measures take fewer")
    parser.add_argument("--in-full", action="store_true", help="slow rows and measures take all the samples too")
    parser.add_argument("--rows", default="", metavar="REGEX", help="by default, all of the suite's")
    parser.add_argument("--measures", nargs="+", help="by default, all but parametric, which is slow")
    parser.add_argument("--seed", type=int, default=0, help="of the first sample")
    options = parser.parse_args()
    if options.samples < 1:
        parser.error("--samples must be 1 or more")

    suite = SUITES[options.suite]
    cases = {name: case for name, case in suite.cases.items() if re.search(options.rows, name)}
    if not cases:
        parser.error(f"--rows must match one of: {'; '.join(suite.cases)}")
    named = {measure.run.__name__: measure for measure in suite.measures}
    chosen = options.measures or [name for name, measure in named.items() if not measure.on_request]
    if not set(chosen) <= set(named):
        parser.error(f"--measures must be among: {', '.join(named)}")
    measures = [named[name] for name in dict.fromkeys(chosen)]

    seeds = range(options.seed, options.seed + options.samples)
    rows = {}
    for name, case in cases.items():
        start = time.perf_counter()
        rows[name] = simulate(suite, case, measures, seeds, options.in_full)
        print(f"{name}: {time.perf_counter() - start:.1f} s", file=sys.stderr)
    report(rows, measures)


if __name__ == "__main__":
    main()
