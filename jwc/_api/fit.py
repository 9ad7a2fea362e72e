"""The result of a fit. Each method is a door to the module that does the work."""

import math
import os
from collections.abc import Callable, Sequence
from functools import cached_property, partial, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from jwc._checks import normal_quantile, require_choice, require_whole, warn
from jwc._estimation.data.processes import mesh_of
from jwc._estimation.data.rows import Rows
from jwc._families.gap_laws import GapLaw
from jwc._formulas.messages import unknown
from jwc._inference import hypotheses
from jwc._inference.bootstrap import Bootstrap, choose_scheme, run_bootstrap
from jwc._inference.covariance import covariance_with_effects, doubts_of_predictions, influence_matrix
from jwc._inference.goodness import GoodnessOfFit, goodness_of_fit
from jwc._inference.profile import profile_intervals
from jwc._pickles import pickled
from jwc._prediction import predict as prediction
from jwc._prediction.draws import simulate
from jwc._prediction.effects import marginal_effects
from jwc._prediction.margins import Margins
from jwc._prediction.new_data import new_rows, observed_rows, role_source
from jwc._prediction.residuals import frequencies, residuals
from jwc._prediction.units import forecast, joint, log_likelihoods, posterior, unit_codes
from jwc._programs.host import hosted
from jwc._results import saving
from jwc._results.record import two_sided
from jwc._results.report import Report
from jwc._results.summary import ratios, summarise
from jwc._results.training import Fitted

