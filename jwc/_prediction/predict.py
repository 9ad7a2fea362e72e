"""Predictions and their intervals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jwc._checks import require_choice, whole_if_close

from .margins import Margins

KINDS = ("mean", "var", "rate", "prob", "cdf", "sf", "quantile", "zero")
INTERVAL = ["estimate", "se", "lower", "upper"]
_FARTHEST = 6.0  # probits: a quantile further out is lost in rounding
_OVER_POINTS = ("prob", "cdf", "sf", "quantile")


def count_points(counts: Any, max_count: int) -> np.ndarray:
    points = (
        np.arange(max_count + 1.0) if counts is None else whole_if_close(np.atleast_1d(np.asarray(counts, dtype=float)))
    )
    if points.ndim != 1 or not (np.isfinite(points) & (points >= 0) & (points == np.floor(points))).all():
        raise ValueError(f"counts must be whole numbers, 0 or more, not {counts!r}")
    return points


def quantile_levels(q: Any) -> np.ndarray:
    levels = np.atleast_1d(np.asarray(0.5 if q is None else q, dtype=float))
    if levels.ndim != 1 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"q must lie between 0 and 1, not {q!r}")
    return levels


def _points(margins: Margins, which: str, counts: Any, q: Any) -> pd.Index:
    if which != "quantile":
        return pd.Index(count_points(counts, margins.record.max_count).astype(int), name="count")
    return pd.Index(quantile_levels(q), name="q")


def _check(margins: Margins, which: str, counts: Any, q: Any, kinds: tuple[str, ...] = KINDS) -> None:
    if which == "count" and which not in kinds:
        raise ValueError('which="count" is the range of a new count: ask predict_interval for it')
    require_choice("which", which, kinds)
    if which == "zero" and "zero" not in margins.predictors:
        raise ValueError('which="zero" needs a fit with inflation= or hurdle=')
    if (counts is not None and which not in ("prob", "cdf", "sf")) or (q is not None and which != "quantile"):
        raise ValueError(f'counts= goes with which="prob", "cdf" or "sf", and q= with which="quantile", not {which!r}')


def _scalar(margins: Margins, which: str, slopes: bool) -> np.ndarray:
    if which in ("mean", "var"):
        return margins.at(which, slopes=slopes)
    if which == "rate":
        return margins.rate(slopes)
    with np.errstate(over="ignore"):
        value = 1 / (1 + np.exp(-margins.predictors["zero"]))
    return np.array([value, *(value * (1 - value) * (name == "zero") for name in margins.predictors if slopes)])


def predict(margins: Margins, index: pd.Index, which: str, counts: Any, q: Any) -> pd.Series | pd.DataFrame:
    _check(margins, which, counts, q)
    if which not in _OVER_POINTS:
        return pd.Series(_scalar(margins, which, False)[0], index, name=which)
    points = _points(margins, which, counts, q)
    values = np.concatenate([block[0] for _, block in margins.grid(which, points.to_numpy(float))])
    if which == "quantile" and np.ndim(q) == 0:
        return pd.Series(values[:, 0], index, name=which)
    return pd.DataFrame(values, index, points)


def _interval(margins: Margins, found: np.ndarray, z: float, probability: bool) -> np.ndarray:
    """By the delta method, on the log or log-odds scale so that the ends stay in range."""
    value, error = found[0], margins.standard_errors(found[1:])
    room = value * (1 - value) if probability else value
    with np.errstate(all="ignore"):
        factors = np.exp(np.array([[-z], [z]]) * np.where(room > 0, error / room, 0))
        ends = np.where(room > 0, 1 / (1 + (1 / value - 1) / factors) if probability else value * factors, value)
    return np.stack([value, error, *ends], axis=1)


def _quantile_interval(margins: Margins, level: float, z: float) -> np.ndarray:
    """The quantiles at the two points of the confidence ellipsoid that move the cdf most."""
    levels = np.full(len(margins), level)
    value = margins.at("quantile", levels)[0]
    slopes = margins.at("cdf", value, slopes=True)[1:]
    step = margins.gradients(slopes) @ margins.covariance()
    step = step * z / np.maximum(margins.standard_errors(slopes), 1e-300)[:, None]
    unit = np.eye(len(slopes))[:, :, None] * np.ones(len(margins))
    moves = [(margins.gradients(one) * step).sum(axis=1) for one in unit]
    ends = []
    for sign in (1, -1):
        moved = {name: p + sign * move for (name, p), move in zip(margins.predictors.items(), moves, strict=True)}
        if margins.record.recipe.model.base.law.scalar_extras:  # such a law takes one value of each parameter at a time
            moved = margins.predictors | {"rate": margins.predictors["rate"] + sign * _as_rate(slopes, moves)}
        ends.append(replace(margins, predictors=moved).at("quantile", levels)[0])
    return np.stack(
        [value, np.full_like(value, np.nan), np.minimum(ends[0], value), np.maximum(ends[1], value)], axis=1
    )


def _as_rate(slopes: np.ndarray, moves: list[np.ndarray]) -> np.ndarray:
    """The move of the log-rate alone that changes the cdf as much as `moves` do."""
    return (slopes * moves).sum(axis=0) / np.where(slopes[0] == 0, 1, slopes[0])


def _count_interval(margins: Margins, z: float) -> np.ndarray:
    """The mean of a new count, its standard deviation, and its range. Both allow for the error of the estimates.

    If the probit of the cdf has the standard error τ, averaging over that error divides the probit by √(1 + τ²). So
    each end is the quantile at a level that much further out.
    """
    from scipy.special import ndtr, ndtri

    ends = []
    for sign in (-1, 1):
        plain = margins.at("quantile", np.full(len(margins), ndtr(sign * z)))[0]
        found = margins.at("cdf", plain, slopes=True)
        probit = ndtri(np.clip(found[0], 1e-12, 1 - 1e-12))
        error = margins.standard_errors(found[1:]) * np.sqrt(2 * np.pi) * np.exp(probit**2 / 2)
        ends.append(margins.at("quantile", ndtr(sign * np.minimum(z * np.hypot(1, error), max(z, _FARTHEST))))[0])
    mean = margins.at("mean", slopes=True)
    return np.stack([mean[0], np.sqrt(margins.at("var")[0] + margins.standard_errors(mean[1:]) ** 2), *ends], axis=1)


def predict_interval(margins: Margins, index: pd.Index, which: str, counts: Any, q: Any, alpha: float) -> pd.DataFrame:
    _check(margins, which, counts, q, (*KINDS, "count"))
    z, columns = margins.record.critical_value(alpha), INTERVAL
    if which == "count":
        return pd.DataFrame(_count_interval(margins, z), index, columns)
    if which not in _OVER_POINTS:
        return pd.DataFrame(_interval(margins, _scalar(margins, which, True), z, which == "zero"), index, columns)
    points = _points(margins, which, counts, q)
    if which == "quantile":
        tables = [_quantile_interval(margins, level, z) for level in points]
        if np.ndim(q) == 0:
            return pd.DataFrame(tables[0], index, columns)
    else:
        tables = [_interval(margins, margins.at(which, np.full(len(margins), float(n)), True), z, True) for n in points]
    labels = pd.MultiIndex.from_arrays(
        [index.to_flat_index().repeat(len(points)), np.tile(points, len(index))], names=[index.name, points.name]
    )
    return pd.DataFrame(np.stack(tables, axis=1).reshape(-1, 4), labels, columns)
