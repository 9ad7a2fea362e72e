"""Part of a design, for a parameter that takes only some of its columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class SomeColumns:
    whole: Any  # a `Design` or an `ArrayDesign`
    places: list[int]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.whole.columns[j] for j in self.places)

    @property
    def terms(self) -> dict[str, list[int]]:
        found = {
            label: [j for j, own in enumerate(self.places) if own in places]
            for label, places in self.whole.terms.items()
        }
        return {label: places for label, places in found.items() if places}

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return self.whole.matrix(frame)[:, self.places]
