"""What the orthonormal bases share: a grid of samples."""

import math

from jax import Array

from jaxdantzig.operators.arguments import Size, as_grid
from jaxdantzig.operators.base import Operator
from jaxdantzig.support.pytree import pytree, set_fields, static


@pytree
class Basis(Operator):
    """A unitary map from coefficients to a signal, or to an image in row-major order."""

    grid: tuple[int, ...] = static()

    def __init__(self, p: Size) -> None:
        set_fields(self, grid=as_grid(p))

    @property
    def shape(self) -> tuple[int, int]:
        return (math.prod(self.grid),) * 2

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.grid

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of the grid in what `on_grid` returns."""
        return tuple(range(-len(self.grid), 0))

    def on_grid(self, v: Array) -> Array:
        """v with its last axis in the shape of the grid."""
        return v.reshape(*v.shape[:-1], *self.grid)

    def describe(self) -> str:
        return str(self.grid if len(self.grid) > 1 else self.grid[0])
