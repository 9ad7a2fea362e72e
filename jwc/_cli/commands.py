"""Each command prints its result, and returns whether its fits converged."""

import json
import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jwc
from jwc._files import match_name, read_table, write_csv
from jwc._formulas import required_names
from jwc._formulas.messages import unknown
from jwc._progress import progress_bar

from .demo import run_demo

_FORMULAS = ("shape", "r", "inflation", "hurdle")
_COLUMNS = ("time", "weights", "offset", "groups", "pairs")
_EVERY_COLUMN = re.compile(r"(?<![\w.)\]`'\"])\.(?![\w.])")
_LARGE_FILE = 2**28


def _read(
    path: str, options: Namespace, names: Iterable[str], factors: Iterable[str] = (), everything: bool = False
) -> pd.DataFrame:
    """The columns that `names` match, spelt as in `names`."""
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
        frame = read_table(path, columns=columns, factors=[*options.factor, *factors], **settings)
    except ValueError as error:
        raise ValueError(f"{'standard input' if path == '-' else path}: {error}") from None
    first = {found: name for name, found in reversed(spelling.items())}
    return frame.rename(columns=first).assign(**{n: frame[found] for n, found in spelling.items() if first[found] != n})


def _number_or_name(text: str | None) -> float | str | None:
    return float(text) if text is not None and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text


def _is_large_parquet(path: Path) -> bool:
    files = list(path.rglob("*.parquet")) if path.is_dir() else [path] if path.suffix == ".parquet" else []
    return sum(file.stat().st_size for file in files) > _LARGE_FILE


def _data_and_settings(options: Namespace, *more: str | None) -> tuple[Any, dict[str, Any]]:
    settings = {key: getattr(options, key) for key in (*_FORMULAS, *_COLUMNS, "min_count", "batch_rows")}
    settings["censored"] = _number_or_name(options.censored)
    if options.batch_rows or _is_large_parquet(Path(options.file)):
        if options.factor:
            raise ValueError("--factor does not apply to data read in batches: write C(column) in the formula")
        return options.file, settings
    formulas = [options.formula, *(settings[key] for key in _FORMULAS if settings[key] is not None)]
    names = [name for formula in formulas for name in required_names(formula)]
    names += [name for name in (*(settings[key] for key in (*_COLUMNS, "censored")), *more) if isinstance(name, str)]
    return _read(options.file, options, names, everything=any(map(_EVERY_COLUMN.search, formulas))), settings


def _plain(value: Any) -> Any:
    """For strict JSON, in which a missing or infinite number is null."""
    if isinstance(value, dict | pd.Series):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _described(result: "jwc.Fit") -> dict[str, Any]:
    names = "family nobs n_dropped llf aic bic converged boundary aliased cov_type params bse"
    return {name: getattr(result, name) for name in names.split()} | {"status": result.status.name}


def demo(options: Namespace) -> bool:
    return run_demo(options.bootstrap)


def fit(options: Namespace) -> bool:
    if options.parametric and not options.bootstrap:
        raise ValueError("--parametric goes with --bootstrap N")
    if options.save:
        target = Path(options.save)
        if target.is_dir() or not target.parent.is_dir():
            raise ValueError(f"cannot save to {target}: it must be a file in a folder that exists")
        if target.exists() and os.path.exists(options.file) and target.samefile(options.file):
            raise ValueError(f"cannot save to {target}: that is the data file")
    data, settings = _data_and_settings(options, options.cluster)
    cov_type: Any = "robust" if options.robust and not options.cluster else None
    with progress_bar("Fitting", None):
        result = jwc.fit(options.formula, data, options.family, cov_type=cov_type, cluster=options.cluster, **settings)
    described, reports = _described(result), [result.summary()]
    try:
        if options.save:
            result.save(options.save)
        if options.bootstrap and result.converged:
            boot = result.bootstrap(
                options.bootstrap, options.seed, method="parametric" if options.parametric else None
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
    print(json.dumps(_plain(described), indent=2) if options.json else table)
    return bool(table["converged"].all())


def predict(options: Namespace) -> bool:
    model = jwc.load(options.model)
    recipe, which = model._record.recipe, options.which
    if options.interval and (which == "joint" or options.history):
        raise ValueError("--interval goes with neither --which joint nor --history")
    if which == "joint" and (options.keep or options.history):
        raise ValueError("--which joint prints one grid for each pair, and takes neither --keep nor --history")
    given: dict[str, Any] = {role: _number_or_name(getattr(options, role)) for role in ("time", "offset")}
    sources = [recipe.roles[role] if value is None else value for role, value in given.items()]
    sources += [recipe.roles["unit"]] if which == "joint" or options.history else []
    words = [
        name
        for design in recipe.designs.values()
        for name, levels in design.levels.items()
        if isinstance(levels[0], str)
    ]

    def read(path: str, *others: Any) -> pd.DataFrame:
        return _read(path, options, [*recipe.variables, *(name for name in others if isinstance(name, str))], words)

    frame = data = read(options.file, *sources, *options.keep)
    if not recipe.formulas:  # a fit of matrices
        given = {role: frame[value] if isinstance(value, str) else value for role, value in given.items()}
        data = {
            name: frame[list(design.variables)].set_axis(design.columns, axis=1)
            for name, design in recipe.designs.items()
        }
    counts = None if options.max_count is None else range(options.max_count + 1)
    with progress_bar("Predicting", None):
        if which == "joint":
            table = model.predict_joint(data, options.max_count, **given).reset_index()
        elif options.history:
            history = read(options.history, recipe.response, *recipe.roles.values())
            table = pd.DataFrame(model.forecast(data, which, history=history, counts=counts, **given))
        elif options.interval:
            table = model.predict_interval(data, which, counts=counts, q=options.q, **given).rename(
                columns={"estimate": which}
            )
            table = table.reset_index(level=1) if table.index.nlevels > 1 else table
        else:
            table = pd.DataFrame(model.predict(data, which, counts=counts, q=options.q, **given))
    kept = frame.loc[table.index, options.keep] if options.keep else table[[]]
    write_csv(
        pd.concat([kept.reset_index(drop=True), table.reset_index(drop=True).rename(columns=str)], axis=1), sys.stdout
    )
    return model.converged
