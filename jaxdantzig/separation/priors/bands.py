"""Groups of bands, and averages over neighbours within a band."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdantzig.operators.traits import Band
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

    def membership(self, like: Array) -> Array:
        """A row for each atom, with a 1 in the column of its band."""
        count = len(self.bands)
        return jax.nn.one_hot(self.per_atom(range(count), jnp.int32), count, dtype=like.dtype)

    def per_atom(self, values: Iterable[Any], dtype: DTypeLike) -> Array:
        """A value for each band as one for each atom."""
        pairs = zip(self.bands, values, strict=True)
        return jnp.concatenate([jnp.full(band.size, value, dtype) for band, value in pairs])

    def levelled(self, values: Array, everywhere: bool = False) -> Array:
        """With the values of each smooth band, or of every band, replaced by their mean."""
        pieces = jnp.split(values, np.cumsum([band.size for band in self.bands[:-1]], dtype=int))
        pairs = zip(self.bands, pieces, strict=True)
        return jnp.concatenate(
            [jnp.full_like(v, v.mean()) if everywhere or b.is_smooth else v for b, v in pairs]
        )

    def mean_near(self, values: Array, own: bool = True) -> Array:
        """Weighted means along the last axis over each atom's neighbours, and its `own` value.

        Beyond a band's edge the values count as 0. A band with no grid has no neighbours.
        """
        pieces, start = [], 0
        for grid, bands in itertools.groupby(self.bands, lambda band: band.grid):
            stop = start + sum(band.size for band in bands)
            pieces.append(_mean_near(values[..., start:stop], grid, own))
            start = stop
        return jnp.concatenate(pieces, -1)


def _mean_near(values: Array, grid: tuple[int, ...], own: bool) -> Array:
    x = values.reshape(-1, *grid)
    passes = max(_PASSES // len(grid), 1) if grid else 0
    for axis in [*range(1, x.ndim)] * passes:
        x = x / 2 + (pad(x, axis, 1, -1) + pad(x, axis, -1, 1)) / 4
    middle = (math.comb(2 * passes, passes) / 4**passes) ** len(grid)
    return x.reshape(values.shape) - (0 if own else middle * values)
