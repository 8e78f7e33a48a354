"""The design M = XB with its column norms: all that depends on X and B alone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.operators import Dense, Identity, Operator
from jaxdantzig.operators.norms import column_norms, product_and_norms
from jaxdantzig.support.arrays import real_dtype
from jaxdantzig.support.vectors import reciprocal

# With a dense X, M is kept up to this many bytes, as copying a column is far cheaper than
# computing one.
_KEEP_BYTES = 2**26
# Up to this many entries a product with M beats one through X and B. XLA's complex products
# are much slower than its real ones.
_DIRECT_ENTRIES = {False: 2**19, True: 2**13}
# Columns computed at once hold at most this many entries in the transforms.
_CHUNK_ENTRIES = 2**20


class Design(NamedTuple):
    """X, B, the diagonal of D, and M itself where it is at hand."""

    X: Operator
    B: Operator
    matrix: Array | None
    norms: Array
    inverse_norms: Array

    @classmethod
    def build(cls, X: Operator, B: Operator, norms: Array | None, dtype: DTypeLike) -> "Design":
        """The design in the precision of `dtype`. Column norms are computed unless given."""
        matrix, size = None, X.shape[0] * B.shape[1] * jnp.dtype(dtype).itemsize
        if isinstance(X, Dense) and isinstance(B, Identity):
            matrix = X.matrix
        elif isinstance(X, Dense) and size <= _KEEP_BYTES:
            matrix, exact = product_and_norms(X, B)
            norms = exact if norms is None else norms
        if norms is None:
            norms = column_norms(X, B, real_dtype(dtype))
        return cls(X, B, matrix, norms, reciprocal(norms))

    @property
    def shape(self) -> tuple[int, int]:
        """(n, q)."""
        return self.X.shape[0], self.B.shape[1]

    def _factors(self) -> tuple[Operator, ...]:
        matrix = self.matrix
        if matrix is not None and matrix.size <= _DIRECT_ENTRIES[jnp.iscomplexobj(matrix)]:
            return (Dense(matrix),)
        return self.X, self.B

    def measure(self, u: Array) -> Array:
        """M D^-1 u."""
        v = u * jnp.broadcast_to(self.inverse_norms, u.shape)
        for factor in reversed(self._factors()):
            v = factor.apply(v)
        return v

    def correlate(self, r: Array) -> Array:
        """D^-1 M^H r."""
        for factor in self._factors():
            r = factor.apply_adjoint(r)
        return r * jnp.broadcast_to(self.inverse_norms, r.shape)

    def gram(self, u: Array) -> Array:
        """G u = D^-1 M^H M D^-1 u."""
        return self.correlate(self.measure(u))

    def atoms(self, indices: Array, dtype: DTypeLike) -> Array:
        """Columns of M D^-1, as rows. The index q stands for no atom, and gives zeros."""
        n, q = self.shape
        if self.matrix is not None:
            scale = self.inverse_norms.at[indices].get(mode="fill", fill_value=0)
            columns = jnp.take(self.matrix, indices, axis=1, mode="clip")
            return (columns.T * scale[:, None]).astype(dtype)
        longest = max(q, self.B.shape[0], n)
        chunk = max(
            size
            for size in range(1, len(indices) + 1)
            if len(indices) % size == 0 and (size == 1 or size * longest <= _CHUNK_ENTRIES)
        )
        units = lambda part: jax.nn.one_hot(part, q, dtype=real_dtype(dtype))  # noqa: E731
        rows = lax.map(lambda part: self.measure(units(part)), indices.reshape(-1, chunk))
        return rows.reshape(len(indices), n).astype(dtype)

    def most_atoms(self, limit: int) -> int:
        """How many atoms a dense block may hold, within `limit` and a bound on memory."""
        n, q = self.shape
        entries = max(2**24, math.prod(self.X.shape) if isinstance(self.X, Dense) else 0)
        return min(limit, q, entries // n)
