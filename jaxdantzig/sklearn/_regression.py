"""A regression as the solver sees it: centred, weighted and scaled, and the way back."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr
from sklearn.exceptions import ConvergenceWarning

_EPS = np.finfo(np.float64).eps
_LSQR_STEP_LIMIT = 7  # The code with which `lsqr` says that it ran out of steps.


class Regression(NamedTuple):
    """The design `matrix - outer(roots, offsets)` and the response y, in float64.

    Centring would fill a sparse matrix, so it stays a term of its own. A dense matrix is centred
    already, and its offsets are 0.
    """

    matrix: Any
    roots: np.ndarray  # Square roots of the sample weights, by which each row is multiplied.
    offsets: np.ndarray
    y: np.ndarray
    norms: np.ndarray  # Of the design's columns: 0 for a constant feature.
    factors: np.ndarray  # What each of the user's columns is multiplied by.
    means: np.ndarray
    y_mean: float

    @classmethod
    def build(
        cls, X: Any, y: np.ndarray, weights: np.ndarray, *, centre: bool, standardize: bool
    ) -> "Regression":
        """The regression of y on X, which is an array or a CSR array without repeated entries."""
        roots = np.sqrt(weights)
        y_mean, y_norm, y = _dense_columns(y[:, None], weights, centre)
        columns: Any = _sparse_columns if sparse.issparse(X) else _dense_columns
        means, norms, matrix = columns(X, weights, centre)
        if not (np.isfinite(norms).all() and np.isfinite(y_norm).all()):
            raise ValueError("X or y is too large: a sum of squares overflows. Rescale the data.")
        factors = np.divide(1, norms if standardize else 1, np.zeros_like(norms), where=norms > 0)
        if sparse.issparse(X):
            matrix.data *= factors[matrix.indices]
            offsets = means * factors
        else:
            matrix *= factors
            offsets = np.zeros_like(means)
        y = y[:, 0] * (y_norm > 0)
        return cls(matrix, roots, offsets, y, norms * factors, factors, means, y_mean.item())

    @property
    def delta_max(self) -> float:
        """The smallest delta at which no feature is selected."""
        correlations = self.y @ self.matrix - (self.y @ self.roots) * self.offsets
        return float(np.max(np.abs(correlations) / np.where(self.norms > 0, self.norms, np.inf)))

    def refitted(self, coef: np.ndarray) -> np.ndarray:
        """Least squares on the support of coef."""
        support, result = np.flatnonzero(coef), np.zeros_like(coef)
        if len(support):
            # With unit columns, what counts as dependent does not turn on the features' units.
            scale = 1 / self.norms[support]
            block = self.matrix[:, support] * scale
            if sparse.issparse(block):
                fit = _sparse_fit(block.tocsr(), self.roots, self.offsets[support] * scale, self.y)
            else:
                fit = np.linalg.lstsq(block, self.y)[0]
            result[support] = fit * scale
        return result

    def in_user_units(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercept for each row of coef."""
        coef = coef * self.factors
        return coef, self.y_mean - coef @ self.means


def _dense_columns(
    X: np.ndarray, weights: np.ndarray, centre: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, the centred norms, and a centred and weighted copy."""
    means = weights @ X / weights.sum() if centre else np.zeros(X.shape[1])
    matrix = X - means
    matrix *= np.sqrt(weights)[:, None]
    return means, _norms(np.einsum("ij,ij->j", matrix, matrix), means, weights), matrix


def _sparse_columns(
    X: sparse.csr_array, weights: np.ndarray, centre: bool
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The means, the centred norms, and a weighted copy that is not centred."""
    (n, q), total = X.shape, weights.sum()
    means = weights @ X / total if centre else np.zeros(q)
    stored = np.repeat(weights, np.diff(X.indptr))
    # Deviations are squared one by one: sum(x^2) - n mean^2 would cancel where the mean is large.
    deviations = np.bincount(X.indices, stored * (X.data - means[X.indices]) ** 2, q)
    absent = total - np.bincount(X.indices, stored, q)
    squares = deviations + np.where(absent > n * _EPS * total, absent, 0) * means**2
    matrix = sparse.csr_array((X.data * np.sqrt(stored), X.indices, X.indptr), X.shape, copy=True)
    return means, _norms(squares, means, weights), matrix


def _norms(squares: np.ndarray, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Centring a constant leaves its mean's rounding error, which must not become a feature."""
    rounding = (len(weights) + 2) * _EPS * np.abs(means) * np.sqrt(weights.sum())
    norms = np.sqrt(squares)
    return np.where(norms <= rounding, 0, norms)


def _sparse_fit(
    block: sparse.csr_array, roots: np.ndarray, offsets: np.ndarray, y: np.ndarray
) -> np.ndarray:
    design = LinearOperator(
        block.shape,
        matvec=lambda v: block @ v - roots * (offsets @ v),
        rmatvec=lambda r: block.T @ r - offsets * (roots @ r),
        dtype=np.float64,
    )
    limit = 50 * len(offsets) + 100
    fit, reason, *_ = lsqr(design, y, atol=1e-13, btol=1e-13, conlim=0, iter_lim=limit)
    if reason == _LSQR_STEP_LIMIT:
        message = "The refit did not converge: the selected features are nearly dependent."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return fit
