"""The basis of single samples."""

from jax import Array

from jaxdantzig.operators.arguments import Size, as_grid
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.pytree import pytree, set_fields


@pytree
class Identity(GridOperator):
    """The identity on `p` samples, or on an image of shape `p`: each atom is one spike."""

    def __init__(self, p: Size) -> None:
        set_fields(self, grid=as_grid(p))

    @property
    def is_unitary(self) -> bool:
        return self.traits.kind == "spikes"  # A subclass's samples may have another cost.

    @property
    def traits(self) -> Traits:
        return super().traits._replace(kind="spikes")

    def apply(self, v: Array) -> Array:
        return v

    def apply_adjoint(self, u: Array) -> Array:
        return u

    def energies(self, w: Array) -> Array:
        return w
