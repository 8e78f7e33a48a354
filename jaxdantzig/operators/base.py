"""The interface of every linear operator.

The composite operators in `algebra` subclass it, so the methods that build them import late.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdantzig.operators.traits import Band, Traits
from jaxdantzig.support.arrays import (
    as_array,
    promoted,
    real_dtype,
    refuse_if_too_large,
    with_precision,
)


class Operator:
    """A linear map that is applied without forming its matrix. Every operator is a pytree.

    Operators have `shape` and `dtype`, and support `op @ v` for a vector or for columns,
    `op @ other`, `array @ op`, `scalar * op`, `op.H`, `op.columns(indices)` and `op.to_dense()`.
    A product with a sparse matrix is an operator too. To make one from your own function, use
    `FunctionOperator`.

    A subclass gives `shape`, `apply` and `apply_adjoint`. Both methods act on the last axis, under
    any leading axes, and check nothing.
    """

    # NumPy and pandas then leave `array @ op` and `np.float64(2) * op` to the methods below.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of the matrix."""
        raise NotImplementedError

    def apply(self, v: Array) -> Array:
        """The matrix times each vector along the last axis of v."""
        raise NotImplementedError

    def apply_adjoint(self, u: Array) -> Array:
        """The conjugate transpose times each vector along the last axis of u."""
        raise NotImplementedError

    def apply_transpose(self, u: Array) -> Array:
        """u @ matrix: the transpose, not conjugated, times each vector along the last axis."""
        return self.apply_adjoint(u.conj()).conj() if self.is_complex else self.apply_adjoint(u)

    def energies(self, w: Array) -> Array | None:
        """sum_i w_i |matrix_ij|^2 for each column j, or None if that has no closed form."""
        return None

    @property
    def traits(self) -> Traits:
        """What `separate` needs to know of it as a block."""
        return Traits((Band(self.shape[1], self.is_complex),))

    @property
    def is_unitary(self) -> bool:
        """Whether its columns are known to be an orthonormal basis."""
        return False

    @property
    def dtypes(self) -> tuple[Any, ...]:
        """The dtypes of the parts. Python's `float` and `complex` leave the precision open."""
        return (float,)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of `to_dense()`. An operator without arrays follows its vector's precision."""
        return promoted(*self.dtypes)

    def result_dtype(self, dtype: DTypeLike) -> np.dtype:
        """The dtype of `op @ v` for a vector v of the given dtype."""
        return promoted(dtype, *self.dtypes)

    def widen(self, v: Array) -> Array:
        """v at the precision of the result, so that no part of the operator works below it."""
        return with_precision(v, self.result_dtype(v.dtype))

    @property
    def is_complex(self) -> bool:
        """Whether the matrix is complex."""
        return self.dtype.kind == "c"

    @property
    def is_foreign(self) -> bool:
        """Whether any part is code outside JAX, whose matrix must not be formed unasked."""
        nodes = jax.tree.leaves(self, lambda node: isinstance(node, Operator) and node is not self)
        return any(n.is_foreign for n in nodes if isinstance(n, Operator) and n is not self)

    @property
    def signal_shape(self) -> tuple[int, ...]:
        """The shape that `op @ v`, which is flat, has as a signal or an image."""
        return (self.shape[0],)

    @property
    def conjugate_closed(self) -> bool:
        """Whether the conjugate of every column is known to be a column too."""
        return self.closed_on(None)

    def closed_on(self, indices: np.ndarray | None) -> bool:
        """Whether those columns, or all for `None`, are known to be closed under conjugation."""
        return not self.is_complex

    @property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        from jaxdantzig.operators.algebra import Adjoint

        return Adjoint(self)

    def columns(self, indices: Any) -> "Operator":
        """The operator of the chosen columns, given as integers, a slice or a boolean mask."""
        from jaxdantzig.operators.algebra import Columns

        return Columns(self, indices)

    def to_dense(self) -> Array:
        """The matrix as an array. One of more than 4 GiB is refused."""
        refuse_if_too_large(self.shape, self.dtype, f"The matrix of {self!r}")
        return _matrix(self)

    def as_linear_operator(self) -> Any:
        """The same map as a `scipy.sparse.linalg.LinearOperator`, which forms no matrix."""
        from jaxdantzig.operators.conversion import as_linear_operator

        return as_linear_operator(self)

    def __matmul__(self, other: Any) -> Any:
        from jaxdantzig.operators.algebra import Product
        from jaxdantzig.operators.conversion import as_foreign, as_sparse

        other = as_sparse(other, "The right side of @") or as_foreign(other, "operand") or other
        if isinstance(other, Operator):
            _require_chain(self.shape, other.shape)
            return Product(self, other)
        v = as_array(other, "The right side of @")
        _require_chain(self.shape, v.shape)
        return _times_columns(self, v)

    def __rmatmul__(self, other: Any) -> Any:
        from jaxdantzig.operators.conversion import as_sparse

        if sparse := as_sparse(other, "The left side of @"):
            return sparse @ self
        u = as_array(other, "The left side of @")
        _require_chain(u.shape, self.shape)
        return _times_rows(self, u)

    def __mul__(self, scalar: Any) -> "Operator":
        from jaxdantzig.operators.algebra import Scaled

        if isinstance(scalar, Operator) or np.ndim(scalar) != 0:
            raise TypeError("* scales an operator by one number. Use @ for a matrix product.")
        return Scaled(as_array(scalar, "The scalar of an operator"), self)

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> "Operator":
        return self * (1 / scalar)

    def __neg__(self) -> "Operator":
        return self * -1

    def __repr__(self) -> str:
        try:
            return f"{type(self).__name__}({self.describe()})"
        except (AttributeError, TypeError):  # JAX prints trees whose leaves are placeholders.
            return f"{type(self).__name__}(...)"

    def describe(self) -> str:
        """What stands between the brackets of the repr."""
        return "{} x {}".format(*self.shape)


class Composite(Operator):
    """An operator that holds others, singly or in tuples, and has their dtypes."""

    @property
    def dtypes(self) -> tuple[Any, ...]:
        held = (n for v in vars(self).values() for n in (v if isinstance(v, tuple) else (v,)))
        return tuple(dtype for n in held if isinstance(n, Operator) for dtype in n.dtypes)


def _require_chain(left: tuple[int, ...], right: tuple[int, ...]) -> None:
    if len(left) not in (1, 2) or len(right) not in (1, 2) or left[-1] != right[0]:
        image = len(right) > 1 and left[-1:] == (math.prod(right),)
        raise ValueError(
            f"The shapes {left} and {right} do not match in @, which takes a vector or a matrix "
            f"with the same inner size.{' Flatten an image with .ravel().' if image else ''}"
        )


@jax.jit
def _times_columns(op: Operator, v: Array) -> Array:
    return op.apply(v.T).T


@jax.jit
def _times_rows(op: Operator, u: Array) -> Array:
    return op.apply_transpose(u)


@jax.jit
def _matrix(op: Operator) -> Array:
    rows, columns = op.shape
    eye = jnp.eye(min(rows, columns), dtype=real_dtype(op.dtype))
    return op.apply_transpose(eye) if rows <= columns else op.apply(eye).T
