"""The results of one model for each of many groups, as they come in."""

from typing import Any

import numpy as np
import pandas as pd

from jwc._data.options import Options
from jwc._estimation.coordinates import Coordinates
from jwc._estimation.stacks import Estimates
from jwc._formulas.messages import shown

from .record import Recipe, Record, boundary_text


class GroupTable:
    def __init__(self, recipe: Recipe, options: Options, labels: pd.Index) -> None:
        self.recipe, self.options, self.labels, size = recipe, options, labels, len(labels)
        self.params, self.bse, self.pvalues = np.full((3, size, len(recipe.names)), np.nan)
        self.llf, self.aic, self.nobs = np.full((3, size), np.nan)
        self.is_done, self.converged, self.has_aliases = np.zeros((3, size), bool)
        self.boundary, self.reason = np.full((2, size), "", object)
        self.shown = np.ones(len(recipe.names), bool)

    def refuse(self, group: int, error: ValueError) -> None:
        self.is_done[group], self.reason[group] = True, str(error)

    def add(self, group: int, record: Record) -> None:
        self.shown, own = record.shown, (group, record.shown)
        self.params[own], self.bse[own], self.pvalues[own] = (
            record.params,
            record.bse,
            record.tvalues.map(record.pvalue),
        )
        self.llf[group], self.aic[group], self.nobs[group] = record.llf, record.criterion(2), record.nobs
        self.is_done[group], self.converged[group], self.has_aliases[group] = (
            True,
            record.converged,
            record.aliases != {},
        )
        self.boundary[group] = boundary_text(record.boundary)
        self.reason[group] = next((note for note in record.notes if note.startswith("The fit did not converge")), "")

    def add_stack(
        self, groups: np.ndarray, found: Estimates, coordinates: Coordinates, nobs: np.ndarray, weight: np.ndarray
    ) -> None:
        """Those that are settled."""
        from scipy.special import ndtr

        groups, nobs, weight = (x[found.settled] for x in (groups, nobs, weight))
        _, theta, errors, aliased, llf = (x[found.settled] for x in found)
        names, fixed = self.recipe.names, self.options.fixed
        values = np.where(aliased, np.nan, coordinates.report(theta))
        for place, name in enumerate(names):
            if name in fixed and not (fixed[name] in (0, np.inf) and name in self.recipe.sources):
                values[:, place] = fixed[name]
        errors = np.where((errors == 0) | np.isin(names, list(fixed)), np.nan, errors)
        self.params[groups], self.bse[groups] = values, errors
        self.pvalues[groups] = np.where(np.isin(names, self.recipe.positive), np.nan, 2 * ndtr(-abs(values / errors)))
        self.llf[groups], self.nobs[groups] = llf * nobs / weight, nobs
        if self.options.weight_type != "sampling":
            self.aic[groups] = 2 * (len(names) - len(fixed) - aliased.sum(axis=1)) - 2 * llf
        self.is_done[groups], self.converged[groups], self.has_aliases[groups] = True, True, aliased.any(axis=1)
        for place in np.flatnonzero(
            (theta[:, [block.theta.start for block in coordinates.scalars]] == 0).any(axis=1)
        ).tolist():
            self.boundary[groups[place]] = boundary_text(coordinates.boundary(theta[place]))

    def warning(self, unlabelled: int) -> str:
        """The one that counts all the groups that need care, or ""."""
        has_fit = ~np.isnan(self.nobs)
        kinds = {
            "have no fit": ~has_fit,
            "did not converge": has_fit & ~self.converged,
            "have aliased columns, whose estimates are NaN": self.has_aliases,
        }
        parts = [
            f"{chosen.sum():,} {words} (the first is {shown(self.labels[chosen.argmax()])})"
            for words, chosen in kinds.items()
            if chosen.any()
        ]
        notes = [f"Of {len(self.labels):,} groups, {'; '.join(parts)}."] * bool(parts)
        notes += ["The attribute reason says why."] * (not self.converged.all())
        return " ".join(notes + [f"Rows left out since their group is missing: {unlabelled:,}."] * bool(unlabelled))

    def labelled(self) -> dict[str, Any]:
        columns = pd.Index(self.recipe.names)[self.shown]
        tables = {
            name: pd.DataFrame(getattr(self, name)[:, self.shown], self.labels, columns)
            for name in ("params", "bse", "pvalues")
        }
        names = "llf", "aic", "nobs", "converged", "boundary", "reason"
        return tables | {name: pd.Series(getattr(self, name), self.labels, name=name) for name in names}
