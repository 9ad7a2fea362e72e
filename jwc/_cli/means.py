"""`jwc fit --means` and `--contrasts`."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import pandas as pd

import jwc
from jwc._prediction.typical import kinds_of
from jwc._results.report import Report, number, p_value


def check_flags(options: Namespace) -> None:
    for name in ("within", "values"):
        if getattr(options, name) and not (options.means or options.contrasts):
            raise ValueError(f"--{name} goes with --means COL or --contrasts COL")
    for name in ("against", "differences"):
        if getattr(options, name) and not options.contrasts:
            raise ValueError(f"--{name} goes with --contrasts COL")


def _value(result: "jwc.Fit", variable: str, text: str) -> Any:
    """The level that is written so, or else the number or the date."""
    recipe = result._record.recipe
    levels = [level for design in recipe.designs.values() for level in design.levels.get(variable, ())]
    for spelling in (str, lambda level: str(level).casefold().removesuffix(".0")):
        for level in levels:
            if spelling(level) == spelling(text):
                return level
    if levels:
        return text
    read = {"date": pd.Timestamp, "number": float, "label": float}.get(kinds_of(recipe).get(variable, "number"))
    try:
        return (read or pd.Timedelta)(text)
    except ValueError:
        raise ValueError(f"{text!r} is no value that {variable} can have") from None


def _report(title: str, table: pd.DataFrame) -> Report:
    shown = pd.DataFrame({name: table[name].map(p_value if name == "pvalue" else number) for name in table})
    keys = table.index.to_frame(index=False).astype(str)
    shown = pd.concat([keys.iloc[:, 1:], shown.reset_index(drop=True)], axis=1).set_axis(pd.Index(keys.iloc[:, 0]))
    return Report(title, (shown,))


def tables(result: "jwc.Fit", options: Namespace) -> Iterator[tuple[str, Report, list[dict[str, Any]]]]:
    """Of each that was asked for: its name, its report, and its rows for JSON."""
    for name in ("means", "contrasts"):
        if (variable := getattr(options, name)) is None:
            continue
        values = options.values and [_value(result, variable, text) for text in options.values]
        if name == "means":
            table, title = result.means(variable, options.within, values), "Adjusted means, with 95% intervals"
        else:
            against = None if options.against is None else _value(result, variable, options.against)
            scale = "difference" if options.differences else "ratio"
            table = result.contrasts(variable, options.within, against, scale, values=values)
            title = f"The {scale}s of adjusted means, with 95% intervals. The p-values have Holm's adjustment."
        labels = table.index.to_frame(index=False).to_dict("records")
        rows = [{"at": own} | row for own, row in zip(labels, table.to_dict("records"), strict=True)]
        yield name, _report(title, table), rows  # type: ignore[misc]
