"""A regression as the solver sees it: centred, weighted and scaled, and the way back."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr
from sklearn.exceptions import ConvergenceWarning

from jaxdantzig.sklearn._summary import Summary

_LSQR_STEP_LIMIT = 7  # The code with which `lsqr` says that it ran out of steps.
_SAME_COLUMN = 1e-9  # Unit columns that are nearer than about this are duplicates.
_LARGEST_NORM = np.sqrt(np.finfo(np.float64).max)


class Regression(NamedTuple):
    """The design `matrix - outer(roots, offsets)`, with unit columns, and the targets, in float64.

    It holds only the features that vary and are not left out. Centring would fill a sparse matrix,
    so it stays a term of its own. A dense matrix is centred already, and that term is 0.
    """

    matrix: Any
    roots: np.ndarray  # Square roots of the sample weights, by which each row is multiplied.
    offsets: np.ndarray
    Y: np.ndarray  # A unit column for each target, or zeros for a constant one.
    features: np.ndarray  # The number of each column among the user's features.
    norms: np.ndarray  # What each column of the matrix was divided by.
    Y_norms: np.ndarray
    means: np.ndarray  # Of all the user's features.
    Y_means: np.ndarray

    @classmethod
    def from_summary(cls, summary: Summary, allowed: np.ndarray) -> "Regression":
        """The regression of dense samples. `allowed` has a boolean for each feature."""
        q, norms, means = len(allowed), _checked(summary.norms()), summary.means
        features = np.flatnonzero(allowed & (norms[:q] > 0))
        return cls(
            summary.rows[:, features] / norms[features],
            np.zeros(len(summary.rows)),
            np.zeros(len(features)),
            _divided(summary.rows[:, q:], norms[q:]),
            features,
            norms[features],
            norms[q:],
            means[:q],
            means[q:],
        )

    @classmethod
    def from_sparse(
        cls,
        X: sparse.csr_array,
        Y: np.ndarray,
        weights: np.ndarray,
        allowed: np.ndarray,
        centre: bool,
    ) -> "Regression":
        """The same for a CSR array without repeated entries, and for weights above 0."""
        (n, q), total, roots = X.shape, weights.sum(), np.sqrt(weights)
        entries = X.tocoo()
        rows, columns, values = entries.row, entries.col, entries.data.astype(np.float64)
        # Only in a column that is mostly filled can the mean exceed the spread. There the term of
        # the means would cancel the matrix, so such a column is centred outright.
        is_filled = centre & (np.bincount(columns, weights[rows], q) > total / 2)
        filled, rest = np.flatnonzero(is_filled), ~is_filled[columns]
        dense = Summary.of(
            X[:, filled].toarray(), Y, weights, np.arange(n), centre=centre, compress=False
        )
        rows, columns, values = rows[rest], columns[rest], values[rest]
        means = centre * np.bincount(columns, weights[rows] * values, q) / total
        values, reach = values * roots[rows], np.zeros(q)
        np.maximum.at(reach, columns, np.abs(values))
        squares = np.bincount(columns, _divided(values, reach[columns]) ** 2, q)
        norms = reach * np.sqrt(squares - total * _divided(means, reach) ** 2)
        norms[filled], Y_norms = np.split(_checked(dense.norms()), [len(filled)])

        rows = np.concatenate([rows, np.repeat(np.arange(n), len(filled))])
        columns = np.concatenate([columns, np.tile(filled, n)])
        values = np.concatenate([values, dense.rows[:, : len(filled)].ravel()])
        features = np.flatnonzero(allowed & (_checked(norms) > 0))
        matrix = sparse.csc_array((_divided(values, norms[columns]), (rows, columns)), (n, q))
        offsets = means[features] / norms[features]
        means[filled], Y_means = np.split(dense.means, [len(filled)])
        Y = _divided(dense.rows[:, len(filled) :], Y_norms)
        return cls(
            matrix[:, features],
            roots,
            offsets,
            Y,
            features,
            norms[features],
            Y_norms,
            means,
            Y_means,
        )

    def delta_max(self, target: int, one_sided: np.ndarray) -> float:
        """The smallest delta at which no feature is selected. `one_sided` marks columns."""
        correlations = self._correlate(self.Y[:, target])
        sizes = np.where(one_sided, correlations, np.abs(correlations))
        return float(np.max(sizes, initial=0) * self.Y_norms[target])

    def first_copies(self) -> np.ndarray:
        """For each column, the first that equals it or its negative, as two random probes tell."""
        probes = np.random.default_rng(0).standard_normal((2, len(self.Y)))
        keys = np.abs([self._correlate(probe) for probe in probes])
        order = np.argsort(keys[0])
        is_new = (np.abs(np.diff(keys[:, order], prepend=-1)) > _SAME_COLUMN).any(axis=0)
        first = np.empty_like(order)
        first[order] = np.minimum.reduceat(order, np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
        return first

    def refitted(self, coef: np.ndarray, target: int, positive: np.ndarray) -> np.ndarray:
        """Least squares on the support of coef, with the `positive` columns held at 0 or above.

        This is the method of Lawson and Hanson, started from coef.
        """
        y, allowed = self.Y[:, target], coef != 0
        inside, coef = allowed.copy(), coef.copy()
        for _ in range(3 * np.count_nonzero(allowed) + 1):
            fit = np.zeros_like(coef)
            fit[inside] = self._least_squares(np.flatnonzero(inside), y)
            crossed = np.flatnonzero(positive & (fit < 0))
            if len(crossed):
                shares = coef[crossed] / (coef[crossed] - fit[crossed])
                coef += shares.min() * (fit - coef)
                first = crossed[np.argmin(shares)]
                coef[first], inside[first] = 0, False
                coef[positive] = np.maximum(coef[positive], 0)
                continue
            if np.array_equal(inside, allowed):
                return fit
            coef = fit
            correlation = np.where(allowed & ~inside, self._correlate(y - self._measure(fit)), 0)
            if correlation.max() <= 1e-10:  # Of a target of norm 1.
                break
            inside[np.argmax(correlation)] = True
        return coef

    def _least_squares(self, support: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not len(support):
            return np.zeros(0)
        submatrix = self.matrix[:, support]
        if not sparse.issparse(submatrix):
            return np.linalg.lstsq(submatrix, y)[0]
        part = self._replace(matrix=submatrix.tocsr(), offsets=self.offsets[support])
        design = LinearOperator(submatrix.shape, part._measure, part._correlate, dtype=np.float64)
        limit = 50 * len(support) + 100
        fit, reason, *_ = lsqr(design, y, atol=1e-13, btol=1e-13, conlim=0, iter_lim=limit)
        if reason == _LSQR_STEP_LIMIT:
            message = "The refit did not converge: the selected features are nearly dependent."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return fit

    def _measure(self, coef: np.ndarray) -> np.ndarray:
        return self.matrix @ coef - self.roots * (self.offsets @ coef)

    def _correlate(self, residual: np.ndarray) -> np.ndarray:
        return self.matrix.T @ residual - self.offsets * (self.roots @ residual)

    def in_user_units(self, coef: np.ndarray, target: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercept for each row of coef."""
        whole = np.zeros((len(coef), len(self.means)))
        whole[:, self.features] = coef * self.Y_norms[target] / self.norms
        return whole, self.Y_means[target] - whole @ self.means


def _checked(norms: np.ndarray) -> np.ndarray:
    if not (norms < _LARGEST_NORM).all():
        raise ValueError("X or y is too large: a sum of squares overflows. Rescale the data.")
    return norms


def _divided(values: np.ndarray, by: np.ndarray) -> np.ndarray:
    """values / by, and 0 where `by` is 0."""
    return values / np.where(by > 0, by, np.inf)
