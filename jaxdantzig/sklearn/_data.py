"""The checked data of a fit, and its regressions: on all the samples, and in folds."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxdantzig.sklearn._regression import Regression
from jaxdantzig.sklearn._summary import Summary

Split = tuple[np.ndarray, np.ndarray]

# A QR factorisation costs two flops for each column and entry, and then every pass of the solver
# is over q rows. Up to this many columns that pays for one solve, and for the paths of all folds.
_MOST_COLUMNS_ALONE, _MOST_COLUMNS_IN_FOLDS = 256, 2048
# Each fold joins all the other folds' summaries, which takes a time quadratic in their number.
_MOST_SHARING_FOLDS = 32


class Fold(NamedTuple):
    """A training set, and `errors(coef, intercepts, target)` on its test set for rows of coef."""

    training: Regression
    errors: Callable[[np.ndarray, np.ndarray, int], np.ndarray]


class Data(NamedTuple):
    """The samples, with a column of Y for each target, and what is asked of each feature."""

    X: Any
    Y: np.ndarray
    sample_weight: np.ndarray
    centre: bool
    weights: np.ndarray  # Infinite for a feature that is left out.
    positive: np.ndarray

    @classmethod
    def plain(cls, X: Any, Y: np.ndarray, centre: bool) -> "Data":
        """Samples of equal weight, and features of which nothing is asked."""
        n, q = X.shape
        return cls(canonical(X), Y, np.ones(n), centre, np.ones(q), np.zeros(q, bool))

    def regression(self) -> Regression:
        """The regression on all the samples."""
        samples = self._weighted(np.arange(len(self.Y)))
        if sparse.issparse(self.X):
            return self._sparse(samples)
        return self._dense(self._summary(samples, self._is_tall(_MOST_COLUMNS_ALONE)))

    def in_folds(self, splits: Sequence[Split]) -> tuple[Regression, Iterator[Fold]]:
        """The regression on all the samples, and the folds, each made when it is needed."""
        everyone = self._weighted(np.arange(len(self.Y)))
        splits = [(self._weighted(train), self._weighted(test)) for train, test in splits]
        if sparse.issparse(self.X):
            errors = (functools.partial(self._sparse_errors, test) for _, test in splits)
            return self._sparse(everyone), map(Fold, (self._sparse(s[0]) for s in splits), errors)
        tall = self._is_tall(_MOST_COLUMNS_IN_FOLDS)
        if tall and len(splits) <= _MOST_SHARING_FOLDS and _is_partition(splits, everyone):
            tests = [self._summary(test, tall) for _, test in splits]
            pairs = ((Summary.joined(tests[:k] + tests[k + 1 :]), t) for k, t in enumerate(tests))
            whole = Summary.joined(tests)
        else:
            pairs = ((self._summary(a, tall), self._summary(b, False)) for a, b in splits)
            whole = self._summary(everyone, tall)
        return self._dense(whole), (self._dense_fold(*pair) for pair in pairs)

    def _weighted(self, samples: np.ndarray) -> np.ndarray:
        return samples[self.sample_weight[samples] > 0]

    def _is_tall(self, most_columns: int) -> bool:
        return self.X.shape[1] + self.Y.shape[1] <= min(len(self.Y) / 2, most_columns)

    def _summary(self, samples: np.ndarray, compress: bool) -> Summary:
        return Summary.of(
            self.X, self.Y, self.sample_weight, samples, centre=self.centre, compress=compress
        )

    def _dense(self, summary: Summary) -> Regression:
        return Regression.from_summary(summary, np.isfinite(self.weights))

    def _dense_fold(self, training: Summary, test: Summary) -> Fold:
        q = self.X.shape[1]
        return Fold(self._dense(training), lambda coef, _, k: test.errors(training, coef, q + k))

    def _sparse(self, samples: np.ndarray) -> Regression:
        data = self.X[samples], self.Y[samples], self.sample_weight[samples]
        return Regression.from_sparse(*data, np.isfinite(self.weights), self.centre)

    def _sparse_errors(
        self, test: np.ndarray, coef: np.ndarray, intercepts: np.ndarray, target: int
    ) -> np.ndarray:
        residuals = self.X[test] @ coef.T + intercepts - self.Y[test, target, None]
        return np.average(residuals**2, axis=0, weights=self.sample_weight[test])


def canonical(X: Any) -> Any:
    """A dense X as it is, and a sparse one as a CSR array without repeated entries."""
    if sparse.issparse(X):
        X = sparse.csr_array(X, copy=True)
        X.sum_duplicates()
    return X


def _is_partition(splits: Sequence[Split], samples: np.ndarray) -> bool:
    """Whether each sample is tested once, and trains every other fold once."""
    count = functools.partial(np.bincount, minlength=samples[-1] + 1)
    once = count(samples)
    return np.array_equal(sum(count(test) for _, test in splits), once) and all(
        np.array_equal(count(train) + count(test), once) for train, test in splits
    )
