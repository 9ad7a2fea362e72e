"""The fitted hazard of a gap."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._laws.base import Law

from .quantities import Margins


@jax.jit
def _hazard(law: Law, log_rate: Array, log_gaps: Array, extras: list[Array]) -> Array:
    """A gap outlasts t just when a window of length t has no event."""

    def log_survival(log_time: Array) -> Array:
        return law.log_mass(jnp.zeros(()), law.location(log_rate, log_time, *extras), *extras)

    return -jax.jvp(log_survival, (log_gaps,), (jnp.ones_like(log_gaps),))[1] * jnp.exp(-log_gaps)


def hazards(margins: Margins, average: bool) -> tuple[np.ndarray, np.ndarray]:
    """Times up to a typical window, and the hazard at them for each row, or for the average row."""
    recipe, columns = margins.record.recipe, margins.rows.columns
    base, links = recipe.model.base, {part.name: part.link for part in recipe.parts()}
    law = (base.conditional or base.law).loaded({"mass"}, 0, float)
    names = [parameter.name for parameter in base.parameters[: -1 if base.conditional else None]]
    rows = np.column_stack(
        np.broadcast_arrays(margins.predictors["rate"] + columns["offset"], *(margins.predictors[n] for n in names))
    )
    rows = np.average(rows, axis=0, weights=columns["weight"])[None] if average else rows
    windows = columns["log_time"][np.isfinite(columns["log_time"])]
    gaps = np.linspace(0.01, 1, 200) * np.exp(np.median(windows) if len(windows) else 0)
    curves = [
        _hazard(law, row[0], np.log(gaps), [links[n].argument(x) for n, x in zip(names, row[1:], strict=True)])
        for row in rows
    ]
    return gaps, np.array(curves)
