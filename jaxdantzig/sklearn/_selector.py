"""The Dantzig selector at one delta."""

from typing import Any, Self

import numpy as np

from jaxdantzig.sklearn._base import DantzigModel, require_number, warn_unless_converged
from jaxdantzig.sklearn._solver import Size


class DantzigSelector(DantzigModel):
    """Sparse linear regression by the Dantzig selector.

    Minimises the l1 norm of the coefficients subject to |x_j . residual| <= delta ||x_j|| for
    every feature x_j. With `standardize=False` and `refit=False` it is `jaxdantzig.solve` on the
    centred data. X may be sparse, and then stays sparse. The solve is always in float64.

    Args:
        delta: The bound, in the units of y. For noise of standard deviation sigma and q features,
            sigma * sqrt(2 ln q) is the usual choice.
        fit_intercept: Whether to centre X and y, and fit an intercept that is not penalised.
        standardize: Whether the l1 norm is that of the coefficients of features of equal norm,
            so that the features' units do not matter. `coef_` is in the user's units either way.
        refit: Whether to refit the selected features by least squares, which undoes shrinkage.
        tol: The certificate to reach.
        max_steps: The most iterations to take.

    Attributes:
        coef_: The coefficients, exactly zero for the features that are not selected.
        intercept_: The intercept.
        selected_features_: The names of the selected features; "x0", "x1", ... if X has none.
        converged_: Whether `certificate_` is within `tol`. If not, `fit` warns.
        certificate_: The `error` of the solve, before any refit.
        n_iter_: The solver's steps.
    """

    def __init__(
        self,
        delta: float = 1.0,
        *,
        fit_intercept: bool = True,
        standardize: bool = True,
        refit: bool = False,
        tol: float = 1e-6,
        max_steps: int = 50_000,
    ) -> None:
        self.delta = delta
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.refit = refit
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. A sample of weight k counts as k copies of it."""
        require_number(self.delta, "delta", at_least=0)
        X, y, weights = self._read(X, y, sample_weight)
        data = self._regression(X, y, weights)
        fits = self._solve(data, np.array([self.delta], np.float64), Size.holding(X))
        self._keep_last(data, fits, X.dtype)
        warn_unless_converged([fits])
        return self
