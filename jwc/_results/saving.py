"""The model file: one JSON object, with a format version and a checksum, and no training rows."""

import hashlib
import json
import os
from collections.abc import Callable
from copy import deepcopy
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jwc._data.array_design import ArrayDesign
from jwc._estimation.optimiser import Status
from jwc._families.effects import Effect, cholesky_factors, reported
from jwc._families.gap_laws import GapLaw
from jwc._families.model import Model
from jwc._files import write_atomically
from jwc._formulas import Design
from jwc._formulas.levels import as_level

from .record import Absorbed, Recipe, Record

FORMAT = "jwc model"
VERSION = 6
# The fields that JSON holds as they are, and their types.
_PLAIN: dict[str, Any] = {
    "cov_type": str,
    "n_dropped": int,
    "n_units": int | None,
    "max_count": int,
    "boundary": dict,
    "aliases": dict,
    "unbounded": list,
    "notes": list,
    "fixed": list,
    "weight_type": str,
    "n_clusters": list,
    "digest": int | None,
    "small_sample": bool,
    "trend_statistic": float | None,
    "time_step": float | None,
    "frailty_statistic": float | None,
}
_FACTORED = "factored", "factored_covariance"
# What version 2 added, as a model of version 1 had it. The model's own new fields have defaults.
_SINCE_VERSION_1: dict[str, Any] = {
    "fixed": [],
    "weight_type": "frequency",
    "n_clusters": [],
    "digest": None,
    "absorb": {},
    "absorbed": None,
}
_SINCE_VERSION_3: dict[str, Any] = {"random_effects": [], "shares": []}
_SINCE_VERSION_4: dict[str, Any] = {"notation": {}, "small_sample": False, "trend_statistic": None, "time_step": None}
_SINCE_VERSION_5: dict[str, Any] = {"frailty_statistic": None}


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _numbers(values: Any) -> Any:
    """Strict JSON has no inf or NaN, so those are written as strings."""
    if np.ndim(values):
        return [_numbers(value) for value in values]
    return float(values) if np.isfinite(values) else str(float(values))


def _absorbed_state(absorbed: Absorbed, for_json: bool) -> dict[str, Any]:
    levels = [
        [
            name,
            list(map(as_level, table.index)) if for_json else table.index,
            _numbers(table["effect"]),
            table["set"].tolist(),
        ]
        for name, table in absorbed.levels.items()
    ]
    return {"levels": levels, "rank": absorbed.rank, "constants": absorbed.constants, "debiased": absorbed.debiased}


def state_of(record: Record, for_json: bool) -> dict[str, Any]:
    """Plain data. A pickle's may also hold the user's own functions, which a model file's cannot."""
    recipe, family = record.recipe, record.recipe.model.family
    model = {field.name: getattr(recipe.model, field.name) for field in fields(Model)}
    if isinstance(family, GapLaw) and for_json:
        model["family"] = {"name": family.name, "parameters": [name for name, _ in family.parameters]}
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": model,
        "response": recipe.response,
        "formulas": recipe.formulas,
        "roles": recipe.roles,
        "absorb": recipe.absorb,
        "notation": recipe.notation,
        "designs": {
            name: x.state() if isinstance(x, Design) and not for_json else x.to_dict()
            for name, x in recipe.designs.items()
        },
        "names": recipe.names,
        "status": record.status.name,
        **{name: _numbers(getattr(record, name)) for name in ("values", "covariance", "llf", "nobs")},
        **{name: _numbers(getattr(record, name)) for name in _FACTORED if getattr(record, name) is not None},
        **{name: getattr(record, name) for name in _PLAIN},
        "absorbed": record.absorbed and _absorbed_state(record.absorbed, for_json),
        "random_effects": [
            [
                name,
                list(map(as_level, table.index)) if for_json else table.index,
                list(table),
                table.to_numpy().tolist(),
            ]
            for name, table in record.random_effects.items()
        ],
        "shares": record.shares,
    }


def save(record: Record, path: str | os.PathLike[str]) -> None:
    content = state_of(record, for_json=True)
    write_atomically(
        os.fspath(path), json.dumps(content | {"checksum": _checksum(content)}, indent=1, allow_nan=False) + "\n"
    )


