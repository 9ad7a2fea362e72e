"""The paper's models 6 and 7."""

import math

import numpy as np

from jwc._laws.series import SeriesLaw
from jwc._laws.stationary import StationaryFrailty, StationaryWeibull
from jwc._laws.weibull import WeibullLaw
from jwc._laws.weibull_gamma import WeibullGammaLaw

from .base import FRAILTY, Family, Start, guess_r, with_stationary
from .weibull import SHAPE, cautious_shape, gap_variation, gaps_in_window, weibull_start


def _on_ridge(mean: np.ndarray, log_time: np.ndarray, dispersion: float, shape: float) -> Start:
    """This shape, with the frailty that makes up the counts' dispersion, and rates that keep the means."""
    typical, variation = mean.mean(), gap_variation(shape)
    # In a long window the count is near (z u)^(1/c), and log u has a variance near 1/r + 1/r².
    variance = shape**2 * math.log1p(max(dispersion - variation - 1 / (12 * typical), dispersion / 20) / typical)
    r = max((1 + math.sqrt(1 + 4 * variance)) / (2 * variance), 0.05)
    gaps = gaps_in_window(mean, variation)
    log_factor = math.lgamma(1 + 1 / shape) + math.lgamma(r) - math.lgamma(r + 1 / shape)
    log_z = shape * (np.log(gaps) + log_factor) + math.log(r)
    return Start(log_z - shape * log_time, {"shape": shape, "r": r}, held=("shape",), scout=True)


def _starts(mean: np.ndarray, log_time: np.ndarray, dispersion: float) -> list[Start]:
    """Regular gaps and much frailty disperse counts as irregular gaps alone do, and that ridge often has two peaks."""
    plain, shape = weibull_start(mean, log_time, dispersion), cautious_shape(mean, dispersion)
    r = guess_r(mean, dispersion) if dispersion > 1 else np.inf
    return [
        Start(plain.log_rate, {**plain.values, "r": np.inf}, held=("r",)),
        _on_ridge(mean, log_time, dispersion, min(4 * shape, 1.5 + 1.7 * shape)),
        Start(np.log(mean) - log_time, {"shape": 1, "r": r}, held=("shape",), spare=True),
    ]


def _stationary_starts(mean: np.ndarray, log_time: np.ndarray, dispersion: float) -> list[Start]:
    """The frailty multiplies the mean here, so it makes up the dispersion that the gaps leave."""
    plain, ridge, negbin = _starts(mean, log_time, dispersion)
    shape = max(ridge.values["shape"], 1.5)
    r = guess_r(mean, dispersion + (1 - gap_variation(shape)) * mean.mean() / (1 + mean.mean()))
    plain = plain._replace(values={"shape": cautious_shape(mean, dispersion), "r": np.inf})
    return [plain, ridge._replace(values={"shape": shape, "r": r}), negbin]


_FRESH = Family(
    "weibull-gamma",
    WeibullGammaLaw(),
    (SHAPE, FRAILTY),
    _starts,
    nests={"weibull": {"r": np.inf}, "negbin": {"shape": 1}},
    conditional=WeibullLaw(),
    series=SeriesLaw(in_fit=True),
)
WEIBULL_GAMMA = with_stationary(
    _FRESH, StationaryFrailty(StationaryWeibull()), conditional=StationaryWeibull(), starts=_stationary_starts
)
