"""`jwc fit` and `jwc compare`."""

import json
import math
import os
import re
import sys
from argparse import Namespace
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jwc
from jwc._formulas import required_names
from jwc._formulas.random_terms import split_effects
from jwc._formulas.terms import split
from jwc._progress import progress_bar
from jwc._results.report import Report, number
from jwc._results.saving import save

from . import means, readings
from .files import Habits, Reading, Use, write_csv
from .tables import end_of_log, names_among, number_or_name, read_columns

_FORMULAS = ("shape", "r", "inflation", "hurdle", "membership")
_NUMBERS = ("time", "weights", "offset", "censored", "age")
_OTHERS = (
    "groups",
    "pairs",
    "window_start",
    "time_unit",
    "min_count",
    "max_count",
    "batch_rows",
    "stationary",
    "method",
    "weight_type",
    "absorb",
    "cluster",
    "engine",
    "debias",
    "nodes",
    "small_sample",
)
_NOT_OF_LOGS = {
    "its events have their own times, so it has no windows": ("time", "window_start"),
    "each unit's process starts at its first event, or at --start": ("age", "stationary"),
    "it has gaps, and no counts": ("inflation", "hurdle", "censored", "min_count", "max_count", "method", "pairs"),
    "only the rate takes a formula": ("shape", "r"),
    "its factors are terms of the formula, or random effects": ("absorb", "debias"),
    "its weights are frequencies": ("weight_type",),
    "it is read whole, to put each unit's events in order": ("batch_rows",),
}
_AS_IF_ABSENT = {"method": "table", "weight_type": "frequency"}
_EVERY_COLUMN = re.compile(r"(?<![\w.)\]`'\"])\.(?![\w.])")
_LARGE_FILE = 2**28


def _is_large_parquet(path: Path) -> bool:
    files = list(path.rglob("*.parquet")) if path.is_dir() else [path] if path.suffix == ".parquet" else []
    return sum(file.stat().st_size for file in files) > _LARGE_FILE


def _settings(options: Namespace) -> dict[str, Any]:
    """The arguments of `jwc.fit`."""
    settings = {key: getattr(options, key) for key in (*_FORMULAS, *_NUMBERS, *_OTHERS)}
    settings |= {key: number_or_name(settings[key]) for key in ("censored", "age")}
    settings |= {key: getattr(options, key) for key in ("classes", "shared") if getattr(options, key)}
    cov_type = "robust" if options.robust and not options.cluster else None
    return settings | {"fixed": dict(options.fixed or ()), "cov_type": cov_type}


def _table(options: Namespace, settings: dict[str, Any], habits: Habits, log: dict | None = None) -> pd.DataFrame:
    """The columns that the model uses. With the settings of a `log`, the response is the time of an event."""
    rate, effects, slopes = split_effects(options.formula)
    formulas = [formula for formula in (rate, slopes, *(settings[key] for key in _FORMULAS)) if formula is not None]
    response, numbers = required_names(f"~ {split(rate)[0] or 1}"), names_among(settings[key] for key in _NUMBERS)
    moments = names_among([options.window_start] if log is None else [*response, log["until"], log["start"]])
    numbers += response if log is None else names_among([log["event"]])
    hidden = [*(options.absorb or ()), *(vars(options).get("by") or ()), *chain(*(factor for factor, *_ in effects))]
    labels = [*names_among([options.groups, options.pairs]), *hidden, *(options.cluster or ())]
    uses, factors = readings.for_fit(formulas, labels, hidden if log is None else [*labels, *moments], numbers)
    uses = dict.fromkeys(moments, Reading(Use.MOMENT)) | uses
    names = [*(name for formula in formulas for name in required_names(formula)), *numbers, *labels, *moments]
    everything = any(map(_EVERY_COLUMN.search, formulas))
    return read_columns(
        options.file, options, names, uses, factors=factors, everything=everything, numbers=numbers, habits=habits
    )


def _is_log(options: Namespace) -> bool:
    return any(own is not None for own in (options.until, options.start, options.event))


def _data_and_settings(options: Namespace, habits: Habits) -> tuple[Any, dict[str, Any]]:
    if _is_log(options):
        return _log_and_settings(options, habits)
    for name in (name for name in ("dropout", "trend", "resolution") if getattr(options, name)):
        raise ValueError(f"--{name} is for a log of events: give --until, for the end of the record, or --event")
    settings = _settings(options)
    if options.batch_rows or _is_large_parquet(Path(options.file)):
        if options.factor:
            raise ValueError("--factor does not apply to data read in batches: write C(column) in the formula")
        return options.file, settings
    return _table(options, settings, habits), settings


def _log_and_settings(options: Namespace, habits: Habits) -> tuple[pd.DataFrame, dict[str, Any]]:
    """For `jwc.fit_events`."""
    for reason, keys in _NOT_OF_LOGS.items():
        for key in keys:
            if (value := getattr(options, key)) and value != _AS_IF_ABSENT.get(key):
                raise ValueError(f"--{key.replace('_', '-')} does not apply to a log of events (--until): {reason}")
    if not options.groups:
        flag = "--until" if options.until is not None else "--event" if options.event else "--start"
        raise ValueError(f"{flag} makes the file a log of events, which needs --groups for the unit of each event")
    if options.until is None and options.event is None:
        raise ValueError("a log needs --until, for the end of the record, or --event, if a last row ends each unit's")
    settings = _settings(options)
    own = {key: value for key, value in settings.items() if key not in chain(*_NOT_OF_LOGS.values())}
    log = {"until": end_of_log(options.until), "start": end_of_log(options.start, "--start"), "event": options.event}
    log |= {"dropout": options.dropout, "trend": options.trend, "resolution": number_or_name(options.resolution)}
    return _table(options, settings, habits, log), own | log


