"""The curves from which a compiled pass reads its law, for a chunk and a batch of lanes."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jwc._laws.base import Law
from jwc._laws.interpolated import METHODS, sample_parts
from jwc._likelihoods.grouped import Grouped
from jwc._likelihoods.independent import Columns, Independent
from jwc._programs.arrays import Values, distinct_values, extremes, patched
from jwc._programs.derivatives import count_parts, parts_of
from jwc._programs.interpolation import TERMS, Curves, Grid, curves_through
from jwc._programs.jets import variables

from .chain_rule import blocks_of, predictors_of
from .chunks import Chunk, padded
from .programs import MOST_CELLS, Task


class Kinds(NamedTuple):
    """Rows of one kind differ in nothing that their law sees, but their location."""

    labels: np.ndarray  # [the count, the place among the `METHODS`, and then the columns of the extras' designs, kind]
    of_rows: np.ndarray  # [method, row], padded. Lanes that have their own counts are in front.

    @property
    def size(self) -> int:
        return self.labels.shape[1]


def _of_extras(likelihood: Independent) -> list[int]:
    """The places of the predictors that the law sees."""
    return sorted(set().union(*likelihood.variants))


def kinds_of(likelihood: Independent, chunk: Chunk) -> Kinds | None:
    """None if there are too many, or if curves cannot stand in for the law."""

    def find() -> Kinds | None:
        designs = [x for place in _of_extras(likelihood) if (x := chunk.designs[place]) is not None]
        # A product can round equal rows in different ways.
        columns = [column.round(12) for design in designs for column in design]
        if any(len(np.unique(column[: 2 * MOST_CELLS])) > min(MOST_CELLS, chunk.size // TERMS) for column in columns):
            return None
        method = np.array([[METHODS.index(name)] for name in reads], float)
        count = chunk.columns["count"][..., None, :] * (method < 3)
        if "censored" in chunk.columns:
            method = method + (method == 0) * chunk.columns["censored"][..., None, :]
        labels, kind = distinct_values(count, method, *columns)
        kind = np.broadcast_to(kind, count.shape).astype(np.int32)
        return Kinds(labels, padded(kind, chunk.room)) if labels.shape[1] <= MOST_CELLS else None

    reads = likelihood.reads(chunk.columns)
    if not reads or any(f"design:{place}" in chunk.changed for place in _of_extras(likelihood)):
        return None
    return find() if "count" in chunk.changed else chunk.kept("kinds", find)


def parts_in_curves(likelihood: Independent, order: int = 2) -> int:
    return count_parts(1 + likelihood.counts_extras, order)


def sampled(
    likelihood: Independent,
    law: Law,
    labels: np.ndarray,
    predictors: Sequence[np.ndarray],
    kind: np.ndarray,
    at: np.ndarray,
    order: int = 2,
) -> np.ndarray:
    """[lane, column, cell, node], for each extra's predictor as [lane, kind] or [lane, 1]."""
    extras = [
        link(x[:, kind, None] if x.shape[1] > 1 else x[..., None])
        for link, x in zip(likelihood.links, predictors, strict=False)
    ]

    def results(count: Values, location: Values, *extras: Values) -> tuple[Values, ...]:
        found: Values = np.zeros(())
        for method in np.unique(labels[1, kind]):
            of_law = getattr(law, METHODS[int(method)])
            found = patched(found, labels[1, kind, None] == method, of_law, count, location, *extras)
        return (found,)

    return sample_parts(results, order, labels[0, kind, None], at[None], extras)


