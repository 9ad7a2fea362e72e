"""New rows, read as the fit read its own."""

from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.rows import Rows
from jwc._formulas import as_frame, column_names
from jwc._formulas.messages import row, unknown

from .array_design import ArrayDesign
from .common import warn
from .inputs import Roles, window_columns
from .record import AN_ARRAY, Recipe, Record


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
        return pd.concat([frame.set_axis(frames[0].index) for frame in frames], axis=1)
    if isinstance(data, pd.Series):
        data = data.to_frame().T.infer_objects()
    elif isinstance(data, dict) and all(np.ndim(value) == 0 for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    names = column_names(data)
    wanted = list(dict.fromkeys([*recipe.variables, *(source for source in sources if isinstance(source, str))]))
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
            shares = np.array([-1.0 if other == name else record.aliases[name].get(other, 0.0) for other in names])
            outside = abs(matrix @ shares) > 1e-6 * (abs(matrix) @ abs(shares))
            if outside.any():
                warn(
                    f"{row(frame.index, outside.argmax())} needs the coefficient of the aliased column {name}, "
                    "which the fit could not estimate. Its prediction takes that coefficient as 0."
                )
    return tuple(matrices)


def new_rows(record: Record, data: Any, time: Any, offset: Any, *others: Any) -> tuple[Rows, pd.DataFrame]:
    recipe = record.recipe
    roles = Roles(time=role_source(recipe, "time", time), offset=role_source(recipe, "offset", offset))
    frame = new_frame(recipe, data, roles.time, roles.offset, *others)
    table = None if isinstance(recipe.designs["rate"], ArrayDesign) else frame
    columns = window_columns(roles, table, frame.index) | {"weight": np.ones(len(frame))}
    return Rows(columns, designs_of(record, frame)), frame
