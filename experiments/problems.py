"""Sparse regression problems with a dense design: two synthetic families and three public sets."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

REGRESSION_SETS = ("diabetes64", "eyedata", "leukemia_golub")


class Regression(NamedTuple):
    """y = X coef + noise, with the customary delta = sigma sqrt(2 ln q)."""

    X: np.ndarray
    y: np.ndarray
    delta: float
    coef: np.ndarray


def gaussian(
    seed: int, n: int, q: int, s: int, *, correlation: float = 0.0, sigma: float = 0.05
) -> Regression:
    """Unit Gaussian columns, and s coefficients +-(1 + |N(0, 1)|).

    Columns i and j have the correlation `correlation ** |i - j|`: 0.9 gives the AR(0.9) design.
    """
    rng = np.random.default_rng(seed)
    innovations = rng.standard_normal((n, q))
    innovations[:, 1:] *= np.sqrt(1 - correlation**2)
    X = lfilter([1], [1, -correlation], innovations, axis=1)
    X /= np.linalg.norm(X, axis=0)
    coef = np.zeros(q)
    coef[rng.choice(q, s, replace=False)] = rng.choice([-1, 1], s) * (1 + abs(rng.normal(size=s)))
    y = X @ coef + sigma * rng.standard_normal(n)
    return Regression(X, y, float(sigma * np.sqrt(2 * np.log(q))), coef)


def regression_set(name: str, folder: str | Path) -> tuple[np.ndarray, np.ndarray]:
    """X and y of one of `REGRESSION_SETS` (of leukemia, the training part), centred, not scaled."""
    with np.load(Path(folder) / f"{name}.npz") as file:
        part = "" if "X" in file else "_train"
        X, y = file[f"X{part}"], file[f"y{part}"]
    return np.ascontiguousarray(X - X.mean(axis=0)), y - y.mean()


def delta_max(M: np.ndarray, y: np.ndarray) -> float:
    """The least delta at which 0 is the solution."""
    norms = np.linalg.norm(M, axis=0)
    return float(np.max(np.abs(y.conj() @ M) / np.where(norms > 0, norms, 1)))
