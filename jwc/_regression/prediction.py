"""Predictions, their intervals, and draws."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from .common import normal_quantile, require_choice, require_whole
from .quantities import Margins

KINDS = ("mean", "var", "rate", "prob", "cdf", "sf", "quantile", "zero")
_OVER_POINTS = ("prob", "cdf", "sf", "quantile")


def count_points(counts: Any, max_count: int) -> np.ndarray:
    points = np.arange(max_count + 1.0) if counts is None else np.atleast_1d(np.asarray(counts, dtype=float))
    if points.ndim != 1 or not (np.isfinite(points) & (points >= 0) & (points == np.floor(points))).all():
        raise ValueError(f"counts must be whole numbers, 0 or more, not {counts!r}")
    return points


def _points(margins: Margins, which: str, counts: Any, q: Any) -> pd.Index:
    if which != "quantile":
        return pd.Index(count_points(counts, margins.record.max_count).astype(int), name="count")
    levels = np.atleast_1d(np.asarray(0.5 if q is None else q, dtype=float))
    if levels.ndim != 1 or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"q must lie between 0 and 1, not {q!r}")
    return pd.Index(levels, name="q")


def _check(margins: Margins, which: str, counts: Any, q: Any) -> None:
    require_choice("which", which, KINDS)
    if which == "zero" and "zero" not in margins.predictors:
        raise ValueError('which="zero" needs a fit with inflation= or hurdle=')
    if (counts is not None and which not in ("prob", "cdf", "sf")) or (q is not None and which != "quantile"):
        raise ValueError(f'counts= goes with which="prob", "cdf" or "sf", and q= with which="quantile", not {which!r}')


def _scalar(margins: Margins, which: str, slopes: bool) -> np.ndarray:
    if which in ("mean", "var"):
        return margins.at(which, slopes=slopes)
    predictor = margins.predictors[which]
    with np.errstate(over="ignore"):
        value = np.exp(predictor + margins.rows.columns["offset"]) if which == "rate" else 1 / (1 + np.exp(-predictor))
    slope = value if which == "rate" else value * (1 - value)
    return np.array([value, *(slope * (name == which) for name in margins.predictors if slopes)])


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
    step = margins.gradients(slopes) @ margins.record.raw()[1]
    step *= z / np.maximum(margins.standard_errors(slopes), 1e-300)[:, None]
    unit = np.eye(len(slopes))[:, :, None] * np.ones(len(margins))
    moves = [(margins.gradients(one) * step).sum(axis=1) for one in unit]
    ends = []
    for sign in (1, -1):
        moved = {name: p + sign * move for (name, p), move in zip(margins.predictors.items(), moves, strict=True)}
        if margins.record.recipe.model.base.law.batched:  # such a law takes one value of each parameter at a time
            moved = margins.predictors | {"rate": margins.predictors["rate"] + sign * _as_rate(slopes, moves)}
        ends.append(Margins(margins.record, margins.rows, moved).at("quantile", levels)[0])
    return np.stack(
        [value, np.full_like(value, np.nan), np.minimum(ends[0], value), np.maximum(ends[1], value)], axis=1
    )


def _as_rate(slopes: np.ndarray, moves: list[np.ndarray]) -> np.ndarray:
    """The move of the log-rate alone that changes the cdf as much as `moves` do."""
    return (slopes * moves).sum(axis=0) / np.where(slopes[0] == 0, 1, slopes[0])


def predict_interval(margins: Margins, index: pd.Index, which: str, counts: Any, q: Any, alpha: float) -> pd.DataFrame:
    _check(margins, which, counts, q)
    z, columns = normal_quantile(alpha), ["estimate", "se", "lower", "upper"]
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


def _frank_partner(first: np.ndarray, uniform: np.ndarray, dependence: float) -> np.ndarray:
    """The second uniform of a Frank pair, by inverting its law given the first."""
    if abs(dependence) < 1e-9:
        return uniform
    own, other = np.log1p(-uniform) - dependence * first, np.log(uniform)
    return (np.logaddexp(own, other) - np.logaddexp(own, other - dependence)) / dependence


def draw(margins: Margins, unit: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """One count for each row. `unit` numbers the groups or pairs from 0."""
    record = margins.record
    key = jax.random.key(rng.integers(2**62))
    if unit is None:
        return margins.at("draw", key=key)[0]
    if record.recipe.model.units == "pairs":
        levels = rng.random(len(margins))
        first, second = np.argsort(unit, kind="stable").reshape(-1, 2).T
        levels[second] = _frank_partner(levels[first], levels[second], record.values[-1])
        return margins.at("quantile", np.clip(levels, 1e-16, 1 - 1e-16))[0]
    link = list(record.recipe.parts())[-1].link
    variance = np.zeros(unit.max(initial=-1) + 1)
    variance[unit] = link.argument(np.asarray(margins.predictors["r"])) ** 2
    variance = np.maximum(variance, 1e-24)
    log_frailty = np.log(np.maximum(rng.gamma(1 / variance, variance), 1e-300))
    # Given its frailty, a unit's windows have none.
    none = np.zeros(()) if margins.predictors["r"].ndim == 0 else np.full(len(margins), 100.0)
    given = margins.predictors | {"rate": margins.predictors["rate"] + log_frailty[unit], "r": none}
    return Margins(record, margins.rows, given).at("draw", key=key)[0]


def simulate(margins: Margins, index: pd.Index, unit: np.ndarray | None, draws: int | None, seed: int) -> Any:
    rng = np.random.default_rng(require_whole("seed", seed, 0))
    size = 1 if draws is None else require_whole("draws", draws, 1)
    units = None if unit is None else (unit + (unit.max(initial=-1) + 1) * np.arange(size)[:, None]).ravel()
    thin = Margins(margins.record, type(margins.rows)(margins.rows.columns, ()), margins.predictors)
    values = draw(thin[np.tile(np.arange(len(margins)), size)], units, rng).reshape(size, -1).T
    table = pd.DataFrame(values, index).astype("Int64" if np.isnan(values).any() else int)
    return table[0].rename(margins.record.recipe.response) if draws is None else table