def _plain(value: Any) -> Any:
    """For strict JSON, in which a missing or infinite number is null."""
    if isinstance(value, dict | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _described(result: "jwc.Fit") -> dict[str, Any]:
    names = "family nobs n_dropped llf aic bic converged boundary aliased cov_type weight_type params bse effects"
    described = {name: getattr(result, name) for name in names.split()} | {"status": result.status.name}
    if len(result.shares) > 1:
        described["shares"] = result.shares
    if result.random_effects:
        described["random_effects"] = {name: table.to_dict() for name, table in result.random_effects.items()}
    return described


def _fit_by(options: Namespace) -> bool:
    of_logs = "until", "start", "event", "resolution", "trend", "dropout"
    for name in ("save", *of_logs, "batch_rows", "bootstrap", "wald", "lr_test", "ratios", "means", "contrasts"):
        if getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} is for one model, and --by fits one for each group")
    settings = {key: value for key, value in _settings(options).items() if key != "batch_rows"}
    fits = jwc.fit_by(options.formula, _table(options, settings, Habits()), options.family, by=options.by, **settings)
    table = fits.to_frame().reset_index(allow_duplicates=True)
    if options.json:
        labels = table.iloc[:, : len(options.by)].to_dict("records")
        names = "params", "bse", "nobs", "llf", "aic", "converged", "boundary", "reason"
        rows = [{"group": own} | {name: getattr(fits, name).iloc[i] for name in names} for i, own in enumerate(labels)]
        print(json.dumps(_plain({"groups": rows}), indent=2, default=str))
    else:
        write_csv(table, sys.stdout)
    return bool(fits.converged.all())


def fit(options: Namespace) -> bool:
    if (options.parametric or options.bootstrap_method) and not options.bootstrap:
        raise ValueError(f"{'--parametric' if options.parametric else '--bootstrap-method'} goes with --bootstrap N")
    means.check_flags(options)
    if options.by:
        return _fit_by(options)
    smaller = options.lr_test and jwc.load(options.lr_test)
    if options.save:
        target = Path(options.save)
        if target.is_dir() or not target.parent.is_dir():
            raise ValueError(f"cannot save to {target}: it must be a file in a folder that exists")
        if target.exists() and os.path.exists(options.file) and target.samefile(options.file):
            raise ValueError(f"cannot save to {target}: that is the data file")
    is_log, habits = _is_log(options), Habits()
    data, settings = _data_and_settings(options, habits)
    with progress_bar("Fitting", None):
        result = (jwc.fit_events if is_log else jwc.fit)(options.formula, data, options.family, **settings)
    described, reports = _described(result), list[Any]([result.summary()])
    try:
        if options.save:
            record = result._record
            save(replace(record, recipe=replace(record.recipe, notation=habits.shown)), options.save)
        if options.ratios:
            described["ratios"] = result.ratios().to_dict()
            reports.append(Report("Ratios, with 95% intervals", (result.ratios().map(number),)))
        for name, argument in [
            *(("wald_test", text) for text in options.wald),
            *([("lr_test", smaller)] if smaller else []),
        ]:
            test = getattr(result, name)(argument)
            subject = (
                f"Wald test of {argument}"
                if name == "wald_test"
                else f"Likelihood-ratio test against {options.lr_test}"
            )
            described.setdefault("tests", []).append({"test": subject} | test._asdict())
            reports.append(Report(f"{subject}: {test!r}", ()))
        for name, report, rows in means.tables(result, options):
            described[name] = rows
            reports.append(report)
        if options.bootstrap and result.converged:
            boot = result.bootstrap(
                options.bootstrap, options.seed, method="parametric" if options.parametric else options.bootstrap_method
            )
            ends = boot.conf_int()
            described["bootstrap"] = {
                "method": boot.method,
                "replicates": options.bootstrap,
                "converged": boot.converged.sum(),
            }
            described["bootstrap"] |= {"bse": boot.bse, "lower": ends[0], "upper": ends[1]}
            reports.append(boot.summary())
    finally:
        # A fit is not lost because what follows it fails.
        print(json.dumps(_plain(described), indent=2, default=str) if options.json else "\n\n".join(map(str, reports)))
    return result.converged


def compare(options: Namespace) -> bool:
    data, settings = _data_and_settings(options, Habits())
    table = jwc.compare(options.formula, data, options.family, **settings)
    described = {"families": [_described(table.fits[name]) for name in table.index]}
    described |= {"tests": table.tests.to_dict("records"), "verdict": table.verdict}  # type: ignore[dict-item]
    if table.vuong:
        described["vuong"] = {"families": list(table.vuong[:2])} | table.vuong[2]._asdict()  # type: ignore[assignment]
    print(json.dumps(_plain(described), indent=2) if options.json else table)
    return bool(table["converged"].all())
