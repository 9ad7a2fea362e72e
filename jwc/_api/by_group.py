"""`fit_by`: one model for each of many groups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import warn
from jwc._data.columns import aligned, codes
from jwc._data.inputs import rows_of
from jwc._data.options import Options, is_array, label_columns
from jwc._data.table_source import table_source
from jwc._estimation.data.rows import Rows
from jwc._estimation.data.survey import survey
from jwc._estimation.passes.routes import size_class
from jwc._estimation.problem import Problem
from jwc._estimation.stacks import Stack, fit_stack, without_bases
from jwc._families.gap_laws import GapLaw
from jwc._formulas.messages import shown, unknown
from jwc._pickles import pickled
from jwc._programs.host import hosted
from jwc._progress import progress_bar
from jwc._results import advice
from jwc._results.group_table import GroupTable
from jwc._results.record import Recipe
from jwc._results.setup import coordinates_of

from .arguments import options_of
from .estimate import estimate, recipe_of
from .fit import Fit, entry_point
from .fitting import defaults

_FEWEST_GROUPS = 48  # from which stacks are worth compiling
_FEWEST_IN_STACK, _MOST_IN_STACK = 4, 2048
_LONGEST, _MOST_VALUES = 8192, 2**22  # the rows of a group in a stack, and the values of a stack's designs


def _sorted(numbers: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, pd.Index]:
    try:
        order = labels.argsort()
    except TypeError:  # numbers among words
        order = labels.astype(str).argsort()
    return np.append(np.argsort(order), -1)[numbers], labels[order]


@dataclass(frozen=True)
class _Groups:
    """The call's data, read once. All groups share the designs that its formulas have learnt."""

    formula: str
    data: Any
    by: Any
    arguments: dict[str, Any]  # as `fit` takes them

    @cached_property
    def _given(self) -> Options:
        options = options_of(self.formula, defaults() | self.arguments)
        return replace(options, roles=replace(options.roles, by=label_columns("by", self.by, has_table=True)))

    @cached_property
    def source(self) -> Any:
        return table_source(self.data, self._given)

    @cached_property
    def options(self) -> Options:
        """With each array in the order of the data."""
        index = next(self.source.batches())[0].whole_index
        roles = self._given.roles.mapped(lambda role, x: aligned(role, x, None, index) if is_array(x) else x)
        return replace(self._given, roles=roles)

    @cached_property
    def formulas(self) -> dict[str, str]:
        return self.options.designs | {"rate": self.formula}

    @cached_property
    def numbered(self) -> tuple[np.ndarray, pd.Index]:
        """Each row's group, or −1; and the groups' labels, in order."""
        frame, by = self.source.data, self.options.roles.by
        parts = [_sorted(*codes("by", own, frame, frame.index)) for own in by.values()]
        names = [name if isinstance(own, str) or getattr(own, "name", None) else None for name, own in by.items()]
        if len(parts) == 1:
            return parts[0][0], parts[0][1].rename(names[0])
        each = np.array([numbers for numbers, _ in parts])
        whole, numbers = (each >= 0).all(axis=0), np.full(len(frame), -1)
        found, numbers[whole] = np.unique(each[:, whole], axis=1, return_inverse=True)
        return numbers, pd.MultiIndex([labels for _, labels in parts], found, names=names)

    @cached_property
    def members(self) -> tuple[np.ndarray, np.ndarray]:
        return _members(*self.numbered)

    def fit_group(self, group: int) -> Fit:
        """Its warnings are among its notes."""
        order, edges = self.members
        positions = order[edges[group] : edges[group + 1]]
        options = replace(self.options, roles=self.options.roles.sliced(positions))
        return estimate(self.source.part(positions, options.roles), options, self.formulas, warn=lambda note: None)


