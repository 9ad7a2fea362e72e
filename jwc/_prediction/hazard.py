"""The fitted hazard of a gap."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jwc._estimation.data.rows import Rows
from jwc._families.links import Link
from jwc._laws.stationary import Stationary
from jwc._programs.jets import as_jet, variables
from jwc._results.record import Record

from .margins import predictors_of

_OUTLASTING = 0.1  # the share of gaps that are longer than a long one


def _classes(record: Record, rows: Rows) -> Iterator[tuple[np.ndarray, list[Link]]]:
    """For each class: [row, the log-rate and then the predictors of the gaps' own parameters], and those links."""
    model, links = record.recipe.model, [part.link for part in record.recipe.parts()]
    predictors, names = list(predictors_of(record, rows).values()), [own.name for own in model.row_parameters]
    wanted = [names.index(own.name) for own in model.base.gap_parameters]
    for rate, *extras in model.class_places if model.classes > 1 else [range(len(predictors))]:
        log_rate = predictors[0] + (predictors[rate] if rate else 0) + rows.columns["offset"]
        places = [extras[place] for place in wanted]
        columns = np.broadcast_arrays(log_rate, *(predictors[place] for place in places))
        yield np.column_stack(columns), [links[place] for place in places]


def _log_survival(law: Any, predictors: np.ndarray, links: list[Link], gaps: np.ndarray) -> np.ndarray:
    """[the value and then its slope in log(gap), row, gap]"""
    extras = [link.argument(predictors[:, place, None]) for place, link in enumerate(links, 1)]
    location = law.location(predictors[:, :1], *variables([np.log(gaps)], 1), *extras)
    if isinstance(law, Stationary):
        location = law.fresh_location(location, *extras)
        law = law.inner
    # A gap outlasts t just when a window of length t, that starts with it, has no event.
    found = as_jet(law.log_none(location, *extras))
    return np.array([np.broadcast_to(part, location.shape) for part in (found.value, found.slopes[0])])


def _mean_row(predictors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    finite = np.isfinite(predictors).all(axis=1)
    return np.average(predictors[finite], axis=0, weights=weights[finite])[None] if finite.any() else predictors[:1]


def _long_gap(law: Any, row: np.ndarray, links: list[Link]) -> float:
    """To within a tenth, or 0 if such gaps never end."""
    gaps = np.exp(np.arange(-25, 25, 0.1))
    with np.errstate(all="ignore"):
        ended = (_log_survival(law, row, links, gaps)[0] < np.log(_OUTLASTING)).any(axis=0)
    return float(gaps[ended.argmax()]) if ended.any() else 0.0


def hazards(record: Record, rows: Rows, average: bool) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the hazard at them: [class, each row or the average one, time]. Random effects are 0.

    The times reach a typical window. If the model follows a gap beyond one window, they reach a long gap too.
    """
    model, columns = record.recipe.model, rows.columns
    base, classes = replace(model, method="table").base, list(_classes(record, rows))
    law = (base.conditional or base.law).loaded((), None, float)
    # A unit with many events has several rows.
    weights = columns["weight"] * columns.get("first", 1) if model.events else columns["weight"]
    means = [(_mean_row(predictors, weights), links) for predictors, links in classes]
    windows = columns["log_time"][np.isfinite(columns["log_time"])]
    end = np.exp(np.median(windows) if len(windows) else 0)
    if model.aged or model.sequence or model.events:
        end = max(_long_gap(law, *means[0]), 0 if model.events else end) or end
    gaps = np.linspace(0.01, 1, 200) * end
    return gaps, np.array([-_log_survival(law, *own, gaps)[1] / gaps for own in (means if average else classes)])
