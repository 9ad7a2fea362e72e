"""The law of a Weibull count, by adding up gaps on a grid. It uses nothing of jwc, whose fits it checks."""

import math
from functools import cache

import numpy as np

COUNTS = np.arange(50)
_TIMES, _STEP = np.linspace(0, 32, 2**17, retstep=True)
_FRAILTIES = np.linspace(0, 12, 6001)[1:]


@cache
def _arrivals(shape: float, stationary: bool) -> np.ndarray:
    """[n, time]: the chance that event n + 1 has come by that time, if the gaps have a scale of 1."""
    size = len(_TIMES)
    # Each gap is rounded to the nearest point of the grid.
    gap_mass = np.diff(-np.expm1(-((_TIMES + _STEP / 2) ** shape)), prepend=0)
    gap_transform = np.fft.rfft(gap_mass, 2 * size)

    survival = np.exp(-(_TIMES**shape))
    if stationary:
        # The first wait has the density survival / mean gap, which the trapezoid rule integrates.
        area = _STEP * (survival.cumsum() - (survival[0] + survival) / 2)
        arrived = [area / math.gamma(1 + 1 / shape)]
    else:
        arrived = [1 - survival]

    for _ in COUNTS[1:]:
        with_next_gap = np.fft.irfft(np.fft.rfft(arrived[-1], 2 * size) * gap_transform)
        arrived.append(with_next_gap[:size])
    return np.array(arrived)


@cache
def mass(log_rate: float, shape: float, r: float | None, stationary: bool) -> np.ndarray:
    """The chance of each of COUNTS in a window of length 1, with a gamma frailty if `r` is given."""
    frailty, weight = np.ones(1), np.ones(1)
    if r:
        frailty = _FRAILTIES
        weight = frailty ** (r - 1) * np.exp(-r * frailty)

    rate = math.exp(log_rate) * frailty
    window = rate * math.gamma(1 + 1 / shape) if stationary else rate ** (1 / shape)
    more_than = [np.average(np.interp(window, _TIMES, row), weights=weight) for row in _arrivals(shape, stationary)]
    return np.maximum(-np.diff([1.0, *more_than]), 0)
