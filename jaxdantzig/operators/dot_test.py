"""A check that an operator is linear and agrees with its adjoint."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.arguments import require_key
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.conversion import as_operator
from jaxdantzig.support.arrays import real_dtype


def dot_test(op: Any, key: Array | None = None, *, rtol: float | None = None) -> Array:
    """Whether <u, op v> equals <op.H u, v> for random u and v, as a boolean scalar.

    The difference is measured against the typical size of those products. `rtol` defaults to
    1e-10 in double precision and 1e-3 in single.
    """
    op = as_operator(op, "op")
    key = jax.random.key(0) if key is None else key
    require_key(key)
    if rtol is None:
        rtol = 1e-10 if jnp.finfo(op.dtype).bits == 64 else 1e-3
    return _agrees(op, key, rtol)


@jax.jit
def _agrees(op: Operator, key: Array, rtol: float) -> Array:
    real, imaginary = jax.random.uniform(key, (2, sum(op.shape)), real_dtype(op.dtype), -1, 1)
    u, v = jnp.split(real + 1j * imaginary if op.is_complex else real, [op.shape[0]])
    forward, backward = u.conj() * op.apply(v), op.apply_adjoint(u).conj() * v
    size = jnp.linalg.norm(forward) + jnp.linalg.norm(backward)
    return jnp.abs(forward.sum() - backward.sum()) <= rtol * size
