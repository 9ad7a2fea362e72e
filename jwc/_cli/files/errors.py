"""The error that the readers of single values raise."""


class CellError(ValueError):
    """A fault in one value. The caller knows its column and line, and adds them."""

    def __init__(self, value: str, problem: str) -> None:
        super().__init__(value, problem)
        self.value = value
        self.problem = problem
