"""`CLIME` and `CLIMECV`: sparse precision matrices, in the manner of `GraphicalLassoCV`."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxdantzig.problem.solution import Status
from jaxdantzig.sklearn import _arguments
from jaxdantzig.sklearn._base import ConvergenceWarning, warn_unless_converged
from jaxdantzig.sklearn._covariance_selection import cholesky, inverse
from jaxdantzig.sklearn._precision import Method, Sample
from jaxdantzig.sklearn._racing import Race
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
# The steps in the threshold and the ridge, down their grids. Each can stand in for the other, so
# one may rise as the other falls.
_MOVES = ((-1, 0), (0, -1), (1, -1), (1, 0), (-1, 1), (0, 1))
# In nats for each feature and all the samples: a gain under this ends the search, and a fold's
# refit stops this near its optimum. Less takes more fits, to follow what is mostly chance.
_NEGLIGIBLE = 0.05
_FINAL_ACCURACY = 1e-10
_DUPLICATE = 1e-12  # Two columns are the same if their correlation is this near to 1 or -1.
_LARGEST_SCALE = 1e150  # Beyond this or its inverse, a variance or a precision overflows.

_Index = tuple[int, int]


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
        log_det = cholesky(self.precision_)[1]
        return float(_log_likelihoods(log_det, distances, self.n_features_in_).mean())

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each sample from `location_`."""
        check_is_fitted(self, "precision_")
        _arguments.refuse_masked(X=X)
        centred = validate_data(self, X, dtype=np.float64, reset=False) - self.location_
        return _distances(centred, self.precision_)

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
            By default 0.1, or p / n if that is less.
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
    ridge: float | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the rows of X. y is ignored."""
        _arguments.require_number(0 if self.ridge is None else self.ridge, "ridge", at_least=0)
        if self.delta is not None:
            _arguments.require_number(self.delta, "delta", at_least=0, below=1)
        X, summary, sample = self._read(X)
        ridge = min(_RIDGE, X.shape[1] / len(X)) if self.ridge is None else self.ridge
        delta = _delta(_THRESHOLD, ridge, *X.shape) if self.delta is None else self.delta
        warn_unless_converged([self._fit_at(summary, sample, delta, ridge)])
        return self


@dataclasses.dataclass(eq=False, repr=False)
class CLIMECV(_Precision):
    """`CLIME` with the delta and the ridge of highest cross-validated likelihood.

    Args:
        deltas, ridges: The values to try, each with each. Without them it climbs from `CLIME`'s
            default delta and a ridge of 0.1 to the nearest maximum on a geometric grid, and drops
            a pair as soon as the folds so far show that it is no better. That grid's deltas follow
            the number of samples, so a fold's are larger than those reported.
        cv: A number of folds, a splitter, or pairs of training and test indices. By default 5.

    The other arguments are those of `CLIME`.

    Attributes:
        cv_results_: "delta", "ridge", "mean_test_score", "std_test_score" and "split0_test_score"
            and so on, with an entry for each pair tried. A score is -inf where a fold is
            infeasible or not positive definite, and NaN where the pair had been dropped.

    The other attributes are those of `CLIME`, fitted to all the data at `delta_` and `ridge_`.
    """

    deltas: Any = None
    _: dataclasses.KW_ONLY
    ridges: Any = None
    cv: Any = None

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Choose delta and the ridge, and fit the model. y and `groups` go to the splitter."""
        X, summary, sample = self._read(X)
        (n, p), method, solves = X.shape, self._method(), []
        grid, gain = _Grid.of(self.deltas, self.ridges, p), _NEGLIGIBLE * p / n
        folds = []
        for train, test in read_splits(self.cv, X, y, np.ones(n), {"groups": groups}):
            fitted = self._summary(X, train)
            training = Sample.of(fitted, sample.scales)
            folds.append((training, (X[test] - fitted.anchor - fitted.offset) / training.scales))

        def score(at: _Index, fold: int) -> np.ndarray:
            training, held_out = folds[fold]
            estimate, fits = method.estimate(training, *grid.pair(at, training.n), gain)
            solves.append(fits)
            if estimate is None:
                return np.full(len(held_out), -np.inf)
            log_det = estimate.log_det - 2 * np.log(training.scales).sum()
            return _log_likelihoods(log_det, _distances(held_out, estimate.precision), p)

        race = Race(score, len(folds))
        best = watched(lambda: grid.search(race, gain))  # The fits share one line of progress.
        if race.mean(best) == -np.inf:
            raise ValueError(
                "No delta and ridge tried is feasible and positive definite in every fold. Try "
                "larger ones, or refit=True."
            )
        tried, scores = race.table()
        deltas, ridges = np.transpose([grid.pair(at, n) for at in tried])
        with np.errstate(invalid="ignore"):
            moments = {"mean_test_score": scores.mean(axis=1), "std_test_score": scores.std(axis=1)}
        splits = {f"split{k}_test_score": each for k, each in enumerate(scores.T)}
        self.cv_results_ = {"delta": deltas, "ridge": ridges, **moments, **splits}
        warn_unless_converged([*solves, self._fit_at(summary, sample, *grid.pair(best, n))])
        return self


