"""A matrix under rank-one updates that are applied a batch at a time.

One rank-one update reads and writes the whole matrix for two operations an entry. A batch of
them is a matrix product, which runs ten times faster for each update. In between, a row or a
column costs one thin product.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.support.arrays import matmul


class Updates(NamedTuple):
    """Pending updates: the matrix is `base - left.T @ right`."""

    left: Array
    right: Array
    used: Array

    @classmethod
    def none(cls, base: Array) -> "Updates":
        """An empty batch for a square matrix."""
        zeros = jnp.zeros((min(len(base), 32 if len(base) < 256 else 48), len(base)), base.dtype)
        return cls(zeros, zeros, jnp.int32(0))

    @property
    def has_room(self) -> Array:
        """Whether the batch can take another update."""
        return self.used < len(self.left)

    def subtract(self, column: Array, row: Array) -> "Updates":
        """Subtract the outer product of two vectors."""
        # XLA writes in place only where the write depends on all that read the old value.
        column, row = column + 0 * row[0], row + 0 * column[0]
        left = lax.dynamic_update_index_in_dim(self.left, column, self.used, 0)
        right = lax.dynamic_update_index_in_dim(self.right, row, self.used, 0)
        return Updates(left, right, self.used + 1)

    def row(self, base: Array, i: Array) -> Array:
        """Row i of the updated matrix."""
        return pick(base, i, 0) - matmul(pick(self.left, i, 1), self.right)

    def column(self, base: Array, j: Array) -> Array:
        """Column j of the updated matrix."""
        return pick(base, j, 1) - matmul(pick(self.right, j, 1), self.left)

    def times(self, base: Array, v: Array) -> Array:
        """The updated matrix times a vector."""
        return matmul(base, v) - matmul(matmul(self.right, v), self.left)

    def applied(self, base: Array) -> Array:
        """The updated matrix."""
        return base - matmul(self.left.T, self.right)


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """One slice along an axis, at an index that is known not to be negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
