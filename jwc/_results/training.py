"""The rows of a fit, or the way to read them again. They are not saved with the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jwc._data.columns import factor_codes
from jwc._data.inputs import window_columns
from jwc._data.log_rows import from_before_spells
from jwc._data.options import Options, Roles
from jwc._data.sequence import zone_of_starts
from jwc._estimation.data.collapse import collapse
from jwc._estimation.data.processes import summed
from jwc._estimation.data.rows import Rows
from jwc._estimation.data.survey import survey
from jwc._estimation.effects.profiled import Effects
from jwc._estimation.problem import Point, Problem, start_at
from jwc._formulas import Design, as_frame
from jwc._formulas.messages import unknown

from .diagnostics import Diagnostics
from .record import Record
from .saving import record_of, state_of
from .setup import corrected, set_up


def _fingerprint(rows: Rows) -> bytes:
    probe = rows[:: max(1, len(rows) // 256)]
    return b"".join(
        np.ascontiguousarray(x).tobytes() for x in (*probe.columns.values(), *probe.designs) if x is not None
    )


@dataclass(frozen=True)
class Solved:
    """A problem and its optimum. The rows may be on disk, or in several processes."""

    _problem: Problem
    point: Point

    def problem(self, rows: Rows | None = None) -> Problem:
        """A new one, so that its chunks do not outlive their use. `rows` may be merged or copied from the fit's."""
        own = replace(self._problem, mesh=None)
        return own if rows is None or rows is own.rows else replace(own, rows=rows, survey=own.survey.of(rows))

    def merged(self) -> Problem:
        rows = self._problem.rows
        return self.problem(
            collapse(rows)[0] if isinstance(rows, Rows) and len(self._problem.gather(None)) == 1 else None
        )


@dataclass
class Training:
    """Rows in this process's memory."""

    _rows: Rows
    whole_index: pd.Index  # of the data
    positions: np.ndarray | slice  # of the rows, in the data
    data: pd.DataFrame | None
    units: pd.Index | None
    levels: Sequence[pd.Index] = ()  # of each factor that has random effects

    def __post_init__(self) -> None:
        # Large arrays are not copied, so their owner could change them.
        if len(self._rows) * sum(x.shape[1] for x in self._rows.designs if x is not None) < 2**21:
            designs = tuple(None if x is None else x.copy("K") for x in self._rows.designs)
            self._rows = Rows({name: column.copy() for name, column in self._rows.columns.items()}, designs)
        self._seen = _fingerprint(self._rows)

    @property
    def rows(self) -> Rows:
        if _fingerprint(self._rows) != self._seen:
            raise ValueError("the arrays of this fit have been changed since: fit again, or fit a copy of them")
        return self._rows

    @property
    def index(self) -> pd.Index:
        return self.whole_index[self.positions]

    @property
    def frame(self) -> pd.DataFrame | None:
        return None if self.data is None else self.data.iloc[self.positions]

    def in_order(self, time: Any = None, offset: Any = None, age: Any = None) -> tuple[Rows, pd.DataFrame]:
        """The rows in the data's order, with any windows, offsets or ages given; and a frame of their index."""
        rows, index, roles = self.rows[self.order], self.index[self.order], Roles(time=time, offset=offset, age=age)
        if given := [key for key, own in (("log_time", time), ("offset", offset), ("age", age)) if own is not None]:
            frame = None if self.frame is None else self.frame.iloc[self.order]
            for name in roles.names():
                if frame is not None and name not in frame:
                    raise unknown(name, frame.columns)
            columns = window_columns(roles, frame, index)
            rows = rows.with_columns(**{key: columns[key] for key in given})
        return rows, pd.DataFrame(index=index)

    def unit_codes(self) -> tuple[np.ndarray, pd.Index]:
        """In the data's order."""
        return self.rows.members()[self.order], pd.Index(self.units)

    @property
    def order(self) -> np.ndarray | slice:
        """What puts the rows back in the data's order."""
        return slice(None) if self.units is None else np.argsort(self.positions, kind="stable")  # type: ignore[arg-type]


