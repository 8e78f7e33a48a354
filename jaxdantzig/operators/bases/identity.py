"""The basis of single samples."""

from jax import Array

from jaxdantzig.operators.arguments import Size
from jaxdantzig.operators.bases.basis import Basis
from jaxdantzig.support.pytree import pytree


@pytree
class Identity(Basis):
    """The identity on `p` samples, or on an image of shape `p`: each atom is one spike."""

    def __init__(self, p: Size) -> None:
        super().__init__(p)

    def apply(self, v: Array) -> Array:
        return v

    def apply_adjoint(self, u: Array) -> Array:
        return u

    def energies(self, w: Array) -> Array:
        return w
