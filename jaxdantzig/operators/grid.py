"""What bases and frames share: atoms on a grid of samples."""

import math

from jax import Array, lax

from jaxdantzig.operators.base import Operator
from jaxdantzig.support.pytree import pytree, static


@pytree
class GridOperator(Operator):
    """A fast transform from coefficients to a signal, or to an image in row-major order.

    It has an atom for each sample, unless a subclass gives another `shape`.
    """

    grid: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return (math.prod(self.grid),) * 2

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.grid

    @property
    def has_unit_atoms(self) -> bool:
        """Whether every column has norm 1."""
        return True

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of the grid in what `on_grid` returns."""
        return tuple(range(-len(self.grid), 0))

    def on_grid(self, v: Array) -> Array:
        """v with its last axis in the shape of the grid."""
        return v.reshape(*v.shape[:-1], *self.grid)

    def flat(self, x: Array) -> Array:
        """x with as many of its last axes as the grid has joined into one."""
        return lax.collapse(x, x.ndim - len(self.grid))

    def describe(self) -> str:
        return str(self.grid if len(self.grid) > 1 else self.grid[0])
