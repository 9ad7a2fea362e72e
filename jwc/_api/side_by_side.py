"""Several fits in one table, as a paper prints them."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import require_choice, require_whole
from jwc._results.record import Record
from jwc._results.report import number
from jwc._results.summary import ratios

from .fit import Fit


def _named(fits: Any) -> dict[Any, Fit]:
    fits = [fits] if isinstance(fits, Fit) else fits.fits if isinstance(getattr(fits, "fits", None), dict) else fits
    if isinstance(fits, list | tuple):
        fits = {f"({place})": fit for place, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError('table takes one or more fits, in a list or by name, as in {"Poisson": one, "Weibull": other}')
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"table takes fits, and {name} is a {type(fit).__name__}")
    return dict(fits)


def _written(value: float, digits: int, is_tiny: bool) -> str:
    return f"{value:.{digits}f}" if abs(value) < 1e7 and not is_tiny else number(value, digits)


def _cells(record: Record, errors: str, alpha: float, digits: int) -> dict[str, str]:
    """Each estimate, with its error or interval, or with the reason why it has none."""
    reasons = dict.fromkeys(record.boundary, "boundary") | dict.fromkeys(record.unbounded, "unbounded")
    reasons |= dict.fromkeys(record.fixed, "fixed")
    cells, intervals = {}, record.wald_intervals(alpha).to_numpy()
    for name, value, error, (lower, upper) in zip(record.index, record.params, record.bse, intervals, strict=True):
        # The numbers of a cell share a form. Fixed decimals do unless they would show only zeros.
        is_tiny = 0 < np.fmax(abs(value), error) < 10.0**-digits
        estimate, error, lower, upper = (_written(x, digits, is_tiny) for x in (value, error, lower, upper))
        spread = f"({reasons.get(name, error)})" if errors == "se" or name in reasons else f"[{lower}, {upper}]"
        cells[name] = "aliased" if name in record.aliases else f"{estimate} {spread}"
    return cells


def _row_numbers(records: list[Record]) -> list[int]:
    """From 1, with one number for the fits that have the same rows. A model from an old file has no digest."""
    firsts: list[Record] = []

    def same(one: Record, other: Record) -> bool:
        digests = {one.digest, other.digest} - {None}
        return one.nobs == other.nobs and len(digests) < 2 and one.recipe.model.events == other.recipe.model.events

    for record in records:
        if not any(same(record, first) for first in firsts):
            firsts.append(record)
    return [next(place for place, first in enumerate(firsts, 1) if same(record, first)) for record in records]


def _notes(records: list[Record]) -> dict[str, list[str]]:
    """Rows for whatever keeps the columns from being read across."""
    notes = {}
    scales = [f"log {ratios(record, 0.05).columns[0]}" for record in records]
    if len({scale.replace("mean", "rate") for scale in scales}) > 1:  # a stationary mean is rate · time
        notes["Note: different scales"] = scales
    if max(numbers := _row_numbers(records)) > 1:
        notes["Note: different rows, so AICs do not compare"] = [f"data {place}" for place in numbers]
    if len(set(kinds := [record.cov_type for record in records])) > 1:
        notes["Note: different standard errors"] = kinds
    if not all(record.converged for record in records):
        notes["Note: not converged"] = ["" if record.converged else record.status.name.lower() for record in records]
    return notes


def table(fits: Any, errors: str = "se", alpha: float = 0.05, digits: int = 3) -> pd.DataFrame:
    """A DataFrame of text, with a column for each model: its estimates, number of rows, log-likelihood and AIC.

    Rows of notes follow if the coefficients are on different scales, or the fits are of different rows.

    Args:
        fits: A dict of fits by name, a list of them, or the result of `compare`.
        errors: What stands beside each estimate: "se", or "interval" for Wald's.
        alpha: Of the intervals.
        digits: The decimals of the estimates.
    """
    require_choice("errors", errors, ("se", "interval"))
    digits, named = require_whole("digits", digits, 0), _named(fits)
    records = [fit._record for fit in named.values()]
    cells = [_cells(record, errors, alpha, digits) for record in records]
    of_rate = {name for own in records for name in own.recipe.names[next(own.recipe.parts()).place]}
    names = sorted(dict.fromkeys(chain(*cells)), key=lambda name: name not in of_rate)
    below = {
        "Observations": [f"{fit.nobs:,.1f}".removesuffix(".0") for fit in named.values()],
        "Log-likelihood": [number(fit.llf, 2) for fit in named.values()],
        "AIC": [number(fit.aic, 2) for fit in named.values()],
    } | _notes(records)
    text = [*([own.get(name, "") for own in cells] for name in names), *below.values()]
    return pd.DataFrame(np.array(text, object), [*names, *below], list(named))
