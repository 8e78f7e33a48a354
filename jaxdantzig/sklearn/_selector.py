"""The Dantzig selector at one delta."""

import dataclasses
from typing import Any, Self

from jaxdantzig.sklearn._arguments import read_delta
from jaxdantzig.sklearn._base import Chosen, DantzigModel, warn_unless_converged
from jaxdantzig.sklearn._solver import Size


@dataclasses.dataclass(eq=False, repr=False)
class DantzigSelector(DantzigModel):
    """Sparse linear regression by the Dantzig selector.

    Minimises the l1 norm of the coefficients subject to |x_j . residual| <= delta ||x_j|| for
    every feature x_j. With `standardize=False` and `refit=False` it is `jaxdantzig.solve` on the
    centred data. X may be sparse, and then stays sparse. The solve is always in float64.
    Each column of a two-dimensional y is a target, and is fitted on its own.

    Args:
        delta: The bound, in the units of y. For noise of standard deviation sigma and q features,
            sigma * sqrt(2 ln q) is the usual choice. Several targets may have one each.
        fit_intercept: Whether to centre X and y, and fit an intercept that is not penalised.
        standardize: Whether the l1 norm is that of the coefficients of features of equal norm,
            so that the features' units do not matter. `coef_` is in the user's units either way.
        refit: Whether to refit the selected features by least squares, which undoes shrinkage.
        weights: Each feature's factor in the l1 norm, in order or as a mapping by name; by default
            1. At 0 a feature is free, and at infinity it is left out.
        positive: Whether coefficients must be 0 or above: one boolean, one for each feature, or
            names of features. If no such model meets the bound, `fit` raises a `ValueError`.
        one_sided: Whether the residual may correlate negatively, without limit, with the features
            that `positive` marks. Then some model always meets the bound.
        tol: The certificate to reach.
        max_steps: The most iterations to take.

    Attributes:
        coef_: The coefficients, exactly zero for the features that are not selected. Several
            targets have a row each.
        intercept_: The intercept, or one for each target.
        selected_features_: The features selected for any target; "x0", "x1", ... if X has none.
        converged_: Whether `certificate_` is within `tol`. If not, `fit` warns.
        certificate_: The `error` of the solve, before any refit.
        n_iter_: The solver's steps.
    """

    delta: Any = 1.0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. A sample of weight k counts as k copies of it."""
        data = self._read(X, y, sample_weight)
        deltas = read_delta(self.delta, data.Y.shape[1])
        whole = data.regression()
        solver = self._solver(data, whole, Size.holding(whole.matrix))
        chosen = [Chosen(self._solve(solver, k, d[None]), 0, d) for k, d in enumerate(deltas)]
        self._keep(data, whole, chosen)
        warn_unless_converged([fits for fits, _, _ in chosen])
        return self
