"""Rows from formulas and a table, in memory or on disk."""

import json
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.problem import Gather, alone
from jwc._families.model import Model
from jwc._formulas import Design, Formula, as_frame, column_names
from jwc._formulas.columns import complete_rows
from jwc._formulas.messages import unknown

from .common import callers_frame
from .inputs import Roles, Selection, select
from .parquet import frames_of, open_dataset
from .sources import RESIDENT_BYTES, Batch, Guard, Source, default_batch_rows, not_empty, require_lengths

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
Frames = Callable[[], Iterable[pd.DataFrame]]


def _parsed(texts: Mapping[str, str], names: list[str]) -> dict[str, Formula]:
    caller = callers_frame()[0]
    context = ChainMap(dict(caller.f_locals), caller.f_globals)
    formulas = {"rate": Formula(texts["rate"], names, context)}
    if formulas["rate"].response is None:
        raise ValueError(f"the formula {texts['rate']!r} has no response: write it as 'count ~ ...'")
    others = [name for name in names if name not in formulas["rate"].response_variables]
    for key, text in list(texts.items())[1:]:
        formulas[key] = Formula(text, others, context)
        if formulas[key].response is not None:
            raise ValueError(f"the formula for {key} takes no response: write it as '~ ...', not {text!r}")
    return formulas


def _learnt_together(formula: Formula, frames: Frames, gather: Gather, guard: Guard) -> Design:
    """One design for all batches and processes, though each may hold only some of a factor's levels."""
    design = guard(lambda: formula.learn_batches(frames))
    if gather is alone:
        return design
    if design.levels:
        examples = gather(pd.concat([frame.drop_duplicates(name) for frame in frames() for name in design.levels]))
        design = guard(lambda: formula.learn_batches(lambda: chain(frames(), examples)))
    if len(set(gather(json.dumps(design.to_dict(), sort_keys=True)))) > 1:
        raise ValueError(
            f"{formula.text!r} would learn different transforms from each process's rows: "
            "give centres, scales and knots as numbers"
        )
    return design


def table_source(
    model: Model,
    texts: Mapping[str, str],
    data: Any,
    roles: Roles,
    batch_rows: int | None,
    gather: Gather,
    guard: Guard,
) -> Source:
    """`texts` has the formula of the rate, and then those of any other parameters."""
    dataset = open_dataset(data)
    names = column_names(data) if dataset is None else dataset.schema.names
    formulas = _parsed(texts, names)
    main, response = formulas["rate"], str(formulas["rate"].response)
    for name in roles.names():
        if name not in names:
            raise unknown(name, names)
    variables = tuple(dict.fromkeys(name for formula in formulas.values() for name in formula.variables))
    wanted = list(dict.fromkeys([*main.response_variables, *variables, *roles.names()]))

    def chosen(frame: pd.DataFrame, roles: Roles) -> tuple[Selection, pd.DataFrame]:
        selection = select(
            model, main.response_values(frame), roles, frame, frame.index, complete_rows(frame, variables)
        )
        return selection, frame if isinstance(selection.positions, slice) else frame.iloc[selection.positions]

    designs: dict[str, Any] = {}
    total = 0 if dataset is None else dataset.count_rows()
    if dataset is not None and (batch_rows is not None or 8 * total * len(wanted) > RESIDENT_BYTES):
        require_lengths(roles, total)

        def parts() -> Iterator[tuple[Selection, pd.DataFrame]]:
            for frame in frames_of(dataset, wanted, batch_rows or default_batch_rows(len(wanted))):
                yield chosen(frame, roles.sliced(slice(frame.index.start, frame.index.stop)))

        def batches() -> Iterator[Batch]:
            for selection, frame in parts():
                yield selection, {key: design.complete_matrix(frame) for key, design in designs.items()}

        for key, formula in formulas.items():
            designs[key] = _learnt_together(
                formula, lambda: (frame for _, frame in parts() if len(frame)), gather, guard
            )
        return Source(response, designs, batches, total, streamed=True)

    if batch_rows is not None:
        raise ValueError("batch_rows is for data on disk: a Parquet path, an Arrow data set, or a memory map")
    whole = as_frame(data if dataset is None else dataset.to_table(columns=wanted), wanted)
    selection, frame = guard(lambda: not_empty(chosen(whole, roles), len(whole)))
    matrices: dict[str, np.ndarray] = {}
    for key, formula in formulas.items():
        if gather is alone:
            designs[key], matrices[key] = formula.learn(frame)
        else:
            designs[key] = _learnt_together(formula, lambda: [frame], gather, guard)
            matrices[key] = guard(partial(designs[key].complete_matrix, frame))
    # A shallow copy keeps the other columns at hand, for a later cluster= or time=, at no cost.
    kept = data.copy(deep=False) if isinstance(data, pd.DataFrame) and _COPY_ON_WRITE else whole
    return Source(response, designs, lambda: iter([(selection, matrices)]), len(whole), data=kept)
