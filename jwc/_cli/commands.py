"""Each command prints its result, and returns whether its fits converged."""

import json
import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jwc
from jwc._cli.files import Reading, Use, match_name, read_table, write_csv
from jwc._formulas import required_names
from jwc._formulas.messages import unknown
from jwc._formulas.terms import split
from jwc._progress import progress_bar
from jwc._results.record import Record
from jwc._results.report import Report, number

from . import readings
from .demo import run_demo

_FORMULAS = ("shape", "r", "inflation", "hurdle")
_COLUMNS = ("time", "weights", "offset", "groups", "pairs")
_OTHERS = (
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
)
_EVERY_COLUMN = re.compile(r"(?<![\w.)\]`'\"])\.(?![\w.])")
_LARGE_FILE = 2**28


def _read(
    path: str,
    options: Namespace,
    names: Iterable[str],
    uses: Mapping[str, Reading],
    *,
    factors: Iterable[str] = (),
    everything: bool = False,
    numbers: Iterable[Any] = (),
    content: bytes | None = None,
) -> pd.DataFrame:
    """The columns that `names` match, spelt as in `names`. Those among `numbers` keep their codes, not their labels."""
    spelling = {}

    def columns(header: list[str]) -> list[str]:
        for name in names:
            found = match_name(name, header)
            if found is None:
                raise unknown(name, header)
            spelling[name] = found
        return header if everything else list(dict.fromkeys(spelling.values())) or header[:1]

    settings = {key: getattr(options, key) for key in ("encoding", "delimiter", "decimal", "sheet")}
    try:
        frame = read_table(
            path if content is None else content,
            readings=uses,
            columns=columns,
            factors=[*options.factor, *factors],
            numbers=[x for x in numbers if isinstance(x, str)],
            **settings,
        )
    except ValueError as error:
        raise ValueError(f"{'standard input' if path == '-' else path}: {error}") from None
    first = {found: name for name, found in reversed(spelling.items())}
    return frame.rename(columns=first).assign(**{n: frame[found] for n, found in spelling.items() if first[found] != n})


def _number_or_name(text: str | None) -> float | str | None:
    return float(text) if text is not None and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text


def _is_large_parquet(path: Path) -> bool:
    files = list(path.rglob("*.parquet")) if path.is_dir() else [path] if path.suffix == ".parquet" else []
    return sum(file.stat().st_size for file in files) > _LARGE_FILE


def _data_and_settings(options: Namespace) -> tuple[Any, dict[str, Any]]:
    settings = {key: getattr(options, key) for key in (*_FORMULAS, *_COLUMNS, *_OTHERS)}
    settings["fixed"], settings["cov_type"] = (
        dict(options.fixed or ()),
        "robust" if options.robust and not options.cluster else None,
    )
    settings["censored"] = _number_or_name(options.censored)
    if options.batch_rows or _is_large_parquet(Path(options.file)):
        if options.factor:
            raise ValueError("--factor does not apply to data read in batches: write C(column) in the formula")
        return options.file, settings
    formulas = [options.formula, *(settings[key] for key in _FORMULAS if settings[key] is not None)]
    names = [name for formula in formulas for name in required_names(formula)]
    names += [
        name
        for name in (
            *(settings[key] for key in (*_COLUMNS, "censored")),
            *(options.absorb or ()),
            *(options.cluster or ()),
        )
        if isinstance(name, str)
    ]
    numbers = [
        *required_names(f"~ {split(options.formula)[0] or 1}"),
        *(settings[key] for key in ("time", "weights", "offset", "censored")),
    ]
    absorbed = options.absorb or []
    labels = [name for name in (options.groups, options.pairs, *absorbed, *(options.cluster or ())) if name]
    uses, factors = readings.for_fit(formulas, labels, absorbed, numbers)
    everything = any(map(_EVERY_COLUMN.search, formulas))
    return _read(options.file, options, names, uses, factors=factors, everything=everything, numbers=numbers), settings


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
    return {name: getattr(result, name) for name in names.split()} | {"status": result.status.name}


def demo(options: Namespace) -> bool:
    return run_demo(options.bootstrap)


def fit(options: Namespace) -> bool:
    if (options.parametric or options.bootstrap_method) and not options.bootstrap:
        raise ValueError(f"{'--parametric' if options.parametric else '--bootstrap-method'} goes with --bootstrap N")
    smaller = options.lr_test and jwc.load(options.lr_test)
    if options.save:
        target = Path(options.save)
        if target.is_dir() or not target.parent.is_dir():
            raise ValueError(f"cannot save to {target}: it must be a file in a folder that exists")
        if target.exists() and os.path.exists(options.file) and target.samefile(options.file):
            raise ValueError(f"cannot save to {target}: that is the data file")
    data, settings = _data_and_settings(options)
    with progress_bar("Fitting", None):
        result = jwc.fit(options.formula, data, options.family, **settings)
    described, reports = _described(result), list[Any]([result.summary()])
    try:
        if options.save:
            result.save(options.save)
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
        print(json.dumps(_plain(described), indent=2) if options.json else "\n\n".join(map(str, reports)))
    return result.converged


