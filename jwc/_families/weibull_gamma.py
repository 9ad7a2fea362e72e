"""The paper's models 6 and 7."""

import numpy as np

from jwc._laws.weibull import WeibullLaw
from jwc._laws.weibull_gamma import WeibullGammaLaw

from .base import FRAILTY, Family, Start, guess_r
from .weibull import SHAPE, weibull_start


def _starts(mean: np.ndarray, log_time: np.ndarray, dispersion: float) -> list[Start]:
    """The likelihood can peak near either nested family, or far along the ridge of regular gaps and much frailty."""
    plain, regular = weibull_start(mean, log_time, dispersion), weibull_start(mean, log_time, min(dispersion, 1) / 3)
    return [
        Start(plain.log_rate, {**plain.values, "r": np.inf}, held=("r",)),
        Start(np.log(mean) - log_time, {"shape": 1, "r": guess_r(mean, dispersion)}, held=("shape",)),
        Start(regular.log_rate, {**regular.values, "r": max(1, guess_r(mean, 2 * dispersion + 1) / 4)}, (), True),
    ]


WEIBULL_GAMMA = Family(
    "weibull-gamma",
    WeibullGammaLaw(),
    (SHAPE, FRAILTY),
    _starts,
    nests={"weibull": {"r": np.inf}, "negbin": {"shape": 1}},
    conditional=WeibullLaw(),
)
