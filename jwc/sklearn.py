"""The regression, as a scikit-learn estimator."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import Tags, check_array
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jwc.sklearn needs scikit-learn 1.6 or later: install jwc with its `sklearn` extra") from error

from ._api.fit import Fit
from ._api.fitting import fit_with_ridge
from ._checks import FitWarning, warn
from ._data.columns import aligned, checked, is_scalar
from ._data.inputs import select, window_columns
from ._data.options import Roles
from ._estimation.data.rows import Rows
from ._families import find_family
from ._families.gap_laws import GapLaw
from ._formulas.messages import unknown
from ._prediction.margins import Margins
from ._prediction.new_data import role_source
from ._prediction.posterior import log_likelihoods
from ._programs.host import on_the_host
from ._results.training import Fitted

__all__ = ["EXPECTED_FAILED_CHECKS", "CountRegressor"]

# For `check_estimator(..., expected_failed_checks=EXPECTED_FAILED_CHECKS)`.
EXPECTED_FAILED_CHECKS = dict.fromkeys(
    (
        "check_fit_check_is_fitted",
        "check_fit_idempotent",
        "check_n_features_in",
        "check_n_features_in_after_fitting",
        "check_regressor_data_not_an_array",
        "check_regressors_no_decision_function",
        "check_regressors_train",
    ),
    "its targets are fractional, and counts are whole numbers",
) | dict.fromkeys(
    ("check_sample_weight_equivalence_on_dense_data", "check_sample_weight_equivalence_on_sparse_data"),
    "it has more columns than rows, which have no estimate at alpha=0",
)
_BATCH_VALUES = 2**21  # of a sparse matrix, that are dense at one time
_MATRIX: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}


def _numbers(name: str, values: Any) -> Any:
    """Taken by position, and never missing: jwc would line a Series up by its index, and drop the rows with NaN."""
    if values is None:
        return None
    one = is_scalar(values)
    numbers = check_array([values] if one else values, ensure_2d=False, dtype=np.float64, input_name=name)
    return float(numbers[0]) if one else numbers


def _weights(sample_weight: Any, index: pd.Index) -> np.ndarray:
    given = 1.0 if sample_weight is None else _numbers("sample_weight", sample_weight)
    weights = checked("weights", None, aligned("sample_weight", given, None, index), index)
    if not weights.any():
        raise ValueError("sample_weight is zero in every row: at least one weight must be above zero")
    return weights


def _design(X: Any, constant: bool) -> Any:
    if not constant:
        return X
    ones = np.ones((X.shape[0], 1))
    return sparse.hstack([sparse.csr_array(ones), X], format="csr") if sparse.issparse(X) else np.hstack([ones, X])


class CountRegressor(RegressorMixin, BaseEstimator):
    """A count regression with log(rate) = X @ coef_ + intercept_.

    It minimises −(the weighted mean log-likelihood) + alpha · ‖coef_‖² / 2.

    Args:
        family: As in `jwc.fit`, like `stationary`, `min_count` and `max_count`.
        alpha: The ridge penalty, on the scale of `PoissonRegressor`'s. The intercept and the family's other
            parameters have none.
        fit_intercept: Whether to add a constant to the predictor.
        fixed: The family's parameters to hold, such as {"shape": 2.0}.

    Attributes:
        coef_, intercept_: Of log(rate). An aliased column has 0.
        shape_, r_: And so on, for each of the family's other parameters.
        converged_, boundary_: As `Fit.converged` and `Fit.boundary`.
    """

    def __init__(
        self,
        family: str | GapLaw = "weibull",
        alpha: float = 0.0,
        *,
        fit_intercept: bool = True,
        stationary: bool = False,
        min_count: int = 0,
        max_count: int | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self.family, self.alpha, self.fit_intercept, self.stationary = family, alpha, fit_intercept, stationary
        self.min_count, self.max_count, self.fixed = min_count, max_count, fixed

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.positive_only = True
        # A good score is taken to be an R² above 0.5, and the log-likelihood of a count is never above 0.
        tags.regressor_tags.poor_score = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def _check_parameters(self) -> None:
        if not isinstance(self.alpha, Real) or not 0 <= self.alpha < np.inf:
            raise ValueError(f"alpha must be a finite number, 0 or more, not {self.alpha!r}")
        if self.fit_intercept not in (True, False):
            raise ValueError(f"fit_intercept must be True or False, not {self.fit_intercept!r}")
        names = [parameter.name for parameter in find_family(self.family).parameters]
        for name in self.fixed if isinstance(self.fixed, Mapping) else ():
            if name not in names:
                raise unknown(str(name), names, "parameter")

    def fit(self, X: Any, y: Any, sample_weight: Any = None, time: Any = None) -> Self:
        """`sample_weight` holds frequencies. `time` is the length of each row's window, or one length for all."""
        # Nothing may outlive an earlier fit, whose family can have had other parameters.
        for name in [name for name in vars(self) if name == "_model" or (name[-1] == "_" and name[0] != "_")]:
            delattr(self, name)
        self._check_parameters()
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_MATRIX)
        weights, design = _weights(sample_weight, pd.RangeIndex(len(y))), _design(X, self.fit_intercept)
        first = design.shape[1] - X.shape[1]
        ridge = np.r_[np.zeros(first), np.full(X.shape[1], self.alpha * weights.sum())]
        options = {name: getattr(self, name) for name in ("family", "stationary", "min_count", "max_count", "fixed")}
        options |= {"time": _numbers("time", time), "weights": weights, "weight_type": "frequency", "progress": False}
        options["batch_rows"] = max(1, _BATCH_VALUES // design.shape[1]) if sparse.issparse(X) else None
        record = fit_with_ridge(y, design, ridge if self.alpha else None, **options)._record
        if not record.converged or record.aliases:
            warn(" ".join(record.notes), FitWarning if record.converged else ConvergenceWarning)
        self._model, (rate, *others) = Fit(Fitted(record)), record.recipe.parts()
        self.coef_, self.intercept_ = record.values[rate.place][first:].copy(), float(record.values[:first].sum())
        self.converged_, self.boundary_ = record.converged, self._model.boundary
        for part in others:
            setattr(self, f"{part.name}_", record.values[part.place].item())
        return self

    def _rows(self, X: Any, time: Any) -> tuple[Rows, Any]:
        """With their windows. The design is only multiplied by the coefficients, so a sparse one stays sparse."""
        recipe, index = self._model._record.recipe, pd.RangeIndex(X.shape[0])
        time = role_source(recipe, "time", _numbers("time", time))
        design = _design(X, len(recipe.designs["rate"].columns) > X.shape[1])
        columns = window_columns(Roles(time), None, index) | {"weight": np.ones(len(index))}
        return Rows(columns, (design, *[None] * len(recipe.model.parameters))), time

    def predict(self, X: Any, time: Any = None) -> np.ndarray:
        """The mean count. `time` is needed if the fit had a window for each row."""
        check_is_fitted(self)
        rows = self._rows(validate_data(self, X, reset=False, **_MATRIX), time)[0]
        with on_the_host():
            return Margins.of(self._model._record, rows).at("mean")[0]

    def score(self, X: Any, y: Any, sample_weight: Any = None, time: Any = None) -> float:
        """The weighted mean log-likelihood, with no penalty. Higher is better, and families can be compared by it."""
        check_is_fitted(self)
        X, y = validate_data(self, X, y, reset=False, y_numeric=True, **_MATRIX)
        record, index, (rows, time) = self._model._record, pd.RangeIndex(len(y)), self._rows(X, time)
        weights = _weights(sample_weight, index)
        # This checks the counts, and leaves out the rows that add 0: those with no weight or an empty window.
        used = select(record.recipe.model, y, Roles(time, weights), None, index, np.ones(len(y), bool))
        with on_the_host():
            values = log_likelihoods(record, rows[used.positions].with_columns(**used.columns))
        return float(used.columns["weight"] @ values / weights.sum())
