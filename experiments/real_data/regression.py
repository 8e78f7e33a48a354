"""Held-out error, features and time of DantzigSelectorCV and LassoCV on three public data sets."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments.checks import require
from experiments.real_data import report
from jaxdantzig import plots
from jaxdantzig.sklearn import DantzigSelectorCV

SPLITS = 10
FOLDS = KFold(5, shuffle=True, random_state=0)
# All try 50 values, down to a hundredth of the largest useful one, on standardised features.
MODELS = {
    "Dantzig": lambda: make_pipeline(DantzigSelectorCV(cv=FOLDS)),
    "Dantzig, refit": lambda: make_pipeline(DantzigSelectorCV(cv=FOLDS, refit=True)),
    "LassoCV": lambda: make_pipeline(StandardScaler(), LassoCV(alphas=50, eps=0.01, cv=FOLDS)),
}


class Score(NamedTuple):
    """One fit. `error` is the held-out squared error over that of the training mean."""

    error: float
    misclassified: int
    features: int
    seconds: float
    warned: bool


def _splits(name: str, folder: Path, count: int) -> Iterator[list[np.ndarray]]:
    """Training and test X, then y: the published split if there is one, else random 70/30 ones."""
    with np.load(folder / f"{name}.npz") as file:
        if "X_test" in file:
            yield [file[key].astype(float) for key in ("X_train", "X_test", "y_train", "y_test")]
            return
        for seed in range(count):
            yield train_test_split(file["X"], file["y"], test_size=0.3, random_state=seed)


def _score(pipeline: Any, split: list[np.ndarray]) -> Score:
    X_train, X_test, y_train, y_test = split
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        start = time.perf_counter()
        pipeline.fit(X_train, y_train)
        seconds = time.perf_counter() - start
    predicted = pipeline.predict(X_test)
    return Score(
        np.mean((predicted - y_test) ** 2) / np.mean((y_train.mean() - y_test) ** 2),
        np.count_nonzero((predicted > 0.5) != y_test),
        np.count_nonzero(pipeline[-1].coef_),
        seconds,
        any(issubclass(warning.category, ConvergenceWarning) for warning in caught),
    )


def _cells(scores: list[Score], first: Score, is_binary: bool) -> dict[str, str]:
    errors, wrong, features, seconds, warned = map(np.array, zip(*scores, strict=True))
    spread = f" ± {errors.std(ddof=1) / np.sqrt(len(errors)):.3f}" if len(errors) > 1 else ""
    mistakes = f" ({wrong.sum()} misclassified)" if is_binary else ""
    return {
        "Held-out error": f"{errors.mean():.3f}{spread}{mistakes}",
        "Features": f"{np.median(features):g}",
        "Fit, s": f"{np.median(seconds):.2f}",
        "First fit, s": f"{first.seconds:.2f}",
        "Warned": f"{warned.sum()} of {len(warned)}",
    }


def main(arguments: list[str] | None = None) -> None:
    options = report.parse("regression", __doc__, arguments, needs_data=True)
    names = ["diabetes64"] if options.quick else ["leukemia_golub", "eyedata", "diabetes64"]
    figure, axes = pyplot.subplots(
        1, len(names), figsize=(3.8 * len(names), 3.3), squeeze=False, layout="constrained"
    )
    rows = []
    for name, ax in zip(names, axes[0], strict=True):
        splits = list(_splits(name, options.data, 2 if options.quick else SPLITS))
        is_binary = len(np.unique(splits[0][2])) == 2
        for label, build in MODELS.items():
            pipeline = build()
            first = _score(pipeline, splits[0])
            if label == "Dantzig":
                plots.cross_validation(pipeline[-1], ax=ax)
            scores = [_score(build(), split) for split in splits]
            if options.quick:
                require(max(s.error for s in scores) < 0.8, f"{label} to beat the training mean")
            rows.append({"Data": name, "Model": label, **_cells(scores, first, is_binary)})
        ax.set_title("{}, {} x {}".format(name, *splits[0][0].shape))
    report.save(options.out, "regression", rows, figure)


if __name__ == "__main__":
    main()
