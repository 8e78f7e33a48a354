"""Groups of bands, and averages over neighbours within a band."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.operators.bases.filter_bank import CONSTANT_INDICES
from jaxdantzig.operators.traits import Band
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import pad

# Passes of the filter [1, 2, 1] / 4 over a band, shared among its axes. More average out the noise,
# and blur the edges of what is there.
_PASSES = 4


class Group(NamedTuple):
    """Consecutive bands that take the same prior."""

    bands: tuple[Band, ...]

    @property
    def size(self) -> int:
        """The number of atoms."""
        return sum(band.size for band in self.bands)

    def indices(self) -> Array:
        """Each atom's band."""
        return self.per_atom(range(len(self.bands)), jnp.int32)

    def membership(self, like: Array) -> Array:
        """A row for each atom, with a 1 in the column of its band."""
        return jax.nn.one_hot(self.indices(), len(self.bands), dtype=like.dtype)

    def per_atom(self, values: Iterable[Any], dtype: DTypeLike) -> Array:
        """A value for each band as one for each atom."""
        sizes, each = [band.size for band in self.bands], np.array(list(values), dtype)
        if self.size <= CONSTANT_INDICES:
            return jnp.asarray(np.repeat(each, sizes))
        return jnp.concatenate(list(map(jnp.full, sizes, each)))

    def levelled(self, values: Array, everywhere: bool = False) -> Array:
        """With the values of each smooth band, or of every band, replaced by their mean."""
        if everywhere:
            member, sizes = self.membership(values), np.array([band.size for band in self.bands])
            return matmul(member, matmul(values, member) / sizes.astype(values.dtype))
        at, start = lax.iota(np.int32, len(values)), 0
        for band in self.bands:
            if band.is_smooth:
                mean = values[start : start + band.size].mean()
                values = jnp.where((start <= at) & (at < start + band.size), mean, values)
            start += band.size
        return values

    def mean_near(self, values: Array, own: bool = True) -> Array:
        """Weighted means along the last axis over each atom's neighbours, and its `own` value.

        Beyond a band's edge the values count as 0. A band with no grid has no neighbours.
        """
        pieces, start = [], 0
        # Bands that are rows are smoothed together, whatever their lengths.
        for grid, bands in itertools.groupby(self.bands, lambda b: len(b.grid) == 1 or b.grid):
            group = Group(tuple(bands))
            piece = values[..., start : start + group.size]
            means = group._along_rows(piece) if grid is True else _on_grids(piece, grid)
            axes = len(group.bands[0].grid)
            middle = (math.comb(2 * _passes(axes), _passes(axes)) / 4 ** _passes(axes)) ** axes
            pieces.append(means if own else means - middle * piece)
            start += group.size
        return jnp.concatenate(pieces, -1)

    def _along_rows(self, values: Array) -> Array:
        row = jnp.broadcast_to(self.indices(), values.shape)

        def smoothed(_: int, x: Array) -> Array:
            left, right = (
                jnp.where(pad(row, -1, k, -k) == row, pad(x, -1, k, -k), 0) for k in (1, -1)
            )
            return x / 2 + (left + right) / 4

        return lax.fori_loop(0, _PASSES, smoothed, values)


def _passes(axes: int) -> int:
    return max(_PASSES // axes, 1) if axes else 0


def _on_grids(values: Array, grid: tuple[int, ...]) -> Array:
    x = values.reshape(-1, *grid)
    for axis in [*range(1, x.ndim)] * _passes(len(grid)):
        x = x / 2 + (pad(x, axis, 1, -1) + pad(x, axis, -1, 1)) / 4
    return x.reshape(values.shape)
