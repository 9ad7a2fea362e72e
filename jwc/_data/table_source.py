"""Rows from formulas and a table, in memory or on disk."""

import json
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import callers_frame
from jwc._estimation.data.processes import Gather, alone, together
from jwc._files import open_dataset
from jwc._formulas import Design, Formula, as_frame, column_names
from jwc._formulas.columns import complete_rows
from jwc._formulas.messages import unknown

from .inputs import Selection, select
from .options import Options, Roles
from .sources import RESIDENT_BYTES, Batch, Source, default_batch_rows, not_empty, require_lengths

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_COPIED_VALUES = 2**21
Frames = Callable[[], Iterable[pd.DataFrame]]


def parsed(texts: Mapping[str, str], names: list[str], hidden: list[str]) -> dict[str, Formula]:
    caller = callers_frame()[0]
    context = ChainMap(dict(caller.f_locals), caller.f_globals)
    formulas = {"rate": Formula(texts["rate"], names, context, hidden)}
    if formulas["rate"].response is None:
        raise ValueError(f"the formula {texts['rate']!r} has no response: write it as 'count ~ ...'")
    others = [name for name in names if name not in formulas["rate"].response_variables]
    for key, text in list(texts.items())[1:]:
        formulas[key] = Formula(text, others, context, hidden)
        if formulas[key].response is not None:
            raise ValueError(f"the formula for {key} takes no response: write it as '~ ...', not {text!r}")
    return formulas


def _learnt_together(formula: Formula, frames: Frames, gather: Gather) -> Design:
    """One design for all batches and processes, though each may hold only some of a factor's levels."""
    design = together(gather, lambda: formula.learn_batches(frames))
    if gather is alone:
        return design
    if design.levels:
        examples = gather(pd.concat([frame.drop_duplicates(name) for frame in frames() for name in design.levels]))
        design = together(gather, lambda: formula.learn_batches(lambda: chain(frames(), examples)))
    if len(set(gather(json.dumps(design.to_dict(), sort_keys=True)))) > 1:
        raise ValueError(
            f"{formula.text!r} would learn different transforms from each process's rows: "
            "give centres, scales and knots as numbers"
        )
    return design


def _opened(data: Any, options: Options) -> tuple[Any, dict[str, Formula], int]:
    """The data set if the data are on disk, the formulas, and the number of rows there."""
    dataset = open_dataset(data)
    index_names = [] if dataset is None else dataset.index_names
    names = column_names(data) if dataset is None else dataset.names + index_names
    labels = [
        source for source in (*options.roles.absorb.values(), *options.roles.by.values()) if isinstance(source, str)
    ]
    formulas = parsed(options.designs, names, index_names + labels + options.factor_names)
    for name in options.roles.names() + options.factor_names:
        if name not in names:
            raise unknown(name, names)
    if dataset is None and options.batch_rows is not None:
        raise ValueError("batch_rows is for data on disk: a Parquet path, an Arrow data set, or a memory map")
    return dataset, formulas, 0 if dataset is None else dataset.count_rows()


def table_source(data: Any, options: Options) -> Source:
    model, roles, gather, guard = options.model, options.roles, options.gather, partial(together, options.gather)
    dataset, formulas, total = guard(partial(_opened, data, options))
    main, response = formulas["rate"], str(formulas["rate"].response)
    variables = tuple(dict.fromkeys(name for formula in formulas.values() for name in formula.variables))
    wanted = list(dict.fromkeys([*main.response_variables, *variables, *roles.names(), *options.factor_names]))

    def chosen(frame: pd.DataFrame, roles: Roles) -> tuple[Selection, pd.DataFrame]:
        selection = select(
            model, main.response_values(frame), roles, frame, frame.index, complete_rows(frame, variables)
        )
        return selection, frame if isinstance(selection.positions, slice) else frame.iloc[selection.positions]

    designs: dict[str, Any] = {}
    # If one process streams, all do.
    is_large = 8 * total * len(wanted) > RESIDENT_BYTES and not roles.by
    if any(gather(options.batch_rows is not None or is_large)):
        table = guard(lambda: as_frame(data, wanted) if dataset is None else require_lengths(roles, total))

        def parts() -> Iterator[tuple[Selection, pd.DataFrame]]:
            if table is not None:
                yield chosen(table, roles)
            for frame in (
                dataset.frames(wanted, options.batch_rows or default_batch_rows(len(wanted))) if dataset else ()
            ):
                yield chosen(frame, roles.sliced(slice(frame.index.start, frame.index.stop)))

        def batches() -> Iterator[Batch]:
            for selection, frame in parts():
                yield selection, {key: design.complete_matrix(frame) for key, design in designs.items()}

        for key, formula in formulas.items():
            designs[key] = _learnt_together(formula, lambda: (frame for _, frame in parts() if len(frame)), gather)
        return Source(response, designs, batches, total, streamed=True)

    whole = guard(lambda: as_frame(data, wanted) if dataset is None else dataset.whole(wanted))
    selection, frame = guard(lambda: not_empty(chosen(whole, roles), len(whole)))
    matrices: dict[str, np.ndarray] = {}
    for key, formula in formulas.items():
        if gather is alone:
            designs[key], matrices[key] = formula.learn(frame)
        else:
            designs[key] = _learnt_together(formula, lambda: [frame], gather)
            matrices[key] = guard(partial(designs[key].complete_matrix, frame))
    # The other columns are kept at hand, for a later cluster= or time=. From pandas 3 that costs nothing.
    kept = whole
    if isinstance(data, pd.DataFrame):
        kept = data.copy(deep=not _COPY_ON_WRITE and data.size < _COPIED_VALUES)

    def part(positions: np.ndarray, roles: Roles) -> Source:
        own, frame = not_empty(chosen(whole.iloc[positions], roles), len(positions))
        batch = own, {key: design.complete_matrix(frame) for key, design in designs.items()}
        return Source(response, designs, lambda: iter([batch]), len(positions), data=kept.iloc[positions])

    return Source(response, designs, lambda: iter([(selection, matrices)]), len(whole), data=kept, part=part)
