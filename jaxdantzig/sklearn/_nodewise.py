"""The directions along which coefficients are debiased: each column's residual on the others.

With z such a residual, z . y / z . x_j estimates coefficient j. An error e in another coefficient
biases that by e z . x_k / z . x_j, and the noise gives it a standard deviation of
sigma |z| / z . x_j. A smaller delta in the regression trades the first for the second.

z is X times a column of CLIME, up to a factor. But this form is feasible at every delta, and it
needs no square matrix of the features.

That trade assumes errors of the order of the noise. They are far larger where coefficients can
cancel: under a strong common factor, and within a near dependency of a few columns. So factors are
trimmed first (Guo, Cevid and Buhlmann), and z is made orthogonal to the rest of a dependency, as in
Zhang and Zhang's restricted projection.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdantzig.sklearn._solver import Fits, Size, double_precision, goal, pad
from jaxdantzig.solver.path import path
from jaxdantzig.support.eager import eager_jit

# The deltas of a column, as shares of its first, in two stages. Small ones cost the most pivots,
# so only the columns that are still too biased go on to the second.
_STAGES = (0.8 ** np.arange(20)).reshape(2, -1)
# The bias may be this many times its least, for near the least only the variance still grows.
_NEAR_LEAST = 1.1
_DUPLICATE = 1e-12  # Two unit columns whose squared sine is under this are the same.
# The designs of one call's columns hold this many entries. More calls waste less in the last one.
_MOST_ENTRIES, _MOST_LANES = 2**22, 64
# Singular values are trimmed to this many times their median. Less gives wider intervals, and more
# leaves more of a factor's bias.
_TRIMMED = 6
# A near dependency is a column of which up to so many others leave less than this share. More of
# either guards against more cancelling, and widens more intervals.
_PARTNERS, _LEFT = 4, 0.05


class Scores(NamedTuple):
    """z / z . x_j in a row for each column, or zeros where that is too biased to be usable."""

    rows: np.ndarray
    usable: np.ndarray


def scores(X: np.ndarray, max_bias: float, tol: float, max_steps: int) -> tuple[Scores, list[Fits]]:
    """For each unit column the score of least variance within `max_bias`, and all the solves."""
    U, values, _ = np.linalg.svd(X, full_matrices=False)
    values = values[values**2 > _DUPLICATE]
    cuts, U = 1 - np.minimum(_TRIMMED * np.median(values) / values, 1), U[:, : len(values)]
    trimmed = X - (U * cuts) @ (U.T @ X)
    norms = np.linalg.norm(trimmed, axis=0)
    (rows, usable), solves = _nodewise(trimmed / norms, max_bias, tol, max_steps)
    return Scores((rows - (rows @ U * cuts) @ U.T) / norms[:, None], usable), solves


def _nodewise(
    X: np.ndarray, max_bias: float, tol: float, max_steps: int
) -> tuple[Scores, list[Fits]]:
    (n, q), size, solves = X.shape, Size.holding(X), []
    lanes = int(np.clip(_MOST_ENTRIES // (size.rows * size.columns), 1, _MOST_LANES))
    # No z is more biased than that of a column among independent ones, unless a few others
    # reproduce its column. This is Zhang and Zhang's bound.
    ceiling = max(np.sqrt(2 * np.log(q)), max_bias)
    nearest = np.concatenate([_largest_other(X, X.T[k], k) for k in _chunks(np.arange(q), lanes)])
    sines = np.sqrt(np.maximum(1 - nearest**2, 0))
    rows, bias = np.zeros((q, n)), np.full(q, np.inf)
    with double_precision():
        design = jax.device_put(pad(X, size.rows, size.columns))
        for shares in _STAGES:
            for some in _chunks(np.flatnonzero((bias > max_bias) & (sines**2 > _DUPLICATE)), lanes):
                deltas = np.outer(sines[some] * ceiling / np.sqrt(n), shares)
                batch = pad(some + 1, lanes) - 1, pad(deltas, lanes, len(shares))
                found = jax.device_get(_residuals(design, *batch, *goal(tol, max_steps)))
                residuals, *others = (field[: len(some)] for field in found)
                solves.append(Fits(np.empty(0), *map(np.ravel, others)))
                candidates = np.concatenate([rows[some, None], residuals[..., :n]], axis=1)
                rows[some], bias[some] = _choose(X, some, candidates, max_bias)
    usable = bias <= _NEAR_LEAST * ceiling
    for j, partners in _partners(X, lanes).items():
        pair, atoms = np.stack([rows[j], X[:, j]]), X[:, sorted(partners)]
        pair -= pair @ atoms @ np.linalg.pinv(atoms)
        usable[j] &= pair[1] @ pair[1] > _DUPLICATE
        rows[j] = _choose(X, np.array([j]), pair[None], max_bias)[0][0]
    return Scores(rows * usable[:, None], usable), solves


def _partners(X: np.ndarray, lanes: int) -> dict[int, set[int]]:
    """For each column in a near dependency, the others in it, by orthogonal matching pursuit."""
    partners: dict[int, set[int]] = defaultdict(set)
    for some in _chunks(np.arange(X.shape[1]), lanes):
        members, left = some[:, None], X.T[some]
        for _ in range(min(_PARTNERS, X.shape[1] - 1)):
            products = np.abs(left @ X)
            np.put_along_axis(products, members, -1, axis=1)
            members = np.column_stack([members, products.argmax(axis=1)])
            own, atoms = X.T[members[:, :1]], X.T[members[:, 1:]]
            left = (own - own @ np.linalg.pinv(atoms) @ atoms)[:, 0]
            is_near = np.sum(left**2, axis=1) < _LEFT
            for group in members[is_near].tolist():
                for j in group:
                    partners[j] |= set(group) - {j}
            members, left = members[~is_near], left[~is_near]
    return partners


def _chunks(columns: np.ndarray, length: int) -> list[np.ndarray]:
    return [columns[at : at + length] for at in range(0, len(columns), length)]


def _largest_other(X: np.ndarray, Z: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The largest product of each row of Z with a column of X that is not its own."""
    products = np.abs(Z @ X)
    products[np.arange(len(Z)), columns] = 0
    return products.max(axis=1)


