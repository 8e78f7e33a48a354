"""Experiment 4: name and separate two overlaid handwritten digits from random projections."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdantzig as jd
from experiments.paper.plan import STEP_CAP
from experiments.paper.records import Row

SEED = 400
# The paper gives no settings of POA for this experiment. These are those of its first.
RULES: dict[str, dict[str, Any]] = {
    "poa": {"rule": "residual", "method": jd.POA(eps=1e-4, eta=20), "max_steps": STEP_CAP},
    "residual": {"rule": "residual"},
    "likelihood": {"rule": "likelihood"},
}


class Digits(NamedTuple):
    """The classes learned from the training images, and the test images of each class."""

    name: str
    classes: jd.ClassDictionary
    tests: Array


def load(folder: Path | None) -> Digits:
    """The USPS digits if the file is there, and else scikit-learn's. Nothing is downloaded."""
    try:
        (images, labels), name, components = jd.load_usps(folder), "USPS", 30
    except FileNotFoundError as error:
        from sklearn.datasets import load_digits

        print(f"{error}\nExperiment 4 runs on scikit-learn's 8 x 8 digits instead.")
        data = load_digits()
        # A quarter of the pixels, and so a quarter of the components.
        images, labels, name, components = data.images / 16, data.target, "scikit-learn", 8
    by_class = [images[labels == digit] for digit in range(10)]
    held_out = min(map(len, by_class)) * 102 // 1100  # The paper's share: the last 102 of 1,100.
    training = [examples[:-held_out] for examples in by_class]
    classes = jd.class_dictionary(
        np.concatenate(training),
        np.repeat(np.arange(10), list(map(len, training))),
        components=components,
    )
    return Digits(name, classes, jnp.stack([examples[-held_out:] for examples in by_class]))


def trial(key: Array, digits: Digits, method: str) -> tuple[Array, Array, jd.Mixture]:
    """Two distinct digits in increasing order, a test image of each, and what the method finds."""
    which, example, sensing = jax.random.split(key, 3)
    truth = jnp.sort(jax.random.choice(which, 10, (2,), replace=False))
    images = digits.tests[truth, jax.random.randint(example, (2,), 0, digits.tests.shape[1])]
    signal = images.sum(axis=0).ravel()
    X = jd.bernoulli_sensing(sensing, signal.size // 2, signal.size)
    y = jnp.matmul(X, signal, precision="highest")
    return truth, images, jd.classify_mixture(X, y, digits.classes, **RULES[method])


def accuracy(digits: Digits, method: str, draws: int, folder: Path) -> list[Row]:
    """The method's row, and that of the residual rule on the exact image."""

    def draw(key: Array) -> dict[str, Array]:
        truth, images, mixture = trial(key, digits, method)
        exact = jnp.argsort(digits.classes.residuals(images.sum(axis=0)))[:2]
        return {
            "ok": mixture.ok,
            "right": jnp.isin(mixture.indices, truth).sum(),
            "exact": jnp.isin(exact, truth).sum(),
        }

    study = jd.monte_carlo(
        draw, draws, seed=SEED, checkpoint=folder, failed=lambda result: ~result["ok"]
    )
    right, exact = study.results["right"], study.results["exact"]

    def row(name: str, found: np.ndarray) -> Row:
        shares = {"both": np.mean(found == 2), "one": np.mean(found >= 1)}
        return {"data": digits.name, "method": name, "draws": draws, **shares}

    readings = {
        "failed": study.failed.sum(),
        "matched_count": np.mean(right >= exact),
        "matched_both": np.mean((right == 2) >= (exact == 2)),
        "matched_one": np.mean((right >= 1) >= (exact >= 1)),
    }
    return [row(method, right) | readings, row("exact", exact)]
