"""What a fitted model says of each row, with the derivatives that standard errors need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import jax
import numpy as np
from jax import Array

from jwc._data.inputs import UNLIMITED
from jwc._estimation.data.rows import Rows
from jwc._estimation.effects.level_matrix import indicators
from jwc._families.model import Model
from jwc._likelihoods.independent import Independent
from jwc._programs.compiling import run_compiled
from jwc._programs.derivatives import parts_of
from jwc._programs.host import refined
from jwc._programs.jets import variables
from jwc._results.record import Record

_BLOCK = 32768
# Draws depend on the size of their block, so these sizes are part of what a seed means.
_DRAWN_SIZES = (16, 256, 2048, 8192, _BLOCK)
_NO_RATE = -60.0  # stands for a log-rate of −inf, under a law that is truncated


def _quantity(kind: str, margin: Independent, columns: dict[str, Any], predictors: list[Any], at: np.ndarray) -> Any:
    law, location, extras = margin.marginal(columns, predictors)
    if kind in ("mean", "var"):
        return law.mean(location, *extras) if kind == "mean" else law.moments(location, *extras)[1]
    if kind == "quantile":
        return law.quantile(at, location, *extras)
    if kind in ("cdf", "sf"):
        logarithm = law.log_tails(at, location, *extras)[kind == "sf"]
    else:
        logarithm = (law.log_mass if kind == "prob" else law.log_reach)(at, location, *extras)
    return np.exp(np.minimum(logarithm, 0.0))


def _draws(margin: Independent, columns: dict[str, Array], predictors: list[Array], seed: Array, block: Array) -> Array:
    law, location, extras = margin.marginal(columns, predictors)
    arguments = cast(list[Array], [location, *extras])
    return law.sample(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), block), *arguments)


def require_within_limit(record: Record, count: float) -> None:
    family = record.recipe.model.base
    if count > family.law.max_count:
        raise ValueError(f"the {family.name} family takes counts up to {family.law.max_count:,}. {UNLIMITED}")


def delta_errors(gradients: Any, covariance: np.ndarray) -> np.ndarray:
    """By the delta method. NaN where a two-way covariance gives a variance that is negative beyond its rounding."""
    variance, size = (
        (gradients * (gradients @ covariance)).sum(axis=1),
        (gradients * gradients) @ abs(np.diag(covariance)),
    )
    return np.sqrt(np.where(variance < -1e-13 * size, np.nan, np.maximum(variance, 0)))


def absorbed_effects(record: Record, rows: Rows) -> np.ndarray:
    """Their sum in each row."""
    tables = record.absorbed.levels.values() if record.absorbed else ()
    effects = np.concatenate([*(table["effect"] for table in tables), [np.nan]])
    return sum((effects[own] for own in rows.labels("level")), np.zeros(len(rows)))


def predictors_of(record: Record, rows: Rows) -> dict[str, np.ndarray]:
    """Of each row, or one for all; in the order of the model's parameters."""
    raw = record.link_scale()[0]
    found = {
        part.name: np.asarray(raw[part.place.start] if design is None else design @ raw[part.place])
        for part, design in zip(record.recipe.parts(), rows.designs, strict=True)
    }
    return found | ({"rate": found["rate"] + absorbed_effects(record, rows)} if record.absorbed else {})


