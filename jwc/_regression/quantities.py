"""What a fitted model says of each row, with the derivatives that standard errors need."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._estimation.rows import Rows
from jwc._laws.base import Job
from jwc._likelihoods.independent import Independent

from .inputs import UNLIMITED
from .record import Record

_JOBS: dict[str, Job] = {"mean": "moments", "var": "moments", "prob": "mass", "draw": "sample"}
_BLOCK = 32768


def _quantity(kind: str, margin: Independent, columns: dict[str, Array], predictors: list[Array], at: Array) -> Array:
    law = margin.law
    location, extras, _ = margin.arguments(columns, predictors)
    if kind in ("mean", "var"):
        return law.moments(location, *extras)[kind == "var"]
    if kind in ("cdf", "sf"):
        return jnp.exp(law.log_tails(at, location, *extras)[kind == "sf"])
    if kind == "prob":
        return jnp.exp(law.log_mass(at, location, *extras))
    if kind == "reach":
        return jnp.exp(law.log_reach(at, location, *extras))
    return law.quantile(at, location, *extras) if kind == "quantile" else law.sample(at, location, *extras)


@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(kind: str, slopes: bool, margin: Independent, columns: dict, predictors: list[Array], at: Array) -> Array:
    """[the value and then its slope in each predictor, row]"""

    def shifted(shifts: Array) -> tuple[Array, Array]:
        value = _quantity(kind, margin, columns, [p + shifts[i] for i, p in enumerate(predictors)], at)
        return value, value

    if not slopes:
        return _quantity(kind, margin, columns, predictors, at)[None]
    jacobian, value = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(predictors)))
    return jnp.concatenate([value[None], jacobian.T])


@dataclass(frozen=True)
class Margins:
    """The law of each of some rows, taken alone. A row with a missing value gives NaN."""

    record: Record
    rows: Rows
    predictors: dict[str, np.ndarray]  # of each row, or one for all; in the order of the margin's extras

    @classmethod
    def of(cls, record: Record, rows: Rows) -> "Margins":
        raw, model = record.raw()[0], record.recipe.model
        found = {
            part.name: raw[part.place.start] if design is None else design @ raw[part.place]
            for part, design in zip(record.recipe.parts(), rows.designs, strict=True)
        }
        names = ["rate", *(parameter.name for parameter in model.base.parameters), *(["zero"] if model.zeros else [])]
        return cls(record, rows, {name: found[name] for name in names})

    def __len__(self) -> int:
        return len(self.predictors["rate"])

    def __getitem__(self, index: np.ndarray | slice) -> "Margins":
        predictors = {name: p[index] if p.ndim else p for name, p in self.predictors.items()}
        return Margins(self.record, self.rows[index], predictors)

    def _margin(self, kind: str, max_count: float | None, interpolate: bool) -> Independent:
        model = self.record.recipe.model
        if max_count is not None and max_count > model.base.law.max_count:
            raise ValueError(
                f"the {model.base.name} family takes counts up to {model.base.law.max_count:,}. {UNLIMITED}"
            )
        links = {part.name: part.link.argument for part in self.record.recipe.parts()}
        law = model.margin({_JOBS.get(kind, "tails")}, max_count, interpolate)
        return Independent(law, tuple(links[name] for name in list(self.predictors)[1:]))

    def at(self, kind: str, at: np.ndarray | None = None, slopes: bool = False, key: Array | None = None) -> np.ndarray:
        """[the value and then any slopes, row]. `at` is each row's count, or its level for a quantile."""
        columns = self.rows.columns
        at = np.zeros(len(self)) if at is None else at
        empty = columns["log_time"] == -np.inf
        known = np.isfinite(
            sum(self.predictors.values()) + columns["offset"] + at + np.where(empty, 0, columns["log_time"])
        )
        result = np.full((1 + slopes * len(self.predictors), len(self)), np.nan)
        result[:, known & empty] = 0
        result[0, known & empty] = {"prob": at == 0, "reach": at == 0, "cdf": at >= 0}.get(kind, 0 * at)[known & empty]
        positions = np.flatnonzero(known & ~empty)
        largest = None if kind in ("quantile", "draw") else float(at[positions].max(initial=0))
        many = len(positions) > 64 * len(np.unique(at[positions][:: 1 + len(positions) // 4096]))
        margin: Independent | None = self._margin(kind, largest, many and kind not in ("quantile", "draw", "cdf", "sf"))
        for number, start in enumerate(range(0, len(positions), _BLOCK)):
            block = positions[start : start + _BLOCK]
            size = next(size for size in (16, 256, 2048, 8192, _BLOCK) if size >= min(len(positions), _BLOCK))
            padded = np.pad(block, (0, size - len(block)), "edge")
            inputs = {name: columns[name][padded] for name in ("log_time", "offset")}
            predictors = [p[padded] if p.ndim else p for p in self.predictors.values()]
            argument = at[padded] if key is None else jax.random.fold_in(key, number)
            while True:
                if margin is None:
                    raise ValueError(
                        f"the {kind} of some rows cannot be computed accurately: their counts would pass the family's "
                        "limit, or their parameters lie far outside its domain"
                    )
                values = np.asarray(_evaluate(kind, slopes, margin, inputs, predictors, argument))[:, : len(block)]
                if not np.isnan(values[0]).any():
                    break
                margin = margin.finer()
            result[:, block] = values
        return result

    def grid(self, kind: str, points: np.ndarray, slopes: bool = False) -> Iterator[tuple["Margins", np.ndarray]]:
        """Blocks of the rows, each with [the value and then any slopes, row, point]."""
        step = max(1, 8 * _BLOCK // max(1, len(points)))
        for start in range(0, max(len(self), 1), step):
            part = self[start : start + step]
            thin = Margins(self.record, Rows(part.rows.columns, ()), part.predictors)
            values = thin[np.repeat(np.arange(len(part)), len(points))].at(kind, np.tile(points, len(part)), slopes)
            yield part, values.reshape(len(values), len(part), len(points))

    def gradients(self, slopes: np.ndarray) -> np.ndarray:
        """[row, raw parameter], from [predictor, row]."""
        by_name = dict(zip(self.predictors, slopes, strict=True))
        blocks = []
        for part, design in zip(self.record.recipe.parts(), self.rows.designs, strict=True):
            slope = by_name.get(part.name, np.zeros(len(self)))[:, None]
            blocks.append(slope if design is None else slope * design)
        return np.concatenate(blocks, axis=1)

    def standard_errors(self, slopes: np.ndarray) -> np.ndarray:
        gradients = self.gradients(slopes)
        return np.sqrt(np.maximum(((gradients @ self.record.raw()[1]) * gradients).sum(axis=1), 0))
