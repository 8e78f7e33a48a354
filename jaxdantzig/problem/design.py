"""The design M = XB with its column norms: all that depends on X and B alone."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.native import binding
from jaxdantzig.operators import Dense, Identity, Operator, Sparse
from jaxdantzig.operators.centred import Centred
from jaxdantzig.operators.norms import column_norms, product_and_norms
from jaxdantzig.problem.target import Target
from jaxdantzig.support.arrays import matmul, real_dtype
from jaxdantzig.support.vectors import reciprocal, times

# Where X or B is an array, M is kept up to this many bytes. It trades memory for speed: copying a
# column is far cheaper than computing one.
_KEEP_BYTES = 2**26
# For the native engine, the M of two matrix-free operators is formed if the transforms hold no
# more entries than this. That costs milliseconds in each call, and saves seconds of compiling.
FORMED_ENTRIES = 2**20
# Up to this many entries, real or complex, a product with M beats one through a dense X and B.
_DIRECT_ENTRIES = {False: 2**19, True: 2**13}
# Up to this many entries in M, two vectors go through it together, which compiles sooner. Beyond
# it, a CPU takes longer to rearrange M for a matrix product than to read it twice.
_PAIRED_ENTRIES = 2**19
# Columns computed at once hold at most this many entries in the transforms.
_CHUNK_ENTRIES = 2**20
# Columns of G computed at once. More make faster matrix products, and waste more in the last chunk.
_CHUNK_ATOMS = 32


class Design(NamedTuple):
    """X, B, the diagonal of D, M itself where it is at hand, and where the work will run."""

    X: Operator
    B: Operator
    matrix: Array | None
    norms: Array
    inverse_norms: Array
    target: Target = Target()

    @classmethod
    def build(
        cls,
        X: Operator,
        B: Operator,
        norms: Array | None,
        dtype: DTypeLike,
        target: Target = Target(),  # noqa: B008
    ) -> Self:
        """The design in the precision of `dtype`. Column norms are computed unless given."""
        (n, p), q, real = X.shape, B.shape[1], real_dtype(dtype)
        matrix, fits = None, n * q * jnp.dtype(dtype).itemsize <= _KEEP_BYTES
        is_small = min(n, q) * max(n, p, q) <= FORMED_ENTRIES and not (X.is_foreign or B.is_foreign)
        is_small &= not (X.is_unitary and B.is_unitary)
        if isinstance(X, Dense) and isinstance(B, Identity):
            matrix = X.matrix
        elif isinstance(X, Identity) and isinstance(B, Dense):
            matrix = B.matrix
        elif isinstance(X, Dense) and fits:
            uninitialised = (
                functools.partial(binding.uninitialised, X.matrix[0, 0])
                if target.native
                else jnp.zeros
            )
            matrix, exact = product_and_norms(X, B, uninitialised)
            norms = exact if norms is None else norms
        elif isinstance(B, Dense) and fits:
            matrix = X.apply(B.matrix.T).T
        elif target.native and is_small and _as_centred(X, B, dtype) is None:
            eye = jnp.eye(min(n, q), dtype=real)
            matrix = (
                B.apply_transpose(X.apply_transpose(eye)) if n <= q else X.apply(B.apply(eye)).T
            )
        if norms is None:
            norms = column_norms(X, B, real)
        return cls(X, B, matrix, norms, reciprocal(norms), target)

    @property
    def shape(self) -> tuple[int, int]:
        """(n, q)."""
        return self.X.shape[0], self.B.shape[1]

    @property
    def is_gram(self) -> bool:
        """Whether G is given, rather than made from M. Then it need not be Hermitian."""
        return False

    @property
    def is_unitary(self) -> bool:
        """Whether M is, so that each atom can be fitted on its own."""
        return self.X.is_unitary and self.B.is_unitary

    def rotated(self, y: Array) -> Array:
        """M^H y, which for such an M measures each coefficient alone."""
        return self.B.apply_adjoint(self.X.apply_adjoint(y))

    def _factors(self) -> tuple[Operator, ...]:
        matrix, has_array = self.matrix, isinstance(self.X, Dense) or isinstance(self.B, Dense)
        if matrix is None or not has_array:
            return self.X, self.B
        is_small = matrix.size <= _DIRECT_ENTRIES[jnp.iscomplexobj(matrix)]
        return (Dense(matrix),) if is_small else (self.X, self.B)

    def direct(self) -> Self:
        """The same design with its products through M, which compiles faster than transforms."""
        if self.matrix is None:
            return self
        return self._replace(X=Dense(self.matrix), B=Identity(self.shape[1]))

    def sparse(self, dtype: DTypeLike) -> Centred | Sparse | None:
        """M as a sparse matrix, if it is one and `dtype` is real."""
        return _as_centred(self.X, self.B, dtype)

    def measure(self, u: Array) -> Array:
        """M D^-1 u."""
        v = times(u, self.inverse_norms)
        for factor in reversed(self._factors()):
            v = factor.apply(v)
        return v

    def correlate(self, r: Array) -> Array:
        """D^-1 M^H r."""
        for factor in self._factors():
            r = factor.apply_adjoint(r)
        return times(r, self.inverse_norms)

    def gram(self, u: Array) -> Array:
        """G u = D^-1 M^H M D^-1 u."""
        return self.correlate(self.measure(u))

    def gram_adjoint(self, tau: Array) -> Array:
        """G^H tau."""
        return self.gram(tau)

    def gram_pair(self, u: Array, tau: Array) -> tuple[Array, Array]:
        """G u and G^H tau."""
        if self.matrix is not None and self.matrix.size > _PAIRED_ENTRIES:
            return self.gram(u), self.gram_adjoint(tau)
        Gu, Gtau = self.gram(jnp.stack([u, tau]))
        return Gu, Gtau

    def gram_norms(self) -> Array:
        """The norms of the columns of G, or a bound from below."""
        return jnp.ones_like(self.norms)

    def is_finite(self) -> Array | bool:
        """Whether X and B are finite, as far as gamma and the norms do not show it."""
        return True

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

    def chunk(self, most: int) -> int:
        """How many columns of G to compute at once."""
        longest = max(*self.shape, self.B.shape[0])
        fitting = _CHUNK_ENTRIES // longest if self.matrix is None else most
        return max(min(most, _CHUNK_ATOMS, fitting), 1)

    def gram_columns(self, atoms: Array, rows: Array, dtype: DTypeLike) -> Array:
        """The transpose of G[rows, atoms]. The index q stands for no atom, and gives zeros."""
        if self.matrix is not None and not self.is_gram and self.shape[0] <= self.shape[1]:
            return matmul(self.atoms(atoms, dtype), self.atoms(rows, dtype).conj().T)
        return _entries(self.gram, atoms, rows, self.shape[1], dtype)

    def gram_rows(self, atoms: Array, columns: Array, dtype: DTypeLike) -> Array:
        """G[atoms, columns]."""
        return _entries(self.gram_adjoint, atoms, columns, self.shape[1], dtype).conj()


class GramDesign(Design):
    """A square matrix S = X that takes the place of G, with B and D the identity.

    The vector g takes the place of y, and is its own correlation.
    """

    @property
    def is_gram(self) -> bool:
        """It is."""
        return True

    def correlate(self, r: Array) -> Array:
        """r itself."""
        return r

    def gram_adjoint(self, tau: Array) -> Array:
        """S^T tau."""
        return self.X.apply_adjoint(tau)

    def gram_pair(self, u: Array, tau: Array) -> tuple[Array, Array]:
        """S u and S^T tau."""
        return self.gram(u), self.gram_adjoint(tau)

    def gram_norms(self) -> Array:
        """The norms of the columns of S."""
        return column_norms(self.X, self.B, self.norms.dtype)

    def is_finite(self) -> Array:
        """Whether S is finite."""
        return jnp.all(jnp.isfinite(self.gram_norms()))


def _entries(
    product: Callable[[Array], Array], atoms: Array, others: Array, q: int, dtype: DTypeLike
) -> Array:
    """Some entries of the products with some unit vectors."""
    images = product(jax.nn.one_hot(atoms, q, dtype=dtype))
    return images.at[:, others].get(mode="fill", fill_value=0)


def _as_centred(X: Operator, B: Operator, dtype: DTypeLike) -> Centred | Sparse | None:
    """M as a real sparse matrix, centred or not, if it is one."""
    M = X if isinstance(B, Identity) else B if isinstance(X, Identity) else None
    return M if isinstance(M, Centred | Sparse) and jnp.dtype(dtype).kind == "f" else None
