"""Data that admit no estimate, and fits that found none, explained in words."""

import numpy as np

from jwc._estimation.coordinates import Coordinates
from jwc._estimation.optimiser import Optimum, Status
from jwc._estimation.rows import Rows
from jwc._estimation.survey import Survey

from .record import Recipe

_REASONS = {
    Status.STALLED: "no step improved the likelihood",
    Status.OUT_OF_STEPS: "it ran out of steps",
    Status.NOT_FINITE: "the likelihood could not be computed accurately at the estimates reached",
}


def listed(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 8 else f"{', '.join(names[:8])} and {len(names) - 8} more"


def refuse_hopeless(recipe: Recipe, survey: Survey) -> None:
    model, columns = recipe.model, survey.sample.columns
    if survey.max_count == model.min_count:
        word = "zero" if not model.min_count else f"min_count={model.min_count}"
        raise ValueError(f"all counts in {recipe.response!r} are {word}, so the rate has no estimate above 0")
    if model.zeros and survey.least_count > 0:
        raise ValueError(f"no count in {recipe.response!r} is zero, so the zero part has no estimate: try min_count=1")
    gap_parameters = len(model.base.parameters) - (model.base.conditional is not None)
    if survey.least_count == survey.max_count and gap_parameters and "censored" not in columns:
        raise ValueError(
            f"all counts in {recipe.response!r} are equal, so the {model.base.name} family's gaps would have to be "
            "perfectly regular, and their shape has no finite estimate: use the poisson family"
        )
    for name, design in recipe.designs.items():
        if not design.columns:
            raise ValueError(f"the design for the {name} has no columns: give it at least an intercept")
        if len(design.columns) > survey.rows:
            raise ValueError(
                f"the design for the {name} has more columns ({len(design.columns):,}) than there are rows "
                f"({survey.rows:,}), so its coefficients cannot be told apart"
            )


def find_aliases(recipe: Recipe, coordinates: Coordinates) -> tuple[dict[str, dict[str, float]], list[str]]:
    aliases = {}
    for block in coordinates.blocks():
        names = recipe.names[block.reported]
        for column, shares in (block.basis.aliases if block.basis else {}).items():
            aliases[names[column]] = {names[j]: float(shares[j]) for j in np.flatnonzero(shares)}
    causes = [
        f"{name} (collinear with {listed(list(shares))})" if shares else f"{name} (0 in every row, as in an empty cell)"
        for name, shares in aliases.items()
    ]
    return aliases, [f"Aliased columns have no estimate and are left out: {listed(causes)}."] if aliases else []


def _reached(coordinates: Coordinates, values: np.ndarray) -> str:
    reached = [f"{b.name} = {values[b.reported.start]:.4g}" for b in coordinates.blocks() if b.basis is None]
    return f" It had reached {', '.join(reached)}." if reached else ""


def passed_over(coordinates: Coordinates, higher: Optimum | None) -> list[str]:
    if higher is None:
        return []
    return [
        f"A climb from another start rose to a log-likelihood of {-higher.loss:.3f}, which is not significantly "
        f"higher, and found no maximum.{_reached(coordinates, coordinates.report(higher.theta))}"
    ]


def explain(recipe: Recipe, coordinates: Coordinates, found: Optimum, rows: Rows) -> tuple[list[str], list[str]]:
    """The parameters that have no finite estimate, and why the fit did not converge."""
    if found.status == Status.CONVERGED:
        return [], []
    values = coordinates.report(found.theta)
    if found.status != Status.UNBOUNDED:
        hint = _reached(coordinates, values)
        if any(b.name == "shape" and b.basis is None and values[b.reported.start] > 50 for b in coordinates.blocks()):
            hint += " The shape grows without limit when the counts are nearly determined by the covariates."
        return [], [f"The fit did not converge: {_REASONS[Status(int(found.status))]}.{hint}"]
    # Every direction in which the likelihood is flat, not only the flattest.
    axes, spreads, _ = np.linalg.svd(found.whitener)
    flat = axes[
        :, (spreads**2 * (abs(found.loss) + rows.columns["weight"].sum()) > 1e9) | (np.arange(len(spreads)) == 0)
    ]
    sizes = np.zeros(len(values))
    separated = False
    for block, design in zip(coordinates.blocks(), rows.designs, strict=True):
        if block.basis is None or design is None:
            sizes[block.reported] = abs(flat[block.theta]).max()
            continue
        change = block.basis.matrix @ flat[block.theta]
        sizes[block.reported] = abs(change).max(axis=1) / np.maximum(np.linalg.norm(block.basis.matrix, axis=1), 1e-300)
        if block.name == "rate":
            moved = abs(design @ change).max(axis=1) > 1e-3
            least = max(recipe.model.min_count, recipe.model.zeros == "hurdle")
            separated = moved.any() and (rows.columns["count"][moved] <= least).all()
    names = [name for name, size in zip(recipe.names, sizes, strict=True) if size > 1e-4 * sizes.max()]
    if separated:
        cause = "Separation: the counts are all at their least in the rows that these columns pick out"
    elif all(name.startswith("zero:") for name in names):
        cause = "In some or all rows the zero part's probability tends to 0 or 1"
    elif "shape" in names and values[recipe.names.index("shape")] > 5:
        cause = "The counts vary as little as whole numbers can, so ever more regular gaps fit them ever better"
    else:
        cause = "The likelihood is flat, or keeps rising, as they move"
    return names, [f"The fit did not converge: there is no finite estimate of {listed(names)}. {cause}."]
