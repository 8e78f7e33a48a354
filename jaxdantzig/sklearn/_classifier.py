"""Classifiers: the Dantzig selector finds the features, and logistic regression refits them.

The sparse discriminant from class means is infeasible for most deltas where there are more
features than samples. Regression on coded labels (optimal scoring) finds the same direction, and
is always feasible.
"""

import dataclasses
import numbers
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import check_cv
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxdantzig.problem.solution import Status
from jaxdantzig.sklearn import _arguments
from jaxdantzig.sklearn._base import FLOATS, ConvergenceWarning, warn_unless_converged
from jaxdantzig.sklearn._data import Data
from jaxdantzig.sklearn._logistic import Labelled, Logits
from jaxdantzig.sklearn._regression import Regression
from jaxdantzig.sklearn._solver import Fits, Size, Solver
from jaxdantzig.sklearn._splits import read_splits
from jaxdantzig.support.watch import watched

# The deltas on the way down. Closer ones find a few more features, and cost more refits.
_RUNGS = 0.8 ** np.arange(24)
_FOLDS = 5
# The usual inverse ridge, and those that cross-validation may try. Classes that differ by a small
# contrast of correlated features need the larger ones.
_CS = (1.0, 30.0, 1000.0, 30_000.0)
# What those must take off the log loss. With less, classes that hardly overlap are overfitted.
_LEAST_GAIN = 0.2


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class _Classifier(ClassifierMixin, BaseEstimator):
    C: float | None = None
    class_weight: Any = None
    tol: float = 1e-6
    max_steps: int = 50_000

    # By this `SelectFromModel` knows to keep what is not zero.
    penalty = "l1"

    def decision_function(self, X: Any) -> np.ndarray:
        """X @ coef_.T + intercept_. With two classes it is a vector: the second one's log odds."""
        logits = self._checked(X) @ self.coef_.T + self.intercept_
        return logits[:, 0] if len(self.coef_) == 1 else logits

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        X = self._checked(X)
        return Logits(self.coef_, self.intercept_).log_probabilities(X)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self, "coef_")
        _arguments.refuse_masked(X=X)
        return validate_data(self, X, accept_sparse=("csr", "csc"), dtype=FLOATS, reset=False)

    def _read(self, X: Any, y: Any) -> tuple[Data, Labelled]:
        """The data, whose targets are the classes' indicators, and the same with its labels."""
        _arguments.check_options(self)
        _arguments.require_number(_CS[0] if self.C is None else self.C, "C", above=0)
        _arguments.refuse_masked(X=X, y=y)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=FLOATS)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if (count := len(self.classes_)) < 2:
            raise ValueError(f"y has only one class, {_arguments.listed(self.classes_)}")
        data = Data.plain(X, np.eye(count)[labels, int(count == 2) :], centre=True)
        weights = compute_sample_weight(self.class_weight, y)
        if not np.all((weights > 0) & (weights < np.inf)):
            raise ValueError(f"class_weight must be positive and finite: {self.class_weight!r}")
        return data._replace(sample_weight=weights), Labelled(data.X, labels, weights)

    def _select(
        self, regression: Regression, size: Size, deltas: np.ndarray
    ) -> tuple[np.ndarray, list[Fits]]:
        """For each delta, the columns in use for any class, at it or at a rung above it."""
        grid = np.union1d(np.maximum(_RUNGS, deltas.min()), deltas)[::-1]
        # A path that stands still at its end keeps one shape, and so needs no new compilation.
        grid = np.pad(grid, (0, -len(grid) % len(_RUNGS)), "edge")
        q = len(regression.features)
        solver = Solver(regression, size, np.ones(q), np.zeros(q, bool), False)
        paths = [
            solver.fit(target, grid * norm, self.tol, self.max_steps)
            for target, norm in enumerate(regression.Y_norms)
        ]
        # The solver may take any of some duplicates, and two of them would halve the refit's ridge.
        used, on_rung = np.zeros((len(grid), q), bool), np.isin(grid, _RUNGS)
        steps, columns = np.nonzero(np.any([path.coef for path in paths], axis=0))
        used[steps, regression.first_copies()[columns]] = True
        rows = [used[(on_rung & (grid > delta)) | (grid == delta)].any(axis=0) for delta in deltas]
        return np.array(rows), [path._replace(coef=np.empty(0)) for path in paths]

    def _fit_at(self, samples: Labelled, whole: Regression, delta: float, C: float) -> list[Fits]:
        """Set the fitted attributes, and return the solves."""
        support, paths = self._select(whole, Size.holding(whole.matrix), np.array([delta]))
        self.coef_, self.intercept_, converged = next(samples.refits(whole, support, C))
        if not converged:
            warnings.warn("The refit did not converge. Lower C.", ConvergenceWarning, stacklevel=3)
        self.delta_, self.C_ = delta, C
        self.selected_features_ = _arguments.feature_names(self)[whole.features[support[0]]]
        self.converged_ = converged and all(np.all(p.status == Status.CONVERGED) for p in paths)
        return paths


