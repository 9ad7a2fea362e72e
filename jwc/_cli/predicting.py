"""`jwc predict`: a table for the rows of a file, or for the units that those rows describe."""

import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

import jwc
from jwc._api import histories, logs
from jwc._formulas.messages import shown
from jwc._programs.host import on_the_host
from jwc._progress import progress_bar
from jwc._results.record import ROLES, Recipe, Record

from . import readings
from .files import Habits, Reading, Use, write_csv
from .tables import end_of_log, names_among, number_or_name, read_columns

_OF_LOGS = "holdout", "residuals", "simulate"


def _time(options: Namespace) -> float | str | None:
    return math.inf if options.time == "inf" and options.discount else number_or_name(options.time)


def _refuse_clashes(options: Namespace, recipe: Recipe) -> None:
    which, model, history = options.which, recipe.model, options.history
    window = options.time or options.offset or options.age
    is_forecast = model.events and which not in ("posterior", "loglike", *_OF_LOGS)
    asks_more = options.horizons or options.discount is not None or options.total
    rules = {
        f"--which {which} is for a model of a log of events": which in _OF_LOGS and not model.events,
        f"--which {which} reads FILE as the log, and takes no --time, --offset, --age, --interval or --history": (
            which in _OF_LOGS and (window or options.interval or history)
        ),
        "--horizons, --discount and --total are for forecasts from a log of events": asks_more and not is_forecast,
        "--keep goes with neither --total, --which residuals nor --which simulate": (
            options.keep and (options.total or which in ("residuals", "simulate"))
        ),
        "--interval goes with neither --which joint, --which loglike nor --history": (
            options.interval and which != "count" and (which in ("joint", "loglike") or history)
        ),
        "--which loglike reads the fit's own columns, and takes no --time, --offset or --history": (
            which == "loglike" and (options.time or options.offset or history)
        ),
        "--which loglike reads the fit's own columns, and takes no --age": which == "loglike" and options.age,
        "--which joint prints one grid for each pair, and takes neither --keep nor --history": (
            which == "joint" and (options.keep or history)
        ),
        "--which joint reads the fit's own column of ages, and takes no --age": which == "joint" and options.age,
        "--which joint needs a fit with --pairs": which == "joint" and model.events,
        "--which posterior reads FILE as the history, and takes no --time, --offset, --age, --interval or --history": (
            which == "posterior" and (window or options.interval or history)
        ),
        "--which posterior is not for random effects: jwc fit --json prints each level's, as random_effects": (
            which == "posterior" and model.effects
        ),
        "--until is for a model of a log of events, and this one is of counts": options.until and not model.events,
        "a forecast from a log of events needs --time, the length of the future": (
            is_forecast and not (options.time or options.horizons)
        ),
        "a log shows the time since each unit's last event, so its forecast takes no --age": (
            is_forecast and options.age
        ),
        "a forecast from a log of events has no --interval: --which count gives the range of each count": (
            is_forecast and options.interval and which != "count"
        ),
        "for --offset, or a column of --time, give a row for each unit as FILE, and the log as --history": (
            is_forecast and not history and (options.offset or isinstance(_time(options), str))
        ),
    }
    for reason in (reason for reason, holds in rules.items() if holds):
        raise ValueError(reason)


class _Files:
    """Reads a command's files as the model holds their columns."""

    def __init__(self, options: Namespace, record: Record, given: dict[str, Any]) -> None:
        self.options, self.recipe, self.given = options, (recipe := record.recipe), given
        roles, is_log = recipe.roles, recipe.model.events
        self.until, self.end = end_of_log(options.until), end_of_log(options.until or roles.get("until"))
        self.labels = names_among([roles["unit"], *chain(*recipe.model.factors)])
        self.numbers = [*given.values(), *(roles[role] for role in ("time", "offset", "censored", "age"))]
        self.numbers += [] if is_log else [recipe.response]
        self.numbers += [roles.get("event")]
        self.start = roles["start"] if roles.get("start_in", "call") != "call" else None
        moments = names_among([recipe.response, self.end, self.start] if is_log else [roles["window_start"]])
        self.uses = dict.fromkeys(moments, Reading(Use.MOMENT)) | readings.for_model(record)
        # The labels that the model does not hold in some other part.
        self.free = [name for name in self.labels if name not in (*self.uses, *recipe.variables, *self.numbers)]
        # A pipe can be read only once.
        self.content = None
        if options.keep and options.file == "-":
            self.content = sys.stdin.buffer.read()
        elif options.keep and not (os.path.isfile(options.file) or os.path.isdir(options.file)):
            self.content = Path(options.file).read_bytes()

    def _read(self, path: str, names: Iterable[Any], labels: dict[str, Reading], optional: Any = ()) -> pd.DataFrame:
        return read_columns(
            path,
            self.options,
            [*self.recipe.variables, *self.recipe.absorb, *names_among(names)],
            self.uses | labels,
            optional=names_among(optional),
            numbers=self.numbers,
            content=self.content if path == self.options.file else None,
            habits=Habits(self.recipe.notation),
        )

    def observed(self, path: str, use: Use = Use.COPY) -> pd.DataFrame:
        """Rows with their counts, or events."""
        names = [self.recipe.response, *(self.recipe.roles[role] for role in ROLES), *self.labels, self.end]
        names += [self.start, self.recipe.roles.get("event")]
        if self.options.which == "holdout":  # which also reads the log as far as the fit's went
            names.append(end_of_log(self.recipe.roles["until"]))
        return self._read(path, names, dict.fromkeys(self.free, Reading(use)))

    def new(self, history: pd.DataFrame | None) -> pd.DataFrame:
        """The rows to predict."""
        roles, optional = self.recipe.roles, []
        sources = {role: roles[role] if value is None else value for role, value in self.given.items()}
        if self.recipe.model.sequence:
            # With these, a row has its place in its unit's process. A history tells the age.
            optional = [roles["unit"], roles["window_start"]]
            optional += [sources.pop("age")] if history is not None and self.given["age"] is None else []
        names = [*sources.values(), *(self.labels if history is not None or self.options.which == "joint" else ())]
        if history is None:
            return self._read(self.options.file, names, dict.fromkeys(self.free, Reading(Use.LABEL)), optional)
        # The history's labels stand in for those that the model does not hold.
        labels = {name: readings.among(history[name].dropna().unique()) for name in self.free}
        return self._read(self.options.file, names, labels, optional)

    def kept(self) -> pd.DataFrame:
        options = self.options
        as_written = dict.fromkeys(options.keep, Reading(Use.COPY))
        read = read_columns(options.file, options, options.keep, as_written, numbers=self.numbers, content=self.content)
        return read[options.keep]


