"""CLIME on one set of samples: its columns, their graph, and the refit on that graph."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdantzig.sklearn._covariance_selection import Estimate, cholesky, maximum_likelihood
from jaxdantzig.sklearn._solver import Fits, double_precision, goal, pad, round_up
from jaxdantzig.sklearn._summary import Summary, serial_blas
from jaxdantzig.solver.gram import solve_gram
from jaxdantzig.support.eager import eager_jit

# The matrix is padded to one of these sizes. Fewer compile less often, and waste more.
_LEAST_SIZE, _SIZES_IN_AN_OCTAVE = 32, 16
_MOST_LANES = 512  # In one call. More hold more memory, and fewer copy the matrix more often.
# The refit pulls an edge to zero by about this many standard errors. More gives a higher
# likelihood where edges are barely visible, and a lower one where they are clear.
_PULL = 0.25


class Sample(NamedTuple):
    """Samples at unit variance: `root.T @ root` is their correlation matrix."""

    root: np.ndarray
    scales: np.ndarray
    n: float

    @classmethod
    def of(cls, summary: Summary, fallback: np.ndarray | None = None) -> "Sample":
        """A constant column takes its scale from `fallback`, and correlates with no other."""
        scales = summary.norms() / np.sqrt(summary.weight)
        root = summary.rows / np.where(scales > 0, summary.norms(), np.inf)
        scales = scales if fallback is None else np.where(scales > 0, scales, fallback)
        return cls(root, scales, summary.weight)

    def correlations(self) -> np.ndarray:
        """The correlation matrix."""
        R = self.root.T @ self.root
        np.fill_diagonal(R, 1)
        return R


class Method(NamedTuple):
    """The estimators' options, other than delta and the ridge."""

    standardize: bool
    refit: bool
    tol: float
    max_steps: int

    def estimate(
        self, sample: Sample, delta: float, ridge: float, accuracy: float
    ) -> tuple[Estimate | None, Fits]:
        """The precision matrix at unit variance, or None if a column is infeasible; and the solves.

        The refit ends within about `accuracy` of the highest log likelihood of a sample.
        """
        R, relative = sample.correlations(), sample.scales / sample.scales.max()
        units = 1 if self.standardize else np.outer(relative, relative)
        fits = self._columns((R + ridge * np.eye(len(R))) * units, delta)
        C, fits = fits.coef * units, fits._replace(coef=np.empty(0))
        if np.isnan(C).any():
            return None, fits
        C = np.triu(np.where(np.abs(C) <= np.abs(C.T), C, C.T))
        C += np.triu(C, 1).T
        if not self.refit:
            return Estimate(C, cholesky(C)[1]), fits
        C /= 1 - delta  # The bound shrinks each column by about this factor.
        np.fill_diagonal(C, np.maximum(C.diagonal(), 1))
        with serial_blas(len(R)):
            return maximum_likelihood(R, C, _adaptive_ridge(C, sample.n), accuracy), fits

    def _columns(self, S: np.ndarray, delta: float) -> Fits:
        """For each j, the c of least l1 norm with |S c - e_j| <= delta."""
        p = len(S)
        size = round_up(max(p, _LEAST_SIZE), _SIZES_IN_AN_OCTAVE)
        calls = -(-size // _MOST_LANES)
        lanes = np.arange(calls * -(-size // calls)).reshape(calls, -1)
        options = float(delta), *goal(self.tol, self.max_steps)
        with double_precision():
            matrix = jax.device_put(pad(S, size, size))
            parts = [
                jax.device_get(_solve(matrix, np.where(some < p, some, -1), *options))
                for some in lanes
            ]
        coef, *others = (np.concatenate(field)[:p] for field in zip(*parts, strict=True))
        return Fits(coef[:, :p], *others)


def _adaptive_ridge(C: np.ndarray, n: float) -> np.ndarray:
    """A ridge inverse to CLIME's own entry, so that an edge fades in as delta falls.

    It also keeps the optimum finite where the graph is too dense for the samples.
    """
    rows, columns = np.nonzero(C)
    ridge, roots = np.zeros_like(C), np.sqrt(C.diagonal())
    sizes = np.maximum(np.abs(C[rows, columns]), np.finfo(float).eps ** 0.5)
    ridge[rows, columns] = _PULL / (np.sqrt(n) * sizes * roots[rows] * roots[columns])
    np.fill_diagonal(ridge, 0)
    return ridge


@eager_jit(len)
def _solve(S: Array, columns: Array, delta: Array, tol: Array, max_steps: Array) -> Any:
    """The column -1 is a spare lane."""

    def solve(unit: Array) -> tuple[Array, ...]:
        solution = solve_gram(S, unit, delta, tol=tol, max_steps=max_steps)
        return tuple(getattr(solution, field) for field in Fits._fields)

    return jax.vmap(solve)(jax.nn.one_hot(columns, len(S), dtype=S.dtype))
