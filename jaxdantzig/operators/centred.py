"""A sparse matrix with its columns centred, which stays sparse."""

from jax import Array

from jaxdantzig.operators.base import Composite
from jaxdantzig.operators.sparse import Sparse
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.pytree import pytree


@pytree
class Centred(Composite):
    """matrix - outer(roots, offsets)."""

    matrix: Sparse
    roots: Array
    offsets: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def apply(self, v: Array) -> Array:
        return self.matrix.apply(v) - _rank_one(v, self.offsets, self.roots)

    def apply_adjoint(self, u: Array) -> Array:
        return self.matrix.apply_adjoint(u) - _rank_one(u, self.roots, self.offsets)


def _rank_one(v: Array, source: Array, target: Array) -> Array:
    return matmul(v, source)[..., None] * target.reshape((1,) * (v.ndim - 1) + target.shape)