@dataclass(frozen=True)
class Margins:
    """The law of each of some rows, taken alone. A row with a missing value gives NaN."""

    record: Record
    rows: Rows
    predictors: dict[str, np.ndarray]  # in the order of the margin's extras
    # Of the estimates on the scale of their links, followed by any absorbed effects.
    covariance: Callable[[], np.ndarray]
    model: Model  # of one row
    strict: bool = True  # whether a row that cannot be computed is an error, and not just NaN

    @classmethod
    def of(cls, record: Record, rows: Rows, covariance: Callable[[], np.ndarray] | None = None) -> "Margins":
        return cls(record, rows, {}, covariance or record.raw_covariance, record.recipe.model).under(
            record.recipe.model, predictors_of(record, rows)
        )

    def under(self, model: Model, predictors: dict[str, np.ndarray]) -> Self:
        """The same rows, for a model that has these predictors."""
        age = self.rows.columns.get("age")
        alone = model.alone(aged=age is not None and (not model.stationary or bool(np.any(age > 0))))
        names = ["rate", *(parameter.name for parameter in alone.parameters)]
        return replace(self, predictors={name: predictors[name] for name in names}, model=alone)

    def __len__(self) -> int:
        return len(self.predictors["rate"])

    def __getitem__(self, index: np.ndarray | slice) -> "Margins":
        predictors = {name: p[index] if p.ndim else p for name, p in self.predictors.items()}
        return replace(self, rows=self.rows[index], predictors=predictors)

    def without_designs(self) -> "Margins":
        return replace(self, rows=Rows(self.rows.columns, ()))

    def _of_block(self, kind: str, block: np.ndarray, at: np.ndarray, order: int, key: tuple | None) -> np.ndarray:
        margin, size = self.model.likelihood(jobs={"sample"} if key else ()), len(block)
        if key is not None:
            block = np.pad(block, (0, key[2] - size), "edge")
        columns: dict[str, Any] = {
            name: self.rows.columns[name][block] for name in ("log_time", "offset", "age") if name in self.rows.columns
        }
        predictors = [p[block] if p.ndim else p for p in self.predictors.values()]
        predictors[0] = np.where(predictors[0] == -np.inf, _NO_RATE, predictors[0])

        def attempt(margin: Independent) -> np.ndarray:
            if key is not None:
                return np.asarray(run_compiled("the draws", _draws, (), margin, columns, predictors, *key[:2]))[
                    None, :size
                ]
            value = _quantity(kind, margin, columns, variables(predictors, order), at[block])
            return np.array(np.broadcast_arrays(*parts_of(value, len(predictors), order)))

        values = refined(margin, attempt, lambda values: np.isnan(values[0]).any())
        if self.strict and np.isnan(values[0]).any():
            limit = "the result would pass the family's largest count, or " * (kind in ("quantile", "draw"))
            raise ValueError(f"the {kind} of some rows cannot be computed accurately: {limit}{margin.law.refusal}")
        return values

    def at(self, kind: str, at: np.ndarray | None = None, slopes: bool = False, seed: int | None = None) -> np.ndarray:
        """[the value and then any slopes, row]. `at` is each row's count, or its level for a quantile."""
        columns, (rate, *others) = self.rows.columns, self.predictors.values()
        at = np.zeros(len(self)) if at is None else at
        empty = (columns["log_time"] == -np.inf) | ((rate == -np.inf) & (not self.record.recipe.model.least_of_law))
        window = np.maximum(columns["log_time"], 0) + columns.get("age", 0) + columns.get("delay", 0)
        known = np.isfinite(sum(others) + columns["offset"] + at + window + np.maximum(rate, 0))
        result = np.full((1 + slopes * len(self.predictors), len(self)), np.nan)
        result[:, known & empty] = 0
        result[0, known & empty] = {"prob": at == 0, "reach": at == 0, "cdf": at >= 0}.get(kind, 0 * at)[known & empty]
        positions = np.flatnonzero(known & ~empty)
        require_within_limit(self.record, at[positions].max(initial=0))
        drawn = next(size for size in _DRAWN_SIZES if size >= min(len(positions), _BLOCK))
        for number, start in enumerate(range(0, len(positions), _BLOCK)):
            block, key = (
                positions[start : start + _BLOCK],
                None if seed is None else (np.int64(seed), np.int64(number), drawn),
            )
            result[:, block] = self._of_block(kind, block, at, int(slopes), key)
        return result

    def rate(self, slopes: bool = False) -> np.ndarray:
        """As `at`. It is averaged over any classes or effects."""
        predictors = variables(list(self.predictors.values()), int(slopes))
        value = self.model.likelihood().mean_rate(predictors) * np.exp(self.rows.columns["offset"])
        return np.array(np.broadcast_arrays(*parts_of(value, len(predictors), int(slopes))))

    def grid(self, kind: str, points: np.ndarray, slopes: bool = False) -> Iterator[tuple["Margins", np.ndarray]]:
        """Blocks of the rows, each with [the value and then any slopes, row, point]."""
        step = max(1, 8 * _BLOCK // max(1, len(points)))
        for start in range(0, max(len(self), 1), step):
            part = self[start : start + step]
            # Each count's rows are together, so that they share their interpolation.
            values = part.without_designs()[np.tile(np.arange(len(part)), len(points))].at(
                kind, points.repeat(len(part)), slopes
            )
            yield part, values.reshape(len(values), len(points), len(part)).swapaxes(1, 2)

    def gradients(self, slopes: np.ndarray) -> Any:
        """[row, parameter as in `covariance`], from [predictor, row]. It is sparse if effects are absorbed."""
        by_name = dict(zip(self.predictors, slopes, strict=True))
        blocks = []
        for part, design in zip(self.record.recipe.parts(), self.rows.designs, strict=True):
            slope = by_name.get(part.name, np.zeros(len(self)))[:, None]
            blocks.append(slope if design is None else slope * design)
        if not self.record.absorbed:
            return np.concatenate(blocks, axis=1)
        from scipy.sparse import csr_array, hstack

        levels = indicators(
            [np.maximum(own, 0) for own in self.rows.labels("level")],
            sum(map(len, self.record.absorbed.levels.values())),
        )
        return hstack([csr_array(np.concatenate(blocks, axis=1)), levels.multiply(slopes[0][:, None])], format="csr")

    def standard_errors(self, slopes: np.ndarray) -> np.ndarray:
        covariance, errors = self.covariance(), [np.zeros(0)]
        step = max(1, 2**22 // len(covariance))
        for start in range(0, len(self), step):
            gradients = self[start : start + step].gradients(slopes[:, start : start + step])
            errors.append(delta_errors(gradients, covariance))
        return np.concatenate(errors)
