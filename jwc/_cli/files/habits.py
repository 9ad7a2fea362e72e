"""How a file writes numbers and dates. A saved model keeps that, for new files that leave it open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Habits:
    """The keys are "decimal", "delimiter" and "day_first"."""

    remembered: Mapping[str, Any] = field(default_factory=dict)  # of the file that a model was fitted to
    _shown: dict[str, set] = field(default_factory=dict)

    def note(self, key: str, value: Any) -> None:
        self._shown.setdefault(key, set()).add(value)

    @property
    def shown(self) -> dict[str, Any]:
        """By the file that was read, where its columns agree."""
        return {key: next(iter(values)) for key, values in self._shown.items() if len(values) == 1}
