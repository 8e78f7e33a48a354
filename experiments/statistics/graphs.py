"""Gaussian graphical models with a known precision matrix."""

import numpy as np

KINDS = ("chain", "band", "hub", "random")
HUB_SIZE, RANDOM_DEGREE = 10, 3
LEAST_EIGENVALUE = 0.2


def precision(kind: str, p: int, rng: np.random.Generator) -> np.ndarray:
    """Weighted edges, on a diagonal that makes the least eigenvalue `LEAST_EIGENVALUE`."""
    edges, nodes = np.zeros((p, p)), np.arange(p)
    if kind == "chain":
        edges += 0.4 * np.eye(p, k=1)
    elif kind == "band":
        edges += 0.6 * np.eye(p, k=1) + 0.3 * np.eye(p, k=2)
    elif kind == "hub":
        edges[nodes - nodes % HUB_SIZE, nodes] = 0.3
    else:
        edges += rng.choice([-0.3, 0.3], (p, p)) * (rng.random((p, p)) < RANDOM_DEGREE / p)
    edges = np.triu(edges, 1) + np.triu(edges, 1).T
    return edges + (LEAST_EIGENVALUE - np.linalg.eigvalsh(edges)[0]) * np.eye(p)


def samples(precision: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """n rows from the Gaussian of mean 0."""
    white = rng.standard_normal((len(precision), n))
    return np.linalg.solve(np.linalg.cholesky(precision).T, white).T


def draw(kind: str, p: int, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Training samples, 1,000 test samples and the precision matrix.

    The kind "factor" is a chain plus a common factor with as much variance, and has no graph.
    """
    rng = np.random.default_rng(seed)
    truth = precision("chain" if kind == "factor" else kind, p, rng)
    X = samples(truth, n + 1000, rng)
    if kind == "factor":
        X += np.outer(rng.standard_normal(len(X)), X.std(axis=0) * rng.uniform(0.5, 1.5, p))
    return X[:n], X[n:], None if kind == "factor" else truth


def f1(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The harmonic mean of the precision and the recall of the edges."""
    found, true = np.triu(estimate, 1) != 0, np.triu(truth, 1) != 0
    return float(2 * np.sum(found & true) / (found.sum() + true.sum()))
