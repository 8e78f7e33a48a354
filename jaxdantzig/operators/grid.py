"""What bases and frames share: atoms on a grid of samples."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.pytree import pytree, static
from jaxdantzig.support.vectors import reciprocal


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
    def traits(self) -> Traits:
        return super().traits._replace(is_normalised=self.has_unit_atoms)

    def constant_atom(self, ones: Array) -> Array:
        """The coefficients of a signal of ones, in a basis whose first atom is constant."""
        return jnp.zeros_like(ones).at[0].set(len(ones) ** 0.5)

    def frame_constant(self, ones: Array, overlaps: ArrayLike = 1) -> Array:
        """The same in a frame, whose frame operator acts on a constant as a diagonal matrix."""
        diagonal = self.apply(self.apply_adjoint(ones) / overlaps).real
        return self.apply_adjoint(reciprocal(diagonal)) / overlaps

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
