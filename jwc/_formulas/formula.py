"""A parsed formula."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import learning, row_check, terms
from .binding import bind
from .columns import column, complete_rows, kinds_of
from .design import Design
from .evaluation import Evaluator
from .expression import Expression, unsettled
from .names import pieces


class Formula:
    """A formula, "y ~ rhs", "~ rhs" or "rhs", with its names resolved against `columns` and then `context`.

    Parsing may run the formula's own Python, so the text must be the user's and never come from a model file.

    >>> frame = pd.DataFrame({"y": [0, 2, 1], "g": ["a", "b", "a"]})
    >>> design, matrix = Formula("y ~ g", list(frame)).learn(frame)
    >>> design.columns
    ('Intercept', 'g[T.b]')
    """

    def __init__(
        self, text: str, columns: Sequence[str], context: Mapping[str, Any] | None = None, hidden: Collection[str] = ()
    ) -> None:
        """A dot stands for the columns that are neither `hidden` nor in the response."""
        context = {} if context is None else context
        self.text = text
        self.response, right = terms.split(text)
        self._response = None if self.response is None else _bind_response(self.response, columns, context)
        self.response_variables = () if self._response is None else self._response.variables

        parsed = terms.parse(right, [name for name in columns if name not in (*self.response_variables, *hidden)])
        positions = {atom: i for i, atom in enumerate(dict.fromkeys(atom for term in parsed for atom in term))}
        self._terms = [tuple(positions[atom] for atom in term) for term in parsed]
        self._requests = [bind(atom, columns, context) for atom in positions]
        expressions = [request.expression for request in self._requests]
        self.variables = tuple(dict.fromkeys(name for expression in expressions for name in expression.variables))
        for expression in expressions:
            if expression.objects is not None:
                row_check.refuse_summaries(expression.label, expression.tree())
        # A misspelt name after a minus removes nothing, and would leave its column in the model unnoticed.
        for atom in terms.atoms(right):
            if atom not in positions:
                bind(atom, columns, context)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def response_values(self, frame: pd.DataFrame) -> pd.Series:
        """The left side on each row, unvalidated, and missing where a column that it reads is missing."""
        if self._response is None:
            raise ValueError(f"The formula {self.text!r} has no response. Write it as 'count ~ ...'.")
        if self._response.column is not None:
            return column(frame, self._response.column)
        complete = complete_rows(frame, self.response_variables)
        rows = frame.loc[complete, list(self.response_variables)]
        kinds = kinds_of(rows, self.response_variables)
        values = Evaluator(self._response, rows, kinds).result()
        if isinstance(values, pd.DataFrame):
            if values.shape[1] != 1:
                raise ValueError(f"The response {self.response} must be one column, not {values.shape[1]}.")
            values = values.iloc[:, 0]
        spread = values.set_axis(np.flatnonzero(complete)).reindex(range(len(frame)))
        return spread.set_axis(frame.index).rename(self.response)

    def learn(self, frame: pd.DataFrame) -> tuple[Design, np.ndarray]:
        """The design and its matrix, from rows that have no missing values in `variables`."""
        design = learning.learn(self._requests, self._terms, lambda: [frame], whole=True)
        return design, design.complete_matrix(frame)

    def learn_batches(self, batches: learning.Batches) -> Design:
        """The design that `learn` would find on all the batches together, holding one at a time.

        `batches` is called once to look at the first batch, once for each `center` or `scale`, and once if there are
        levels to find. Polynomials and splines that would learn from the data are refused.
        """
        return learning.learn(self._requests, self._terms, batches, whole=False)


def _bind_response(left: str, columns: Sequence[str], context: Mapping[str, Any]) -> Expression:
    found = [piece for piece in pieces(left) if piece.mark not in ("(", ")", "[", "]", "+")]
    if any(piece.mark == "|" for piece in found):
        raise ValueError(f"The response must be one column, not {left!r}. Random effects go to the right of '~'.")
    atoms = [atom for term in terms.parse(left, ()) for atom in term] if len(found) == 1 else []
    if not atoms:
        raise ValueError(f"The response must be one column, not {left!r}. Put arithmetic inside I(...).")
    request = bind(atoms[0], columns, context)
    if request.categorical or (request.expression.column is None and unsettled(request.expression.tree())):
        raise ValueError(f"The response must be one column of counts, which {left} is not.")
    return request.expression
