"""A fitted model at any values of its reported parameters, which may be traced."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jwc._distributions.checks import as_numbers, is_traced
from jwc._distributions.running import precision_of
from jwc._estimation.data.rows import Rows
from jwc._estimation.passes.chunks import LABELS, without_nothings
from jwc._families.effects import roots
from jwc._kernels.triangles import dot
from jwc._likelihoods.grouped import Grouped
from jwc._programs.arrays import namespace, varying
from jwc._programs.host import outside_any_trace
from jwc._results.record import Record

from .margins import absorbed_effects
from .posterior import as_fitted, sure_form, unit_values


def _same(value: Any) -> Any:
    return value


def _spread(r: Any) -> Any:
    return r**-0.5


def _product(matrix: np.ndarray, vector: Any) -> Any:
    if namespace(vector) is np:
        return matrix @ vector
    return jnp.matmul(matrix.astype(vector.dtype), vector, precision="highest")


@jax.jit
def _traced_values(likelihood: Any, columns: dict[str, Array], predictors: list[Array]) -> Array:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        columns, predictors = varying((columns, predictors))
        if not isinstance(likelihood, Grouped):
            return likelihood.terms(columns, *predictors)
        _, values, settled = likelihood.by_row(columns | {"present": columns["weight"] > 0}, predictors)
        return values * jnp.where(settled, 1, jnp.nan).astype(values.dtype)


@dataclass(frozen=True)
class AtParams:
    """For some rows."""

    record: Record
    rows: Rows

    def __post_init__(self) -> None:
        if self.record.recipe.model.nodes == 1:
            raise ValueError(
                "Laplace's approximation is solved by SciPy, outside JAX. Random effects of one factor, with up to "
                "three terms and no nodes=1, are integrated in JAX"
            )

    def _values(self, params: Any) -> Any:
        """With those that `fit.params` leaves out. An aliased column's NaN is 0, and any other bad value spoils all."""
        record, index = self.record, self.record.index
        if isinstance(params, pd.Series) and set(params.index) == set(index):
            params = params[index]
        values: Any = jnp.asarray(params) if is_traced(params) else as_numbers("params", params).astype(float)
        if values.shape != index.shape:
            raise ValueError(f"params must have the shape {index.shape}, as fit.params has, but has {values.shape}")
        xp, estimates = namespace(values), record.params.to_numpy()
        values = xp.where(np.isnan(estimates) & xp.isnan(values), 0.0, values)
        is_correlation = np.array([name.startswith("cor:") for name in index], bool)
        may_be_zero = np.array([name.startswith("sd:") for name in index], bool) | (estimates == 0)
        good = xp.where(record.positive(), (values > 0) | (may_be_zero & (values == 0)), xp.isfinite(values))
        good &= ~is_correlation | (abs(values) <= 1)
        if xp is np and not good.all():
            raise ValueError(f"params has {index[good.argmin()]} = {values[good.argmin()]}, which is outside its range")
        values = values * xp.where(good.all(), 1, np.nan).astype(values.dtype)
        return xp.append(values, xp.zeros(1, values.dtype))[np.where(record.shown, np.cumsum(record.shown) - 1, -1)]

    def predictors(self, params: Any) -> list[Any]:
        """As `predictors_of`, but a parameter that has no design is on its natural scale. See `without_links`."""
        model, values = self.record.recipe.model, self._values(params)
        found, designs = {}, {}
        for part, design in zip(self.record.recipe.parts(), self.rows.designs, strict=True):
            found[part.name] = values[part.place.start] if design is None else _product(design, values[part.place])
            designs[part.name] = design
        for effect, root in zip(model.effects, roots(model.effects, values), strict=True):
            names = [name for name, (own, _) in model.loadings.items() if own == effect]
            terms = (designs[names[0]] @ np.linalg.inv(effect.mixing)).T.astype(values.dtype)
            found |= {name: dot([row[j] for row in root[j:]], terms[j:]) for j, name in enumerate(names)}
        found["rate"] = found["rate"] + absorbed_effects(self.record, self.rows).astype(values.dtype)
        return list(found.values())

    def without_links(self, likelihood: Any) -> Any:
        """For those predictors. A link that is even about a boundary has no inverse with a slope there."""
        model, links = self.record.recipe.model, list[Callable]()
        for parameter, link in zip(model.row_parameters, likelihood.links, strict=True):
            natural = _same if parameter.link.argument is parameter.link.value else _spread
            links.append(link if parameter.name in model.regressed else natural)
        return replace(likelihood, links=tuple(links))

    @cached_property
    def _sure_form(self) -> Any:
        return outside_any_trace(lambda: sure_form(*as_fitted(self.record, self.rows)))

    def _traced(self, rows: Rows, predictors: list[Array], nodes: int | None) -> Array:
        """Other parameters may need more nodes than the estimates, so it goes one rung further than they do."""
        forms, dtype = self._sure_form.forms(), precision_of(predictors)
        form = next((own for own in forms[1:] if own.fewest_nodes >= (nodes or 1)), forms[-1])
        columns = {name: x for name, x in without_nothings(rows.columns).items() if not name.startswith(LABELS)}
        law = form.law.loaded(form.jobs(columns), columns["count"].max(initial=0), dtype)
        arrays = jax.tree.map(partial(jnp.asarray, dtype=dtype), (columns, predictors))
        return _traced_values(self.without_links(replace(form, law=law)), *arrays)

    def log_likelihood(self, params: Any, nodes: int | None) -> Array:
        """One weighted value for each unit."""
        likelihood, rows, (fitted_rate, *_) = as_fitted(self.record, self.rows)
        rate, *others = self.predictors(params)
        xp, heads, weight = namespace(rate), rows.unit_starts(), rows.columns["weight"]
        predictors = [xp.where(rows.columns.get("certain", False), fitted_rate, rate).astype(rate.dtype), *others]
        if xp is np:
            predictors = list(map(np.asarray, predictors))
            values: Any = outside_any_trace(lambda: unit_values(self.without_links(likelihood), rows, predictors))
        else:
            values = self._traced(rows, predictors, nodes)
        if self.record.weight_type == "sampling":
            weight = weight / weight.mean()
        never = absorbed_effects(self.record, rows) == -np.inf
        impossible = np.add.reduceat(never & (rows.columns["count"] > self.record.recipe.model.least_of_law), heads)
        return jnp.asarray(xp.where(impossible > 0, -np.inf, values[heads] * weight[heads].astype(values.dtype)))
