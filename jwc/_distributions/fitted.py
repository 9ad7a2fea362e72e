"""A fit's own likelihood at given predictors, for the models that no constructor makes."""

from dataclasses import replace
from typing import Any, NoReturn

import jax.numpy as jnp

from jwc._laws.base import Job, Law
from jwc._likelihoods.grouped import Grouped
from jwc._programs.arrays import namespace
from jwc._units.base import Data
from jwc._units.layouts import Layout, Padded

from .base import Distribution
from .methods import Arguments
from .units import Form, OfCounts, OfHistories, Ready, Seen, UnitDistribution, count_columns, gap_columns, up_to_last


def _refuse_pickle(_: Any) -> NoReturn:
    raise TypeError("this distribution is part of a fit: pickle the fit, and call its distribution() again")


class FittedCounts(Distribution):
    """Lone rows."""

    location: Any
    extras: Any
    __reduce__ = _refuse_pickle

    def __init__(self, law: Law, location: Any, extras: list[Any]) -> None:
        self._hold(law, {}, location=(None, jnp.asarray(location)), extras=(None, tuple(map(jnp.asarray, extras))))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.location.shape

    @property
    def _whole_law(self) -> Law:
        return self._law

    def _arguments(self) -> Arguments:
        return Arguments(namespace(self.location).isfinite(self.location), self.location, self.extras)


class _FittedUnits(UnitDistribution):
    """Arrays are [unit, row], or [level, unit, row] where pairs, sequences or histories lie within levels."""

    likelihood: Grouped
    columns: Any  # "present" is 0 where they have been padded
    predictors: Any
    __reduce__ = _refuse_pickle

    def __init__(self, likelihood: Grouped, columns: dict[str, Any], predictors: list[Any]) -> None:
        arrays = {name: jnp.asarray(x) for name, x in columns.items()}, tuple(map(jnp.asarray, predictors))
        self._hold(likelihood.law, {"likelihood": likelihood}, columns=(None, arrays[0]), predictors=(None, arrays[1]))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.columns["present"].shape[:1]

    @property
    def _row_shape(self) -> tuple[int, ...]:
        return self.columns["present"].shape[1:]

    def _loaded(self, jobs: set[Job], holes: bool, max_count: float | None, dtype: Any) -> Law:
        needs = self.likelihood.jobs([*self.columns, *["unseen"] * holes])
        return self._law.loaded(needs | jobs - {"mass"}, max_count, dtype)

    def _ready(self, form: Form, seen: Seen, holes: bool) -> Ready:
        likelihood = replace(self.likelihood, law=form.law, further=self.likelihood.further + form.further)
        rate, present = self.predictors[0], self.columns["present"] > 0
        if seen.open_length is None:
            seen = seen._replace(mask=seen.mask & present)
            columns, valid, possible = count_columns(form.law, seen, rate)
            counted = up_to_last(seen.mask) if likelihood.kind.sizes else seen.mask
            columns |= {"unseen": ~seen.mask} if holes else {}
        else:
            lengths, open_length = (jnp.where(x, own, 1) for x, own in ((present, seen[0]), (present[..., 0], seen[2])))
            mask = seen.mask if likelihood.resolution is None else seen.mask & present
            columns, valid, possible = gap_columns(Seen(lengths, mask, open_length), rate, likelihood.resolution)
            counted = present
        valid, counted, rate = jnp.broadcast_arrays(valid, counted, rate)
        levels = Padded(counted.any(axis=-1, keepdims=True), axis=-2) if present.ndim > 2 else Layout()
        data = Data({**self.columns, **columns, "time": jnp.exp(self.columns["log_time"])}, Padded(counted), levels)
        return Ready(likelihood.model(data, [rate, *self.predictors[1:]]), data, valid, possible)


class FittedUnits(_FittedUnits, OfCounts):
    pass


class FittedHistories(_FittedUnits, OfHistories):
    pass
