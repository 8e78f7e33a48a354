"""Turn what a user passes as a matrix into an operator."""

import functools
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.dense import Dense
from jaxdantzig.operators.host import nesting
from jaxdantzig.operators.sparse import Sparse
from jaxdantzig.support.arrays import as_array


def as_operator(value: Any, name: str) -> Operator:
    """An operator, a dense array-like, a sparse matrix or a `LinearOperator`, as an operator."""
    if isinstance(value, Operator):
        return value
    if (sparse := as_sparse(value, name)) is not None:
        return sparse
    if (foreign := as_foreign(value, name)) is not None:
        return foreign
    if callable(value):
        raise TypeError(
            f"{name} must be an array or an operator, not a {type(value).__name__}. "
            "Wrap a linear function as FunctionOperator(function, shape)."
        )
    blocks = value.values() if isinstance(value, Mapping) else value
    if isinstance(value, Mapping | list | tuple) and any(isinstance(b, Operator) for b in blocks):
        raise TypeError(
            f"{name} must be one array or operator, not a {type(value).__name__} of them. "
            "Put blocks side by side with Dictionary(name=block, ...)."
        )
    matrix = as_array(value, name)
    _require_matrix(matrix.shape, name)
    return Dense(matrix)


def as_linear_operator(op: Any) -> Any:
    """An operator or a matrix as a `scipy.sparse.linalg.LinearOperator`, which forms no matrix.

    >>> from jaxdantzig import Mask
    >>> as_linear_operator(Mask([2, 0], 3)).rmatvec([5, 7]).tolist()
    [7.0, 0.0, 5.0]
    """
    from scipy.sparse.linalg import LinearOperator

    op = as_operator(op, "op")

    forward, backward = (functools.partial(_along, side) for side in (op, op.H))
    made = LinearOperator(
        op.shape,
        matvec=functools.partial(forward, -1),
        rmatvec=functools.partial(backward, -1),
        matmat=functools.partial(forward, -2),
        rmatmat=functools.partial(backward, -2),
        dtype=op.dtype,
    )
    made.jaxdantzig_operator = op  # If it comes back, it needs no call to the host.
    return made


def _along(op: Operator, axis: int, vectors: Any) -> np.ndarray:
    """The products with the vectors along an axis: the last for `matvec`, columns for `matmat`.

    From SciPy 1.18 on, both may get a batch. Before that, `matvec` may get a column (N, 1).
    """
    v, size = as_array(vectors, "The vectors"), op.shape[1]
    axis = -2 if v.shape == (size, 1) else axis
    if v.ndim < -axis or v.shape[axis] != size:
        raise ValueError(f"The shapes {op.shape} and {v.shape} do not match along axis {axis}.")
    return np.array(_products(op, v, axis, nesting()))


@functools.partial(jax.jit, static_argnames=("axis", "depth"))
def _products(op: Operator, v: Array, axis: int, depth: int) -> Array:
    """It is traced anew for each `depth`, which foreign parts read."""
    return jnp.moveaxis(op.apply(jnp.moveaxis(v, axis, -1)), -1, axis)


def as_foreign(value: Any, name: str) -> Operator | None:
    """A SciPy or PyLops linear operator as one of ours, and None for anything else."""
    if not hasattr(value, "matvec"):
        return None
    from jaxdantzig.operators.foreign import Foreign  # Its base class needs this module.

    return getattr(value, "jaxdantzig_operator", None) or Foreign(value, name)


def as_sparse(value: Any, name: str) -> Sparse | None:
    """A SciPy or JAX sparse matrix as an operator, and None for anything else."""
    # A sparse matrix can exist only once its module is loaded, so neither need be imported.
    scipy_sparse = sys.modules.get("scipy.sparse")
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    if scipy_sparse and scipy_sparse.issparse(value):
        _require_matrix(value.shape, name)
        return Sparse.from_scipy(value, name)
    if jax_sparse and isinstance(value, jax_sparse.BCOO | jax_sparse.BCSR):
        _require_matrix(value.shape, name)
        return Sparse.from_jax(value, name)
    return None


def _require_matrix(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or 0 in shape:
        hint = " Map over a stack of matrices with jax.vmap." if len(shape) > 2 else ""
        if name == "X" and len(shape) == 1:
            hint = " Where y holds the signal's own samples, pass None as X, and then y."
        raise ValueError(
            f"{name} must be a matrix with at least one row and one column, "
            f"but its shape is {shape}.{hint}"
        )
