"""The calls into JAX: in float64 whatever the global setting, and in a few padded shapes.

A new shape costs a compilation, which takes far longer than a small fit. Zero rows change no
correlation and zero columns get the coefficient 0, so padding leaves the solution as it is.
"""

import contextlib
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.experimental
import numpy as np
from jax import Array
from scipy import sparse

from jaxdantzig.native import binding
from jaxdantzig.operators import Sparse
from jaxdantzig.operators.centred import Centred
from jaxdantzig.sklearn._regression import Regression
from jaxdantzig.solver.path import path
from jaxdantzig.solver.solve import solve
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.watch import CONTEXTS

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
    def holding(cls, matrix: Any) -> "Size":
        """A size with room for the matrix."""
        n, q = matrix.shape
        per_octave = 1 if n * q <= _SMALL_ENTRIES else 4
        columns = round_up(max(q, _LEAST_COLUMNS), per_octave)
        rows = round_up(max(n, _LEAST_ENTRIES // columns), per_octave)
        stored = max(_LEAST_STORED, matrix.nnz) if sparse.issparse(matrix) else 0
        return cls(rows, columns, round_up(stored, per_octave))

    def grown_for(self, matrix: Any) -> "Size":
        """This size if it has room for the matrix, as it has for a fold that repeats no sample."""
        needed = (*matrix.shape, matrix.nnz if sparse.issparse(matrix) else 0)
        return self if all(map(operator.le, needed, self)) else Size.holding(matrix)


def round_up(size: int, per_octave: int) -> int:
    """The next of `per_octave` sizes between two powers of 2."""
    step = max(2 ** (size.bit_length() - 1) // per_octave, 1)
    return -(-size // step) * step


class Fits(NamedTuple):
    """The fields of `Solution` that the estimators use, in NumPy, with a row for each delta."""

    coef: np.ndarray
    status: np.ndarray
    error: np.ndarray
    steps: np.ndarray


class Solver:
    """The solves of one regression, whose design goes to the device once for all its targets."""

    def __init__(
        self,
        data: Regression,
        size: Size,
        weights: np.ndarray,
        positive: np.ndarray,
        one_sided: bool,
    ) -> None:
        """`weights` and `positive` have an entry for each of the design's columns."""
        self._data, self._size = data, size.grown_for(data.matrix)
        self._one_sided = bool(one_sided)
        columns = self._size.columns
        with double_precision():
            self._X = _design(data, self._size)
        self._per_column = (
            pad(np.ones(len(weights)), columns),
            pad(weights, columns),
            pad(positive, columns) if positive.any() else None,
        )

    def fit(self, target: int, deltas: np.ndarray, tol: float, max_steps: int) -> Fits:
        """Solve for each of the deltas, which are in the user's units."""
        data = self._data
        # The target has norm 1, so no correlation exceeds 1.
        deltas = np.minimum(deltas, 2 * data.Y_norms[target]) / (data.Y_norms[target] or 1)
        y, limits = pad(data.Y[:, target], self._size.rows), goal(tol, max_steps)
        with double_precision():
            fits = _run(self._X, y, deltas, *self._per_column, *limits, self._one_sided)
            coef, *others = map(np.asarray, fits)
        return Fits(coef[:, : len(data.features)], *others)


def goal(tol: float, max_steps: int) -> tuple[float, np.int32]:
    """Both in one type each, so that no other compiles the program again."""
    return float(tol), np.int32(min(max_steps, 2**30))


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Float64, and the CPU if the native engine is there, even beside an accelerator."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if device is None and binding.serves("cpu"):
        device = jax.local_devices(backend="cpu")[0]
    with CONTEXTS.enable_x64(True), jax.default_device(device):
        yield


def pad(array: Any, *shape: int) -> np.ndarray:
    """The array with zeros after it, in the given shape."""
    return np.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])


def _design(data: Regression, size: Size) -> Any:
    if not sparse.issparse(data.matrix):
        return jax.device_put(pad(data.matrix, size.rows, size.columns))
    parts = jax.tree.leaves(Sparse.from_scipy(data.matrix, "X"))
    values, rows, cols = (jax.device_put(pad(part, size.stored)) for part in parts)
    matrix = Sparse(values, rows, cols, (size.rows, size.columns))
    left, right = pad(data.roots, size.rows), pad(data.offsets, size.columns)
    return Centred(matrix, *jax.device_put((left, right)))


@eager_jit(lambda X: max(X.shape), "one_sided")
def _run(
    X: Any,
    y: Array,
    deltas: Array,
    norms: Array,
    weights: Array,
    positive: Array | None,
    tol: Array,
    max_steps: Array,
    one_sided: bool,
) -> tuple[Array, ...]:
    """Under `jit` the solver leaves warnings to the estimators."""
    options: dict[str, Any] = {"tol": tol, "max_steps": max_steps, "column_norms": norms}
    options |= {"weights": weights, "positive": positive, "one_sided": one_sided}
    if len(deltas) > 1:
        result = path(X, y, deltas, **options)
        return tuple(getattr(result, field) for field in Fits._fields)
    solution = solve(X, y, deltas[0], **options)
    return tuple(getattr(solution, field)[None] for field in Fits._fields)
