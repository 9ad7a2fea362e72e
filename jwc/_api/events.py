"""`fit_events`"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jwc._checks import require_choice, warn
from jwc._data.event_log import Histories, Log, read_log
from jwc._data.inputs import Selection
from jwc._data.log_rows import as_rows, digest_of_log
from jwc._data.log_times import Timing, checked_resolution
from jwc._data.sources import Source
from jwc._data.table_source import parsed
from jwc._data.times import TIME_UNITS
from jwc._families.gap_laws import GapLaw
from jwc._families.model import Model
from jwc._files import open_dataset
from jwc._formulas import column_names
from jwc._results import log_checks
from jwc._results.record import AN_ARRAY

from .arguments import options_of
from .estimate import estimate
from .fit import Fit, entry_point
from .fitting import CovType, defaults

_CLEAR = 6.0  # standard errors of 1/r, beyond which a frailty needs no likelihood-ratio test


def _findings(model: Model, found: Histories, selection: Selection, fixed: Collection[str]) -> tuple[dict, list[str]]:
    """What the gaps show that the model would mistake for a shape, and a note on it."""
    weight = np.zeros(len(found.table))
    weight[selection.positions] = selection.columns["weight"]
    whole, weight = found.stretches.joined(), weight[found.stretches.first]
    every_gap = whole.pieces()
    gaps = every_gap if weight.all() else every_gap[np.repeat(weight > 0, whole.sizes)]
    if not len(gaps):
        lacking = "an event after its start" if "start" in found.remembered else "a second event"
        raise ValueError(f"no unit has {lacking} by until, so there is no gap to fit")
    step = log_checks.coarse_step(gaps) if model.resolution is None else None
    notes = [] if step is None else [log_checks.grid_note(step, gaps.mean(), model.time_unit)]
    if notes and any(parameter.name not in fixed for parameter in model.base.gap_parameters):
        warn(notes[0])
    # Covariates that change can make events come faster, too.
    is_testable = model.trend is None and not found.has_changes
    z = log_checks.trend_statistic(every_gap, whole.sizes, weight) if is_testable else None
    return {"trend_statistic": z, "time_step": step}, notes


def _with_frailty_tested(result: Fit, fit_with: Callable[[dict[str, float]], Fit]) -> Fit:
    """For the summary of a fit with a trend, which says whether rates differ."""
    record = result._record
    if "r" not in record.index or "r" in record.fixed or not record.converged:
        return result
    z = 0.0 if "r" in record.boundary else float(record.params["r"] / record.bse["r"])
    if record.cov_type == "nonrobust" and 0 < z < _CLEAR and (without := fit_with({"r": np.inf})).converged:
        z = max(2 * (record.llf - without.llf), 0) ** 0.5
    return Fit(replace(result._fitted, record=replace(record, frailty_statistic=z if np.isfinite(z) else None)))


@entry_point
def fit_events(
    formula: str,
    data: Any,
    family: str | GapLaw = "weibull-gamma",
    *,
    groups: Any,
    until: Any = None,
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
    start: Any = None,
    event: Any = None,
    resolution: Any = None,
    trend: Literal["power"] | None = None,
) -> Fit:
    """Fit a renewal process to a log that has a row for each event, or for each spell.

    A row ends a spell, which opens at the later of its `start` and the unit's previous row. A unit's first spell opens
    a fresh gap. With no `start`, its first row starts its process. Events of one unit at one time count once.

    Args:
        formula: Such as "date ~ channel". Its left side is the column of the rows' times: dates or numbers.
        data: The log, in any order.
        family: As in `fit`. A frailty is the unit's.
        groups: The unit of each row. Weights and clusters belong to the unit.
        until: When the record ends: a date, a number, or a column with each unit's own. Later events are left out.
            A period, such as a quarter, stands for its end. With `event` it is not needed.
        time_unit: For dates, the unit of the rate and of forecasts: "Y", "Q", "M", "W", "D", "h", "min", "s" or "ms".
        dropout: A beta chance of leaving for good after each repeat event ("bg"), or after the first too ("mbg").
        nodes, classes, membership, shared: As in `fit`. A unit has one class, and one level of any random effects.
        start: When a unit or a spell starts: a date, a number, or a column.
        event: A column that is 1 or true where a row is an event, and 0 or false where it only ends a spell. Covariates
            and the offset may then change from one spell to the next.
        resolution: The step to which times are rounded: a number in the unit of time, or for dates such as "D".
        trend: With "power", the process runs on t^trend, where t is the time since the unit's start.
    """
    if dropout is not None:
        require_choice("dropout", dropout, ("bg", "mbg"))
    if time_unit is not None:
        require_choice("time_unit", time_unit, TIME_UNITS)
    if trend is not None:
        require_choice("trend", trend, ("power",))
    if groups is None or (until is None and event is None):
        raise ValueError(
            "a log needs groups=, for the unit of each event, and until=, for the end of the record. If a last row "
            "ends each unit's record, name the column of statuses with event="
        )
    timing = Timing(time_unit, resolution=checked_resolution(resolution, time_unit))
    given = {"family": family, "weights": weights, "offset": offset, "fixed": fixed, "cov_type": cov_type}
    given |= {"cluster": cluster, "small_sample": small_sample, "devices": devices, "engine": engine}
    given |= {"nodes": nodes, "classes": classes, "membership": membership, "shared": shared}
    options = options_of(formula, defaults() | given)
    model = replace(options.model, units="groups", events=True, dropout=dropout, time_unit=time_unit)
    model = replace(model, trend=trend, resolution=timing.step)
    options = replace(options, model=model, roles=replace(options.roles, unit=groups))
    if (dataset := open_dataset(data)) is not None:
        data = dataset.whole(dataset.names)
    sources = *options.roles.names(), *options.factor_names, until, start, event
    hidden = [name for name in sources if isinstance(name, str)]
    formulas = parsed(options.designs, column_names(data), hidden)
    main = formulas["rate"]
    if len(main.response_variables) != 1 or str(main.response).strip("`") != main.response_variables[0]:
        raise ValueError(f"the left side of {formula!r} must be the column of the events' times, as in 'date ~ 1'")
    moments, variables = main.response_variables[0], (name for own in formulas.values() for name in own.variables)
    columns = moments, tuple(dict.fromkeys(variables)), tuple(options.factor_names)
    found = read_log(data, Log(*columns, options.roles, timing, until, start, event))
    selection, learnt = as_rows(model, found), {name: own.learn(found.table) for name, own in formulas.items()}
    findings, notes = _findings(model, found, selection, options.fixed)
    batch = selection, {name: matrix[selection.positions] for name, (_, matrix) in learnt.items()}
    roles = {"until": None} | {role: AN_ARRAY if own is None else own for role, own in found.remembered.items()}
    roles |= {"event": event if event is None or isinstance(event, str) else AN_ARRAY, "start_in": found.start_in}
    source = Source(
        moments,
        {name: design for name, (design, _) in learnt.items()},
        lambda: iter([batch]),
        len(selection),
        data=found.table,
        notes=found.notes + notes,
        roles=roles | {"resolution": timing.resolution, "origin": found.timing.origin},
        findings=findings | {"digest": digest_of_log(selection, found.stretches, event is not None)},
    )
    options = replace(options, model=replace(model, time_zone=found.timing.time_zone))
    written = options.designs | {"rate": formula}

    def fit_with(held: dict[str, float]) -> Fit:
        return estimate(source, replace(options, fixed={**options.fixed, **held}), written, warn=lambda _: None)

    result = estimate(source, options, written)
    return _with_frailty_tested(result, fit_with) if trend else result
