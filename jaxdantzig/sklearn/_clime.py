"""`CLIME` and `CLIMECV`: sparse precision matrices, in the manner of `GraphicalLassoCV`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import linalg
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxdantzig.problem.solution import Status
from jaxdantzig.sklearn import _arguments
from jaxdantzig.sklearn._base import ConvergenceWarning, warn_unless_converged
from jaxdantzig.sklearn._covariance_selection import Estimate, cholesky, inverse
from jaxdantzig.sklearn._precision import Method, Sample
from jaxdantzig.sklearn._solver import Fits
from jaxdantzig.sklearn._splits import read_splits
from jaxdantzig.sklearn._summary import Summary
from jaxdantzig.support.watch import watched

# The correlation at which a first edge enters, in units of sqrt(ln p / n): by default, and the
# values that cross-validation may try. Closer ones would take more fits for the same range.
_THRESHOLD = 1.3
_THRESHOLDS = _THRESHOLD * 2 ** (np.arange(16, -33, -1) / 4)
_RIDGE = 0.1
_RIDGES = _RIDGE * 4.0 ** np.arange(2, -10, -1)
# In nats for each feature and all the samples: a gain under this ends the search, and a fold's
# refit stops this near its optimum. Less takes more fits, to follow what is mostly chance.
_NEGLIGIBLE = 0.02
_FINAL_ACCURACY = 1e-10
_DUPLICATE = 1e-12  # Two columns are the same if their correlation is this near to 1 or -1.
_LARGEST_SCALE = 1e150  # Beyond this or its inverse, a variance or a precision overflows.


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class _Precision(EmpiricalCovariance):
    standardize: bool = True
    refit: bool = True
    assume_centered: bool = False
    tol: float = 1e-6
    max_steps: int = 50_000

    store_precision = True  # `get_precision` asks for this.

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean Gaussian log likelihood of the samples: -inf unless `precision_` is definite."""
        distances = self.mahalanobis(X_test)
        return _log_likelihood(cholesky(self.precision_)[1], distances.mean(), self.n_features_in_)

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each sample from `location_`."""
        check_is_fitted(self, "precision_")
        _arguments.refuse_masked(X=X)
        centred = validate_data(self, X, dtype=np.float64, reset=False) - self.location_
        return np.einsum("ij,ij->i", centred @ self.precision_, centred)

    def _read(self, X: Any) -> tuple[np.ndarray, Summary, Sample]:
        _arguments.check_options(self, "standardize", "refit", "assume_centered")
        _arguments.refuse_masked(X=X)
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        summary, names = self._summary(X, np.arange(len(X))), _arguments.feature_names(self)
        sample = Sample.of(summary)
        if (constant := sample.scales == 0).any():
            raise ValueError(
                f"A constant column has no precision. Drop {_arguments.listed(names[constant])}."
            )
        if (extreme := ~(np.abs(np.log(sample.scales)) < np.log(_LARGEST_SCALE))).any():
            raise ValueError(
                f"A variance or its inverse overflows. Rescale {_arguments.listed(names[extreme])}."
            )
        if (same := (np.abs(sample.correlations()) > 1 - _DUPLICATE).sum(axis=1) > 1).any():
            message = (
                f"The columns {_arguments.listed(names[same])} are duplicates but for their units, "
                "so their precision is infinite, and its estimate is arbitrary. Keep one of each."
            )
            warnings.warn(message, UserWarning, stacklevel=3)
        return X, summary, sample

    def _summary(self, X: np.ndarray, samples: np.ndarray) -> Summary:
        none, weights, centre = np.empty((len(X), 0)), np.ones(len(X)), not self.assume_centered
        return Summary.of(X, none, weights, samples, centre=centre, compress=True)

    def _method(self) -> Method:
        return Method(bool(self.standardize), bool(self.refit), self.tol, self.max_steps)

    def _fit_at(self, summary: Summary, sample: Sample, delta: float, ridge: float) -> Fits:
        """Set the fitted attributes, and return the solves."""
        estimate, fits = self._method().estimate(sample, delta, ridge, _FINAL_ACCURACY)
        if estimate is None:
            names = _arguments.feature_names(self)[fits.status != Status.CONVERGED]
            raise ValueError(
                f"CLIME is infeasible at delta = {delta:g} for {_arguments.listed(names)}, as the "
                "covariance is singular. Raise delta, or the ridge."
            )
        if not estimate.converged:
            message = "The refit did not converge: columns are nearly dependent. Raise the ridge."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        factor, log_det = cholesky(estimate.precision)
        if log_det == -np.inf:
            message = (
                "precision_ is not positive definite, so it has no likelihood. Use refit=True."
            )
            warnings.warn(message, UserWarning, stacklevel=3)
        covariance = inverse(factor) if log_det > -np.inf else linalg.pinvh(estimate.precision)
        units = np.outer(sample.scales, sample.scales)
        self.precision_, self.covariance_ = estimate.precision / units, covariance * units
        self.location_, self.delta_, self.ridge_ = summary.means, float(delta), float(ridge)
        self.converged_ = estimate.converged and bool(np.all(fits.status == Status.CONVERGED))
        return fits


@dataclasses.dataclass(eq=False, repr=False)
class CLIME(_Precision):
    """A sparse precision matrix, by Cai, Liu and Luo's CLIME and a refit on its graph.

    Column j has the least l1 norm subject to |S c - e_j| <= delta, and of each pair of entries
    across the diagonal the smaller is kept. The published estimator is
    `CLIME(delta, ridge=0, standardize=False, refit=False)`.

    Args:
        delta: The bound, under 1. By default, that at which a pair of features is joined if their
            correlation exceeds 1.3 sqrt(ln p / n).
        ridge: The share of each variance that is added to S. Above 0, every delta is feasible.
        standardize: Whether S holds correlations, so that the features' units do not matter.
        refit: Whether to keep only the graph, and to maximise the Gaussian likelihood on it, with
            a slight pull of weak edges to zero. The result is then always positive definite.
        assume_centered: Whether the mean is known to be 0.
        tol: The certificate to reach.
        max_steps: The most iterations for each column.

    Attributes:
        precision_: Symmetric, and exactly zero off the graph.
        covariance_: Its inverse.
        location_: The mean.
        delta_, ridge_: The values that were used.
        converged_: Whether the columns and the refit converged. If not, `fit` warns.
    """

    delta: float | None = None
    _: dataclasses.KW_ONLY
    ridge: float = _RIDGE

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the rows of X. y is ignored."""
        _arguments.require_number(self.ridge, "ridge", at_least=0)
        if self.delta is not None:
            _arguments.require_number(self.delta, "delta", at_least=0, below=1)
        X, summary, sample = self._read(X)
        delta = _delta(_THRESHOLD, self.ridge, *X.shape) if self.delta is None else self.delta
        warn_unless_converged([self._fit_at(summary, sample, delta, self.ridge)])
        return self


