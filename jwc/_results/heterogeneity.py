"""Random effects and latent classes: input that admits no fit, and what a fit says of them in words."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from jwc._data.inputs import Selection
from jwc._families.model import Model
from jwc._formulas.messages import shown, unknown
from jwc._kernels.effects_matrix import Layout
from jwc._likelihoods.laplace import MOST_EFFECTS

from .record import Record

LOST_CLASS = (
    "A class has emptied, has merged with another, or has run to a limit, as when it holds only zeros or a few equal "
    "counts. The data do not support so many classes: fit fewer, or name more in shared="
)
UNSETTLED = (
    "The quadrature has not settled with its most nodes, so the result may be off in its third digit. The effects are "
    "very large, and the groups say little of them."
)
_MOST_ENTRIES = 2**26  # in the matrix of the effects outside the largest factor
_EMPTY = 0.5  # units, that a class holds in all
_MERGED = 0.05  # the most by which two classes' log-likelihoods of any unit differ


def with_shared_columns(model: Model, design: Any) -> Model:
    """`shared` may name a term, which stands for all of its columns."""
    known = {name: [design.columns[j] for j in places] for name, places in design.terms.items()}
    known |= {name: [name] for name in (*design.columns, *(parameter.name for parameter in model.row_parameters))}
    for name in model.shared:
        if name not in known:
            raise unknown(name, list(known), "term or parameter")
    shared = tuple(dict.fromkeys(column for name in model.shared for column in known[name]))
    if model.classes > 1 and {*design.columns, *(p.name for p in model.base.parameters)} <= set(shared):
        raise ValueError("shared= names every coefficient and parameter, so the classes could not differ")
    return replace(model, shared=shared)


def require_usable_levels(model: Model, selection: Selection) -> None:
    for effect in model.effects:
        if len(own := selection.levels[model.factors.index(effect.factor)]) < 2:
            raise ValueError(
                f"the group {effect.label} has only one level, {shown(own[0])}, so it has no variance to estimate"
            )
    factors = [model.factors.index(effect.factor) for effect, _ in model.loadings.values()]
    layout = Layout([selection.columns[f"effect:{factor}"] for factor in factors], factors)
    if (rest := layout.size - layout.split) <= MOST_EFFECTS:
        return
    if (widest := layout.sets.widest) > (limit := min(MOST_EFFECTS, _MOST_ENTRIES // rest)):
        raise ValueError(
            f"besides the largest factor's, the rows connect {widest:,} random effects, and the limit is "
            f"{limit:,}. Drop a factor or a slope, merge levels, or use absorb= for fixed effects"
        )


def effects_note(model: Model) -> str:
    if model.nodes == 1:
        return (
            "The random effects are integrated out by Laplace's approximation, so the log-likelihood is approximate. "
            "It is best where each level has many events."
        )
    return (
        f"The random effects are integrated out by adaptive quadrature, with {model.nodes} nodes or more for each "
        "term. A level that fails the rule's check gets a longer one."
    )


def boundary_line(name: str, limit: str) -> list[str]:
    """For a parameter of the random effects or of one class."""
    start = f"The optimum is on the boundary {name} = {limit}"
    if name.startswith("sd:"):
        return [f"{start}: the levels differ in this term by no more than chance makes them. It can be left out."]
    if limit == "nan":
        return [f"There is no {name}, since one of its terms does not vary."]
    if name.startswith("cor:"):
        return [f"{start}: one term is a multiple of the other. Drop one, or make them uncorrelated with ||."]
    meaning = "its rates do not differ" if limit == "inf" else "its counts are as dispersed as these gaps can make them"
    return [f"{start}: within that class, {meaning}."]


def singular_notes(record: Record) -> list[str]:
    """A covariance of three terms or more can be singular with no correlation at ±1."""
    raw, notes = record.link_scale()[0], []
    for part in record.recipe.parts():
        effect = record.recipe.model.loadings.get(part.name, [None])[0]
        if effect and not raw[part.place].any() and not any(f":{effect.label}" in name for name in record.boundary):
            notes.append(
                f"The optimum is on a boundary: the covariance of the effects of {effect.label} is singular, since one "
                "term is a combination of the others. Its errors take that as known. Drop a term, or use ||."
            )
    return list(dict.fromkeys(notes))


def class_warnings(log_chances: np.ndarray, weight: np.ndarray, log_shares: np.ndarray) -> list[str]:
    """From [class, unit]: the logarithm of each class's chance after the unit's rows have been seen, and before."""
    held, notes = np.exp(log_chances) @ weight, []
    for number in np.flatnonzero(held < _EMPTY * min(weight.min(), 1)):
        notes.append(f"Class {number + 1} is empty: it holds {held[number]:.2g} units. Fit fewer classes.")
    within = log_chances - log_shares
    for one, other in combinations(range(len(within)), 2):
        if abs(within[one] - within[other]).max() < _MERGED:
            notes.append(f"Classes {one + 1} and {other + 1} have merged: no unit tells them apart. Fit fewer classes.")
    return notes
