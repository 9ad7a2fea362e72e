"""Units' log-likelihoods and posteriors at given predictors, with no derivatives."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jwc._estimation.data.rows import Rows
from jwc._likelihoods.grouped import Grouped
from jwc._likelihoods.independent import Columns
from jwc._programs.compiling import run_compiled
from jwc._programs.host import refined
from jwc._programs.interpolation import Curves
from jwc._units.base import Posterior

from .chain_rule import ByRow, Wanted
from .chunks import Chunk, padded, without_nothings
from .objective import Way, in_turn
from .programs import Task, end_to_end, read_from
from .routes import coarse_class, power_of_two
from .tables import curves_of_units

_VALUES = 2**18  # of the law, in one call


class _Found(NamedTuple):
    value: np.ndarray  # as in `Sums`
    rows: ByRow
    posterior: Posterior


class Part(NamedTuple):
    """Some whole units."""

    places: np.ndarray  # of the first row of each, and with nested units of each inner one
    values: np.ndarray  # on those rows. It is NaN where no form can vouch for one.
    posterior: Posterior
    form: Grouped
    doubtful: bool  # whether it has kept a value that fails its check


def _program(likelihood: Grouped, columns: Columns, predictors: list[Array], curves: Curves | None) -> tuple:
    estimate, values, settled = read_from(curves, likelihood, columns).by_row(columns, predictors)
    return values, settled, estimate.posterior


def _block(form: Grouped) -> int:
    return max(power_of_two(_VALUES // form.cost), 64)


def _room(form: Grouped, rows: int) -> int:
    """A program visits all of its room, so a few rows have a smaller one."""
    small = max(_block(form) // 16, 64)
    return small if rows <= small else coarse_class(rows, _block(form))


def _by_form(form: Grouped, task: Task) -> _Found:
    chunk = replace(task.chunk, room=_room(form, task.chunk.size), changed={}, _kept={})
    columns = {name: padded(x, chunk.room) for name, x in chunk.program_columns.items()}
    columns["present"], curves = np.arange(chunk.room) < chunk.size, None
    if tabulated := curves_of_units(form, form.counts_law, task._replace(chunk=chunk)):
        columns["kind"], curves = tabulated[0], end_to_end(tabulated[1], 1)._replace(start=np.int32(0))
    else:
        form = replace(form, law=form.law.loaded(form.jobs(columns), chunk.columns["count"].max(), float))
    given = [
        np.full(chunk.size, x) if own is None else own[0] for x, own in zip(task.theta[0], chunk.designs, strict=True)
    ]
    predictors = [np.pad(own, (0, chunk.room - chunk.size), "edge") for own in given]
    arguments = replace(form, lenient=np.False_), columns, predictors, curves
    values, settled, posterior = jax.device_get(run_compiled("the units", _program, (), *arguments))
    # More nodes cannot mend a value that is itself NaN.
    lost = (~settled & ~np.isnan(values))[None, : chunk.size]
    return _Found(np.zeros(1), ByRow(lost, values, None, None), posterior)


def _of_block(likelihood: Grouped, task: Task, start: int) -> list[Part]:
    forms, parts = likelihood.forms(), []
    pieces = in_turn([Way(partial(_by_form, form), 0) for form in forms], task)
    for form, piece in zip(forms, pieces, strict=False):
        found: Any = piece.sums
        heads = Rows(piece.chunk.own_columns, ()).member_starts()
        kept = np.flatnonzero(~found.rows.lost[0, heads] | (piece is pieces[-1]))
        log_shares, facts, probes = found.posterior
        posterior = Posterior(log_shares[kept], {name: x[kept] for name, x in facts.items()}, probes)
        places, lost = start + np.arange(task.chunk.size)[piece.rows][heads[kept]], found.rows.lost[0, heads[kept]]
        values = np.where(lost & ~form.lenient, np.nan, found.rows.terms[heads[kept]])
        parts += [Part(places, values, posterior, form, lost.any() & form.lenient)] if len(kept) else []
    return parts


def estimates(likelihood: Grouped, rows: Rows, predictors: Sequence[np.ndarray]) -> Iterator[Part]:
    """A predictor has a value for each row, or one for all."""
    rows = Rows({"seen": np.ones(len(rows))} | without_nothings(rows.columns) | {"weight": np.ones(len(rows))}, ())
    sizes = rows.member_sizes()
    likelihood = likelihood.suited_to(len(rows), int(sizes.min(initial=16)), int(sizes.max(initial=1)))
    theta = np.array([[1.0 if own.ndim else own for own in predictors]])
    for place in rows.slices(_block(likelihood)):
        designs = tuple(own[None, place] if own.ndim else None for own in predictors)
        task = Task(Chunk(place, rows[place].columns, designs, 0), theta, Wanted(0))
        attempt = partial(_of_block, task=task, start=place.start)
        yield from refined(likelihood, attempt, lambda parts: any(np.isnan(own.values).any() for own in parts))