@dataclasses.dataclass(eq=False, repr=False)
class CLIMECV(_Precision):
    """`CLIME` with the delta and the ridge of highest cross-validated likelihood.

    Args:
        deltas: The values to try, all of them. By default it climbs from `CLIME`'s default to the
            nearest maximum, on a geometric grid.
        ridges: The same for the ridge.
        cv: A number of folds, a splitter, or pairs of training and test indices. By default 5.

    The other arguments are those of `CLIME`.

    Attributes:
        cv_results_: "delta", "ridge", "mean_test_score", "std_test_score" and "split0_test_score"
            and so on, with an entry for each pair tried. A score is -inf where a fold is
            infeasible or not positive definite.

    The other attributes are those of `CLIME`, fitted to all the data at `delta_` and `ridge_`.
    """

    deltas: Any = None
    _: dataclasses.KW_ONLY
    ridges: Any = None
    cv: Any = None

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Choose delta and the ridge, and fit the model. y and `groups` go to the splitter."""
        X, summary, sample = self._read(X)
        (n, p), method = X.shape, self._method()
        folds = []
        for train, test in read_splits(self.cv, X, y, np.ones(n), {"groups": groups}):
            fitted = self._summary(X, train)
            training = Sample.of(fitted, sample.scales)
            folds.append((training, self._summary(X, test).about(fitted) / training.scales))
        tried: dict[tuple[float, float], list[float]] = {}
        solves, negligible = [], _NEGLIGIBLE * p / n

        @functools.cache
        def score(delta: float, ridge: float) -> float:
            scores = tried[delta, ridge] = []
            for training, held_out in folds:
                estimate, fits = method.estimate(training, delta, ridge, negligible)
                scores.append(_held_out(estimate, held_out) - np.log(training.scales).sum())
                solves.append(fits)
            return float(np.mean(scores))

        watched(lambda: self._search(score, n, p, negligible))  # One line of progress for all.
        pairs, scores = np.array(list(tried)), np.array(list(tried.values()))
        means = scores.mean(axis=1)
        if means.max() == -np.inf:
            raise ValueError(
                "No delta and ridge tried is feasible and positive definite in every fold. Try "
                "larger ones, or refit=True."
            )
        with np.errstate(invalid="ignore"):
            spread = np.nan_to_num(scores.std(axis=1), nan=np.inf)
        self.cv_results_ = {"delta": pairs[:, 0], "ridge": pairs[:, 1]}
        self.cv_results_ |= {"mean_test_score": means, "std_test_score": spread}
        self.cv_results_ |= {f"split{k}_test_score": each for k, each in enumerate(scores.T)}
        best = max(tried, key=lambda pair: (score(*pair), pair))
        warn_unless_converged([*solves, self._fit_at(summary, sample, *best)])
        return self

    def _search(self, score: Callable[[float, float], float], n: int, p: int, gain: float) -> None:
        """Call `score` on the pairs worth trying. Each ridge starts at the last one's threshold."""
        given = (
            None if self.deltas is None else _arguments.read_grid(self.deltas, "deltas", below=1)
        )
        at = int(np.argmax(_THRESHOLDS <= _THRESHOLD))

        def best_at(ridge: float) -> float:
            nonlocal at
            if given is not None:
                return max(score(delta, ridge) for delta in given)
            deltas = _delta(_THRESHOLDS, ridge, n, p)
            at = _climb(lambda k: score(deltas[k], ridge), at, len(deltas), gain)
            return score(deltas[at], ridge)

        if self.ridges is None:
            start = int(np.argmax(_RIDGES <= _RIDGE))
            _climb(functools.cache(lambda k: best_at(_RIDGES[k])), start, len(_RIDGES), gain)
        else:
            for ridge in _arguments.read_grid(self.ridges, "ridges"):
                best_at(ridge)


def _delta(threshold: Any, ridge: float, n: int, p: int) -> Any:
    """With c_j = (1 - delta) / (1 + ridge) alone, row i holds up to a correlation of delta / c_j."""
    correlation = threshold * np.sqrt(np.log(max(p, 2)) / n)
    return correlation / (1 + ridge + correlation)


def _climb(value: Callable[[int], float], at: int, count: int, gain: float) -> int:
    """A local maximum among `count` falling values of a parameter, by compass search from `at`."""
    while at > 0 and value(at) == -np.inf:
        at -= 1
    for direction in (1, -1):
        start = at
        while 0 <= at + direction < count and value(at + direction) > value(at) + gain:
            at += direction
        if at != start:
            break
    return at


def _held_out(estimate: Estimate | None, root: np.ndarray) -> float:
    if estimate is None:
        return -np.inf
    distance = np.vdot(root @ estimate.precision, root)
    return _log_likelihood(estimate.log_det, distance, root.shape[1])


def _log_likelihood(log_det: float, distance: float, p: int) -> float:
    return float(log_det - distance - p * np.log(2 * np.pi)) / 2
