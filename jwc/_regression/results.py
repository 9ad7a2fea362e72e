"""The result of a fit. Each method is a door to the module that does the work."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jwc._estimation.optimiser import Status
from jwc._estimation.rows import Rows
from jwc._families.gap_laws import GapLaw
from jwc._formulas.messages import unknown

from . import diagnostics, prediction, saving
from .bootstrap import Bootstrap
from .common import in_float64, normal_quantile, require_choice, require_whole
from .effects import marginal_effects
from .new_data import new_rows, role_source
from .profile import profile_intervals
from .quantities import Margins
from .record import Record, Training
from .summary import summarise
from .tables import Report
from .units import forecast, joint, posterior, read_history, unit_codes


class Fit:
    """A fitted model, from `fit`, `fit_arrays` or `load`.

    Attributes:
        family: The family's name.
        params: The coefficients, then the other parameters on their natural scale. NaN for an aliased column.
        bse: Their standard errors. NaN for a parameter that is aliased, unbounded, or on a boundary.
        llf, aic, bic: The log-likelihood and the information criteria.
        nobs: The number of rows fitted, or the sum of their weights.
        n_dropped: The number of rows left out for missing values.
        converged: Whether this is a maximum, which may lie on a boundary.
        status: How the fit ended.
        boundary: Such as "r = inf", or "" if the maximum is inside.
        aliased: The columns that the others determine.
    """

    def __init__(self, record: Record, training: Training | None = None) -> None:
        self._record, self._training = record, training
        self.family, self.cov_type = record.recipe.model.base.name, record.cov_type
        self.llf, self.n_dropped, self.status = record.llf, record.n_dropped, record.status
        self.nobs = int(record.nobs) if float(record.nobs).is_integer() else record.nobs
        self.converged = record.status == Status.CONVERGED
        self.boundary = ", ".join(f"{name} = {limit}" for name, limit in record.boundary.items())
        self.aliased = list(record.aliases)
        self.n_params = len(record.values) - len(record.aliases)
        self.aic = 2 * self.n_params - 2 * self.llf
        self.bic = math.log(record.nobs) * self.n_params - 2 * self.llf
        names = pd.Index(record.recipe.names)
        self.params = pd.Series(np.where(record.mask(record.aliases), np.nan, record.values), names)
        self.bse = pd.Series(np.sqrt(np.diag(record.known_covariance())), names)

    def __repr__(self) -> str:
        return f"<Fit: {self.family}, nobs={self.nobs:,}, llf={self.llf:.3f}, converged={self.converged}>"

    def _trained(self, purpose: str) -> Training:
        if self._training is None:
            raise ValueError(
                f"{purpose} needs the fit's own rows, which a loaded, streamed or distributed fit does not hold"
            )
        return self._training

    def _margins(self, data: Any, time: Any, offset: Any, *others: Any) -> tuple[Margins, pd.DataFrame]:
        """For new rows, or for the fit's own in their original order."""
        if data is not None:
            rows, frame = new_rows(self._record, data, time, offset, *others)
            return Margins.of(self._record, rows), frame
        training = self._trained("a call without data")
        rows, frame = training.in_order(time, offset)
        return Margins.of(self._record, rows), frame

    def _own(self, purpose: str) -> tuple[Margins, pd.Index]:
        self._trained(purpose)
        margins, frame = self._margins(None, None, None)
        return margins, frame.index

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        return pd.DataFrame(self._record.known_covariance(), self.params.index, self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Wald statistics against 0. NaN for a positive parameter, for which 0 is no hypothesis."""
        return (self.params / self.bse).mask(self._record.positive())

    @property
    def pvalues(self) -> pd.Series:
        return self.tvalues.map(lambda z: math.erfc(abs(z) / math.sqrt(2)))

    @in_float64
    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", params: Sequence[str] | str | None = None
    ) -> pd.DataFrame:
        """By the "wald" method, which takes positive parameters in logarithms, or the "profile" likelihood."""
        require_choice("method", method, ("wald", "profile"))
        z, names = normal_quantile(alpha), list(self.params.index if params is None else np.atleast_1d(params))
        for name in set(names) - set(self.params.index):
            raise unknown(str(name), self.params.index, "parameter")
        if method == "profile":
            return profile_intervals(self._record, self._trained("a profile"), names, z)
        value, reach = self.params.to_numpy()[:, None], np.outer(self.bse, [-z, z])
        with np.errstate(all="ignore"):
            ends = np.where(self._record.positive()[:, None], value * np.exp(reach / value), value + reach)
        return pd.DataFrame(ends, self.params.index).loc[names]

    def summary(self, alpha: float = 0.05) -> Report:
        """The fit as text for a terminal, and as HTML for a notebook."""
        return summarise(self, alpha)

    @in_float64
    def bootstrap(
        self,
        replicates: int = 1000,
        seed: int = 0,
        *,
        method: str | None = None,
        cluster: Any = None,
        chunk_size: int | None = None,
        devices: Any = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit again under resampling weights, many replicates at a time.

        Args:
            replicates: How many.
            seed: The same seed gives the same replicates, whatever the chunk size and the devices.
            method: "rows" (whole groups or pairs, if the fit has them), "cluster", or "parametric". The default is
                "cluster" if there are clusters, and "rows" otherwise.
            cluster: Labels, if the fit had none.
            chunk_size: Replicates in one vmap. The default bounds the memory.
            devices: "all", or a list of JAX devices, to share the replicates among.
            progress: Whether to show a bar. By default it is shown on a terminal.
        """
        training = self._trained("the bootstrap")
        return Bootstrap(self._record, training, replicates, seed, method, cluster, chunk_size, devices, progress)

    @in_float64
    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        time: Any = None,
        offset: Any = None,
        counts: Any = None,
        q: Any = None,
    ) -> Any:
        """A Series for each row of `data`, or of the fit. A row with a missing value gives NaN.

        Args:
            data: New rows, which need no response.
            which: "mean", "var" or "rate"; "prob", "cdf" or "sf", which give a column for each of `counts`;
                "quantile", at the level or levels `q`; or "zero", the zero part's probability.
            time: The windows, in place of the fit's `time` column.
            offset: In place of the fit's `offset` column.
            counts: By default, 0 to the largest count fitted.
            q: By default 0.5.
        """
        margins, frame = self._margins(data, time, offset)
        return prediction.predict(margins, frame.index, which, counts, q)

    @in_float64
    def predict_interval(
        self,
        data: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
        *,
        time: Any = None,
        offset: Any = None,
        counts: Any = None,
        q: Any = None,
    ) -> pd.DataFrame:
        """`predict` with a standard error and a confidence interval. Quantiles give the range of a new count."""
        margins, frame = self._margins(data, time, offset)
        return prediction.predict_interval(margins, frame.index, which, counts, q, alpha)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row fitted."""
        return self.predict()

    @in_float64
    def marginal_effects(self, dummy: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Each variable's average effect on the mean count: a slope, or a level's difference from the reference.

        With `dummy`, a 0/1 variable also gives a difference.
        """
        return marginal_effects(self._record, self._trained("marginal_effects"), dummy, alpha)

    def _with_units(self, data: Any, time: Any, offset: Any, labels: Any) -> tuple[Margins, pd.Index, Any, Any]:
        kind = self._record.recipe.model.units
        source = None if kind is None or data is None else role_source(self._record.recipe, "unit", labels, kind)
        margins, frame = self._margins(data, time, offset, source)
        if kind is None:
            return margins, frame.index, None, None
        if data is None:
            return margins, frame.index, *self._trained("a call without data").unit_codes()
        return margins, frame.index, *unit_codes(self._record, frame, source)

    @in_float64
    def simulate(
        self,
        data: Any = None,
        draws: int | None = None,
        seed: int = 0,
        *,
        time: Any = None,
        offset: Any = None,
        units: Any = None,
    ) -> Any:
        """New counts at the estimates: a Series, or a column for each of `draws`. Groups get new frailties.

        `units` takes the place of the fit's `groups` or `pairs` column.
        """
        margins, index, unit, _ = self._with_units(data, time, offset, units)
        return prediction.simulate(margins, index, unit, draws, seed)

    @in_float64
    def residuals(self, kind: str = "pearson", seed: int = 0) -> pd.Series:
        """Of the kind "pearson", "response", or "quantile": randomised, and standard normal if the model is right."""
        margins, index = self._own("residuals")
        return pd.Series(diagnostics.residuals(margins, kind, seed), index, name=kind)

    @in_float64
    def frequencies(self, max_count: int | None = None) -> pd.DataFrame:
        """The observed and expected number of rows with each count. The last row is for that count or more."""
        return diagnostics.frequencies(self._own("frequencies")[0], max_count)

    @in_float64
    def goodness_of_fit(self, max_count: int | None = None) -> diagnostics.GoodnessOfFit:
        """A chi-square test of the frequencies that allows for estimation: (statistic, df, pvalue, cells)."""
        return diagnostics.goodness_of_fit(self._own("goodness_of_fit")[0], max_count)

    @in_float64
    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each row's weight. Leaving a row out moves them by about minus that."""
        return diagnostics.influence(self._record, self._trained("influence"))

    def _require(self, kind: str, purpose: str) -> None:
        if self._record.recipe.model.units != kind:
            raise ValueError(f"{purpose} needs a fit with {kind}=")

    def _history(self, history: Any, purpose: str) -> tuple[Rows, pd.Index]:
        self._require("groups", purpose)
        if history is not None:
            return read_history(self._record, history)
        training = self._trained(f"{purpose} without a history")
        return training.rows, pd.Index(training.units)

    @in_float64
    def posterior(self, history: Any = None) -> pd.DataFrame:
        """Each group's frailty given its rows, with its standard deviation, and its rate averaged over those rows."""
        return posterior(self._record, self._history(history, "posterior"))

    @in_float64
    def forecast(
        self,
        data: Any,
        which: str = "mean",
        *,
        history: Any = None,
        time: Any = None,
        offset: Any = None,
        counts: Any = None,
        units: Any = None,
    ) -> Any:
        """The "mean", "var", "rate" or "prob" of new windows, given their groups' rows in `history` or in the fit.

        A group with no history gets the population's prediction.
        """
        require_choice("which", which, ("mean", "var", "rate", "prob"))
        past, points = self._history(history, "forecast"), prediction.count_points(counts, self._record.max_count)
        margins, index, unit, labels = self._with_units(data, time, offset, units)
        values = forecast(self._record, past, margins.rows, labels[unit], which, points)
        if which == "prob":
            return pd.DataFrame(values, index, pd.Index(points.astype(int), name="count"))
        return pd.Series(values, index, name=which)

    @in_float64
    def predict_joint(
        self, data: Any = None, max_count: int | None = None, *, time: Any = None, offset: Any = None, units: Any = None
    ) -> pd.DataFrame:
        """Each pair's grid of probabilities: rows are (pair, first row's count), and columns the second's count."""
        self._require("pairs", "predict_joint")
        top = self._record.max_count if max_count is None else require_whole("max_count", max_count, 0)
        margins, _, unit, labels = self._with_units(data, time, offset, units)
        return joint(margins, unit, labels, top)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its rows, as JSON. The file is replaced whole or not at all."""
        saving.save(self._record, path)


def load(path: str | os.PathLike[str], family: GapLaw | None = None) -> Fit:
    """Read a saved model. No code in the file is run, so a model with your own gap law needs it again as `family`."""
    return Fit(saving.read(path, family))