class _Grid(NamedTuple):
    """The candidates, from the largest down."""

    levels: np.ndarray  # The deltas that are given, or else thresholds.
    ridges: np.ndarray
    is_given: tuple[bool, bool]
    p: int

    @classmethod
    def of(cls, deltas: Any, ridges: Any, p: int) -> "_Grid":
        return cls(
            _THRESHOLDS if deltas is None else _arguments.read_grid(deltas, "deltas", below=1),
            _RIDGES if ridges is None else _arguments.read_grid(ridges, "ridges"),
            (deltas is not None, ridges is not None),
            p,
        )

    def pair(self, at: _Index, n: float) -> tuple[float, float]:
        """Delta and the ridge for n samples. A fold is noisier, so its delta is larger."""
        level, ridge = float(self.levels[at[0]]), float(self.ridges[at[1]])
        return level if self.is_given[0] else _delta(level, ridge, n, self.p), ridge

    def search(self, race: Race[_Index], gain: float) -> _Index:
        """The best of the climbs from each given value, which stays as it is."""
        defaults = np.argmax(_THRESHOLDS <= _THRESHOLD), np.argmax(_RIDGES <= _RIDGE)
        axes = zip(self.is_given, (len(self.levels), len(self.ridges)), defaults, strict=True)
        starts = itertools.product(*(range(k) if given else [int(at)] for given, k, at in axes))
        ends = []
        for i, j in starts:
            # Without the refit, only a larger delta may be definite.
            while race.mean((i, j)) == -np.inf and i > 0 and not self.is_given[0]:
                i -= 1
            ends.append(race.climb((i, j), self._near, gain))
        return max(ends, key=race.mean)

    def _near(self, at: _Index) -> Iterator[_Index]:
        for move in _MOVES:
            i, j = at[0] + move[0], at[1] + move[1]
            is_inside = 0 <= i < len(self.levels) and 0 <= j < len(self.ridges)
            if is_inside and not np.dot(np.abs(move), self.is_given):
                yield i, j


def _delta(threshold: float, ridge: float, n: float, p: int) -> float:
    """While c_j = (1 - delta) / (1 + ridge) is alone, the bound is a correlation of delta / c_j."""
    correlation = threshold * np.sqrt(np.log(max(p, 2)) / n)
    return float(correlation / (1 + ridge + correlation))


def _distances(centred: np.ndarray, precision: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", centred @ precision, centred)


def _log_likelihoods(log_det: float, distances: np.ndarray, p: int) -> np.ndarray:
    return (log_det - distances - p * np.log(2 * np.pi)) / 2