def _counts(options: Namespace) -> range | None:
    return None if options.max_count is None else range(options.max_count + 1)


def _forecast(model: "jwc.Fit", files: _Files, data: Any, history: pd.DataFrame, **given: Any) -> pd.DataFrame:
    options = files.options
    asked = {"history": history, "until": files.until, "counts": _counts(options), "q": options.q}
    asked |= {"horizons": options.horizons, "discount": options.discount, "total": options.total}
    table = pd.DataFrame(model.forecast(data, options.which, **asked, **given))
    if table.columns.nlevels > 1:
        table.columns = [f"{name} {horizon:g}" for horizon, name in table.columns]
    return table


def _of_rows(model: "jwc.Fit", files: _Files) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns to copy, and the predictions."""
    options, recipe, given = files.options, files.recipe, files.given
    which, counts = options.which, _counts(options)
    history = files.observed(options.history) if options.history else None
    data: Any
    frame = data = files.observed(options.file, Use.LABEL) if which in ("loglike", "posterior") else files.new(history)
    copied = files.kept() if options.keep else None
    if not recipe.formulas:  # a fit of matrices
        given = {role: frame[value] if isinstance(value, str) else value for role, value in given.items()}
        data = {
            name: frame[list(design.variables)].set_axis(design.columns, axis=1)
            for name, design in recipe.designs.items()
        } | {name: frame[name] for name in recipe.absorb}
    with progress_bar("Predicting", None):
        if which == "joint":
            table = model.predict_joint(data, options.max_count, time=given["time"], offset=given["offset"])
            table = table.reset_index()
        elif which == "loglike":
            table = pd.DataFrame(model.loglikeobs(data))
        elif which == "posterior":
            table = model.posterior(data).reindex(frame.index)
        elif history is not None:
            table = _forecast(model, files, data, history, **given)
        elif options.interval or which == "count":
            table = model.predict_interval(data, which, counts=counts, q=options.q, **given).rename(
                columns={"estimate": "mean" if which == "count" else which}
            )
            table = table.reset_index(level=1) if table.index.nlevels > 1 else table
        else:
            table = pd.DataFrame(model.predict(data, which, counts=counts, q=options.q, **given))
    return table[[]] if copied is None else copied.loc[table.index], table


def _of_units(model: "jwc.Fit", files: _Files) -> tuple[pd.DataFrame, pd.DataFrame]:
    """As `_of_rows`, where the file is the units' history. The first column to copy is their label."""
    options, unit = files.options, files.recipe.roles["unit"]
    history = files.observed(options.file)
    copied = files.kept() if options.keep else history[[]]
    with progress_bar("Predicting", None):
        if options.which == "posterior":
            table = model.posterior(history, until=files.until)
        elif options.which == "loglike":
            table = pd.DataFrame(model.loglikeobs(history, until=files.until))
        elif options.which == "holdout":
            table = model.holdout(history, files.until)
        elif options.which == "simulate":
            return pd.DataFrame(), model.simulate(history, seed=options.seed, until=files.until)
        elif options.which == "residuals":
            with on_the_host():
                own = histories.history_of(model._fitted, history, "residuals", files.until)
                return pd.DataFrame(), logs.residuals(model._record, own, "quantile", options.seed).reset_index()
        else:
            table = _forecast(model, files, None, history, time=files.given["time"])
    if options.total:
        return pd.DataFrame(), table
    kept = {unit: table.index.to_series()}
    for name in (name for name in options.keep if name != unit):
        values = copied.loc[:, ~copied.columns.duplicated()][name].groupby(history[unit], observed=True)
        if (several := values.nunique() > 1).any():
            raise ValueError(
                f"--keep {name} needs one value for each unit, since each is one row of the output, but "
                f"{shown(several.idxmax())} has several"
            )
        kept[name] = values.first().reindex(table.index)
    return pd.DataFrame(kept), table


def predict(options: Namespace) -> bool:
    model = jwc.load(options.model)
    recipe = model._record.recipe
    _refuse_clashes(options, recipe)
    given = {role: number_or_name(getattr(options, role)) for role in ("offset", "age")} | {"time": _time(options)}
    by_unit = not options.history if recipe.model.events else options.which == "posterior" and recipe.model.units
    kept, table = (_of_units if by_unit else _of_rows)(model, _Files(options, model._record, given))
    write_csv(
        pd.concat([kept.reset_index(drop=True), table.reset_index(drop=True).rename(columns=str)], axis=1), sys.stdout
    )
    return model.converged