def _typed(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{value!r:.40} is not a {kind}")
    return value


def _absorbed(saved: dict[str, Any]) -> Absorbed:
    levels = {
        _typed(name, str): pd.DataFrame(
            {"effect": np.array(effects, float), "set": np.array(sets, int)}, pd.Index(labels, name=name)
        )
        for name, labels, effects, sets in saved["levels"]
    }
    debiased = _typed(saved.get("debiased", False), bool)  # version 3 added it
    return Absorbed(levels, _typed(saved["rank"], int), _typed(saved["constants"], list), debiased)


def _effect(factor: list[str], terms: list[str], mixing_rows: Any = (), design: str = "effects") -> Effect:
    rows = tuple(tuple(map(float, row)) for row in mixing_rows)
    return Effect(tuple(factor), tuple(terms), rows, _typed(design, str))


def _with_factors(record: Record) -> Record:
    """Before version 5, only the standard deviations and correlations of random effects were kept."""
    effects = record.recipe.model.effects
    values = cholesky_factors(effects, record.values)
    finite = np.where(np.isfinite(values), values, 0)
    jacobian = reported(effects, finite + 1e-30j * np.eye(len(values))).imag.T * 1e30
    jacobian[record.mask(record.boundary, record.fixed)] = 0
    sizes = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-12)
    back = np.linalg.pinv(jacobian / sizes, rcond=1e-9) / sizes[:, None]
    return replace(record, factored=values, factored_covariance=back @ record.covariance @ back.T)


def record_of(content: dict[str, Any], family: str | GapLaw, read_design: Callable[[Any], Design]) -> Record:
    def design(saved: dict[str, Any]) -> Design | ArrayDesign:
        if "matrix" in saved:
            return ArrayDesign(tuple(_typed(name, str) for name in saved["matrix"]), _typed(saved["prefix"], str))
        return read_design(saved)

    content = deepcopy(_SINCE_VERSION_1) | content if content["version"] == 1 else content
    content = _SINCE_VERSION_3 | _SINCE_VERSION_4 | _SINCE_VERSION_5 | content
    lists = {name: tuple(content["model"].get(name, ())) for name in ("regressed", "shared")}
    effects = tuple(_effect(*effect) for effect in content["model"].get("effects", ()))
    model = Model(**content["model"] | lists | {"family": family, "effects": effects})
    needed = ["rate", *model.regressed, *(parameter.design for parameter in model.parameters if parameter.design)]
    designs = {name: design(content["designs"][name]) for name in dict.fromkeys(needed)}
    absorbed = content["absorbed"] and _absorbed(content["absorbed"])
    absorb = {name: _typed(content["absorb"][name], str | bool) for name in (absorbed.levels if absorbed else ())}
    roles = {
        role: _typed(content["roles"][role], str | float | bool | None)
        for role in ("time", "offset", "censored", "unit", *content["roles"])
    }
    formulas = {name: _typed(text, str) for name, text in content["formulas"].items()}
    notation = dict(_typed(content["notation"], dict))
    recipe = Recipe(model, _typed(content["response"], str), formulas, designs, roles, absorb, notation)
    values, covariance = (np.array(content[name], dtype=float) for name in ("values", "covariance"))
    if content["names"] != recipe.names or values.shape != (len(recipe.names),) or covariance.shape != values.shape * 2:
        raise ValueError("its estimates do not match its design")
    plain = {name: _typed(content[name], kind) for name, kind in _PLAIN.items()}
    record = Record(
        recipe,
        values,
        covariance,
        llf=float(content["llf"]),
        nobs=float(content["nobs"]),
        status=Status[content["status"]],
        absorbed=absorbed,
        random_effects={
            _typed(name, str): pd.DataFrame(np.array(table, float), pd.Index(labels, name=name), columns)
            for name, labels, columns, table in content["random_effects"]
        },
        shares=list(map(float, content["shares"])),
        **plain,
    )
    if effects and content["version"] < 5:
        return _with_factors(record)
    factored: dict[str, Any] = {name: np.array(content[name], float) for name in _FACTORED if name in content}
    return replace(record, **factored)


def read(path: str | os.PathLike[str], gap_law: GapLaw | None) -> Record:
    name = os.fspath(path)
    with open(path, "rb") as stream:
        text = stream.read()
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is damaged, or is not a jwc model: it is not valid JSON ({error})") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{name} is not a jwc model")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this jwc reads ({VERSION}): upgrade jwc"
        )
    if version not in range(1, VERSION + 1) or content.pop("checksum", None) != _checksum(content):
        raise ValueError(f"{name} is damaged: its contents do not match its checksum")
    family = content.get("model", {}).get("family") if isinstance(content.get("model"), dict) else None
    if isinstance(family, dict):
        if gap_law is None:
            raise ValueError(
                f"{name} has the gap law {family.get('name')!r}, whose code no file holds: pass it to "
                "jwc.load as family="
            )
        if family != {"name": gap_law.name, "parameters": [key for key, _ in gap_law.parameters]}:
            raise ValueError(f"{name} was fitted with the gap law {family}, which is not the one given")
    elif gap_law is not None:
        raise ValueError(f"{name} has the built-in family {family!r}: leave out family=")
    try:
        return record_of(content, gap_law or _typed(family, str), Design.from_dict)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None