def _choose(
    X: np.ndarray, columns: np.ndarray, Z: np.ndarray, max_bias: float
) -> tuple[np.ndarray, np.ndarray]:
    """The best of each column's residuals, scaled to a score, and its ratio of bias to noise."""
    own, lengths = np.einsum("jkn,nj->jk", Z, X[:, columns]), np.linalg.norm(Z, axis=2)
    others = _largest_other(X, Z.reshape(-1, len(X)), np.repeat(columns, Z.shape[1]))
    own = np.where(own > 0, own, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        bias = np.where(own > 0, np.sqrt(len(X)) * others.reshape(own.shape) / lengths, np.inf)
    least = bias.min(axis=1, keepdims=True)
    allowed = np.where(least <= max_bias, max_bias, _NEAR_LEAST * least)
    variance = np.where((bias <= allowed) & (own > 0), lengths / own, np.inf)
    best = np.arange(len(Z)), variance.argmin(axis=1)
    return np.nan_to_num(Z[best] / own[best][:, None]), bias[best]


@eager_jit(lambda X: max(X.shape))
def _residuals(X: Array, columns: Array, deltas: Array, tol: Array, max_steps: Array) -> Any:
    """The path of each column on the others. The column -1 is a spare lane."""

    def solve(unit: Array, grid: Array) -> tuple[Array, ...]:
        y, others = X @ unit, X.any(axis=0) * (1 - unit)
        result = path(X, y, grid, column_norms=others, tol=tol, max_steps=max_steps)
        return y[None] - result.coef @ X.T, result.status, result.error, result.steps

    return jax.vmap(solve)(jax.nn.one_hot(columns, X.shape[1], dtype=X.dtype), deltas)
