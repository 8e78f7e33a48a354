"""A checked list of positions in a vector, shared by masks and column selections."""

import math
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.pytree import pytree, static

AS_MASK = " To mark the chosen places with non-zeros, pass a boolean array, such as indices != 0."
# From this many on, zeros and ones are more likely a mask of the wrong length than positions.
_MANY_BITS = 8


def take(v: Array, indices: Array | np.ndarray, axis: int = -1) -> Array:
    """Entries of v along an axis counted from the end, for indices known to be in range."""
    where = (..., indices, *[slice(None)] * (-1 - axis))
    return jnp.asarray(v).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(v: Array, indices: Array, terms: Array) -> Array:
    """v with the terms added at v[..., indices], for indices known to be in range."""
    return v.at[..., indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class Selection:
    """Positions in a vector of `size` entries; they may repeat.

    JAX clamps an index that is out of range, and a traced one cannot raise an error. So `valid`
    records whether all were in range, and if not, every result is NaN.
    """

    indices: Array
    valid: Array
    size: int = static()

    def take(self, v: Array) -> Array:
        """The selected entries of v."""
        return jnp.where(self.valid, take(v, self.indices), jnp.nan)

    def spread(self, u: Array) -> Array:
        """The adjoint of `take`: each entry of u is added at its position."""
        blank = jnp.where(self.valid, jnp.zeros((*u.shape[:-1], self.size), u.dtype), jnp.nan)
        return add_at(blank, self.indices, u)


def positions(indices: Any, grid: tuple[int, ...]) -> Any:
    """Flat positions in `grid`: a checked NumPy array, or a JAX array where they are traced.

    `indices` are flat integers, a slice, a boolean mask, or one array of integers for each axis.
    """
    size = math.prod(grid)
    if isinstance(indices, slice):
        indices = np.arange(*indices.indices(size))
    if len(grid) > 1 and isinstance(indices, tuple) and indices and np.ndim(indices[0]) == 1:
        return _flatten(indices, grid)
    concrete = is_concrete(indices)
    found = np.asarray(indices) if concrete else jnp.asarray(indices)
    if found.dtype == bool:
        if not concrete:
            raise TypeError(
                "indices cannot be a traced boolean mask, as its count sets a shape. "
                "Pass jnp.flatnonzero(mask, size=count)."
            )
        found = np.broadcast_to(found, grid) if found.ndim == 0 else found
        if found.shape not in (grid, (size,)):
            raise ValueError(f"indices is a boolean mask of shape {found.shape}, not {grid}.")
        found = np.flatnonzero(found)
    if found.size == 0:
        raise ValueError("indices is empty: select at least one position.")
    hint = AS_MASK if found.size == size else ""
    if found.dtype.kind not in "iu":
        raise TypeError(f"indices must be integers or a boolean mask, not {found.dtype}.{hint}")
    if found.ndim != 1:
        raise ValueError(
            f"indices must be a vector of flat positions, not of shape {found.shape}.{hint}"
        )
    if not concrete:
        # A narrow dtype could not hold `size` for the comparisons that follow.
        return found.astype(jnp.int32) if found.dtype.itemsize < 4 else found
    if found.min() < 0 or found.max() >= size:
        bad = found.min() if found.min() < 0 else found.max()
        raise ValueError(f"indices must lie in 0 to {size - 1}, but {bad} is out of range.{hint}")
    return found.astype(np.int32)


def warn_if_like_a_mask(indices: Any, found: Any, size: int, stacklevel: int) -> None:
    """Warn of integers that were read as the positions `found`, but look like 0/1 or 0/255."""
    if size <= 2 or not is_concrete(found) or isinstance(indices, slice):
        return
    if np.ndim(indices) != 1 or np.asarray(indices).dtype == bool:
        return
    top = found.max()
    fits = len(found) == size or (top <= 1 and len(found) >= _MANY_BITS)
    if fits and np.all((found == 0) | (found == top)):
        warnings.warn(
            f"indices looks like a mask, but as it holds integers it is read as {len(found)} "
            f"repeats of the position {' or '.join(map(str, np.unique(found)))}.{AS_MASK}",
            stacklevel=stacklevel + 1,
        )


def _flatten(indices: tuple[Any, ...], grid: tuple[int, ...]) -> Any:
    if len(indices) != len(grid) or len({len(axis) for axis in indices}) != 1:
        raise ValueError(f"indices must be {len(grid)} arrays of one length, for the shape {grid}.")
    flat, inside = 0, True
    for along, side in zip(indices, grid, strict=True):
        along = positions(along, (side,))
        flat, inside = flat * side + along, inside & (along >= 0) & (along < side)
    return flat if is_concrete(flat) else jnp.where(inside, flat, math.prod(grid))


def select(found: Any, size: int) -> Selection:
    """The selection of what `positions` returned."""
    if is_concrete(found):
        return Selection(jnp.asarray(found), jnp.asarray(np.True_), size)
    inside = (found >= 0) & (found < size)
    return Selection(jnp.where(inside, found, 0).astype(jnp.int32), jnp.all(inside), size)
