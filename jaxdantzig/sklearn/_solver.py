"""The calls into JAX: in float64 whatever the global setting, and in a few padded shapes.

A new shape costs seconds of compilation, and a small fit milliseconds. Zero rows change no
correlation and zero columns get the coefficient 0, so padding leaves the solution as it is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.experimental
import numpy as np
from jax import Array
from scipy import sparse

from jaxdantzig.operators import Sparse
from jaxdantzig.operators.centred import Centred
from jaxdantzig.sklearn._regression import Regression
from jaxdantzig.solver.path import path
from jaxdantzig.solver.solve import solve

# In JAX 0.7 `enable_x64` is still experimental.
_CONTEXTS: Any = jax if hasattr(jax, "enable_x64") else jax.experimental

_LEAST_COLUMNS = 32
_LEAST_ENTRIES = 2**13  # Below this a product costs no more than its overhead.
_LEAST_STORED = 2**10
_SMALL_ENTRIES = 2**17  # Up to this, sizes are powers of 2. Beyond, there are four to an octave.


class Size(NamedTuple):
    """The padded rows, columns and, of a sparse design, stored entries."""

    rows: int
    columns: int
    stored: int

    @classmethod
    def holding(cls, X: Any, subsets: Sequence[np.ndarray] = ()) -> "Size":
        """A size with room for X, and for each subset of its rows, which may repeat some."""
        n, q = max([X.shape[0], *map(len, subsets)]), X.shape[1]
        per_octave = 1 if n * q <= _SMALL_ENTRIES else 4
        columns = _round_up(max(q, _LEAST_COLUMNS), per_octave)
        rows = _round_up(max(n, _LEAST_ENTRIES // columns), per_octave)
        if not sparse.issparse(X):
            return cls(rows, columns, 0)
        counts = np.diff(X.indptr)
        stored = max(_LEAST_STORED, X.nnz, *(int(counts[subset].sum()) for subset in subsets))
        return cls(rows, columns, _round_up(stored, per_octave))


def _round_up(size: int, per_octave: int) -> int:
    step = max(2 ** (size.bit_length() - 1) // per_octave, 1)
    return -(-size // step) * step


class Fits(NamedTuple):
    """The fields of `Solution` that the estimators use, in NumPy, with a row for each delta."""

    coef: np.ndarray
    status: np.ndarray
    error: np.ndarray
    steps: np.ndarray


def fit_deltas(
    data: Regression, deltas: np.ndarray, size: Size, tol: float, max_steps: int
) -> Fits:
    """Solve for each of the deltas."""
    with _CONTEXTS.enable_x64(True):
        y, norms = _pad(data.y, size.rows), _pad(data.norms, size.columns)
        limit = np.int32(min(max_steps, np.iinfo(np.int32).max // 2))
        fits = _run(_design(data, size), y, deltas, norms, float(tol), limit)
        coef, *others = map(np.array, fits)
    return Fits(coef[:, : len(data.norms)], *others)


def _pad(array: Any, *shape: int) -> np.ndarray:
    return np.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])


def _design(data: Regression, size: Size) -> Any:
    if not sparse.issparse(data.matrix):
        return np.ascontiguousarray(_pad(data.matrix, size.rows, size.columns))
    parts = jax.tree.leaves(Sparse.from_scipy(data.matrix, "X"))
    values, rows, cols = (jax.device_put(_pad(part, size.stored)) for part in parts)
    matrix = Sparse(values, rows, cols, (size.rows, size.columns))
    left, right = _pad(data.roots, size.rows), _pad(data.offsets, size.columns)
    return Centred(matrix, *jax.device_put((left, right)))


@jax.jit
def _run(
    X: Any, y: Array, deltas: Array, norms: Array, tol: Array, max_steps: Array
) -> tuple[Array, ...]:
    """Under `jit` the solver leaves warnings to the estimators."""
    options: dict[str, Any] = {"tol": tol, "max_steps": max_steps, "column_norms": norms}
    if len(deltas) > 1:
        result = path(X, y, deltas, **options)
        return tuple(getattr(result, field) for field in Fits._fields)
    solution = solve(X, y, deltas[0], **options)
    return tuple(getattr(solution, field)[None] for field in Fits._fields)
