"""The paper's models 4 and 5."""

import math

import numpy as np

from jwc._laws.series import SeriesLaw
from jwc._laws.stationary import StationaryWeibull
from jwc._laws.weibull import WeibullLaw

from .base import Family, Parameter, Start, gap_dispersion, with_stationary
from .links import LOG, WEIBULL_SHAPE

SHAPE = Parameter("shape", WEIBULL_SHAPE, LOG, largest=100.0)
_SHAPES, _SMALL_SHAPES = np.geomspace(30, 0.15, 40), np.linspace(0.999, 0.12, 20)


def gap_variation(shape: float) -> float:
    """A gap's squared coefficient of variation."""
    return math.expm1(math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape))


_LOG_VARIATIONS = np.log([gap_variation(c) for c in _SHAPES])

# Variance / mean − 1, for each small shape: over the mean in a short window, and as it is in a long one.
_SHORT_EXCESS = np.array([2 * math.gamma(1 + c) ** 2 / math.gamma(1 + 2 * c) - 1 for c in _SMALL_SHAPES])
_LONG_EXCESS = np.array([gap_variation(c) - 1 for c in _SMALL_SHAPES])


def _filled(mean: np.ndarray, variation: float) -> np.ndarray:
    """From 0 in a short window to 1 in a long one. Regular gaps forget the window's start sooner."""
    return -np.expm1(-2 * mean) if variation < 1 else mean / (1 + mean)


def gaps_in_window(mean: np.ndarray, variation: float) -> np.ndarray:
    """The window's length in mean gaps, for these mean counts."""
    return np.maximum(mean + (1 - variation) / 2 * _filled(mean, variation), mean / 2)


def cautious_shape(mean: np.ndarray, dispersion: float) -> float:
    """The shape whose gaps are as dispersed as the counts suggest. Below 1 it errs towards 1."""
    return float(np.interp(np.log(gap_dispersion(mean, dispersion)), _LOG_VARIATIONS, _SHAPES))


def weibull_start(mean: np.ndarray, log_time: np.ndarray, dispersion: float) -> Start:
    """A shape that gives a fresh window this dispersion, and rates that keep the means."""
    shape = cautious_shape(mean, dispersion)
    if dispersion > 1:
        excess = ((mean.mean() * _SHORT_EXCESS) ** -0.85 + _LONG_EXCESS**-0.85) ** (-1 / 0.85)
        shape = float(np.interp(dispersion - 1, excess, _SMALL_SHAPES))
    variation = gap_variation(shape)
    # The long-window mean where it holds, and elsewhere a form that is exact at shapes 0 and 1.
    gaps, filled = gaps_in_window(mean, variation), _filled(mean, variation)
    long = shape * (np.log(gaps) + math.lgamma(1 + 1 / shape)) + (1 - shape) * np.log(filled)
    short = np.log(np.expm1(min(shape, 1) * np.log1p(mean)) / shape)
    log_z = long if shape > 1 or mean.mean() > 3 * variation else short
    return Start(log_z - shape * log_time, {"shape": shape})


_FRESH = Family(
    "weibull",
    WeibullLaw(),
    (SHAPE,),
    lambda *summary: [weibull_start(*summary)],
    nests={"poisson": {"shape": 1}},
    series=SeriesLaw(in_fit=True),
)
WEIBULL = with_stationary(
    _FRESH,
    StationaryWeibull(),
    starts=lambda mean, _, dispersion: [Start(mean, {"shape": cautious_shape(mean, dispersion)})],
)
