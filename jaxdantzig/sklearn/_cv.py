"""The Dantzig selector with delta chosen by cross-validation."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils import check_scalar

from jaxdantzig.sklearn._base import DantzigModel, require_number, warn_unless_converged
from jaxdantzig.sklearn._solver import Size


class DantzigSelectorCV(DantzigModel):
    """`DantzigSelector` with the delta of least cross-validated mean squared error.

    Each fold is centred and scaled by its own training samples, and solved as one path. A delta
    is the same in every fold, as the correlation of noise with a unit column does not depend on
    the number of samples. Of deltas that tie, the largest wins.

    Args:
        deltas: The values to try. By default `num` of them, falling geometrically from delta_max
            to `min_ratio * delta_max`.
        cv: A number of folds, a splitter, or pairs of training and test indices. By default 5.

    The other arguments are those of `DantzigSelector`.

    Attributes:
        delta_: The chosen delta.
        deltas_: The values tried, from the largest down.
        mse_path_: The held-out mean squared error, with a row for each delta and a column for
            each fold.

    The other attributes are those of `DantzigSelector`, fitted to all the data at `delta_`.
    """

    def __init__(
        self,
        deltas: Any = None,
        *,
        num: int = 50,
        min_ratio: float = 0.01,
        cv: Any = None,
        fit_intercept: bool = True,
        standardize: bool = True,
        refit: bool = False,
        tol: float = 1e-6,
        max_steps: int = 50_000,
    ) -> None:
        self.deltas = deltas
        self.num = num
        self.min_ratio = min_ratio
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.refit = refit
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose delta and fit the model. `groups` goes to the splitter."""
        X, y, weights = self._read(X, y, sample_weight)
        whole = self._regression(X, y, weights)
        deltas = self._grid(whole.delta_max)
        folds = _read_folds(check_cv(self.cv).split(X, y, groups), weights)
        size = Size.holding(X, [train for train, _ in folds])
        errors, solves = [], []
        for train, test in folds:
            data = self._regression(X[train], y[train], weights[train])
            fits = self._solve(data, deltas, size)
            coef, intercepts = self._models(data, fits.coef)
            residuals = X[test] @ coef.T + intercepts - y[test, None]
            errors.append(np.average(residuals**2, axis=0, weights=weights[test]))
            solves.append(fits._replace(coef=np.empty(0)))  # Only the verdicts are kept.
        self.deltas_, self.mse_path_ = deltas, np.transpose(errors)
        mean = self.mse_path_.mean(axis=1)
        # With a refit, deltas that select the same features tie, but for rounding.
        self.delta_ = float(deltas[np.argmax(mean <= mean.min() * (1 + 1e-10))])
        # A path that stands still at delta_ has the folds' shape, and so needs no compilation.
        fits = self._solve(whole, np.maximum(deltas, self.delta_), size)
        self._keep_last(whole, fits, X.dtype)
        warn_unless_converged([*solves, fits])
        return self

    def _grid(self, delta_max: float) -> np.ndarray:
        check_scalar(self.num, "num", numbers.Integral, min_val=1)
        require_number(self.min_ratio, "min_ratio", above=0, at_most=1)
        if self.deltas is None:
            return delta_max * np.geomspace(1, self.min_ratio, self.num)
        deltas = np.asarray(self.deltas)
        if deltas.ndim != 1 or not len(deltas):
            raise ValueError(
                f"deltas must be a vector of one or more values, but has shape {deltas.shape}. "
                "To set the size of the default grid, use num."
            )
        for delta in deltas.tolist():
            require_number(delta, "each of deltas", at_least=0)
        return np.sort(deltas.astype(np.float64))[::-1].copy()


def _read_folds(splits: Any, weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The training and test indices of each fold, which may be given as boolean masks."""
    samples = np.arange(len(weights))
    folds = [(samples[train], samples[test]) for train, test in splits]
    if not folds:
        raise ValueError("cv gives no folds. A generator is used up by one fit: pass a list.")
    for number, fold in enumerate(folds):
        for part, indices in zip(("training", "test"), fold, strict=True):
            if not weights[indices].any():
                raise ValueError(f"Fold {number} of cv has no {part} sample of non-zero weight")
    return folds
