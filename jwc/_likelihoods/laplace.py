"""Normal effects by Laplace's approximation. With several factors, all the rows are one unit.

With ℓ the rows' log-likelihoods, u the effects at their mode and W = −ℓ″, it is Σ ℓ − u'u / 2 − log det(I + A'WA) / 2.
"""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, NamedTuple

import numpy as np

from jwc._kernels.effects_matrix import EffectsMatrix, Layout
from jwc._laws.base import STATIC, pytree
from jwc._programs.arrays import distinct
from jwc._programs.derivatives import jet_of, parts_of
from jwc._programs.jets import Jet, stretched, variables

from .independent import Columns, Independent

MOST_EFFECTS = 4000  # that rows connect, outside the largest factor, since their block is dense
_SETTLED = 2e-9  # the longest step in a location that may be left. The determinant's error is of that order.
_LONGEST_MOVE, _MOST_STEPS = 3.0, 100
_SWEEPS = 12  # of Metropolis steps, in a draw
_STEP = 1e-4  # in the location, for the third derivatives


class Mode(NamedTuple):
    layout: Layout
    effects: np.ndarray
    rows: Jet  # each one's log-likelihood, in its log-rate and its extras' predictors
    matrix: EffectsMatrix


@pytree
class Laplace(Independent):
    """Its sparse algebra is SciPy's, so it runs on the host, and gives its own first derivatives."""

    factors: tuple[int, ...] = field(default=(), metadata=STATIC)  # for each loading, its "effect:" column's number

    def _rows(self, columns: Columns, predictors: Sequence[Any], shift: np.ndarray) -> Jet:
        """A row that is not marked in a "seen" column says nothing."""
        own = [predictors[0] + shift, *predictors[1 : -self.loadings]]
        alone = Independent(self.law, self.links[: -self.loadings], aged=self.aged)
        own = variables(own, 2)
        terms = alone.terms(columns, *own)
        if self.aged:  # for the mode alone, since a fit with ages takes quadrature
            log_rate, extras, _ = alone.parameters(columns, own)
            terms = terms + self.law.log_waited(log_rate, columns["age"], *extras)
        parts = parts_of(terms, len(own), 2)
        if "seen" in columns:
            parts = [np.where(columns["seen"] > 0, part, 0) for part in parts]
        return jet_of([stretched(part, shift.shape) for part in parts], len(own))

    def mode(self, columns: Columns, predictors: Sequence[Any], start: Mode | None = None) -> Mode | None:
        """By Newton's method, with steps that are halved until they gain. None if there is no maximum."""
        loadings = np.array(predictors[-self.loadings :])
        levels = (distinct(columns[f"effect:{factor}"])[1] for factor in self.factors)
        layout = start.layout if start else Layout(list(levels), self.factors)
        effects = start.effects if start else np.zeros(layout.size)
        rows = self._rows(columns, predictors, layout.to_rows(loadings, effects))
        for _ in range(_MOST_STEPS):
            height, weight = rows.value.sum() - effects @ effects / 2, -rows.bends[0, 0]
            if not np.isfinite(height + weight.sum()):
                break
            try:
                matrix, concave = EffectsMatrix(layout, loadings, weight), True
            except np.linalg.LinAlgError:  # extra zeros can make rows convex
                matrix, concave = EffectsMatrix(layout, loadings, np.clip(weight, 0, 1e8)), False
            step = matrix.solve(layout.to_effects(loadings, rows.slopes[0]) - effects)
            length = abs(layout.to_rows(abs(loadings), abs(step))).max()
            if length < _SETTLED:
                return Mode(layout, effects, rows, matrix) if concave else None
            step *= 2 / max(length / _LONGEST_MOVE, 1)
            for _ in range(30):
                step /= 2
                rows = self._rows(columns, predictors, layout.to_rows(loadings, moved := effects + step))
                if rows.value.sum() - moved @ moved / 2 > height - 1e-10 * abs(height):
                    break
            effects = moved
        return start and self.mode(columns, predictors)

    def slopes(self, columns: Columns, predictors: Sequence[Any], memory: Any = None) -> tuple[np.ndarray, Any]:
        """[the log-likelihood and then its slope in each predictor, row], and a `memory` for the next call.

        A predictor acts directly, through the determinant, and through the mode's effect on the determinant.
        """
        found = np.full((1 + len(predictors), len(columns["count"])), np.nan)
        if (mode := self.mode(columns, predictors, memory)) is None:
            return found, memory
        (layout, effects, rows, matrix), size = mode, len(predictors) - self.loadings
        loadings, covariances = matrix.loadings, matrix.covariances()
        shift, leverage = layout.to_rows(loadings, effects), (loadings * covariances).sum(axis=0)
        above = self._rows(columns, predictors, shift + _STEP).bends
        direct = [leverage / 2 * (above[i, 0] - rows.bends[i, 0]) / _STEP for i in range(size)]
        adjoint = matrix.solve(layout.to_effects(loadings, direct[0]))
        moved = layout.to_rows(loadings, adjoint)
        found[1 : 1 + size] = [rows.slopes[i] + direct[i] + moved * rows.bends[i, 0] for i in range(size)]
        found[1 + size :] = (
            found[1] * effects[layout.places] + rows.slopes[0] * adjoint[layout.places] + rows.bends[0, 0] * covariances
        )
        inner, outer = np.split(effects, [layout.split])
        of_levels = (inner.reshape(layout.blocks, -1) ** 2).sum(axis=1) + matrix.log_determinants
        values = rows.value - (of_levels / np.bincount(layout.level))[layout.level] / 2
        values[0] -= (outer @ outer + matrix.log_rest) / 2
        heads = np.flatnonzero(columns["first"])
        found[0], found[0, heads] = 0, np.add.reduceat(values, heads)
        return found, mode

    def terms(self, columns: Columns, *predictors: Any) -> np.ndarray:
        """A unit's log-likelihood stands on its first row."""
        return self.slopes(columns, predictors)[0][0]

    def _sure_mode(self, columns: Columns, predictors: Sequence[Any]) -> tuple["Laplace", Mode]:
        """With the first form that finds it."""
        form: Laplace | None = self
        while form is not None:
            if (mode := form.mode(columns, predictors)) is not None:
                return form, mode
            form = form.finer()
        raise ValueError(f"the random effects of these rows have no mode that can be found: {self.law.refusal}")

    def posterior(self, columns: Columns, predictors: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's shift of its log-rate at the mode, and that shift's standard deviation."""
        layout, effects, _, matrix = self._sure_mode(columns, predictors)[1]
        variance = (matrix.loadings * matrix.covariances()).sum(axis=0)
        return layout.to_rows(matrix.loadings, effects), np.sqrt(np.maximum(variance, 0))

    def draw(self, columns: Columns, predictors: Sequence[Any], rng: np.random.Generator) -> np.ndarray:
        """Each row's shift, for one draw of the effects from their posterior.

        The draw starts from the normal law at the mode. Metropolis steps then mend its skew. They move all the levels
        of one term at once, since no two of those share a row.
        """
        form, (layout, effects, rows, matrix) = self._sure_mode(columns, predictors)
        loadings, information = matrix.loadings, np.maximum(-rows.bends[0, 0], 0)
        noise = layout.to_effects(loadings, np.sqrt(information) * rng.normal(size=len(information)))
        effects = effects + matrix.solve(noise + rng.normal(size=layout.size))
        reach = 2.4 / np.sqrt(1 + layout.to_effects(loadings**2, information))

        def log_masses(effects: np.ndarray) -> np.ndarray:
            values = form._rows(columns, predictors, layout.to_rows(loadings, effects)).value
            return np.where(np.isnan(values), -1e10, values)

        now = log_masses(effects)
        for places in [*layout.places] * _SWEEPS:
            moves = np.bincount(places, minlength=layout.size) > 0
            tried = effects + moves * reach * rng.normal(size=layout.size)
            then = log_masses(tried)
            gain = np.bincount(places, then - now, layout.size) - (tried**2 - effects**2) / 2
            taken = gain > -rng.exponential(size=layout.size)
            effects, now = np.where(taken, tried, effects), np.where(taken[places], then, now)
        return layout.to_rows(loadings, effects)
