"""The columns and values that a command's options name."""

import re
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jwc._formulas.messages import unknown

from .files import Habits, Reading, match_name, read_table
from .files.dates import is_date, parse_dates, with_zone
from .files.errors import CellError


def read_columns(
    path: str,
    options: Namespace,
    names: Iterable[str],
    uses: Mapping[str, Reading],
    *,
    optional: Iterable[str] = (),
    factors: Iterable[str] = (),
    everything: bool = False,
    numbers: Iterable[Any] = (),
    content: bytes | None = None,
    habits: Habits | None = None,
) -> pd.DataFrame:
    """The columns that `names` match, spelt as in `names`. Those among `numbers` keep their codes, not their labels.

    Those in `optional` are read too, if the file has them.
    """
    spelling = {}

    def columns(header: list[str]) -> list[str]:
        for name in names:
            found = match_name(name, header)
            if found is None:
                raise unknown(name, header)
            spelling[name] = found
        spelling.update({name: found for name in optional if (found := match_name(name, header))})
        return header if everything else list(dict.fromkeys(spelling.values())) or header[:1]

    settings = {key: getattr(options, key) for key in ("encoding", "delimiter", "decimal", "sheet")}
    try:
        frame = read_table(
            path if content is None else content,
            readings=uses,
            columns=columns,
            factors=[*options.factor, *factors],
            numbers=[x for x in numbers if isinstance(x, str)],
            habits=habits,
            **settings,
        )
    except ValueError as error:
        raise ValueError(f"{'standard input' if path == '-' else path}: {error}") from None
    first = {found: name for name, found in reversed(spelling.items())}
    return frame.rename(columns=first).assign(**{n: frame[found] for n, found in spelling.items() if first[found] != n})


def number_or_name(text: str | None) -> float | str | None:
    return float(text) if text is not None and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text


def names_among(sources: Iterable[Any]) -> list[str]:
    """Those that are columns, and not numbers or absent."""
    return [source for source in sources if isinstance(source, str)]


def end_of_log(until: Any, flag: str = "--until") -> Any:
    """From --until, --start or a model: a number, a date, or text that can only be a column's name."""
    if not isinstance(until, str) or not isinstance(until := number_or_name(until), str):
        return until
    if is_date(until):
        try:
            return with_zone(parse_dates([until], Habits()), [until])[0]
        except CellError as error:
            raise ValueError(f"{flag} {until} {error.problem.partition(', or keep')[0].removesuffix('.')}.") from None
    # Python takes shorter forms too, such as 2024-01.
    date = pd.to_datetime(until, format="ISO8601", errors="coerce") if until[:1].isdigit() else pd.NaT
    return until if pd.isna(date) else date
