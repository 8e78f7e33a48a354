"""What the orthonormal bases share."""

import math

from jaxdantzig.operators.arguments import Size, as_grid
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.support.pytree import pytree, set_fields


@pytree
class Basis(GridOperator):
    """A unitary map from coefficients to a signal, or to an image in row-major order."""

    def __init__(self, p: Size) -> None:
        set_fields(self, grid=as_grid(p))

    @property
    def shape(self) -> tuple[int, int]:
        return (math.prod(self.grid),) * 2