def compare(options: Namespace) -> bool:
    data, settings = _data_and_settings(options)
    table = jwc.compare(options.formula, data, options.family, **settings)
    described = {"families": [_described(table.fits[name]) for name in table.index]}
    described |= {"tests": table.tests.to_dict("records"), "verdict": table.verdict}  # type: ignore[dict-item]
    if table.vuong:
        described["vuong"] = {"families": list(table.vuong[:2])} | table.vuong[2]._asdict()  # type: ignore[assignment]
    print(json.dumps(_plain(described), indent=2) if options.json else table)
    return bool(table["converged"].all())


def _new_tables(options: Namespace, record: Record, given: dict[str, Any]) -> tuple[pd.DataFrame, Any, Any]:
    """The rows to predict; and their history and the columns to keep, if those are asked for."""
    recipe, which = record.recipe, options.which
    sources = [recipe.roles[role] if value is None else value for role, value in given.items()]
    sources += [recipe.roles["unit"]] if which == "joint" or options.history else []
    sources += [*recipe.absorb, *([recipe.response, *recipe.roles.values()] if which == "loglike" else [])]
    numbers = [recipe.response, *given.values(), *(recipe.roles[role] for role in ("time", "offset", "censored"))]
    uses, unit = readings.for_model(record), recipe.roles["unit"]
    # A pipe can be read only once.
    content = None
    if options.keep and options.file == "-":
        content = sys.stdin.buffer.read()
    elif options.keep and not (os.path.isfile(options.file) or os.path.isdir(options.file)):
        content = Path(options.file).read_bytes()

    def read(path: str, others: Iterable[Any], content: bytes | None = None) -> pd.DataFrame:
        names = [*recipe.variables, *(name for name in others if isinstance(name, str))]
        return _read(path, options, names, uses, numbers=numbers, content=content)

    # A model does not hold its groups' labels, so those of the history stand in for them.
    is_free = isinstance(unit, str) and unit not in (*uses, *recipe.variables, *numbers)
    if is_free:
        uses[unit] = Reading(Use.COPY if options.history else Use.LABEL)
    history = copied = None
    if options.history:
        history = read(options.history, [recipe.response, *recipe.absorb, *recipe.roles.values()])
        if is_free:
            uses[unit] = readings.among(history[unit].dropna().unique())
    frame = read(options.file, sources, content)
    if options.keep:
        as_written = dict.fromkeys(options.keep, Reading(Use.COPY))
        copied = _read(options.file, options, options.keep, as_written, numbers=numbers, content=content)
    return frame, history, copied


def predict(options: Namespace) -> bool:
    model = jwc.load(options.model)
    recipe, which = model._record.recipe, options.which
    if options.interval and which != "count" and (which in ("joint", "loglike") or options.history):
        raise ValueError("--interval goes with neither --which joint, --which loglike nor --history")
    if which == "loglike" and (options.time or options.offset or options.history):
        raise ValueError("--which loglike reads the fit's own columns, and takes no --time, --offset or --history")
    if which == "joint" and (options.keep or options.history):
        raise ValueError("--which joint prints one grid for each pair, and takes neither --keep nor --history")
    given: dict[str, Any] = {role: _number_or_name(getattr(options, role)) for role in ("time", "offset")}
    frame, history, copied = _new_tables(options, model._record, given)
    data = frame
    if not recipe.formulas:  # a fit of matrices
        given = {role: frame[value] if isinstance(value, str) else value for role, value in given.items()}
        data = {
            name: frame[list(design.variables)].set_axis(design.columns, axis=1)
            for name, design in recipe.designs.items()
        } | {name: frame[name] for name in recipe.absorb}
    counts = None if options.max_count is None else range(options.max_count + 1)
    with progress_bar("Predicting", None):
        if which == "joint":
            table = model.predict_joint(data, options.max_count, **given).reset_index()
        elif which == "loglike":
            table = pd.DataFrame(model.loglikeobs(data))
        elif options.history:
            table = pd.DataFrame(model.forecast(data, which, history=history, counts=counts, **given))
        elif options.interval or which == "count":
            table = model.predict_interval(data, which, counts=counts, q=options.q, **given).rename(
                columns={"estimate": "mean" if which == "count" else which}
            )
            table = table.reset_index(level=1) if table.index.nlevels > 1 else table
        else:
            table = pd.DataFrame(model.predict(data, which, counts=counts, q=options.q, **given))
    kept = copied.loc[table.index, options.keep] if options.keep else table[[]]
    write_csv(
        pd.concat([kept.reset_index(drop=True), table.reset_index(drop=True).rename(columns=str)], axis=1), sys.stdout
    )
    return model.converged
