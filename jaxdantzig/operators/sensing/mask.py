"""Sensing that keeps some of the samples."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.arguments import Size, as_grid
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.selection import (
    AS_MASK,
    Selection,
    positions,
    select,
    warn_if_like_a_mask,
)
from jaxdantzig.support.pytree import pytree, set_fields


@pytree
class Mask(Operator):
    """The rows `indices` of the identity on `p` samples: `Mask(indices, p) @ x` is x[indices].

    `indices` are integers from 0 to p - 1, which may repeat, or a boolean array that is true
    where a sample is observed; with that, `p` may be left out. If `p` is an image's shape, the
    integers are positions in the flattened image, or a tuple of rows and columns. An index out
    of range is an error, or, if it is traced, makes every result NaN. Integers that look like
    a mask of zeros and ones are still read as positions, with a warning.
    """

    selection: Selection

    def __init__(self, indices: Any, p: Size | None = None) -> None:
        if p is None and jnp.asarray(indices).dtype != bool:
            raise TypeError(
                f"Mask needs p, the signal's length, unless indices is a boolean mask.{AS_MASK}"
            )
        if p is None and np.ndim(indices) == 0:
            raise TypeError("Mask needs p, the signal's length, as indices is only one boolean.")
        grid = as_grid(np.shape(indices) if p is None else p)
        found, size = positions(indices, grid), math.prod(grid)
        warn_if_like_a_mask(indices, found, size, stacklevel=2)
        set_fields(self, selection=select(found, size))

    @property
    def indices(self) -> Array:
        """The flat positions of the observed samples."""
        return self.selection.indices

    @property
    def shape(self) -> tuple[int, int]:
        return self.indices.shape[-1], self.selection.size

    def apply(self, v: Array) -> Array:
        return self.selection.take(v)

    def apply_adjoint(self, u: Array) -> Array:
        return self.selection.spread(u)

    def energies(self, w: Array) -> Array:
        return self.selection.spread(w)
