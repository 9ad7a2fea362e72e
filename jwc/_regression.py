"""Opens the unversioned pickles of release 0.1, which name private classes where they then were.

Importing this module, as unpickling one of them does, makes those names resolve again. Classes that have not moved keep
their names: `tests/saved` holds pickles that name them all.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

import jwc
from jwc._data.array_design import ArrayDesign
from jwc._estimation.data import rows, survey
from jwc._results.record import Recipe, Record
from jwc._results.training import Fitted, Training


class _Fields:
    """Stands in for a class whose fields have changed."""


def fitted_of(state: dict[str, Any]) -> Fitted:
    """From the attributes of a fit or of a bootstrap."""
    fields, old = dict(vars(state["_record"])), state["_training"]
    recipe = {name: value for name, value in vars(fields.pop("recipe")).items() if name != "names"}
    clusters = None if old is None else old.clusters
    record = Record(Recipe(**recipe), **fields, n_clusters=[] if clusters is None else [int(clusters.max()) + 1])
    if old is None:
        return Fitted(record)
    own = old._rows if clusters is None else old._rows.with_columns(**{"cluster:0": clusters})
    return Fitted(record, Training(own, old.whole_index, old.positions, old.data, old.units))


def bootstrap_arguments(state: dict[str, Any], scheme: type) -> tuple:
    clusters = state["_clusters"]
    found = np.asarray(state["params"]), np.asarray(state["llf"]), list(state["status"])
    return fitted_of(state), scheme(state["method"], state["_seed"], clusters is not None, clusters), *found


def distribution_arguments(state: dict[str, Any]) -> dict[str, Any]:
    arguments = {name: state[name] for name, _ in state["_rules"]}
    gaps = getattr(state["_law"], "gaps", None)
    if hasattr(gaps, "log_survival"):
        rules = dict(state["_rules"][1:-1])
        real = tuple(name for name, rule in rules.items() if rule.lowest < 0)
        return arguments | {"gaps": jwc.GapLaw(gaps.log_survival, dict.fromkeys(rules, 1.0), real=real)}  # type: ignore[union-attr]
    return arguments | ({} if gaps is None else {"gaps": gaps.__name__.replace("generalised_gamma", "gengamma")})


def _module(name: str, **classes: Any) -> None:
    module = sys.modules[f"{__name__}.{name}"] = ModuleType(f"{__name__}.{name}")
    vars(module).update(classes)


_module("array_design", ArrayDesign=ArrayDesign)
_module("bootstrap", Bootstrap=jwc.Bootstrap)
_module("common", FitWarning=jwc.FitWarning)
_module("compare", Comparison=jwc._named("Comparison"), compare=jwc.compare)
_module("diagnostics", GoodnessOfFit=jwc._named("GoodnessOfFit"))
_module("fitting", fit=jwc._named("fit"), fit_arrays=jwc._named("fit_arrays"))
_module("record", Recipe=_Fields, Record=_Fields, Training=_Fields)
_module("results", Fit=jwc.Fit, load=jwc.load)
_module("tables", Report=jwc._named("Report"))
sys.modules.update({"jwc._estimation.rows": rows, "jwc._estimation.survey": survey})
