"""New rows, read as the fit read its own."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._data.array_design import ArrayDesign
from jwc._data.columns import codes, find_labels, is_scalar
from jwc._data.inputs import Selection, rows_of, select, window_columns
from jwc._data.options import Roles
from jwc._estimation.data.rows import Rows
from jwc._formulas import as_frame, column_names
from jwc._formulas.messages import row, shown, unknown
from jwc._results.record import AN_ARRAY, ROLES, Recipe, Record


def role_source(recipe: Recipe, role: str, given: Any, argument: str | None = None) -> Any:
    """What the call gives for a role, or else what the fit had."""
    if given is None and recipe.roles[role] is AN_ARRAY:
        raise ValueError(
            f"the fit had an array for {argument or role}, so new rows need their own: pass {argument or role}="
        )
    return recipe.roles[role] if given is None else given


def new_frame(recipe: Recipe, data: Any, *sources: Any) -> pd.DataFrame:
    """The variables of the designs, and the columns that `sources` name."""
    if isinstance(recipe.designs["rate"], ArrayDesign):
        given = data if isinstance(data, dict) else {"rate": data}
        frames = []
        for name, design in recipe.designs.items():
            assert isinstance(design, ArrayDesign)
            if name in given:
                frames.append(design.frame(given[name]))
            elif design.columns == ("const",) and frames:
                frames.append(design.frame(np.ones((len(frames[0]), 1))))
            else:
                raise ValueError(f"this fit needs a dict with a matrix for each of {', '.join(recipe.designs)}")
            if len(frames[-1]) != len(frames[0]):
                raise ValueError(
                    f"the matrix for {name} has {len(frames[-1]):,} rows, but the rate's has {len(frames[0]):,}"
                )
        for name in recipe.absorb:
            if name not in given:
                raise ValueError(
                    f'this fit needs a dict with the matrix as "rate", and the absorbed labels as {name!r}'
                )
            if len(given[name]) != len(frames[0]):
                raise ValueError(f"{name} has {len(given[name]):,} rows, but the rate's matrix has {len(frames[0]):,}")
            frames.append(pd.DataFrame({name: np.asarray(given[name])}))
        return pd.concat([frame.set_axis(frames[0].index) for frame in frames], axis=1)
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, dict) and all(np.ndim(value) == 0 for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    names = column_names(data)
    wanted = list(
        dict.fromkeys([*recipe.variables, *recipe.absorb, *(source for source in sources if isinstance(source, str))])
    )
    for name in wanted:
        if name not in names:
            raise unknown(name, names)
    return as_frame(data, wanted or names[:1])


def designs_of(record: Record, frame: pd.DataFrame, check: bool = True) -> tuple[np.ndarray | None, ...]:
    matrices = []
    for part in record.recipe.parts():
        matrix = None if part.design is None else part.design.matrix(frame)
        matrices.append(matrix)
        names = record.recipe.names[part.place]
        for name in record.aliases.keys() & names if check and matrix is not None else ():
            assert matrix is not None
            if record.absorbed and not record.aliases[name]:
                continue
            shares = record.null_direction(name, names)
            outside = abs(matrix @ shares) > 1e-6 * (abs(matrix) @ abs(shares))
            if outside.any():
                warn(
                    f"{row(frame.index, outside.argmax())} needs the coefficient of the aliased column {name}, "
                    "which the fit could not estimate. Its prediction takes that coefficient as 0."
                )
    return tuple(matrices)


def _level_columns(record: Record, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each row's absorbed levels, numbered as in the fit, or −1 where one is missing."""
    columns, first, sets = {}, 0, []
    for place, (name, table) in enumerate(record.absorbed.levels.items() if record.absorbed else ()):
        numbers, labels = codes("absorb", name, frame, frame.index)
        found = np.append(find_labels("level", table.index, labels), -1)[numbers]
        if (new := (found < 0) & (numbers >= 0)).any():
            raise ValueError(
                f"{row(frame.index, new.argmax())} has the level {shown(labels[numbers[new.argmax()]])} of {name}, "
                "which the fit did not see. An absorbed factor has no effect for a new level."
            )
        columns[f"level:{place}"] = np.where(found < 0, -1, found + first)
        sets.append(
            np.where((found < 0) | np.isinf(table["effect"].to_numpy()[found]), np.nan, table["set"].to_numpy()[found])
        )
        first += len(table)
    if sets and (apart := np.ptp(sets, axis=0) > 0).any():
        raise ValueError(
            f"{row(frame.index, apart.argmax())} joins absorbed levels that no chain of the fit's rows connects, so "
            "the sum of their effects is unknown"
        )
    return columns


def new_rows(
    record: Record, data: Any, time: Any, offset: Any, *others: Any, age: Any = None, window_start: Any = None
) -> tuple[Rows, pd.DataFrame]:
    """In a sequence, only the `age` and the `window_start` that are given are read."""
    recipe = record.recipe
    age = age if recipe.model.sequence else role_source(recipe, "age", age)
    time, offset = role_source(recipe, "time", time), role_source(recipe, "offset", offset)
    roles = Roles(time, offset=offset, age=None if is_scalar(age) and age == 0 else age, window_start=window_start)
    frame = new_frame(recipe, data, *roles.names(), *others)
    table = None if isinstance(recipe.designs["rate"], ArrayDesign) else frame
    columns = (
        window_columns(roles, table, frame.index, recipe.model.time_unit, recipe.model.time_zone)
        | {"weight": np.ones(len(frame))}
        | _level_columns(record, frame)
    )
    return Rows(columns, designs_of(record, frame)), frame


def weights_in(recipe: Recipe, data: Any) -> str | None:
    """The fit's column of weights, if the data have it."""
    return recipe.roles["weights"] if "weights" in recipe.roles and has_column(recipe, data, "weights") else None


def has_column(recipe: Recipe, data: Any, role: str) -> bool:
    """Whether new data hold the column that the fit had for a role."""
    name, names = recipe.roles[role], data.index if isinstance(data, pd.Series) else None
    return bool(recipe.formulas) and isinstance(name, str) and name in (column_names(data) if names is None else names)


def observed_rows(record: Record, data: Any, purpose: str, weights: str | None = None) -> tuple[Rows, Selection]:
    """New rows with their counts, less those that a fit would leave out."""
    recipe = record.recipe
    if recipe.model.events:
        raise ValueError(f"{purpose} must be a table of counts, and this model is of a log of events")
    sources: dict[str, Any] = {role: recipe.roles[role] for role in ROLES} | {"weights": weights}
    if any(source is AN_ARRAY for source in sources.values()) or not recipe.formulas:
        raise ValueError(f"{purpose} is read by column names, so the fit must have had a formula and column names")
    frame = new_frame(recipe, data, recipe.response, *sources.values(), *chain(*recipe.model.factors))
    designs, levels = designs_of(record, frame), _level_columns(record, frame)
    complete = ~np.isnan(sum(design.sum(axis=1) for design in designs if design is not None))
    complete &= np.all([own >= 0 for own in levels.values()], axis=0)
    selection = select(recipe.model, frame[recipe.response], Roles(**sources), frame, frame.index, complete)
    parts = zip(recipe.parts(), designs, strict=True)
    matrices = {part.name: design[selection.positions] for part, design in parts if design is not None}
    rows = rows_of(recipe.model, selection, matrices, {})
    return rows.with_columns(**{key: own[selection.positions] for key, own in levels.items()}), selection
