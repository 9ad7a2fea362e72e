"""Data that admit no estimate, fits that found none, and limits of a model: what they mean, and what to try next."""

import re
from collections.abc import Collection

import numpy as np

from jwc._estimation.coordinates import Coordinates
from jwc._estimation.data.rows import Rows
from jwc._estimation.data.survey import Survey
from jwc._estimation.optimiser import Optimum, Status
from jwc._estimation.problem import Problem
from jwc._estimation.search import flat_parameters
from jwc._families.model import DROPOUT, Model

from . import heterogeneity
from .record import Recipe, Record
from .setup import Setup

FEW_CLUSTERS, _MANY_CLUSTERS = 10, 100
_MANY_DUMMIES = 200
_ROWS_PER_EFFECT = 50  # with fewer, the shape's bias passes about 1.5%: see docs/scale.md
_NOTABLE_BIAS = 0.7  # standard errors, by a rule of thumb
_HEAVY_WEIGHTS = 3  # the mean from which fractional weights look like a survey's
_REGULAR = 5  # a shape above this is on its way to constant gaps, in a fit that has found no maximum
_REASONS = {
    Status.STALLED: "no step improved the likelihood",
    Status.OUT_OF_STEPS: "it ran out of steps",
    Status.NOT_FINITE: "the likelihood could not be computed accurately at the estimates reached",
}


