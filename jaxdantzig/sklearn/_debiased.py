"""`DebiasedDantzig`: an interval and a p-value for every coefficient of a linear model."""

import dataclasses
import warnings
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxdantzig.problem.solution import ConvergenceWarning as SolverWarning
from jaxdantzig.separation.separate import separate
from jaxdantzig.sklearn import _arguments
from jaxdantzig.sklearn._base import FLOATS, ConvergenceWarning, warn_unless_converged
from jaxdantzig.sklearn._data import Data
from jaxdantzig.sklearn._nodewise import Scores, scores
from jaxdantzig.sklearn._solver import double_precision
from jaxdantzig.support.extras import require

_CORRECTIONS = ("holm", "bonferroni", "bh", "by")
# Least squares takes over at this many samples for each feature. Its intervals need no sparse
# truth, but with fewer samples they are much the wider.
_TALL = 2
# Of unit columns: a singular value, or a share of a null vector, under this is rounding.
_NULL_VALUE, _NULL_SHARE = 1e-12, 1e-6
# A target of norm 1 is known to no better than this.
_LEAST_SIGMA = 16 * np.finfo(np.float64).eps


class _Inference(NamedTuple):
    """For unit columns and a unit target."""

    pilot: np.ndarray
    coef: np.ndarray
    stderr: np.ndarray  # Infinite where the other columns can stand in for this one.
    sigma: float
    dof: float


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class DebiasedDantzig(RegressorMixin, BaseEstimator):
    """Standard errors, intervals and p-values, even with more features than samples.

    `jaxdantzig.separate` gives a sparse pilot and the noise level. Each coefficient is then
    corrected along the residual of its feature on the others (Zhang and Zhang's low-dimensional
    projection), which needs a sparse truth. With at least twice as many samples as features, the
    result is that of least squares. The noise must be independent and of one variance.

    Args:
        fit_intercept: Whether to centre X and y.
        max_bias: The bias that a coefficient may keep, in its standard errors, for each unit of the
            pilot's l1 error in units of sigma, on features of unit variance. Less gives wider
            intervals. A feature that cannot get under it gets within 10% of its least.
        correction: For `adjusted_pvalues_`. "holm" and "bonferroni" bound the chance of any false
            discovery; "bh" (Benjamini and Hochberg) and "by" (and Yekutieli) their expected share.
        tol: The certificate to reach in each feature's regression on the others.
        max_steps: The most iterations of each of those.

    Attributes:
        coef_: The debiased coefficients. They are for inference: hardly any is zero.
        stderr_: Their standard errors. It is infinite, and `fit` warns, for a feature that is
            constant or that a few others reproduce.
        pvalues_, adjusted_pvalues_: Two-sided, for a coefficient of 0; alone, and among all.
        pilot_coef_, intercept_: The pilot, which `predict` uses.
        sigma_, dof_: The noise's standard deviation, and the degrees of freedom of Student's t.
    """

    fit_intercept: bool = True
    max_bias: float = 0.8
    correction: str = "holm"
    tol: float = 1e-6
    max_steps: int = 50_000

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model."""
        _arguments.check_options(self, "fit_intercept")
        _arguments.require_number(self.max_bias, "max_bias", at_least=0)
        if not isinstance(self.correction, str) or self.correction not in _CORRECTIONS:
            raise ValueError(f"correction must be in {_CORRECTIONS}, but is {self.correction!r}")
        _arguments.refuse_masked(X=X, y=y)
        centre = bool(self.fit_intercept)
        X, y = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2 + centre
        )
        data = Data.plain(X, y.astype(np.float64)[:, None], centre).regression()
        M, target, n = data.matrix, data.Y[:, 0], len(y) - centre
        if n >= _TALL * M.shape[1]:
            found = _least_squares(M, target, n)
        else:
            M, target = (_without_mean(M), _without_mean(target)) if centre else (M, target)
            directions, solves = scores(M, self.max_bias, self.tol, self.max_steps)
            warn_unless_converged(solves)
            found = _debiased(M, target, directions)

        (self.pilot_coef_, self.coef_), intercepts = data.in_user_units(np.stack(found[:2]), 0)
        self.intercept_, self.dof_ = float(intercepts[0]), found.dof
        self.sigma_ = found.sigma * float(data.Y_norms[0])
        known = np.isfinite(found.stderr)
        self.stderr_, self.pvalues_ = np.full(X.shape[1], np.inf), np.ones(X.shape[1])
        features, stderr = data.features[known], found.stderr[known]
        self.stderr_[features] = stderr * data.Y_norms[0] / data.norms[known]
        self.pvalues_[features] = 2 * stats.t.sf(np.abs(found.coef[known]) / stderr, found.dof)
        self.adjusted_pvalues_ = _adjusted(self.pvalues_, self.correction)
        if len(unknown := _arguments.feature_names(self)[np.isinf(self.stderr_)]):
            message = (
                f"The data cannot tell the coefficient of {_arguments.listed(unknown)}: such a "
                "feature is constant, or others reproduce it. Its interval is the whole line."
            )
            warnings.warn(message, UserWarning, stacklevel=2)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """X @ pilot_coef_ + intercept_. Debiasing adds noise to every coefficient."""
        check_is_fitted(self, "coef_")
        _arguments.refuse_masked(X=X)
        X = validate_data(self, X, dtype=FLOATS, reset=False)
        return X @ self.pilot_coef_ + self.intercept_

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> np.ndarray:
        """A row of the lower and the upper end for each feature, at the level 1 - alpha.

        `simultaneous` intervals hold for all features at once, by Bonferroni's bound.
        """
        check_is_fitted(self, "coef_")
        _arguments.require_number(alpha, "alpha", above=0, below=1)
        tail = alpha / 2 / (len(self.coef_) if simultaneous else 1)
        half = stats.t.isf(tail, self.dof_) * self.stderr_
        return np.column_stack([self.coef_ - half, self.coef_ + half])

    def summary(self, alpha: float = 0.05) -> Any:
        """A pandas `DataFrame` with a row for each feature, under its name."""
        lower, upper = self.conf_int(alpha).T
        columns = {"coef": self.coef_, "stderr": self.stderr_, "lower": lower, "upper": upper}
        columns |= {"pvalue": self.pvalues_, "adjusted_pvalue": self.adjusted_pvalues_}
        return require("pandas", "pandas").DataFrame(columns, _arguments.feature_names(self))


def _least_squares(M: np.ndarray, y: np.ndarray, n: int) -> _Inference:
    """M and y have the Gram matrix of n samples."""
    U, values, Vt = np.linalg.svd(M, full_matrices=False)
    kept = values > _NULL_VALUE * values.max(initial=0)
    root = Vt[kept].T / values[kept]
    coef, dof = root @ (y @ U[:, kept]), n - int(kept.sum())
    sigma = max(float(np.linalg.norm(y - M @ coef)) / dof**0.5, _LEAST_SIGMA)
    is_lost = np.linalg.norm(Vt[~kept], axis=0) > _NULL_SHARE
    stderr = np.where(is_lost, np.inf, sigma * np.linalg.norm(root, axis=1))
    return _Inference(coef, coef, stderr, sigma, dof)


def _debiased(M: np.ndarray, y: np.ndarray, scores: Scores) -> _Inference:
    n, q = M.shape
    pilot, sigma = np.zeros(q), 0.0
    if y.any():
        with double_precision(), warnings.catch_warnings():
            warnings.simplefilter("ignore", SolverWarning)  # Its advice is for users of `separate`.
            parts = separate(M, y)
            pilot, sigma, is_ok = np.asarray(parts.coef), float(parts.sigma), bool(parts.ok)
        if not is_ok:
            message = (
                "No sparse model of y was found, so the intervals and p-values cannot be trusted. "
                "Use more samples or fewer features, and look for gross errors in y."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
    residual, sigma = y - M @ pilot, max(sigma, _LEAST_SIGMA)
    dof = float(np.clip(residual @ residual / sigma**2, 1, n))
    # The pilot's errors in the other coefficients act as noise too. As in Akaike's final
    # prediction error, they add sigma^2 / n for each degree of freedom that it has used.
    noise = sigma * np.sqrt(2 - dof / n)
    stderr = np.where(scores.usable, noise * np.linalg.norm(scores.rows, axis=1), np.inf)
    return _Inference(pilot, pilot + scores.rows @ residual, stderr, sigma, dof)


def _without_mean(centred: np.ndarray) -> np.ndarray:
    """The n - 1 coordinates of centred columns, by a reflection. White noise stays white."""
    return centred[1:] - centred[0] / (1 + np.sqrt(len(centred)))


def _adjusted(pvalues: np.ndarray, correction: str) -> np.ndarray:
    if correction in ("bh", "by"):
        return np.atleast_1d(stats.false_discovery_control(pvalues, method=correction))
    if correction == "bonferroni":
        return np.minimum(pvalues * len(pvalues), 1)
    order, adjusted = np.argsort(pvalues), np.empty_like(pvalues)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1)
