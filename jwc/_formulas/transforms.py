"""Transforms that learn from the data.

Learning rewrites a call so that its arguments hold all that it learnt: `scale(x)` becomes
`scale(x, center=3.0, scale=1.5)`, and `bs(x, df=4)` gets its knots and bounds. The expression is then a function of one
row, and its text is all that a saved model needs.
"""

import ast
from collections.abc import Iterable
from typing import Any

import numpy as np

Options = dict[str, Any]

_BOUNDS = {"lower_bound": None, "upper_bound": None}
_CUBIC = {"df": None, "knots": None, **_BOUNDS, "constraints": None, "extrapolation": "raise"}
# The options are in formulaic's positional order.
DEFAULTS: dict[str, Options] = {
    "center": {},
    "scale": {"center": True, "scale": True, "ddof": 1},
    "standardize": {"center": True, "rescale": True, "ddof": 0},
    "poly": {"degree": 1, "raw": False, "alpha": None, "norms": None},
    "bs": {"df": None, "knots": None, "degree": 3, "include_intercept": False, **_BOUNDS, "extrapolation": "raise"},
    "cr": _CUBIC,
    "cs": _CUBIC,
    "cc": _CUBIC,
}
SPLINES = ("bs", "cr", "cs", "cc")
_MAX_DEGREE = 50
_MAX_KNOTS = 1000


def read(call: ast.Call) -> tuple[str, Options]:
    """A call's transform and its checked options. `center` and `standardize` are cases of `scale`."""
    name = ast.unparse(call.func)
    defaults = DEFAULTS[name]
    given = dict(zip(defaults, call.args[1:], strict=False)) | {str(item.arg): item.value for item in call.keywords}
    if len(given) != len(call.args) - 1 + len(call.keywords) or not given.keys() <= defaults.keys():
        raise ValueError(f"{name} takes one column{''.join(f', {key}' for key in defaults)}")
    options = dict(defaults)
    for key, node in given.items():
        try:
            options[key] = ast.literal_eval(node)
            valid = options[key] is defaults[key] or _is_valid(key, options[key])
        except (ValueError, TypeError):
            valid = False
        if not valid:
            raise ValueError(f"{name} cannot take {key}={ast.unparse(node)[:80]}")
    if name == "center":
        return "scale", {"center": True, "scale": False, "ddof": 1}
    if name == "standardize":
        return "scale", {"center": options["center"], "scale": options["rescale"], "ddof": options["ddof"]}
    if name == "poly" and (options["alpha"] or options["norms"]):
        lengths = len(options["alpha"] or ()), len(options["norms"] or ())
        if lengths != (options["degree"], options["degree"] + 1):
            raise ValueError("poly's alpha and norms do not match its degree")
    return name, options


def _is_valid(key: str, value: Any) -> bool:
    if key in ("degree", "df"):
        return type(value) is int and 0 <= value <= (_MAX_DEGREE if key == "degree" else _MAX_KNOTS)
    if key == "extrapolation":
        return value in ("raise", "clip", "na", "zero", "extend")
    if key == "constraints" and value == "center":
        return True
    array = np.asarray(value)
    dimensions = {"knots": (1,), "alpha": (1,), "norms": (1,), "constraints": (1, 2)}.get(key, (0,))
    small = array.ndim in dimensions and max(array.shape, default=0) <= _MAX_KNOTS + 2
    return small and array.dtype.kind in "biuf" and bool(np.isfinite(array).all())


def is_settled(name: str, options: Options) -> bool:
    """Whether the options leave nothing to learn."""
    if name == "scale":
        return options["center"] is not True and options["scale"] is not True
    if name == "poly":
        return bool(options["raw"] or options["alpha"])
    has_bounds = options["lower_bound"] is not None and options["upper_bound"] is not None
    return has_bounds and options["df"] is None and options.get("constraints") != "center"


def learn_scale(options: Options, batches: Iterable[np.ndarray]) -> Options:
    """The centre and spread, with the batches' moments merged by Chan, Golub and LeVeque's update."""
    count, mean, squares = 0, 0.0, 0.0
    low, high = np.inf, -np.inf
    for x in batches:
        batch_mean, share = x.mean(), len(x) / (count + len(x))
        squares += np.square(x - batch_mean).sum() + (batch_mean - mean) ** 2 * count * share
        mean += (batch_mean - mean) * share
        count, low, high = count + len(x), min(low, x.min()), max(high, x.max())
    center = float(mean if options["center"] is True else options["center"])
    if options["scale"] is not True:
        return {"center": center, "scale": options["scale"]}
    # Rounding leaves a constant column with a tiny spread, so the test is on its range.
    if count <= options["ddof"] or (low == high and (options["center"] is True or low == center)):
        raise ValueError("a constant column cannot be scaled")
    spread = np.sqrt((squares + count * (mean - center) ** 2) / (count - options["ddof"]))
    return {"center": center, "scale": float(spread)}


def learn_basis(name: str, options: Options, x: np.ndarray) -> Options:
    """The options that reproduce, on any rows, the polynomial or spline basis that formulaic picks for `x`."""
    from formulaic.transforms import TRANSFORMS

    state: dict[str, Any] = {}
    if name == "poly":
        degree = options["degree"]
        if not 0 < degree < len(np.unique(x)):
            raise ValueError("the degree must be at least 1, and less than the number of distinct values")
        TRANSFORMS[name](x, degree, _state=state)
        alpha, norms = ([float(state[key][k]) for k in sorted(state[key])] for key in ("alpha", "norms2"))
        return {"degree": degree, "alpha": alpha, "norms": norms}
    if name in ("cr", "cs") and options["df"] == 2 and options["constraints"] is None:
        # formulaic fails on this case with a message about array shapes.
        raise ValueError("with df=2 a natural spline is a straight line, so use the column itself or a larger df")
    TRANSFORMS[name](x, **options, _state=state)
    ends = options.get("degree", 0) + 1
    learnt = {key: float(state[key]) for key in _BOUNDS} | {"knots": state["knots"][ends:-ends]}
    if state.get("constraints") is not None:
        learnt["constraints"] = np.asarray(state["constraints"]).tolist()
    return {key: value for key, value in (options | learnt).items() if key != "df" and value is not None}


def outside(name: str, options: Options, x: np.ndarray) -> np.ndarray:
    """The positions of the values that a spline refuses."""
    if name not in SPLINES or options["extrapolation"] != "raise":
        return np.empty(0, int)
    low, high = options["lower_bound"], options["upper_bound"]
    return np.flatnonzero((x < (-np.inf if low is None else low)) | (x > (np.inf if high is None else high)))


def apply(name: str, options: Options, x: np.ndarray) -> np.ndarray:
    """A settled transform of `x`: a vector for `scale`, and a matrix for the others."""
    if name == "scale":
        return (x - options["center"]) / (1.0 if options["scale"] is False else options["scale"])
    if name in SPLINES:
        from formulaic.transforms import TRANSFORMS

        basis = TRANSFORMS[name](x, **options)
        return np.array([basis[key] for key in basis]).T
    if options["raw"]:
        return np.array([x**k for k in range(1, options["degree"] + 1)]).T
    # formulaic has no public way to take the coefficients of this three-term recurrence back.
    norms = np.array(options["norms"], float)
    rows = [np.ones_like(x)]
    for k, alpha in enumerate(options["alpha"]):
        rows.append((x - alpha) * rows[k] - (norms[k] / norms[k - 1] * rows[k - 1] if k else 0.0))
    return np.array(rows[1:]).T / np.sqrt(norms[1:])
