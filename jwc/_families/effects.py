"""Normal random effects as parameters: between a Cholesky factor, and standard deviations with correlations."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jwc._kernels.triangles import Triangle, cholesky, dot
from jwc._programs.arrays import namespace


class Effect(NamedTuple):
    """Correlated terms that vary by the levels of one factor."""

    factor: tuple[str, ...]  # the columns whose combinations are its levels
    terms: tuple[str, ...]
    # The rows of a matrix that makes the terms orthonormal in the fitted rows, or none for the identity. The Cholesky
    # factor is that of those new terms, so a term's unit and origin do not matter to the optimiser.
    mixing_rows: tuple[tuple[float, ...], ...] = ()
    # All numeric terms share one design. Where a term is a factor, `terms` are the columns of the effect's own design.
    design: str = "effects"

    def places_in(self, design: Any) -> list[int]:
        if self.design != "effects":
            return list(range(len(self.terms)))
        return [design.terms[term][0] for term in self.terms]

    @property
    def mixing(self) -> np.ndarray:
        return np.array(self.mixing_rows) if self.mixing_rows else np.eye(len(self.terms))

    def made_orthonormal(self, columns: np.ndarray) -> "Effect":
        """From [row, term]. Terms that are collinear stay as they are, to be refused by their names."""
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        if len(triangle) < len(self.terms) or (abs(triangle.diagonal()) <= 1e-11 * np.hypot.reduce(columns)).any():
            return self
        mixing = np.linalg.inv(triangle) * np.sign(triangle.diagonal()) * len(columns) ** 0.5
        return self._replace(mixing_rows=tuple(map(tuple, mixing.tolist())))

    @property
    def label(self) -> str:
        return ":".join(self.factor)

    def names(self, column: int) -> list[str]:
        """What is reported in the places of that column of the Cholesky factor."""
        term, *later = self.terms[column:]
        deviation = f"sd:{self.label}" + ("" if term == "Intercept" else f":{term}")
        return [deviation, *(f"cor:{self.label}:{term}:{other}" for other in later)]


def _places(effects: Sequence[Effect]) -> Iterator[np.ndarray]:
    """For each effect, [row, column]: the places of its lower triangle, counted from the end of the parameters."""
    start = -sum(len(own.terms) * (len(own.terms) + 1) // 2 for own in effects)
    for own in effects:
        places, (columns, rows) = np.zeros((len(own.terms),) * 2, int), np.triu_indices(len(own.terms))
        places[rows, columns] = start + np.arange(len(rows))
        start += len(rows)
        yield places


def reported(effects: Sequence[Effect], values: np.ndarray) -> np.ndarray:
    """`values`, real or complex, end with the Cholesky factors. A term that does not vary has correlations of NaN."""
    values = values.copy()
    for effect, places in zip(effects, _places(effects), strict=True):
        root = effect.mixing @ np.tril(values[..., places])
        covariance = root @ root.swapaxes(-1, -2)
        deviation = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        with np.errstate(invalid="ignore", divide="ignore"):
            shown = covariance / deviation[..., None] / deviation[..., None, :]
        shown = np.where(abs(shown) > 1 - 1e-14, np.sign(shown.real), shown)
        shown = np.where(np.eye(len(places), dtype=bool), deviation[..., None], shown)
        values[..., places[places < 0]] = shown[..., places < 0]
    return values


def roots(effects: Sequence[Effect], values: Any) -> Iterator[Triangle]:
    """From reported values, on either engine: the Cholesky factor of each effect's terms. It may be singular.

    It is NaN if no covariance has those correlations.
    """
    xp = namespace(values)
    for places in _places(effects):
        shown = [[xp.nan_to_num(values[place]) for place in row[: i + 1]] for i, row in enumerate(places)]
        root = cholesky([[*row[:-1], xp.ones_like(row[-1])] for row in shown], least_pivot=1e-13)
        deviations = [xp.where(dot(row, row) < 1 + 1e-5, values[places[i, i]], np.nan) for i, row in enumerate(root)]
        yield [[deviation * entry for entry in row] for deviation, row in zip(deviations, root, strict=True)]


def cholesky_factors(effects: Sequence[Effect], values: np.ndarray) -> np.ndarray:
    """The inverse of `reported`, for effects with no mixing."""
    factored = values.copy()
    for places, root in zip(_places(effects), roots(effects, values), strict=True):
        factored[places[places < 0]] = np.concatenate(root)
    return factored


def limits(effects: Sequence[Effect], factored: np.ndarray) -> dict[int, tuple[str, str]]:
    """Of the reported values that are on a boundary: the place of each, its name, and its limit."""
    found, values = {}, reported(effects, factored)
    for effect, places in zip(effects, _places(effects), strict=True):
        if abs(factored[places.diagonal()]).min() > 1e-6:  # a distant origin alone takes a correlation to ±1
            continue
        for column in range(len(places)):
            for place, name in zip(places[column:, column].tolist(), effect.names(column), strict=True):
                if np.isnan(values[place]) or abs(values[place]) == name.startswith("cor:"):
                    found[place] = name, f"{values[place]:g}"
    return found
