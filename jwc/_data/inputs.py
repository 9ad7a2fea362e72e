"""From a call's arguments to the rows of a fit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._estimation.data.rows import Rows
from jwc._formulas.messages import row, shown

from .columns import aligned, checked, codes, describe, factor_codes, is_scalar, refuse_first
from .options import Roles
from .sequence import in_sequence, window_starts

if TYPE_CHECKING:
    from jwc._families.model import Model

UNLIMITED = "The poisson, negbin and gamma families have no limit"
# Designs that belong to a whole group, by the parameter that has one.
_OF_GROUPS = {
    "r": "a group has one frailty, so the covariates of r must be the same within each of the groups",
    "share2": "a group has one class, so the covariates of membership must be the same within each of the groups",
    "shape": "a process has one law of gaps, so the covariates of shape must be the same within each of the groups",
}


@dataclass(frozen=True)
class Selection:
    """The rows that enter a fit, without their designs. Those of a unit are together."""

    columns: dict[str, np.ndarray]
    positions: np.ndarray | slice  # in the data
    whole_index: pd.Index
    missing: int
    units: pd.Index | None  # the label of each
    # For columns such as "cluster:0" and "level:1": each row's place among some labels, and those labels.
    labels: dict[str, tuple[np.ndarray, pd.Index]]
    levels: list[pd.Index] = field(default_factory=list)  # that each "effect:" column numbers

    def __len__(self) -> int:
        return len(self.columns["count"])


def _constant(value: float, rows: int) -> np.ndarray:
    return np.broadcast_to(np.float64(value), rows)


def window_columns(
    roles: Roles, frame: pd.DataFrame | None, index: pd.Index, time_unit: str | None = None, zone: str | None = None
) -> dict[str, np.ndarray]:
    """The logarithm of the time, which is −inf for an empty window; the offset; and any age and start."""
    columns = {"log_time": _constant(0, len(index)), "offset": _constant(0, len(index))}
    if roles.time is not None:
        with np.errstate(divide="ignore"):
            columns["log_time"] = np.log(checked("time", roles.time, aligned("time", roles.time, frame, index), index))
    for role, source in (("offset", roles.offset), ("age", roles.age)):
        if source is not None:
            columns[role] = checked(role, source, aligned(role, source, frame, index), index)
    if roles.window_start is not None:
        columns["start"] = window_starts(roles.window_start, frame, index, time_unit, zone)
    return columns


def _counts(model: "Model", response: Any, roles: Roles, frame: pd.DataFrame | None, index: pd.Index) -> dict:
    count = checked("count", response, aligned("count", response, frame, index), index)
    if roles.censored is None:
        return {"count": count}
    if is_scalar(roles.censored):
        if isinstance(roles.censored, bool | np.bool_) or not roles.censored > model.min_count or roles.censored % 1:
            raise ValueError(
                f"censored must be a column of flags, or a count above {model.min_count}, not {roles.censored!r}"
            )
        return {"count": np.minimum(count, roles.censored), "censored": 1.0 * (count >= roles.censored)}
    flags = checked("censored", roles.censored, aligned("censored", roles.censored, frame, index), index)
    return {"count": count, "censored": flags}


def _refuse_impossible(
    model: "Model", subject: str, columns: dict[str, np.ndarray], used: np.ndarray, index: pd.Index
) -> None:
    count, limit = columns["count"], model.base.law.max_count
    if np.fmax.reduce(count, initial=0) > limit:
        rule = f"the {model.base.name} family takes counts up to {limit:,}. In the {subject} they must not pass that"
        refuse_first(used & (count > limit), rule, count, index, f". {UNLIMITED}")
    if model.max_count:
        refuse_first(
            used & (count > model.max_count), f"{subject} must be at most max_count={model.max_count}", count, index
        )
    if model.min_count:
        refuse_first(
            used & (count < model.min_count), f"{subject} must be at least min_count={model.min_count}", count, index
        )


def require_whole_units(model: "Model", unit: np.ndarray, labels: pd.Index) -> None:
    """For a likelihood whose units all have one size."""
    size, sizes = model.kind.rows_in_unit, np.bincount(unit[unit >= 0], minlength=len(labels))
    if size is not None and (sizes != size).any():
        bad, wanted = np.argmax(sizes != size), "two" if size == 2 else size
        raise ValueError(
            f"each of the {model.units} must have {wanted} rows, but {shown(labels[bad])} has {sizes[bad]}"
        )


def _by_unit(model: "Model", unit: np.ndarray, labels: pd.Index, used: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The positions of the rows used, with each unit's together."""
    require_whole_units(model, unit, labels)
    if size := model.kind.rows_in_unit:  # a unit that has lost a row is dropped whole
        used &= np.bincount(unit[used], minlength=len(labels))[unit] == size
        present &= np.bincount(unit[present], minlength=len(labels))[unit] == size
    positions = np.flatnonzero(used)
    return positions[np.argsort(unit[positions], kind="stable")]


