"""The rows of `Fit.distribution` and `Fit.log_likelihood`."""

from typing import Any

import numpy as np

from jwc._data.inputs import first_change
from jwc._estimation.data.rows import Rows, concatenate
from jwc._formulas.messages import row
from jwc._prediction.asked import in_process, with_units
from jwc._prediction.margins import predictors_of
from jwc._prediction.new_data import new_frame, observed_rows, weights_in
from jwc._results.training import Fitted

from .histories import of_log


def seen_rows(fitted: Fitted, data: Any, until: Any) -> Rows:
    """With their counts or gaps, and each unit's together."""
    record, recipe = fitted.record, fitted.record.recipe
    if until is not None and (data is None or not recipe.model.events):
        raise ValueError("until= goes with a log of events that is given as data")
    if data is not None and recipe.model.events:
        return of_log(record, data, until, weights_in(recipe, data)).rows
    if data is not None:
        return observed_rows(record, data, "new data", weights_in(recipe, data))[0]
    if fitted.training is not None:
        return fitted.training.rows
    rows = fitted.solved("a call without data").problem().rows
    return rows if isinstance(rows, Rows) else concatenate(list(rows()))


def unseen_rows(fitted: Fitted, data: Any) -> Rows:
    """The same for new windows or new units, which need no response."""
    recipe, model = fitted.record.recipe, fitted.record.recipe.model
    if model.events:  # each row is a new unit
        asked = with_units(fitted, data, 1.0, None, np.arange(len(new_frame(recipe, data))))
    else:
        asked = in_process(fitted, data, None, None)
    rows, columns = asked.rows, asked.rows.columns
    total = sum(np.maximum(x, 0) for x in predictors_of(fitted.record, rows).values()) + columns["offset"]
    if (missing := np.isnan(total + np.exp(columns["log_time"]) + columns.get("age", 0))).any():
        raise ValueError(f"{row(asked.index, missing.argmax())} has a missing value, and so has no distribution")
    if model.units is None:
        return rows
    level = columns["effect:0" if model.nests_units else "unit"]
    rows = rows[order := np.lexsort((columns.get("start", level), columns["unit"], level))]
    marks = {"first": level} | ({"opens": columns["unit"]} if model.nests_units else {})
    rows = rows.with_columns(**{name: 1.0 * (np.diff(x[order], prepend=-1) != 0) for name, x in marks.items()})
    if change := first_change(model, rows):
        raise ValueError(f"{change[0]}, but {row(asked.index, order[change[1]])} differs")
    return rows
