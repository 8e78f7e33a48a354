"""`DantzigClassifierCV` beside l1 `LogisticRegressionCV`: held-out accuracy and time."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments.checks import require
from jaxdantzig.sklearn import DantzigClassifierCV

DRAWS = {"wine": 20, "breast_cancer": 20, "digits": 3, "leukemia": 20}


def _splits(quick: bool, folder: Path | None) -> Iterator[tuple[str, list[Any]]]:
    """Stratified 70/30 splits. Leukemia's have the sizes of its published split."""

    def drawn(name: str, X: np.ndarray, y: np.ndarray, size: float) -> tuple[str, list[Any]]:
        seeds = range(2 if quick else DRAWS[name])
        return name, [
            train_test_split(X, y, train_size=size, stratify=y, random_state=s) for s in seeds
        ]

    for name in ["wine", "breast_cancer", "digits"][: 1 if quick else None]:
        yield drawn(name, *getattr(datasets, f"load_{name}")(return_X_y=True), 0.7)
    if folder and not quick:
        with np.load(folder / "leukemia_golub.npz") as file:
            parts = [file[key] for key in ("X_train", "X_test", "y_train", "y_test")]
        yield drawn("leukemia", np.concatenate(parts[:2]), np.concatenate(parts[2:]), 38)
        yield "leukemia, published split", [parts]


def _peer(classes: int) -> Any:
    """liblinear is much the faster of the two solvers, but takes only two classes."""
    options = {"solver": "liblinear" if classes == 2 else "saga", "random_state": 0}
    is_old = LogisticRegressionCV().l1_ratios is None  # Before scikit-learn 1.8.
    options |= {"penalty": "l1"} if is_old else {"l1_ratios": (1,)}
    return make_pipeline(StandardScaler(), LogisticRegressionCV(**options))


def _measure(model: Any, split: list[np.ndarray]) -> tuple[float, float]:
    X, held_out, y, truth = split
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("error" if isinstance(model, DantzigClassifierCV) else "ignore")
        model.fit(X, y)
    return time.process_time() - start, 100 * model.score(held_out, truth)


def run(quick: bool, folder: Path | None) -> Iterator[dict[str, str]]:
    """A row for each data set. A cell has ours, and then the peer."""
    for name, splits in _splits(quick, folder):
        peer = _peer(len(np.unique(splits[0][2])))
        seconds, right = np.transpose(
            [[_measure(model, s) for model in (DantzigClassifierCV(), peer)] for s in splits],
            (2, 0, 1),
        )
        if quick:
            require(right[:, 0].min() > 90, f"an accuracy above 90% in {right}")
        yield {
            "Data": name.replace("_", " "),
            "Accuracy, %": "{:.1f}/{:.1f}".format(*right.mean(axis=0)),
            "Seconds": "{:.2f}/{:.2f}".format(*np.median(seconds, axis=0)),
            "First fit, s": f"{seconds[0, 0]:.1f}",
        }
