"""The fitted hazard of a gap."""

from dataclasses import replace

import numpy as np

from jwc._laws.stationary import Stationary
from jwc._programs.jets import as_jet, variables

from .margins import Margins


def hazards(margins: Margins, average: bool) -> tuple[np.ndarray, np.ndarray]:
    """Times up to a typical window, and the hazard at them for each row, or for the average row."""
    recipe, columns = margins.record.recipe, margins.rows.columns
    base, links = replace(recipe.model, method="table").base, {part.name: part.link for part in recipe.parts()}
    law = (base.conditional or base.law).loaded((), None, float)
    names = [parameter.name for parameter in base.parameters[: -1 if base.conditional else None]]
    rows = np.column_stack(
        np.broadcast_arrays(margins.predictors["rate"] + columns["offset"], *(margins.predictors[n] for n in names))
    )
    if average:
        finite = np.isfinite(rows[:, 0])
        rows = np.average(rows[finite], axis=0, weights=columns["weight"][finite])[None]
    windows = columns["log_time"][np.isfinite(columns["log_time"])]
    gaps = np.linspace(0.01, 1, 200) * np.exp(np.median(windows) if len(windows) else 0)
    extras = [links[name].argument(rows[:, place, None]) for place, name in enumerate(names, 1)]
    location = law.location(rows[:, :1], *variables([np.log(gaps)], 1), *extras)
    if isinstance(law, Stationary):
        location = law.fresh_location(location, *extras)
        law = law.inner
    # A gap outlasts t just when a window of length t, that starts with it, has no event.
    log_survival = as_jet(law.log_none(location, *extras))
    return gaps, -np.broadcast_to(log_survival.slopes[0], location.shape) / gaps
