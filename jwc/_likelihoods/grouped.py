"""Units of several rows. The predictors of a fit become the parameters of a model from `_units`."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import field, replace
from functools import reduce
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jwc._laws.base import STATIC, Job, pytree
from jwc._plan import current_plan
from jwc._programs.arrays import Values
from jwc._units.base import Data, Estimate, Model, Unit
from jwc._units.counts import Counts
from jwc._units.history import Dropout, gap_names
from jwc._units.latents import OverClasses, OverEffects, over_frailty
from jwc._units.layouts import Layout, Ragged
from jwc._units.rules import BY_DIMENSIONS, FINE, SHORT, SPARING, Rung, rule_of, rung_of
from jwc._units.waits import given_waits

from .independent import Columns, Independent, as_recorded

_FEW_ROWS = 2048  # for so few, a larger program that serves all data costs less than compiling another
_MANY_ROWS = 2**15  # for so many, a short rule saves more than it costs to compile the next one too
# Curves reach to where a frailty's density is e^−depth of its peak, and a margin further; and for normal effects, to so
# many standard deviations.
_DEPTH, _MARGIN, _DEVIATIONS = 36.0, 3.0, 10.0


@pytree
class Grouped(Independent):
    """A unit's rows are consecutive, and the column "first" marks where it begins. If units lie within the levels of a
    factor that has normal effects, "first" marks each level and "opens" each unit."""

    kind: type[Unit] = field(default=Counts, metadata=STATIC)
    dropout: Dropout | None = field(default=None, metadata=STATIC)
    nodes: int = field(default=1, metadata=STATIC)  # the least, along each axis of the normal effects
    further: int = field(default=0, metadata=STATIC)  # rungs up each ladder of rules
    short: bool = field(default=False, metadata=STATIC)  # whether a Gauss–Hermite rule takes the first rung's place
    shortest: int = field(default=1, metadata=STATIC)  # no unit has fewer rows
    track: int = field(default=0, metadata=STATIC)  # as in `Ragged`
    by_curves: bool = field(default=True, metadata=STATIC)
    only_waits: bool = field(default=False, metadata=STATIC)  # whether it leaves out all but the ages
    lenient: Any = False  # whether a value that fails its check is taken, if there are no more nodes
    resolution: Any = None  # of a history's times

    @property
    def frailty_rung(self) -> Rung:
        if self.kind.sizes:  # after the first form, the unit's own rule is the likelier to have failed
            return rung_of(SPARING, 1, (self.further + 2) // 3)
        return SHORT if self.short else rung_of(FINE, 1, self.further)

    @property
    def _effects_rung(self) -> Rung:
        if self.short and self.loadings == 1 and self.nodes <= SHORT.size:
            return SHORT
        return rung_of(BY_DIMENSIONS[self.loadings - 1], self.nodes, self.further // (2 if self.kind.sizes else 1))

    @property
    def _settings(self) -> dict[str, Any]:
        """Of the unit."""
        sizes = self.kind.sizes[1:]
        size = {"size": sizes[min(self.further, len(sizes) - 1)]} if sizes else {}
        of_logs = {"dropout": self.dropout, "resolution": self.resolution}
        return size | {name: value for name, value in of_logs.items() if value is not None}

    @property
    def _rungs(self) -> list[Rung]:
        """Of the sums that it makes."""
        sums_frailty = "r" in self.own and not self.kind.closes_frailty(self.law)
        return [self.frailty_rung] * sums_frailty + ([self._effects_rung] if self.loadings else [])

    @property
    def has_nodes(self) -> bool:
        return bool(self._rungs)

    @property
    def cost(self) -> int:
        nodes = [rule_of(rung).points.shape[1] for rung in self._rungs]
        return int(np.prod([*nodes, self._settings.get("size", 1), self.kind.cost]))

    @property
    def fewest_nodes(self) -> float:
        """In any of its rules."""
        return min([rung.size for rung in self._rungs] + [self._settings.get("size", np.inf)])

    @property
    def slack(self) -> Any:
        return self.kind.slack

    @property
    def noise(self) -> float:
        return 2e-4 if self.kind.sizes or self.loadings > 1 else 1e-6 * bool(self._rungs)

    def suited_to(self, rows: int, shortest: int, longest: int, in_fit: bool = False) -> Self:
        """Sizes are powers of 2, so that few programs are compiled."""
        is_small, has_rules = rows <= _FEW_ROWS, bool(self.kind.sizes)
        # A silent unit may be slow or gone, and so its frailty has two peaks, which a first rule seldom resolves.
        has_peaks = bool(self.dropout and "r" in self.own and not self.kind.closes_frailty(self.law))
        return replace(
            self,
            shortest=1 if is_small else 1 << min(shortest, 16).bit_length() - 1,
            track=1 << max(longest - 1, 15).bit_length() if has_rules and current_plan().accelerated else 0,
            further=max(self.further, has_rules and is_small, has_peaks),
            short=in_fit and rows > _MANY_ROWS and not (has_rules or has_peaks),
        )

    def forms(self) -> list[Self]:
        forms = [self]
        for further in range(self.further, max(len(self.kind.sizes) - 1, len(FINE))):
            form = replace(self, further=further, short=False)
            if (form._settings, form._rungs) != (forms[-1]._settings, forms[-1]._rungs):
                forms.append(form)
        return [replace(form, lenient=np.bool_(self.lenient and form is forms[-1])) for form in forms]

    def finer(self) -> Self | None:
        """Curves may have failed, where the law itself does not."""
        if self.by_curves and self._rungs and not self.kind.sizes:
            return replace(self, by_curves=False)
        law = self.law.finer()
        return None if law is None else replace(self, law=law, by_curves=True)

    def reads(self, names: Collection[str]) -> tuple[str, ...]:
        return self.kind.reads(self.law, names) if self.by_curves and not self.aged and not self.only_waits else ()

    def jobs(self, names: Collection[str]) -> set[Job]:
        needs: dict[str, Job] = {"log_mass": "mass", "log_any_event": "moments", "log_events": "moments"}
        reads = self.kind.reads(self.law, names) + ("log_reach",) * ("censored" in names or "limit" in names)
        return {needs.get(name, "tails") for name in reads}

    def span(self, columns: Columns, predictors: Sequence[Values]) -> tuple[Values, Values]:
        """On the host. Each finer form reaches further."""
        spans, depth = [], _DEPTH * 3 ** min(self.further, 2)
        for likelihood, given, _ in self.in_classes(predictors):
            log_rate, extras, own = likelihood.parameters(columns, given)
            left = right = np.minimum(_DEVIATIONS * (depth / _DEPTH * self._variance(given)) ** 0.5, 300)
            if self._rungs and "r" in own:
                reach = depth * own["r"] ** 2 + (2 * depth) ** 0.5 * abs(own["r"])
                left, right = left + reach + _MARGIN, right + np.log1p(reach) + _MARGIN
            spans.append(self.kind.span(self.law, columns, (log_rate - left, log_rate + right), extras))
        return reduce(np.minimum, [lo for lo, _ in spans]), reduce(np.maximum, [hi for _, hi in spans])

    def data(self, columns: Columns) -> Data:
        """The rows marked "present" are whole units. Of those, any that are not "seen" say nothing."""
        present, room = columns["present"], len(columns["count"]) // self.shortest
        counted = present & (columns["seen"] > 0) if "seen" in columns else present
        units = Ragged.of(columns.get("opens", columns["first"]) > 0, present, counted, room, self.track)
        levels = Layout()
        if "opens" in columns:
            levels = Ragged.of(units.of_first(columns["first"]) > 0, units.present, units.present, room)
        columns = {**columns, "time": jnp.exp(columns["log_time"])}
        if "open" in columns:
            columns["log_gaps"] = jnp.stack([columns[name] for name in gap_names(columns)], axis=-1)
            columns["used"] = jnp.arange(columns["log_gaps"].shape[-1]) < columns["count"][:, None]
        return Data(columns, units, levels)

    def _in_class(self, data: Data, predictors: Sequence[Any], change: Callable[[Unit], Model]) -> Model:
        log_rate, extras, own = self.parameters(data.columns, predictors)
        law, extras = as_recorded(self.law, data.columns, extras)
        loadings = tuple(own.pop(name) for name in self.own[len(self.own) - self.loadings :])
        of_units = {name.removeprefix("dropout:"): data.units.of_first(value) for name, value in own.items()}
        spread = of_units.pop("r", None)
        model = change(
            self.kind(law, jnp.asarray(log_rate), tuple(map(jnp.asarray, extras)), **of_units, **self._settings)
        )
        model = model if spread is None else over_frailty(model, spread, self.frailty_rung)
        return OverEffects(model, self._effects_rung, loadings) if loadings else model

    def model(self, data: Data, predictors: Sequence[Any]) -> Model:
        def over_latents(change: Callable[[Unit], Model]) -> Model:
            classes = list(self.in_classes(predictors))
            models = tuple(likelihood._in_class(data, given, change) for likelihood, given, _ in classes)
            if len(classes) == 1:
                return models[0]
            return OverClasses(models, jnp.stack([data.units.of_first(log_share) for *_, log_share in classes]))

        if "age" not in data.columns or not (self.places or self._rungs):
            return over_latents(lambda unit: unit)
        model = given_waits(over_latents)
        return model.waits if self.only_waits else model

    def by_row(self, columns: Columns, predictors: Sequence[Any]) -> tuple[Estimate, Array, Array]:
        """The estimate; each unit's value on its first row; and whether each row's unit has passed its checks."""
        data = self.data(columns)
        estimate = self.model(data, predictors).estimate(data)
        values, settled = (data.units.each(data.levels.each(x)) for x in (estimate.value, estimate.is_settled))
        return estimate, jnp.where((columns["first"] > 0) | jnp.isnan(values), values, 0), settled | self.lenient