def listed(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 8 else f"{', '.join(names[:8])} and {len(names) - 8} more"


def refuse_hopeless(recipe: Recipe, survey: Survey, fixed: Collection[str], penalised: bool) -> None:
    model, columns = recipe.model, survey.sample.columns
    if survey.max_count == model.min_count:
        word = "zero" if not model.min_count else f"min_count={model.min_count}"
        raise ValueError(f"all counts in {recipe.response!r} are {word}, so the rate has no estimate above 0")
    if survey.least_count == model.max_count:
        raise ValueError(f"all counts in {recipe.response!r} are max_count, so the rate has no finite estimate")
    if model.zeros and survey.least_count > 0:
        raise ValueError(f"no count in {recipe.response!r} is zero, so the zero part has no estimate: try min_count=1")
    gap_parameters = [p for p in model.base.gap_parameters if p.name not in fixed]
    if survey.least_count == survey.max_count and gap_parameters and "censored" not in columns and not model.events:
        raise ValueError(
            f"all counts in {recipe.response!r} are equal, so the {model.base.name} family's gaps would have to be "
            "perfectly regular, and their shape has no finite estimate: use the poisson family"
        )
    for name, design in recipe.designs.items():
        if not design.columns:
            raise ValueError(f"the design for the {name} has no columns: give it at least an intercept")
        if len(design.columns) > survey.rows and not penalised:
            raise ValueError(
                f"the design for the {name} has more columns ({len(design.columns):,}) than there are rows "
                f"({survey.rows:,}), so its coefficients cannot be told apart"
            )


def _spline_cure(column: str, combined: Collection[str]) -> str:
    """The columns of some splines add up to 1."""
    found = re.search(r"\b(cr|cs|cc|bs)\((.*)\)\[\d+\]$", column)
    if found is None or all(found[0].rpartition("[")[0] in other for other in combined):
        return ""
    if found[1] == "bs":
        return " The spline holds a constant of its own: leave out include_intercept=True." * ("intercept" in found[2])
    return (
        " The spline holds a constant of its own. The fit is right without that column, and "
        f'{found[1]}({found[2]}, constraints="center") has none.'
    ) * ("constraints" not in found[2])


def find_aliases(recipe: Recipe, setup: Setup) -> tuple[dict[str, dict[str, float]], list[str]]:
    aliases = {}
    for block in setup.problem.coordinates.blocks:
        names = recipe.names[block.reported]
        for column, shares in (block.basis.aliases if block.basis else {}).items():
            aliases[names[column]] = {names[j]: float(shares[j]) for j in np.flatnonzero(shares)}
    causes = [
        f"{name} (collinear with {listed(list(shares))})" if shares else f"{name} (0 in every row, as in an empty cell)"
        for name, shares in aliases.items()
    ]
    cure = next(filter(None, (_spline_cure(name, shares) for name, shares in aliases.items())), "")
    causes += [f"{recipe.names[j]} (absorbed by the effects)" for j in setup.absorbed]
    aliases |= {recipe.names[j]: {} for j in setup.absorbed}
    return aliases, [f"Aliased columns have no estimate and are left out: {listed(causes)}.{cure}"] if aliases else []


def few_clusters(sizes: list[int]) -> list[str]:
    if min(sizes, default=FEW_CLUSTERS) >= FEW_CLUSTERS:
        return []
    return [
        f"There are only {min(sizes)} clusters. Errors from so few are unreliable, and usually far too small. A fit "
        "with small_sample=True has tests that allow for their number."
    ]


def some_clusters(record: Record) -> list[str]:
    if not FEW_CLUSTERS <= min(record.n_clusters, default=0) < _MANY_CLUSTERS or record.small_sample:
        return []
    return [
        f"With fewer than {_MANY_CLUSTERS} clusters, these tests can reject twice as often as they should. "
        "small_sample=True allows for their number."
    ]


def negative_variances(record: Record) -> list[str]:
    names = list(record.index[np.diag(record.covariance)[record.shown] < 0])
    return [
        f"Clustering in two ways gives {listed(names)} a negative variance, so the error cannot be estimated and is "
        "NaN. Cluster in one way, or at a coarser level."
    ] * bool(names)


def many_dummies(recipe: Recipe) -> list[str]:
    return [
        f"The factor {name} makes {len(levels) - 1:,} dummies. "
        f"absorb={name!r} gives the same fit in far less time and memory."
        for name, levels in recipe.designs["rate"].levels.items()
        if len(levels) >= _MANY_DUMMIES
    ]


def weight_notes(survey: Survey) -> list[str]:
    """For weights whose type was not given."""
    mean = survey.weight / survey.rows
    if mean < _HEAVY_WEIGHTS or not (survey.sample.columns["weight"] % 1).any():
        return []
    return [
        f"The weights are fractional and average {mean:,.4g}, and are read as frequencies. If they are a survey's, "
        'these errors are far too small: pass weight_type="sampling".'
    ]


def absorbed_notes(recipe: Recipe, setup: Setup) -> list[str]:
    if setup.structure is None or setup.limits is None:
        return []
    structure, notes = setup.structure, []
    if setup.limits.any():
        kind = (
            "all zero" if not recipe.model.least_of_law and setup.limits.max() < 1 else "all at one end of their range"
        )
        notes.append(
            f"Levels set aside: {np.count_nonzero(setup.limits):,}, with {structure.certain_rows:,} rows. Their counts "
            f"are {kind}, so their effects are infinite and they say nothing of the rate's coefficients."
        )
    if not structure.exact:
        notes.append("With three large factors the number of free effects is an upper bound, and so are AIC and BIC.")
    return notes


def bias_notes(record: Record) -> list[str]:
    if record.debiased:
        return [
            "The estimates are corrected for the bias that the absorbed effects give them. "
            "They are no maximum of the likelihood."
        ]
    if record.absorbed is None or not record.spread_bias:
        return []
    rows, names = record.nobs / record.absorbed.rank, " and ".join(p.name for p in record.recipe.model.base.parameters)
    cause = f"There are {rows:,.1f} rows for each absorbed effect, and the effects take up some of the counts' spread."
    if record.spread_bias > _NOTABLE_BIAS:
        return [
            f"{cause} The estimate of {names} is therefore biased towards too little dispersion, probably by about "
            f"{record.spread_bias:.1f} standard errors, and a hazard coefficient shares the shape's bias. Fit with "
            "debias=True. The poisson family with cluster= has no such bias."
        ]
    return [f"{cause} The estimate of {names} is a little biased, but probably by less than its error."] * (
        rows < _ROWS_PER_EFFECT
    )


def bootstrap_bias(record: Record, resamples_rows: bool) -> list[str]:
    """Resampling the rows within levels adds the effects' bias to the estimates once more."""
    bias = record.spread_bias * (resamples_rows + (not record.debiased))
    if bias < 1:
        return []
    cure = 'use method="parametric"' if record.debiased else "fit with debias=True"
    return [
        f"The absorbed effects bias these replicates of the shape or r by about {bias:.1f} standard errors, and hazard "
        f"coefficients with them, so their intervals are off centre: {cure}."
    ]


def separation_note(recipe: Recipe, rows: int) -> str:
    return (
        f"The fit did not converge: the effects of {' and '.join(recipe.absorb)} have no finite estimates. Separation: "
        f"together they make the counts of {rows:,} rows certain, as when two sets of levels meet only in zeros. The "
        "other estimates are those of the limit. Drop those rows, whose predictions are all but exact, or a factor."
    )


def _other_families(model: Model) -> str:
    others = [name for name in ("negbin", "weibull-gamma") if name != model.base.name]
    return f"the {' or '.join(others)} family" + (
        "" if model.zeros or model.min_count else ", or inflation= if zeros abound"
    )


def _one_chance_line(record: Record) -> str:
    a, b = record.params[list(DROPOUT)]
    place, chance = record.recipe.names.index("dropout:a"), a / (a + b)
    error = chance * (1 - chance) * record.covariance[place, place] ** 0.5 / a
    return (
        "The optimum is on the boundary dropout:b = inf, where all units have one chance of leaving after an event: "
        f"{chance:.4g}, with a standard error of {error:.2g}. params holds a and b at b = {b:g}."
    )


def boundary_lines(record: Record) -> list[str]:
    model, lines = record.recipe.model, []
    for name, limit in record.boundary.items():
        if name.startswith(("sd:", "cor:", "class")):
            lines += heterogeneity.boundary_line(name, limit)
            continue
        if name.startswith("dropout:"):
            lines += [_one_chance_line(record)] * (name == "dropout:b")
            continue
        nested = [other for other, values in model.base.nests.items() if values.get(name) == float(limit)]
        start = f"The optimum is on the boundary {name} = {limit}, where the model becomes"
        if nested:
            more = " The counts are not overdispersed: the weibull family can fit less spread." * (
                nested[0] == "poisson"
            )
            lines.append(
                f"{start} the {nested[0]} family, whose errors these are. Use that family, which is simpler.{more}"
            )
        elif name == "r":
            lines.append(
                f"{start} its log-series limit, whose errors these are. The rate falls in proportion to r there, so "
                f"the intercept is shown for rate / r; params holds both at r = {record.params['r']:g}. The counts' "
                "tail is as long as this family can make it: try the lognormal family too."
            )
        else:
            scale = (
                ""
                if model.base.pivot is None
                else (
                    " The coefficients grow as 1/shape there. They are shown times the shape, which makes them those "
                    "of the log-chance of one more event; params holds them at a tiny shape."
                )
            )
            lines.append(
                f"{start} its geometric limit, whose errors these are.{scale} The counts are more dispersed than these "
                f"gaps can make them: try {_other_families(model)}."
            )
    return lines


def _reached(coordinates: Coordinates, values: np.ndarray) -> str:
    reached = [f"{b.name} = {values[b.reported.start]:.4g}" for b in coordinates.scalars]
    return f" It had reached {', '.join(reached)}." if reached else ""


def passed_over(coordinates: Coordinates, higher: Optimum | None) -> list[str]:
    if higher is None:
        return []
    return [
        f"A climb from another start rose to a log-likelihood of {-higher.loss:.3f}, which is not significantly "
        f"higher, and found no maximum.{_reached(coordinates, coordinates.report(higher.theta))}"
    ]


def _shape_cause(model: Model, values: dict[str, float]) -> str | None:
    """If the shape was running away, why, and what to do."""
    shape, r = values.get("shape", 1), values.get("r", np.inf)
    if shape < 0.02:
        others = _other_families(model)
        return f"The shape tends to 0: the counts are more dispersed than these gaps can make them. Try {others}"
    if shape < _REGULAR:
        return None
    # The spread that the frailty gives to the logarithm of the count.
    if (r**-0.5 + 1 / r) / (1 if model.stationary else shape) > 0.05:
        return (
            "The likelihood rises along a ridge, towards gaps that are constant within a unit and a frailty that makes "
            'all the spread. Use the negbin family, or hold the shape, as with fixed={"shape": 1.5}'
        )
    return (
        "The counts vary as little as whole numbers can, given the covariates, so ever more regular gaps fit them ever "
        'better and the shape grows without limit. Hold it, as with fixed={"shape": 10}, or use the poisson family '
        "with robust errors"
    )


def explain(recipe: Recipe, problem: Problem, found: Optimum, rows: Rows) -> tuple[list[str], list[str]]:
    """The parameters that have no finite estimate, and why the fit did not converge."""
    if found.status == Status.CONVERGED:
        return [], []
    coordinates, model = problem.coordinates, recipe.model
    values = coordinates.report(found.theta)
    shape_cause = _shape_cause(model, {b.name: values[b.reported.start] for b in coordinates.scalars})
    simpler = "Try fewer terms, hold a parameter with fixed=, or try another family with jwc.compare"
    if found.status != Status.UNBOUNDED:
        reason = _REASONS[Status(int(found.status))]
        shape_cause = heterogeneity.LOST_CLASS if model.classes > 1 else shape_cause
        reason += f": {model.kind.refusal}" * bool(found.met_nan and model.kind.refusal)
        return [], [f"The fit did not converge: {reason}.{_reached(coordinates, values)} {shape_cause or simpler}."]
    lost, flat = flat_parameters(problem, found)
    names, rate, design = np.array(recipe.names)[lost].tolist(), coordinates.blocks[0], rows.designs[0]
    assert rate.basis is not None and design is not None
    moved = abs(design @ (rate.basis.matrix @ flat[rate.theta])).max(axis=1) > 1e-3
    regressed = [name for name in model.regressed if any(other.startswith(f"{name}:") for other in names)]
    if model.classes > 1:
        cause = heterogeneity.LOST_CLASS
    elif any(name.startswith("dropout:") for name in names):
        cause = (
            "Either no unit seems to leave, or each leaves at its first chance or never, and the beta law has no "
            'finite parameters there. Leave out dropout=, or hold one, as with fixed={"dropout:b": 10}'
        )
    elif moved.any() and (rows.columns["count"][moved] <= model.least_of_law).all():
        cause = (
            "Separation: the counts are all at their least in the rows that these columns pick out. Merge those "
            "levels with others, or drop their rows"
        )
    elif regressed == ["zero"]:
        cause = "In some or all rows the zero part's probability tends to 0 or 1. Give it fewer terms, or leave it out"
    elif regressed:
        cause = (
            f"In some or all rows the {regressed[0]} tends to a limit, 0 or infinity, which its logarithm cannot "
            f"reach. Leave out {regressed[0]}=, so that the limit is a boundary, or try {_other_families(model)}"
        )
    else:
        cause = (
            shape_cause
            if "shape" in names and shape_cause
            else f"The likelihood is flat, or keeps rising, as they move. {simpler}"
        )
    return names, [f"The fit did not converge: there is no finite estimate of {listed(names)}. {cause}."]
