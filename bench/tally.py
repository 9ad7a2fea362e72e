"""Run measures over seeded samples, and set out the shares that they find."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import jwc

from .measures import Fitted, Measure


class Suite(NamedTuple):
    """The rows and the columns of the tables for one kind of model."""

    cases: Mapping[str, Any]  # each takes one sample in `case.every`
    sample: Callable[[Any, int], Fitted]  # from a case and a seed
    measures: list[Measure]


@dataclass
class Tally:
    """Of one measure under one case."""

    samples: int = 0
    values: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    refusals: list[str] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)  # the first warning of each sample that had one

    def add(self, run: Callable[[Any], dict[str, float]], sample: Fitted) -> None:
        self.samples += 1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = run(sample)
            except ValueError as error:
                self.refusals.append(str(error))
                return
        messages = [str(warning.message) for warning in caught if issubclass(warning.category, jwc.FitWarning)]
        self.warned += messages[:1]
        for column, value in found.items():
            self.values[column].append(float(value))

    def cell(self, measure: Measure, column: str) -> str:
        given = np.array(self.values.get(column, []))
        values = given[~np.isnan(given)]
        if not len(values):
            return "refused" if self.refusals else "-"

        share = values.mean()
        error = np.sqrt(measure.nominal * (1 - measure.nominal) / len(values))
        if not np.isin(values, (0, 1)).all() and len(values) > 1:
            error = values.std(ddof=1) / np.sqrt(len(values))
        too_low = share < measure.nominal - 3 * error
        too_high = share > measure.nominal + 3 * error and not measure.at_least

        text = f"{100 * share:.1f} ± {100 * error:.1f}"
        if too_low or too_high:
            text = f"**{text}**"
        counts = {"warned": len(self.warned), "refused": len(self.refusals), "missing": len(given) - len(values)}
        notes = [f"{count} {what}" for what, count in counts.items() if count]
        return f"{text} ({', '.join(notes)})" if notes else text


class Row(NamedTuple):
    """What the samples of one case gave."""

    fits: Tally  # of the fit that the measures share, so that its warnings fall to none of them
    tallies: dict[Measure, Tally]


def _converged(sample: Fitted) -> dict[str, float]:
    return {"converged": sample.fit.converged}


def simulate(suite: Suite, case: Any, measures: list[Measure], seeds: range, in_full: bool) -> Row:
    """Unless `in_full`, slow cases and measures skip some of the seeds."""
    row = Row(Tally(), {measure: Tally() for measure in measures})
    for number, seed in enumerate(seeds if in_full else seeds[:: case.every]):
        due = [measure for measure in measures if in_full or number % measure.every == 0]
        if not due:
            continue
        sample = suite.sample(case, seed)
        row.fits.add(_converged, sample)
        for measure in due:
            row.tallies[measure].add(measure.run, sample)
    return row


def markdown(rows: dict[str, Row], measures: list[Measure]) -> str:
    columns = []
    for measure in measures:
        found = dict.fromkeys(column for row in rows.values() for column in row.tallies[measure].values)
        columns += [(measure, column) for column in found or [measure.run.__name__]]

    lines = [["Case", "Samples", *(column for _, column in columns)], ["---"] * (2 + len(columns))]
    for name, row in rows.items():
        sizes = dict.fromkeys(str(row.tallies[measure].samples) for measure in measures)
        cells = [row.tallies[measure].cell(measure, column) for measure, column in columns]
        lines.append([name, " or ".join(sizes), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def remarks(name: str, row: Row) -> list[str]:
    """How many fits did not converge, and the first refusal and warning of the fit and of each measure."""
    lines = []
    if failures := row.fits.values["converged"].count(0.0):
        lines.append(f"- {name}: {failures} of {row.fits.samples} fits did not converge")
    named = {"fit": row.fits} | {measure.run.__name__: tally for measure, tally in row.tallies.items()}
    for part, tally in named.items():
        for what, messages in (("refused", tally.refusals), ("warned", tally.warned)):
            if messages:
                lines.append(f"- {name}, {part}: {len(messages)} {what}, as in: {messages[0]}")
    return lines