def curves_for(
    likelihood: Independent, law: Law, task: Task, kinds: Kinds, lo: np.ndarray, hi: np.ndarray, finite: np.ndarray
) -> Curves | None:
    """Of each lane, with `law` evaluated at the nodes. One lane stands for all if the extras agree.

    A lane whose locations are not `finite` takes another's curves, in which it reads NaN.
    """
    chunk, theta = task.chunk, np.where(finite[:, None], task.theta, task.theta[finite.argmax()])
    if not finite.any():
        lo, hi, theta = np.append(0, lo[1:]), np.append(0, hi[1:]), np.full_like(theta, 0.5)
    by_place, columns, blocks, variants = {}, kinds.labels[2:], blocks_of(chunk.designs), likelihood.variants
    for place in _of_extras(likelihood):
        design = chunk.designs[place]
        own, columns = (np.ones((1, kinds.size)), columns) if design is None else np.split(columns, [len(design)])
        by_place[place] = theta[:, blocks[place]] @ own
    # A kind's variants stand side by side.
    predictors = [
        np.stack([by_place[i] for i in same], axis=-1).reshape(len(theta), -1) for same in zip(*variants, strict=True)
    ]
    predictors = [x[:, :1] if (x == x[:, :1]).all() else x for x in predictors]
    labels, lo, hi = (x.repeat(len(variants), axis=-1) for x in (kinds.labels, lo, hi))
    order = 2 if task.wanted.order else 0  # one program serves both orders of derivative
    sample = partial(sampled, likelihood, law, labels, predictors, order=order)
    # The law itself takes far longer to compile in a unit than in a row.
    most_cells = MOST_CELLS * (8 if isinstance(likelihood, Grouped) else 1)
    return curves_through(sample, lo, hi, parts_in_curves(likelihood, order), most_cells, likelihood.slack)


def curves_of_units(likelihood: Grouped, law: Law, task: Task) -> tuple[np.ndarray, Curves] | None:
    """The rows' kinds, and their curves. Beside a pass over units, it costs the host little to find their spans."""
    if (kinds := kinds_of(likelihood, task.chunk)) is None:
        return None
    curves = curves_for(likelihood, law, task, kinds, *host_spans(likelihood, task, kinds))
    return curves and (kinds.of_rows, curves)


def _host_predictors(task: Task) -> tuple[Columns, list[Values]]:
    chunk, effects = task.chunk, task.level_effects()
    columns = chunk.columns | ({} if effects is None else {"levels": chunk.touched[1]})
    return predictors_of(columns, chunk.designs, task.theta, effects)


def host_spans(likelihood: Independent, task: Task, kinds: Kinds) -> tuple[np.ndarray, ...]:
    """As `compiled_spans`."""
    spans = (own[:, None] for own in likelihood.span(*_host_predictors(task)))
    kind, least, greatest = np.broadcast_arrays(kinds.of_rows[..., : task.chunk.size], *spans)
    finite = np.isfinite(least + greatest).reshape(len(least), -1).all(axis=1)
    return *extremes(kind[finite], kinds.size, least[finite], greatest[finite]), finite


def curves_at_rows(likelihood: Independent, task: Task) -> tuple[np.ndarray, Curves]:
    """For lone rows that are fewer than their curves' nodes would be. Each is a kind, with one constant cell."""
    (columns, predictors), size = _host_predictors(task), task.chunk.size
    law, (log_rate, extras, _) = likelihood.counts_law, likelihood.parameters(columns, predictors)
    location = likelihood.law.location(log_rate, columns["log_time"], *extras)
    arguments = variables([location, *extras[: likelihood.counts_extras]], 2)
    wanted, is_censored = (columns["weight"] > 0) & np.isfinite(location), columns.get("censored", np.zeros(())) > 0
    found = patched(np.zeros(()), wanted & ~is_censored, law.log_mass, columns["count"], *arguments)
    found = patched(found, wanted & is_censored, law.log_reach, columns["count"], *arguments)
    polynomials = np.zeros((len(task.theta), parts_in_curves(likelihood), size, TERMS))
    for place, part in enumerate(parts_of(found, len(arguments), 2)):
        polynomials[:, place, :, 0] = part
    row = np.arange(float(size))
    kind = np.broadcast_to(row.astype(np.int32), (*columns["count"].shape[:-1], 1, size))  # as in `Kinds`
    return padded(kind, task.chunk.room), Curves(Grid(0 * row, 0 * row, row, row + 1), polynomials)
