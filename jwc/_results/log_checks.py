"""Two things in a log of events that a fit would mistake for a shape: a trend, and times that are rounded."""

import math

import numpy as np

_FEWEST_GAPS, _MOST_GAPS = 20, 200_000  # in which a grid is sought. Fewer can fall on one by chance.
_BINS, _PADDING = 4096, 16
_ON_GRID, _DIP = 0.85, 0.1
_LARGE_BIAS = 0.1  # of the shape's logarithm, which matters whatever its standard error


def trend_statistic(gaps: np.ndarray, sizes: np.ndarray, weight: np.ndarray) -> float | None:
    """Lewis and Robinson's z, which is positive if events come ever faster. None if no unit has two unequal gaps.

    `gaps` are those of each unit in turn. Under any renewal process a unit's gaps are equally likely in every order,
    whatever its rate and however its record ends. So z sets their slope in the order beside its spread over all orders.
    """
    n, weight = sizes[sizes > 0].astype(float), weight[sizes > 0]
    starts = (np.cumsum(n) - n).astype(int)
    relative = gaps / np.repeat(np.add.reduceat(gaps, starts) / n, sizes[sizes > 0]) - 1
    slopes = np.add.reduceat(relative * np.arange(len(gaps)), starts)
    variance = weight @ (n * (n + 1) / 12 * np.add.reduceat(relative**2, starts))
    return float(-(weight @ slopes) / math.sqrt(variance)) if variance > 1e-12 * (weight @ n**3) else None


def _grid_step(gaps: np.ndarray) -> float | None:
    """The longest step of which most gaps are nearly multiples.

    There the gaps' characteristic function comes back to 1. That allows for months of unequal length, for clocks
    that change, and for a few times that are exact.
    """
    longest = np.quantile(gaps, 0.9)
    counts, edges = np.histogram(gaps, _BINS + 1, np.array([-0.5, _BINS + 0.5]) * longest / _BINS)
    transform = np.fft.rfft(counts / counts.sum(), _PADDING * _BINS)[: _PADDING * _BINS // 8]
    has_dipped = transform.real > np.minimum.accumulate(abs(transform)) + _DIP
    peaks = np.flatnonzero((transform.real > _ON_GRID) & has_dipped & (np.diff(transform.real, append=-1) < 0))
    if not len(peaks):
        return None
    rough = _PADDING * longest / peaks[0]
    steps = np.round(gaps / rough)
    return float(np.median((gaps / np.maximum(steps, 1))[(steps > 0) & (gaps < edges[-1])]))


def coarse_step(gaps: np.ndarray) -> float | None:
    """The step of the times' grid, if that is likely to bias a shape by more than its standard error."""
    sample = gaps[:: 1 + len(gaps) // _MOST_GAPS]
    step = _grid_step(sample) if len(sample) >= _FEWEST_GAPS else None
    if step is None:
        return None
    # Rounding merges the shortest gaps. This rule gives the 21% that simulation shows at a mean gap of 7 steps.
    shortest = max(float(np.mean(sample < 1.5 * step)), 1e-12)
    merging = shortest * (1 - math.log(shortest)) / 2
    # It also adds step² / 6 to the gaps' variance, which matters if they are regular.
    blurring = step**2 / (12 * sample.var())
    error = 0.78 / math.sqrt(len(gaps))  # of a Weibull shape's logarithm
    return step if max(merging, blurring) > min(error, _LARGE_BIAS) else None


def grid_note(step: float, mean_gap: float, time_unit: str | None) -> str:
    unit = f" {time_unit}" if time_unit else ""
    return (
        f"The times lie on a grid with a step of {step:.3g}{unit}, which is coarse beside the mean gap of "
        f"{mean_gap:.3g}{unit}. The fit takes them as exact. Events within one step are merged, so the rate is too "
        "low and a shape is biased, mostly towards regular gaps. Give that step as resolution=, or use finer times."
    )
