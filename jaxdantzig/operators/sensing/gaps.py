"""Missing measurements as zero rows, so that the shapes do not depend on how many are missing."""

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.algebra import Product
from jaxdantzig.operators.base import Operator
from jaxdantzig.support.pytree import pytree


@pytree
class Gaps(Operator):
    """The identity with a zero row wherever `seen` is false. It suits `jit` and `vmap`."""

    seen: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.seen.shape[-1], self.seen.shape[-1]

    def apply(self, v: Array) -> Array:
        return jnp.where(jnp.broadcast_to(self.seen, v.shape), v, 0)

    def apply_adjoint(self, u: Array) -> Array:
        return self.apply(u)

    def energies(self, w: Array) -> Array:
        return self.apply(w)


def measurement_count(X: Operator) -> Array | int:
    """The rows of X that hold a measurement: all, unless X is `Gaps` or `Gaps @ something`."""
    outer = X.left if isinstance(X, Product) else X
    return jnp.sum(outer.seen, dtype=jnp.int32) if isinstance(outer, Gaps) else X.shape[0]
