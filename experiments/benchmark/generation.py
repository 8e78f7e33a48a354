"""HiGHS with column and constraint generation, started from a lasso (Mazumder, Wright and Zheng).

The lasso at the penalty delta is feasible for the Dantzig selector, and its support is a good
guess at both the atoms and the constraints that matter. The restricted LP then grows by the most
violated rows and columns, and the simplex method goes on from the basis it had.
"""

import highspy
import numpy as np

from experiments.benchmark.lasso import celer_lasso
from experiments.oracles import OracleError

TOLERANCE = 1e-7


def _violated(violation: np.ndarray, present: np.ndarray, count: int) -> np.ndarray:
    violation[present] = 0
    violated = np.flatnonzero(violation > TOLERANCE)
    return violated[np.argsort(-violation[violated])[:count]]


def _packed(submatrix: np.ndarray) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """A dense submatrix as the compressed rows that HiGHS takes."""
    count, length = submatrix.shape
    starts = np.arange(count, dtype=np.int32) * length
    return (
        submatrix.size,
        starts,
        np.tile(np.arange(length, dtype=np.int32), count),
        submatrix.ravel(),
    )


class _Restricted:
    """The LP on some rows and columns of the Gram matrix, in units where delta is 1."""

    def __init__(self, U: np.ndarray, y: np.ndarray, cost: np.ndarray) -> None:
        self.U, self.y, self.cost = U, y, cost
        self.rows = self.columns = np.zeros(0, int)
        self.lp = highspy.Highs()
        self.lp.setOptionValue("output_flag", False)
        self.lp.setOptionValue("presolve", "off")
        self.lp.setOptionValue("simplex_scale_strategy", 0)
        self.lp.setOptionValue("simplex_dual_edge_weight_strategy", 1)

    def _signed_gram(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Each atom is two adjacent variables: its positive and its negative part."""
        gram = self.U[:, rows].T @ self.U[:, columns]
        return np.stack([gram, -gram], axis=-1).reshape(rows.size, 2 * columns.size)

    def add(self, rows: np.ndarray, columns: np.ndarray) -> None:
        count = 2 * columns.size
        cost, submatrix = np.repeat(self.cost[columns], 2), self._signed_gram(self.rows, columns)
        self.lp.addCols(count, cost, np.zeros(count), np.full(count, np.inf), *_packed(submatrix.T))
        self.columns = np.concatenate([self.columns, columns])
        centre, submatrix = self.y @ self.U[:, rows], self._signed_gram(rows, self.columns)
        self.lp.addRows(rows.size, centre - 1, centre + 1, *_packed(submatrix))
        self.rows = np.concatenate([self.rows, rows])

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of the columns and the multipliers of the rows."""
        self.lp.run()
        if self.lp.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            # A loose lasso can cause this; with the atom of every row, least squares is feasible.
            self.add(np.zeros(0, int), np.setdiff1d(self.rows, self.columns))
            self.lp.run()
        if self.lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise OracleError(f"HiGHS: {self.lp.getModelStatus().name}")
        solution = self.lp.getSolution()
        parts = np.array(solution.col_value)
        return parts[::2] - parts[1::2], np.array(solution.row_dual)


def solve(M: np.ndarray, y: np.ndarray, delta: float) -> np.ndarray:
    """The Dantzig selector of a real problem with no zero column and 0 < delta < delta_max."""
    norms = np.sqrt(np.einsum("ij,ij->j", M, M))
    U, y, cost = np.divide(M, norms, order="F"), y / delta, np.median(norms) / norms
    support = np.flatnonzero(celer_lasso(U, y, 1.0, tol=1e-4))
    batch = max(30, support.size // 2)
    problem = _Restricted(U, y, cost)
    rows = columns = support
    while rows.size or columns.size:
        problem.add(rows, columns)
        x, multipliers = problem.solve()
        images = np.stack([U[:, problem.columns] @ x - y, U[:, problem.rows] @ multipliers])
        correlations, prices = np.abs(images @ U)
        rows = _violated(correlations - 1, problem.rows, batch)
        columns = _violated(prices / cost - 1, problem.columns, batch)
    coef = np.zeros(norms.size)
    coef[problem.columns] = x
    return coef * delta / norms
