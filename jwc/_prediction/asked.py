"""The rows that a call asks about, with the units to which they belong."""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._data.columns import codes, factor_codes
from jwc._data.inputs import require_whole_units
from jwc._data.sequence import in_sequence
from jwc._estimation.data.rows import Rows
from jwc._formulas.messages import row
from jwc._results.training import Fitted

from .new_data import new_rows, role_source


class Asked(NamedTuple):
    """In the data's order. If there are units, a "unit" column numbers them, as "effect:" columns do their levels."""

    rows: Rows
    index: pd.Index
    units: pd.Index | None = None
    levels: Any = ()


def _complete(role: str, found: tuple[np.ndarray, pd.Index], index: pd.Index) -> tuple[np.ndarray, pd.Index]:
    if (found[0] < 0).any():
        raise ValueError(f"{role} is missing in {row(index, int(found[0].argmin()))}")
    return found


def with_units(fitted: Fitted, data: Any, time: Any, offset: Any, units: Any = None, **others: Any) -> Asked:
    """`data` is None for the fit's own rows. `others` are as in `new_rows`."""
    recipe, model = fitted.record.recipe, fitted.record.recipe.model
    if data is None:
        own = fitted.rows("a call without data")
        rows, frame = own.in_order(time, offset, others.get("age"))
        if model.units is None:
            return Asked(rows, frame.index)
        unit, labels = own.unit_codes()
        return Asked(rows.with_columns(unit=unit), frame.index, labels, own.levels)
    source = role_source(recipe, "unit", units, model.units) if model.units else None
    rows, frame = new_rows(fitted.record, data, time, offset, source, *chain(*model.factors), **others)
    if model.units is None:
        return Asked(rows, frame.index)
    factors = [_complete(":".join(own), factor_codes(own, frame, frame.index), frame.index) for own in model.factors]
    kind = str(model.units)
    has_own = model.nests_units or not factors
    unit, labels = _complete(kind, codes(kind, source, frame, frame.index), frame.index) if has_own else factors[0]
    require_whole_units(model, unit, labels)
    effects = {f"effect:{place}": numbers for place, (numbers, _) in enumerate(factors)}
    return Asked(rows.with_columns(unit=unit, **effects), frame.index, labels, [known for _, known in factors])


def in_process(fitted: Fitted, data: Any, time: Any, offset: Any, units: Any = None, age: Any = None) -> Asked:
    """`with_units`. In a sequence the rows also have their holes, which are NaN where a row is incomplete."""
    recipe = fitted.record.recipe
    if not recipe.model.sequence:
        return with_units(fitted, data, time, offset, units, age=age)
    if data is None and time is None and age is None:
        return with_units(fitted, data, time, offset)
    if data is not None and not isinstance(recipe.roles["window_start"], str):
        raise ValueError(
            "the fit had an array for window_start, so new rows cannot be placed in time: fit with a column"
        )
    age = age if data is None else role_source(recipe, "age", age)
    asked = with_units(fitted, data, time, offset, units, age=age, window_start=recipe.roles["window_start"])
    columns = asked.rows.columns
    values = columns["offset"] + columns["log_time"] + sum(x.sum(axis=1) for x in asked.rows.designs if x is not None)
    used, time_unit = np.isfinite(values), recipe.model.time_unit
    found = in_sequence(columns["unit"], pd.Index(asked.units), columns, used, asked.index, time_unit)[1]
    return asked._replace(rows=asked.rows.with_columns(**found))
