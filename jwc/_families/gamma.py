"""Winkelmann's gamma count model."""

import numpy as np

from jwc._laws.gamma import GammaLaw
from jwc._laws.stationary import StationaryGamma

from .base import Family, Parameter, Start, gap_dispersion, with_stationary
from .links import GAMMA_SHAPE, LOG


def _starts(mean: np.ndarray, log_time: np.ndarray, dispersion: float) -> list[Start]:
    shape = max(1 / gap_dispersion(mean, dispersion), min(0.3, 1 / mean.mean()))
    gaps = np.maximum(mean + (1 - 1 / shape) / 2 * mean / (1 + mean), mean / 3)
    return [Start(np.log(shape * gaps) - log_time, {"shape": shape})]


_FRESH = Family(
    "gamma",
    GammaLaw(),
    (Parameter("shape", GAMMA_SHAPE, LOG),),
    _starts,
    nests={"poisson": {"shape": 1}},
    pivot=0.03,
    ratio="speed ratio",
)
GAMMA = with_stationary(_FRESH, StationaryGamma())
