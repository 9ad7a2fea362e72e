"""Winkelmann's gamma count model."""

import numpy as np

from jwc._laws.gamma import GammaLaw

from .base import Family, Parameter, Start, gap_dispersion
from .links import GAMMA_SHAPE, LOG


def _starts(mean: np.ndarray, log_time: np.ndarray, dispersion: float) -> list[Start]:
    shape = max(1 / gap_dispersion(mean, dispersion), min(0.3, 1 / mean.mean()))
    gaps = np.maximum(mean + (1 - 1 / shape) / 2 * mean / (1 + mean), mean / 3)
    return [Start(np.log(shape * gaps) - log_time, {"shape": shape})]


GAMMA = Family(
    "gamma",
    GammaLaw(),
    (Parameter("shape", GAMMA_SHAPE, LOG),),
    _starts,
    nests={"poisson": {"shape": 1}},
    pivot=0.03,
    ratio="speed ratio",
)