def _solved_again(record: Record, rows: Rows, engine: str) -> Solved:
    """For a fit that was pickled: its optimum, found again from its estimates."""
    fixed = {
        name: value for name, value in zip(record.recipe.names, record.values, strict=True) if name in record.fixed
    }
    whole, tables = survey([rows]), list(record.absorbed.levels.values()) if record.absorbed else []
    assert whole is not None
    setup = set_up(
        record.recipe,
        whole,
        rows,
        Options(record.recipe.model, {}, Roles(), fixed=fixed, engine=engine),
        list(map(len, tables)),
    )
    coordinates, effects = setup.problem.coordinates, None
    theta = coordinates.theta_of(record.with_factors)
    if setup.limits is not None:
        values = np.nan_to_num(np.concatenate([table["effect"] for table in tables]), posinf=0, neginf=0)
        values[: len(tables[0])] -= coordinates.report(theta)[list(setup.constants)].sum()
        effects = Effects(theta, values, np.zeros((len(values), len(theta))), setup.limits)
    found = setup.problem.solve(start_at(theta, coordinates.free(), effects=effects)).lane(0)
    problem, found = corrected(record.recipe, setup, found, record.debiased)
    return Solved(
        replace(problem),
        found._replace(optimum=found.optimum._replace(theta=coordinates.snapped(found.optimum.theta))),
    )


def _with_zone_and_levels(record: Record, training: Training) -> tuple[Record, Training]:
    """Pickles before version 4 hold no time zone, and name nested levels as text. Their data tell both."""
    assert training.data is not None
    model, starts = record.recipe.model, record.recipe.roles["window_start"]
    has_dates = model.time_unit is not None and isinstance(starts, str)
    frame = as_frame(training.data, chain([starts] * has_dates, *model.factors)).iloc[training.positions]
    if has_dates:
        record = record.with_model(time_zone=zone_of_starts(starts, frame, frame.index))
    levels = [factor_codes(names, frame, frame.index)[1] for names in model.factors]
    return record, replace(training, levels=levels, units=levels[0] if len(levels) == 1 else training.units)


@dataclass
class Fitted:
    """All that a fit holds."""

    record: Record
    training: Training | None = None
    _solved: Solved | None = None
    diagnostics: Diagnostics | None = None
    engine: str = "auto"  # as the user asked

    def rows(self, purpose: str) -> Training:
        if self.training is None:
            raise ValueError(
                f"{purpose} needs the fit's own rows, which a loaded, streamed or distributed fit does not hold"
            )
        return self.training

    def solved(self, purpose: str) -> Solved:
        if self._solved is None:
            self._solved = _solved_again(self.record, self.rows(purpose).rows, self.engine)
        elif self.training is not None:
            _ = self.training.rows  # which checks that the arrays are unchanged
        return self._solved

    def require_unchanged(self) -> None:
        """Rows that are read again must give the fit's likelihood."""
        if self.training is None:
            solved = self.solved("the bootstrap")
            problem = solved.problem()
            parts = (chunk.columns["weight"] @ rows[0] for chunk, rows in problem.rows_at(solved.point))
            best = solved.point.optimum
            if not np.isclose(
                summed(problem.gather, lambda: [sum(parts)])[0], problem.penalty(best.theta) - best.loss, rtol=1e-8
            ):
                raise ValueError("the data have changed since the fit: fit again")

    def state(self) -> dict[str, Any]:
        """Plain data, for a pickle."""
        own = self.training
        rows = own and {"columns": own.rows.columns, "designs": own.rows.designs}
        place = own and {name: getattr(own, name) for name in ("whole_index", "positions", "data", "units", "levels")}
        how = {"diagnostics": self.diagnostics, "engine": self.engine}
        return {"record": state_of(self.record, for_json=False), "rows": rows, "place": place} | how

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Fitted":
        record = record_of(state["record"], state["record"]["model"]["family"], Design.from_state)
        rows = Rows(**state["rows"]) if state["rows"] else None
        if rows and record.recipe.model.events and "since" not in rows.columns:
            rows = from_before_spells(rows, state["place"]["positions"])
        training = None if rows is None else Training(rows, **state["place"])
        if training and training.data is not None and state["record"]["version"] < 5:
            record, training = _with_zone_and_levels(record, training)
        return cls(record, training, diagnostics=state.get("diagnostics"), engine=state.get("engine", "auto"))