def _by_level(name: str, level: np.ndarray, unit: np.ndarray, labels: pd.Index, positions: np.ndarray) -> np.ndarray:
    """The same positions, with the units of each level together."""
    moves = (np.diff(level[positions]) != 0) & (np.diff(unit[positions]) == 0)
    if moves.any():
        label = shown(labels[unit[positions[moves.argmax()]]])
        raise ValueError(f"a pair or a sequence must lie within one level of {name}, but {label} has rows in several")
    return positions[np.argsort(level[positions], kind="stable")]


def select(
    model: "Model", response: Any, roles: Roles, frame: pd.DataFrame | None, index: pd.Index, complete: np.ndarray
) -> Selection:
    """Check every column, and leave out the rows that are incomplete, have no weight, or have an empty window."""
    columns = _counts(model, response, roles, frame, index)
    columns |= window_columns(roles, frame, index, model.time_unit, model.time_zone)
    columns["weight"] = _constant(1, len(index))
    if roles.weights is not None:
        columns["weight"] = checked("weights", roles.weights, aligned("weights", roles.weights, frame, index), index)
    labelled = {} if roles.unit is None else {"unit": codes(str(model.units), roles.unit, frame, index)}
    factors = [factor_codes(names, frame, index) for names in model.factors]
    for names, (numbers, _) in zip(model.factors, factors, strict=True):
        if (unlabelled := (numbers < 0) & complete).any():
            first, name = row(index, unlabelled.argmax()), ":".join(names)
            warn(f"rows are left out since their label of {name} is missing: {unlabelled.sum():,}, from {first}")
    if factors and not model.nests_units:  # crossed factors tie all the rows together
        labelled["unit"] = factors[0] if len(factors) == 1 else (np.zeros(len(index), int), pd.Index(["all"]))
    for key, role, sources in (("cluster", "cluster", roles.cluster), ("level", "absorb", roles.absorb)):
        labelled |= {f"{key}:{i}": codes(role, source, frame, index) for i, source in enumerate(sources.values())}
    present = complete.copy()
    for name, column in columns.items():
        if (column.strides != (0,) or np.isnan(column[:1]).any()) and not (name == "age" and model.sequence):
            present &= ~np.isnan(column)
    for numbers, _ in (*labelled.values(), *factors):
        present &= numbers >= 0
    used = present if roles.weights is None else present & (columns["weight"] > 0)
    _refuse_impossible(model, describe("count", response), columns, used, index)
    if roles.time is not None:
        empty = columns["log_time"] == -np.inf
        rule = f"where the {describe('time', roles.time)} is 0, the {describe('count', response)} must be 0"
        refuse_first(used & empty & (columns["count"] > 0), rule, columns["count"], index)
        used = used & ~empty
    positions: Any
    if model.sequence:
        positions, found = in_sequence(*labelled["unit"], columns, used, index, model.time_unit)
        columns, present = columns | found, present & ~(used & np.isnan(found["hole"]))
    elif "unit" in labelled:
        positions = _by_unit(model, *labelled["unit"], used.copy(), present)
    else:
        positions = slice(None) if used.all() else np.flatnonzero(used)
    if model.nests_units:
        positions = _by_level(":".join(model.factors[0]), factors[0][0], *labelled["unit"], positions)
    columns = {name: column[positions] for name, column in columns.items()}
    labels = {key: (numbers[positions], known) for key, (numbers, known) in labelled.items() if key != "unit"}
    units, levels = None, []
    for place, (numbers, known) in enumerate(factors):
        columns[f"effect:{place}"], kept = pd.factorize(numbers[positions])
        levels.append(known[kept])
    if "unit" in labelled:
        unit = labelled["unit"][0][positions]
        first = np.diff(unit, prepend=-1) != 0
        columns["first"], units = 1.0 * first, labelled["unit"][1][unit[first]]
        if model.nests_units:
            first = np.diff(columns["effect:0"], prepend=-1) != 0
            columns["opens"], columns["first"] = columns["first"], 1.0 * first
        clusters = [("cluster", numbers) for key, (numbers, _) in labels.items() if key.startswith("cluster")]
        for role, values in (("weights", columns["weight"]), *clusters):
            changes = (values != np.roll(values, 1)) & ~first
            if changes.any():
                raise ValueError(
                    f"{role} must be the same within each of the {model.units}, but "
                    f"{row(index[positions], changes.argmax())} differs"
                )
    return Selection(columns, positions, index, int(len(present) - present.sum()), units, labels, levels)