P = ParamSpec("P")
T = TypeVar("T")


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """A public call that computes on the host."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        if "exposure" in options:
            raise TypeError(
                "jwc has no exposure=: pass it as time=. To have it scale the mean count in every family, as it does "
                "in a Poisson regression, fit with stationary=True"
            )
        return function(*arguments, **options)

    return hosted(wrapped)


class Fit:
    """A fitted model, from `fit`, `fit_arrays` or `load`.

    Attributes:
        family: The family's name.
        params: The coefficients, then the other parameters on their natural scale. NaN for an aliased column.
        bse: Their standard errors. NaN for a parameter that is aliased, fixed, unbounded, or on a boundary.
        llf, aic, bic: The log-likelihood and the information criteria.
        nobs: The number of rows fitted, or the sum of their weights.
        n_dropped: The number of rows left out for missing values.
        converged: Whether this is a maximum, which may lie on a boundary.
        status: How the fit ended.
        boundary: Such as "r = inf", or "" if the maximum is inside.
        aliased: The columns that the others determine.
        effects: For each absorbed factor, a Series of its levels' effects on log(rate).
        diagnostics: What ran: `.engine`, `.device`, `.steps` and `.gradient`. None for a model from a file.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._record = fitted, (record := fitted.record)
        self.family, self.cov_type, self.weight_type = (
            record.recipe.model.base.name,
            record.cov_type,
            record.weight_type,
        )
        self.llf, self.n_dropped, self.status, self.converged = (
            record.llf,
            record.n_dropped,
            record.status,
            record.converged,
        )
        self.nobs = int(record.nobs) if float(record.nobs).is_integer() else record.nobs
        self.boundary = ", ".join(f"{name} = {limit}" for name, limit in record.boundary.items())
        self.aliased, self.n_params = list(record.aliases), record.n_params
        self.aic, self.bic = record.criterion(2), record.criterion(math.log(record.nobs))
        self.params, self.bse, self.diagnostics = record.params, record.bse, fitted.diagnostics
        self.effects = (
            {name: table["effect"].copy() for name, table in record.absorbed.levels.items()} if record.absorbed else {}
        )

    def __reduce__(self) -> tuple:
        return pickled("Fit", self._fitted.state())

    @classmethod
    def _restored(cls, **state: Any) -> "Fit":
        return cls(Fitted.from_state(state))

    def __setstate__(self, state: dict[str, Any]) -> None:
        from jwc._regression import fitted_of

        self.__init__(fitted_of(state))  # type: ignore[misc]

    def __repr__(self) -> str:
        return f"<Fit: {self.family}, nobs={self.nobs:,}, llf={self.llf:.3f}, converged={self.converged}>"

    @cached_property
    def _covariance(self) -> tuple[np.ndarray, bool]:
        """As `Margins` takes it, and whether an absorbed factor is nested in the clusters."""
        if not self._record.absorbed:
            return self._record.raw_covariance(), False
        solved = self._fitted.solved("the error of a prediction with absorbed effects")
        return covariance_with_effects(self._record, solved.problem(), solved.point)

    def _margins(self, data: Any, time: Any, offset: Any, *others: Any) -> tuple[Margins, pd.DataFrame]:
        """For new rows, or for the fit's own in their original order."""
        if data is None:
            rows, frame = self._fitted.rows("a call without data").in_order(time, offset)
        else:
            rows, frame = new_rows(self._record, data, time, offset, *others)
        return Margins.of(self._record, rows, lambda: self._covariance[0]), frame

    def _own(self, purpose: str) -> tuple[Margins, pd.Index]:
        self._fitted.rows(purpose)
        margins, frame = self._margins(None, None, None)
        return margins, frame.index

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`."""
        shown = self._record.shown
        return pd.DataFrame(self._record.known_covariance()[shown][:, shown], self.params.index, self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Wald statistics against 0. NaN for a positive parameter, for which 0 is no hypothesis."""
        return self._record.tvalues

    @property
    def pvalues(self) -> pd.Series:
        return self.tvalues.map(two_sided)

    @entry_point
    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", params: Sequence[str] | str | None = None
    ) -> pd.DataFrame:
        """By the "wald" method, which takes positive parameters in logarithms, or the "profile" likelihood."""
        require_choice("method", method, ("wald", "profile"))
        z, names = normal_quantile(alpha), list(self.params.index if params is None else np.atleast_1d(params))
        for name in set(names) - set(self.params.index):
            raise unknown(str(name), self.params.index, "parameter")
        if method == "profile":
            return profile_intervals(self._record, self._fitted.solved("a profile"), names, z)
        return self._record.wald_intervals(alpha).loc[names]

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient) with its Wald interval. The first column's name says what it is a ratio of."""
        return ratios(self._record, alpha)

    def summary(self, alpha: float = 0.05) -> Report:
        """The fit as text for a terminal, and as HTML for a notebook."""
        return summarise(self._record, alpha)

    def wald_test(self, hypothesis: Any) -> hypotheses.Test:
        """A chi-square test by the fit's covariance: (statistic, df, pvalue).

        The hypothesis is text such as "a = 0, b = 2 * c"; a term's name, for all of its columns; a list of those; a
        matrix R, for R · params = 0; or a pair (R, q).
        """
        return hypotheses.wald_test(self._record, hypothesis)

    def lr_test(self, smaller: "Fit") -> hypotheses.Test:
        """A likelihood-ratio test of a model that this one nests. It allows for a boundary, such as r = inf."""
        return hypotheses.lr_test(self._fitted, smaller._fitted)

    @entry_point
    def loglikeobs(self, data: Any = None) -> pd.Series:
        """The unweighted log-likelihood of each row of `data`, or of the fit. A unit's stands on its first row."""
        if data is None:
            own = self._fitted.rows("loglikeobs without data")
            return pd.Series(log_likelihoods(self._record, own.rows)[own.order], own.index[own.order], name="loglike")
        rows, selection = observed_rows(self._record, data, "new data")
        values = np.full(len(selection.whole_index), np.nan)
        values[selection.positions] = log_likelihoods(self._record, rows)
        return pd.Series(values, selection.whole_index, name="loglike")

    @entry_point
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
            method: "rows" (whole groups or pairs, if the fit has them), "cluster", "poisson" (independent weights for
                the rows or the clusters), or "parametric". The default is "poisson" for rows on disk or in several
                processes, "cluster" if there are clusters, "parametric" with `debias`, and "rows" otherwise.
            cluster: Labels, if the fit had none.
            chunk_size: Replicates in one vmap. The default suits the device.
            devices: "all", or a list of JAX devices, to share the replicates among.
            progress: Whether to show a bar. By default it is shown on a terminal.
        """
        self._fitted.solved("the bootstrap")
        replicates, scheme = (
            require_whole("replicates", replicates, 1),
            choose_scheme(self._fitted, method, seed, cluster),
        )
        batch = None if chunk_size is None else require_whole("chunk_size", chunk_size, 1)
        return run_bootstrap(self._fitted, scheme, replicates, batch, mesh_of(devices), progress)

    @entry_point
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

    @entry_point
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
        """`predict` with a standard error and a confidence interval, or the range of a new count.

        `which="count"` gives a new count's mean and standard deviation, and two counts that hold it between them with a
        chance of at least 1 − alpha. For "quantile" the interval is that of the quantile itself, and is far narrower.
        """
        margins, frame = self._margins(data, time, offset)
        table = prediction.predict_interval(margins, frame.index, which, counts, q, alpha)
        for doubt in doubts_of_predictions(self._record, self._covariance[1], table):
            warn(doubt)
        return table

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row fitted."""
        return self.predict()

    @entry_point
    def marginal_effects(self, dummy: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Each variable's average effect on the mean count: a slope, or a level's difference from the reference.

        With `dummy`, a 0/1 variable also gives a difference.
        """
        training = self._fitted.rows("marginal_effects")
        try:
            covariance = self._covariance[0]
        except ValueError as error:
            warn(f"the effects have no standard errors: {error}")
            covariance = np.zeros((0, 0))
        return marginal_effects(self._record, training, covariance, dummy, alpha)

    def _with_units(self, data: Any, time: Any, offset: Any, labels: Any) -> tuple[Margins, pd.Index, Any, Any]:
        recipe = self._record.recipe
        tied = recipe.model.unit.tied
        source = role_source(recipe, "unit", labels, recipe.model.units) if tied and data is not None else None
        margins, frame = self._margins(data, time, offset, source)
        if not tied:
            return margins, frame.index, None, None
        if data is None:
            return margins, frame.index, *self._fitted.rows("a call without data").unit_codes()
        return margins, frame.index, *unit_codes(self._record, frame, source)

    @entry_point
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
        return simulate(margins, index, unit, draws, seed)

    @entry_point
    def residuals(self, kind: str = "pearson", seed: int = 0) -> pd.Series:
        """Of the kind "pearson", "response", or "quantile": randomised, and standard normal if the model is right."""
        margins, index = self._own("residuals")
        return pd.Series(residuals(margins, kind, seed), index, name=kind)

    @entry_point
    def frequencies(self, max_count: int | None = None) -> pd.DataFrame:
        """The observed and expected number of rows with each count. The last row is for that count or more."""
        return frequencies(self._own("frequencies")[0], max_count)

    @entry_point
    def goodness_of_fit(self, max_count: int | None = None) -> GoodnessOfFit:
        """A chi-square test of the frequencies that allows for estimation: (statistic, df, pvalue, cells)."""
        return goodness_of_fit(self._own("goodness_of_fit")[0], max_count)

    @entry_point
    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each row's weight. Leaving a row out moves them by about minus that."""
        own, solved = self._fitted.rows("influence"), self._fitted.solved("influence")
        problem, values = solved.problem(), np.empty((len(own.rows), len(self._record.values)))
        for chunk, scores in problem.scores(solved.point):
            values[chunk.place] = scores @ influence_matrix(problem, solved.point)
        values = np.where(self.bse.isna(), np.nan, values[own.order][:, self._record.shown])
        return pd.DataFrame(values, own.index[own.order], self.params.index)

    def _history(self, history: Any, purpose: str) -> tuple[Rows, pd.Index]:
        if not self._record.recipe.model.unit.shares_frailty:
            raise ValueError(f"{purpose} needs a fit with groups=")
        if history is not None:
            rows, selection = observed_rows(self._record, history, "a history")
            return rows, pd.Index(selection.units)
        training = self._fitted.rows(f"{purpose} without a history")
        return training.rows, pd.Index(training.units)

    @entry_point
    def posterior(self, history: Any = None) -> pd.DataFrame:
        """Each group's frailty given its rows, with its standard deviation, and its rate averaged over those rows."""
        return posterior(self._record, self._history(history, "posterior"))

    @entry_point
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
        alpha: float = 0.05,
    ) -> Any:
        """The "mean", "var", "rate" or "prob" of new windows, given their groups' rows in `history` or in the fit.

        "count" gives the range of a new count as `predict_interval` does, but at the estimates. A group with no history
        gets the population's prediction.
        """
        require_choice("which", which, ("mean", "var", "rate", "prob", "count"))
        past, points = self._history(history, "forecast"), prediction.count_points(counts, self._record.max_count)
        margins, index, unit, labels = self._with_units(data, time, offset, units)
        of_rows = partial(forecast, self._record, past, margins.rows, labels[unit])
        if which == "count":
            normal_quantile(alpha)
            ends = of_rows("quantile", np.array([alpha / 2, 1 - alpha / 2]))
            table = np.column_stack([of_rows("mean", points), np.sqrt(of_rows("var", points)), ends])
            return pd.DataFrame(table, index, prediction.INTERVAL)
        values = of_rows(which, points)
        if which == "prob":
            return pd.DataFrame(values, index, pd.Index(points.astype(int), name="count"))
        return pd.Series(values, index, name=which)

    @entry_point
    def predict_joint(
        self, data: Any = None, max_count: int | None = None, *, time: Any = None, offset: Any = None, units: Any = None
    ) -> pd.DataFrame:
        """Each pair's grid of probabilities: rows are (pair, first row's count), and columns the second's count."""
        if not hasattr(self._record.recipe.model.unit, "log_joint"):
            raise ValueError("predict_joint needs a fit with pairs=")
        top = self._record.max_count if max_count is None else require_whole("max_count", max_count, 0)
        margins, _, unit, labels = self._with_units(data, time, offset, units)
        return joint(margins, unit, labels, top)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its rows, as JSON. The file is replaced whole or not at all."""
        saving.save(self._record, path)


def load(path: str | os.PathLike[str], family: GapLaw | None = None) -> Fit:
    """Read a saved model. No code in the file is run, so a model with your own gap law needs it again as `family`."""
    return Fit(Fitted(saving.read(path, family)))
