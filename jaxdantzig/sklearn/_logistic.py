"""Logistic regression with a ridge, on each of a sequence of supports.

It is `LogisticRegression`'s problem and optimiser. That class's checks of its input take several
times as long as one of these small, warm-started fits, and a cross-validation makes over a hundred.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxdantzig.sklearn._regression import Regression
from jaxdantzig.sklearn._summary import serial_blas

_OPTIONS = {"maxiter": 2000, "gtol": 1e-4, "ftol": 1e-14}  # The gradient is that of the mean loss.
_STEP_LIMIT = 1  # The status with which L-BFGS says that it ran out of steps.


class Logits(NamedTuple):
    """A row of coefficients and an intercept for each class, or for the second of two."""

    coef: np.ndarray
    intercept: np.ndarray
    converged: bool = True

    def log_probabilities(self, X: Any) -> np.ndarray:
        """A row for each sample, and a column for each class."""
        logits = X @ self.coef.T + self.intercept
        if len(self.coef) == 1:
            return -np.logaddexp(0, logits * [1, -1])
        logits -= logits.max(axis=1, keepdims=True)
        return logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))


class Labelled(NamedTuple):
    """Samples, the numbers of their classes, and their weights."""

    X: Any
    labels: np.ndarray
    weights: np.ndarray

    def take(self, samples: np.ndarray) -> "Labelled":
        """Some of the samples."""
        return Labelled(*(field[samples] for field in self))

    def loss(self, model: Logits) -> float:
        """The mean of minus the log probability of the true class."""
        logs = model.log_probabilities(self.X)[np.arange(len(self.labels)), self.labels]
        return -float(logs @ self.weights / self.weights.sum())

    def refits(self, columns: Regression, supports: np.ndarray, C: float) -> Iterator[Logits]:
        """The model of each row of `supports`, which marks columns of these samples' regression."""
        ever = supports.any(axis=0)
        features, scales = columns.features[ever], columns.norms[ever] / np.sqrt(self.weights.sum())
        Z, means = _standardized(self.X[:, features], columns.means[features], scales)
        shares = np.log(np.bincount(self.labels, self.weights))
        intercept = np.diff(shares) if len(shares) == 2 else shares - shares.mean()
        model = Logits(np.zeros((len(intercept), len(features))), intercept)
        last = np.zeros(len(features), bool)
        for support in supports[:, ever]:
            if not np.array_equal(support, last):
                start = model._replace(coef=model.coef[:, support])
                found = self._replace(X=Z[:, support])._minimise(start, C)
                model, last = found._replace(coef=np.zeros_like(model.coef)), support
                model.coef[:, support] = found.coef
            coef = np.zeros((len(intercept), self.X.shape[1]))
            coef[:, features] = model.coef / scales
            yield Logits(coef, model.intercept - coef[:, features] @ means, model.converged)

    def _minimise(self, start: Logits, C: float) -> Logits:
        rows, total = len(start.coef), self.weights.sum()
        shares = np.eye(max(rows, 2))[self.labels] * self.weights[:, None]

        def unpacked(x: np.ndarray) -> Logits:
            return Logits(x[rows:].reshape(start.coef.shape), x[:rows])

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            logs, coef = unpacked(x).log_probabilities(self.X), x[rows:]
            errors = (np.exp(logs) * self.weights[:, None] - shares)[:, -rows:]
            gradient = np.concatenate([errors.sum(axis=0), (errors.T @ self.X).ravel() + coef / C])
            return (coef @ coef / (2 * C) - np.vdot(shares, logs)) / total, gradient / total

        x = np.concatenate([start.intercept, start.coef.ravel()])
        with serial_blas(self.X.shape[1]):
            found = optimize.minimize(objective, x, method="L-BFGS-B", jac=True, options=_OPTIONS)
        return unpacked(found.x)._replace(converged=found.status != _STEP_LIMIT)


def _standardized(X: Any, means: np.ndarray, scales: np.ndarray) -> tuple[Any, np.ndarray]:
    """X at unit variance, and what was subtracted.

    The intercept is free, so centring only helps the optimiser. A sparse column is spared that,
    unless its mean exceeds its spread, and then it is mostly filled already.
    """
    if not sparse.issparse(X):
        return (X - means) / scales, means
    means = np.where(np.abs(means) > scales, means, 0)
    Z = sparse.csc_array(X - sparse.csr_array(np.ones((X.shape[0], 1))) @ sparse.csr_array([means]))
    Z.data /= np.repeat(scales, np.diff(Z.indptr))
    return Z, means
