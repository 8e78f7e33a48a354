"""The Gaussian precision matrix of highest likelihood on a given graph (Dempster's problem).

It minimises tr(S P) - log det P + sum(K P^2) / 2 over the P that are zero off the graph, where K is
a ridge for each entry. With W = P^-1 the gradient is S - W + K P, and the Hessian takes D to
W D W + K D. Newton's steps come from conjugate gradients. Their preconditioner is D -> P D P, the
exact inverse on a complete graph without a ridge, damped for each entry's own ridge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

_MOST_NEWTON_STEPS, _MOST_CG_STEPS, _MOST_HALVINGS = 200, 200, 60
# A step is solved to this relative residual. Less takes more products, and fewer factorisations.
_FORCING = 0.1
_ARMIJO = 0.1
_QUADRATIC = 0.01  # The objective is self-concordant, so full steps converge from this decrement.
# Above this share of nonzeros, BLAS on whole matrices is faster than sparse products.
_DENSE_SHARE = 0.07
_GATHERED_ENTRIES = 2**15  # Rows are gathered in chunks that stay in the cache.


class Estimate(NamedTuple):
    """A precision matrix, its log determinant, and whether it is the optimum that was sought."""

    precision: np.ndarray
    log_det: float
    converged: bool = True


class _Graph:
    """Symmetric matrices on a graph, as vectors whose inner product is that of the matrices."""

    def __init__(self, edges: np.ndarray) -> None:
        self.p = len(edges)
        self.rows, self.columns = np.nonzero(np.triu(edges) | np.eye(self.p, dtype=bool))
        self.scale = np.where(self.rows == self.columns, 1, np.sqrt(2))
        self.is_dense = 2 * len(self.rows) > _DENSE_SHARE * self.p**2
        numbers = sparse.csr_array((np.arange(1, len(self.rows) + 1), (self.rows, self.columns)))
        self._numbers = numbers.maximum(numbers.T)

    def vector(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[self.rows, self.columns] * self.scale

    def matrix(self, vector: np.ndarray) -> sparse.csr_array:
        at = self._numbers
        return sparse.csr_array(
            ((vector / self.scale)[at.data - 1], at.indices, at.indptr), at.shape
        )

    def dense(self, vector: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self.p, self.p))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = vector / self.scale
        return matrix

    def congruence(self, M: Any) -> Callable[[np.ndarray], np.ndarray]:
        """The map from D to M D M on the graph, for a symmetric M, dense or sparse."""
        if self.is_dense:
            M = M.toarray() if sparse.issparse(M) else M
            return lambda v: self.vector(M @ (self.dense(v) @ M))
        if sparse.issparse(M):
            return lambda v: self.vector(M @ (self.matrix(v) @ M).toarray())
        return lambda v: self._sampled(M, np.ascontiguousarray((self.matrix(v) @ M).T))

    def _sampled(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """A @ B.T on the graph."""
        step = max(_GATHERED_ENTRIES // self.p, 1)
        chunks = (slice(at, at + step) for at in range(0, len(self.rows), step))
        parts = [np.einsum("ij,ij->i", A[self.rows[k]], B[self.columns[k]]) for k in chunks]
        return np.concatenate(parts) * self.scale


def cholesky(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The lower factor and the log determinant, which is -inf unless it is positive definite."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    return factor, -np.inf if failed else 2 * float(np.log(factor.diagonal()).sum())


def inverse(factor: np.ndarray) -> np.ndarray:
    """The inverse of a matrix, from its lower Cholesky factor."""
    lower = lapack.dpotri(factor, lower=True)[0]
    whole = np.add(lower, lower.T, order="C")
    np.fill_diagonal(whole, lower.diagonal())
    return whole


class _Point(NamedTuple):
    x: np.ndarray
    factor: np.ndarray
    log_det: float
    value: float  # Infinite unless the matrix is positive definite.


def maximum_likelihood(S: np.ndarray, start: np.ndarray, K: np.ndarray, tol: float) -> Estimate:
    """The optimum on the graph of the symmetric `start`, to a squared Newton decrement of `tol`."""
    graph = _Graph(start != 0)
    target, ridge = graph.vector(S), K[graph.rows, graph.columns]

    def point(x: np.ndarray) -> _Point:
        factor, log_det = cholesky(graph.dense(x))
        return _Point(x, factor, log_det, (target + ridge * x / 2) @ x - log_det)

    def search(x: np.ndarray, step: np.ndarray, value: float, slope: float) -> _Point | None:
        """The first of x + step, x + step / 2, ... that is under `value` by enough."""
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            if (trial := point(x + share * step)).value < value - _ARMIJO * share * slope:
                return trial
        return None

    independent = (graph.rows == graph.columns) / S.diagonal()[graph.rows]
    at = search(independent, graph.vector(start) - independent, np.inf, 0) or point(independent)
    converged = False
    for _ in range(_MOST_NEWTON_STEPS):
        W, P = inverse(at.factor), graph.matrix(at.x)
        residual = graph.vector(W) - target - ridge * at.x
        step = _newton_step(graph, W, P, ridge, residual)
        decrement = float(residual @ step)
        converged = decrement <= tol
        # So near the optimum the full step is safe, and rounding may hide what it gains.
        is_near = decrement <= _QUADRATIC
        lower = search(at.x, step, np.inf if is_near else at.value, decrement)
        at = lower or at
        if converged or lower is None:
            break
    return Estimate(graph.dense(at.x), at.log_det, converged)


def _newton_step(
    graph: _Graph, W: np.ndarray, P: sparse.csr_array, ridge: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    damping = (1 + ridge * P.diagonal()[graph.rows] * P.diagonal()[graph.columns]) ** -0.5
    by_W, by_P, shape = graph.congruence(W), graph.congruence(P), (len(ridge), len(ridge))
    hessian = LinearOperator(shape, lambda v: by_W(v) + ridge * v, dtype=float)
    nearly_inverse = LinearOperator(shape, lambda v: damping * by_P(damping * v), dtype=float)
    return cg(hessian, residual, rtol=_FORCING, maxiter=_MOST_CG_STEPS, M=nearly_inverse)[0]
