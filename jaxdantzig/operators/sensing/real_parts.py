"""Complex measurements of a real signal, as twice as many real ones."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.base import Operator
from jaxdantzig.support.arrays import by_parts, real_dtype
from jaxdantzig.support.pytree import pytree


def stacked(z: Array) -> Array:
    """The real parts and then the imaginary parts, along the last axis."""
    return jnp.concatenate([z.real, z.imag], -1)


def unstacked(v: Array) -> Array:
    """The complex vector that `stacked` takes apart."""
    return lax.complex(*jnp.split(v, 2, -1))


@pytree
class RealParts(Operator):
    """The real matrix with the rows of Re X above those of Im X."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.operator.shape[0], self.operator.shape[1]

    @property
    def dtypes(self) -> tuple[Any, ...]:
        parts = self.operator.dtypes
        return tuple(float if d is float or d is complex else real_dtype(d) for d in parts)

    def apply(self, v: Array) -> Array:
        return by_parts(lambda part: stacked(self.operator.apply(part)), v)

    def apply_adjoint(self, u: Array) -> Array:
        return by_parts(lambda part: self.operator.apply_adjoint(unstacked(part)).real, u)
