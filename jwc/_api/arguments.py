"""The arguments of a fit, checked and put together as its `Options`."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from jwc._checks import require_choice, require_whole, warn
from jwc._data.columns import is_scalar
from jwc._data.options import Options, Roles, label_columns
from jwc._data.times import TIME_UNITS
from jwc._estimation.data.processes import alone, from_every_process, mesh_of
from jwc._estimation.passes.routes import ENGINES
from jwc._families import find_family
from jwc._families.effects import Effect
from jwc._families.model import Model
from jwc._formulas.random_terms import split_effects
from jwc._units.rules import BY_DIMENSIONS, MOST_ASKED, SHORT

_MOST_CLASSES = 1000


def least_nodes(nodes: Any, effects: tuple[Effect, ...]) -> int | None:
    """The fewest that are tried. Quadrature takes one factor, and a few terms."""
    if not effects:
        if nodes is not None:
            raise ValueError("nodes= is for random effects, and the formula has none, such as (1 | group)")
        return None
    terms = sum(len(effect.terms) for effect in effects)
    if len({effect.factor for effect in effects}) > 1 or terms > len(MOST_ASKED):
        if nodes is not None and require_whole("nodes", nodes, 1) > 1:
            raise ValueError(
                f"quadrature takes one grouping factor and up to {len(MOST_ASKED)} terms: leave out nodes=, for "
                "Laplace's approximation"
            )
        return 1
    least, most = SHORT.size if terms == 1 else BY_DIMENSIONS[terms - 1][0].size, MOST_ASKED[terms - 1]
    if nodes is None:
        return least
    if require_whole("nodes", nodes, 1) > most:
        warn(f"nodes={nodes} is more than the quadrature of these terms takes, so the fit uses {most}")
    return 1 if nodes == 1 else min(max(int(nodes), least), most)


def _refuse_clashes(given: Mapping[str, Any], effects: tuple[Effect, ...]) -> None:
    """Those that the model alone does not show."""
    has = {name for name, value in given.items() if value is not None}
    crossed = len({effect.factor for effect in effects}) > 1
    rules = {
        "random effects cannot be combined with groups= alone: they are two ways for rows to depend on each other": (
            effects and "groups" in has and "window_start" not in has
        ),
        "random effects take no weights=, since a weight could mean copies of a row or of its group: repeat the rows": (
            effects and "weights" in has
        ),
        "random effects need all their rows in one process, and so take no distributed=": (
            effects and given["distributed"]
        ),
        "with several grouping factors no sets of rows are independent, so there are no robust or clustered errors: "
        "use the parametric bootstrap": crossed and ("cluster" in has or given["cov_type"] not in (None, "nonrobust")),
        "absorb= cannot be combined with random effects, classes= or window_start=, which tie the levels together: "
        "put the factor in the formula": "absorb" in has
        and (effects or given["classes"] != 1 or "window_start" in has),
        "with groups=, age= needs window_start=: one window's wait would otherwise be counted again in the next": (
            "age" in has and "groups" in has and "window_start" not in has
        ),
        "window_start= needs groups=, to say whose windows they are": "window_start" in has and "groups" not in has,
        "time_unit= says how to count the dates of window_start=, and there is none": (
            "time_unit" in has and "window_start" not in has
        ),
        "membership= needs classes= of 2 or more": "membership" in has and given["classes"] == 1,
        "window_start= must be a column name or an array": is_scalar(given["window_start"]),
    }
    for reason in (reason for reason, holds in rules.items() if holds):
        raise ValueError(reason)


def _model(given: Mapping[str, Any], regressed: tuple[str, ...], effects: tuple[Effect, ...]) -> Model:
    _refuse_clashes(given, effects)
    if require_whole("classes", given["classes"], 1) > _MOST_CLASSES:
        raise ValueError(f"classes={given['classes']:,} is too many to fit: the limit is {_MOST_CLASSES:,}")
    if given["time_unit"] is not None:
        require_choice("time_unit", given["time_unit"], TIME_UNITS)
    shared = [given["shared"]] if isinstance(given["shared"], str) else list(given["shared"] or ())
    if given["classes"] != 1 and isinstance(given["fixed"], Mapping):  # a plain name is held in every class
        shared += [name for name in given["fixed"] if not re.match(r"(class\d+|share\d+|zero|shape|r):", str(name))]
    if given["inflation"] is not None and given["hurdle"] is not None:
        raise ValueError("inflation and hurdle are two accounts of the same zeros: choose one")
    if given["groups"] is not None and given["pairs"] is not None:
        raise ValueError("groups and pairs are two ways for rows to depend on each other: choose one, and add cluster=")
    if given["stationary"] not in (True, False):
        raise ValueError(f"stationary must be True or False, not {given['stationary']!r}")
    zeros: Any = "inflated" if given["inflation"] is not None else "hurdle" if given["hurdle"] is not None else None
    units: Any = next((name for name in ("groups", "pairs") if given[name] is not None), None)
    return Model(
        given["family"],
        regressed,
        zeros,
        require_whole("min_count", given["min_count"], 0),
        given["censored"] is not None,
        units or ("groups" if effects else None),
        None if given["max_count"] is None else require_whole("max_count", given["max_count"], 1),
        # Exponential gaps have no memory, so their start does not matter.
        bool(given["stationary"]) and find_family(given["family"]).stationary is not None,
        given["method"],
        aged=given["age"] is not None,
        sequence=given["window_start"] is not None,
        time_unit=given["time_unit"],
        effects=effects,
        nodes=least_nodes(given.get("nodes"), effects),
        classes=int(given["classes"]),
        shared=tuple(shared),
    )


def _cov_type(cov_type: str | None, ways: int, sampling: bool) -> str:
    cov_type = (
        "robust" if cov_type == "HC0" else cov_type or ("cluster" if ways else "robust" if sampling else "nonrobust")
    )
    require_choice("cov_type", cov_type, ("nonrobust", "robust", "cluster"))
    if bool(ways) != (cov_type == "cluster"):
        raise ValueError('cov_type="cluster" and cluster= go together')
    if ways > 2:
        raise ValueError(f"cluster takes one column or two, not {ways}")
    if sampling and cov_type == "nonrobust":
        raise ValueError("under sampling weights only the sandwich is right: leave out cov_type=")
    return cov_type


def _small_sample(wanted: Any, clustered: bool) -> bool:
    if wanted not in (True, False):
        raise ValueError(f"small_sample must be True or False, not {wanted!r}")
    if wanted and not clustered:
        raise ValueError("small_sample=True is a form of clustered errors, so it needs cluster=")
    return bool(wanted)


def _debias(given: Mapping[str, Any], model: Model, absorbs: bool) -> bool:
    if given["debias"] not in (True, False):
        raise ValueError(f"debias must be True or False, not {given['debias']!r}")
    obstacles = {
        "it corrects the bias that comes from absorbed effects, so it needs absorb=": not absorbs,
        f"it takes rows to be independent, which those of {model.units} are not": model.units,
        "it takes windows that start fresh or at a random moment, and no age=": model.aged,
        "it rests on the likelihood, and sampling weights give none": given["weight_type"] == "sampling",
        "it must know how counts come to be censored, so give censored= as a count": model.censored
        and not is_scalar(given["censored"]),
    }
    for reason, holds in obstacles.items():
        if given["debias"] and holds:
            raise ValueError(f"debias=True cannot be used here: {reason}")
    return bool(given["debias"])


def options_of(rate: Any, given: Mapping[str, Any]) -> Options:
    """From the rate's formula or matrix, and the other arguments of `fit` by name."""
    others = {
        "shape": given["shape"],
        "r": given["r"],
        "zero": given["inflation" if given["hurdle"] is None else "hurdle"],
    }
    others = {name: design for name, design in others.items() if design is not None}
    if any(isinstance(design, str) and split_effects(design)[1] for design in (*others.values(), given["membership"])):
        raise ValueError("random effects are added to log(rate), and so go only in the main formula")
    rate, effects, terms = split_effects(rate) if isinstance(rate, str) else (rate, (), None)
    if is_scalar(given["age"]) and given["age"] == 0:
        given = {**given, "age": None}
    model = _model(given, tuple(others), tuple(Effect(factor, labels) for factor, labels, _ in effects))
    others |= {"effects": terms} if effects else {}
    # How a factor is coded depends on the terms beside it, so each bracket with slopes has a design too.
    others |= {f"effects{number}": own for number, (*_, own) in enumerate(effects, 1) if own != "~ 1"}
    others |= {"share": "~ 1" if given["membership"] is None else given["membership"]} if model.classes > 1 else {}
    fixed, sampling = given["fixed"] or {}, given["weight_type"] == "sampling"
    if not hasattr(fixed, "items") or not all(isinstance(value, Real) for _, value in fixed.items()):
        raise ValueError(f'fixed must give a number for each name, as in {{"shape": 2.0}}, not {fixed!r}')
    require_choice("weight_type", given["weight_type"] or "frequency", ("frequency", "sampling"))
    if sampling and given["weights"] is None:
        raise ValueError('weight_type="sampling" needs weights=')
    require_choice("engine", given["engine"], ENGINES)
    labels = {role: label_columns(role, given[role], isinstance(rate, str)) for role in ("cluster", "absorb")}
    labels |= {role: given[role] for role in ("age", "window_start")}
    unit = given["pairs" if given["groups"] is None else "groups"]
    return Options(
        model,
        {"rate": rate} | others,
        Roles(given["time"], given["weights"], given["offset"], given["censored"], unit, **labels),
        _cov_type(given["cov_type"], len(labels["cluster"]), sampling),
        given["weight_type"],
        {name: float(value) for name, value in fixed.items()},
        mesh=mesh_of(given["devices"], given["distributed"]),
        gather=from_every_process if given["distributed"] else alone,
        batch_rows=None if given["batch_rows"] is None else require_whole("batch_rows", given["batch_rows"], 1),
        progress=given["progress"],
        engine=given["engine"],
        small_sample=_small_sample(given["small_sample"], bool(labels["cluster"])),
        debias=_debias(given, model, bool(labels["absorb"])),
    )