@dataclasses.dataclass(eq=False, repr=False)
class DantzigClassifier(_Classifier):
    """A sparse linear classifier for two classes or more, with any labels.

    Each class's indicator is regressed on the features by the Dantzig selector, as delta falls from
    1 in steps of 20%. All features that are used on the way are refitted by logistic regression
    with a ridge. The features' units do not matter, only the first of duplicates is used, and X
    may be sparse.

    Args:
        delta: The bound on each feature's covariance with a residual, where the features and the
            indicators have unit variance. By default sqrt(ln q / 2n), for q features and n samples.
        C: The inverse of the refit's ridge, as in `LogisticRegression`, at unit variance. By
            default 1.
        class_weight: A mapping from classes to the weights of their samples, or "balanced".
        tol: The certificate to reach.
        max_steps: The most iterations of each solve.

    Attributes:
        classes_: The labels, sorted.
        coef_: A row for each class, or one row for two classes, in the units of the data.
        intercept_: One for each row of `coef_`.
        selected_features_: Their names; "x0", "x1", ... if X has none.
        delta_, C_: The values that were used.
        converged_: Whether the solves and the refit converged. If not, `fit` warns.
    """

    delta: float | None = None

    def fit(self, X: Any, y: Any) -> Self:
        """Select the features and refit them."""
        _arguments.require_number(0 if self.delta is None else self.delta, "delta", at_least=0)
        data, samples = self._read(X, y)
        n, q = data.X.shape
        delta = np.sqrt(np.log(q) / (2 * n)) if self.delta is None else self.delta
        paths = self._fit_at(samples, data.regression(), float(delta), self.C or _CS[0])
        warn_unless_converged(paths)
        return self


@dataclasses.dataclass(eq=False, repr=False)
class DantzigClassifierCV(_Classifier):
    """`DantzigClassifier` with the delta of least cross-validated log loss.

    Args:
        deltas: The values to try. By default 24 of them, from 1 down to 0.006.
        cv: A number of stratified folds, a splitter, or pairs of training and test indices. By
            default 5. Each class needs a sample for each fold.
        C: By default 1, or a larger value that lowers the loss by over 0.2.

    The other arguments are those of `DantzigClassifier`.

    Attributes:
        deltas_: The values tried, from the largest down. Of those that tie, the largest wins.
        loss_path_: The held-out log loss, with a row for each delta and a column for each fold.

    The other attributes are those of `DantzigClassifier`, fitted to all the data at `delta_`.
    """

    deltas: Any = None
    _: dataclasses.KW_ONLY
    cv: Any = None

    def fit(self, X: Any, y: Any, *, groups: Any = None) -> Self:
        """Choose delta and fit the model. `groups` goes to the splitter."""
        deltas = _arguments.read_grid(_RUNGS if self.deltas is None else self.deltas, "deltas")
        data, samples = self._read(X, y)
        splits = self._splits(samples, groups)
        whole, folds = data.in_folds(splits)
        size, trials, solves = Size.holding(whole.matrix), [], []

        def select() -> None:
            for split, fold in zip(splits, folds, strict=True):
                supports, paths = self._select(fold.training, size, deltas)
                trials.append((split, fold.training._replace(matrix=None), supports))
                solves.extend(paths)

        def losses(C: float, rows: Any = slice(None)) -> np.ndarray:
            """A row for each of these deltas, and a column for each fold."""
            columns = []
            for (train, test), regression, supports in trials:
                models = samples.take(train).refits(regression, supports[rows], C)
                columns.append(list(map(samples.take(test).loss, models)))
            return np.column_stack(columns)

        watched(select)  # The folds share one line of progress.
        path = losses(C := self.C or _CS[0])
        if self.C is None and (C := _best_C(losses, path)) != _CS[0]:
            path = losses(C)
        self.deltas_, self.loss_path_ = deltas, path
        delta = float(deltas[path.mean(axis=1).argmin()])
        warn_unless_converged([*solves, *self._fit_at(samples, whole, delta, C)])
        return self

    def _splits(self, samples: Labelled, groups: Any) -> list[Any]:
        X, labels, weights = samples
        counts = np.bincount(labels)
        cv = _FOLDS if self.cv is None else self.cv
        if isinstance(cv, numbers.Integral) and counts.min() < cv:
            raise ValueError(
                f"Class {_arguments.listed(self.classes_[[counts.argmin()]])} has too few samples "
                f"for {cv} folds: only {counts.min()} (n_samples = {len(labels)}, n_features = "
                f"{X.shape[1]}). Use fewer folds, drop that class, or use DantzigClassifier."
            )
        splitter = check_cv(cv, labels, classifier=True)
        splits = read_splits(splitter, X, labels, weights, {"groups": groups})
        for number, (train, _) in enumerate(splits):
            if len(missing := np.setdiff1d(labels, labels[train])):
                raise ValueError(
                    f"Class {_arguments.listed(self.classes_[missing])} has too few samples for "
                    f"these folds: fold {number} of cv trains on none. Use stratified folds."
                )
        return splits


def _best_C(losses: Callable[[float, Any], np.ndarray], path: np.ndarray) -> float:
    """C rises while the loss falls, at the best delta of the first C's `path` or at the least."""
    row, tried = int(path.mean(axis=1).argmin()), [path.mean(axis=1).min()]
    for C in _CS[1:] if tried[0] > _LEAST_GAIN else ():
        tried.append(losses(C, sorted({row, len(path) - 1})).mean(axis=1).min())
        if not tried[-1] < tried[-2]:
            break
    return _CS[np.argmin(tried) if tried[0] - min(tried) > _LEAST_GAIN else 0]
