"""What the two regressors share: checks of their input, the fitted model, and warnings."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxdantzig.problem.solution import ConvergenceWarning as SolverWarning
from jaxdantzig.problem.solution import Status
from jaxdantzig.sklearn import _arguments
from jaxdantzig.sklearn._data import Data, canonical
from jaxdantzig.sklearn._regression import Regression
from jaxdantzig.sklearn._solver import Fits, Size, Solver

FLOATS = [np.float64, np.float32]


class ConvergenceWarning(SolverWarning, exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


class Chosen(NamedTuple):
    """The solves of one target, and the row of them that is the model."""

    fits: Fits
    row: int
    delta: float


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class DantzigModel(RegressorMixin, BaseEstimator):
    """A linear model fitted by the Dantzig selector."""

    # An estimator that was pickled before one of these existed finds its default here.
    fit_intercept: bool = True
    standardize: bool = True
    refit: bool = False
    weights: Any = None
    positive: Any = False
    one_sided: bool = False
    tol: float = 1e-6
    max_steps: int = 50_000

    # By this `SelectFromModel` knows to keep what is not zero, rather than what is above the mean.
    penalty = "l1"

    def predict(self, X: Any) -> np.ndarray:
        """X @ coef_.T + intercept_."""
        check_is_fitted(self, "coef_")
        _arguments.refuse_masked(X=X)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=FLOATS, reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        return tags

    def _read(self, X: Any, y: Any, sample_weight: Any) -> Data:
        """Check the shared parameters and the data, and record the features' names."""
        _arguments.check_options(self, "fit_intercept", "standardize", "refit", "one_sided")
        _arguments.refuse_masked(X=X, y=y, sample_weight=sample_weight)
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=FLOATS, y_numeric=True, multi_output=True
        )
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        features = _arguments.feature_names(self)
        return Data(
            canonical(X),
            y.reshape(len(y), -1),
            _arguments.read_sample_weight(sample_weight, len(y)),
            bool(self.fit_intercept),
            _arguments.read_weights(self.weights, features),
            _arguments.read_positive(self.positive, features),
        )

    def _solver(self, data: Data, regression: Regression, size: Size) -> Solver:
        costs = data.weights[regression.features] / (1 if self.standardize else regression.norms)
        costs /= np.max(costs, initial=0) or 1
        return Solver(regression, size, costs, data.positive[regression.features], self.one_sided)

    def _solve(self, solver: Solver, target: int, deltas: np.ndarray) -> Fits:
        fits = solver.fit(target, deltas, self.tol, self.max_steps)
        if Status.INVALID_INPUT in fits.status:
            raise ValueError("A weight over its feature's norm overflows. Rescale the data.")
        return fits

    def _models(
        self, data: Data, regression: Regression, coef: np.ndarray, target: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The final coefficients and intercept for each row of the solver's coefficients."""
        if self.refit:
            positive, rows = data.positive[regression.features], np.zeros_like(coef)
            for k, row in enumerate(coef):
                same = k and np.array_equal(row != 0, coef[k - 1] != 0)
                rows[k] = rows[k - 1] if same else regression.refitted(row, target, positive)
            coef = rows
        return regression.in_user_units(coef, target)

    def _keep(self, data: Data, regression: Regression, chosen: Sequence[Chosen]) -> None:
        """Set the fitted attributes from each target's chosen solve."""
        models = []
        for target, (fits, row, delta) in enumerate(chosen):
            if fits.status[row] == Status.INFEASIBLE:
                raise ValueError(
                    f"No model keeps to `positive` at delta = {delta:g}"
                    f"{f' for target {target}' * (len(chosen) > 1)}: a feature that may not be "
                    "negative correlates with every residual below -delta. Raise delta, free that "
                    "feature, pass one_sided=True, or let DantzigSelectorCV choose delta."
                )
            models.append(self._models(data, regression, fits.coef[row, None], target))
        coef, intercept = (
            np.concatenate(m).astype(data.X.dtype) for m in zip(*models, strict=True)
        )
        self.coef_, self.intercept_ = per_target(coef), per_target(intercept)
        self.converged_ = all(fits.status[row] == Status.CONVERGED for fits, row, _ in chosen)
        self.certificate_ = max(float(fits.error[row]) for fits, row, _ in chosen)
        self.n_iter_ = sum(int(fits.steps[: row + 1].sum()) for fits, row, _ in chosen)
        self.selected_features_ = _arguments.feature_names(self)[coef.any(axis=0)]


def per_target(rows: Any) -> Any:
    """An attribute with a row for each target, or that row alone if there is just one."""
    return rows[0] if len(rows) == 1 else np.array(rows)


def warn_unless_converged(fits: Sequence[Fits]) -> bool:
    """One warning, from the caller of `fit`, for all the solves that fell short, if any did."""
    status = np.concatenate([fit.status for fit in fits])
    failed = (status != Status.CONVERGED) & (status != Status.INFEASIBLE)
    if failed.any():
        first = Status(status[failed][0])
        worst = np.concatenate([fit.error for fit in fits])[failed].max()
        share = f" in {failed.sum()} of {len(status)} solves" if len(status) > 1 else ""
        advice = "Loosen `tol`. If `standardize` is off, give the features like scales."
        advice = first.advice if first == Status.MAX_STEPS else advice
        message = f"Not converged{share} ({first.name}): the certificate is {worst:.2g}. {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return bool(failed.any())
