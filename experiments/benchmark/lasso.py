"""What a user might run instead of `separate`: a lasso by celer or spgl1, then a refit."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import aslinearoperator, lsqr

from experiments.benchmark.timing import Timing, failure, once

LeastSquares = Callable[[np.ndarray, np.ndarray], np.ndarray]

SPGL1_ITERATIONS: Sequence[int] = [round(3 * 1.5**step) for step in range(16)]
SAME_ERROR = 1.05


def celer_lasso(M: np.ndarray, y: np.ndarray, penalty: float, tol: float) -> np.ndarray:
    """Minimise ||y - M c||^2 / 2 + penalty ||c||_1."""
    from celer import celer_path

    alphas = [penalty / y.size]
    return celer_path(M, y, "lasso", alphas=alphas, tol=tol, prune=True, max_iter=100)[1][:, 0]


def dense_least_squares(M: np.ndarray, y: np.ndarray) -> LeastSquares:
    def fit(support: np.ndarray, start: np.ndarray) -> np.ndarray:
        atoms = M[:, support]
        return linalg.solve(atoms.T @ atoms, y @ atoms, assume_a="pos", check_finite=False)

    return fit


def iterative_least_squares(M: Any, y: np.ndarray, tol: float = 1e-4) -> LeastSquares:
    """LSQR on some columns of a PyLops operator."""
    from pylops import Restriction

    def fit(support: np.ndarray, start: np.ndarray) -> np.ndarray:
        atoms = M @ Restriction(M.shape[1], support).H
        return lsqr(atoms, y, x0=start, atol=tol, btol=0, iter_lim=100)[0]

    return fit


def refit(coef: np.ndarray, fit: LeastSquares, threshold: float, most: int) -> np.ndarray:
    """Least squares on at most `most` atoms above the threshold, until none falls below it."""
    support = np.flatnonzero(np.abs(coef) > threshold)
    support = np.sort(support[np.argsort(-np.abs(coef[support]))[:most]])
    values = coef[support]
    while support.size:
        values = fit(support, values)
        keep = np.abs(values) > threshold
        if keep.all():
            break
        support, values = support[keep], values[keep]
    coef = np.zeros_like(coef)
    coef[support] = values
    return coef


def universal_threshold(sigma: float, q: int) -> float:
    return float(sigma * np.sqrt(2 * np.log(q)))


def by_celer(M: np.ndarray, y: np.ndarray, sigma: float, tol: float) -> np.ndarray:
    threshold = universal_threshold(sigma, M.shape[1])
    coef = celer_lasso(M, y, threshold, tol)
    return refit(coef, dense_least_squares(M, y), threshold, y.size // 2)


def by_spgl1(M: Any, y: np.ndarray, sigma: float, iterations: int) -> np.ndarray:
    """Basis pursuit denoising, cut short, on a PyLops operator."""
    from spgl1 import spgl1

    A = aslinearoperator(M)
    A.imag = np.zeros(1)  # spgl1 calls np.isreal(A).all(), which the newest NumPy needs this for.
    coef = spgl1(A, y, sigma=sigma * np.sqrt(y.size), iter_lim=iterations)[0]
    fit = iterative_least_squares(M, y)
    return refit(coef, fit, universal_threshold(sigma, M.shape[1]), y.size // 2)


class Recovery(NamedTuple):
    """The planted coefficients, and how far least squares on their support lands from them."""

    truth: np.ndarray
    oracle_distance: float

    @classmethod
    def of(cls, truth: np.ndarray, fit: LeastSquares) -> "Recovery":
        support = np.flatnonzero(truth)
        values = truth[support]
        return cls(truth, float(np.linalg.norm(fit(support, values) - values)))

    def error(self, coef: np.ndarray | None) -> float | None:
        """The error of an estimate, as a multiple of the oracle's."""
        if coef is None:
            return None
        return float(np.linalg.norm(np.asarray(coef) - self.truth) / self.oracle_distance)


def least_effort(
    job: Callable[[Any], np.ndarray], efforts: Sequence[Any], recovery: Recovery, error: float
) -> tuple[Any, Timing]:
    """The first effort whose answer has about the given error, and the time of that run alone."""
    for effort in efforts:
        try:
            with warnings.catch_warnings(action="ignore"):
                timing = once(partial(job, effort))
        except ImportError as missing:
            return effort, failure(missing)
        if (recovery.error(timing.answer) or 0.0) <= SAME_ERROR * error:
            return effort, timing
    return effort, timing._replace(outcome="cap")
