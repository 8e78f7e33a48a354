"""A sparse matrix, held as its entries and their coordinates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.selection import add_at, take
from jaxdantzig.support.arrays import as_array, refuse_if_too_large
from jaxdantzig.support.pytree import pytree, static
from jaxdantzig.support.vectors import squared, times


@pytree
class Sparse(Operator):
    """The matrix with values[k] at (rows[k], cols[k]). No two non-zeros share a place."""

    values: Array
    rows: Array
    cols: Array
    size: tuple[int, int] = static()

    @classmethod
    def from_scipy(cls, matrix: Any, name: str) -> "Sparse":
        """The operator of a SciPy sparse matrix or array, in any format."""
        entries = matrix.tocoo()
        if entries.dtype.kind in "biu":  # Repeated entries are summed, which could overflow.
            entries = type(entries)((entries.data.astype(float), entries.coords), entries.shape)
        by_rows = entries.tocsr()
        entries = by_rows.tocoo()
        # The first entry of each row, then the second, and so on: successive additions then go to
        # different places, and need not wait for each other.
        order = np.argsort(np.arange(entries.nnz) - by_rows.indptr[entries.row], kind="stable")
        rows, cols = (jnp.asarray(index[order].astype(np.int32)) for index in entries.coords)
        return cls(as_array(entries.data[order], name), rows, cols, entries.shape)

    @classmethod
    def from_jax(cls, matrix: Any, name: str) -> "Sparse":
        """The operator of a BCOO or BCSR matrix, which may be traced."""
        if hasattr(matrix, "to_bcoo"):
            matrix = matrix.to_bcoo()
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        # JAX counts a negative index from the end, and drops one that is still out of range.
        at = matrix.indices
        at = at.astype(jnp.int32) if at.dtype.itemsize < 4 else at
        sides = np.array([matrix.shape], at.dtype)
        at = jnp.where(at < 0, at + sides, at)
        at = jnp.where((at >= 0) & (at < sides), at, sides).astype(jnp.int32)
        matrix = type(matrix)((as_array(matrix.data, name), at), shape=matrix.shape)
        matrix = matrix.sum_duplicates(nse=matrix.nse)
        # BCOO pads with entries whose coordinates are out of range.
        rows, cols = matrix.indices.T
        inside = (rows < matrix.shape[0]) & (cols < matrix.shape[1])
        values, rows, cols = (jnp.where(inside, part, 0) for part in (matrix.data, rows, cols))
        return cls(values, rows, cols, matrix.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return (self.values.dtype,)

    def apply(self, v: Array) -> Array:
        return _product(self.values, v, self.cols, self.rows, self.size[0])

    def apply_adjoint(self, u: Array) -> Array:
        return _product(self.values.conj(), u, self.rows, self.cols, self.size[1])

    def energies(self, w: Array) -> Array:
        return _product(squared(self.values), w, self.rows, self.cols, self.size[1])

    def to_dense(self) -> Array:
        refuse_if_too_large(self.size, self.dtype, f"The matrix of {self!r}")
        return jnp.zeros(self.size, self.dtype).at[self.rows, self.cols].add(self.values)


def _product(values: Array, v: Array, source: Array, target: Array, size: int) -> Array:
    """Add values[k] * v[source[k]] into entry target[k] of a vector of zeros."""
    terms = times(take(v, source), values)
    return add_at(jnp.zeros((*v.shape[:-1], size), terms.dtype), target, terms)
