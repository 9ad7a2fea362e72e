"""The rows of two fits, side by side."""

from dataclasses import replace

import numpy as np

from jwc._estimation.data.rows import Rows
from jwc._prediction.new_data import observed_rows
from jwc._prediction.posterior import log_likelihoods
from jwc._results.training import Fitted, Training

NO_LIKELIHOOD = (
    "sampling weights give no likelihood, so AIC and tests that compare likelihoods do not apply: use wald_test"
)


def require_comparable(one: Fitted, other: Fitted) -> None:
    a, b = one.record, other.record
    if "sampling" in (a.weight_type, b.weight_type):
        raise ValueError(NO_LIKELIHOOD)
    if a.recipe.model.resolution != b.recipe.model.resolution:
        raise ValueError("the two fits differ in resolution=, so their likelihoods are of different data")
    same = (
        a.digest == b.digest
        if a.digest is not None and b.digest is not None
        else np.isclose(a.nobs, b.nobs) and a.max_count == b.max_count
    )
    if same and one.training and other.training and one.training.whole_index.equals(other.training.whole_index):
        mine, theirs = (own.index[own.order] for own in (one.training, other.training))
        same = mine.unique().equals(theirs.unique()) if a.recipe.model.events else mine.equals(theirs)
    if not same:
        raise ValueError(
            "the two fits are of different rows, counts, censoring or weights. Missing values can cause that: "
            "drop them first" + ". Logs of events need the same until= and time_unit=" * a.recipe.model.events
        )


def in_data_order(training: Training) -> Rows:
    """Units are then numbered in a "unit" column, since their rows may no longer be together."""
    rows = training.rows[training.order]
    if "opens" in rows.columns:
        return rows.with_columns(unit=rows.columns["effect:0"])
    return rows.with_columns(unit=training.unit_codes()[0]) if "first" in rows.columns else rows


def matching_order(one: Training, other: Training) -> np.ndarray | slice:
    """What takes the other's rows, in its data's order, to the order of the first's: by label, or else by position."""
    mine, theirs = (Rows(own.rows.columns, ())[own.order].columns for own in (one, other))
    labels, other_labels = one.index[one.order], other.index[other.order]
    orders: list[np.ndarray | slice] = [slice(None)]
    if not labels.equals(other_labels) and labels.is_unique and other_labels.is_unique:
        places = other_labels.get_indexer(labels)
        if (places >= 0).all():
            orders.insert(0, places)
    shared = [name for name in ("count", "weight", "censored") if name in mine and name in theirs]
    for order in orders:
        if all(np.array_equal(mine[name], theirs[name][order]) for name in shared):
            return order
    raise ValueError("the two fits have their rows in different orders: fit both to the same table")


def matching_units(one: Training, other: Training) -> np.ndarray:
    """For two logs: the number in the other, of each of the first's units."""
    assert one.units is not None and other.units is not None
    places = other.units.get_indexer(one.units)
    if (places < 0).any() or len(one.units) != len(other.units):
        raise ValueError("the two fits are of different units: fit both to the same log")
    return places


def _of_logs(one: Training, other: Training) -> tuple[Rows, Rows]:
    """A row wherever either has one that begins, since covariates that change cut a record at their own times."""
    units = one.rows.members(), np.argsort(matching_units(one, other))[other.rows.members()]
    keys = [unit + 1j * own.rows.columns["since"] for unit, own in zip(units, (one, other), strict=True)]
    cuts, found = np.union1d(*keys), []
    for key, own in zip(keys, (one, other), strict=True):
        order = np.argsort(key, kind="stable")
        rows = own.rows[order[key[order].searchsorted(cuts, "right") - 1]]
        unit = rows.columns["effect:0"] if "opens" in rows.columns else cuts.real.astype(int)
        found.append(rows.with_columns(unit=unit, log_time=np.zeros(len(rows))))
    return found[0], found[1]


def side_by_side(one: Training, other: Training) -> tuple[Rows, Rows]:
    if "since" in one.rows.columns and "since" in other.rows.columns:
        return _of_logs(one, other)
    return in_data_order(one), in_data_order(other)[matching_order(one, other)]


def with_rows_of(fitted: Fitted, lender: Fitted) -> Fitted:
    """A fit that holds no rows, such as a loaded one, reads them from the other's table if that has its columns."""
    own = lender.training
    if fitted.training is not None or own is None or own.frame is None:
        return fitted
    frame = own.frame.iloc[own.order]
    try:
        rows, selection = observed_rows(fitted.record, frame, "the other fit's table")
    except ValueError:
        return fitted
    if len(rows) < len(frame):
        return fitted
    rows = rows.with_columns(weight=own.rows.columns["weight"][own.order][selection.positions])
    llf = rows.columns["weight"] @ log_likelihoods(fitted.record, rows)
    if not np.isclose(llf, fitted.record.llf, rtol=1e-7, atol=1e-3):
        raise ValueError("the two fits are of different data: columns with the same names hold different values")
    return replace(
        fitted, training=Training(rows, frame.index, selection.positions, frame, selection.units, selection.levels)
    )
