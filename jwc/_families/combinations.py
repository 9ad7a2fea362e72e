"""Options that cannot go together, each with the reason."""

from typing import Any


def _of_sequences(model: Any) -> dict[str, Any]:
    return {
        "window_start= cannot be combined with inflation= or hurdle=: an extra zero says nothing of the gap that "
        "carries over": model.zeros,
        "window_start= cannot be combined with censored=, min_count= or max_count=: the gap that carries over depends "
        "on the exact count. Set a doubtful count to missing, which makes its window a hole": (
            model.censored or model.min_count or model.max_count
        ),
    }


def _of_classes(model: Any) -> dict[str, Any]:
    own = [name for name in model.regressed if name != "zero" and name not in model.shared]
    return {
        "classes= and random effects are two accounts of the same differences in rate: choose one": model.effects,
        f"with classes=, a formula for {' and '.join(own)} serves all of them: name it in shared=": own,
    }


def obstacles(model: Any) -> list[str]:
    """For a `Model`."""
    rules = {
        "a sample with min_count above 0 has no zeros, so it can have no inflation or hurdle": (
            model.zeros and model.min_count
        ),
        f"groups share a frailty, and the {model.base.name} family has none: use negbin or weibull-gamma, "
        "or use cluster= for standard errors that allow for the groups": (
            model.units == "groups"
            and not (model.shares_frailty or model.sequence or model.events or model.effects or model.classes > 1)
        ),
        "groups cannot be combined with min_count, max_count or a hurdle: which windows are seen would depend "
        "on the frailty that they share": model.shares_frailty and (model.least_of_law or model.max_count),
        "a window that opens at a random moment has no known age: use age= or stationary=True, and not both": (
            model.aged and model.stationary
        ),
        'method="series" is for a window that starts a fresh gap, and takes neither age= nor window_start=': (
            model.method == "series" and (model.aged or model.sequence)
        ),
        "Laplace's approximation takes no age=, pairs, sequences or events. With those, random effects need "
        "quadrature: one grouping factor, up to three terms, and no nodes=1": (
            model.nodes == 1 and (model.nests_units or (model.aged and model.units))
        ),
        "shared= needs classes= of 2 or more": model.shared and model.classes == 1,
    }
    rules |= _of_sequences(model) if model.sequence else {}
    rules |= _of_classes(model) if model.classes > 1 else {}
    return [reason for reason, holds in rules.items() if holds]
