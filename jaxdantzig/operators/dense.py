"""A matrix held as an array."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.vectors import reciprocal, squared


@pytree
class Dense(Operator):
    """The operator of a two-dimensional array. `as_operator` makes one from any array-like."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return (self.matrix.dtype,)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(is_matrix=True, constant=self._constant_column)

    def _constant_column(self, ones: Array) -> Array:
        """From the first column that is constant but for rounding, and 0 if there is none."""
        first = self.matrix[0]
        spread = jnp.max(squared(self.matrix - first[None]), axis=0)
        is_constant = spread < (8 * jnp.finfo(ones.dtype).eps) ** 2 * squared(first)
        is_first = is_constant & (jnp.arange(len(first)) == jnp.argmax(is_constant))
        return jnp.where(is_first, reciprocal(first), 0)

    def apply(self, v: Array) -> Array:
        return matmul(self.matrix, v) if v.ndim == 1 else matmul(v, self.matrix.T)

    def apply_adjoint(self, u: Array) -> Array:
        # Not matrix.T @ u: in a loop XLA's CPU backend runs that many times slower.
        return matmul(u.conj(), self.matrix).conj() if self.is_complex else matmul(u, self.matrix)

    def energies(self, w: Array) -> Array:
        return (w[:, None] * squared(self.matrix)).sum(0)

    def to_dense(self) -> Array:
        return self.matrix