def first_change(model: "Model", rows: Rows) -> tuple[str, int] | None:
    """The first row whose covariates differ within its group though they may not, and the rule that it breaks."""
    applies = {"r": model.shares_frailty, "share2": model.units is not None, "shape": model.sequence}
    for parameter, design in zip(model.parameters, rows.designs[1:], strict=True):
        if design is not None and applies.get(parameter.name):
            moved = abs(design - np.roll(design, 1, axis=0)) > 1e-12 * abs(design).max(axis=0, initial=0)
            if (changes := moved.any(axis=1) & (rows.columns.get("opens", rows.columns["first"]) == 0)).any():
                return _OF_GROUPS[parameter.name], int(changes.argmax())
    return None


def _plain(labels: pd.Index) -> pd.Index:
    return labels.astype(labels.categories.dtype) if isinstance(labels, pd.CategoricalIndex) else labels


def labels_in(selection: Selection) -> dict[str, pd.Index]:
    """Those that its rows use."""
    return {
        key: _plain(labels)[np.bincount(numbers, minlength=len(labels)) > 0]
        for key, (numbers, labels) in selection.labels.items()
    }


def all_labels(parts: Iterable[Mapping[str, pd.Index]]) -> dict[str, pd.Index]:
    """Each column's labels from all the parts, in an order that does not depend on how the rows were cut."""
    known: dict[str, pd.Index] = {}
    for part in parts:
        known |= {
            key: known[key].append(own).unique() if key in known else own for key, own in part.items() if len(own)
        }
    try:
        return {key: labels.sort_values() for key, labels in known.items()}
    except TypeError:  # numbers among words
        return {key: labels[np.argsort(labels.astype(str))] for key, labels in known.items()}


def rows_of(
    model: "Model", selection: Selection, matrices: Mapping[str, np.ndarray], known: Mapping[str, pd.Index]
) -> Rows:
    """`known` has all the labels of each labelled column. Absorbed factors' levels are numbered in one sequence."""
    names = ("rate", *(parameter.name for parameter in model.parameters))
    columns, first_level = dict(selection.columns), 0
    for key, (numbers, labels) in selection.labels.items():
        places = known[key].get_indexer(_plain(labels))
        if (places < 0).any() and (places[numbers] < 0).any():
            raise ValueError("the data have changed since they were first read: fit again")
        columns[key] = (places + (first_level if key.startswith("level") else 0)).astype(np.int32)[numbers]
        first_level += len(known[key]) if key.startswith("level") else 0
    rows = Rows(columns, tuple(matrices.get(name) for name in names))
    if change := first_change(model, rows):
        raise ValueError(f"{change[0]}, but {row(selection.whole_index[selection.positions], change[1])} differs")
    return rows
