"""The rows or events that units have had, and what `Fit.posterior` says of each from those."""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._data.event_log import Histories, Log, read_log
from jwc._data.inputs import first_change
from jwc._data.log_rows import as_rows
from jwc._data.log_times import Timing
from jwc._data.options import Roles
from jwc._data.sequence import zone_of_starts
from jwc._estimation.data.rows import Rows
from jwc._formulas import column_names
from jwc._formulas.messages import shown
from jwc._prediction.events import posterior_of_histories
from jwc._prediction.new_data import designs_of, has_column, new_frame, observed_rows, role_source
from jwc._prediction.posterior import class_log_chances, frailties
from jwc._results.record import AN_ARRAY, Recipe, Record
from jwc._results.training import Fitted


class History(NamedTuple):
    rows: Rows
    labels: pd.Index  # of the units
    levels: Any = ()  # of each factor that has random effects
    time_zone: str | None = None  # on whose clock its windows were placed
    table: pd.DataFrame | None = None  # of a log: as in `Histories`


def timing_of(recipe: Recipe) -> Timing:
    model = recipe.model
    return Timing(model.time_unit, model.time_zone, recipe.roles.get("resolution"), recipe.roles.get("origin"))


def read_as_fitted(record: Record, log: Any, until: Any, weights: str | None = None) -> Histories:
    recipe = record.recipe
    roles = Roles(weights=weights, offset=recipe.roles["offset"], unit=recipe.roles["unit"])
    start, event = recipe.roles.get("start"), recipe.roles.get("event")
    if any(source is AN_ARRAY for source in (roles.offset, roles.unit, start, event)):
        raise ValueError("a history is read by column names, so the fit must have had column names")
    columns = recipe.response, tuple(recipe.variables), tuple(chain(*recipe.model.factors))
    return read_log(log, Log(*columns, roles, timing_of(recipe), until, start, event))


def of_log(record: Record, log: Any, until: Any, weights: str | None = None, quiet: bool = False) -> History:
    """With no `until`, it ends where the fit's did. Unless it is `quiet`, it warns if that leaves events out."""
    end = role_source(record.recipe, "until", until)
    found = read_as_fitted(record, log, end, weights)
    if found.late and until is None and end not in column_names(log) and not quiet:
        warn(
            f"this log goes on after {end}, where the fit's ended, and those {found.late:,} events are left out: "
            "pass until= for the end of this record"
        )
    selection = as_rows(record.recipe.model, found)
    designs = tuple(None if x is None else x[selection.positions] for x in designs_of(record, found.table))
    rows = Rows(selection.columns, designs)
    if change := first_change(record.recipe.model, rows):
        raise ValueError(f"{change[0]}, but {shown(found.table.index[selection.positions][change[1]])} has several")
    return History(rows, pd.Index(selection.units), selection.levels, table=found.table)


def zone_in(recipe: Recipe, data: Any) -> str | None:
    """That of the windows' starts, if the data have them."""
    if not recipe.model.time_unit or not has_column(recipe, data, "window_start"):
        return None
    frame = new_frame(recipe, data, recipe.roles["window_start"])
    return zone_of_starts(recipe.roles["window_start"], frame, frame.index)


def history_of(fitted: Fitted, given: Any, purpose: str, until: Any = None, quiet: bool = False) -> History:
    """The fit's own, unless one is `given`."""
    recipe, zone = fitted.record.recipe, fitted.record.recipe.model.time_zone
    if not recipe.model.has_posterior:
        raise ValueError(f"{purpose} needs a fit with groups=, classes= or random effects")
    if until is not None and (given is None or not recipe.model.events):
        raise ValueError("until= goes with a log of events that is given as the history")
    if given is None:
        own = fitted.rows(f"{purpose} without a history")
        found = History(own.rows, own.index if own.units is None else own.units, own.levels, zone, own.data)
    elif recipe.model.events:
        found = of_log(fitted.record, given, until, quiet=quiet)
    else:
        rows, own_rows = observed_rows(fitted.record, given, "a history")
        labels = own_rows.whole_index[own_rows.positions] if own_rows.units is None else own_rows.units
        found = History(rows, labels, own_rows.levels, zone or zone_in(recipe, given))
    name = recipe.roles["unit"]
    return found._replace(labels=found.labels.rename(name if isinstance(name, str) else found.labels.name))


def posterior(record: Record, history: History) -> pd.DataFrame:
    model, (rows, labels, *_) = record.recipe.model, history
    has_frailties = model.shares_frailty or model.sequence
    if not (model.events or has_frailties or model.classes > 1):
        raise ValueError("the posterior of normal effects is in fit.random_effects")
    tables = []
    if model.classes > 1:
        names = [f"class{number + 1}" for number in range(model.classes)]
        tables.append(pd.DataFrame(np.exp(class_log_chances(record, rows)).T, columns=names))
    if model.events or has_frailties:
        tables.append((posterior_of_histories if model.events else frailties)(record, rows))
    return pd.concat(tables, axis=1).set_axis(labels)