def _members(numbers: np.ndarray, labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The places of the rows of each group in turn; and where each group begins and the last ends."""
    return np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers + 1, minlength=len(labels) + 1))


def _can_stack(groups: _Groups) -> bool:
    options, model = groups.options, groups.options.model
    has_labels = model.units or model.classes > 1 or options.roles.absorb or options.roles.cluster
    # Held values that are scaled, or that stand for a far limit, need starts of their own.
    has_special_start = options.fixed and (model.pivot or any(link.far for link in model.links))
    return len(groups.numbered[1]) >= _FEWEST_GROUPS and not (has_labels or has_special_start)


def _stacks(sizes: np.ndarray, chosen: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Groups of like sizes, so that none is padded by more than half."""
    rooms = pd.Series(sizes[chosen]).map({size: size_class(size, 64) for size in np.unique(sizes).tolist()})
    for room, places in rooms.groupby(rooms).indices.items():
        if room <= _LONGEST and len(places) >= _FEWEST_IN_STACK:  # type: ignore[operator]
            most = min(_MOST_IN_STACK, max(_MOST_VALUES // (room * width), 1))  # type: ignore[operator]
            yield from np.array_split(chosen[places], -(-len(places) // most))


def _in_stacks(groups: _Groups, recipe: Recipe, table: GroupTable, advance: Callable[[int], Any]) -> None:
    """Fill in the groups that are refused at a glance, or that a stack settles."""
    options, (selection, matrices), (numbers, labels) = groups.options, next(groups.source.batches()), groups.numbered
    rows: Rows = rows_of(recipe.model, selection, recipe.by_part(matrices), {})
    whole: Any = survey([rows])
    coordinates = without_bases(coordinates_of(recipe, whole, options.fixed, None))
    problem = Problem(coordinates, whole, rows, mesh=options.mesh, engine=options.engine)
    group = numbers[selection.positions]
    order, edges = _members(group, labels)
    sizes, chosen = np.diff(edges), []
    by_group = pd.DataFrame({name: rows.columns[name] for name in ("count", "weight")}).groupby(group)
    facts = by_group.agg(least=("count", "min"), most=("count", "max"), weight=("weight", "sum"))
    facts = facts.reindex(range(len(labels)))
    for number, (least, most, weight) in enumerate(facts.to_numpy().tolist()):
        if sizes[number]:
            try:
                own = replace(whole, rows=sizes[number], weight=weight, least_count=least, max_count=most)
                advice.refuse_hopeless(recipe, own, options.fixed, penalised=False)
                chosen.append(number)
            except ValueError as error:
                table.refuse(number, error)
                advance(1)
    sampling, weights = options.weight_type == "sampling", facts["weight"].to_numpy()
    for own in _stacks(sizes, np.array(chosen, int), coordinates.size):
        within = np.arange(sizes[own].max())
        places = order[edges[own, None] + np.where(within < sizes[own, None], within, 0)]
        found = fit_stack(Stack.of(problem, places, sizes[own]), options.cov_type == "robust", sampling)
        table.add_stack(own, found, coordinates, (sizes if sampling else weights)[own], weights[own])
        advance(int(found.settled.sum()))


class Fits:
    """A model for each group, from `fit_by`. `fits[label]` is that group's whole `Fit`.

    Attributes:
        params, bse, pvalues: A row for each group. All are NaN for one that has no fit.
        llf, aic, nobs, converged, boundary: As in `Fit`, for each group.
        reason: Why a group has no fit, or no maximum; and "" for the others.
    """

    def __init__(self, groups: _Groups, tables: dict[str, Any]) -> None:
        self._groups, self._tables = groups, tables
        self.params, self.bse, self.pvalues = (tables[name] for name in ("params", "bse", "pvalues"))
        self.llf, self.aic, self.nobs = (tables[name] for name in ("llf", "aic", "nobs"))
        self.converged, self.boundary, self.reason = (tables[name] for name in ("converged", "boundary", "reason"))

    def __reduce__(self) -> tuple:
        groups = self._groups
        call = {"formula": groups.formula, "data": groups.source.data, "by": groups.by, "arguments": groups.arguments}
        return pickled("Fits", {"call": call, "tables": self._tables})

    @classmethod
    def _restored(cls, call: dict[str, Any], tables: dict[str, Any]) -> "Fits":
        return cls(_Groups(**call), tables)

    def __len__(self) -> int:
        return len(self.llf)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.llf.index)

    def __contains__(self, label: Any) -> bool:
        return label in self.llf.index

    @hosted
    def __getitem__(self, label: Any) -> Fit:
        """It is made anew each time, so that many groups need little memory."""
        if label not in self or not isinstance(group := self.llf.index.get_loc(label), int | np.integer):
            raise KeyError(f"there is no group {shown(label)}")
        try:
            return self._groups.fit_group(int(group))
        except ValueError as error:
            raise ValueError(f"the group {shown(label)} has no fit: {error}") from None

    def items(self) -> Iterator[tuple[Any, Fit]]:
        """The label and the `Fit` of each group that has one."""
        return ((label, self[label]) for label in self.llf.dropna().index)

    def to_frame(self) -> pd.DataFrame:
        """A row for each group: its estimates, their errors as "se:name", and then the other attributes."""
        others = [self.nobs, self.llf, self.aic, self.converged, self.boundary, self.reason]
        return pd.concat([self.params, self.bse.add_prefix("se:"), *others], axis=1)

    def __repr__(self) -> str:
        return f"<Fits: {self.converged.sum():,} of {len(self):,} groups converged>"


@entry_point
def fit_by(
    formula: str, data: Any, family: str | GapLaw = "weibull", *, by: Any, progress: bool | None = None, **options: Any
) -> Fits:
    """Fit the same model to each group of rows, many groups at a time.

    Each group gets what `fit` would give it, but all share the formula's columns: a level that a group lacks is an
    aliased column there. A group that has no fit is marked with its reason, and does not stop the others.

    Args:
        formula, data, family: As in `fit`. The data are read into memory.
        by: The groups' labels: a column, a list of columns, or an array.
        progress: Whether to show a bar. By default it is shown on a terminal.
        options: Any others of `fit`, but `batch_rows` and `distributed`.
    """
    for name in options.keys() - (defaults().keys() - {"batch_rows", "distributed"}):
        raise TypeError(f"fit_by() got an unexpected keyword argument {name!r}")
    if by is None or (isinstance(by, list | tuple) and not by):
        raise ValueError("by must name the column that says which group each row is in")
    groups = _Groups(formula, data, by, options | {"family": family})
    recipe, (numbers, labels) = recipe_of(groups.source, groups.options, groups.formulas), groups.numbered
    if not len(labels):
        raise ValueError("by is missing in every row, so there is no group to fit")
    for name in set(groups.options.fixed) - set(recipe.names):
        raise unknown(str(name), recipe.names, "parameter")
    table = GroupTable(recipe, groups.options, labels)
    with progress_bar("Groups", len(labels), progress) as advance:
        if _can_stack(groups):
            _in_stacks(groups, recipe, table, advance)
        for group in np.flatnonzero(~table.is_done).tolist():
            try:
                table.add(group, groups.fit_group(group)._record)
            except ValueError as error:
                table.refuse(group, error)
            advance(1)
    if note := table.warning(int((numbers < 0).sum())):
        warn(note)
    return Fits(groups, table.labelled())
