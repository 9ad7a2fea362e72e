"""A sequence's next window, as the ratio of its likelihoods with that window and without it."""

from collections.abc import Mapping, Sequence

import numpy as np

from jwc._estimation.data.rows import Rows
from jwc._estimation.passes.estimates import estimates
from jwc._families.model import Model
from jwc._likelihoods.independent import Columns
from jwc._units.sequence import ASKED

_MOST_EVENTS = 3000
Named = Mapping[str, np.ndarray]  # predictors


def log_speed(model: Model, columns: Columns, predictors: Sequence[np.ndarray]) -> np.ndarray:
    """[class, row]: of the clock, with no frailty and no effects. Its gaps have the mean 1, if they have a mean."""
    found = []
    for likelihood, given, _ in model.likelihood().in_classes(predictors):
        log_rate, extras, _ = likelihood.parameters(columns, given)
        found.append(likelihood.law.log_clock(log_rate, *extras) - np.nan_to_num(model.log_mean_gap(extras)))
    return np.array(found)


def require_few_events(model: Model, columns: Columns, predictors: Sequence[np.ndarray]) -> None:
    """In each of a sequence's windows and the hole before it, which the filter's nodes must span."""
    events = np.exp(log_speed(model, columns, predictors)) * (np.exp(columns["log_time"]) + columns["hole"])
    if (events > _MOST_EVENTS).any():
        raise ValueError(
            f"about {np.nanmax(events):,.0f} events would pass by the end of that window, and a sequence is followed "
            f"for up to {_MOST_EVENTS:,}. Ask for a shorter time, or an earlier window"
        )


def _values(model: Model, rows: Rows, predictors: Sequence[np.ndarray]) -> np.ndarray:
    """Of each unit."""
    values = np.zeros(len(rows))
    for part in estimates(model.likelihood(), rows, predictors):
        values[part.places] = part.values
    return values[rows.unit_starts()]


def at_nodes_of_sequence(
    model: Model, past: Rows, before: Named, sizes: np.ndarray, rows: Rows, given: Named, kind: str, at: np.ndarray
) -> np.ndarray:
    """Each of the rows follows its own `sizes` of the rows of the past."""
    is_new = np.zeros(len(past) + len(rows), bool)
    is_new[np.cumsum(sizes + 1) - 1] = True

    def joined(old: np.ndarray | float, new: np.ndarray | float) -> np.ndarray:
        both = np.empty(len(is_new))
        both[~is_new], both[is_new] = old, new
        return both

    names = "offset", "log_time", "hole", "age"
    columns = {name: joined(past.columns.get(name, 0), rows.columns.get(name, 0)) for name in names}
    columns |= {
        "count": joined(past.columns.get("count", 0), at),
        "weight": joined(1, 1),
        "first": 1.0 * np.roll(is_new, 1),
    }
    columns |= {"asked": joined(0, ASKED.get(kind, 0)), "unseen": joined(0, kind in ("mean", "square"))}
    both, predictors = Rows(columns, ()), [joined(before[name], x) if x.ndim else x for name, x in given.items()]
    log_ratio = _values(model, both, predictors)
    log_ratio[sizes > 0] -= _values(model, both[~is_new], [x[~is_new] if x.ndim else x for x in predictors])
    return np.exp(log_ratio)
