"""One pass over the data, for all that a fit must know before it starts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .rows import Rows, concatenate

SAMPLE = 32768
_QR_ROWS = 16384
# A column is aliased if the columns before it leave less than this share of its length. Rounding leaves about 1e-14,
# and the square of a date leaves about 1e-9.
ALIASED = 1e-11


@dataclass(frozen=True)
class Survey:
    rows: int
    weight: float
    least_count: float
    max_count: float
    shortest: int  # rows in a unit
    longest: int
    factors: tuple[np.ndarray | None, ...]  # for each design X, an R with R'R = X'X
    sample: Rows

    def of(self, merged: Rows) -> "Survey":
        """The survey of the same data, once equal rows are merged."""
        return replace(self, rows=len(merged), sample=merged.sample(SAMPLE))


def _stacked(*blocks: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def _factor(design: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        gram = design.T @ design
        length = np.sqrt(gram.diagonal())
        try:
            lower = np.linalg.cholesky(gram / np.outer(length, length))
            if lower.diagonal().min(initial=1) > 1e-4:
                return lower.T * length
        except np.linalg.LinAlgError:
            pass
    # X'X has lost the digits that tell aliased columns from nearly aliased ones.
    return _stacked(*(_stacked(design[start : start + _QR_ROWS]) for start in range(0, len(design), _QR_ROWS)))


def _of_batch(rows: Rows) -> Survey:
    count = rows.columns["count"]
    sizes = (rows.member_sizes().min(), rows.unit_sizes().max()) if "first" in rows.columns else (1, 1)
    factors = tuple(None if design is None else _factor(design) for design in rows.designs)
    weight, ends = float(rows.columns["weight"].sum()), (float(count.min()), float(count.max()))
    return Survey(len(rows), weight, *ends, int(sizes[0]), int(sizes[1]), factors, rows.sample(SAMPLE))


def merge(parts: Sequence[Survey]) -> Survey:
    if len(parts) == 1:
        return parts[0]
    rows = sum(part.rows for part in parts)
    factors = zip(*(part.factors for part in parts), strict=True)
    return Survey(
        rows,
        sum(part.weight for part in parts),
        min(part.least_count for part in parts),
        max(part.max_count for part in parts),
        min(part.shortest for part in parts),
        max(part.longest for part in parts),
        tuple(None if same[0] is None else _stacked(*same) for same in factors),
        concatenate([part.sample.sample(max(1, SAMPLE * part.rows // rows)) for part in parts]),
    )


def survey(batches: Iterable[Rows]) -> Survey | None:
    """None if there are no rows."""
    total = None
    for batch in batches:
        if len(batch):
            total = _of_batch(batch) if total is None else merge([total, _of_batch(batch)])
    return total


@dataclass(frozen=True)
class Basis:
    """Coefficients are `matrix @ θ`, and the design times `matrix` has orthogonal columns of mean square 1.

    If some coefficients are fixed, a last column holds their values, and its θ is held at 1.
    """

    matrix: np.ndarray
    kept: list[int]  # the design's column that each θ adds to those before it
    aliases: dict[int, np.ndarray]  # each aliased column, as a combination of the others
    constant: Any = 0.0  # the θ whose predictor is nearest to 1 in every row


def basis_of(factor: np.ndarray, rows: int, sample: np.ndarray, fixed: Mapping[int, float]) -> Basis:
    width = factor.shape[1]
    length = np.linalg.norm(factor, axis=0)
    unit = factor / np.where(length > 0, length, 1)
    kept, aliases = [j for j in range(width) if j not in fixed], {}
    while True:
        triangle = _stacked(unit[:, kept])
        pivots = np.zeros(len(kept))
        pivots[: len(triangle)] = abs(triangle.diagonal())
        if (pivots > ALIASED).all():
            break
        place = int(np.argmax(pivots <= ALIASED))
        column = kept.pop(place)
        shares = np.linalg.solve(triangle[:place, :place], triangle[:place, place])
        aliases[column] = np.zeros(width)
        aliases[column][kept[:place]] = np.where(abs(shares) > 1e-9, shares, 0) * length[column] / length[kept[:place]]
    matrix = np.zeros((width, len(kept) + (bool(fixed) or not kept)))
    matrix[kept, : len(kept)] = np.linalg.inv(triangle[: len(kept)]) * np.sqrt(rows) / length[kept, None]
    matrix[list(fixed), -1] = list(fixed.values())
    probe = sample[:: 1 + len(sample) // 2048] @ matrix[:, : len(kept)]
    constant = np.linalg.solve(probe.T @ probe + 1e-9 * np.eye(len(kept)), probe.sum(axis=0))
    return Basis(matrix, kept, aliases, np.pad(constant, (0, matrix.shape[1] - len(kept))))
