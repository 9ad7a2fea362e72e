"""What a column is for, which decides how its cells are read."""

from dataclasses import dataclass
from enum import Enum, auto

from jwc._formulas.levels import Level


class Use(Enum):
    ANY = auto()  # Whatever its values show.
    LABEL = auto()  # A factor, cluster or group. Cells that are written differently stay apart.
    LABEL_AND_NUMBER = auto()  # Both at once, so no two spellings may be one number.
    MOMENT = auto()  # A place in time: numbers, or dates that keep their time zone.
    COPY = auto()  # Text stays text, and stored numbers stay numbers.
    SAVED_TEXT = auto()  # A model holds it as text, whatever these rows look like.
    SAVED_NUMBER = auto()  # A model holds it as numbers, whatever value labels these rows have.


@dataclass(frozen=True)
class Reading:
    """`levels` are the values that a saved model knows, if it lists any."""

    use: Use = Use.ANY
    levels: tuple[Level, ...] = ()

    @property
    def keeps_text(self) -> bool:
        return self.use in (Use.LABEL, Use.COPY)

    @property
    def needs_spellings(self) -> bool:
        """Whether the numbers alone would not do."""
        return self.use not in (Use.ANY, Use.MOMENT, Use.SAVED_NUMBER) or bool(self.levels)
