"""The Weibull tables' worst errors, against the adaptive convolution at shapes that the tables never saw.

Run it as `python -m tools.accuracy [stationary]`. An error is |got − exact| / max(1, |exact|), in log P.
"""

import sys
from itertools import pairwise
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import gammaln

import jwc
from jwc._kernels.table_layout import SHAPES

from .tables.convolve import log_scale, solve, values

COUNTS = {1: "1-30", 2: "1-30", 7: "1-30", 30: "1-30", 33: "31-100", 100: "31-100", 300: "101-1,000", 1000: "101-1,000"}
COUNTS |= dict.fromkeys((5000, 100_000), "to 100,000")
REGIONS = (0, 0.02, 1, 10, 30, 100)
logpmf = jax.jit(jwc.WeibullCount.logpmf)


def _along(curve: Any, count: int, shape: float, stationary: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """log z and the exact value there. Points crowd where the exact curve needed narrow panels."""
    u = np.interp(np.linspace(1e-4, len(curve.breaks) - 1, 4096), np.arange(len(curve.breaks)), curve.breaks)
    log_z = u + np.log(-np.expm1(-u) / abs(1 - shape)) - log_scale(curve.pieces, shape)
    exact = count * (log_z + gammaln(shape + 1)) - gammaln(shape * count + 1 + stationary) + values(curve, u)
    return log_z, exact - np.exp(log_z + min(0, 1 - shape) * np.log(curve.pieces))


def stationary_errors(shape: float) -> list[dict]:
    rows, curves = [], solve(shape, [count - 1 for count in COUNTS], ("stationary",))
    for count, counts in COUNTS.items():
        log_z, exact = _along(curves["stationary", count - 1], count - 1, shape, True)
        log_mean = log_z / shape - gammaln(1 + 1 / shape)
        log_mean, exact = (x[abs(log_mean) < 600] for x in (log_mean, exact + log_mean))
        with jax.enable_x64(True):
            error = abs(np.asarray(jwc.StationaryCount(np.exp(log_mean), shape=shape).logpmf(count)) - exact)
        worst = (error / np.maximum(1, abs(exact))).max()
        rows.append({"dtype": "float64", "shape": shape, "counts": counts, "error": worst})
    return rows


def errors(shape: float) -> list[dict]:
    rows, curves = [], solve(shape, list(COUNTS))
    for count, counts in COUNTS.items():
        log_z, exact = _along(curves["mass", count], count, shape)
        for dtype in ("float64", "float32"):
            with jax.enable_x64(dtype == "float64"):
                # The window carries the part of z that a rate could not hold.
                log_time = np.clip(log_z / shape, -5, 14) * (shape > 1)
                law = jwc.WeibullCount(np.exp(np.clip(log_z - shape * log_time, -80, 80)), shape, np.exp(log_time))
                error = abs(np.asarray(logpmf(law, count), float) - exact)[abs(log_z - shape * log_time) < 80]
            size = abs(exact[abs(log_z - shape * log_time) < 80])
            row = {"dtype": dtype, "shape": shape, "counts": counts, "error": (error / np.maximum(1, size)).max()}
            rows.append(row)
            if count > 1000:
                rows.append(
                    row | {"counts": "to 100,000, absolute, P > 1e-12", "error": error[size < 27.7].max(initial=0)}
                )
    return rows


if __name__ == "__main__":
    shapes = [lo + share * (hi - lo) for lo, hi in pairwise(SHAPES) for share in (0.03, 0.61, 0.995)]
    measure = errors
    if sys.argv[1:] == ["stationary"]:
        shapes, measure = [shape for shape in shapes[1::3] if shape > 0.02], stationary_errors
    table = pd.DataFrame([row for shape in shapes for row in measure(float(shape))])
    worst = table.groupby(["dtype", pd.cut(table["shape"], REGIONS), "counts"], sort=False, observed=True)[
        "error"
    ].max()
    print(worst.unstack()[table["counts"].unique()].to_string(float_format="{:.0e}".format))
