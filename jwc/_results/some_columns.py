"""Part of a design, for a parameter that takes only some of its columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class SomeColumns:
    whole: Any  # a `Design` or an `ArrayDesign`
    places: list[int]
    mixing: np.ndarray | None = None  # [place, column]. Each new column has the name of the last that it holds.

    @property
    def _named(self) -> list[int]:
        return self.places if self.mixing is None else self.places[-self.mixing.shape[1] :]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.whole.columns[j] for j in self._named)

    @property
    def terms(self) -> dict[str, list[int]]:
        found = {
            label: [j for j, own in enumerate(self._named) if own in places]
            for label, places in self.whole.terms.items()
        }
        return {label: places for label, places in found.items() if places}

    def of(self, whole: np.ndarray) -> np.ndarray:
        return whole[:, self.places] if self.mixing is None else whole[:, self.places] @ self.mixing

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return self.of(self.whole.matrix(frame))
