"""Missing measurements as zero rows, so that the shapes do not depend on how many are missing."""

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.algebra import Product
from jaxdantzig.operators.base import Operator
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.vectors import scaled


@pytree
class Gaps(Operator):
    """The identity with a zero row wherever `seen` is false. It suits `jit` and `vmap`.

    The other rows are scaled by `gains`, if there are any.
    """

    seen: Array
    gains: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.seen.shape[-1], self.seen.shape[-1]

    def apply(self, v: Array) -> Array:
        if self.gains is not None:
            v = scaled(v, self.gains.astype(v.real.dtype))
        return jnp.where(jnp.broadcast_to(self.seen, v.shape), v, 0)

    def apply_adjoint(self, u: Array) -> Array:
        return self.apply(u)

    def energies(self, w: Array) -> Array:
        return self.apply(w if self.gains is None else self.apply(w))


def measured_rows(X: Operator) -> Array:
    """Which rows of X hold a measurement: all, unless X is `Gaps` or `Gaps @ something`."""
    gaps = gaps_of(X)
    return jnp.ones(X.shape[0], bool) if gaps is None else gaps.seen


def measurement_count(X: Operator) -> Array | int:
    """How many do."""
    gaps = gaps_of(X)
    return X.shape[0] if gaps is None else jnp.sum(gaps.seen, dtype=jnp.int32)


def gaps_of(X: Operator) -> Gaps | None:
    """The `Gaps` that X is, or ends with."""
    outer = X.left if isinstance(X, Product) else X
    return outer if isinstance(outer, Gaps) else None
