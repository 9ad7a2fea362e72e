"""`fit_events`"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jwc._checks import require_choice, warn
from jwc._data.event_log import Histories, Log, as_rows, read_log
from jwc._data.inputs import Selection
from jwc._data.sources import Source
from jwc._data.table_source import parsed
from jwc._data.times import TIME_UNITS
from jwc._families.gap_laws import GapLaw
from jwc._families.model import Model
from jwc._files import open_dataset
from jwc._formulas import column_names
from jwc._results import log_checks
from jwc._results.record import AN_ARRAY
from jwc._units.history import SLOTS

from .arguments import options_of
from .estimate import estimate
from .fit import Fit, entry_point
from .fitting import CovType, defaults


def _findings(model: Model, found: Histories, selection: Selection, fixed: Collection[str]) -> tuple[dict, list[str]]:
    """What the gaps show that the model would mistake for a shape, and a note on it."""
    weight = np.zeros(len(found.sizes))
    weight[selection.positions] = selection.columns["weight"]
    gaps = found.gaps if weight.all() else found.gaps[np.repeat(weight > 0, found.sizes)]
    if not len(gaps):
        raise ValueError("no unit has a second event by until, so there is no gap to fit")
    step = log_checks.coarse_step(gaps)
    notes = [] if step is None else [log_checks.grid_note(step, gaps.mean(), model.time_unit)]
    if notes and any(parameter.name not in fixed for parameter in model.base.gap_parameters):
        warn(notes[0])
    return {"trend_statistic": log_checks.trend_statistic(found.gaps, found.sizes, weight), "time_step": step}, notes


@entry_point
def fit_events(
    formula: str,
    data: Any,
    family: str | GapLaw = "weibull-gamma",
    *,
    groups: Any,
    until: Any,
    time_unit: str | None = None,
    dropout: Literal["bg", "mbg"] | None = None,
    weights: Any = None,
    offset: Any = None,
    fixed: Mapping[str, float] | None = None,
    cov_type: CovType | None = None,
    cluster: Any = None,
    devices: str | Sequence[Any] | None = None,
    engine: Literal["auto", "jax"] = "auto",
    small_sample: bool = False,
    nodes: int | None = None,
    classes: int = 1,
    membership: str | None = None,
    shared: str | Sequence[str] = (),
) -> Fit:
    """Fit a renewal process to a log that has a row for each event.

    A unit's first event starts its process, and its last gap is still open at `until`. Events of one unit at one time
    count once. Covariates, weights, offsets and clusters belong to the unit.

    Args:
        formula: Such as "date ~ channel". Its left side is the column of the events' times: dates or numbers.
        data: The log, in any order.
        family: As in `fit`. A frailty is the unit's.
        groups: The unit of each event.
        until: When the record ends: a date, a number, or a column with each unit's own. Later events are left out.
            A period, such as a quarter, stands for its end.
        time_unit: For dates, the unit of the rate and of forecasts: "Y", "Q", "M", "W", "D", "h", "min", "s" or "ms".
        dropout: A beta chance of leaving for good after each repeat event ("bg"), or after the first too ("mbg").
        nodes, classes, membership, shared: As in `fit`. A unit has one class, and one level of any random effects.
    """
    if dropout is not None:
        require_choice("dropout", dropout, ("bg", "mbg"))
    if time_unit is not None:
        require_choice("time_unit", time_unit, TIME_UNITS)
    if groups is None or until is None:
        raise ValueError("a log needs groups=, for the unit of each event, and until=, for the end of the record")
    given = {"family": family, "weights": weights, "offset": offset, "fixed": fixed, "cov_type": cov_type}
    given |= {"cluster": cluster, "small_sample": small_sample, "devices": devices, "engine": engine}
    given |= {"nodes": nodes, "classes": classes, "membership": membership, "shared": shared}
    options = options_of(formula, defaults() | given)
    model = replace(options.model, units="groups", events=True, dropout=dropout, time_unit=time_unit)
    options = replace(options, model=model, roles=replace(options.roles, unit=groups))
    if (dataset := open_dataset(data)) is not None:
        data = dataset.whole(dataset.names)
    hidden = [name for name in (*options.roles.names(), *options.factor_names, until) if isinstance(name, str)]
    formulas = parsed(options.designs, column_names(data), hidden)
    main = formulas["rate"]
    if len(main.response_variables) != 1 or str(main.response).strip("`") != main.response_variables[0]:
        raise ValueError(f"the left side of {formula!r} must be the column of the events' times, as in 'date ~ 1'")
    moments, variables = main.response_variables[0], (name for own in formulas.values() for name in own.variables)
    found = read_log(
        data, Log(moments, tuple(dict.fromkeys([*variables, *options.factor_names])), options.roles, until, time_unit)
    )
    selection, learnt = as_rows(model, found, SLOTS), {name: own.learn(found.units) for name, own in formulas.items()}
    findings, notes = _findings(model, found, selection, options.fixed)
    batch = selection, {name: matrix[selection.positions] for name, (_, matrix) in learnt.items()}
    source = Source(
        moments,
        {name: design for name, (design, _) in learnt.items()},
        lambda: iter([batch]),
        len(selection),
        data=found.units,
        notes=found.notes + notes,
        roles={"until": AN_ARRAY if found.until is None else found.until},
        findings=findings,
    )
    options = replace(options, model=replace(model, time_zone=found.time_zone))
    return estimate(source, options, options.designs | {"rate": formula})
