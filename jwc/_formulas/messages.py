"""The wording that errors about data share."""

import datetime
import difflib
from collections.abc import Iterable

import numpy as np
import pandas as pd


def shown(value: object) -> str:
    """A value as its owner would type it, cut short if it is long."""
    if isinstance(value, tuple):
        return ":".join(map(shown, value))
    is_date = isinstance(value, datetime.date | np.datetime64 | pd.Period)
    text = str(value) if is_date else repr(value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def row(index: pd.Index, position: int | np.integer) -> str:
    """Where a row is: its line if the frame came from a file, and otherwise its label."""
    label = index[position]
    word = "line" if index.name == "line" else "row"
    return f"{word} {shown(label) if isinstance(label, str) else label}"


def unknown(name: str, known: Iterable[object], noun: str = "column") -> ValueError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = [str(candidate) for candidate in known]
    folded = {candidate.strip().casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.strip().casefold(), folded, n=1)
    if nearest:
        hint = f"Did you mean {folded[nearest[0]]!r}?"
    else:
        hint = f"The {noun}s are: {', '.join(map(repr, names[:20])) or 'none'}{', ...' if len(names) > 20 else ''}."
    return ValueError(f"There is no {noun} {name!r}. {hint}")


def repeated(name: str) -> ValueError:
    return ValueError(f"The data have more than one column named {name!r}: rename or drop the duplicates.")


def require_finite(values: np.ndarray, subject: str, index: pd.Index) -> None:
    """Raise for the first row of `values` that holds an infinity or NaN."""
    finite = np.isfinite(values)
    if not finite.all():
        first = tuple(np.argwhere(~finite)[0])
        raise ValueError(f"{subject} is {values[first]} at {row(index, first[0])}, and must be finite.")
