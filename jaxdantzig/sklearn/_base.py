"""What the two estimators share: checks of their input, the fitted model, and warnings."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import exceptions
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_array, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxdantzig.problem.solution import ConvergenceWarning as SolverWarning
from jaxdantzig.problem.solution import Status
from jaxdantzig.sklearn._regression import Regression
from jaxdantzig.sklearn._solver import Fits, Size, fit_deltas
from jaxdantzig.support.scalars import require_in_range

_FLOATS = [np.float64, np.float32]


class ConvergenceWarning(SolverWarning, exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


class DantzigModel(RegressorMixin, BaseEstimator):
    """A linear model fitted by the Dantzig selector."""

    fit_intercept: bool
    standardize: bool
    refit: bool
    tol: float
    max_steps: int

    def predict(self, X: Any) -> np.ndarray:
        """X @ coef_ + intercept_."""
        check_is_fitted(self, "coef_")
        _refuse_masked(X=X)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=_FLOATS, reset=False)
        return X @ self.coef_ + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """Check the shared parameters and the data, and record the features' names."""
        for name in ("fit_intercept", "standardize", "refit"):
            check_scalar(getattr(self, name), name, (bool, np.bool_))
        require_number(self.tol, "tol", at_least=0)
        check_scalar(self.max_steps, "max_steps", numbers.Integral, min_val=0)
        _refuse_masked(X=X, y=y, sample_weight=sample_weight)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=_FLOATS, y_numeric=True)
        if sparse.issparse(X):
            X = sparse.csr_array(X, copy=True)
            X.sum_duplicates()
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        return X, y, _read_weights(sample_weight, len(y))

    def _regression(self, X: Any, y: np.ndarray, weights: np.ndarray) -> Regression:
        return Regression.build(
            X, y, weights, centre=self.fit_intercept, standardize=self.standardize
        )

    def _solve(self, data: Regression, deltas: np.ndarray, size: Size) -> Fits:
        fits = fit_deltas(data, deltas, size, self.tol, self.max_steps)
        if Status.INVALID_INPUT in fits.status:
            raise ValueError("X or y is too large: a product overflows. Rescale the data.")
        return fits

    def _models(self, data: Regression, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The final coefficients and intercept for each row of the solver's coefficients."""
        return data.in_user_units(np.array(list(map(data.refitted, coef))) if self.refit else coef)

    def _keep_last(self, data: Regression, fits: Fits, dtype: np.dtype) -> None:
        """Set the fitted attributes from the last of the fits."""
        coef, intercept = self._models(data, fits.coef[-1:])
        self.coef_ = coef[0].astype(dtype)
        self.intercept_ = dtype.type(intercept[0])
        self.converged_ = bool(fits.status[-1] == Status.CONVERGED)
        self.certificate_ = float(fits.error[-1])
        self.n_iter_ = int(fits.steps.sum())
        support = np.flatnonzero(self.coef_)
        if hasattr(self, "feature_names_in_"):
            self.selected_features_ = self.feature_names_in_[support]
        else:
            self.selected_features_ = np.array([f"x{j}" for j in support], dtype=object)


def require_number(value: Any, name: str, **limits: float) -> None:
    """Refuse anything but a finite real number within the limits of `require_in_range`."""
    if value is None:
        raise ValueError(f"{name} must be a number, but is None")
    require_in_range(value, name, **limits)


def warn_unless_converged(fits: Sequence[Fits]) -> None:
    """One warning, from the caller of `fit`, for all the solves that fell short."""
    status = np.concatenate([fit.status for fit in fits])
    failed = status != Status.CONVERGED
    if failed.any():
        first, worst = Status(status[failed][0]), max(fit.error.max() for fit in fits)
        share = f" in {failed.sum()} of {len(status)} solves" if len(status) > 1 else ""
        advice = first.advice if first == Status.MAX_STEPS else "Loosen `tol`."
        message = f"Not converged{share} ({first.name}): the certificate is {worst:.2g}. {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _refuse_masked(**arrays: Any) -> None:
    """scikit-learn would drop the mask and use the values under it."""
    for name, array in arrays.items():
        if np.ma.isMaskedArray(array) and np.ma.is_masked(array):
            raise ValueError(f"{name} is a masked array with masked entries. Drop or impute them.")


def _read_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n, 1 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but there are {n} samples")
    if (weights < 0).any():
        raise ValueError(f"sample_weight must not be negative, but holds {weights.min()}")
    if not weights.any():
        raise ValueError("sample_weight must have at least one non-zero weight, but all are zero")
    return weights
